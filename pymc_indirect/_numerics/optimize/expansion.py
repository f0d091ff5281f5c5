"""Quadratic expansions of an objective from fresh derivatives, and their Newton step along the constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.jagged import fit_trend, is_noise_faint
from pymc_indirect._numerics.optimize.archive import OutOfRoom
from pymc_indirect._numerics.optimize.model_based.separation import separating_plane
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.walls import Constraint
from pymc_indirect._typing import Array

_MARGIN = 1e-3
"""A step stops this share short of a bound, where simulators degenerate."""

_LONGEST_STEP = 10
"""In spreads of the prior, or in the coordinate's own size. Along a flat direction a Newton step has no other end."""


_SOLVER_WIDENING = 20
"""Of central differences on a costly function, which often rests on a solver with a tolerance."""

_MISFIT_CURVATURE_STEP = 0.02
"""Of the statistics' second differences, in unit steps. It is wide enough to average over a solver's tolerance."""

# The trend of jagged statistics is fitted to so many points for each coordinate, or to fewer if that is all there is
# room for. They have this standard deviation along each axis of the estimate's errors.
TREND_POINTS = 6
_FEWEST_TREND_POINTS = 3
_TREND_WIDTH = 0.5

_FAINT_NARROWING = 0.2
"""Either kind of trend is this much narrower where the noise is faint."""

FAINT_TEST_POINTS = 6
"""About what the test for faint noise takes for each coordinate, if the noise is faint."""

# That of a likelihood gives its errors too, so it spreads wider, and has so many points for each coefficient. It is
# fitted again until its axes change by less than a factor.
_LIKELIHOOD_TREND_WIDTH = 1.3
_POINTS_PER_COEFFICIENT = 8
_LIKELIHOOD_TREND_PASSES = 5
_SETTLED_AXES = 1.5


@dataclass(frozen=True)
class Step:
    move: Array
    gain: float
    """The fall in the objective that the expansion predicts."""
    length: float
    """In standard errors; or the gain if that is larger, as it is where the objective is linear."""
    walls: tuple[Constraint, ...] = ()
    bounds: tuple[Constraint, ...] = ()
    """Those that hold the step back."""


@dataclass(frozen=True)
class Expansion:
    """level + gradient's + |root s|^2 / 2, in the step s from an optimum whose derivatives are fresh."""

    objective: Objective
    optimum: Optimum
    level: float
    gradient: Array
    root: Array
    rest_hessian: Array
    unit_steps: Array
    noise: float = 0.0
    """The standard deviation of a jagged objective around it."""
    is_local: bool = True
    """Whether its derivatives are those at the point, and not of a trend around it."""

    @cached_property
    def _axes(self) -> Array:
        """Columns along which the curvature is one. A ridge holds still what differences cannot resolve."""
        objective = self.objective
        weights = np.linalg.norm(objective.root, axis=0)
        lightest = weights[weights > 0].min(initial=1.0)
        precisions = np.maximum(np.linalg.norm(self._metric, axis=0), 1 / objective.box.scale)
        system = np.vstack([self.root / precisions, linalg.RANK_TOLERANCE * lightest * np.eye(len(precisions))])
        return np.linalg.inv(np.linalg.qr(system, mode="r")) / precisions[:, None]

    @cached_property
    def _metric(self) -> Array:
        return self.objective.metric(self.optimum.jacobian, self.optimum.hessian_root)

    @property
    def _multiplier(self) -> float:
        """The length of the step, in standard errors, if nothing held it back."""
        return float(np.linalg.norm(self.gradient @ self._axes) / np.sqrt(self.objective.unit))

    @property
    def leverage(self) -> float:
        """How many standard errors the step moves for a relative error of one in the normal of a wall."""
        marginal_over_conditional = np.linalg.norm(self._axes, axis=1) * np.linalg.norm(self.root, axis=0)
        return float(self._multiplier * max(marginal_over_conditional.max(), 1.0))

    def step(self, walls: Sequence[Constraint] = ()) -> Step:
        """To the expansion's minimum inside the box and the walls."""
        box, x = self.objective.box, self.optimum.x
        longest = _LONGEST_STEP * np.maximum(box.scale, np.abs(x))
        down, up = box.room(x, share=1 - _MARGIN)
        to_bounds, to_limits = np.concatenate([up, down]), np.tile(longest, 2)
        to_walls = [max(wall.normal @ (wall.point - x), 0.0) for wall in walls]
        normals = np.vstack([np.eye(len(x)), -np.eye(len(x)), *(wall.normal for wall in walls)])
        slack = np.concatenate([np.minimum(to_bounds, to_limits), to_walls])

        scaled, binds = linalg.nearest_within(-self.gradient @ self._axes, normals @ self._axes, slack)
        move = np.clip(self._axes @ scaled, -np.minimum(down, longest), np.minimum(up, longest))
        gain = -float(self.gradient @ move + np.sum((self.root @ move) ** 2) / 2)
        at_bounds = np.flatnonzero(binds[: len(to_bounds)] & (to_bounds < to_limits)) % len(x)
        return Step(
            move=move,
            gain=gain,
            length=max(float(np.linalg.norm(self._metric @ move)), gain / self.objective.unit),
            walls=tuple(wall for wall, holds in zip(walls, binds[len(to_bounds) :], strict=True) if holds),
            bounds=tuple(Constraint.bound(box, x + move, j) for j in at_bounds.tolist()),
        )

    def wall_among(self, points: Array, fails: Array, tolerance: float) -> Constraint | None:
        """The plane between these points, if they fix it well enough to place the optimum to ``tolerance``."""
        x, to_scaled = self.optimum.x, np.linalg.inv(self._axes)
        offsets = (points - x) @ to_scaled.T
        plane = separating_plane(offsets, fails)
        if plane is None or self._multiplier * np.linalg.norm(plane.normal_root) > tolerance:
            return None
        normal = plane.normal @ to_scaled
        return Constraint.wall(
            normal,
            point=x + self._axes @ plane.normal * plane.distance,
            outside=points[fails][np.linalg.norm(offsets[fails], axis=1).argmin()],
            unit_steps=self.unit_steps,
        )

    def retreat(self, step: Step) -> Array:
        """A move as long as ``step``, straight away from the walls that hold it back, and along the bounds that do."""
        normals = np.array([self.direction_of(constraint) for constraint in (*step.walls, *step.bounds)])
        scaled = np.linalg.lstsq(normals, -1.0 * (np.arange(len(normals)) < len(step.walls)))[0]
        return self._axes @ scaled * np.linalg.norm(np.linalg.solve(self._axes, step.move)) / np.linalg.norm(scaled)

    def direction_of(self, constraint: Constraint) -> Array:
        """Its unit normal, in coordinates where the curvature is one."""
        normal = constraint.normal @ self._axes
        return normal / np.linalg.norm(normal)


