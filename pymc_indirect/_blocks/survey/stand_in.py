"""A cheaper objective on which a global search of per-observation moments explores, before it finishes on the real one.

It has a subsample in place of very many rows, and the parameters that enter linearly are concentrated out. It only says
where the last descent starts: the estimate, its check and its errors are those of the real objective.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.description import SHARES, SUM_OF_SOME_ROWS
from pymc_indirect._blocks.discrepancy import cross_products
from pymc_indirect._blocks.survey.survey import Survey
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.jagged import is_jagged
from pymc_indirect._numerics.optimize.concentration import Concentrated, find_linear_part
from pymc_indirect._numerics.optimize.estimate import Estimate, estimate_near
from pymc_indirect._numerics.optimize.objective import LinearPart, Objective, Optimum
from pymc_indirect._numerics.optimize.search import Search
from pymc_indirect._numerics.optimize.tolerances import APPROXIMATE, HOPELESS
from pymc_indirect._typing import Array

# A subsample has so many rows for each statistic, but at least a number. It is used if it is this small a share.
_ROWS_PER_STATISTIC = 40
_FEWEST_ROWS = 2000
_LARGEST_SHARE = 0.25

_REACHES = (1.0, 0.2, 0.02)
"""Linearity is tested from the initial point to the first of these shares of the way to a prior draw that works."""

_OFF_CENTRE = 0.01
"""It starts this share of the way to another draw, since a product of parameters has no slope at zero."""


@dataclass(frozen=True)
class StandIn:
    """Its methods take the real criterion, so that it serves under any weights."""

    survey: Survey
    subsample: int | None
    """The number of rows."""
    linear: LinearPart | None
    """With the slopes of g, on the subsample if there is one."""

    @classmethod
    def of(cls, criterion: Criterion, survey: Survey) -> "StandIn | None":
        """None if there is nothing to gain. A budget pays for no test of linearity."""
        space = criterion.space
        has_rows = all(term.block.has(SHARES) for term in criterion.terms)
        if not has_rows or criterion.rest is not None or criterion.continuous or survey.budgeted or space.discrete:
            return None
        subsample = _subsample_size(criterion)
        linear = _linear_part(criterion.on_subsample(subsample))
        return None if subsample is None and linear is None else cls(survey, subsample, linear)

    def _before_concentration(self, criterion: Criterion, jagged: bool = False) -> Objective:
        criterion = criterion.on_subsample(self.subsample)
        linear = self.linear and replace(self.linear, slopes=criterion.factors[:, None] * self.linear.slopes)
        return replace(self.survey.objective(criterion.objective(jagged)), linear=linear)

    def objective(self, criterion: Criterion, jagged: bool = False) -> Objective:
        objective = self._before_concentration(criterion, jagged)
        return objective if self.linear is None else Concentrated(objective).objective

    def real_objective(self, criterion: Criterion, jagged: bool = False) -> Objective:
        """It spares evaluations by the slopes that are known."""
        if self.subsample is None:
            return self._before_concentration(criterion, jagged)
        return self.survey.objective(criterion.objective(jagged))

    def reweighted(self, criterion: Criterion, standardized: Array) -> Array:
        """The objective's t under new weights, from its t under others in the same units."""
        if self.linear is None:
            return standardized
        return Concentrated(self._before_concentration(criterion)).after_best_move(standardized)

    def evaluated(self, criterion: Criterion, points: Array) -> Array:
        """Where the blocks were evaluated for these points."""
        return points if self.linear is None else Concentrated(self._before_concentration(criterion)).pinned(points)

    def completed(self, criterion: Criterion, x: Array) -> Array | None:
        """The point of the real objective that ``x`` stands for; None if there is none."""
        return x if self.linear is None else Concentrated(self._before_concentration(criterion)).completed(x)

    def has_misled(self, real: Objective, optimum: Optimum, *, at_wall: bool) -> bool:
        """A subsample may lack the few rows that make a wall, or that keep a parameter off a plateau."""
        return self.subsample is not None and (at_wall or real.is_degenerate(optimum))

    def estimate(
        self, criterion: Criterion, rng: np.random.Generator, starts: int | None, *, jagged: bool
    ) -> Estimate | None:
        """The checked optimum of the real objective; None if the stand-in has misled, so that a full search is due."""
        objective = self.objective(criterion, jagged)
        search = None
        ends = [criterion.space.initial_point]
        if objective.active.any():
            search = self.survey.of_coordinates(objective.active).search(objective, rng, least=starts)
            ends = promising_ends(search)

        real = self.real_objective(criterion, jagged)
        points = [x for x in (self.completed(criterion, end) for end in ends) if x is not None]
        if len(points) < len(ends) or not np.isfinite(real.evaluate(np.array(points))).all():
            return None
        if search is not None and search.objective.jagged and not jagged:
            real = replace(real, jagged=really_jumps(real, points[0]))
        found = sorted((estimate_near(real, x) for x in points), key=lambda one: one.optimum.value)
        best = found[0]
        if not best.converged or self.has_misled(real, best.optimum, at_wall=best.verdict.at_wall):
            return None

        others = [one.optimum for one in found[1:] if not self.has_misled(real, one.optimum, at_wall=False)]
        best = replace(best, others=others, shortcut=self._describe(criterion))
        if search is None:
            return replace(best, missed_chance=0.0, is_closed_form=self.subsample is None)
        return replace(best, **search.agreement)

    def _describe(self, criterion: Criterion) -> str:
        parts = [] if self.subsample is None else [f"on a subsample of {self.subsample} rows"]
        if self.linear is not None:
            space = criterion.space
            names = [rv.name for rv, span in space.slices.items() if self.linear.coordinates[span].all()]
            parts.append(f"with {quoted(names)} concentrated out")
        return ", ".join(parts)


