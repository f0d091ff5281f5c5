"""The tolerances that searches, their check and their callers share. Distances are in standard errors."""

from collections.abc import Sequence

FULL_PRECISION = 1e-7
"""Of a final estimate on a smooth criterion, where evaluations are not counted against a budget."""

CONVERGED = 0.005
"""An estimate has converged if the Newton step that is left is shorter than this."""

APPROXIMATE = 0.1
"""Of an optimum that is only ranked against others, or from which a sampler starts."""

SAME_OPTIMUM = 1.0
SAME_JAGGED_OPTIMUM = 3.0
"""Two optima within this distance are one. A jagged criterion has small dips all around each."""

SEPARATE_OPTIMA = 3.0
"""Each of two optima that are this far apart lies outside the intervals of the other."""

AS_GOOD = 2.0
"""An optimum fits about as well as another if its objective is within this: half of a 5% critical value."""

HOPELESS = 25.0
"""An optimum whose objective is this much above the best has no bearing on estimates or draws."""

NEGLIGIBLE_EFFECT = 0.01
"""Of a parameter on the statistics, over the spread of its prior."""

# An estimate is at a bound if it is within this many standard errors of it, and this share of its prior's spread.
AT_BOUND_IN_ERRORS = 0.01
AT_BOUND_IN_SPREADS = 1e-3


def is_hopeless(values: Sequence[float], goal: float, *, window: int, iterations_left: int) -> bool:
    """Whether a descent that keeps the pace of its last ``window`` iterations will end above ``goal``."""
    if len(values) <= window:
        return False
    pace = (values[-1 - window] - values[-1]) / window
    return values[-1] - goal > iterations_left * pace
