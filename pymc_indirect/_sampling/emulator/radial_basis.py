"""Cubic radial-basis regression whose smoothing is chosen by leave-one-out error.

SciPy's interpolator takes the smoothing as given. Here one eigendecomposition prices every level, so smooth
outputs are interpolated and jagged ones are averaged.
"""

import numpy as np
import scipy.linalg

from pymc_indirect._typing import Array

_SMOOTHING = np.logspace(-12, 1, 14)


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
    if len(points) < 1.5 * terms.shape[1]:
        return np.inf
    basis = np.linalg.qr(terms)[0]
    spare = np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), 1e-3)
    return float(np.abs((values - basis @ (basis.T @ values)) / spare).mean())


class RadialBasis:
    """Fits ``values`` (m, q) at ``points`` (m, d), judging the fit at the points in the mask ``focus``."""

    def __init__(self, points: Array, values: Array, focus: Array) -> None:
        count, size = points.shape
        self._centres = np.vstack([-2 * points.T, np.ones(count), (points * points).sum(axis=1)])
        # In few dimensions the kernel learns curvature itself; in many it needs the help.
        self._degree = 2 if size > 3 and count > 1.3 * (size + 1) * (size + 2) / 2 else 1
        kernel, trend = _cubic(_lifted(points), self._centres), _polynomial(points, self._degree)
        self._weights = np.zeros_like(values)
        if count > trend.shape[1] + 1:
            complement = scipy.linalg.qr(trend, check_finite=False)[0][:, trend.shape[1] :]
            spectrum, vectors = np.linalg.eigh(complement.T @ kernel @ complement)
            basis, spectrum = complement @ vectors, np.abs(spectrum)
            projected, squares = basis.T @ values, basis[focus] ** 2
            damped = 1 / (spectrum[:, None] + _SMOOTHING * spectrum.max())
            candidates = damped[:, :, None] * projected[:, None]  # eigenvector, smoothing, output
            weights = (basis[focus] @ candidates.reshape(len(spectrum), -1)).reshape(-1, *candidates.shape[1:])
            errors = (np.abs(weights) / (squares @ damped + 1e-300)[:, :, None]).mean(axis=0)
            self._weights = basis @ candidates[:, errors.argmin(axis=0), np.arange(values.shape[1])]
        self._trend = np.linalg.lstsq(trend, values - kernel @ self._weights, rcond=None)[0]

    def __call__(self, points: Array) -> Array:
        out = _polynomial(points, self._degree) @ self._trend
        lifted, rows = _lifted(points), max(1, 30_000 // len(self._weights))  # stays in cache
        for start in range(0, len(points), rows):
            out[start : start + rows] += _cubic(lifted[start : start + rows], self._centres) @ self._weights
        return out
