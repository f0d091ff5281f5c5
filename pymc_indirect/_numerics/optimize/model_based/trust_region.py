"""A derivative-free trust-region method for least squares, which evaluates in batches.

Like POUNDERS (Wild, 2017) and tranquilo (Gabler and others, 2024), it models each statistic and not their sum of
squares. A batch holds the model's best step, and probes that teach the model what it knows least. Unlike those methods
it starts from any earlier evaluations, takes a second and cheap term such as a prior, and stops when the optimum is
known to a share of a standard error. A likelihood has no statistics, so its value is modelled.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.archive import Archive, batch_size
from pymc_indirect._numerics.optimize.model_based.quadratic_model import QuadraticModel, least_known_directions
from pymc_indirect._numerics.optimize.model_based.separation import separating_plane
from pymc_indirect._numerics.optimize.model_based.subproblem import Subproblem
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.tolerances import HOPELESS, is_hopeless
from pymc_indirect._typing import Array

# The radius is a share of the box's scale.
_FIRST_RADIUS = 0.7
_FIRST_LOCAL_RADIUS = 0.03
_LARGEST_RADIUS = 1e3
_SMALLEST_RADIUS = 1e-12

# The gain is the actual decrease over the promised one. After a good one the radius grows to a multiple of the step.
# After a poor one it shrinks, but only a little if the model did not know its slopes.
_GOOD_GAIN = 0.7
_POOR_GAIN = 0.1
_GROWTH = 3.0
_SHRINKAGE_LIMITS = (0.1, 0.5)
_UNINFORMED_SHRINKAGE = 0.8

_INTERIOR = 0.9
"""A step shorter than this share of the radius was not cut short by it."""

_STALLED = 0.01
"""A descent has stalled, at a kink or in noise, when the whole region is this share of the tolerance."""

# It is on a flat if over so many iterations it has gained less than the tolerance squared, or this, in each.
_FLAT_ITERATIONS = 5
_FLAT_DECREASE = 1e-3

_MARGIN = 0.03
"""A step stops this share short of a bound, where simulators degenerate."""

_MOST_SENSITIVE = 3.0
"""The region is narrowed along a coordinate that moves the statistics this many times as much as the least."""

# Probes lie this share of a step from its end. Closer ones would give better slopes, but only if there are no jumps.
_PROBE_SHARE = 0.25
_SHORTEST_PROBE = 1e-8

# On a jagged function the region never shrinks below so many standard errors for each root of a coordinate, unless that
# is more than a share of the box's scale. A step is taken even if it is worse by the slack, since a jump may explain
# it.
_JAGGED_WIDTH = 1.4
_WIDEST_JAGGED = 0.5
_JAGGED_SLACK = 1.0

# Points in the model, for each coordinate.
_NEIGHBOURS = 6
_JAGGED_NEIGHBOURS = 15

_OUTLIER = 1e4
"""A change this many times the misfit, as from a function that returns 1e10 where it has no solution, is a failure."""

# A descent is abandoned when, at the pace of its last few iterations, many more would leave it far above the best.
_PACE_ITERATIONS = 3
_HOPELESS_ITERATIONS = 15

_ON_WALL = 0.99
"""A step that covers this share of the distance to a wall is held by it."""

_SHRINKAGE_AT_WALL = 0.85
"""Half of the steps to a wall's likeliest place should fail, so that says little against the radius."""


class _Plan(NamedTuple):
    step: Array
    decrease: float
    error: float
    """Of the step, in standard errors, because the slopes are uncertain."""
    slope_error: float
    """The length of a finite difference, in radii, that would give slopes as poor as the worst of the model's."""


