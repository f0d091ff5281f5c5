"""The differentiable steps from a solution to moments and likelihoods. Each takes arrays or tensors."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge import _kalman as kalman
from pymc_indirect.dsge import _linear_systems as linear_systems
from pymc_indirect.ops.routine import Routine, Shape


def state_variance(state_rows: Array) -> Array:
    """The states' stationary variance, from their rows (H, R) of the policy; NaN under a unit root."""
    transition, impact = state_rows[:, : len(state_rows)], state_rows[:, len(state_rows) :]
    return linear_systems.lyapunov(transition, impact @ impact.T)


class Autocovariances(Routine):
    """From the policy, Cov(x[t], x[t - k]) for the variables in ``rows`` and k up to ``lags``.

    With U the variance of (s[t-1], e[t]), they are X U X' and then G H^(k-1) S U X', where X and S are the policy's
    rows for those variables and for the states.
    """

    def __init__(self, rows: Array, states: Array, lags: int) -> None:
        self.rows = rows
        self.states = states
        self.count = lags + 1

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(self.count, len(self.rows), len(self.rows)), (None, None, None), (None, None)]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        (policy,) = inputs
        variable_rows, state_rows = policy[self.rows], policy[self.states]
        m = len(self.states)
        variance = np.eye(variable_rows.shape[1])
        variance[:m, :m] = state_variance(state_rows)
        spread = variance @ variable_rows.T
        parts = variable_rows @ spread, variable_rows[:, :m].copy(), state_rows[:, :m].copy(), state_rows @ spread
        return *linear_systems.responses(*parts, self.count), variance

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        (policy,) = inputs
        _, products, variance = outputs
        variable_rows, state_rows = policy[self.rows], policy[self.states]
        m = len(self.states)
        first_grad, loading_grad, transition_grad, start_grad = linear_systems.responses_adjoint(
            variable_rows[:, :m].copy(), state_rows[:, :m].copy(), products, cotangents[0]
        )
        spread_grad = variable_rows.T @ first_grad + state_rows.T @ start_grad
        variable_rows_grad = (first_grad @ variable_rows + spread_grad.T) @ variance
        state_rows_grad = start_grad @ variable_rows @ variance
        through_variance, noise_grad = linear_systems.lyapunov_adjoint(
            state_rows[:, :m], variance[:m, :m], (spread_grad @ variable_rows)[:m, :m]
        )
        variable_rows_grad[:, :m] += loading_grad
        state_rows_grad += np.hstack([transition_grad + through_variance, 2 * noise_grad @ state_rows[:, m:]])
        gradient = np.zeros_like(policy)
        np.add.at(gradient, np.r_[self.rows, self.states], np.vstack([variable_rows_grad, state_rows_grad]))
        return [gradient]


class Responses(Routine):
    """From (first, L, H, X), the ``count`` matrices first, L X, L H X, ..."""

    def __init__(self, count: int) -> None:
        self.count = count

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(self.count, *shapes[0]), (self.count, *shapes[3])]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        return linear_systems.responses(*inputs, self.count)

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        return linear_systems.responses_adjoint(inputs[1], inputs[2], outputs[1], cotangents[0])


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
        loading, _, noise = self.split(system, sds)
        p = len(sds)
        variance = linear_systems.lyapunov(loading[p:], noise[p:, p:])
        records = np.empty((len(data), kalman.record_width(p, len(variance))))
        # A failed solution makes the means NaN, which must not pass for missing data.
        if np.isnan(variance.sum() + noise.sum() + loading.sum()) or np.isnan(data).all(axis=0).any():
            return np.full(len(data), np.nan), np.full(data.shape, np.nan), np.array(0.0), variance, records
        log_likelihood, errors, singular = kalman.run_filter(loading, noise, variance, data, records)
        return log_likelihood, errors, np.array(float(singular)), variance, records

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        system, sds, data = inputs
        *_, variance, records = outputs
        loading, impact, _ = self.split(system, sds)
        p = len(sds)
        errors_grad = np.where(np.isnan(data), 0.0, cotangents[1])
        loading_grad, noise_grad, variance_grad, data_grad = kalman.adjoint(
            loading, records, cotangents[0], errors_grad
        )
        transition_grad, shocks_grad = linear_systems.lyapunov_adjoint(loading[p:], variance, variance_grad)
        loading_grad[p:] += transition_grad
        noise_grad[p:, p:] += shocks_grad
        return np.hstack([loading_grad, 2 * noise_grad @ impact]), 2 * sds * noise_grad.diagonal()[:p], data_grad
