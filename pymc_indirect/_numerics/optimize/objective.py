"""What the optimisers minimise: |R t(x)|^2 / 2 + rest(x) inside a box, and its local derivatives.

t holds the standardised discrepancies, and R is a root of their weights. The rest is minus the log density of the rest
of the model, such as priors and penalties, and is cheap. A likelihood is an objective without t, whose rest is not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.bounds import Box, ValueAndGradient
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._numerics.optimize.tolerances import NEGLIGIBLE_EFFECT
from pymc_indirect._typing import Array

# Forward steps grow with the misfit, because the function's rounding error does, up to a share of the box's scale.
_FORWARD_STEP_PER_MISFIT = 0.01
_WIDEST_FORWARD_STEP = 1e-6

_REJECTION_LEVEL = 0.01

_WELL_DETERMINED = 3
"""A Jacobian gives a coordinate's unit step if the prior's spread moves t by more than this."""

# A column of the automatic Jacobian is used if it agrees with differences to a share of its length, or to so many
# standard errors over a unit step.
_RELATIVE_AGREEMENT = 0.01
_ABSOLUTE_AGREEMENT = 1e-7


@dataclass(frozen=True)
class Optimum:
    """Where a local search ended."""

    x: Array
    value: float
    standardized: Array
    jacobian: Array
    """Of t."""
    hessian_root: Array
    """C with C'C the Hessian of the rest."""
    at_rest: bool
    """Whether the descent saw no way further down. Only the check says whether that is convergence."""
    blocked: bool = False
    """Whether its last steps met points at which the objective is infinite."""


@dataclass(frozen=True)
class LinearPart:
    """The coordinates on which t depends with constant slopes."""

    coordinates: Array
    """A mask."""
    slopes: Array
    """With a column for each of them."""
    anchor: Array
    """The point at which the slopes were measured."""


