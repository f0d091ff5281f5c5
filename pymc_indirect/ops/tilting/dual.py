"""The dual problem of exponential tilting on weighted nodes, solved by Newton's method for each observation.

With moments m[k] and log weights w[k], the multiplier mu minimises a = log sum exp(w + mu'm), and the tilted weights
are p = exp(w + mu'm - a) (Tryphonides, 2016, chapter 3). With a ridge tau it minimises log(1 + exp(a)) + tau |mu|^2
instead.

For q moments, ``tilted`` is a (q + 2, q) array: their covariance under p, then their mean, then their mean absolute
value.
"""

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.jit import kernel, short_loops
from pymc_indirect._typing import Array

_TILE = 32
"""Observations are transposed in squares of this side, which stay in cache."""

# exp(x) is a Taylor polynomial at x / 2^10, squared ten times. Beyond the limit its value does not matter.
_SQUARINGS = 10
_EXPONENT_LIMIT = 600.0

_WORST_GUESS = 1e6
"""If a guess of a is off by more than this factor in the weights, they are computed again with a safe shift."""

_LEAST_PIVOT = 1e-14
"""Relative to the moment's size."""

_NEWTON_ITERATIONS = 200
_ITERATIONS_BEFORE_HULL_TEST = 2

# Newton's method has converged when its decrement, and each tilted mean relative to the moment's size, are below these.
_DECREMENT_TOLERANCE = 1e-16
_MOMENT_TOLERANCE = 1e-6

# The line search: Armijo's constant, the rise that is put down to rounding, the longest step in tilted standard
# deviations, and how fast the share of the Newton step may shrink and grow again.
_BACKTRACKS = 60
_SUFFICIENT_DECREASE = 1e-4
_ROUNDING = 1e-12
_LONGEST_STEP = 30
_STEP_SHRINKAGE = 3
_STEP_GROWTH = 30


@kernel
def _exponentiate(values: Array, shift: float) -> float:
    """exp(values - shift) in place, to 13 digits, and the sum. Unlike the library's exp, this loop runs in SIMD."""
    total = 0.0
    for k in range(len(values)):
        x = min(max(values[k] - shift, -_EXPONENT_LIMIT), _EXPONENT_LIMIT) / 2**_SQUARINGS
        y = x * x
        odd = 1 + y * (1 / 6 + y * (1 / 120 + y * (1 / 5040)))
        even = 1 + y * (1 / 2 + y * (1 / 24 + y * (1 / 720 + y * (1 / 40320))))
        y = even + x * odd
        for _ in range(_SQUARINGS):
            y *= y
        values[k] = y
        total += y
    return total


