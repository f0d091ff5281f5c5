"""Coordinates on which t depends with constant slopes, and the objective that is left once they are solved for.

This is variable projection (Golub and Pereyra, 1973). With slopes B and the weights' root R, the best move of those
coordinates is -(R B)^+ R t, and a search need only visit the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._numerics.optimize.objective import LinearPart, Objective
from pymc_indirect._numerics.optimize.tolerances import APPROXIMATE
from pymc_indirect._typing import Array

_SHORT_MOVE = 0.37
"""Slopes are compared over a move and over this share of it, which no symmetry singles out."""

# Two changes in a statistic are equal if they agree to a share of their size, plus one of the statistic's own.
_AGREEMENT = 1e-8
_ROUNDING = 1e-12

_RANK_TOLERANCE = 1e-11
"""The slopes are exact but for rounding, so nearly collinear ones are still solved for."""

_MARGIN = 1e-6
"""A solution beyond a bound is put this share of the prior's spread inside it."""


def find_linear_part(function: Batched, points: Array, values: Array, groups: Sequence[Array], box: Box) -> LinearPart:
    """Which ``groups`` of coordinates have the same slopes at two distant ``points``, where ``values`` are known.

    It takes two evaluations for each group, and one for each coordinate that is linear.
    """
    first, second = points
    moves = np.array(groups) * (second - first)
    ahead, behind = np.split(function(np.vstack([first + _SHORT_MOVE * moves, second - moves])), 2)
    changes = values[1] - behind
    rounding = _ROUNDING * np.abs([*values, *ahead, *behind])
    rounding = np.maximum(rounding[:2].max(axis=0), rounding[2:].reshape(2, *changes.shape).max(axis=0))
    agrees = np.abs((ahead - values[0]) / _SHORT_MOVE - changes) <= _AGREEMENT * np.abs(changes) + rounding
    is_evident = _AGREEMENT * np.abs(changes) > rounding
    linear = np.array(groups)[agrees.all(axis=1) & is_evident.any(axis=1)].any(axis=0)

    slopes = np.empty((values.shape[1], 0))
    if linear.any():
        steps = (first + box.inward(first, box.scale)) - first
        slopes = (function(first + np.diag(steps)[linear]) - values[0]).T / steps[linear]
    if not np.isfinite(slopes).all():
        return LinearPart(np.zeros_like(linear), slopes[:, :0], first)
    return LinearPart(linear, slopes, anchor=first)


@dataclass(frozen=True)
class Concentrated:
    """Of an objective without a rest, whose ``linear`` part is known."""

    full: Objective

    @property
    def _linear(self) -> LinearPart:
        assert self.full.linear is not None
        return self.full.linear

    @cached_property
    def _best_move(self) -> Array:
        """Of the linear coordinates, as a matrix on t."""
        weighted = self.full.root @ self._linear.slopes
        directions, _ = linalg.column_space(weighted, _RANK_TOLERANCE)
        return -directions @ np.linalg.pinv(weighted @ directions) @ self.full.root

    def after_best_move(self, standardized: Array) -> Array:
        """What rows of t become once the linear coordinates are at their best."""
        return standardized + standardized @ self._best_move.T @ self._linear.slopes.T

    def pinned(self, points: Array) -> Array:
        """With the linear coordinates always at the same values, a history knows a point that comes again."""
        return np.where(self._linear.coordinates, self._linear.anchor, points)

    @cached_property
    def objective(self) -> Objective:
        """It has all the coordinates, and does not depend on the linear ones."""
        full, others = self.full, ~self._linear.coordinates

        def jacobian(x: Array) -> Array:
            assert full.exact_jacobian is not None
            return self.after_best_move(full.exact_jacobian(self.pinned(x)).T).T * others

        return replace(
            full,
            standardized=lambda points: self.after_best_move(full.standardized(self.pinned(points))),
            exact_jacobian=None if full.exact_jacobian is None else jacobian,
            seen=full.active & others,
            linear=None,
        )

    def completed(self, x: Array) -> Array | None:
        """``x`` with the linear coordinates at their best.

        None if the model belies its slopes there, or if a bound is in the way and the objective need not be convex.
        """
        full, box = self.full, self.full.box
        x = self.pinned(x)
        t = full.standardized(x[None])
        x[self._linear.coordinates] += self._best_move @ t[0]
        if not box.contains(x):
            if self.objective.active.any() or not np.isfinite(x).all():
                return None
            margin = _MARGIN * np.minimum(box.scale, box.upper - box.lower)
            x = box.off_bounds(np.clip(x, box.lower + margin, box.upper - margin))
        predicted = t[0] + self._linear.slopes @ (x - self._linear.anchor)[self._linear.coordinates]
        error = np.linalg.norm(full.whiten @ (full.standardized(x[None])[0] - predicted))
        return x if error < APPROXIMATE else None
