"""Autocovariances after the Hodrick-Prescott filter, by integrating the spectral density."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.ops.routine import Routine, Shape

# The filter's weights decay over about the fourth root of its smoothing. The grid has so many frequencies for each such
# period, at least a number, and some for each lag.
_FREQUENCIES_PER_PERIOD = 40
_FEWEST_FREQUENCIES = 256
_FREQUENCIES_PER_LAG = 2


class FilteredAutocovariances(Routine):
    """From the policy, as ``Autocovariances``, for the cycles that the filter with this ``smoothing`` leaves.

    Its gain vanishes at frequency zero, so variables with a unit root have them too. The grid avoids that frequency.
    """

    def __init__(self, rows: Array, states: Array, lags: int, smoothing: float) -> None:
        self.rows = rows
        self.states = states
        count = max(int(_FREQUENCIES_PER_PERIOD * smoothing**0.25), _FEWEST_FREQUENCIES) + _FREQUENCIES_PER_LAG * lags
        frequencies = np.pi * (np.arange(count) + 0.5) / count
        penalty = 4 * smoothing * (1 - np.cos(frequencies)) ** 2
        self._lag_operator = np.exp(-1j * frequencies)
        self._weights = np.exp(1j * np.outer(np.arange(lags + 1), frequencies)) * (penalty / (1 + penalty)) ** 2 / count

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(len(self._weights), len(self.rows), len(self.rows))]

    def _responses(self, policy: Array, z: complex) -> tuple[Array, Array, Array]:
        """At one frequency: the variables' to the shocks, that of (s[t-1], e[t]), and the states' own resolvent."""
        m = len(self.states)
        state_rows = policy[self.states]
        resolvent = z * np.linalg.inv(np.eye(m) - z * state_rows[:, :m])
        of_inputs = np.vstack([resolvent @ state_rows[:, m:], np.eye(policy.shape[1] - m)])
        return policy[self.rows] @ of_inputs, of_inputs, resolvent

    def forward(self, *inputs: Array) -> Sequence[Array]:
        (policy,) = inputs
        total = np.zeros((len(self._weights), len(self.rows), len(self.rows)))
        if not np.isfinite(policy).all():
            return [total * np.nan]
        for z, weights in zip(self._lag_operator, self._weights.T, strict=True):
            response = self._responses(policy, z)[0]
            total += (weights[:, None, None] * (response @ response.conj().T)).real
        return [total]

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        (policy,) = inputs
        m = len(self.states)
        rows_grad, states_grad = np.zeros_like(policy[self.rows]), np.zeros_like(policy[self.states])
        for z, weights in zip(self._lag_operator, self._weights.T, strict=True):
            response, of_inputs, resolvent = self._responses(policy, z)
            density_grad = np.tensordot(weights, cotangents[0], 1)
            response_grad = (density_grad + density_grad.conj().T) @ response.conj()
            through_inputs = response_grad @ of_inputs.T
            rows_grad += through_inputs.real
            states_grad += ((policy[self.rows, :m] @ resolvent).T @ through_inputs).real
        gradient = np.zeros_like(policy)
        np.add.at(gradient, np.r_[self.rows, self.states], np.vstack([rows_grad, states_grad]))
        return [gradient]