def _absolute_root(hessian: Array, gradient: Array, x: Array, objective: Objective) -> Array:
    """A root of the Hessian with its eigenvalues made positive.

    At a bound it need not be definite, so coordinates that a bound holds are first cut off from the others.
    """
    down, up = objective.box.room(x)
    is_held = np.where(gradient > 0, down, up) * np.abs(np.diag(hessian)) < _MARGIN * np.abs(gradient)
    coupled = np.outer(~is_held, ~is_held) | np.eye(len(x), dtype=bool)
    return linalg.root(hessian * coupled, absolute=True)


def _expansion(objective: Objective, optimum: Optimum, jacobian: Array, level: Array, unit_steps: Array) -> Expansion:
    """Gauss-Newton's, from the Jacobian of t and its ``level``."""
    x = optimum.x
    gradient, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
    hessian_root = np.zeros((0, len(x)))
    if objective.rest is not None:
        precisions = np.linalg.norm(optimum.hessian_root, axis=0)
        if objective.is_likelihood and objective.costly:
            gradient, hessian = differences.along_principal_axes(objective.rest, x, objective.box, precisions)
        else:
            with_gradient = objective.rest_with_gradient
            gradient, hessian = differences.gradient_and_hessian(
                objective.rest, x, objective.box, precisions, with_gradient
            )
        hessian_root = _absolute_root(hessian, gradient, x, objective)
    if objective.is_likelihood:
        unit_steps = 1 / np.maximum(np.linalg.norm(hessian_root, axis=0), 1 / objective.box.scale)
    weighted = objective.root @ jacobian
    rise = (np.sum((objective.root @ level) ** 2) - np.sum((objective.root @ optimum.standardized) ** 2)) / 2
    return Expansion(
        objective,
        replace(optimum, jacobian=jacobian, hessian_root=hessian_root),
        level=optimum.value + rise,
        gradient=objective.root @ level @ weighted + gradient,
        root=np.vstack([weighted, hessian_root]),
        rest_hessian=hessian,
        unit_steps=unit_steps,
    )


