"""How evaluations are divided between the steps of a search, and what is left for sampling.

Everything is counted in units of k + 1 evaluations for k parameters, which is the price of one Jacobian.
"""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._numerics.optimize.archive import batch_size
from pymc_indirect._runtime.history import REPEATS

# Starting points: so many units, but at least a number, and at most a share of any budget.
_DESIGN_UNITS = 4
_FEWEST_STARTS = 16
_DESIGN_SHARE = 0.1

# Other optima are sought until the search has made so many units of evaluations.
_EXPLORATION_UNITS = 30
_JAGGED_EXPLORATION_UNITS = 55

# Under a budget that is a share of it. A budget too small for sampling anyway gives the search more, up to so many
# units or a larger share.
_EXPLORATION_SHARE = 0.3
_SMALL_BUDGET_UNITS = 15
_SMALL_BUDGET_SHARE = 0.7

# A search that may have missed a better optimum goes on up to so many units. Under a budget, it leaves a share for
# sampling unless the budget is only that of a fit.
_DOUBTFUL_UNITS = 150
_DOUBTFUL_SHARE = 0.5

_FIRST_STEP_SHARE = 0.75
"""Of what is left, so that a fit under other weights has some."""

_LEAST_UNITS = 2

# The budgets that are recommended for a fit, for one of a jagged criterion, and for draws.
FIT_UNITS = 20
JAGGED_FIT_UNITS = 40
SAMPLE_UNITS = 100

_GLOBAL_UNITS = 12
"""With fewer, a search can hardly look for a second optimum."""


@dataclass(frozen=True)
class Allowance:
    size: int
    """The number of parameters."""
    budget: float
    """Infinite without one."""

    @property
    def unit(self) -> int:
        return self.size + 1

    @property
    def least_budget(self) -> int:
        return _LEAST_UNITS * self.unit + REPEATS

    @property
    def allows_global_search(self) -> bool:
        return self.budget >= _GLOBAL_UNITS * self.unit

    @property
    def starts(self) -> int:
        """The initial point, and whole batches of prior draws."""
        wanted = min(max(_DESIGN_UNITS * self.unit, _FEWEST_STARTS), _DESIGN_SHARE * self.budget)
        batch = batch_size(self.size)
        return 1 + batch * ceil_div(int(wanted), batch) if wanted >= batch else 1 + int(wanted)

    def exploration(self, *, jagged: bool) -> float:
        usual = (_JAGGED_EXPLORATION_UNITS if jagged else _EXPLORATION_UNITS) * self.unit
        small = min(_SMALL_BUDGET_UNITS * self.unit, _SMALL_BUDGET_SHARE * self.budget)
        return min(usual, max(_EXPLORATION_SHARE * self.budget, small))

    @property
    def exploration_in_doubt(self) -> float:
        return min(_DOUBTFUL_UNITS * self.unit, max(_DOUBTFUL_SHARE * self.budget, JAGGED_FIT_UNITS * self.unit))

    @staticmethod
    def for_first_step(room: float) -> float:
        return float(np.ceil(_FIRST_STEP_SHARE * room))

    def advice(self, units: int, growth: float = 2.0) -> str:
        """A sentence that recommends so many units, or else a multiple of the present budget."""
        budget = max(units * self.unit, growth * self.budget)
        return f"Continue with block.update(budget={int(float(f'{budget:.2g}'))}); no evaluation is lost."
