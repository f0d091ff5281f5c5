"""Cubic radial-basis regression whose smoothing is chosen by leave-one-out error.

SciPy's interpolator takes the smoothing as given. Here one eigendecomposition prices every level, so smooth
outputs are interpolated and jagged ones are averaged.
"""

import numpy as np
import scipy.linalg

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

_SMOOTHING = np.logspace(-12, 1, 14)
"""The levels that are tried, relative to the kernel's largest eigenvalue: from interpolation to the trend alone."""

_KERNEL_ELEMENTS = 30_000
"""The kernel is evaluated in pieces of this size, which stay in cache."""


# Points for each term of a quadratic: to judge it by leave-one-out error, and to use it as the trend.
_POINTS_TO_JUDGE = 1.5
_POINTS_TO_FIT = 1.3

_MOST_DIMENSIONS_WITHOUT_TREND = 3
"""In so few dimensions the kernel learns curvature itself; in more it needs a quadratic trend."""

_LEAST_FREEDOM = 1e-3
"""A floor on one minus a point's leverage, by which its residual is divided."""


def _lifted(points: Array) -> Array:
    """Rows whose product with the lifted centres gives squared distances."""
    return np.column_stack([points, (points * points).sum(axis=1), np.ones(len(points))])


def _cubic(left: Array, right: Array) -> Array:
    squares = left @ right
    np.abs(squares, out=squares)
    squares *= np.sqrt(squares)
    return squares


def _polynomial(points: Array, degree: int) -> Array:
    columns = [np.ones((len(points), 1)), points]
    if degree == 2:
        i, j = np.triu_indices(points.shape[1])
        columns.append(points[:, i] * points[:, j])
    return np.hstack(columns)


def quadratic_error(points: Array, values: Array) -> float:
    """The mean absolute leave-one-out error of a quadratic; infinite if there are too few points to tell."""
    terms = _polynomial(points, 2)
    if len(points) < _POINTS_TO_JUDGE * terms.shape[1]:
        return np.inf
    basis = np.linalg.qr(terms)[0]
    freedom = np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), _LEAST_FREEDOM)
    return float(np.abs((values - basis @ (basis.T @ values)) / freedom).mean())


class RadialBasis:
    """Fits ``values`` (m, q) at ``points`` (m, d), judging the fit at the points in the mask ``focus``."""

    def __init__(self, points: Array, values: Array, focus: Array) -> None:
        count, size = points.shape
        self._centres = np.vstack([-2 * points.T, np.ones(count), (points * points).sum(axis=1)])
        fits_quadratic = count > _POINTS_TO_FIT * (size + 1) * (size + 2) / 2
        self._degree = 2 if size > _MOST_DIMENSIONS_WITHOUT_TREND and fits_quadratic else 1
        kernel = _cubic(_lifted(points), self._centres)
        trend = _polynomial(points, self._degree)
        self._weights = np.zeros_like(values)
        self.errors = np.full(values[focus].shape, np.inf)
        """The size of the leave-one-out errors at those points."""
        if count > trend.shape[1] + 1:
            complement = scipy.linalg.qr(trend, check_finite=False)[0][:, trend.shape[1] :]
            spectrum, vectors = np.linalg.eigh(complement.T @ kernel @ complement)
            basis = complement @ vectors
            spectrum = np.abs(spectrum)
            projected = basis.T @ values
            squares = basis[focus] ** 2
            damped = 1 / (spectrum[:, None] + _SMOOTHING * spectrum.max())
            candidates = damped[:, :, None] * projected[:, None]  # eigenvector, smoothing, output
            weights = (basis[focus] @ candidates.reshape(len(spectrum), -1)).reshape(-1, *candidates.shape[1:])
            # Rippa's (1999) formula: a point's leave-one-out error is its weight over a diagonal of the inverse.
            errors = np.abs(weights) / (squares @ damped + TINY)[:, :, None]
            best = errors.mean(axis=0).argmin(axis=0), np.arange(values.shape[1])
            self.errors = errors[:, *best]
            self._weights = basis @ candidates[:, *best]
        self._trend = np.linalg.lstsq(trend, values - kernel @ self._weights, rcond=None)[0]

    def __call__(self, points: Array) -> Array:
        out = _polynomial(points, self._degree) @ self._trend
        lifted = _lifted(points)
        rows = max(1, _KERNEL_ELEMENTS // len(self._weights))
        for start in range(0, len(points), rows):
            out[start : start + rows] += _cubic(lifted[start : start + rows], self._centres) @ self._weights
        return out
