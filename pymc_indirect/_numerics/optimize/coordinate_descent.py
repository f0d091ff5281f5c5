"""Minimisation when the cheap part of an objective has kinks along the axes, as an L1 penalty has."""

from dataclasses import replace

import numpy as np

from pymc_indirect._numerics.optimize.least_squares import Objective, Optimum, slope_at
from pymc_indirect._typing import Array

_OFFSETS = np.linspace(-1, 1, 41)


def near_kink(objective: Objective, x: Array) -> bool:
    """Whether the rest's curvature along some axis depends on the step that measures it."""
    assert objective.rest is not None
    steps = np.minimum(0.02 * objective.box.scale, 0.5 * np.minimum(*objective.box.room(x)))
    level = objective.rest(x[None])[0]
    with np.errstate(invalid="ignore"):
        wide, narrow = (
            objective.rest(x + np.diag(h)) + objective.rest(x - np.diag(h)) - 2 * level for h in (steps, steps / 4)
        )
        return not (np.abs(16 * narrow - wide) <= 0.3 * np.abs(wide) + 1e-12 * (1 + abs(level))).all()


def coordinate_descent(objective: Objective, start: Optimum, tolerance: float) -> Optimum:
    """Linearise the statistics, and minimise that model plus the exact rest one coordinate at a time."""
    best, unsettled = start, 0
    for _ in range(30):
        slope = slope_at(objective, best.x, best.standardized, best.slope)
        system, residual = objective.root @ slope, objective.root @ best.standardized
        proposal, settled = _solve(objective, best.x, system, residual, tolerance)
        best, unsettled = replace(best, slope=slope), unsettled + (not settled)
        if unsettled > 3:  # a narrow diagonal valley, where steps along the axes crawl
            break
        if np.linalg.norm(slope @ (proposal - best.x)) < max(tolerance, 1e-6):
            return replace(best, converged=settled)
        for share in 0.5 ** np.arange(12):
            x = proposal if share == 1 else best.x + share * (proposal - best.x)
            t, value = objective.at(x)
            if value < best.value:
                best = replace(best, x=x, value=value, standardized=t)
                break
        else:
            return replace(best, converged=settled and bool(np.linalg.norm(slope @ (proposal - best.x)) < 1e-3))
    return best


def _solve(objective: Objective, x: Array, system: Array, residual: Array, tolerance: float) -> tuple[Array, bool]:
    assert objective.rest is not None
    x, norms = x.copy(), np.linalg.norm(system, axis=0)
    units = np.minimum(1 / np.maximum(norms, 1e-300), objective.box.scale)
    reach = units.copy()
    for _ in range(300):
        before = x.copy()
        for j in range(len(x)):
            width, pull, step = reach[j], residual @ system[:, j], 0.0
            while width > 1e-9 * units[j]:  # a grid that closes in, since each batch costs about as much as a point
                steps, points = step + width * _OFFSETS, np.tile(x, (len(_OFFSETS), 1))
                points[:, j] += steps
                rest = objective.rest(points)
                values = steps * (pull + steps * norms[j] ** 2 / 2) + rest - rest[len(rest) // 2]
                values[np.isnan(values) | ~objective.box.contains(points)] = np.inf
                k = int(np.lexsort((np.abs(_OFFSETS), values))[0])
                step, width = steps[k], width * (4 if k in (0, len(steps) - 1) and width < 1e6 * units[j] else 0.05)
            x[j], residual, reach[j] = x[j] + step, residual + step * system[:, j], max(2 * abs(step), 1e-6 * units[j])
        if (np.abs(x - before) < max(tolerance, 1e-6) * units).all():
            return x, True
    return x, False
