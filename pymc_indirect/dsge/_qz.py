"""The stable solution of A E f[t+1] + B x[t] + C s[t-1] + D e[t] = 0, and its derivative.

f are the variables with a lead and s those with a lag. The solution is x[t] = G s[t-1] + R e[t]; (G, R) is the policy.
It comes from the ordered QZ decomposition (Klein, 2000), after the static variables are eliminated (Villemot, 2011).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.jit import short_loops
from pymc_indirect._typing import Array
from pymc_indirect.dsge._linear_systems import UNIT_ROOT, sylvester

_ZERO_PIVOT = 1e-11
"""In a system whose rows and columns are scaled to a largest entry of one."""

_SOLVED, _RANK_FAILURE, _SINGULAR = range(3)


@dataclass(frozen=True)
class Unsolved(Exception):
    """``kind`` is "singular", "indeterminate", "explosive" or "rank"."""

    kind: str
    unstable: int = 0
    """The number of roots outside the unit circle."""


def _is_stable(real: float, imaginary: float, beta: float) -> bool:
    return real * real + imaginary * imaginary < (beta * (1 + UNIT_ROOT)) ** 2


@short_loops
def _balanced(jacobian: Array, columns: Array, size: int) -> tuple[Array, Array]:
    """The Jacobian with rows and variables scaled to a largest entry of one, and the variables' scales.

    Equations and variables may be in any units, while the tests for singularity need a scale. ``columns`` gives the
    variable behind each column that is no shock.
    """
    scaled = jacobian.copy()
    units = np.full(size, TINY)
    for row in scaled:
        row /= max(np.abs(row[: len(columns)]).max(), TINY)
        for j, variable in enumerate(columns):
            units[variable] = max(units[variable], abs(row[j]))
    for row in scaled:
        for j, variable in enumerate(columns):
            row[j] /= units[variable]
    return scaled, units


@short_loops
def _eliminate(matrix: Array, columns: Array) -> bool:
    """Gaussian elimination of ``columns`` in place, with their pivots moved to the first rows. False if singular."""
    for k, column in enumerate(columns):
        best = k + np.abs(matrix[k:, column]).argmax()
        if not abs(matrix[best, column]) > _ZERO_PIVOT:
            return False
        pivot = matrix[best] / matrix[best, column]
        matrix[best] = matrix[k]
        matrix[k] = pivot
        for i in range(k + 1, len(matrix)):
            factor = matrix[i, column]
            if factor != 0.0:
                for j in range(len(pivot)):
                    matrix[i, j] -= factor * pivot[j]
    return True


@short_loops
def _pencil(jacobian: Array, forward: Array, states: Array, static: Array) -> tuple[Array, Array, bool]:
    """The equations as after (s[t], f[t+1]) = before (s[t-1], f[t]), without the static variables."""
    size, f, m = len(jacobian), len(forward), len(states)
    before, after = np.zeros((m + f, m + f)), np.zeros((m + f, m + f))
    reduced = jacobian.copy()
    if not _eliminate(reduced, f + static):
        return before, after, False
    reduced = reduced[len(static) :]
    row = len(reduced)
    after[:row, m : m + f] = reduced[:, :f]
    before[:row, :m] = -reduced[:, f + size : f + size + m]
    for j, variable in enumerate(states):
        after[: len(reduced), j] = reduced[:, f + variable]
    for j, variable in enumerate(forward):
        place = np.searchsorted(states, variable)
        if place < m and states[place] == variable:
            before[row, m + j] = after[row, place] = 1.0  # a variable in both lists equals itself
            row += 1
        else:
            before[: len(reduced), m + j] = -reduced[:, f + variable]
    return before, after, True


@short_loops
def _divide(system: Array) -> bool:
    """For ``system`` = (M, N) with M square, turn N into M^-1 N. False if M is singular."""
    size = len(system)
    if not _eliminate(system, np.arange(size)):
        return False
    for k in range(size - 1, 0, -1):
        for i in range(k):
            factor = system[i, k]
            if factor != 0.0:
                for j in range(size, system.shape[1]):
                    system[i, j] -= factor * system[k, j]
    return True


@short_loops
def _policy(jacobian: Array, vectors: Array, states: Array, units: Array) -> tuple[Array, int]:
    """From the Schur vectors of the stable roots; and whether that succeeded, or why not."""
    size, m = len(jacobian), len(states)
    f = len(vectors) - m
    stable = vectors[:, :m].T.copy()
    if not _divide(stable):  # its last columns now hold F', where E f[t+1] = F s[t]
        return jacobian, _RANK_FAILURE
    system = jacobian[:, f:].copy()
    for i in range(size):
        for k in range(f):
            if jacobian[i, k] != 0.0:
                for j in range(m):
                    system[i, states[j]] += jacobian[i, k] * stable[j, m + k]
    if not _divide(system):
        return jacobian, _SINGULAR
    policy = -system[:, size:] / units.reshape(size, 1)
    policy[:, :m] *= units[states]
    return policy, _SOLVED


class Solver:
    """For a Jacobian whose columns are (A, B, C, D)."""

    def __init__(self, size: int, forward: Array, states: Array) -> None:
        self.size = size
        self.forward = forward
        self.states = states
        f, m = len(forward), len(states)
        self.leads = slice(0, f)
        self.current = slice(f, f + size)
        self.lags = slice(f + size, f + size + m)
        self._static = np.setdiff1d(np.arange(size), np.union1d(forward, states))
        self._columns = np.concatenate([forward, np.arange(size), states])

    def solve(self, jacobian: Array) -> tuple[Array, float]:
        """The policy, by the ordered QZ decomposition, and the largest root that it keeps. Raises :class:`Unsolved`."""
        m = len(self.states)
        scaled, units = _balanced(jacobian, self._columns, self.size)
        before, after, regular = _pencil(scaled, self.forward, self.states, self._static)
        _, _, stable, real, imaginary, beta, _, vectors, _, info = lapack.dgges(
            _is_stable, before, after, jobvsl=0, sort_t=1
        )
        alpha, beta = np.hypot(real, imaginary), np.abs(beta)
        if not regular or info or (alpha + beta).min() < _ZERO_PIVOT:
            raise Unsolved("singular")
        if stable != m:
            raise Unsolved("indeterminate" if stable > m else "explosive", len(beta) - stable)
        policy, outcome = _policy(scaled, vectors, self.states, units)
        if outcome != _SOLVED:
            raise Unsolved("rank" if outcome == _RANK_FAILURE else "singular")
        return policy, float((alpha[:m] / beta[:m]).max())

    def adjoint(self, jacobian: Array, policy: Array, cotangent: Array) -> Array:
        """The gradient in the Jacobian, from the ``cotangent`` of the policy.

        With M = B + A G S and H = S G, differentiating the equations gives M dG + A dG H = -(their direct change).
        Its adjoint is a Sylvester equation, whose series converges because M^-1 A holds the inverses of the unstable
        roots.
        """
        m = len(self.states)
        leads = jacobian[:, self.leads]
        state_policy = policy[self.states]
        expected = policy[self.forward, :m]
        today = jacobian[:, self.current].copy()
        today[:, self.states] += leads @ expected
        factor, pivots, ahead, _ = lapack.dgesv(today, leads if leads.size else np.zeros((self.size, 1)))
        total = cotangent.copy()
        if leads.size:
            transition = np.ascontiguousarray(state_policy[:, :m].T)
            # Only the forward rows of the unknown feed back, so the equation is solved for those alone.
            constant = -ahead.T @ (cotangent[:, m:] @ state_policy[:, m:].T + cotangent[:, :m] @ transition)
            total[self.forward, :m] += sylvester(np.ascontiguousarray(-ahead[self.forward].T), transition, constant)
        multipliers = -lapack.dgetrs(factor, pivots, total, trans=1)[0]
        return np.hstack([multipliers @ (expected @ state_policy).T, multipliers @ policy.T, multipliers])