@kernel
def _exponents(moments: Array, log_weights: Array, mu: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = log_weights[k]
    for j in range(len(mu)):
        row, factor = moments[j], mu[j]
        for k in range(len(out)):
            out[k] += factor * row[k]


@kernel
def _tilt(moments: Array, log_weights: Array, mu: Array, guess: float, p: Array, out: Array) -> float:
    """a over the first len(p) nodes, from a ``guess`` of it. ``out`` becomes ``tilted``."""
    q = len(mu)
    _exponents(moments, log_weights, mu, p)
    total = _exponentiate(p, guess)
    if not 1 / _WORST_GUESS < total < _WORST_GUESS:
        _exponents(moments, log_weights, mu, p)
        guess = p.max()
        total = _exponentiate(p, guess)
    for j in range(q):
        row = moments[j]
        mean = size = 0.0
        for k in range(len(p)):
            mean += p[k] * row[k]
            size += p[k] * abs(row[k])
        out[q, j], out[q + 1, j] = mean / total, size / total
        for i in range(j + 1):
            other = moments[i]
            product = 0.0
            for k in range(len(p)):
                product += p[k] * row[k] * other[k]
            out[i, j] = out[j, i] = product / total - out[q, i] * out[q, j]
    return guess + np.log(total)


@short_loops
def _solve(tilted: Array, a: float, ridge: float, right: Array) -> Array:
    """The objective's inverse Hessian times ``right``, with pivots kept positive."""
    q = len(right)
    share = 1 / (1 + np.exp(-a)) if ridge else 1.0
    root, x = np.zeros((q, q)), right.copy()
    for i in range(q):
        for j in range(i + 1):
            entry = share * (tilted[i, j] + (1 - share) * tilted[q, i] * tilted[q, j]) + 2 * ridge * (i == j)
            floor = _LEAST_PIVOT * max(entry, tilted[q + 1, i] ** 2)
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(max(entry, floor)) if i == j else entry / root[j, j]
        for k in range(i):
            x[i] -= root[i, k] * x[k]
        x[i] /= root[i, i]
    for i in range(q - 1, -1, -1):
        for k in range(i + 1, q):
            x[i] -= root[k, i] * x[k]
        x[i] /= root[i, i]
    return x


@short_loops
def _objective(a: float, mu: Array, ridge: float) -> float:
    return np.logaddexp(0.0, a) + ridge * (mu * mu).sum() if ridge else a


@short_loops
def _separates(moments: Array, mu: Array, count: int) -> bool:
    """Whether mu'm < 0 at every node, which proves that zero is outside their convex hull."""
    products = np.empty(count)
    _exponents(moments, np.zeros(count), mu, products)
    return bool(products.max() < 0)


@short_loops
def _newton(moments: Array, log_weights: Array, ridge: float, mu: Array, a: float, p: Array, tilted: Array) -> float:
    """Moves ``mu`` to the minimum by backtracking Newton steps, and returns a; NaN if there is none."""
    q = len(mu)
    longest_share = 1.0
    a = _tilt(moments, log_weights, mu, a, p, tilted)
    for iteration in range(_NEWTON_ITERATIONS):
        gradient = tilted[q] / (1 + np.exp(-a)) + 2 * ridge * mu if ridge else tilted[q].copy()
        step = -_solve(tilted, a, ridge, gradient)
        decrement = -(gradient * step).sum()
        if not np.isfinite(decrement + a):
            break
        if iteration > _ITERATIONS_BEFORE_HULL_TEST and not ridge and _separates(moments, mu, len(p)):
            break
        # One far node can inflate the Hessian, so a small decrement alone does not show that the moments hold.
        if decrement < _DECREMENT_TOLERANCE and (np.abs(gradient) <= _MOMENT_TOLERANCE * tilted[q + 1]).all():
            mu += step
            for j in range(q):
                change = (tilted[j] * step).sum()
                a += step[j] * (tilted[q, j] + change / 2)
                tilted[q, j] += change
            return a
        # Where the tilted weights have collapsed, the Newton step is absurdly long.
        length = min(longest_share, _LONGEST_STEP / np.sqrt(decrement + TINY))
        before = _objective(a, mu, ridge)
        for _ in range(_BACKTRACKS):
            trial = mu + length * step
            new = _tilt(moments, log_weights, trial, a, p, tilted)
            required = before - _SUFFICIENT_DECREASE * length * decrement + _ROUNDING * (1 + abs(before))
            if _objective(new, trial, ridge) <= required:
                break
            length /= _STEP_SHRINKAGE
        else:
            break
        mu[:] = trial
        a = new
        longest_share = min(1.0, _STEP_GROWTH * length)
    return np.nan


@short_loops
def _project_one(
    moments: Array, weights: Array, ridge: float, coarse: int, mu: Array, p: Array, tilted: Array
) -> float:
    if coarse and not ridge:
        share = np.log(coarse / len(p))
        a = _newton(moments, weights, ridge, mu, share, p[:coarse], tilted)
        if np.isfinite(a):
            a = _newton(moments, weights, ridge, mu, a - share, p, tilted)
        if np.isfinite(a):
            return a
    mu[:] = 0.0
    return _newton(moments, weights, ridge, mu, 0.0, p, tilted)


@short_loops
def _gather(table: Array, first: int, out: Array) -> None:
    """The transpose of some columns, in blocks that stay in cache."""
    for start in range(0, len(table), _TILE):
        block = table[start : start + _TILE]
        for i in range(len(out)):
            column, target = block[:, first + i], out[i, start : start + _TILE]
            for k in range(len(block)):
                target[k] = column[k]


@short_loops
def project(moments: Array, log_weights: Array, ridge: float, coarse: int, rows: Array) -> tuple[Array, Array, Array]:
    """For the consecutive ``rows``: mu, a (NaN without a projection), and what :func:`multiplier_adjoint` needs.

    ``moments`` is (q, K, n), and ``log_weights`` (K, n or 1) and normalised. The first ``coarse`` nodes are a rough
    rule of their own. Solving on them first leaves few passes over all the nodes.
    """
    q, count, _ = moments.shape
    n = len(rows)
    shared = log_weights.shape[1] == 1
    mu = np.zeros((n, q))
    a = np.empty(n)
    tilted = np.empty((n, q + 2, q))
    p = np.empty(count)
    # Neighbouring observations share cache lines, so they are gathered together.
    tile = np.empty((min(n, _TILE), q, count))
    weights = np.empty((1 if shared else _TILE, count))
    weights[0] = log_weights[:, 0]
    for start in range(0, n, _TILE):
        width = min(_TILE, n - start)
        for j in range(q):
            _gather(moments[j], rows[start], tile[:width, j])
        if not shared:
            _gather(log_weights, rows[start], weights[:width])
        for i in range(width):
            at = start + i
            a[at] = _project_one(tile[i], weights[0 if shared else i], ridge, coarse, mu[at], p, tilted[at])
    return mu, a, tilted


@short_loops
def multiplier_adjoint(a: Array, tilted: Array, ridge: float, mu_grad: Array, a_grad: Array) -> tuple[Array, Array]:
    """v and c such that the gradient in node k's exponent is p[k] (v'm[k] + c), by the implicit function theorem."""
    v, c = np.empty_like(mu_grad), np.empty_like(a)
    for i in range(len(a)):
        mean = tilted[i, mu_grad.shape[1]]
        share = 1 / (1 + np.exp(-a[i])) if ridge else 1.0
        v[i] = -share * _solve(tilted[i], a[i], ridge, mu_grad[i] + a_grad[i] * mean)
        c[i] = a_grad[i] - share * (v[i] * mean).sum()
    return v, c


@kernel
def node_adjoint(
    moments: Array, log_weights: Array, mu: Array, a: Array, v: Array, c: Array, start: int, count: int
) -> tuple[Array, Array]:
    """Gradients in the moments (q, count, n) and the log weights (count, n) of the nodes from ``start`` on.

    Here ``mu`` and ``v`` are (q, n).
    """
    q, n = mu.shape
    moments_grad = np.empty((q, count, n))
    weights_grad = np.empty((count, n))
    p = np.empty(n)
    for k in range(count):
        weights, exponent_grad = log_weights[start + k], weights_grad[k]
        if len(weights) == 1:
            for i in range(n):
                p[i], exponent_grad[i] = weights[0] - a[i], c[i]
        else:
            for i in range(n):
                p[i], exponent_grad[i] = weights[i] - a[i], c[i]
        for j in range(q):
            row, mu_row, v_row = moments[j, start + k], mu[j], v[j]
            for i in range(n):
                p[i] += mu_row[i] * row[i]
                exponent_grad[i] += v_row[i] * row[i]
        _exponentiate(p, 0.0)
        for i in range(n):
            exponent_grad[i] *= p[i]
        for j in range(q):
            out, mu_row, v_row = moments_grad[j, k], mu[j], v[j]
            for i in range(n):
                out[i] = mu_row[i] * exponent_grad[i] + v_row[i] * p[i]
    return moments_grad, weights_grad
