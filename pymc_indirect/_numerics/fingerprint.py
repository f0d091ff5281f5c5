"""A checksum that is the same, to the bit, in every backend."""

import numba
import numpy as np

from pymc_indirect._typing import Array


@numba.njit(cache=True, nogil=True)
def fingerprint(values: Array, previous: float) -> float:
    """Fold a contiguous float64 vector into ``previous``. The result is a whole number below 2^52."""
    bits = values.view(np.uint64)
    total = np.uint64(previous) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(bits.size)
    for i in range(bits.size):
        mixed = (bits[i] ^ (bits[i] >> np.uint64(32))) + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        total += mixed ^ (mixed >> np.uint64(32))
    return float(total >> np.uint64(12))
