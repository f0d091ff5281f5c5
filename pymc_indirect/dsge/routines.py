"""The differentiable steps from a solution to moments and likelihoods. Each takes arrays or tensors."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.kernels import kalman, linear_systems
from pymc_indirect.ops.routine import Routine, Shape


class Lyapunov(Routine):
    """The states' stationary variance, from their rows (H, R) of the policy."""

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[0][0], shapes[0][0])]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        transition, impact = np.hsplit(inputs[0], [len(inputs[0])])
        return [linear_systems.lyapunov(transition, impact @ impact.T)]

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        transition, impact = np.hsplit(inputs[0], [len(inputs[0])])
        of_transition, of_noise = linear_systems.lyapunov_adjoint(transition, outputs[0], pulls[0])
        return [np.hstack([of_transition, 2 * of_noise @ impact])]


class Responses(Routine):
    """From (first, L, H, X), the ``count`` matrices first, L X, L H X, ..."""

    def __init__(self, count: int) -> None:
        self.count = count

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(self.count, *shapes[0]), (self.count, *shapes[3])]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        return linear_systems.responses(*inputs, self.count)

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        return linear_systems.responses_adjoint(inputs[1], inputs[2], outputs[1], pulls[0])


class Kalman(Routine):
    """Log likelihoods and prediction errors by period, and the first singular series or -1.

    Inputs: the policy's rows for the series and then for the states; the measurement errors' standard deviations; and
    the data less their means.
    """

    differentiable = 2

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[2][:1], shapes[2], (), (None, None), (None, None)]

    @staticmethod
    def split(system: Array, sds: Array) -> tuple[Array, Array, Array]:
        """The loading on the states, that on the shocks, and the covariance of shocks and errors together."""
        loading, impact = map(np.ascontiguousarray, np.hsplit(system, [len(system) - len(sds)]))
        noise = impact @ impact.T
        noise[np.diag_indices(len(sds))] += sds**2
        return loading, impact, noise

    def forward(self, *inputs: Array) -> Sequence[Array]:
        system, sds, data = inputs
        (loading, _, noise), p = self.split(system, sds), len(sds)
        variance = linear_systems.lyapunov(loading[p:], noise[p:, p:])
        memo = np.empty((len(data), kalman.memo_width(p, len(variance))))
        # A failed solution makes the means NaN, which must not pass for missing data.
        if np.isnan(variance.sum() + noise.sum() + loading.sum()) or np.isnan(data).all(axis=0).any():
            return np.full(len(data), np.nan), np.full(data.shape, np.nan), np.array(0.0), variance, memo
        log_likelihood, errors, singular = kalman.run(loading, noise, variance, data, memo)
        return log_likelihood, errors, np.array(float(singular)), variance, memo

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        system, sds, data = inputs
        (loading, impact, _), p = self.split(system, sds), len(sds)
        of_errors = np.where(np.isnan(data), 0.0, pulls[1])
        of_loading, of_noise, of_variance, of_data = kalman.adjoint(loading, outputs[4], pulls[0], of_errors)
        of_transition, of_shocks = linear_systems.lyapunov_adjoint(loading[p:], outputs[3], of_variance)
        of_loading[p:] += of_transition
        of_noise[p:, p:] += of_shocks
        return np.hstack([of_loading, 2 * of_noise @ impact]), 2 * sds * of_noise.diagonal()[:p], of_data
