"""A local model of each statistic, from however many points there are.

It is kriging with a flat prior on the slopes, and normal ones on the second and the much smaller third derivatives.
With few points that gives the least curvature that fits them, as in Powell (2004); with many it is a regression. A
point's error grows with its distance, so near ones decide the slopes and far ones only suggest the curvature.
"""

import numpy as np
from scipy.linalg import lapack

from pymc_indirect._typing import Array

_REACH = 40
"""In trust radii: where each further order of the expansion is expected to matter as much as the last."""

_CUBIC = _REACH**-2.0
_JITTER = 1e-10
_FLAT_PRIOR = 1e-10
"""The precision of the prior on the slopes."""

# For a jagged function the variance of the noise, relative to the curvature's, is the one of these with the least
# leave-one-out error at points within the given distance. With too few such points it is the default.
_NOISE_VARIANCES = (1e-4, 1e-2, 0.3, 10.0, 1000.0)
_DEFAULT_NOISE = 1e-2
_NEAR = 1.5

_LEAST_FREEDOM = 3
"""So many points beyond the slopes' number must tell how curved the function is."""


class _Kriging:
    """The part of the fit that depends on the points alone. Without ``noise`` the model passes through the origin."""

    def __init__(self, offsets: Array, noise: float = 0.0) -> None:
        products = offsets @ offsets.T
        squares = products.diagonal()
        errors = _CUBIC**2 * squares**4 + _JITTER * squares**2 * (1 + _CUBIC * squares) + noise
        kernel = products**2 * (1 + _CUBIC * products) + np.diag(errors)
        scales = np.sqrt(kernel.diagonal())
        factor, _ = lapack.dpotrf(kernel / scales / scales[:, None], lower=True)
        self.whiten = lapack.dtrtri(factor, lower=True)[0] / scales

        trend = self.whiten @ (np.column_stack([offsets, np.ones(len(offsets))]) if noise else offsets)
        triangle = np.linalg.qr(np.vstack([trend, np.sqrt(_FLAT_PRIOR) * np.eye(trend.shape[1])]), mode="r")
        self.trend_root = lapack.dtrtri(triangle)[0]
        self._basis = trend @ self.trend_root

    def solve(self, changes: Array) -> tuple[Array, Array]:
        """The trend's coefficients, and the whitened residuals."""
        white = self.whiten @ changes
        projected = self._basis.T @ white
        return self.trend_root @ projected, white - self._basis @ projected

    def leave_one_out(self, changes: Array) -> Array:
        """The length of each point's error, by Rippa's (1999) formula."""
        diagonal = (self.whiten**2).sum(axis=0) - ((self._basis.T @ self.whiten) ** 2).sum(axis=0)
        weights = self.whiten.T @ self.solve(changes)[1]
        return np.linalg.norm(weights, axis=1) / np.maximum(np.abs(diagonal), _JITTER)


def _smoothing(offsets: Array, changes: Array) -> _Kriging:
    near = np.linalg.norm(offsets, axis=1) < _NEAR
    if near.sum() < offsets.shape[1] + _LEAST_FREEDOM:
        return _Kriging(offsets, _DEFAULT_NOISE)
    fits = [_Kriging(offsets, noise) for noise in _NOISE_VARIANCES]
    return min(fits, key=lambda fit: float(fit.leave_one_out(changes)[near].mean()))


class QuadraticModel:
    """Of ``changes`` (n, q) in the statistics at ``offsets`` (n, d) from a centre, in trust radii.

    A smooth model passes through the centre, which must then not be among the offsets.

    Attributes
    ----------
    slope_root
        Times its transpose, the covariance of the slopes of a statistic whose curvature is of order one.
    """

    def __init__(self, offsets: Array, changes: Array, *, jagged: bool) -> None:
        size = offsets.shape[1]
        fit = _smoothing(offsets, changes) if jagged else _Kriging(offsets)
        coefficients, self._residuals = fit.solve(changes)
        self._offsets = offsets
        self._weights = fit.whiten.T @ self._residuals
        self._slopes = coefficients[:size]
        self._level = coefficients[size] if jagged else np.zeros(changes.shape[1])
        self._freedom = len(offsets) - len(coefficients)
        self.slope_root = fit.trend_root[:size]

    def __call__(self, offset: Array) -> Array:
        products = self._offsets @ offset
        return self._level + offset @ self._slopes + (products**2 * (1 + _CUBIC * products)) @ self._weights

    def jacobian(self, offset: Array) -> Array:
        products = self._offsets @ offset
        return self._slopes.T + (self._weights.T * (products * (2 + 3 * _CUBIC * products))) @ self._offsets

    def hessian(self, combination: Array) -> Array:
        """At the centre, of a linear combination of the statistics."""
        return 2 * (self._offsets.T * (self._weights @ combination)) @ self._offsets

    def roughness(self, combination: Array) -> float:
        """The factor on ``slope_root`` for a combination of the statistics; infinite if too few points tell."""
        if self._freedom < _LEAST_FREEDOM:
            return np.inf
        return float(np.linalg.norm(self._residuals @ combination) / np.sqrt(self._freedom))


def least_known_directions(offsets: Array) -> Array:
    """Unit rows, starting with the one along which points at ``offsets`` say least about a smooth function's slope."""
    if not len(offsets):
        return np.eye(offsets.shape[1])
    return np.linalg.svd(_Kriging(offsets).trend_root)[0].T
