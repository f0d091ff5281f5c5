"""The one check through which every estimate passes. It takes no search's word for anything.

It measures fresh derivatives at an exactly evaluated point, and takes the Newton step along the constraints that it
meets. On a smooth objective that step must be short. On a jagged one, what it would gain must be within the noise.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_indirect._numerics import differences
from pymc_indirect._numerics.jagged import NoTrend
from pymc_indirect._numerics.optimize import expansion as expansions
from pymc_indirect._numerics.optimize.archive import Archive, OutOfRoom
from pymc_indirect._numerics.optimize.coordinate_descent import minimize_model, near_kink
from pymc_indirect._numerics.optimize.expansion import Expansion, Step
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._numerics.optimize.tolerances import (
    APPROXIMATE,
    AT_BOUND_IN_ERRORS,
    AT_BOUND_IN_SPREADS,
    CONVERGED,
    NEGLIGIBLE_EFFECT,
)
from pymc_indirect._numerics.optimize.walls import Constraint, Works, crossings, measure_wall, well_inside
from pymc_indirect._typing import Array

_CERTAIN = 0.1
"""A Gauss-Newton step below this share of the tolerance is short even if the true curvature is far less."""

_AGREEMENT = 0.5
"""Gauss-Newton's curvature is good enough if a step gains what it predicts, to within this share."""

_CLOSE_AGREEMENT = 0.2
"""However well its gain was predicted, a step is taken to leave at least this share of its length to go."""

_TREND_REACH = 2.0
"""In standard errors. A trend says nothing of an optimum that is farther away."""

# A step must gain this share of what was predicted, or is shortened by a factor.
_SUFFICIENT_GAIN = 0.1
_BACKTRACKING = 0.3

_PRECISION_LIMITS = (1e-6, 0.1)
"""Of a wall's normal, which is measured finely enough to place the optimum to a quarter of the tolerance."""

_SAME_WALL = 0.9
"""Two normals with a larger cosine than this belong to one curved wall."""

# A step along a curved wall is pulled back inside by at most this share of its length. The wall is located to a share
# of that distance, which is taken to be at least the last share of the most.
_LONGEST_RETREAT = 0.5
_RETREAT_PRECISION = 0.03
_SHORTEST_RETREAT = 1e-6


@dataclass(frozen=True)
class Verdict:
    optimum: Optimum
    """The point that was checked, with fresh derivatives unless ``expansion`` is None."""
    converged: bool
    step_left: float = np.nan
    """The length of the Newton step, in standard errors. It is NaN if the check could not be completed."""
    gain_left: float = np.nan
    """On a jagged objective, what is left to gain."""
    binding: tuple[Constraint, ...] = ()
    expansion: Expansion | None = None
    better: Optimum | None = None
    """Without convergence, the best point that the check came across, if there was any better."""

    @property
    def at_wall(self) -> bool:
        return not all(constraint.is_bound for constraint in self.binding)


def check(archive: Archive, optimum: Optimum, tolerance: float = CONVERGED) -> Verdict:
    """Whether ``optimum`` is within ``tolerance`` standard errors of a local minimum of the archive's objective."""
    if not np.isfinite(optimum.value):
        return Verdict(optimum, converged=False)
    inspection = _Inspection(archive, optimum, tolerance)
    verdict = None
    with np.errstate(all="ignore"), suppress(OutOfRoom, NoTrend, np.linalg.LinAlgError):
        verdict = inspection.of_jagged() if archive.objective.jagged else inspection.of_smooth()
    verdict = verdict or Verdict(inspection.optimum, converged=False, expansion=inspection.expansion)
    if not verdict.converged and inspection.gain > 0:
        better = replace(inspection.lowest, at_rest=False, blocked=bool(inspection.walls))
        verdict = replace(verdict, better=better)
    return replace(verdict, binding=_with_close_bounds(archive, verdict))


def _with_close_bounds(archive: Archive, verdict: Verdict) -> tuple[Constraint, ...]:
    """The constraints that hold a converged estimate back, and any bound at which the estimate lies."""
    objective, optimum, box = archive.objective, verdict.optimum, archive.objective.box
    precisions = np.linalg.norm(objective.metric(optimum.jacobian, optimum.hessian_root), axis=0)
    gaps = box.distance_to_bound(optimum.x)
    at_bound = (gaps < AT_BOUND_IN_SPREADS * box.scale) & (
        np.minimum(gaps, box.scale) * precisions < AT_BOUND_IN_ERRORS
    )
    holding = verdict.binding if verdict.converged else ()
    for bound in (constraint for constraint in holding if constraint.is_bound):
        at_bound |= bound.involved & (precisions * box.scale > NEGLIGIBLE_EFFECT)
    bounds = [Constraint.bound(box, optimum.x, j) for j in np.flatnonzero(at_bound).tolist()]
    return (*bounds, *(constraint for constraint in verdict.binding if not constraint.is_bound))