def smooth_expansion(objective: Objective, optimum: Optimum, room: float) -> Expansion:
    """It leaves out the statistics' second derivatives. Little ``room`` for evaluations allows forward differences."""
    x, t = optimum.x, optimum.standardized
    if objective.is_likelihood:
        return _expansion(objective, optimum, optimum.jacobian, t, objective.box.scale)
    if room < 4 * objective.active.sum():
        unit_steps = 1 / np.maximum(np.linalg.norm(optimum.jacobian, axis=0), 1 / objective.box.scale)
        steps = differences.CENTRAL_STEP * unit_steps
        jacobian = differences.forward(objective.standardized, x, t, steps, objective.box)
    else:
        unit_steps = objective.unit_steps(x, t, optimum.jacobian)
        # Beside a wall the differences are one-sided, and must stay short.
        widening = _SOLVER_WIDENING if objective.costly and not optimum.blocked else 1
        jacobian = objective.careful_jacobian(x, t, widening * unit_steps)
        unit_steps = objective.unit_steps(x, t, jacobian)  # where it vanishes, this looks farther out, as at a saddle
    return _expansion(objective, optimum, jacobian, t, unit_steps)


def with_misfit_curvature(expansion: Expansion) -> Expansion:
    """With the statistics' second derivatives, which matter where the misfit is large or the Jacobian singular."""
    objective, x = expansion.objective, expansion.optimum.x
    cotangent = objective.root @ expansion.optimum.standardized @ objective.root
    steps = np.maximum(_MISFIT_CURVATURE_STEP * expansion.unit_steps, differences.SMALLEST_CURVATURE_STEP * np.abs(x))
    _, second = differences.quadratic_model(lambda at: objective.standardized(at) @ cotangent, x, steps, objective.box)
    weighted = objective.root @ expansion.optimum.jacobian
    hessian = weighted.T @ weighted + second + expansion.rest_hessian
    return replace(expansion, root=_absolute_root(hessian, expansion.gradient, x, objective))


def trend_expansion(objective: Objective, optimum: Optimum, room: float) -> Expansion:
    """Of a jagged objective, by regression on points around the optimum."""
    if objective.is_likelihood:
        return _likelihood_trend(objective, optimum)
    axes = objective.error_axes(optimum)
    can_test = room > (_FEWEST_TREND_POINTS + FAINT_TEST_POINTS) * (len(axes) + 1)
    is_faint = can_test and is_noise_faint(objective.standardized, optimum.x, axes, objective.box)
    room -= is_faint * len(axes) * (FAINT_TEST_POINTS + 1)
    axes = axes * (_FAINT_NARROWING if is_faint else 1.0)
    count = int(min(TREND_POINTS * (len(axes) + 1), room - 1))
    if count < _FEWEST_TREND_POINTS * (len(axes) + 1):
        raise OutOfRoom
    trend = fit_trend(objective.standardized, optimum.x, _TREND_WIDTH * axes, objective.box, count, cross_terms=False)
    unit_steps = 1 / np.maximum(np.linalg.norm(trend.jacobian, axis=0), 1 / objective.box.scale)
    expansion = _expansion(objective, optimum, trend.jacobian, trend.level, unit_steps)
    actual, fitted = (((t @ objective.root.T) ** 2).sum(axis=1) / 2 for t in (trend.values, trend.fitted))
    return replace(expansion, noise=trend.spread(actual - fitted), is_local=is_faint)


def _likelihood_trend(objective: Objective, optimum: Optimum) -> Expansion:
    x, size = optimum.x, len(optimum.x)
    count = _POINTS_PER_COEFFICIENT * (size + 1) * (size + 2) // 2
    axes = objective.error_axes(optimum)

    def function(points: Array) -> Array:
        return objective.evaluate(points)[:, None]

    is_faint = is_noise_faint(function, x, axes, objective.box)
    width = _LIKELIHOOD_TREND_WIDTH * (_FAINT_NARROWING if is_faint else 1.0)
    for _ in range(_LIKELIHOOD_TREND_PASSES):
        trend = fit_trend(function, x, width * axes, objective.box, count, cross_terms=True)
        gradient, hessian = trend.jacobian[0], trend.hessians[0]
        optimum = replace(optimum, hessian_root=_absolute_root(hessian, gradient, x, objective))
        used, axes = axes, objective.error_axes(optimum)
        if np.abs(np.log(np.linalg.svd(np.linalg.solve(used.T, axes.T))[1])).max() < np.log(_SETTLED_AXES):
            break
    return Expansion(
        objective,
        optimum,
        level=float(trend.level[0]),
        gradient=gradient,
        root=optimum.hessian_root,
        rest_hessian=hessian,
        unit_steps=1 / np.maximum(np.linalg.norm(optimum.hessian_root, axis=0), 1 / objective.box.scale),
        noise=trend.spread((trend.values - trend.fitted)[:, 0]),
        is_local=is_faint,
    )
