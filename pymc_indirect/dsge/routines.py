"""The differentiable steps from a solution to moments and likelihoods. Each takes arrays or tensors."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge import _kalman as kalman
from pymc_indirect.dsge import _linear_systems as linear_systems
from pymc_indirect.dsge._diffuse import DiffuseStart, observed_directions
from pymc_indirect.dsge._unit_roots import UnitRoots
from pymc_indirect.ops.routine import Routine, Shape


def state_variance(state_rows: Array) -> Array:
    """The states' stationary variance, from their rows (H, R) of the policy; NaN under a unit root."""
    transition, impact = state_rows[:, : len(state_rows)], state_rows[:, len(state_rows) :]
    return linear_systems.lyapunov(transition, impact @ impact.T)


def stable_variance(state_rows: Array) -> tuple[Array, UnitRoots | None]:
    """The variance of the states' stable part, and their unit roots if they have any."""
    if not np.isfinite(state_rows).all():
        return np.full((len(state_rows), len(state_rows)), np.nan), None
    variance = state_variance(state_rows)
    if not np.isnan(variance).any():
        return variance, None
    roots = UnitRoots(state_rows)
    return roots.variance(), roots


class Autocovariances(Routine):
    """From the policy, Cov(x[t], x[t - k]) for the variables in ``rows`` and k up to ``lags``.

    With U the variance of (s[t-1], e[t]), they are X U X' and then G H^(k-1) S U X', where X and S are the policy's
    rows for those variables and for the states. Under unit roots the states' stable part stands in for them, and all is
    NaN if a variable is not stationary.
    """

    def __init__(self, rows: Array, states: Array, lags: int) -> None:
        self.rows = rows
        self.states = states
        self.count = lags + 1

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(self.count, len(self.rows), len(self.rows)), (None, None, None), (None, None), ()]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        (policy,) = inputs
        variable_rows, state_rows = policy[self.rows], policy[self.states]
        m = len(self.states)
        variance = np.eye(variable_rows.shape[1])
        variance[:m, :m], roots = stable_variance(state_rows)
        if roots is not None:
            state_rows = roots.stable_rows
            variance *= np.nan if roots.wander(variable_rows[:, :m]).any() else 1.0
        spread = variance @ variable_rows.T
        parts = variable_rows @ spread, variable_rows[:, :m].copy(), state_rows[:, :m].copy(), state_rows @ spread
        return *linear_systems.responses(*parts, self.count), variance, np.array(float(roots is not None))

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        (policy,) = inputs
        _, products, variance, has_unit_roots = outputs
        roots = UnitRoots(policy[self.states]) if has_unit_roots else None
        variable_rows, state_rows = policy[self.rows], policy[self.states] if roots is None else roots.stable_rows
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
        if roots is not None:
            state_rows_grad = roots.adjoint(state_rows_grad)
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
    """Log likelihoods and errors by period, the first singular series or -1, and last the number of unit roots.

    Inputs: the policy's rows for the series and then for the states; the measurement errors' standard deviations; and
    the data less their means. Unit roots get a diffuse start.
    """

    differentiable = 2

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[2][:1], shapes[2], (), (None, None), (None, None), ()]

    @staticmethod
    def split(system: Array, sds: Array) -> tuple[Array, Array, Array]:
        """The loading on the states, that on the shocks, and the covariance of shocks and errors together."""
        states = len(system) - len(sds)
        loading, impact = system[:, :states].copy(), system[:, states:].copy()
        noise = impact @ impact.T
        noise[np.diag_indices(len(sds))] += sds**2
        return loading, impact, noise

    @staticmethod
    def _start(loading: Array, noise: Array, variance: Array, roots: UnitRoots, data: Array) -> DiffuseStart:
        dimensions = observed_directions(loading, roots.unit, data).shape[1]
        return DiffuseStart(loading, noise, variance, roots.unit @ roots.unit.T, data, dimensions)

    def forward(self, *inputs: Array) -> Sequence[Array]:
        system, sds, data = inputs
        loading, _, noise = self.split(system, sds)
        p = len(sds)
        variance, roots = stable_variance(system[p:])
        log_likelihood, errors = np.full(len(data), np.nan), np.full(data.shape, np.nan)
        records = np.empty((len(data), kalman.record_width(p, len(variance))))
        others = variance, records, np.array(0.0 if roots is None else float(roots.count))
        # A failed solution makes the means NaN, which must not pass for missing data.
        if np.isnan(variance.sum() + noise.sum() + loading.sum()) or np.isnan(data).all(axis=0).any():
            return log_likelihood, errors, np.array(0.0), *others

        first, mean = 0, np.zeros(len(variance))
        if roots is not None:
            start = self._start(loading, noise, variance, roots, data)
            if start.singular >= 0:
                return log_likelihood, errors, np.array(float(start.singular)), *others
            first, mean, variance = len(start.errors), start.mean, start.variance
            log_likelihood[:first], errors[:first] = start.log_likelihood, start.errors
        log_likelihood[first:], errors[first:], singular = kalman.run_filter(
            loading, noise, mean, variance, data[first:], records[first:]
        )
        return log_likelihood * (np.nan if singular >= 0 else 1.0), errors, np.array(float(singular)), *others

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        system, sds, data = inputs
        *_, variance, records, has_unit_roots = outputs
        loading, impact, noise = self.split(system, sds)
        p = len(sds)
        roots = UnitRoots(system[p:]) if has_unit_roots else None
        start = None if roots is None else self._start(loading, noise, variance, roots, data)
        first = 0 if start is None else len(start.errors)
        weights, errors_grad = cotangents[0], np.where(np.isnan(data), 0.0, cotangents[1])
        loading_grad, noise_grad, mean_grad, variance_grad, data_grad = kalman.adjoint(
            loading, records[first:], weights[first:], errors_grad[first:]
        )

        if roots is None or start is None:
            transition_grad, shocks_grad = linear_systems.lyapunov_adjoint(loading[p:], variance, variance_grad)
            state_rows_grad = np.hstack([transition_grad, 2 * shocks_grad @ impact[p:]])
        else:
            early = start.adjoint(weights[:first], errors_grad[:first], mean_grad, variance_grad)
            early_loading_grad, early_noise_grad, variance_grad, infinite_grad, early_data_grad = early
            loading_grad += early_loading_grad
            noise_grad += early_noise_grad
            data_grad = np.vstack([early_data_grad, data_grad])
            state_rows_grad = roots.variance_adjoint(variance, variance_grad, 2 * infinite_grad @ roots.unit)
        system_grad = np.hstack([loading_grad, 2 * noise_grad @ impact])
        system_grad[p:] += state_rows_grad
        return system_grad, 2 * sds * noise_grad.diagonal()[:p], data_grad
