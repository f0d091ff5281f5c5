"""Stable linear systems s[t] = H s[t-1] + noise: Sylvester and Lyapunov equations, responses, and paths."""

import numpy as np

from pymc_indirect._numerics.jit import short_loops
from pymc_indirect._typing import Array

UNIT_ROOT = 1e-6
"""A root this close to the unit circle counts as on it, as in Dynare."""


@short_loops
def sylvester(left: Array, right: Array, constant: Array, doublings: int = 40) -> Array:
    """X = left X right + constant, by doubling the terms of its series. NaN if that has not ended in time."""
    total = constant.copy()
    for _ in range(doublings):
        total += left @ total @ right
        left, right = left @ left, right @ right
        if np.abs(left).max() * np.abs(right).max() < 1e-20:
            return total
    return total * np.nan


def lyapunov(transition: Array, noise: Array) -> Array:
    """The stationary variance V = H V H' + noise; NaN if H has a unit root."""
    # 2^26 terms suffice for every root that is farther than UNIT_ROOT from the circle.
    variance = sylvester(*map(np.ascontiguousarray, (transition, transition.T, noise)), 26)
    return (variance + variance.T) / 2


def lyapunov_adjoint(transition: Array, variance: Array, pull: Array) -> tuple[Array, Array]:
    """Gradients in the transition and the noise, from ``pull``, the gradient in the variance."""
    noise = lyapunov(transition.T, (pull + pull.T) / 2)
    return 2 * noise @ transition @ variance, noise


@short_loops
def responses(first: Array, loading: Array, transition: Array, start: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` matrices first, L X, L H X, L H^2 X, ..., and the products H^k X behind them."""
    out, states = np.empty((count, *first.shape)), np.empty((count, *start.shape))
    out[0], states[0] = first, start
    for k in range(1, count):
        out[k], states[k] = loading @ states[k - 1], transition @ states[k - 1]
    return out, states


@short_loops
def responses_adjoint(loading: Array, transition: Array, states: Array, pull: Array) -> tuple[Array, ...]:
    """Gradients in the four matrices of :func:`responses`."""
    of_loading, of_transition, of_state = np.zeros_like(loading), np.zeros_like(transition), np.zeros_like(states[0])
    for k in range(len(pull) - 1, 0, -1):
        of_loading += pull[k] @ states[k - 1].T
        of_transition += of_state @ states[k - 1].T
        of_state = loading.T @ pull[k] + transition.T @ of_state
    return pull[0].copy(), of_loading, of_transition, of_state


@short_loops
def paths(system: Array, starts: Array, shocks: Array) -> Array:
    """Runs (y[t], s[t]) = system (s[t-1], e[t]) for a batch of starts (S, m) and shocks (S, T, k), and returns y."""
    count, size = starts.shape
    width = len(system) - size
    out, stacked = np.empty((count, shocks.shape[1], width)), np.empty((count, system.shape[1]))
    stacked[:, :size] = starts
    for t in range(shocks.shape[1]):
        stacked[:, size:] = shocks[:, t]
        both = stacked @ system.T
        out[:, t], stacked[:, :size] = both[:, :width], both[:, width:]
    return out
