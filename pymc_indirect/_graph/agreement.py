"""Whether a fast path gives the value of the plain one."""

from typing import Any

import numpy as np


def agree(value: Any, expected: Any) -> bool:
    """Equal shapes, and values that are equal to half their digits, relative to the largest."""
    value, expected = np.asarray(value), np.asarray(expected)
    if value.shape != expected.shape:
        return False
    if np.array_equal(value, expected):
        return True
    if expected.dtype.kind not in "fc":
        return False
    tolerance = np.sqrt(np.finfo(expected.dtype).eps)
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    return bool(np.allclose(value, expected, rtol=0.0, atol=tolerance * largest, equal_nan=True))
