"""Numbers that several algorithms share."""

TINY = 1e-300
"""Added to a divisor, or to the argument of a log, that may be zero. It changes no other value."""

NORMAL_IQR = 1.349
"""The interquartile range of a standard normal, which turns that range into a robust standard deviation."""

NORMAL_95 = 1.96
"""The half-width of a 95% normal interval, in standard deviations."""

CACHE_ELEMENTS = 2**15
"""An array of this many floats stays in the processor's cache, so work is cut into pieces of about this size."""


def ceil_div(total: int, size: int) -> int:
    """How many pieces of ``size`` hold ``total``."""
    return -(-total // size)
