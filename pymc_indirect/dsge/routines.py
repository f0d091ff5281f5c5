"""The differentiable steps from a solution to moments and likelihoods. Each takes arrays or tensors."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge import _kalman as kalman
from pymc_indirect.dsge import _linear_systems as linear_systems
from pymc_indirect.ops.routine import Routine, Shape


def state_variance(moved: Array) -> Array:
    """The states' stationary variance, from their rows (H, R) of the policy; NaN under a unit root."""
    transition, impact = moved[:, : len(moved)], moved[:, len(moved) :]
    return linear_systems.lyapunov(transition, impact @ impact.T)


class Autocovariances(Routine):
    """From the policy, Cov(x[t], x[t - k]) for the variables in ``rows`` and k up to ``lags``.

    With U the variance of (s[t-1], e[t]), they are X U X' and then G H^(k-1) S U X', where X and S are the policy's
    rows for those variables and for the states.
    """

    def __init__(self, rows: Array, states: Array, lags: int) -> None:
        self.rows, self.states, self.count = rows, states, lags + 1

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(self.count, len(self.rows), len(self.rows)), (None, None, None), (None, None)]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        own, moved, m = inputs[0][self.rows], inputs[0][self.states], len(self.states)
        variance = np.eye(own.shape[1])
        variance[:m, :m] = state_variance(moved)
        spread = variance @ own.T
        parts = own @ spread, own[:, :m].copy(), moved[:, :m].copy(), moved @ spread
        return *linear_systems.responses(*parts, self.count), variance

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        own, moved, m, variance = inputs[0][self.rows], inputs[0][self.states], len(self.states), outputs[2]
        of_first, of_loading, of_transition, of_start = linear_systems.responses_adjoint(
            own[:, :m].copy(), moved[:, :m].copy(), outputs[1], pulls[0]
        )
        of_spread = own.T @ of_first + moved.T @ of_start
        of_own, of_moved = (of_first @ own + of_spread.T) @ variance, of_start @ own @ variance
        through, of_noise = linear_systems.lyapunov_adjoint(moved[:, :m], variance[:m, :m], (of_spread @ own)[:m, :m])
        of_own[:, :m] += of_loading
        of_moved += np.hstack([of_transition + through, 2 * of_noise @ moved[:, m:]])
        gradient = np.zeros_like(inputs[0])
        np.add.at(gradient, np.r_[self.rows, self.states], np.vstack([of_own, of_moved]))
        return [gradient]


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
        states = len(system) - len(sds)
        loading, impact = system[:, :states].copy(), system[:, states:].copy()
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
