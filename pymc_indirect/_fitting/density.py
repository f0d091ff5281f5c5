"""Part of a model's log density with its gradient, and the search for its modes."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import NullTypeGradError, grad

from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.starts import starting_points
from pymc_indirect._graph.state import cached
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.quasi_newton import Descent, bfgs
from pymc_indirect._runtime.evaluations import Counts
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor

_GRADIENT_STEP = 1e-6
"""Of central differences, relative to a coordinate's size, where the graph has no gradient."""

_RESCUE_DRAWS = 1000
"""Starting points that are drawn if the usual number all fail."""

_ROUGH_TOLERANCE = 0.01
"""Of the descents that look for modes, in standard errors."""

_SAME_VALUE = 0.01
"""Two descents found one mode if their log densities are this close, and they are within a standard error."""

# Curvature is measured over this share of BFGS's rough standard deviation, which is at least this share of the scale.
_CURVATURE_STEP = 0.01
_SMALLEST_DEVIATION = 1e-12


def hessian_of(function: Callable[[Array], tuple[float, Array]], x: Array, steps: Array, box: Box) -> Array:
    """From differences of the gradient, one-sided where the value is infinite on the other side."""

    def gradients(points: Array) -> Array:
        return np.array([g if np.isfinite(value) else np.nan * g for value, g in map(function, points)])

    hessian = differences.central(gradients, x, function(x)[1], steps, box)
    return (hessian + hessian.T) / 2


class Density:
    """Minus the log density of some variables and potentials.

    With ``jacobian`` it is the density of the unconstrained coordinates, whose mode is never at a bound.
    """

    def __init__(self, space: Space, rvs: Sequence[Tensor], potentials: Sequence[Tensor], jacobian: bool = False):
        self.space = space
        self._jacobian = jacobian
        self._map = space.unconstrained
        self._values = space.log_density(rvs, potentials, jacobian)
        self._key = (space, "gradient", jacobian, *rvs, *potentials)
        self._value_and_gradient: Evaluator | None = cached(
            space.model, self._key, lambda: self._build(rvs, potentials)
        )
        self.counts = Counts()
        self.best: tuple[float, Array] | None = None
        """The lowest value so far, and its point."""

    def _build(self, rvs: Sequence[Tensor], potentials: Sequence[Tensor]) -> Evaluator | None:
        total = self.space.log_density_graph(rvs, potentials, self._jacobian)
        try:
            gradients = grad(total, self.space.inputs, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        return Evaluator(self.space.inputs, [total, pt.concatenate([g.ravel() for g in gradients])])

    @property
    def differentiable(self) -> bool:
        return self._value_and_gradient is not None

    def compile(self) -> None:
        """Trade seconds, once for the model, for quicker calls. A sampler makes enough of them."""
        if isinstance(self._value_and_gradient, Evaluator):
            self._value_and_gradient = cached(
                self.space.model, ("compiled", *self._key), self._value_and_gradient.compiled
            )

    def values(self, points: Array) -> Array:
        values = -self._values(points)[0]
        self.counts.add(len(points), (~np.isfinite(values)).sum())
        values = np.where(np.isfinite(values), values, np.inf)
        if len(points):
            self._note(float(values.min()), points[values.argmin()])
        return values

    def _note(self, value: float, x: Array) -> None:
        if value < (np.inf if self.best is None else self.best[0]):
            self.best = value, x.copy()

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value, infinite outside the support, and the gradient."""
        box = self.space.box
        if not box.contains(x):
            return np.inf, np.zeros(len(x))
        if self._value_and_gradient is None:
            value = self.values(x[None])
            steps = _GRADIENT_STEP * np.maximum(box.scale, np.abs(x))
            if not np.isfinite(value[0]):
                return np.inf, np.zeros(len(x))
            return value[0], differences.central(lambda points: self.values(points)[:, None], x, value, steps, box)[0]
        total, gradient = self._value_and_gradient(*self.space.split(x))
        self.counts.add(1, not np.isfinite(total))
        self._note(-float(total), x)
        gradient = np.where(np.isfinite(gradient), -gradient, 0.0)
        return (-float(total), gradient) if np.isfinite(total) else (np.inf, np.zeros(len(x)))

    def unconstrained(self, z: Array) -> tuple[float, Array]:
        """The value and the gradient in unconstrained coordinates."""
        value, gradient = self(self._map.backward(z))
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = gradient * self._map.derivatives(z) if np.isfinite(value) else gradient
        if not self._jacobian:
            return value, gradient
        return value - self._map.log_derivatives(z).sum(), gradient - self._map.log_derivative_gradient(z)

    def modes(
        self, starts: int, rng: np.random.Generator, tolerance: float, caller: str, known: Array | None = None
    ) -> list[Descent]:
        """Distinct local minima on unconstrained coordinates, best first. The best is found to ``tolerance``.

        Descents start from ``known`` points, or else from prior draws.
        """
        for count in (None, _RESCUE_DRAWS):
            points = starting_points(self.space, rng, count) if known is None else known
            values = self.values(points)
            if np.isfinite(values).any():
                break
        else:
            raise InputError(
                f"{caller}: the model has zero density at every starting point. Narrow the priors to where it works."
            )
        # A long step on the logit scale lands where the gradient has vanished.
        step_limit = np.where(self._map.unbounded, self.space.box.scale, 1.0)
        found: list[Descent] = []
        for x in multistart.spread_out(points, values)[:starts]:
            descent = bfgs(self.unconstrained, self._map.forward(x), step_limit, _ROUGH_TOLERANCE)
            if all(_distinct(descent, other) for other in found):
                found.append(descent)
        best, *others = sorted(found, key=lambda descent: descent.value)
        return [bfgs(self.unconstrained, best.x, step_limit, tolerance, best.inverse_hessian), *others]

    def hessian(self, x: Array, steps: Array) -> Array:
        return hessian_of(self, x, steps, self.space.box)

    def steps(self, descent: Descent) -> Array:
        """About a standard deviation of each coordinate at a mode, with the others held fixed."""
        box = self.space.box
        x = self._map.backward(descent.x)
        rough = np.sqrt(np.abs(np.diag(descent.inverse_hessian))) * np.abs(self._map.derivatives(descent.x))
        smallest = differences.SMALLEST_CURVATURE_STEP * np.abs(x) + _SMALLEST_DEVIATION * box.scale
        signed = box.inward(x, _CURVATURE_STEP * np.clip(rough, smallest, box.scale))
        _, gradient = self(x)
        curvatures = np.array([(self(x + step)[1] - gradient) @ step for step in np.diag(signed)]) / signed**2
        return np.minimum(1 / np.sqrt(np.maximum(np.abs(curvatures), TINY)), box.scale)


def _distinct(descent: Descent, other: Descent) -> bool:
    gap = descent.x - other.x
    return abs(descent.value - other.value) > _SAME_VALUE or gap @ np.linalg.pinv(other.inverse_hessian) @ gap > 1
