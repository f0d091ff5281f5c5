"""Global search: local descents from starts that are both promising and far apart."""

import numpy as np
from scipy.stats import rankdata

from pymc_indirect._numerics.optimize.coordinate_descent import coordinate_descent, near_kink
from pymc_indirect._numerics.optimize.least_squares import Objective, Optimum, levenberg_marquardt, nelder_mead
from pymc_indirect._typing import Array


def local_optima(objective: Objective, candidates: Array, values: Array, starts: int) -> list[Optimum]:
    """Distinct rough optima, best first.

    Runs ``starts`` descents. Each new optimum shows that the surface has several, and buys more descents,
    up to four times as many.
    """
    found: list[Optimum] = []
    budget = starts
    for done, x in enumerate(spread_out(candidates, values)):
        if done >= min(budget, 4 * starts):
            break
        tolerance = 0.2 if objective.jagged else 0.03
        optimum = levenberg_marquardt(objective, x, tolerance=tolerance, known=found, iterations=40)
        if any(optimum is other for other in found):
            continue
        reach = 3.0 if objective.jagged else 1.0
        twins = [o for o in found if max(o.distance(optimum.x), optimum.distance(o.x)) < reach]
        if found and not twins and (optimum.converged or optimum.value < found[0].value + 10):
            budget += starts // 2
        found = [o for o in found if not any(o is twin for twin in twins)]
        found = sorted([*found, min([optimum, *twins], key=lambda o: o.value)], key=lambda o: o.value)
    return found


def spread_out(candidates: Array, values: Array) -> list[Array]:
    """Order the usable candidates: the best, then each time the farthest from those taken, favouring good."""
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    points = candidates[order]
    ranks = rankdata(points, axis=0)
    merit = np.linspace(1.0, 0.2, len(points))
    gaps, chosen = np.full(len(points), np.inf), []
    for _ in points:
        chosen.append(int(np.argmax(gaps * merit)))
        gaps = np.minimum(gaps, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
    return list(points[list(dict.fromkeys(chosen))])


def polish(objective: Objective, x: Array, tolerance: float = 1e-7) -> Optimum:
    """The optimum near ``x`` to full precision, without derivatives where they do not get there."""
    if objective.jagged:
        return nelder_mead(objective, levenberg_marquardt(objective, x, tolerance=0.05), tolerance=0.01)
    optimum = levenberg_marquardt(
        objective, x, tolerance=tolerance, iterations=200 if objective.rest is None else 40, near=True
    )
    if not optimum.converged and objective.rest is not None and not near_kink(objective, optimum.x):
        optimum = levenberg_marquardt(objective, optimum.x, tolerance=tolerance, iterations=300, near=True)
    if not optimum.converged and objective.rest is not None:
        optimum = coordinate_descent(objective, optimum, tolerance)
    return optimum if optimum.converged else nelder_mead(objective, optimum, tolerance=max(tolerance, 1e-3))
