"""Stable linear systems s[t] = H s[t-1] + noise: Sylvester and Lyapunov equations, responses, and paths."""

import numpy as np
import scipy.linalg

from pymc_indirect._numerics.jit import short_loops
from pymc_indirect._typing import Array

UNIT_ROOT = 1e-6
"""A root this close to the unit circle counts as on it, as in Dynare."""

_DOUBLINGS = 40
_LYAPUNOV_DOUBLINGS = 26
"""2^26 terms suffice for every root that is farther than UNIT_ROOT from the circle."""

_NEGLIGIBLE_TERM = 1e-20

_LARGEST_PLAIN_ENTRY = 100
"""A stable transition with larger entries, even in the best units, has powers that are mostly cancellation."""


@short_loops
def sylvester(left: Array, right: Array, constant: Array, doublings: int = _DOUBLINGS) -> Array:
    """X = left X right + constant, by doubling the terms of its series (Smith, 1968); NaN if that does not end."""
    total = constant.copy()
    for _ in range(doublings):
        total += left @ total @ right
        left, right = left @ left, right @ right
        if np.abs(left).max() * np.abs(right).max() < _NEGLIGIBLE_TERM:
            return total
    return total * np.nan


def lyapunov(transition: Array, noise: Array) -> Array:
    """The stationary variance V = H V H' + noise; NaN if H has a unit root."""
    if _LARGEST_PLAIN_ENTRY < np.abs(transition).max(initial=0.0) < np.inf:
        balanced, (units, _) = scipy.linalg.matrix_balance(transition, permute=False, separate=True)
        if np.abs(balanced).max() > _LARGEST_PLAIN_ENTRY:
            triangular, rotation = scipy.linalg.schur(balanced)
            into, back = rotation.T / units, units[:, None] * rotation
            return _symmetric(back @ _doubled(triangular, into @ noise @ into.T) @ back.T)
    return _symmetric(_doubled(transition, noise))


def _doubled(transition: Array, noise: Array) -> Array:
    return sylvester(*map(np.ascontiguousarray, (transition, transition.T, noise)), _LYAPUNOV_DOUBLINGS)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def lyapunov_adjoint(transition: Array, variance: Array, cotangent: Array) -> tuple[Array, Array]:
    """Gradients in the transition and the noise, from the ``cotangent`` of the variance."""
    noise = lyapunov(transition.T, (cotangent + cotangent.T) / 2)
    return 2 * noise @ transition @ variance, noise


@short_loops
def responses(first: Array, loading: Array, transition: Array, start: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` matrices first, L X, L H X, L H^2 X, ..., and the products H^k X behind them."""
    out = np.empty((count, *first.shape))
    states = np.empty((count, *start.shape))
    out[0], states[0] = first, start
    for k in range(1, count):
        out[k] = loading @ states[k - 1]
        states[k] = transition @ states[k - 1]
    return out, states


@short_loops
def responses_adjoint(loading: Array, transition: Array, states: Array, cotangent: Array) -> tuple[Array, ...]:
    """Gradients in the four matrices of :func:`responses`."""
    loading_grad = np.zeros_like(loading)
    transition_grad = np.zeros_like(transition)
    state_grad = np.zeros_like(states[0])
    for k in range(len(cotangent) - 1, 0, -1):
        loading_grad += cotangent[k] @ states[k - 1].T
        transition_grad += state_grad @ states[k - 1].T
        state_grad = loading.T @ cotangent[k] + transition.T @ state_grad
    return cotangent[0].copy(), loading_grad, transition_grad, state_grad


@short_loops
def paths(system: Array, starts: Array, shocks: Array) -> Array:
    """Runs (y[t], s[t]) = system (s[t-1], e[t]) for a batch of starts (S, m) and shocks (S, T, k), and returns y."""
    count, size = starts.shape
    width = len(system) - size
    out = np.empty((count, shocks.shape[1], width))
    stacked = np.empty((count, system.shape[1]))
    stacked[:, :size] = starts
    for t in range(shocks.shape[1]):
        stacked[:, size:] = shocks[:, t]
        both = stacked @ system.T
        out[:, t], stacked[:, :size] = both[:, :width], both[:, width:]
    return out
