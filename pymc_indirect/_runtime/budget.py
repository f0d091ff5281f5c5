"""How many more evaluations of one function may be made, and by whom."""

import numpy as np

from pymc_indirect._messages import warn
from pymc_indirect._runtime.spreading import POINTS_CHECKED
from pymc_indirect._runtime.tasks import Home
from pymc_indirect._validation import count
from pymc_indirect.errors import BudgetError

REPEATS = 1 + POINTS_CHECKED
"""Calls that a budget sets aside for checking that the function repeats itself: alone, and on workers."""


# The check at the start of each public call is paid from what is left. So that some can still be made after sampling
# has spent the rest, one call in so many is held back, up to a number. A small budget is left whole for its search.
_SMALL_BUDGET = 60
_CALLS_FOR_EACH_HELD_BACK = 20
_MOST_HELD_BACK = 10


class Budget:
    """``limit`` is None where there is no budget. The evaluations are counted all the same."""

    def __init__(self, label: str, limit: int | None) -> None:
        self.label = label
        self.limit = None if limit is None else count(limit, f"{label}: budget")
        self.spent = 0
        self.checks = 0
        """How many public calls have repeated an evaluation."""
        self.home = Home()

    @property
    def room(self) -> float:
        if self.limit is None:
            return np.inf
        if not self.home.is_here:
            return 0
        held_back = min(max(self.limit - _SMALL_BUDGET, 0) // _CALLS_FOR_EACH_HELD_BACK, _MOST_HELD_BACK)
        return max(self.limit - REPEATS - held_back - self.spent - self.checks, 0)

    def pay_for_check(self, repeats: int) -> bool:
        """After so many ``repeats`` of any kind. If no call is left, that is said."""
        if self.limit is None:
            return True
        if not self.home.is_here:
            return False
        if self.spent + repeats < self.limit:
            self.checks += 1
            return True
        warn(
            f"{self.label}: its budget of {self.limit} has no call left to check that your function is unchanged. If "
            "you have changed it, or anything that it reads, this result is that of the old one. Raise the budget with "
            "block.update(budget=...); each check takes one call."
        )
        return False

    def set(self, limit: int) -> None:
        self.limit = count(limit, f"{self.label}: budget, which counts what has been evaluated,", max(self.spent, 1))

    def require(self, evaluations: int) -> None:
        """Raise a ``BudgetError`` unless there is room for so many."""
        if evaluations <= self.room:
            return
        if not self.home.is_here:
            raise BudgetError(
                f"{self.label}: a budget cannot be spent by workers or in a study's replications. Use pmi.fit and "
                "pmi.sample, which work from an emulator; or build the block without a budget."
            )
        raise BudgetError(
            f"{self.label}: its budget of {self.limit} evaluations is used up. Raise it with "
            "block.update(budget=...); nothing is lost. pmi.fit and pmi.sample keep within a budget, and PyMC's own "
            "samplers do not."
        )
