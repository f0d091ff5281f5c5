"""Minimisation when the cheap part of an objective has kinks along the axes, as an L1 penalty has.

This is the proximal Gauss-Newton method: the statistics are linearised, that model plus the exact rest is minimised
one coordinate at a time, and a line search on the true objective follows.
"""

from dataclasses import replace

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._typing import Array

# Curvature is measured over this share of the box's scale, and over a quarter of it. Without a kink the two agree to
# the given share, or to rounding error.
_KINK_STEP = 0.02
_CURVATURE_AGREEMENT = 0.3
_ROUNDING = 1e-12

_LINEARIZATIONS = 30
_SWEEPS = 300
_STEP_SHARES = 0.5 ** np.arange(12)

_MOST_UNSETTLED = 3
"""If more models than this use up their sweeps, there is a narrow diagonal valley, where steps along the axes crawl."""

_FINEST_TOLERANCE = 1e-6

# Each coordinate is minimised on a grid, since a batch of points costs about as much as one. The grid widens while its
# best point is at an end, and otherwise closes in on that point's cell. Its limits are in unit steps.
_GRID = np.linspace(-1, 1, 41)
_GRID_GROWTH = 4
_GRID_SHRINKAGE = 0.05
_NARROWEST_GRID = 1e-9
_NARROWEST_FIRST_GRID = 1e-6
_WIDEST_GRID = 1e6


def near_kink(objective: Objective, x: Array) -> bool:
    """Whether the rest's curvature along some axis depends on the step that measures it."""
    rest, box = objective.rest, objective.box
    if rest is None or objective.is_likelihood:
        return False
    steps = np.minimum(_KINK_STEP * box.scale, np.minimum(*box.room(x)) / 2)
    level = rest(x[None])[0]
    with np.errstate(invalid="ignore"):
        wide, narrow = (rest(x + np.diag(h)) + rest(x - np.diag(h)) - 2 * level for h in (steps, steps / 4))
        allowed = _CURVATURE_AGREEMENT * np.abs(wide) + _ROUNDING * (1 + abs(level))
        return bool((np.abs(16 * narrow - wide) > allowed).any())  # never beside a wall, where both are infinite


def coordinate_descent(objective: Objective, start: Optimum, tolerance: float) -> Optimum:
    """Improve on ``start`` until a step is below ``tolerance`` standard errors."""
    tolerance = max(tolerance, _FINEST_TOLERANCE)
    best = start
    unsettled = 0
    for _ in range(_LINEARIZATIONS):
        jacobian = objective.quick_jacobian(best.x, best.standardized, best.jacobian)
        best = replace(best, jacobian=jacobian)
        proposal, settled = minimize_model(objective, best, tolerance)
        if not settled:
            unsettled += 1
        if unsettled > _MOST_UNSETTLED:
            break
        length = float(np.linalg.norm(jacobian @ (proposal - best.x)))
        if length < tolerance:
            return replace(best, at_rest=settled)
        for share in _STEP_SHARES:
            x = proposal if share == 1 else best.x + share * (proposal - best.x)  # the proposal is exactly on its kink
            t, value = objective.at(x)
            if value < best.value:
                best = replace(best, x=x, value=value, standardized=t)
                break
        else:
            return replace(best, at_rest=True)
    return best


def minimize_model(objective: Objective, around: Optimum, tolerance: float) -> tuple[Array, bool]:
    """The minimum of the linearised statistics plus the exact rest, and whether the sweeps settled on it."""
    system = objective.root @ around.jacobian
    residual = objective.root @ around.standardized
    norms = np.linalg.norm(system, axis=0)
    unit_steps = np.minimum(1 / np.maximum(norms, TINY), objective.box.scale)
    widths = unit_steps.copy()
    x = around.x.copy()
    for _ in range(_SWEEPS):
        before = x.copy()
        for j in range(len(x)):
            step = _best_step(objective, x, j, residual @ system[:, j], norms[j] ** 2, widths[j], unit_steps[j])
            x[j] += step
            residual = residual + step * system[:, j]
            widths[j] = max(2 * abs(step), _NARROWEST_FIRST_GRID * unit_steps[j])
        if (np.abs(x - before) < tolerance * unit_steps).all():
            return x, True
    return x, False


def _best_step(
    objective: Objective, x: Array, j: int, gradient: float, curvature: float, width: float, unit_step: float
) -> float:
    """The step along coordinate j that minimises a parabola plus the rest."""
    assert objective.rest is not None
    step = 0.0
    while width > _NARROWEST_GRID * unit_step:
        steps = step + width * _GRID
        points = np.tile(x, (len(_GRID), 1))
        points[:, j] += steps
        rest = objective.rest(points)
        values = steps * (gradient + steps * curvature / 2) + rest - rest[len(rest) // 2]
        values[np.isnan(values) | ~objective.box.contains(points)] = np.inf
        best = int(np.lexsort((np.abs(_GRID), values))[0])  # among ties, the one nearest to the centre
        step = steps[best]
        at_an_end = best in (0, len(steps) - 1)
        width *= _GRID_GROWTH if at_an_end and width < _WIDEST_GRID * unit_step else _GRID_SHRINKAGE
    return step
