"""Constraints near a point. A bound is known; a wall, beyond which the objective is infinite, is found by trying."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._typing import Array

Works = Callable[[Array], Array]
"""Marks the points of a batch at which the objective is finite."""

_NEAREST_CROSSING = 1e-5
"""In unit steps. A point that is chosen for being well inside is no closer to a wall than this."""

_LEAST_INCIDENCE = 1e-3
"""The cosine of the most glancing angle at which a line is expected to meet a wall."""

_INVOLVED = 0.02
"""A constraint involves the coordinates whose unit step changes it by this share of the most that any does."""


@dataclass(frozen=True)
class Constraint:
    """The half-space of the points x with normal @ (x - point) <= 0."""

    normal: Array
    point: Array
    involved: Array
    """Marks the coordinates that it restricts."""
    outside: Array | None = None
    """For a wall, a point just beyond it. A bound has none."""

    @classmethod
    def bound(cls, box: Box, x: Array, coordinate: int) -> "Constraint":
        """The nearer of a coordinate's two bounds."""
        involved = np.arange(len(x)) == coordinate
        is_upper = box.upper[coordinate] - x[coordinate] < x[coordinate] - box.lower[coordinate]
        return cls(
            normal=involved * (1.0 if is_upper else -1.0),
            point=np.where(involved, box.upper if is_upper else box.lower, x),
            involved=involved,
        )

    @classmethod
    def wall(cls, normal: Array, *, point: Array, outside: Array, unit_steps: Array) -> "Constraint":
        effects = np.abs(normal) * unit_steps
        return cls(normal, point, involved=effects > _INVOLVED * effects.max(), outside=outside)

    @property
    def is_bound(self) -> bool:
        return self.outside is None


def crossings(works: Works, origin: Array, moves: Array, *, least: float, precision: float) -> tuple[Array, Array]:
    """The shares of each move between which the objective turns infinite, to a relative ``precision``.

    It must be finite at ``origin`` and infinite after each whole move. The bisection is on a log scale from ``least``.
    """
    low, high = np.full(len(moves), least), np.ones(len(moves))
    for _ in range(int(np.ceil(np.log2(max(-np.log(least) / precision, 1.0))))):
        middle = np.sqrt(low * high)
        is_inside = works(origin + middle[:, None] * moves)
        low, high = np.where(is_inside, middle, low), np.where(is_inside, high, middle)
    return low, high


def well_inside(works: Works, x: Array, steps: Array, box: Box) -> Array:
    """A point about ``steps`` from ``x`` that is clear of every wall and bound there."""
    down, up = box.room(x)
    moves = np.vstack([np.diag(np.minimum(steps, up)), -np.diag(np.minimum(steps, down))])
    is_inside = works(x + moves)
    if not is_inside.any():  # an acute corner, into which no axis leads
        moves = np.clip(steps * np.random.default_rng(0).standard_normal((2 * len(moves), len(x))), -down, up)
        is_inside = works(x + moves)
    inwards = moves[is_inside].sum(axis=0) / max(np.sqrt(is_inside.sum()), 1)
    candidate = x + np.clip(inwards, -down, up)
    return candidate if works(candidate[None])[0] else x


def measure_wall(
    works: Works, inside: Array, outside: Array, *, unit_steps: Array, box: Box, precision: float
) -> Constraint | None:
    """The wall between two points, with its normal to a relative ``precision``. None if the failure is isolated.

    From a point just inside, the distances to a plane along the axes are the reciprocals of its normal's elements.
    """
    move = outside - inside
    length = float(np.linalg.norm(move / unit_steps))
    least = min(_NEAREST_CROSSING / length, precision)
    (low,), (high,) = crossings(works, inside, move[None], least=least, precision=precision)
    origin = inside + low * (1 - precision) * move

    down, up = box.room(origin)
    reach = low * length * unit_steps / 2
    moves = np.vstack([np.diag(np.minimum(reach, up)), -np.diag(np.minimum(reach, down))])
    moves = moves[~works(origin + moves)]
    if not len(moves):
        return None
    shares = np.mean(crossings(works, origin, moves, least=_LEAST_INCIDENCE * precision, precision=precision), axis=0)
    normal = (np.sign(moves) / (shares * np.abs(moves).sum(axis=1))[:, None]).sum(axis=0)
    if not normal @ move > 0:
        return None
    return Constraint.wall(normal, point=inside + low * move, outside=inside + high * move, unit_steps=unit_steps)


def free_directions(binding: Sequence[Constraint], unit_steps: Array) -> Array:
    """Columns that span the moves along all the constraints. A coordinate that they hold still has a row of zeros."""
    if not binding:
        return np.diag(unit_steps)
    normals = np.array([constraint.normal * constraint.involved * unit_steps for constraint in binding])
    free = null_space(normals / np.linalg.norm(normals, axis=1, keepdims=True), rcond=_INVOLVED)
    return np.where(np.abs(free) > linalg.RANK_TOLERANCE, free, 0.0) * unit_steps[:, None]
