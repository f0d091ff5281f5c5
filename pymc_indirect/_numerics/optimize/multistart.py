"""Global search: rough local descents from starts that are both promising and far apart, then a polish of the best."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.stats import rankdata

from pymc_indirect._numerics.optimize.coordinate_descent import coordinate_descent, near_kink
from pymc_indirect._numerics.optimize.least_squares import levenberg_marquardt
from pymc_indirect._numerics.optimize.nelder_mead import nelder_mead
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._typing import Array

DEFAULT_STARTS = 8
"""The least number of descents in a global search."""

FULL_PRECISION = 1e-7
"""The tolerance of a final estimate, in standard errors."""

JAGGED_TOLERANCE = 0.05
"""Derivatives cannot locate the optimum of a jagged function more finely than this."""

_MOST_STARTS_FACTOR = 4
_ROUGH_ITERATIONS = 40

# For smooth and for jagged functions, in standard errors: when a rough descent ends, and when two optima are the same.
_ROUGH_TOLERANCE = 0.03
_ROUGH_JAGGED_TOLERANCE = 0.2
_SAME_OPTIMUM = 1.0
_SAME_JAGGED_OPTIMUM = 3.0

_PLAUSIBLE_GAP = 10
"""A descent that stopped unconverged counts as another optimum only if it is at most this far above the best."""

_WORST_MERIT = 0.2
"""The worst candidate must be five times as far from the chosen ones as the best, to be chosen before it."""

# With a rest, slow progress may come from a kink, so the polish looks for one early and only then goes on.
_POLISH_ITERATIONS = 200
_ITERATIONS_BEFORE_KINK_TEST = 40
_ITERATIONS_AFTER_KINK_TEST = 300

# Without derivatives each digit is dear, so these are the tolerances of Nelder-Mead.
_SIMPLEX_TOLERANCE = 1e-3
_JAGGED_SIMPLEX_TOLERANCE = 0.01


def local_optima(objective: Objective, candidates: Array, values: Array, starts: int) -> list[Optimum]:
    """Distinct rough optima, best first, from candidates whose ``values`` are known.

    It runs ``starts`` descents. Each new optimum shows that the surface has several, and adds half as many again.
    """
    tolerance = _ROUGH_JAGGED_TOLERANCE if objective.jagged else _ROUGH_TOLERANCE
    same = _SAME_JAGGED_OPTIMUM if objective.jagged else _SAME_OPTIMUM
    found: list[Optimum] = []
    allowed = starts
    for done, x in enumerate(spread_out(candidates, values)):
        if done >= min(allowed, _MOST_STARTS_FACTOR * starts):
            break
        optimum = levenberg_marquardt(objective, x, tolerance=tolerance, known=found, iterations=_ROUGH_ITERATIONS)
        if any(optimum is other for other in found):
            continue
        duplicates = [other for other in found if max(other.distance(optimum.x), optimum.distance(other.x)) < same]
        if found and not duplicates and (optimum.converged or optimum.value < found[0].value + _PLAUSIBLE_GAP):
            allowed += starts // 2
        distinct = [other for other in found if not any(other is duplicate for duplicate in duplicates)]
        found = best_first([*distinct, best_first([optimum, *duplicates])[0]])
    return found


def best_first(optima: Iterable[Optimum]) -> list[Optimum]:
    return sorted(optima, key=lambda optimum: optimum.value)


def spread_out(candidates: Array, values: Array) -> list[Array]:
    return list(candidates[spread_order(candidates, values)])


def spread_order(candidates: Array, values: Array) -> Array:
    """Order the usable candidates: the best, then each time the farthest from those taken, favouring good ones."""
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    ranks = rankdata(candidates[order], axis=0)  # distances in ranks do not depend on the units
    merit = np.linspace(1.0, _WORST_MERIT, len(order))
    gaps = np.full(len(order), np.inf)
    chosen = []
    for _ in order:
        chosen.append(int(np.argmax(gaps * merit)))
        gaps = np.minimum(gaps, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
    return order[list(dict.fromkeys(chosen))]


def polish(objective: Objective, x: Array, tolerance: float = FULL_PRECISION) -> Optimum:
    """The optimum near ``x`` to ``tolerance`` standard errors, without derivatives where they do not get there."""
    if objective.jagged:
        rough = levenberg_marquardt(objective, x, tolerance=JAGGED_TOLERANCE)
        return nelder_mead(objective, rough, tolerance=_JAGGED_SIMPLEX_TOLERANCE)

    descend = partial(levenberg_marquardt, objective, tolerance=tolerance, near=True)
    if objective.rest is None:
        optimum = descend(x, iterations=_POLISH_ITERATIONS)
    else:
        optimum = descend(x, iterations=_ITERATIONS_BEFORE_KINK_TEST)
        if not optimum.converged and not near_kink(objective, optimum.x):
            optimum = descend(optimum.x, iterations=_ITERATIONS_AFTER_KINK_TEST)
        if not optimum.converged:
            optimum = coordinate_descent(objective, optimum, tolerance)
    if optimum.converged:
        return optimum
    return nelder_mead(objective, optimum, tolerance=max(tolerance, _SIMPLEX_TOLERANCE))
