"""The second-order terms of the policy (Schmitt-Grohe and Uribe, 2004), and the pruned system (Kim and others, 2008).

With w = (s[t-1], e[t]), the policy is x = steady state + P w + w'Q w / 2 + c / 2, where Q has one matrix for each
variable and c is the effect of risk. Pruning runs the first-order part alone, and puts only that part into Q.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._typing import Array
from pymc_indirect.dsge._linear_systems import lyapunov
from pymc_indirect.dsge._qz import Solver

_DOUBLINGS = 40
_NEGLIGIBLE_TERM = 1e-18


@kernel
def _quadratic_forms(rows: Array, first: Array, second: Array, values: Array, moves: Array, size: int) -> Array:
    """Z' (Hessian) Z for each equation, where Z is ``moves``. Entries that share a row and first column adjoin."""
    width = moves.shape[1]
    forms = np.zeros((size, width, width))
    combined = np.zeros(width)
    for k in range(len(rows)):
        for j in range(width):
            combined[j] += values[k] * moves[second[k], j]
        if k + 1 == len(rows) or rows[k + 1] != rows[k] or first[k + 1] != first[k]:
            for i in range(width):
                factor = moves[first[k], i]
                if factor != 0.0:
                    for j in range(width):
                        forms[rows[k], i, j] += factor * combined[j]
            combined[:] = 0.0
    return forms


def _mixed(matrix: Array, forms: Array) -> Array:
    """Linear combinations of a stack of matrices."""
    return (matrix @ forms.reshape(len(forms), -1)).reshape(len(matrix), *forms.shape[1:])


def _congruent(forms: Array, right: Array) -> Array:
    """right' X right, for each symmetric X."""
    count, size, width = len(forms), len(right), right.shape[1]
    half = (forms.reshape(count * size, size) @ right).reshape(count, size, width)
    return (half.transpose(0, 2, 1).reshape(count * width, size) @ right).reshape(count, width, width)


def _sylvester(left: Array, right: Array, constant: Array) -> Array:
    """X = left (right' X right) + constant, for a stack X, by doubling; NaN if that does not end."""
    total = constant
    for _ in range(_DOUBLINGS):
        if np.abs(left).max(initial=0.0) * np.abs(right).max(initial=0.0) ** 2 < _NEGLIGIBLE_TERM:
            return total
        total = total + _mixed(left, _congruent(total, right))
        left, right = left @ left, right @ right
    return total * np.nan


def second_order_terms(
    solver: Solver, jacobian: Array, hessian: tuple[Array, Array, Array, Array], policy: Array, shock_root: Array
) -> tuple[Array, Array]:
    """Q and c. The ``hessian`` is sparse, and is in the equations' own shocks, which are ``shock_root`` times e."""
    forward, states = solver.forward, solver.states
    m, size = len(states), solver.size
    state_policy, expected = policy[states], policy[forward, :m]
    own = np.eye(policy.shape[1])
    own[m:, m:] = shock_root
    moves = np.vstack([expected @ state_policy, policy, own])
    surprises = np.zeros((len(moves), len(shock_root)))
    surprises[: len(forward)] = policy[forward, m:]

    leads = jacobian[:, solver.leads]
    today = jacobian[:, solver.current].copy()
    today[:, states] += leads @ expected
    scales = np.abs(today).max(axis=1, keepdims=True)
    inverse = lapack.dgesv(today / scales, np.diag(1 / scales[:, 0]))[2]
    ahead = -inverse @ leads

    # Only the forward variables' terms in the states feed back, so the Sylvester equation is solved for those alone.
    forms = _mixed(-inverse, _quadratic_forms(*hessian, moves, size))
    if len(forward):
        fed_back = _sylvester(ahead[forward], state_policy[:, :m], forms[forward, :m, :m])
        forms += _mixed(ahead, _congruent(fed_back, state_policy))

    from_surprises = np.trace(_quadratic_forms(*hessian, surprises, size), axis1=1, axis2=2)
    direct = ahead @ np.trace(forms[forward, m:, m:], axis1=1, axis2=2) - inverse @ from_surprises
    of_forward = np.linalg.solve(np.eye(len(forward)) - ahead[forward], direct[forward])
    return forms, direct + ahead @ of_forward


