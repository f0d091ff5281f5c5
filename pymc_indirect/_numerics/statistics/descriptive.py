"""Auxiliary statistics of a batch of data sets.

``data`` has shape (replications, variables, rows), and each function returns (replications, statistics).
``spells`` holds the edges of runs of consecutive rows; no lag reaches across an edge.
"""

import numpy as np

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._typing import Array

_COLLINEAR = 1e-13
"""A regressor with less than this share of its variance left by the earlier ones is collinear with them."""


@kernel
def _mean(x: Array) -> float:
    total = 0.0
    for t in range(x.size):
        total += x[t]
    return total / x.size


@kernel
def product(x: Array, y: Array, x_centre: float, y_centre: float) -> float:
    """The sum of (x - x_centre) (y - y_centre)."""
    total = 0.0
    for t in range(x.size):
        total += (x[t] - x_centre) * (y[t] - y_centre)
    return total


@kernel
def by_variable(data: Array, columns: Array) -> Array:
    """Pick columns of (replications, rows, variables) data, and make each one contiguous."""
    out = np.empty((data.shape[0], columns.size, data.shape[1]))
    for s in range(data.shape[0]):
        for j in range(columns.size):
            column = columns[j]
            for t in range(data.shape[1]):
                out[s, j, t] = data[s, t, column]
    return out


@kernel
def moments(data: Array, order: int) -> Array:
    """Mean, variance, skewness and kurtosis up to ``order``, variable by variable, with divisor n."""
    count, width, rows = data.shape
    out = np.empty((count, width * order))
    for s in range(count):
        for j in range(width):
            x = data[s, j]
            mean = _mean(x)
            m2 = m3 = m4 = 0.0
            for t in range(rows if order > 1 else 0):
                d = x[t] - mean
                m2 += d * d
                m3 += d * d * d
                m4 += d * d * d * d
            m2 /= rows
            values = (mean, m2, m3 / rows / m2**1.5, m4 / rows / m2**2)
            for k in range(order):
                out[s, j * order + k] = values[k]
    return out


@kernel
def autocovariances(data: Array, spells: Array, terms: Array, normalize: bool) -> Array:
    """cov(x_i[t], x_j[t - lag]) with divisor n for each row (i, j, lag) of ``terms``."""
    count, width, rows = data.shape
    out = np.empty((count, len(terms)))
    means, norms = np.empty(width), np.empty(width)
    for s in range(count):
        for j in range(width):
            means[j] = _mean(data[s, j])
            norms[j] = product(data[s, j], data[s, j], means[j], means[j]) if normalize else rows
        for k in range(len(terms)):
            i, j, lag = terms[k, 0], terms[k, 1], terms[k, 2]
            total = 0.0
            for u in range(spells.size - 1):
                a, b = spells[u], spells[u + 1]
                if b - a > lag:
                    total += product(data[s, i, a + lag : b], data[s, j, a : b - lag], means[i], means[j])
            out[s, k] = total / (np.sqrt(norms[i]) * np.sqrt(norms[j]))
    return out


@kernel
def quantiles(data: Array, probabilities: Array) -> Array:
    """Linearly interpolated quantiles, variable by variable."""
    count, width, rows = data.shape
    out = np.empty((count, width * probabilities.size))
    for s in range(count):
        for j in range(width):
            ordered = np.sort(data[s, j])
            for k in range(probabilities.size):
                position = probabilities[k] * (rows - 1)
                low = int(position)
                gap = ordered[min(low + 1, rows - 1)] - ordered[low]
                out[s, j * probabilities.size + k] = ordered[low] + (position - low) * gap
    return out


@kernel
def regression(data: Array, spells: Array, terms: Array, responses: int, intercept: bool, variance: bool) -> Array:
    """Least squares of the last ``responses`` rows (variable, lag) of ``terms`` on the other rows.

    Gives each equation's intercept and slopes, then the upper triangle of the residual covariance with
    divisor n. Collinear regressors give NaN.
    """
    size = len(terms)
    slopes = size - responses
    depth = terms[:, 1].max()
    rows = 0
    for u in range(spells.size - 1):
        rows += max(spells[u + 1] - spells[u] - depth, 0)
    coefficients = slopes + 1 if intercept else slopes
    covariances = responses * (responses + 1) // 2 if variance else 0
    out = np.empty((len(data), responses * coefficients + covariances))
    design = np.empty((size, rows))
    means = np.zeros(size)
    cross = np.empty((size, size))
    for s in range(len(data)):
        for k in range(size):
            source, lag = data[s, terms[k, 0]], terms[k, 1]
            at = 0
            for u in range(spells.size - 1):
                for t in range(spells[u] + depth, spells[u + 1]):
                    design[k, at] = source[t - lag]
                    at += 1
            if intercept:
                means[k] = _mean(design[k])
            for j in range(k + 1):
                cross[k, j] = cross[j, k] = product(design[k], design[j], means[k], means[j])
        eliminate(cross, slopes)
        at = 0
        for r in range(slopes, size):
            if intercept:
                out[s, at] = means[r]
                for k in range(slopes):
                    out[s, at] -= cross[k, r] * means[k]
                at += 1
            for k in range(slopes):
                out[s, at] = cross[k, r]
                at += 1
        if not variance:
            continue
        for r in range(slopes, size):
            for c in range(r, size):
                out[s, at] = cross[r, c] / rows
                at += 1
    return out


@kernel
def eliminate(cross: Array, count: int) -> None:
    """Gauss-Jordan on the first ``count`` pivots: leaves slopes top right, residual products bottom right."""
    size = len(cross)
    floors = np.empty(count)
    for k in range(count):
        floors[k] = _COLLINEAR * cross[k, k]
    for k in range(count):
        pivot = cross[k, k] if cross[k, k] > floors[k] else np.nan
        for j in range(size):
            cross[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor = cross[i, k]
                for j in range(size):
                    cross[i, j] -= factor * cross[k, j]
