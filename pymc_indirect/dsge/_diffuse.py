"""The exact diffuse start of the Kalman filter (Koopman and Durbin, 2000), its adjoint, and the smoother after it.

The states' first variance is P + k D, where k tends to infinity and D spans the unit roots. Series are taken one at a
time. One whose variance has an infinite part removes a dimension of D; once all that the data can reach are gone, the
ordinary filter of ``_kalman.py`` takes over. The likelihood leaves out the terms in log k, as Dynare's does.
"""

from typing import NamedTuple

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge import _kalman as kalman

_NEGLIGIBLE = 1e-8
"""A direction of the unit roots is not observed if its loadings are below this share of the largest."""

_FINITE = 1e-12
"""A series has no infinite variance if its part of D is below this share of what its loadings could give."""


def observed_directions(loading: Array, unit: Array, data: Array) -> Array:
    """An orthonormal basis of the directions among ``unit`` that move the data."""
    p = data.shape[1]
    scales = np.maximum(np.linalg.norm(loading[:p], axis=1, keepdims=True), _NEGLIGIBLE)
    rows, moved = [], unit
    for _ in range(min(unit.shape[1], len(data))):
        joint = loading @ moved
        rows.append(joint[:p] / scales)
        moved = joint[p:]
    _, values, directions = np.linalg.svd(np.vstack(rows), full_matrices=False)
    return unit @ directions[values > _NEGLIGIBLE].T


class _Update(NamedTuple):
    """Conditioning on one series, with the two joint covariances before it."""

    series: int
    is_diffuse: bool
    error: float
    finite: Array
    infinite: Array


class DiffuseStart:
    """The first periods, until ``dimensions`` of ``infinite`` are resolved.

    Attributes
    ----------
    log_likelihood, errors
        Of those periods. An error with an infinite variance is NaN.
    mean, variance
        Of the states after them.
    singular
        The first series that the others determine, or -1.
    """

    def __init__(self, loading: Array, noise: Array, variance: Array, infinite: Array, data: Array, dimensions: int):
        p = data.shape[1]
        self._loading = loading
        self._periods: list[tuple[Array, Array, Array, list[_Update]]] = []
        self.singular = -1
        mean = np.zeros(len(variance))
        log_likelihoods, errors = [], []
        reach = (loading[:p] ** 2).sum(axis=1)
        for row in data:
            if dimensions <= 0:
                break
            updates: list[_Update] = []
            self._periods.append((mean, variance, infinite, updates))
            floor = _FINITE * reach * max(np.trace(infinite), 1.0)
            mean, variance, infinite = (
                loading @ mean,
                loading @ variance @ loading.T + noise,
                loading @ infinite @ loading.T,
            )
            errors.append(np.where(infinite.diagonal()[:p] > floor, np.nan, row - mean[:p]))
            least = kalman.SINGULAR * variance.diagonal()
            total = 0.0
            for i in np.flatnonzero(~np.isnan(row)).tolist():
                update = _Update(i, infinite[i, i] > floor[i], row[i] - mean[i], variance, infinite)
                if not update.is_diffuse and not variance[i, i] > least[i]:
                    self.singular = i
                    return
                spread, gain, remainder = _conditioning(update)
                total -= (np.log(2 * np.pi * spread) + (0 if update.is_diffuse else update.error**2 / spread)) / 2
                mean = mean + gain * update.error
                variance, infinite = remainder @ variance @ remainder.T, remainder @ infinite @ remainder.T
                dimensions -= update.is_diffuse
                updates.append(update)
            log_likelihoods.append(total)
            mean, variance, infinite = mean[p:], variance[p:, p:], infinite[p:, p:]
        self.log_likelihood = np.array(log_likelihoods)
        self.errors = np.reshape(errors, (-1, p))
        self.mean, self.variance = mean.copy(), (variance + variance.T) / 2

    def adjoint(self, weights: Array, errors_grad: Array, mean_grad: Array, variance_grad: Array) -> tuple[Array, ...]:
        """Gradients in the loading, the noise, the two first variances and the data."""
        loading = self._loading
        p = errors_grad.shape[1]
        loading_grad, noise_grad = np.zeros_like(loading), np.zeros((len(loading), len(loading)))
        data_grad = np.where(np.isnan(self.errors), 0.0, errors_grad)
        infinite_grad = np.zeros_like(variance_grad)
        for t, (mean, variance, infinite, updates) in reversed(list(enumerate(self._periods))):
            from_errors = data_grad[t].copy()
            mean_grad, variance_grad, infinite_grad = (
                np.pad(grad, (p, 0)) for grad in (mean_grad, variance_grad, infinite_grad)
            )
            for update in reversed(updates):
                error_grad, variance_grad, infinite_grad = _update_adjoint(
                    update, weights[t], mean_grad, variance_grad, infinite_grad
                )
                data_grad[t, update.series] += error_grad
                mean_grad[update.series] -= error_grad
            mean_grad[:p] -= from_errors
            noise_grad += variance_grad
            loading_grad += np.outer(mean_grad, mean) + 2 * (
                variance_grad @ loading @ variance + infinite_grad @ loading @ infinite
            )
            mean_grad = mean_grad @ loading
            variance_grad, infinite_grad = loading.T @ variance_grad @ loading, loading.T @ infinite_grad @ loading
        return loading_grad, noise_grad, variance_grad, infinite_grad, data_grad


