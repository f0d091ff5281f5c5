"""A checksum that is the same, to the bit, in every backend.

Each value is mixed with its position as in the SplitMix64 generator, and the results are added. Stored draws hold
these checksums, so the function must never change.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect._numerics.jit import short_loops
from pymc_indirect._typing import Array

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)


@short_loops
def fingerprint(values: Array, previous: float) -> float:
    """Fold a contiguous float64 vector into ``previous``. The result is a whole number below 2^52."""
    bits = values.view(np.uint64)
    total = np.uint64(previous) * _GOLDEN_RATIO + np.uint64(bits.size)
    for i in range(bits.size):
        mixed = (bits[i] ^ (bits[i] >> np.uint64(32))) + np.uint64(i + 1) * _GOLDEN_RATIO
        mixed = (mixed ^ (mixed >> np.uint64(29))) * _MIXER
        total += mixed ^ (mixed >> np.uint64(32))
    return float(total >> np.uint64(12))


def checksum(arrays: Sequence[ArrayLike]) -> float:
    """The fingerprint of several arrays, in order."""
    total = 0.0
    for array in arrays:
        total = fingerprint(np.ascontiguousarray(array, dtype=np.float64).ravel(), total)
    return total
