"""Global search with few evaluations: descend from the best point known, then from points that no optimum explains."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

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

# A point is a rival if it fits within this of the best optimum, and no optimum explains it. Rivals are followed until
# so many have led back to a known one.
_RIVAL_GAP = 50
_FRUITLESS_RIVALS = 2

# A surface with so many optima probably has more. Further rounds of starts follow while they find new ones, and each
# may use a share of any budget that is left.
_RUGGED = 3
_RUGGED_ROUNDS = 4
_RUGGED_SHARE = 0.3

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
        self._descents: dict[bytes, Descent] = {}
        self._unit = int(archive.active.sum()) + 1

    def _after(self, evaluations_per_coordinate: int) -> int:
        return len(self.archive) + evaluations_per_coordinate * self._unit

    def descend_from_best(self, *, test_jumps: bool = False) -> None:
        self._test_jumps = test_jumps
        self._descend(int(self.archive.values.argmin()), np.inf)

    def explore(self, starts: int, until: float, more_starts: Callable[[], Array], *, least: int = 0) -> None:
        """Follow any rivals, and then the archive's first ``starts`` points, promising and far apart ones first.

        At ``least`` so many are followed, and others ``until`` the archive has that size. If the surface turns out to
        be rugged, the search goes on from ``more_starts``, as far as the archive has room.
        """
        self._follow_rivals()
        known = self._count_converged()
        self._follow(np.arange(min(starts, len(self.archive))), until, least=least, most=max(least, DEFAULT_STARTS))
        for _ in range(_RUGGED_ROUNDS):
            if self._count_converged() < max(_RUGGED, known + 1) or (not least and self._fits_well()):
                return
            known = self._count_converged()
            until = len(self.archive) + _RUGGED_SHARE * self.archive.room
            self._follow(self.archive.add(more_starts()), until, least=0, most=DEFAULT_STARTS)

    def _fits_well(self) -> bool:
        """Whether the best optimum leaves no more misfit than chance does on average, so that none is much better."""
        archive = self.archive
        misfit = np.sum((archive.whiten @ self.optima[0].standardized) ** 2)
        return bool(misfit < max(len(archive.whiten) - archive.active.sum(), 1))

    def _count_converged(self) -> int:
        return sum(optimum.converged for optimum in self.optima)

    def _follow(self, rows: Array, until: float, *, least: int, most: int) -> None:
        archive = self.archive
        done = 0
        for position in spread_order(archive.points[rows], archive.values[rows]):
            is_required = done < least
            if not archive.room or (not is_required and (done >= most or len(archive) >= until)):
                break
            if is_required or not self._explained(int(rows[position])):
                self._descend(int(rows[position]), np.inf if is_required else until)
                done += 1

    def _explained(self, rows: Array | int) -> Array:
        return np.any([self.archive.explained_by(optimum, rows) for optimum in self.optima], axis=0)

    def _follow_rivals(self) -> None:
        archive = self.archive
        untried = np.ones(len(archive), dtype=bool)
        fruitless = 0
        while fruitless < _FRUITLESS_RIVALS:
            fits = archive.values[: len(untried)] < self.optima[0].value + _RIVAL_GAP * archive.noise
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
