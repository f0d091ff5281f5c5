"""Exponential tilting of weighted nodes, one problem an observation.

With moments m[k] and log weights w[k], the multiplier mu minimises a = log sum exp(w + mu'm), and the tilted weights
are p = exp(w + mu'm - a). With a ridge tau it minimises log(1 + exp(a)) + tau |mu|^2 instead.
"""

import numpy as np

from pymc_indirect._numerics.jit import kernel, short_loops
from pymc_indirect._typing import Array

_TILE = 32


@kernel
def _exponentiate(values: Array, shift: float) -> float:
    """exp(values - shift) in place, to 13 digits, and the sum. Unlike the library's exp, this loop runs in SIMD."""
    total = 0.0
    for k in range(len(values)):
        x = min(max(values[k] - shift, -600.0), 600.0) / 1024
        y = x * x
        odd = 1 + y * (1 / 6 + y * (1 / 120 + y * (1 / 5040)))
        even = 1 + y * (1 / 2 + y * (1 / 24 + y * (1 / 720 + y * (1 / 40320))))
        y = even + x * odd
        for _ in range(10):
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
def _measure(moments: Array, log_weights: Array, mu: Array, near: float, p: Array, out: Array) -> float:
    """a over the first len(p) nodes. The rows of ``out`` get the tilted covariance, mean and mean absolute value."""
    q = len(mu)
    _exponents(moments, log_weights, mu, p)
    total = _exponentiate(p, near)
    if not 1e-6 < total < 1e6:  # ``near`` was too poor a guess of a
        _exponents(moments, log_weights, mu, p)
        near = p.max()
        total = _exponentiate(p, near)
    for j in range(q):
        row, mean, size = moments[j], 0.0, 0.0
        for k in range(len(p)):
            mean += p[k] * row[k]
            size += p[k] * abs(row[k])
        out[q, j], out[q + 1, j] = mean / total, size / total
        for i in range(j + 1):
            other, product = moments[i], 0.0
            for k in range(len(p)):
                product += p[k] * row[k] * other[k]
            out[i, j] = out[j, i] = product / total - out[q, i] * out[q, j]
    return near + np.log(total)


@short_loops
def _solve(measured: Array, a: float, ridge: float, right: Array) -> Array:
    """The objective's inverse Hessian times ``right``, with pivots kept positive."""
    q = len(right)
    share = 1 / (1 + np.exp(-a)) if ridge else 1.0
    root, x = np.zeros((q, q)), right.copy()
    for i in range(q):
        for j in range(i + 1):
            entry = share * (measured[i, j] + (1 - share) * measured[q, i] * measured[q, j]) + 2 * ridge * (i == j)
            floor = 1e-14 * max(entry, measured[q + 1, i] ** 2)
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
def _newton(moments: Array, log_weights: Array, ridge: float, mu: Array, a: float, p: Array, measured: Array) -> float:
    """Moves ``mu`` to the minimum by backtracking Newton steps, and returns a; NaN if there is none."""
    q, reach = len(mu), 1.0
    a = _measure(moments, log_weights, mu, a, p, measured)
    for iteration in range(200):
        gradient = measured[q] / (1 + np.exp(-a)) + 2 * ridge * mu if ridge else measured[q].copy()
        step = -_solve(measured, a, ridge, gradient)
        decrement = -(gradient * step).sum()
        if not np.isfinite(decrement + a) or (iteration > 2 and not ridge and _separates(moments, mu, len(p))):
            break
        # One far node can inflate the Hessian, so a small decrement alone does not show that the moments hold.
        if decrement < 1e-16 and (np.abs(gradient) <= 1e-6 * measured[q + 1]).all():
            mu += step
            for j in range(q):
                change = (measured[j] * step).sum()
                a += step[j] * (measured[q, j] + change / 2)
                measured[q, j] += change
            return a
        # Where the tilted weights have collapsed, the Newton step is absurdly long.
        length, before = min(reach, 30 / np.sqrt(decrement + 1e-300)), _objective(a, mu, ridge)
        for _ in range(60):
            trial = mu + length * step
            new = _measure(moments, log_weights, trial, a, p, measured)
            if _objective(new, trial, ridge) <= before - 1e-4 * length * decrement + 1e-12 * (1 + abs(before)):
                break
            length /= 3
        else:
            break
        mu[:], a, reach = trial, new, min(1.0, 30 * length)
    return np.nan


