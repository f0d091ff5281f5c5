"""What a block's first step found, and the starting points that later searches take from it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pymc_indirect._blocks.base import Block
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._graph.editing import free_ancestors
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.state import cached
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

_PREFIX = "first_step_"


@dataclass(frozen=True)
class Findings:
    """Each field is a state ``first_step_<field>`` of the block, so that every copy of a model has its own."""

    estimate: Array
    """In the order of the variables' names, since a copy of a model may list them in another. Empty before any."""
    jagged: bool = False
    identified: bool = False
    """Whether the block identifies its parameters without the rest of the model."""
    unimodal: bool = False
    """Whether the last global search found one smooth optimum, and no other that fits nearly as well."""
    warm_started: bool = False
    """Whether this estimate is that optimum, followed to new data without a global search."""
    other_terms: int = 0
    """How many other potentials and observed variables the model had."""
    j_statistic: float = 0.0
    """At the last global search."""

    @classmethod
    def declare(cls, block: Block) -> None:
        for name, value in vars(cls(estimate=np.empty(0))).items():
            block.state(_PREFIX + name, value)

    @classmethod
    def of(cls, block: Quadratic) -> "Findings":
        states: dict[str, Any] = {field.name: block.get(_PREFIX + field.name)[()] for field in fields(cls)}
        return cls(**states)

    def store(self, block: Quadratic) -> None:
        for name, value in vars(self).items():
            block.set(_PREFIX + name, value)


def count_other_terms(block: Quadratic) -> int:
    return len(block.model.observed_RVs) + sum(potential.name != block.name for potential in block.model.potentials)


def needs_joint_first_step(block: Quadratic) -> bool:
    """Whether a block that cannot identify its parameters has since been joined by terms that might."""
    findings = Findings.of(block)
    return block.covariance_varies and not findings.identified and findings.other_terms != count_other_terms(block)


def own_space(block: Quadratic) -> Space:
    """The coordinates of the variables on which the block depends."""
    g = block.tensor("discrepancy")
    rvs = cached(block.model, ("ancestors", g), lambda: free_ancestors(block.model, [g]))
    if not rvs:
        raise InputError(f"{block.label} depends on no free parameter. Pass it at least one with a prior.")
    return Space.of(block.model, rvs)


def positions_by_name(space: Space, own: Space) -> Array:
    """Where the coordinates of ``own`` lie in ``space``, in the order of the variables' names."""
    return np.r_[tuple(space.slices[rv] for rv in sorted(own.rvs, key=lambda rv: rv.name))]


def first_step_estimates(blocks: Sequence[Quadratic], space: Space) -> Array:
    """The blocks' estimates as points of a space that may have more, or fewer, variables.

    With several blocks, a last point joins them all. Points outside the bounds are left out.
    """
    points = np.tile(space.initial_point, (len(blocks), 1))
    joined = space.initial_point.copy()
    for point, block in zip(points, blocks, strict=True):
        try:
            own = own_space(block)
        except InputError:  # pm.do has fixed all of its parameters
            continue
        estimate = block.get(_PREFIX + "estimate")
        if own.size == len(estimate):
            at = positions_by_name(space, own)
            point[at] = joined[at] = estimate
    if len(blocks) > 1:
        points = np.vstack([points, joined])
    points = space.box.off_bounds(points)
    return points[space.box.contains(points)]