def _conditioning(update: _Update) -> tuple[float, Array, Array]:
    """The variance that decides the gain, the gain, and the matrix that leaves what the series does not explain."""
    covariance = update.infinite if update.is_diffuse else update.finite
    spread = covariance[update.series, update.series]
    gain = covariance[:, update.series] / spread
    remainder = np.eye(len(gain))
    remainder[:, update.series] -= gain
    return spread, gain, remainder


def _update_adjoint(
    update: _Update, weight: float, mean_grad: Array, finite_grad: Array, infinite_grad: Array
) -> tuple[float, Array, Array]:
    i = update.series
    spread, gain, remainder = _conditioning(update)
    gain_grad = mean_grad * update.error
    gain_grad -= 2 * (finite_grad @ remainder @ update.finite[:, i] + infinite_grad @ remainder @ update.infinite[:, i])
    error_grad = gain @ mean_grad
    spread_grad = -(gain_grad @ gain + weight / 2) / spread
    if not update.is_diffuse:
        spread_grad += weight * (update.error / spread) ** 2 / 2
        error_grad -= weight * update.error / spread
    finite_grad, infinite_grad = remainder.T @ finite_grad @ remainder, remainder.T @ infinite_grad @ remainder
    deciding = infinite_grad if update.is_diffuse else finite_grad
    deciding[:, i] += gain_grad / spread / 2
    deciding[i] += gain_grad / spread / 2
    deciding[i, i] += spread_grad
    return float(error_grad), finite_grad, infinite_grad


def smooth(
    loading: Array, impact: Array, noise: Array, variance: Array, directions: Array, data: Array
) -> tuple[Array, Array]:
    """As ``_kalman.smooth``, where the first states have a flat prior along ``directions``, if there are any.

    Their position there is estimated by generalised least squares (de Jong, 1991).
    """
    # A finite variance along them changes nothing, and keeps the first series from being singular.
    variance = variance + directions @ directions.T * max(np.abs(noise).max(), np.finfo(float).tiny)
    p = data.shape[1]

    def run(series: Array, start: Array) -> tuple[Array, Array, Array, Array]:
        records = np.empty((len(data), kalman.record_width(p, len(variance))))
        _, errors, _ = kalman.run_filter(loading, noise, start.copy(), variance, series, records)
        return np.nan_to_num(errors), records[:, -p:], *kalman.smooth(loading, impact, noise, variance, records)

    errors, _, means, covariances = run(data, np.zeros(len(variance)))
    if not directions.size:
        return means, covariances
    own_errors, scaled, moves, _ = map(np.array, zip(*(run(0 * data, start) for start in directions.T), strict=True))
    uncertainty = np.linalg.pinv(np.tensordot(scaled, own_errors, ([1, 2], [1, 2])))
    position = -uncertainty @ np.tensordot(scaled, errors)
    return means + np.tensordot(position, moves, 1), covariances + np.einsum(
        "jta,jk,ktb->tab", moves, uncertainty, moves
    )