@short_loops
def _project_one(
    moments: Array, weights: Array, ridge: float, coarse: int, mu: Array, p: Array, measured: Array
) -> float:
    if coarse and not ridge:
        share = np.log(coarse / len(p))
        a = _newton(moments, weights, ridge, mu, share, p[:coarse], measured)
        if np.isfinite(a):
            a = _newton(moments, weights, ridge, mu, a - share, p, measured)
        if np.isfinite(a):
            return a
    mu[:] = 0.0
    return _newton(moments, weights, ridge, mu, 0.0, p, measured)


@short_loops
def _gather(table: Array, first: int, out: Array) -> None:
    """The transpose of some columns, in blocks that stay in cache."""
    for start in range(0, len(table), 32):
        block = table[start : start + 32]
        for i in range(len(out)):
            column, target = block[:, first + i], out[i, start : start + 32]
            for k in range(len(block)):
                target[k] = column[k]


@short_loops
def project(moments: Array, log_weights: Array, ridge: float, coarse: int, rows: Array) -> tuple[Array, Array, Array]:
    """For the consecutive ``rows``: mu, a (NaN without a projection), and what :func:`multiplier_pull` needs.

    ``moments`` is (q, K, n), and ``log_weights`` (K, n or 1) and normalised. The first ``coarse`` nodes are a rough
    rule of their own. Solving on them first leaves few passes over all the nodes.
    """
    (q, count, _), n, shared = moments.shape, len(rows), log_weights.shape[1] == 1
    mu, a, measured, p = np.zeros((n, q)), np.empty(n), np.empty((n, q + 2, q)), np.empty(count)
    # Neighbouring observations share cache lines, so they are gathered together.
    tile, weights = np.empty((min(n, _TILE), q, count)), np.empty((1 if shared else _TILE, count))
    weights[0] = log_weights[:, 0]
    for start in range(0, n, _TILE):
        width = min(_TILE, n - start)
        for j in range(q):
            _gather(moments[j], rows[start], tile[:width, j])
        if not shared:
            _gather(log_weights, rows[start], weights[:width])
        for i in range(width):
            at = start + i
            a[at] = _project_one(tile[i], weights[0 if shared else i], ridge, coarse, mu[at], p, measured[at])
    return mu, a, measured


@short_loops
def multiplier_pull(a: Array, measured: Array, ridge: float, of_mu: Array, of_a: Array) -> tuple[Array, Array]:
    """v and c such that the gradient in node k's exponent is p[k] (v'm[k] + c), by the implicit function theorem."""
    v, c = np.empty_like(of_mu), np.empty_like(a)
    for i in range(len(a)):
        mean, share = measured[i, of_mu.shape[1]], 1 / (1 + np.exp(-a[i])) if ridge else 1.0
        v[i] = -share * _solve(measured[i], a[i], ridge, of_mu[i] + of_a[i] * mean)
        c[i] = of_a[i] - share * (v[i] * mean).sum()
    return v, c


@kernel
def node_pull(
    moments: Array, log_weights: Array, mu: Array, a: Array, v: Array, c: Array, start: int, count: int
) -> tuple[Array, Array]:
    """Gradients in the moments (q, count, n) and the log weights (count, n) of the nodes from ``start`` on.

    Here ``mu`` and ``v`` are (q, n).
    """
    q, n = mu.shape
    of_moments, of_weights, p = np.empty((q, count, n)), np.empty((count, n)), np.empty(n)
    for k in range(count):
        weights, own = log_weights[start + k], of_weights[k]
        if len(weights) == 1:
            for i in range(n):
                p[i], own[i] = weights[0] - a[i], c[i]
        else:
            for i in range(n):
                p[i], own[i] = weights[i] - a[i], c[i]
        for j in range(q):
            row, first, second = moments[j, start + k], mu[j], v[j]
            for i in range(n):
                p[i] += first[i] * row[i]
                own[i] += second[i] * row[i]
        _exponentiate(p, 0.0)
        for i in range(n):
            own[i] *= p[i]
        for j in range(q):
            out, first, second = of_moments[j, k], mu[j], v[j]
            for i in range(n):
                out[i] = first[i] * own[i] + second[i] * p[i]
    return of_moments, of_weights