@dataclass(frozen=True)
class Objective:
    standardized: Batched
    """t at a batch of points, in units of standard errors."""
    root: Array
    box: Box
    rest: Batched | None = None
    exact_jacobian: Callable[[Array], Array] | None = None
    """The Jacobian of t at one point, by automatic differentiation."""
    rest_with_gradient: ValueAndGradient | None = None
    """The same for a likelihood."""
    jagged: bool = False
    costly: bool = False
    """Whether evaluations take more time than a search's own arithmetic."""
    seen: Array | None = None
    """Marks the coordinates that t depends on, if it does not depend on all."""
    linear: LinearPart | None = None
    may_jump: bool = True
    """False if t is known to be smooth. Steep curvature could otherwise pass for jumps."""

    @classmethod
    def of_likelihood(cls, values: Batched, box: Box, with_gradient: ValueAndGradient | None) -> "Objective":
        """``values`` are minus its log. Without an exact gradient it counts as costly."""
        return cls(
            standardized=lambda points: np.empty((len(points), 0)),
            root=np.empty((0, 0)),
            box=box,
            rest=values,
            rest_with_gradient=with_gradient,
            costly=with_gradient is None,
        )

    @property
    def is_likelihood(self) -> bool:
        return not len(self.root)

    @property
    def active(self) -> Array:
        return np.ones(len(self.box.scale), dtype=bool) if self.seen is None else self.seen

    @cached_property
    def whiten(self) -> Array:
        """Turns a change in t into standard errors, allowing for the correlations that the weights imply."""
        weights = self.root.T @ self.root
        if np.count_nonzero(weights) <= len(weights):
            return np.eye(len(weights))
        whiten = linalg.inverse_root(linalg.correlation(linalg.inverse(weights))[0])
        return whiten if len(whiten) == len(weights) else np.eye(len(weights))

    @cached_property
    def unit(self) -> float:
        """What a standard error in one statistic adds to twice the objective: one, under efficient weights."""
        if self.is_likelihood:
            return 1.0
        return float(np.sum((self.root @ np.linalg.inv(self.whiten)) ** 2)) / len(self.root)

    def values(self, points: Array, standardized: Array) -> Array:
        """The objective at points whose t is known; infinite where the model fails."""
        with np.errstate(all="ignore"):
            total = 0.5 * ((standardized @ self.root.T) ** 2).sum(axis=1)
            if self.rest is not None:
                total = total + self.rest(points)
        return np.where(np.isfinite(total), total, np.inf)

    def rules_out(self, points: Array) -> Array:
        """Marks the points at which a cheap rest is infinite, as it is where a potential's constraint is broken."""
        if self.rest is None or self.is_likelihood:
            return np.zeros(len(points), dtype=bool)
        return ~np.isfinite(self.rest(points))

    def evaluate(self, points: Array) -> Array:
        """The objective at a batch of points."""
        return self.values(points, self.standardized(points))

    def at(self, x: Array) -> tuple[Array, float]:
        """t and the objective at one point."""
        t = self.standardized(x[None])
        return t[0], float(self.values(x[None], t)[0])

    def metric(self, jacobian: Array, hessian_root: Array) -> Array:
        """M, such that a step s has the length |M s| in standard errors."""
        return np.vstack([self.whiten @ jacobian, hessian_root])

    @np.errstate(all="ignore")
    def distance(self, optimum: Optimum, points: Array) -> Array:
        """From an optimum to a point, or to each of a batch, in standard errors."""
        return np.linalg.norm((points - optimum.x) @ self.metric(optimum.jacobian, optimum.hessian_root).T, axis=-1)

    def separation(self, optimum: Optimum, x: Array, t: Array) -> float:
        """The same to a point whose t is known. That counts too, since on a plateau every distance is zero."""
        return max(float(self.distance(optimum, x)), float(np.linalg.norm(self.whiten @ (t - optimum.standardized))))

    def pvalue(self, optimum: Optimum, share: float = 1.0) -> float:
        """About the chance that a true model's statistics miss by more than this ``share`` of the sum of squares."""
        left_over = max(len(self.root) - self.active.sum(), 1)
        return float(chdtrc(left_over, share * np.sum((self.whiten @ optimum.standardized) ** 2)))

    def is_rejected(self, optimum: Optimum) -> bool:
        return self.pvalue(optimum) < _REJECTION_LEVEL

    def effects(self, optimum: Optimum) -> Array:
        """Of each active coordinate there, in standard errors over its prior's spread."""
        precisions = np.linalg.norm(self.metric(optimum.jacobian, optimum.hessian_root), axis=0)
        return (precisions * self.box.scale)[self.active]

    def is_degenerate(self, optimum: Optimum) -> bool:
        """Whether some parameter has no effect there, as on the plateaus of a vague prior."""
        return bool((self.effects(optimum) < NEGLIGIBLE_EFFECT).any())

    def error_axes(self, optimum: Optimum) -> Array:
        """Rows that span the estimate's errors in the active coordinates, each at most about the box's scale."""
        active = self.active
        scale = self.box.scale[active]
        root = self.metric(optimum.jacobian, optimum.hessian_root)[:, active] * scale
        _, values, directions = np.linalg.svd(np.vstack([root, np.eye(len(scale))]), full_matrices=False)
        axes = np.zeros((len(scale), len(active)))
        axes[:, active] = directions / values[:, None] * scale
        return axes

    def unit_steps(self, x: Array, t: Array, jacobian: Array | None = None, *, measure: bool = True) -> Array:
        """The change in each coordinate that moves t by about one; measured, if ``jacobian`` does not tell."""
        box = self.box
        norms = np.zeros(len(x)) if jacobian is None else np.linalg.norm(jacobian, axis=0)
        steps = np.minimum(1 / np.maximum(norms, 1 / box.scale), np.maximum(*box.room(x)))
        unknown = self.active & (norms * box.scale <= _WELL_DETERMINED)
        if not measure or not unknown.any():
            return steps
        return np.where(unknown, differences.unit_steps(self.standardized, x, t, box, only=unknown), steps)

    def quick_jacobian(self, x: Array, t: Array, previous: Array | None) -> Array:
        """For a descent. The ``previous`` one, from a point nearby, sizes the steps of forward differences."""
        if self.exact_jacobian is not None:
            exact = self.exact_jacobian(x)
            if np.isfinite(exact).all():
                return exact

        box = self.box
        with np.errstate(divide="ignore"):
            unit_steps = np.full(len(x), np.inf) if previous is None else 1 / np.linalg.norm(previous, axis=0)
        growth = max(1.0, _FORWARD_STEP_PER_MISFIT * float(np.linalg.norm(t)))
        steps = differences.FORWARD_STEP * unit_steps * growth
        steps = np.minimum(steps, _WIDEST_FORWARD_STEP * np.maximum(box.scale, np.abs(x)))
        steps = np.maximum(steps, differences.SMALLEST_RELATIVE_STEP * np.abs(x))
        if self.linear is None:
            return differences.forward(self.standardized, x, t, steps * self.active, box)
        jacobian = differences.forward(self.standardized, x, t, steps * ~self.linear.coordinates, box)
        jacobian[:, self.linear.coordinates] = self.linear.slopes
        return jacobian

    def careful_jacobian(self, x: Array, t: Array, unit_steps: Array) -> Array:
        """For the check and for standard errors, on a smooth function."""
        steps = differences.CENTRAL_STEP * unit_steps * self.active
        numeric = differences.central(self.standardized, x, t, steps, self.box)
        if self.exact_jacobian is None:
            return numeric
        # Automatic differentiation is more precise, but finds a zero derivative in a step function.
        exact = self.exact_jacobian(x)
        allowed = _RELATIVE_AGREEMENT * np.linalg.norm(numeric, axis=0) + _ABSOLUTE_AGREEMENT / unit_steps
        return np.where(np.linalg.norm(exact - numeric, axis=0) <= allowed, exact, numeric)

    def quick_rest(self, x: Array, previous_root: Array) -> tuple[Array, Array]:
        """For a descent: the rest's gradient, and a root of its Hessian. ``previous_root`` sizes the steps."""
        if self.rest is None:
            return np.zeros(len(x)), previous_root
        steps = differences.curvature_steps(x, np.linalg.norm(previous_root, axis=0), self.box)
        gradient, hessian = differences.quadratic_model(self.rest, x, steps, self.box)
        return gradient, linalg.root(hessian)
