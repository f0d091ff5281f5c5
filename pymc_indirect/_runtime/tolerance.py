"""When two results of a user's function at one point count as the same.

A solver that starts from its last solution repeats itself only to its own tolerance. That is harmless if it is far
below the sampling error, so differences are measured in standard errors wherever those are known.
"""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._typing import Array

STANDARD_ERRORS = 0.01
"""A difference of this size moves an estimate by about as small a share of its own standard error."""

LAST_DIGITS = 1e-12
"""A relative difference that needs no closer look."""

_MACHINES = 1e-6
"""Results on two machines, or from threaded libraries, agree to this relative tolerance."""


def agree_to_rounding(first: Array, second: Array, tolerance: float = _MACHINES) -> bool:
    if (first == second).all():  # the usual case, and much quicker to see
        return True
    near_zero = tolerance**2 * np.nan_to_num(np.abs(first)).max()
    return bool(np.allclose(second, first, rtol=tolerance, atol=near_zero, equal_nan=True))


def replications_agree(first: Array, second: Array, others: Sequence[Array]) -> bool:
    """For two batches with a row of statistics for each data set. Their spread, with the ``others``, is the unit."""
    rows = np.vstack([first, *others])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < 2:
        return False
    difference = np.sqrt(np.mean((first - second) ** 2, axis=0))
    return bool((difference <= STANDARD_ERRORS * rows.std(axis=0, ddof=1)).all())
