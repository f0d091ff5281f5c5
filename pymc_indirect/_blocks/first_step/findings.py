"""What a block's first step found, and the starting points that later searches take from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_indirect._blocks.criterion import values_at
from pymc_indirect._graph.editing import cached, free_ancestors
from pymc_indirect._graph.space import Space
from pymc_indirect._typing import Array

if TYPE_CHECKING:
    from pymc_indirect._blocks.quadratic import QuadraticBlock


@dataclass(frozen=True)
class Findings:
    """What the first step learned. A block stores it as one vector, so that copies of the model have it."""

    jagged: bool
    identified: bool
    unimodal: bool
    """Whether the last global search found one smooth optimum and no rival."""
    continued: bool
    """Whether this estimate came from the one before it, without a global search."""
    company: int
    """How many other terms the model had."""
    evaluations: int
    misfit: float
    """The J statistic of the last global search."""
    estimate: Array
    """In the order of the variables' names, since a copy of a model may list them in another."""

    @classmethod
    def of(cls, block: "QuadraticBlock") -> "Findings":
        stored = block.get("first_step")
        jagged, identified, unimodal, continued = map(bool, stored[:4])
        return cls(jagged, identified, unimodal, continued, int(stored[4]), int(stored[5]), stored[6], stored[7:])

    def store(self, block: "QuadraticBlock") -> None:
        flags = [self.jagged, self.identified, self.unimodal, self.continued]
        block.set("first_step", [*flags, self.company, self.evaluations, self.misfit, *self.estimate])


def company(block: "QuadraticBlock") -> int:
    return len(block.model.observed_RVs) + sum(p.name != block.name for p in block.model.potentials)


def awaits_company(block: "QuadraticBlock") -> bool:
    """Whether a block that cannot identify its parameters has since been joined by other terms."""
    findings = Findings.of(block)
    return block.covariance_varies and not findings.identified and findings.company != company(block)


def own_space(block: "QuadraticBlock") -> Space | None:
    g = block.tensor("discrepancy")
    rvs = cached(block.model, ("ancestors", g), lambda: free_ancestors(block.model, [g]))
    return Space.of(block.model, rvs) if rvs else None


def values_at_estimate(block: "QuadraticBlock") -> Callable[[str], Array]:
    space = own_space(block)
    assert space is not None
    return values_at(block, space, estimates([block], space)[0])


def estimates(blocks: Sequence["QuadraticBlock"], space: Space) -> Array:
    """The blocks' first-step estimates as points of a space that may have more, or fewer, variables."""
    points = np.tile(space.centre, (len(blocks) + 1, 1))
    for point, block in zip(points, blocks, strict=False):
        own, estimate = own_space(block), Findings.of(block).estimate
        if own is not None and own.size == len(estimate):
            at = positions(space, own)
            point[at] = points[-1, at] = estimate
    points = points[: len(blocks) + (len(blocks) > 1)]  # the last one joins the blocks' estimates
    return points[space.box.contains(points)]


def positions(space: Space, own: Space) -> Array:
    return np.r_[tuple(space.slices[rv] for rv in sorted(own.rvs, key=lambda rv: rv.name))]


def candidates(space: Space, rng: np.random.Generator, count: int = 0) -> Array:
    """Starting points: the initial point, prior draws, and points of order one where the prior is diffuse.

    Under a prior such as N(0, 100), nearly every draw can overflow a simulator or sit on a plateau.
    """
    draws = space.draw(count or max(30, 8 * space.size), rng)
    low, high = np.quantile(space.unconstrained.forward(space.sample), [0.001, 0.999], axis=0)
    diffuse = (low < 1) & (high > -1) & (space.box.scale > 3) & (high > 2)
    modest = space.unconstrained.backward(rng.uniform(-2, 2, (len(draws) // 3, space.size)))
    extra = np.where(diffuse, modest, draws[: len(modest)]) if diffuse.any() else draws[:0]
    return np.vstack([space.centre, draws, extra])
