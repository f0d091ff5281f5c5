"""Global search with few evaluations: descend from the best point known, then from points that no optimum explains."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_indirect._numerics import differences
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.jagged import is_jagged
from pymc_indirect._numerics.optimize.least_squares import levenberg_marquardt
from pymc_indirect._numerics.optimize.model_based.archive import Archive
from pymc_indirect._numerics.optimize.model_based.trust_region import Descent
from pymc_indirect._numerics.optimize.multistart import (
    DEFAULT_STARTS,
    FULL_PRECISION,
    best_first,
    polish,
    spread_order,
)
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._typing import Array

# In standard errors: when a rough descent ends, when a final one on a jagged function does, and within what distance
# two optima are the same.
_ROUGH_TOLERANCE = 0.7
_JAGGED_TOLERANCE = 0.5
_SAME_OPTIMUM = 2.0
_SAME_JAGGED_OPTIMUM = 3.0

FINAL_TOLERANCE = 0.01
"""In standard errors. Beyond it, finite differences gain digits more cheaply than the trust region."""

_FINAL_ITERATIONS = 4

# Evaluations for each coordinate: before a slow descent is tested for jumps, in any one descent, and in a final one on
# a jagged function.
_BEFORE_TEST = 8
_LONGEST_DESCENT = 200
_LONGEST_JAGGED_DESCENT = 25
_JAGGED_FINISH = 10

# A point is a rival if it fits within this of the best optimum, plus a share of its misfit, and no optimum explains it.
# Rivals are followed until so many have led back to a known one.
_RIVAL_GAP = 50
_RIVAL_SHARE = 0.3
_FRUITLESS_RIVALS = 2

# A surface with so many optima probably has more. A lone optimum that is rejected at this level gets a few further
# descents. Each round of them may use a share of any budget that is left.
_RUGGED = 3
_REJECTION_LEVEL = 1e-3
_SECOND_OPINIONS = 3
_PERSISTENT_ROUNDS = 5
_PERSISTENT_SHARE = 0.1

# Rough optima within this of the best may be ranked wrongly. So a few of them are followed to a finer tolerance, for at
# most so many evaluations for each coordinate.
_TIE = 1.0
_MOST_RANKED = 3
_RANKING_TOLERANCE = 0.1
_RANKING = 3

_LINE_SCALE = 33.0
"""The test for jumps looks along a line of this many unit steps, so that its search for a unit step starts at one."""

_SCATTER = (0.7, 0.15)
"""On a jagged function, the first and the last distance, in standard errors, at which luckier points are sought."""


class Exploration:
    """The optima that descents in one archive have found.

    Attributes
    ----------
    jagged
        Whether the function has jumps. Once a descent has tested that, it is tested at each new best optimum.
    optima
        Distinct, and best first.
    """

    def __init__(self, archive: Archive, *, jagged: bool) -> None:
        self.archive = archive
        self.jagged = jagged
        self.optima: list[Optimum] = []
        self._test_jumps = False
        self._untried = np.empty(0, dtype=int)
        self._descents: dict[bytes, Descent] = {}
        self._unit = int(archive.active.sum()) + 1

    def _after(self, evaluations_per_coordinate: int) -> int:
        return len(self.archive) + evaluations_per_coordinate * self._unit

    def descend_from_best(self, *, test_jumps: bool = False) -> None:
        self._test_jumps = test_jumps
        self._descend(int(self.archive.values.argmin()), np.inf)

    def explore(self, starts: int, until: float, *, least: int = 0) -> None:
        """Follow any rivals, and then the archive's first ``starts`` points, promising and far apart ones first.

        At ``least`` so many are followed, and others ``until`` the archive has that size.
        """
        self._follow_rivals()
        self._untried = np.arange(min(starts, len(self.archive)))
        self._follow(until, least=least, most=max(least, DEFAULT_STARTS))

    def persist(self, more_starts: Callable[[], Array], *, every_optimum: bool = False) -> None:
        """Go on while there is reason to think that a much better optimum is left, or with ``every_optimum`` any.

        The reasons are a best fit that a J test would reject, and a surface on which new optima keep turning up.
        """
        archive = self.archive
        left_over = max(len(archive.whiten) - int(archive.active.sum()), 1)
        known = 0
        for number in range(_PERSISTENT_ROUNDS):
            misfit = np.sum((archive.whiten @ self.optima[0].standardized) ** 2)
            is_rejected = misfit > chdtri(left_over, _REJECTION_LEVEL)
            converged = sum(optimum.converged for optimum in self.optima)
            is_rugged = converged >= _RUGGED and (every_optimum or misfit > left_over)
            if (number and converged <= known) or not (is_rejected or is_rugged):
                return
            known = converged
            if converged > 1 or not len(self._untried):
                self._untried = np.concatenate([self._untried, archive.add(more_starts())])
            until = len(archive) + _PERSISTENT_SHARE * archive.room
            self._follow(until, least=0, most=DEFAULT_STARTS if converged > 1 else _SECOND_OPINIONS)

    def _follow(self, until: float, *, least: int, most: int) -> None:
        archive, rows = self.archive, self._untried
        done = 0
        for row in rows[spread_order(archive.points[rows], archive.values[rows])].tolist():
            is_required = done < least
            if not archive.room or (not is_required and (done >= most or len(archive) >= until)):
                break
            if is_required or not self._explained(row):
                self._descend(row, np.inf if is_required else until)
                self._untried = self._untried[self._untried != row]
                done += 1

    def _explained(self, rows: Array | int) -> Array:
        return np.any([self.archive.explained_by(optimum, rows) for optimum in self.optima], axis=0)

    def _follow_rivals(self) -> None:
        archive = self.archive
        untried = np.ones(len(archive), dtype=bool)
        fruitless = 0
        while fruitless < _FRUITLESS_RIVALS:
            misfit = np.sum((archive.objective.root @ self.optima[0].standardized) ** 2) / 2
            gap = _RIVAL_GAP * archive.noise + _RIVAL_SHARE * misfit
            fits = archive.values[: len(untried)] < self.optima[0].value + gap
            rows = np.flatnonzero(untried & fits)
            rows = rows[~self._explained(rows) & ~self._is_near_optimum(archive.points[rows])]
            if not rows.size:
                return
            row = int(rows[archive.values[rows].argmin()])
            untried[row] = False
            before = len(self.optima)
            self._descend(row, self._after(_BEFORE_TEST))
            fruitless += len(self.optima) == before or not all(optimum.converged for optimum in self.optima)

    def _is_near_optimum(self, points: Array) -> Array:
        same = _SAME_JAGGED_OPTIMUM if self.jagged else _SAME_OPTIMUM
        return np.any([self.archive.distances(optimum, points) < same for optimum in self.optima], axis=0)

    def _descend(self, row: int, until: float) -> None:
        """A descent that has become the best goes on beyond ``until``."""
        descent = Descent(self.archive, row, jagged=self.jagged)
        found = descent.run(_ROUGH_TOLERANCE, self.optima, min(until, self._after(_BEFORE_TEST)))
        if self._is_known(found):
            return
        if self._is_best(found):
            until = np.inf
            if self._test_jumps and not self.jagged and not self._is_near_optimum(found.x).any():
                self.jagged = descent.jagged = _has_jumps(self.archive, found)
                found = replace(found, converged=found.converged and not self.jagged)
        if not found.converged:
            longest = self._after(_LONGEST_JAGGED_DESCENT if self.jagged else _LONGEST_DESCENT)
            found = descent.run(_ROUGH_TOLERANCE, self.optima, min(until, longest))
        if not self._is_known(found):
            self._keep(found, descent)

    def _is_known(self, found: Optimum) -> bool:
        return any(found is other for other in self.optima)

    def _is_best(self, found: Optimum) -> bool:
        return not self.optima or found.value < self.optima[0].value

    def _keep(self, found: Optimum, descent: Descent) -> None:
        same = _SAME_JAGGED_OPTIMUM if self.jagged else _SAME_OPTIMUM
        distances = self.archive.distances
        twins = [other for other in self.optima if max(distances(other, found.x), distances(found, other.x)) < same]
        distinct = [other for other in self.optima if not any(other is twin for twin in twins)]
        self.optima = best_first([*distinct, best_first([found, *twins])[0]])
        self._descents[found.x.tobytes()] = descent

    def finish(self, tolerance: float) -> list[Optimum]:
        """The optima, with the best known to ``tolerance`` standard errors if the function is smooth."""
        tied = self.optima[0].value + _TIE * self.archive.noise
        count = sum(optimum.value <= tied for optimum in self.optima[:_MOST_RANKED])
        if count > 1:
            ranked = [self._continued(optimum, _RANKING_TOLERANCE, _RANKING) for optimum in self.optima[:count]]
            self.optima = best_first([*ranked, *self.optima[count:]])
        return [self._continued(self.optima[0], tolerance, _LONGEST_DESCENT), *self.optima[1:]]

    def _continued(self, optimum: Optimum, tolerance: float, evaluations_per_coordinate: int) -> Optimum:
        descent = self._descents[optimum.x.tobytes()]
        descent.jagged = self.jagged
        if self.jagged:
            tolerance, evaluations_per_coordinate = _JAGGED_TOLERANCE, min(evaluations_per_coordinate, _JAGGED_FINISH)
        found = descent.run(tolerance, until=self._after(evaluations_per_coordinate))
        self._descents[found.x.tobytes()] = descent
        return found


def _has_jumps(archive: Archive, optimum: Optimum) -> bool:
    """Along one line, on which every coordinate moves the statistics about equally."""
    box, x = archive.objective.box, optimum.x
    norms = np.linalg.norm(optimum.jacobian, axis=0)
    steps = 1 / np.maximum(norms, 1 / box.scale) * np.random.default_rng(0).uniform(0.5, 1.0, len(x))
    steps = steps / np.sqrt(archive.active.sum()) * archive.active
    down, up = box.room(x)
    direction = np.where(up >= down, np.minimum(steps, up), -np.minimum(steps, down))
    with np.errstate(divide="ignore", invalid="ignore"):
        longest = np.nanmin(np.maximum(down, up) / np.abs(direction))
    line = Box(np.array([-1e-9]), np.array([longest]), np.array([_LINE_SCALE]))

    def along(shares: Array) -> Array:
        return archive.evaluate(x + shares * direction)

    origin = np.zeros(1)
    return is_jagged(along, origin, differences.unit_steps(along, origin, optimum.standardized, line), line)


def to_full_precision(objective: Objective, optimum: Optimum) -> Optimum:
    """A few Gauss-Newton steps on a smooth function; or every means, if the trust region has not converged."""
    if not optimum.converged or objective.rest is not None:
        return polish(objective, optimum.x)
    known = optimum.standardized, optimum.jacobian
    options = {"tolerance": FULL_PRECISION, "iterations": _FINAL_ITERATIONS, "known_at_start": known, "near": True}
    polished = levenberg_marquardt(objective, optimum.x, **options)  # type: ignore[arg-type]
    # Moving far shows that the trust region had stalled, and had not converged.
    return replace(polished, converged=True) if polished.distance(optimum.x) < 1 else polish(objective, polished.x)


def luckiest_nearby(archive: Archive, optimum: Optimum, evaluations: float) -> Optimum:
    """The lowest point of a jagged function that a random search finds, close to the optimum of its trend."""
    rng = np.random.default_rng(0)
    axes = archive.error_axes(optimum)
    box = archive.objective.box

    def luckiest() -> int:
        near = archive.distances(optimum, archive.points) < _SAME_JAGGED_OPTIMUM
        return int(np.where(near, archive.values, np.inf).argmin())

    for distance in np.geomspace(*_SCATTER, int(min(evaluations, archive.room) // archive.batch)):
        x = archive.points[luckiest()]
        down, up = box.room(x)
        moves = distance / np.sqrt(len(axes)) * rng.standard_normal((archive.batch, len(axes))) @ axes
        archive.add(x + np.clip(moves, -down, up))
    row = luckiest()
    value = float(archive.values[row])
    return replace(optimum, x=archive.points[row], value=value, standardized=archive.standardized[row])
