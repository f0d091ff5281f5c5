"""The stable solution of A E f[t+1] + B x[t] + C s[t-1] + D e[t] = 0, and its derivative.

f are the variables with a lead and s those with a lag. The solution is x[t] = G s[t-1] + R e[t]; (G, R) is the policy.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_indirect._typing import Array
from pymc_indirect.kernels.linear_systems import UNIT_ROOT, sylvester


@dataclass(frozen=True)
class Unsolved(Exception):
    """``kind`` is "singular", "indeterminate", "explosive" or "rank"."""

    kind: str
    unstable: int = 0
    """The number of roots outside the unit circle."""


def _is_stable(real: float, imaginary: float, beta: float) -> bool:
    return real * real + imaginary * imaginary < (beta * (1 + UNIT_ROOT)) ** 2


class Solver:
    """For a Jacobian whose columns are (A, B, C, D)."""

    def __init__(self, size: int, forward: Array, states: Array) -> None:
        self.size, self.forward, self.states = size, forward, states
        f, m = len(forward), len(states)
        self.leads, self.current = slice(0, f), slice(f, f + size)
        self.lags, self.given = slice(f + size, f + size + m), slice(f + size, None)
        self._static = np.setdiff1d(np.arange(size), np.union1d(forward, states))
        both, in_states, in_forward = np.intersect1d(states, forward, return_indices=True)
        self._only_forward = np.flatnonzero(~np.isin(forward, both))
        # The pencil runs (s[t-1], f[t]) to (s[t], f[t+1]). Its last rows equate a variable that is in both.
        self._pencil = np.zeros((2, m + f, m + f))
        rows = size - len(self._static) + np.arange(len(both))
        self._pencil[0, rows, m + in_forward] = self._pencil[1, rows, in_states] = 1.0

    def solve(self, jacobian: Array) -> tuple[Array, float]:
        """The policy, and the modulus of the largest root that it keeps. Raises :class:`Unsolved`."""
        # Equations and variables may be in any units, while the tests for singularity need a scale.
        scaled = jacobian / np.maximum(np.abs(jacobian[:, : self.lags.stop]).max(axis=1), 1e-300)[:, None]
        sizes = np.abs(scaled).max(axis=0)
        units = np.maximum(sizes[self.current], 1e-300)
        units[self.forward] = np.maximum(units[self.forward], sizes[self.leads])
        units[self.states] = np.maximum(units[self.states], sizes[self.lags])
        scaled[:, : self.lags.stop] /= np.concatenate([units[self.forward], units, units[self.states]])
        expected, largest = self._expectations(scaled[:, : self.lags.stop])
        today = scaled[:, self.current].copy()
        today[:, self.states] += scaled[:, self.leads] @ expected
        *_, policy, info = lapack.dgesv(today, -scaled[:, self.given])
        if info or not np.isfinite(policy).all():
            raise Unsolved("singular")
        policy[:, : len(self.states)] *= units[self.states]
        return np.ascontiguousarray(policy / units[:, None]), largest

    def _expectations(self, jacobian: Array) -> tuple[Array, float]:
        """F with E f[t+1] = F s[t], from the ordered QZ decomposition."""
        m, static = len(self.states), len(self._static)
        if static:
            factor, scalars, *_ = lapack.dgeqrf(jacobian[:, self.current][:, self._static])
            if np.abs(factor.diagonal()).min() < 1e-11:
                raise Unsolved("singular")
            jacobian = lapack.dormqr("L", "T", factor, scalars, jacobian, 64 * jacobian.shape[1])[0][static:]
        (before, after), rows, today = self._pencil.copy(), len(jacobian), jacobian[:, self.current]
        after[:rows, :m], after[:rows, m:] = today[:, self.states], jacobian[:, self.leads]
        before[:rows, :m] = -jacobian[:, self.lags]
        before[:rows, m + self._only_forward] = -today[:, self.forward[self._only_forward]]
        _, _, stable, real, imaginary, beta, _, vectors, _, info = lapack.dgges(
            _is_stable, before, after, jobvsl=0, sort_t=1
        )
        alpha, beta = np.hypot(real, imaginary), np.abs(beta)
        if info or (alpha + beta).min() < 1e-11:
            raise Unsolved("singular")
        if stable != m:
            raise Unsolved("indeterminate" if stable > m else "explosive", len(beta) - stable)
        largest = float((alpha[:m] / beta[:m]).max())
        if not len(self.forward):
            return np.empty((0, m)), largest
        factor, _, expected, info = lapack.dgesv(vectors[:m, :m].T, vectors[m:, :m].T)
        if info or np.abs(factor.diagonal()).min() < 1e-10:
            raise Unsolved("rank", len(beta) - stable)
        return expected.T, largest

    def adjoint(self, jacobian: Array, policy: Array, pull: Array) -> Array:
        """The gradient in the Jacobian, from ``pull``, the gradient in the policy.

        With M = B + A G S and H = S G, differentiating the equations gives M dG + A dG H = -(their direct change).
        Its adjoint is a Sylvester equation, whose series converges because M^-1 A holds the inverses of the unstable
        roots.
        """
        m, leads = len(self.states), jacobian[:, self.leads]
        moved, expected = policy[self.states], policy[self.forward, :m]
        today = jacobian[:, self.current].copy()
        today[:, self.states] += leads @ expected
        factor, pivots, ahead, _ = lapack.dgesv(today, leads if leads.size else np.zeros((self.size, 1)))
        total = pull.copy()
        if leads.size:
            transition = np.ascontiguousarray(moved[:, :m].T)
            # Only the forward rows of the unknown feed back, so the equation is solved for those alone.
            constant = -ahead.T @ (pull[:, m:] @ moved[:, m:].T + pull[:, :m] @ transition)
            total[self.forward, :m] += sylvester(np.ascontiguousarray(-ahead[self.forward].T), transition, constant)
        multipliers = -lapack.dgetrs(factor, pivots, total, trans=1)[0]
        return np.hstack([multipliers @ (expected @ moved).T, multipliers @ policy.T, multipliers])