class _Inspection:
    def __init__(self, archive: Archive, optimum: Optimum, tolerance: float) -> None:
        self.archive = archive
        self.objective = archive.recording
        self.optimum = optimum
        self.expansion: Expansion | None = None
        self.walls: list[Constraint] = []
        self._rows = [archive.row_of(optimum)]
        self._first_new = len(archive)
        self._tolerance = max(tolerance, APPROXIMATE) if archive.objective.jagged else tolerance

    @property
    def lowest(self) -> Optimum:
        """Of all the points that have been tried."""
        rows = np.r_[self._rows, self._first_new : len(self.archive)]
        return self.archive.moved(self.optimum, int(rows[self.archive.values[rows].argmin()]))

    @property
    def gain(self) -> float:
        return self.optimum.value - self.lowest.value

    def _take(self, expansion: Expansion) -> Expansion:
        self.expansion, self.optimum = expansion, expansion.optimum
        return expansion

    def of_smooth(self) -> Verdict:
        tolerance = self._tolerance
        expansion = self._take(expansions.smooth_expansion(self.objective, self.optimum, self.archive.room))
        if near_kink(self.objective, self.optimum.x):
            step = self._across_kinks(expansion, tolerance)
            is_short = step.length < tolerance
        elif self.objective.is_likelihood:
            step, _ = self._follow(expansion, tolerance)
            is_short = step.length < tolerance
            self._try_negative_curvature(expansion)
        else:
            step, is_short = self._gauss_newton_or_newton(expansion, tolerance)
        # At a saddle, derivatives vanish though the points around it are lower.
        converged = is_short and self.gain < 2 * tolerance * self.objective.unit
        return Verdict(self.optimum, converged, step.length, binding=step.bounds + step.walls, expansion=expansion)

    def _gauss_newton_or_newton(self, expansion: Expansion, tolerance: float) -> tuple[Step, bool]:
        """Second derivatives of the statistics are dear, so they are measured only if a step shows that they matter."""
        step, realised = self._follow(expansion, _CERTAIN * tolerance)
        curvature = 2 - realised  # along the step, over Gauss-Newton's
        if step.length < tolerance * np.clip(curvature, _CERTAIN, 1.0):
            return step, True
        left = step.length * max(abs(realised - 1), _CLOSE_AGREEMENT)
        if left < tolerance and abs(realised - 1) < _AGREEMENT and not self.walls:
            # A step this short and this well predicted leaves the derivatives fresh, so it is taken.
            self.optimum = self.archive.moved(self.optimum, self._rows[1])
            return replace(step, length=left), True
        if abs(realised - 1) < _AGREEMENT or (step.length > 1 and self.gain > tolerance * self.objective.unit):
            return step, False
        step, _ = self._follow(expansions.with_misfit_curvature(expansion), tolerance)
        return step, step.length < tolerance

    def _across_kinks(self, expansion: Expansion, tolerance: float) -> Step:
        """Second differences would turn the corner of an L1 penalty into a curvature that hides any step."""
        smooth_step, _ = self._follow(expansion, tolerance)
        target, _ = minimize_model(self.objective, self.optimum, _CERTAIN * tolerance)
        length = float(np.linalg.norm(self.objective.whiten @ self.optimum.jacobian @ (target - self.optimum.x)))
        if length < max(tolerance, smooth_step.length):
            return smooth_step
        self._value(target)
        return Step(target - self.optimum.x, gain=np.nan, length=length)

    def _try_negative_curvature(self, expansion: Expansion) -> None:
        units = expansion.unit_steps
        values, vectors = np.linalg.eigh(expansion.rest_hessian * np.outer(units, units))
        if values[0] < -NEGLIGIBLE_EFFECT:
            moves = np.outer([1, -1, _BACKTRACKING, -_BACKTRACKING], vectors[:, 0] * units / np.sqrt(-values[0]))
            self._works(self.optimum.x + moves)

    def of_jagged(self) -> Verdict:
        tolerance = self._tolerance
        expansion = self._take(expansions.trend_expansion(self.objective, self.optimum, self.archive.room))
        step, _ = self._follow(expansion, tolerance)
        allowed = max(expansion.noise, tolerance**2 / 2 * self.objective.unit)
        # What the trend promises counts only as far as the points that were tried bear it out.
        promised = max(self.lowest.value - (expansion.level - step.gain), 0.0) if step.length < _TREND_REACH else np.inf
        # Local derivatives give the standard errors, so the estimate must not move far from where they were taken.
        gain_left = self.gain if expansion.is_local else min(promised, self.gain)
        converged = gain_left <= allowed
        optimum = self.lowest if converged else self.optimum
        return Verdict(optimum, converged, step.length, gain_left, step.bounds + step.walls, expansion)

    def _follow(self, expansion: Expansion, tolerance: float) -> tuple[Step, float]:
        """The Newton step within the walls that it meets, and the share of its predicted gain that it realises."""
        for _ in range(len(self.optimum.x) + 2):
            step, known = expansion.step(self.walls), len(self.walls)
            realised = 1.0 if step.length < tolerance else self._line_search(expansion, step, tolerance)
            if len(self.walls) == known:
                break
        return step, realised

    def _line_search(self, expansion: Expansion, step: Step, tolerance: float) -> float:
        """It ends at a gain, or with a new wall."""
        x, share, gains = self.optimum.x, 1.0, []
        while True:
            target = x + share * step.move
            is_blocked = not self._oracle(target)(target[None])[0]
            reached = self._pulled_back(target, share, expansion, step) if is_blocked else target
            gains.append(self.optimum.value - self._value(reached))
            is_last = _BACKTRACKING * share * step.length < tolerance / 2
            if gains[-1] > _SUFFICIENT_GAIN * share * step.gain:
                break
            if is_blocked and (share == 1 or is_last) and self._add_wall(expansion, target, always=is_last):
                break
            if is_last:
                break
            share *= _BACKTRACKING
        return gains[0] / step.gain

    def _value(self, x: Array) -> float:
        (row,) = self.archive.add_all(x[None])
        self._rows.append(row)
        return float(self.archive.values[row])

    def _works(self, points: Array) -> Array:
        works = self.objective.box.contains(points)
        rows = self.archive.add_all(points[works])
        works[works] = np.isfinite(self.archive.values[rows])
        return works

    def _oracle(self, outside: Array) -> Works:
        """If the cheap rest rules a point out, the wall that it lies behind is found without evaluating t."""
        if self.objective.rules_out(outside[None])[0]:
            return lambda points: ~self.objective.rules_out(points)
        return self._works

    def _pulled_back(self, target: Array, share: float, expansion: Expansion, step: Step) -> Array:
        """A point that works near a ``target`` that does not. Failing that, the optimum itself."""
        x, works = self.optimum.x, self._oracle(target)
        if not step.walls:
            return x
        down, up = self.objective.box.room(target)
        retreat = np.clip(_LONGEST_RETREAT * share * expansion.retreat(step), -down, up)[None]
        if not works(target + retreat)[0]:
            return x
        _, inside = crossings(
            lambda points: ~works(points), target, retreat, least=_SHORTEST_RETREAT, precision=_RETREAT_PRECISION
        )
        return (target + inside[:, None] * retreat)[0]

    def _add_wall(self, expansion: Expansion, outside: Array, *, always: bool) -> bool:
        """Whether a wall was found before ``outside``: one that is new, or with ``always`` any."""
        box, unit_steps = self.objective.box, expansion.unit_steps
        works = self._oracle(outside)
        if works == self._works and self.objective.costly and not self.walls:  # earlier failures may hem it in
            wall = expansion.wall_among(self.archive.points, np.isinf(self.archive.values), self._tolerance)
            if wall is not None:
                self.walls.append(wall)
                return True
        inside = well_inside(works, self.optimum.x, differences.CENTRAL_STEP * unit_steps, box)
        precision = float(np.clip(self._tolerance / 4 / expansion.leverage, *_PRECISION_LIMITS))
        wall = measure_wall(works, inside, outside, unit_steps=unit_steps, box=box, precision=precision)
        if wall is None:
            return False
        cosines = [expansion.direction_of(wall) @ expansion.direction_of(known) for known in self.walls]
        if not always and max(cosines, default=0.0) > _SAME_WALL:
            return False
        self.walls.append(wall)
        return True