@dataclass(frozen=True)
class Pruned:
    """P, Q and c for some variables, followed by those for the m states."""

    linear: Array
    forms: Array
    risk: Array
    states: int

    @property
    def width(self) -> int:
        return len(self.linear) - self.states

    @property
    def transition(self) -> Array:
        return self.linear[self.width :, : self.states]

    def input_variance(self) -> Array:
        """Of the first-order part of w."""
        impact = self.linear[self.width :, self.states :]
        variance = np.eye(self.linear.shape[1])
        variance[: self.states, : self.states] = lyapunov(self.transition, impact @ impact.T)
        return variance

    def mean(self) -> Array:
        """Less the steady state, for the variables and then the states."""
        drift = (np.tensordot(self.forms, self.input_variance()) + self.risk) / 2
        of_states = np.linalg.solve(np.eye(self.states) - self.transition, drift[self.width :])
        return drift + self.linear[:, : self.states] @ of_states

    def autocovariances(self, lags: int) -> Array:
        """Of the second-order part. Normal shocks leave it uncorrelated with the first-order part.

        It is driven by the squares of that part, so the recursions carry its covariances with those too.
        """
        width, m = self.width, self.states
        loading, state_policy = self.linear[:, :m], self.linear[width:]
        transition = self.transition
        with_squares = _congruent(self.forms, self.input_variance())  # of each w'Qw / 2 with ww'
        own = _congruent(with_squares, state_policy.T)
        of_states = _sylvester(transition, transition.T, own[width:])
        state_forms = self.forms[:, :m, :m]

        cross = loading @ np.tensordot(of_states, state_forms, ([1, 2], [1, 2])) / 2
        noise = np.tensordot(with_squares, self.forms, ([1, 2], [1, 2])) / 2 + cross + cross.T
        variance = loading @ lyapunov(transition, noise[width:, width:]) @ loading.T + noise

        squares = (own + _mixed(loading, _congruent(of_states, transition.T)))[:width]
        result, current = [], variance[:, :width]
        for _ in range(lags + 1):
            result.append(current[:width])
            current = loading @ current[width:] + np.tensordot(state_forms, squares, ([1, 2], [1, 2])) / 2
            squares = _congruent(squares, transition.T)
        return np.array(result)

    def paths(self, first: Array, second: Array, shocks: Array, *, risk: bool = True) -> Array:
        """The variables less their steady state, from batches of both parts of the states, and of shocks (S, T, k)."""
        i, j = np.triu_indices(self.linear.shape[1])
        packed = self.forms[:, i, j] * np.where(i == j, 0.5, 1.0)
        arrays = self.linear, packed, risk * self.risk / 2, first, second, shocks
        return _paths(*(np.array(array, dtype=np.float64, order="C") for array in arrays))


@kernel
def _paths(linear: Array, packed: Array, constant: Array, first: Array, second: Array, shocks: Array) -> Array:
    count, m = first.shape
    size, width = linear.shape[1], len(linear) - m
    both = np.ascontiguousarray(np.hstack((linear[:, :m], packed)).T)
    first_order = np.ascontiguousarray(linear.T)
    inputs = np.empty((count, size))
    terms = np.empty((count, len(both)))
    inputs[:, :m], terms[:, :m] = first, second
    out = np.empty((count, shocks.shape[1], width))
    for t in range(shocks.shape[1]):
        inputs[:, m:] = shocks[:, t]
        for s in range(count):
            column = m
            for i in range(size):
                for j in range(i, size):
                    terms[s, column] = inputs[s, i] * inputs[s, j]
                    column += 1
        part, further = inputs @ first_order, terms @ both
        for s in range(count):
            for i in range(width):
                out[s, t, i] = part[s, i] + further[s, i] + constant[i]
            for i in range(m):
                inputs[s, i] = part[s, width + i]
                terms[s, i] = further[s, width + i] + constant[width + i]
    return out