class TrustRegion:
    """From the archive's point at position ``start``. It can be run again, to a finer tolerance."""

    name = "model-based trust region"

    rough_tolerance = 0.7

    def __init__(self, archive: Archive, start: int, *, local: bool = False) -> None:
        self.archive = archive
        self.box = archive.objective.box
        self.active = archive.objective.active
        self.centre = start
        self.radius = _FIRST_LOCAL_RADIUS if local else _FIRST_RADIUS
        self._units = self.box.scale
        self._jacobian = np.zeros((archive.standardized.shape[1], len(self.x)))
        self._hessian_root = np.zeros((0, len(self.x)))
        self._rng = np.random.default_rng(start)
        self._succeeded = False
        self._met_wall = False
        self._on_wall = False
        self._probe_factor = 1.0
        self._values: list[float] = []

    @property
    def objective(self) -> Objective:
        return self.archive.objective

    @property
    def jagged(self) -> bool:
        return self.objective.jagged

    @property
    def x(self) -> Array:
        return self.archive.points[self.centre]

    @property
    def t(self) -> Array:
        return self.archive.standardized[self.centre]

    @property
    def value(self) -> float:
        return float(self.archive.values[self.centre])

    def run(self, tolerance: float, known: Sequence[Optimum] = (), until: float = np.inf) -> Optimum:
        """Descend to within ``tolerance`` standard errors of an optimum, or ``until`` the archive has that size.

        If the descent comes into the basin of a ``known`` optimum, that optimum itself is returned.
        """
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # far from the data, the model may overflow
            return self._run(tolerance, known, until)
        self._jacobian = np.nan_to_num(self._jacobian, posinf=0.0, neginf=0.0)
        self._hessian_root = np.nan_to_num(self._hessian_root, posinf=0.0, neginf=0.0)
        return self._optimum(at_rest=False)

    def move_to(self, optimum: Optimum) -> None:
        self.centre = self.archive.row_of(optimum)

    def _run(self, tolerance: float, known: Sequence[Optimum], until: float) -> Optimum:
        archive = self.archive
        self._values = [self.value]
        goal = known[0].value + HOPELESS * self.objective.unit if known else np.inf
        if not self._sensitivities.any() and (self.jagged or self._has_close_neighbours()):
            self._plan()  # its slopes shape the region
        while True:
            for other in known:
                if self.value >= other.value - _JAGGED_SLACK * self.jagged and archive.explained_by(other, self.centre):
                    return other
            plan = self._plan()
            is_interior = np.linalg.norm(plan.step @ self._region) < _INTERIOR
            if is_interior and self._length(plan.step) + plan.error < tolerance:
                return self._optimum(at_rest=True)
            if self._has_stalled(tolerance) or self._is_flat(plan, tolerance):
                return self._optimum(at_rest=not self._met_wall and not self.jagged)
            if self.objective.rules_out((self.x + plan.step)[None])[0]:  # the check follows such a wall at no cost
                return replace(self._optimum(at_rest=False), blocked=True)
            gives_up = is_hopeless(self._values, goal, window=_PACE_ITERATIONS, iterations_left=_HOPELESS_ITERATIONS)
            if gives_up or not archive.room or len(archive) >= until:
                # More points would only average over a jagged function's jumps.
                is_close = is_interior and self._length(plan.step) < 1 and plan.error < 1
                return self._optimum(at_rest=bool(self.jagged and is_close))
            self._advance(plan, int(min(batch_size(len(self._axes)), np.ceil(until - len(archive)))))

    def _optimum(self, *, at_rest: bool) -> Optimum:
        blocked = self._on_wall or (self._met_wall and not at_rest)
        return Optimum(self.x, self.value, self.t, self._jacobian, self._hessian_root, at_rest, blocked)

    @property
    def _metric(self) -> Array:
        return self.objective.metric(self._jacobian, self._hessian_root)

    @property
    def _sensitivities(self) -> Array:
        """Rows that say how much each coordinate moves what is modelled, which a cheap rest is not."""
        return self._hessian_root if self.objective.is_likelihood else self._jacobian

    def _has_close_neighbours(self) -> bool:
        """If an earlier descent came here, the radius starts from the distance of its points."""
        distances = np.sort(np.linalg.norm((self.archive.points - self.x) / self._units, axis=1))
        enough = 2 * int(self.active.sum()) + 2
        if len(distances) <= enough or not 0 < _GROWTH * distances[enough] < self.radius:
            return False
        self.radius = _GROWTH * distances[enough]
        return True

    def _has_stalled(self, tolerance: float) -> bool:
        extent = self.radius * np.linalg.norm(self._metric * self._units)
        is_tiny = extent < _STALLED * tolerance and self.radius < _STALLED
        return self.radius < _SMALLEST_RADIUS or bool(is_tiny and not self.jagged)

    def _is_flat(self, plan: _Plan, tolerance: float) -> bool:
        """Along a valley that the data hardly tilt, steps stay long while the objective no longer falls."""
        if self.jagged or len(self._values) <= _FLAT_ITERATIONS:
            return False
        recent = self._values[-1 - _FLAT_ITERATIONS] - self.value
        return recent + plan.decrease < min(tolerance**2, _FLAT_DECREASE) * self.objective.unit * _FLAT_ITERATIONS

    def _length(self, step: Array) -> float:
        return float(np.linalg.norm(self._metric @ step))

    def _covariance_root(self, width: float, widest: float) -> Array:
        """Of ``width`` standard errors, but of at most ``widest`` times the box's scale."""
        scale = self.box.scale
        root = self._metric * scale / width
        triangle = np.linalg.qr(np.vstack([root, np.eye(len(scale)) / widest]), mode="r")
        return np.linalg.inv(triangle).T * scale

    def _shape_region(self) -> None:
        """Steps s in the region have |s @ _region| <= 1. The model sees them as s @ _to_model."""
        active = self.active
        root = np.diag(self.radius * self._units)
        if self.jagged and self._sensitivities.any():
            root = np.vstack([root, self._covariance_root(_JAGGED_WIDTH * np.sqrt(active.sum()), _WIDEST_JAGGED)])
        self._region = np.linalg.inv(np.linalg.qr(root, mode="r"))
        self._axes = np.zeros((active.sum(), len(active)))
        self._axes[:, active] = np.linalg.qr(root[:, active], mode="r")
        self._to_model = np.zeros(self._axes.T.shape)
        self._to_model[active] = np.linalg.inv(self._axes[:, active])

    @property
    def _modelled(self) -> Array:
        return self.archive.values[:, None] if self.objective.is_likelihood else self.archive.standardized

    def _changes(self) -> tuple[Array, Array]:
        """What is modelled, at every point less at the centre; and a mask of the points that count as no failure."""
        modelled = self._modelled
        changes = modelled - modelled[self.centre]
        return changes, np.abs(changes).max(axis=1) < _OUTLIER * max(np.abs(modelled[self.centre]).max(), 1.0)

    def _neighbours(self, x: Array) -> tuple[Array, Array]:
        """Their offsets from ``x``, and their ``_changes``."""
        changes, usable = self._changes()
        offsets = (self.archive.points - x) @ self._to_model
        distances = np.linalg.norm(offsets, axis=1)
        usable &= self.jagged | (distances > _SMALLEST_RADIUS)
        count = (_JAGGED_NEIGHBOURS if self.jagged else _NEIGHBOURS) * (offsets.shape[1] + 1)
        rows = np.flatnonzero(usable)[np.argsort(distances[usable], kind="stable")[:count]]
        return offsets[rows], changes[rows]

    def _plan(self) -> _Plan:
        objective, x = self.objective, self.x
        self._shape_region()
        offsets, changes = self._neighbours(x)
        if not offsets.any():
            return _Plan(np.zeros(len(x)), decrease=0.0, error=np.inf, slope_error=np.inf)
        model = QuadraticModel(offsets, changes, jagged=self.jagged)
        slopes = model.jacobian(np.zeros(offsets.shape[1])) @ self._to_model.T
        residual = objective.root @ self.t
        if objective.is_likelihood:
            root, cotangent, gradient = np.empty((0, 1)), np.ones(1), slopes[0]
            self._hessian_root = linalg.root(model.hessian(cotangent)) @ self._to_model.T
        else:
            root, cotangent, self._jacobian = objective.root, residual @ objective.root, slopes
            gradient, self._hessian_root = objective.quick_rest(x, self._hessian_root)

        curvature = self._hessian_root.T @ self._hessian_root
        fails = ~np.isfinite(self._modelled[:, 0])
        wall = separating_plane((self.archive.points - x) @ self._to_model, fails) if fails.any() else None
        subproblem = Subproblem(model, root, residual, self._to_model, gradient, curvature, wall)
        low, high = (1 - _MARGIN) * (self.box.lower - x), (1 - _MARGIN) * (self.box.upper - x)
        step, decrease = subproblem.solve(self._region, low, high)

        # An error in the objective's slope moves the optimum, except in the coordinates that a bound holds.
        free = (step > low) & (step < high)
        root = np.asarray(np.linalg.qr(np.linalg.inv(self._covariance_root(1.0, 1.0)).T[:, free], mode="r"))
        shift = np.linalg.solve(root.T, self._to_model[free] @ model.slope_root)
        roughness = model.roughness(cotangent) / self.objective.unit
        error = float(np.linalg.norm(shift)) * roughness if np.isfinite(roughness) else np.inf
        self._on_wall = bool(wall and step @ self._to_model @ wall.normal > _ON_WALL * wall.distance)
        if wall and self._on_wall:  # an error in its normal moves the optimum along it
            multiplier = abs(subproblem.derivatives(step)[0] @ self._axes.T @ wall.normal) / self.objective.unit
            error += multiplier * float(
                np.linalg.norm(np.linalg.solve(root.T, self._to_model[free] @ wall.normal_root))
            )
        return _Plan(step, decrease, error, slope_error=float(np.linalg.norm(model.slope_root, 2)))

    def _advance(self, plan: _Plan, batch: int) -> None:
        """Evaluate one batch, and move the centre and the radius."""
        archive, before = self.archive, self.value
        trial = self.x + plan.step
        has_trial = bool(plan.decrease > 0 and self.box.contains(trial))
        length = float(np.linalg.norm(plan.step @ self._region)) if has_trial else 1.0
        # After a success the next step will probably succeed too, so the probes go where it leads.
        probes = self._probes(trial if has_trial and self._succeeded else self.x, length, batch - has_trial)
        rows = archive.add(np.vstack([trial, probes]) if has_trial else probes)

        gain = (before - archive.values[rows[0]]) / plan.decrease if has_trial else -np.inf
        usable = self._changes()[1][rows] & np.isfinite(archive.values[rows])
        self._succeeded = gain > _POOR_GAIN
        self._met_wall = not usable.all()
        if usable[has_trial:].all():
            self._probe_factor = min(2 * self._probe_factor, 1.0)
        elif self.jagged:
            self._probe_factor /= 2

        best = int(rows[archive.values[rows].argmin()])
        tolerated = min(before, archive.values[best]) + _JAGGED_SLACK * self.objective.unit
        if self.jagged and has_trial and archive.values[rows[0]] < tolerated:
            self.centre = int(rows[0])
        elif archive.values[best] < before:
            self.centre = best
        self._values.append(self.value)

        informed = self.jagged or self._met_wall or plan.slope_error < max(length, _PROBE_SHARE)
        factor = (
            _SHRINKAGE_AT_WALL if self._on_wall and np.isinf(gain) else _radius_factor(gain, length, informed=informed)
        )
        self.radius = min(self.radius * factor, _LARGEST_RADIUS)
        self._rescale()

    def _rescale(self) -> None:
        """Priors may differ widely in vagueness, so the units move towards those that the statistics suggest."""
        sensitivity = np.linalg.norm(self._sensitivities, axis=0) * self.box.scale
        least = max(sensitivity[self.active].min(), float(np.linalg.norm(self.t)), 1.0)
        wanted = self.box.scale * np.minimum(1.0, _MOST_SENSITIVE * least / np.maximum(sensitivity, least))
        self._units = np.sqrt(self._units * wanted)

    def _probes(self, base: Array, length: float, count: int) -> Array:
        size = len(self._axes)
        if self.jagged:
            directions = np.linalg.qr(self._rng.standard_normal((size, size)))[0]
            distance = self._probe_factor
        else:
            directions = least_known_directions(self._neighbours(base)[0])
            distance = max(_PROBE_SHARE * length, _SHORTEST_PROBE / max(self.radius, _SHORTEST_PROBE))
        directions = directions * self._rng.choice([-1.0, 1.0], (size, 1))
        moves = distance * np.vstack([directions, -directions])[:count] @ self._axes

        # Beside a bound, each probe goes the way in which it loses less of its length.
        down, up = self.box.room(base)
        forward, backward = np.clip(moves, -down, up), np.clip(-moves, -down, up)
        turned = np.linalg.norm(backward @ self._region, axis=1) > np.linalg.norm(forward @ self._region, axis=1)
        return base + np.where(turned[:, None], backward, forward)


def _radius_factor(gain: float, length: float, *, informed: bool) -> float:
    """``length`` is the step's, in radii."""
    smallest, largest = _SHRINKAGE_LIMITS
    if gain > _GOOD_GAIN:
        return max(_GROWTH * length, largest)
    if gain > _POOR_GAIN:
        return max(length, largest)
    return float(np.clip(length / 2, smallest, largest)) if informed else _UNINFORMED_SHRINKAGE
