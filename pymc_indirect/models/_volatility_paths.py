"""Paths of the stochastic volatility and jump diffusion models."""

import math

import numba
import numpy as np
from scipy.special import ndtr, ndtri

from pymc_indirect._typing import Array

_jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
_TAYLOR = tuple(1 / math.factorial(k) for k in range(9, -1, -1))


@_jit
def exponentiate(x: Array) -> None:
    """exp in place, to 1e-13. Unlike the library's function, a polynomial and eight squarings run on SIMD."""
    wild = 0
    for t in range(x.size):
        wild += not abs(x[t]) < 32
    if wild:
        for t in range(x.size):
            x[t] = np.exp(x[t])
        return
    for t in range(x.size):
        r, y = x[t] / 256, 0.0
        for coefficient in _TAYLOR:
            y = y * r + coefficient
        for _ in range(8):
            y *= y
        x[t] = y


@_jit
def stochastic_volatility(shocks: Array, level: float, persistence: float, volatility: float) -> Array:
    """Returns of shape (replications, periods) from shocks of shape (replications, periods, 2)."""
    count, periods = shocks.shape[0], shocks.shape[1]
    out = np.empty((count, periods))
    for s in range(0, count, 2):
        # Two paths at once, so that neither waits for its own last step.
        u, start = min(s + 1, count - 1), volatility / np.sqrt(1 - persistence**2)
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


@_jit
def diffusion(
    normals: Array,
    start: Array,
    jumps: Array,
    drift: float,
    reversion: float,
    level: float,
    volatility: float,
    leverage: float,
) -> Array:
    """Euler steps for intraday returns shaped like ``jumps``, (replications, days, intervals).

    ``normals`` has shape (replications, 2, steps), and ``start`` holds one normal a path.
    """
    count, days, intervals = jumps.shape
    steps = normals.shape[2]
    each, dt = steps // (days * intervals), days / steps
    root, decay = np.sqrt(dt), np.exp(-reversion * dt)
    stationary = volatility / np.sqrt(2 * reversion)
    spread = stationary * np.sqrt(-np.expm1(-2 * reversion * dt))  # the exact transition of log variance
    common, own = spread * leverage, spread * np.sqrt(1 - leverage**2)
    out, sd = jumps.copy().reshape(count, -1), np.empty(steps)
    for s in range(count):
        deviation, price, other = stationary * start[s], normals[s, 0], normals[s, 1]
        for t in range(steps):
            sd[t] = 0.5 * (level + deviation)
            deviation = (common * price[t] + own * other[t]) + decay * deviation
        exponentiate(sd)
        for i in range(days * intervals):
            total = 0.0
            for t in range(i * each, (i + 1) * each):
                total += sd[t] * price[t]
            out[s, i] += root * total + drift / intervals
    return out.reshape(jumps.shape)


@_jit
def realized(intraday: Array) -> Array:
    """Daily return, realized variance and bipower variation from returns of shape (days, intervals)."""
    days, intervals = intraday.shape
    out = np.empty((days, 3))
    for d in range(days):
        total = squares = products = last = 0.0
        for r in intraday[d]:
            total, squares, products, last = total + r, squares + r * r, products + abs(r) * last, abs(r)
        out[d, 0], out[d, 1], out[d, 2] = total, squares, np.pi / 2 * intervals / (intervals - 1) * products
    return out
