"""Part of a model's log density with its gradient, as a function for samplers and as an objective for the search."""

from collections.abc import Sequence

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import NullTypeGradError, grad

from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.state import cached
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect._runtime.evaluations import Counts
from pymc_indirect._typing import Array
from pymc_indirect.ops.black_box import black_box_nodes
from pymc_indirect.typing import Tensor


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
        black_boxes = black_box_nodes([space.log_density_graph(rvs, potentials, jacobian)])
        self.has_exact_gradient = self.differentiable and all(node.op.jacobian for node in black_boxes)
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
        """Infinite outside the support."""
        inside = self.space.box.contains(points)
        values = np.full(len(points), np.inf)
        if inside.any():
            values[inside] = -self._values(points[inside])[0] - self._log_jacobian(points[inside])
            values[~np.isfinite(values)] = np.inf
            self.counts.add(inside.sum(), np.isinf(values[inside]).sum())
            self._note(float(values.min()), points[values.argmin()])
        return values

    def _log_jacobian(self, x: Array) -> Array | float:
        return self._map.log_derivatives(self._map.forward(x)).sum(axis=-1) if self._jacobian else 0.0

    def _note(self, value: float, x: Array) -> None:
        if value < (np.inf if self.best is None else self.best[0]):
            self.best = value, x.copy()

    def _without_jacobian(self, x: Array) -> tuple[float, Array]:
        box = self.space.box
        if not box.contains(x):
            return np.inf, np.zeros(len(x))
        if self._value_and_gradient is None:
            (total,) = self._values(x[None])
            steps = differences.FORWARD_STEP * np.maximum(box.scale, np.abs(x))
            (gradient,) = differences.central(lambda points: self._values(points)[0][:, None], x, total, steps, box)
        else:
            total, gradient = self._value_and_gradient(*self.space.split(x))
        value = -total.item()
        self.counts.add(1, not np.isfinite(value))
        if not np.isfinite(value):
            return np.inf, np.zeros(len(x))
        self._note(value, x)
        return value, np.where(np.isfinite(gradient), -gradient, 0.0)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        value, gradient = self._without_jacobian(x)
        if not self._jacobian or np.isinf(value):
            return value, gradient
        z = self._map.forward(x)
        return value - float(self._log_jacobian(x)), gradient - self._map.log_derivative_gradient(
            z
        ) / self._map.derivatives(z)

    def unconstrained(self, z: Array) -> tuple[float, Array]:
        """The same in unconstrained coordinates."""
        value, gradient = self._map.composed(self._without_jacobian)(z)
        if not self._jacobian:
            return value, gradient
        return value - self._map.log_derivatives(z).sum(), gradient - self._map.log_derivative_gradient(z)

    def objective(self) -> Objective:
        return Objective.of_likelihood(self.values, self.space.box, self if self.has_exact_gradient else None)
