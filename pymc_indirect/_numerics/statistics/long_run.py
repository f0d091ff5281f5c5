"""Lag windows, and data-driven bandwidths and block lengths, for series in the columns of an array.

Automatic choices standardise each column first, so that they do not depend on the units.
"""

import numpy as np
from scipy import fft, ndimage, signal

from pymc_indirect._typing import Array

# Andrews (1991): the constant and the characteristic exponent of each kernel's optimal bandwidth.
_ANDREWS = {"bartlett": (1.1447, 1), "parzen": (2.6614, 2), "qs": (1.3221, 2)}


def lag_window(kernel: str, bandwidth: float, rows: int) -> Array:
    """k(j / bandwidth) for j = 0, 1, ..., as far as it is not zero."""
    if bandwidth <= 1e-3:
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
    if len(window) < 24:
        return ndimage.convolve1d(series, both_sides, axis=0, mode="constant")
    return np.column_stack([signal.oaconvolve(column, both_sides, mode="same") for column in series.T])


def andrews_bandwidth(series: Array, kernel: str) -> float:
    """Andrews' (1991) AR(1) plug-in rule, with each column scaled to unit variance."""
    centred = series - series.mean(axis=0)
    variance = np.einsum("ti,ti->i", centred, centred)
    lagged = np.einsum("ti,ti->i", centred[1:], centred[:-1])
    if not (variance > 0).any():
        return 0.0
    rho = np.clip(lagged[variance > 0] / variance[variance > 0], -0.97, 0.97)
    level = ((1 + rho) / (1 - rho)) ** 2  # the squared long-run variance
    constant, exponent = _ANDREWS[kernel]
    slope = 4 * rho**2 / ((1 - rho**2) ** 2 if exponent == 1 else (1 - rho) ** 4)
    alpha = (level * slope).sum() / level.sum()
    return float(min(constant * (alpha * len(series)) ** (1 / (2 * exponent + 1)), len(series) - 1))


def block_length(series: Array) -> float:
    """The circular bootstrap's block length of Politis and White (2004), the largest over the columns."""
    rows = len(series)
    run = max(5, int(np.log10(rows)))
    reach = min(int(np.ceil(np.sqrt(rows))) + run, rows - 1)
    lengths = [1.0]
    for column in (series - series.mean(axis=0)).T:
        size = fft.next_fast_len(rows + reach)
        covariances = fft.irfft(np.abs(fft.rfft(column, size)) ** 2, size)[: reach + 1]
        if covariances[0] <= 0:
            continue
        rho = covariances / covariances[0]
        small = np.abs(rho) < 2 * np.sqrt(np.log10(rows) / rows)
        quiet = [lag for lag in range(1, reach + 2 - run) if small[lag : lag + run].all()]
        width = min(2 * quiet[0], reach) if quiet else reach
        lags = np.arange(1, width + 1)
        tapered = np.minimum(1, 2 * (1 - lags / width)) * rho[lags]
        ratio = 2 * lags @ tapered / max(1 + 2 * tapered.sum(), 1e-3)
        lengths.append((1.5 * ratio**2 * rows) ** (1 / 3))
    return float(min(max(lengths), np.ceil(min(3 * np.sqrt(rows), rows / 3))))
