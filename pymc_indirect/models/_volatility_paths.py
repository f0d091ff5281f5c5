"""Paths of the stochastic volatility and jump diffusion models."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_indirect._numerics.jit import recursion
from pymc_indirect._typing import Array

# exp(x) is a Taylor polynomial at x / 2^8, squared eight times, which is accurate within the range.
_TAYLOR = tuple(1 / math.factorial(k) for k in range(9, -1, -1))
_SQUARINGS = 8
_POLYNOMIAL_RANGE = 32


@recursion
def exponentiate(x: Array) -> None:
    """exp in place, to 1e-13. Unlike the library's function, a polynomial and eight squarings run on SIMD."""
    outside_range = 0
    for t in range(x.size):
        outside_range += not abs(x[t]) < _POLYNOMIAL_RANGE
    if outside_range:
        for t in range(x.size):
            x[t] = np.exp(x[t])
        return
    for t in range(x.size):
        r = x[t] / 2**_SQUARINGS
        y = 0.0
        for coefficient in _TAYLOR:
            y = y * r + coefficient
        for _ in range(_SQUARINGS):
            y *= y
        x[t] = y


@recursion
def stochastic_volatility(shocks: Array, level: float, persistence: float, volatility: float) -> Array:
    """Returns of shape (replications, periods) from shocks of shape (replications, periods, 2)."""
    count, periods = shocks.shape[0], shocks.shape[1]
    out = np.empty((count, periods))
    for s in range(0, count, 2):
        # Two paths at once, so that neither waits for its own last step.
        u = min(s + 1, count - 1)
        start = volatility / np.sqrt(1 - persistence**2)
        a, b = start * shocks[s, 0, 0], start * shocks[u, 0, 0]
        out[s, 0], out[u, 0] = 0.5 * (level + a), 0.5 * (level + b)
        for t in range(1, periods):
            a, b = volatility * shocks[s, t, 0] + persistence * a, volatility * shocks[u, t, 0] + persistence * b
            out[s, t], out[u, t] = 0.5 * (level + a), 0.5 * (level + b)
        for k in range(s, u + 1):
            row, own = out[k], shocks[k]
            exponentiate(row)
            for t in range(periods):
                row[t] *= own[t, 1]
    return out


def jump_sizes(uniforms: Array, chance: float, mean: float, sd: float) -> Array:
    """The quantile function of a jump that is N(mean, sd^2) with probability ``chance``, and otherwise zero.

    Drawn this way a jump grows out of zero as the intensity rises, so paths are continuous in every parameter.
    """
    out = np.zeros(uniforms.shape)
    down, up = uniforms < chance * ndtr(-mean / sd), 1 - uniforms < chance * ndtr(mean / sd)
    out[down] = mean + sd * ndtri(uniforms[down] / chance)
    out[up] = mean - sd * ndtri((1 - uniforms[up]) / chance)
    return out


@recursion
def diffusion(
    normals: Array,
    start: Array,
    days: int,
    intervals: int,
    reversion: float,
    level: float,
    volatility: float,
    leverage: float,
) -> Array:
    """Euler steps for intraday returns without drift or jumps, of shape (replications, days, intervals).

    ``normals`` has shape (replications, 2, steps), and ``start`` holds one normal a path.
    """
    count = len(normals)
    steps = normals.shape[2]
    steps_per_interval = steps // (days * intervals)
    dt = days / steps
    root_dt = np.sqrt(dt)
    decay = np.exp(-reversion * dt)
    stationary = volatility / np.sqrt(2 * reversion)
    spread = stationary * np.sqrt(-np.expm1(-2 * reversion * dt))  # the exact transition of log variance
    common, own = spread * leverage, spread * np.sqrt(1 - leverage**2)
    out = np.empty((count, days * intervals))
    sd = np.empty(steps)
    for s in range(count):
        deviation = stationary * start[s]
        price, other = normals[s, 0], normals[s, 1]
        for t in range(steps):
            sd[t] = 0.5 * (level + deviation)
            deviation = (common * price[t] + own * other[t]) + decay * deviation
        exponentiate(sd)
        for i in range(days * intervals):
            total = 0.0
            for t in range(i * steps_per_interval, (i + 1) * steps_per_interval):
                total += sd[t] * price[t]
            out[s, i] = root_dt * total
    return out.reshape(count, days, intervals)