def really_jumps(real: Objective, x: Array) -> bool:
    """A stand-in's standard errors are far wider, so that curvature, or a plateau, can pass for jumps in it."""
    t, value = real.at(x)
    if not np.isfinite(value):
        return True
    others = real.active if real.linear is None else real.active & ~real.linear.coordinates
    steps = differences.unit_steps(real.standardized, x, t, real.box, only=others)
    return real.may_jump and is_jagged(real.standardized, x, steps, real.box, only=others)


def promising_ends(search: Search) -> list[Array]:
    """The optima of a stand-in that may be the best of the real objective, or close to it. The best comes first."""
    if not search.objective.jagged:
        search.finish(APPROXIMATE)
    limit = search.best.value + HOPELESS * search.objective.unit
    return [optimum.x for optimum in search.optima if optimum.value <= limit]


def _subsample_size(criterion: Criterion) -> int | None:
    blocks = [term.block for term in criterion.terms]
    size = max(_FEWEST_ROWS, _ROWS_PER_STATISTIC * criterion.size)
    is_possible = all(block.has(SUM_OF_SOME_ROWS) and size <= _LARGEST_SHARE * block.nobs for block in blocks)
    if not is_possible or all(cross_products(block, criterion.space) for block in blocks):
        return None
    return size


def _linear_part(criterion: Criterion) -> LinearPart | None:
    """The points of the test are always the same, so a fit finds those of the first step in the history."""
    space = criterion.space
    initial, (draw, other_draw) = space.initial_point, space.prior_sample[:2]
    seen = criterion.objective().active
    groups = [space.mask([rv]) for rv, span in space.slices.items() if seen[span].any()]

    def discrepancy(points: Array) -> Array:
        return criterion.standardized(points) / criterion.factors

    first = initial + _OFF_CENTRE * (other_draw - initial)
    if not groups or not space.box.contains(first) or not np.isfinite(at_first := discrepancy(first[None])).all():
        return None
    for reach in _REACHES:
        second = initial + reach * (draw - initial)
        if np.isfinite(at_second := discrepancy(second[None])).all():
            points, values = np.array([first, second]), np.vstack([at_first, at_second])
            found = find_linear_part(discrepancy, points, values, groups, space.box)
            return found if found.coordinates.any() else None
    return None
