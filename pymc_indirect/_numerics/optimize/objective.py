"""What the optimisers minimise: |R t(x)|^2 / 2 + rest(x) inside a box, and its local derivatives.

t holds the standardised discrepancies, which are costly to evaluate. R is a root of their weights. The rest is minus
the log density of the rest of the model, such as priors and penalties, and is cheap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._typing import Array

# Steps on a jagged function are wide enough to average over its jumps. They grow with the misfit, up to a share of the
# box's scale, which is smaller while the function's own scale is unknown.
_JAGGED_STEP_PER_MISFIT = 0.2
_WIDEST_FIRST_JAGGED_STEP = 0.1
_WIDEST_JAGGED_STEP = 0.5

# Steps on a smooth function grow with the misfit too, because its rounding error does.
_SMOOTH_STEP_PER_MISFIT = 0.01
_WIDEST_SMOOTH_STEP = 1e-6

# Second differences of the rest span this share of its standard deviation, and at most this share of the box's scale.
_CURVATURE_STEP = 0.003
_WIDEST_CURVATURE_STEP = 1e-3

_SECOND_DIFFERENCE_ROUNDING = 1e-14
"""The relative rounding error of a second difference. Curvature below it is noise."""


@dataclass(frozen=True)
class Objective:
    standardized: Batched
    """t at a batch of points, in units of standard errors."""
    root: Array
    box: Box
    rest: Batched | None = None
    exact_jacobian: Callable[[Array], Array] | None = None
    """The Jacobian of t at one point, by automatic differentiation."""
    jagged: bool = False

    def values(self, points: Array, standardized: Array) -> Array:
        """The objective at points whose t is known; infinite where the model fails."""
        with np.errstate(all="ignore"):
            total = 0.5 * ((standardized @ self.root.T) ** 2).sum(axis=1)
            if self.rest is not None:
                total = total + self.rest(points)
        return np.where(np.isfinite(total), total, np.inf)

    def evaluate(self, points: Array) -> Array:
        """The objective at a batch of points."""
        return self.values(points, self.standardized(points))

    def at(self, x: Array) -> tuple[Array, float]:
        """t and the objective at one point."""
        t = self.standardized(x[None])
        return t[0], float(self.values(x[None], t)[0])

    def jacobian_at(self, x: Array, t: Array, previous: Array | None) -> Array:
        """The Jacobian of t. The ``previous`` one, from a point nearby, sizes the steps of finite differences."""
        if self.exact_jacobian is not None and not self.jagged:
            exact = self.exact_jacobian(x)
            if np.isfinite(exact).all():
                return exact

        box = self.box
        misfit = float(np.linalg.norm(t))
        with np.errstate(divide="ignore"):
            unit_steps = np.full(len(x), np.inf) if previous is None else 1 / np.linalg.norm(previous, axis=0)
        if self.jagged:
            widest = _WIDEST_FIRST_JAGGED_STEP if previous is None else _WIDEST_JAGGED_STEP
            steps = np.minimum(unit_steps * max(1.0, _JAGGED_STEP_PER_MISFIT * misfit), box.scale * widest)
            return differences.central(self.standardized, x, t, steps, box)

        steps = differences.SMOOTH_STEP * unit_steps * max(1.0, _SMOOTH_STEP_PER_MISFIT * misfit)
        steps = np.minimum(steps, _WIDEST_SMOOTH_STEP * np.maximum(box.scale, np.abs(x)))
        steps = np.maximum(steps, differences.SMALLEST_RELATIVE_STEP * np.abs(x))
        return differences.forward(self.standardized, x, t, steps, box)


def gradient_and_hessian_root(rest: Batched, box: Box, x: Array, previous_root: Array) -> tuple[Array, Array]:
    """The gradient of a cheap function, and C with C'C its Hessian. ``previous_root`` sizes the steps."""
    with np.errstate(divide="ignore"):
        steps = _CURVATURE_STEP / np.linalg.norm(previous_root, axis=0)
    steps = np.minimum(steps, _WIDEST_CURVATURE_STEP * box.scale)
    steps = np.maximum(steps, differences.SMALLEST_CURVATURE_STEP * np.abs(x))
    gradient, hessian = differences.quadratic_model(rest, x, steps, box)
    noise = _SECOND_DIFFERENCE_ROUNDING * (1 + abs(float(rest(x[None])[0]))) / np.outer(steps, steps)
    return gradient, linalg.root(np.where(np.abs(hessian) > noise, hessian, 0.0))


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
    converged: bool

    def distance(self, x: Array) -> float:
        """From here to ``x``, in standard errors."""
        return step_length(self.jacobian, self.hessian_root, x - self.x)


def step_length(jacobian: Array, hessian_root: Array, step: Array) -> float:
    """The length of a step in standard errors."""
    in_statistics = jacobian @ step
    in_rest = hessian_root @ step
    return float(np.sqrt(in_statistics @ in_statistics + in_rest @ in_rest))
