"""Separating the unit roots of s[t] = H s[t-1] + R e[t] from its stable ones.

An ordered Schur decomposition gives orthonormal bases U and S, where U spans what the unit roots keep. Then S's follows
a stable system of its own. A variable is stationary if it does not load on U.
"""

import numpy as np
import scipy.linalg

from pymc_indirect._typing import Array
from pymc_indirect.dsge._linear_systems import UNIT_ROOT, lyapunov, lyapunov_adjoint

_ROUNDING = 1e-9
"""A loading on the unit roots is rounding error below this share of the variable's loadings on all states."""

_LEAST_LOADING = 1e-3
"""Those count as at least this share of the states' own, for a variable that hardly has any."""

_CLUSTER = 1e-4
"""Rounding spreads a repeated unit root, as of a twice integrated series. Roots this near a unit root count as one."""


class UnitRoots:
    """Of the states' rows (H, R) of a policy."""

    def __init__(self, state_rows: Array) -> None:
        m = len(state_rows)
        self._state_rows = state_rows
        transition = state_rows[:, :m]
        roots = np.linalg.eigvals(transition)
        outside = np.abs(roots).max() - 1
        margin = UNIT_ROOT if outside < UNIT_ROOT / 1000 else min(max(3 * outside, UNIT_ROOT), _CLUSTER)
        self._schur, basis, self.count = scipy.linalg.schur(
            transition, sort=lambda real, imaginary: np.hypot(real, imaginary) > 1 - margin
        )
        self.unit, self.stable = basis[:, : self.count], basis[:, self.count :]
        self.stable_rows = self.stable @ (self.stable.T @ state_rows)
        """The rows of the states' stable part."""

    @property
    def roots(self) -> Array:
        return np.linalg.eigvals(self._schur[: self.count, : self.count])

    def wander(self, loading: Array) -> Array:
        """Marks the rows of a loading on the states that are not stationary."""
        sizes = np.maximum(np.linalg.norm(loading, axis=1), _LEAST_LOADING)
        return np.linalg.norm(loading @ self.unit, axis=1) > _ROUNDING * sizes

    def variance(self) -> Array:
        """Of the states' stable part."""
        transition, impact = np.hsplit(self.stable_rows, [len(self.unit)])
        return lyapunov(transition, impact @ impact.T)

    def adjoint(self, stable_rows_grad: Array, unit_grad: Array | None = None) -> Array:
        """The gradient in the states' rows, from those in ``stable_rows`` and in the basis ``unit``.

        A change in H turns U by S Y, where Y solves a Sylvester equation in the two blocks of the Schur form.
        """
        count, m = self.count, len(self.unit)
        gradient = self.stable @ (self.stable.T @ stable_rows_grad)
        if 0 < count < m:
            turn_grad = -self.stable.T @ stable_rows_grad @ self._state_rows.T @ self.unit
            if unit_grad is not None:
                turn_grad += self.stable.T @ unit_grad
            blocks = self._schur[count:, count:].T, -self._schur[:count, :count].T
            gradient[:, :m] -= self.stable @ scipy.linalg.solve_sylvester(*blocks, turn_grad) @ self.unit.T
        return gradient

    def variance_adjoint(self, variance: Array, variance_grad: Array, unit_grad: Array | None = None) -> Array:
        """The same from the gradient in :meth:`variance`."""
        transition, impact = np.hsplit(self.stable_rows, [len(self.unit)])
        transition_grad, noise_grad = lyapunov_adjoint(transition, variance, variance_grad)
        return self.adjoint(np.hstack([transition_grad, 2 * noise_grad @ impact]), unit_grad)
