"""The within and logit estimators, on data of shape (replications, variables, rows)."""

import numpy as np

from pymc_indirect._numerics.jit import kernel, short_loops
from pymc_indirect._numerics.statistics.descriptive import eliminate, product
from pymc_indirect._typing import Array

_LOGIT_ITERATIONS = 25
"""Newton's method needs under ten unless the outcomes are separated."""

_LOGIT_TOLERANCE = 1e-12
"""The mean squared change of the linear index at which it has converged."""


@short_loops
def within(data: Array, rows: Array, edges: Array, trend: Array, terms: Array, variance: bool) -> Array:
    """Least squares of the last (variable, lag) of ``terms`` on the others, within the units that ``edges`` mark.

    ``rows`` and ``edges`` are unsigned, which spares a test for negative indices in the short inner loops.
    """
    size = len(terms)
    out = np.empty((len(data), size if variance else size - 1))
    design, cross = np.empty((size, rows.size)), np.empty((size, size))
    for s in range(len(data)):
        for k in range(size):
            source, lag = data[s, terms[k, 0]], np.uint64(terms[k, 1])
            x = design[k]
            for u in range(edges.size - 1):
                a, b = edges[u], edges[u + 1]
                total = 0.0
                for t in range(a, b):
                    x[t] = source[rows[t] - lag]
                    total += x[t]
                total /= b - a
                for t in range(a, b):
                    x[t] -= total
                if trend.size:
                    total = 0.0
                    for t in range(a, b):
                        total += x[t] * trend[t]
                    for t in range(a, b):
                        x[t] -= total * trend[t]
            for j in range(k + 1):
                cross[k, j] = cross[j, k] = product(x, design[j], 0.0, 0.0)
        eliminate(cross, size - 1)
        for k in range(out.shape[1]):
            out[s, k] = cross[k, -1] if k < size - 1 else cross[k, k] / rows.size
    return out


@kernel
def logit(data: Array, intercept: bool) -> Array:
    """Newton's method for the first variable on the others; NaN where it does not converge."""
    count, width, rows = data.shape
    size = width if intercept else width - 1
    out = np.full((count, size), np.nan)
    x, system = np.ones((size, rows)), np.zeros((size + 1, size + 1))
    probability, weighted = np.empty(rows), np.empty(rows)
    for s in range(count):
        x[size - width + 1 :] = data[s, 1:]
        beta = np.zeros(size)
        for _ in range(_LOGIT_ITERATIONS):
            probability[:] = 0.0
            for k in range(size):
                for t in range(rows):
                    probability[t] += beta[k] * x[k, t]
            for t in range(rows):
                probability[t] = 1 / (1 + np.exp(-probability[t]))
            for k in range(size):
                for t in range(rows):
                    weighted[t] = probability[t] * (1 - probability[t]) * x[k, t]
                for j in range(k + 1):
                    system[k, j] = system[j, k] = product(weighted, x[j], 0.0, 0.0)
                system[k, size] = product(x[k], data[s, 0], 0.0, 0.0) - product(x[k], probability, 0.0, 0.0)
            system[size] = 0.0
            eliminate(system, size)
            beta += system[:size, size]
            # The step is measured on the index itself, where separation keeps it large for ever.
            move = 0.0
            for k in range(size):
                move += system[k, size] ** 2 * product(x[k], x[k], 0.0, 0.0)
            if not move > _LOGIT_TOLERANCE * rows:
                out[s] = beta
                break
    return out
