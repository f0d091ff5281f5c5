"""Lag windows, and data-driven bandwidths and block lengths, for series in the columns of an array.

Automatic choices standardise each column first, so that they do not depend on the units.
"""

import numpy as np
from scipy import fft, linalg, ndimage, signal

from pymc_indirect._typing import Array

# Andrews (1991): the constant and the characteristic exponent of each kernel's optimal bandwidth.
_ANDREWS = {"bartlett": (1.1447, 1), "parzen": (2.6614, 2), "qs": (1.3221, 2)}

LARGEST_ROOT = 0.97
"""Autoregressive roots are capped here, as in Andrews and Monahan (1992); near one, long-run variances explode."""

_NARROWEST_BANDWIDTH = 1e-3
"""A narrower window gives no lag any weight that matters."""

_LONGEST_DIRECT_WINDOW = 24
"""From this length on, convolution by Fourier transforms is faster."""

# A table of at least so many columns is smoothed fastest by matrix products, in blocks of so many rows, unless the
# window is longer than this.
_FEWEST_BANDED_COLUMNS = 6
_BAND_ROWS = 32
_LONGEST_BANDED_WINDOW = 300

_FIRST_ROWS = 64
"""So many rows show the size of a column, and usually that it is not constant."""

_ROUNDED_MEAN = 1e-12
"""A mean below this share of a column's size is what rounding leaves after centring."""

_LEAST_LONG_RUN_VARIANCE = 1e-3
"""Relative to the variance. It keeps the block length finite for a series that is differenced too often."""


def centred(series: Array) -> Array:
    """The columns less their means. Columns that are all centred already are returned without a copy."""
    mean = np.einsum("ti->i", series) / len(series)
    first_rows = series[:_FIRST_ROWS]
    if (np.abs(mean) <= _ROUNDED_MEAN * np.abs(first_rows).max(axis=0)).all():
        return series
    for column in np.flatnonzero((first_rows == series[0]).all(axis=0)):
        if (series[:, column] == series[0, column]).all():
            mean[column] = series[0, column]  # a constant has no variance, not rounding error
    return series - mean


def lag_window(kernel: str, bandwidth: float, rows: int) -> Array:
    """k(j / bandwidth) for j = 0, 1, ..., as far as it is not zero."""
    if bandwidth <= _NARROWEST_BANDWIDTH:
        return np.ones(1)
    x = np.arange(rows if kernel == "qs" else min(rows, int(np.ceil(bandwidth)))) / bandwidth
    if kernel == "bartlett":
        return 1 - x
    if kernel == "parzen":
        return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    y = 6 * np.pi * x[1:] / 5
    return np.concatenate([[1.0], 3 * (np.sin(y) / y - np.cos(y)) / y**2])


def smooth(series: Array, window: Array) -> Array:
    """K times ``series``, for the symmetric Toeplitz matrix K whose first row starts with ``window``."""
    both_sides = np.concatenate([window[:0:-1], window])
    if len(window) == 1:
        return window[0] * series
    if series.shape[1] >= _FEWEST_BANDED_COLUMNS and len(window) <= _LONGEST_BANDED_WINDOW:
        return _banded_product(series, both_sides)
    if len(window) < _LONGEST_DIRECT_WINDOW:
        return ndimage.convolve1d(series, both_sides, axis=0, mode="constant")
    return np.column_stack([signal.oaconvolve(column, both_sides, mode="same") for column in series.T])


def _banded_product(series: Array, both_sides: Array) -> Array:
    """Every block of rows is the same band of K times the rows within its reach."""
    reach = len(both_sides) // 2
    padding = np.zeros(_BAND_ROWS - 1)
    band = linalg.toeplitz(np.append(both_sides[0], padding), np.append(both_sides, padding))
    smoothed = np.empty(series.shape)
    for start in range(0, len(series), _BAND_ROWS):
        block = smoothed[start : start + _BAND_ROWS]
        first = max(start - reach, 0)
        near = series[first : start + _BAND_ROWS + reach]
        skipped = first - (start - reach)
        np.matmul(band[: len(block), skipped : skipped + len(near)], near, out=block)
    return smoothed


def smooth_spaced(series: Array, steps: Array, window: Array) -> Array:
    """As :func:`smooth`, for rows that are ``steps`` periods apart. An infinite step separates two series."""
    # Rows of zeros fill the gaps, and no gap need be longer than the window.
    places = np.append(0, np.cumsum(np.minimum(steps, len(window)))).astype(np.int64)
    if places[-1] < len(series):
        return smooth(series, window)
    spaced = np.zeros((places[-1] + 1, series.shape[1]))
    spaced[places] = series
    return smooth(spaced, window)[places]


def andrews_bandwidth(series: Array, kernel: str, steps: Array | None = None) -> float:
    """Andrews' (1991) AR(1) plug-in rule, with each column scaled to unit variance.

    With the ``steps`` from each row to the next, only rows that are one period apart count as neighbours.
    """
    series = centred(series)
    variance = np.einsum("ti,ti->i", series, series)
    if steps is None:
        lagged = np.einsum("ti,ti->i", series[1:], series[:-1])
    else:
        are_neighbours = steps == 1
        pair_weights = are_neighbours * len(steps) / max(are_neighbours.sum(), 1)
        lagged = np.einsum("t,ti,ti->i", pair_weights, series[1:], series[:-1])
    if not (variance > 0).any():
        return 0.0
    rho = np.clip(lagged[variance > 0] / variance[variance > 0], -LARGEST_ROOT, LARGEST_ROOT)
    squared_long_run_variance = ((1 + rho) / (1 - rho)) ** 2
    constant, exponent = _ANDREWS[kernel]
    squared_smoothness = 4 * rho**2 / ((1 - rho**2) ** 2 if exponent == 1 else (1 - rho) ** 4)
    alpha = (squared_long_run_variance * squared_smoothness).sum() / squared_long_run_variance.sum()
    return float(min(constant * (alpha * len(series)) ** (1 / (2 * exponent + 1)), len(series) - 1))


def block_length(series: Array) -> float:
    """The circular bootstrap's block length of Politis and White (2004), the largest over the columns.

    The numbers in it are their recommendations.
    """
    rows = len(series)
    run_length = max(5, int(np.log10(rows)))
    last_lag = min(int(np.ceil(np.sqrt(rows))) + run_length, rows - 1)
    significant = 2 * np.sqrt(np.log10(rows) / rows)
    size = fft.next_fast_len(rows + last_lag)
    lengths = [1.0]
    for column in (series - series.mean(axis=0)).T:
        covariances = fft.irfft(np.abs(fft.rfft(column, size)) ** 2, size)[: last_lag + 1]
        if covariances[0] <= 0:
            continue
        rho = covariances / covariances[0]
        # The flat-top window is twice as wide as the first lag that starts a run of insignificant autocorrelations.
        small = np.abs(rho) < significant
        starts = [lag for lag in range(1, last_lag + 2 - run_length) if small[lag : lag + run_length].all()]
        width = min(2 * starts[0], last_lag) if starts else last_lag
        lags = np.arange(1, width + 1)
        tapered = np.minimum(1, 2 * (1 - lags / width)) * rho[lags]
        ratio = 2 * lags @ tapered / max(1 + 2 * tapered.sum(), _LEAST_LONG_RUN_VARIANCE)
        lengths.append((1.5 * ratio**2 * rows) ** (1 / 3))
    longest = np.ceil(min(3 * np.sqrt(rows), rows / 3))
    return float(min(max(lengths), longest))
