"""Part of a model's log density with its gradient, and the search for its modes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import NullTypeGradError, grad

from pymc_indirect._blocks.first_step import findings
from pymc_indirect._graph.editing import cached
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.quasi_newton import Descent, bfgs
from pymc_indirect._typing import Array, Tensor
from pymc_indirect.errors import InputError


def hessian_of(function: Callable[[Array], tuple[float, Array]], x: Array, steps: Array, box: differences.Box) -> Array:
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
        self.space, self._jacobian, self._map = space, jacobian, space.unconstrained
        self._values = space.log_density(rvs, potentials, jacobian)
        self._key = (space, "gradient", jacobian, *rvs, *potentials)
        self._both: Any = cached(space.model, self._key, lambda: self._build(rvs, potentials))
        self.counts = np.zeros(2, dtype=int)
        """Evaluations and failures so far."""

    def _build(self, rvs: Sequence[Tensor], potentials: Sequence[Tensor]) -> Evaluator | None:
        total, rewrite = self.space.log_density_graph(rvs, potentials, self._jacobian)
        try:
            gradients = grad(total, self.space.inputs, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        return Evaluator(self.space.inputs, [total, pt.concatenate([g.ravel() for g in gradients])], rewrite=rewrite)

    @property
    def differentiable(self) -> bool:
        return self._both is not None

    def compile(self) -> None:
        """Trade seconds, once for the model, for quicker calls. A sampler makes enough of them."""
        if isinstance(self._both, Evaluator):
            self._both = cached(self.space.model, ("compiled", *self._key), self._both.compiled)

    def values(self, points: Array) -> Array:
        values = -self._values(points)[0]
        self.counts += len(points), (~np.isfinite(values)).sum()
        return np.where(np.isfinite(values), values, np.inf)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value, infinite outside the support, and the gradient."""
        box = self.space.box
        if not box.contains(x):
            return np.inf, np.zeros(len(x))
        if self._both is None:
            value, steps = self.values(x[None]), 1e-6 * np.maximum(box.scale, np.abs(x))
            if not np.isfinite(value[0]):
                return np.inf, np.zeros(len(x))
            return value[0], differences.central(lambda points: self.values(points)[:, None], x, value, steps, box)[0]
        total, gradient = self._both(*self.space.split(x))
        self.counts += 1, not np.isfinite(total)
        gradient = np.where(np.isfinite(gradient), -gradient, 0.0)
        return (-float(total), gradient) if np.isfinite(total) else (np.inf, np.zeros(len(x)))

    def unconstrained(self, z: Array) -> tuple[float, Array]:
        value, gradient = self(self._map.backward(z))
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = gradient * self._map.slopes(z) if np.isfinite(value) else gradient
        if not self._jacobian:
            return value, gradient
        return value - self._map.log_slopes(z).sum(), gradient - self._map.log_slope_gradient(z)

    def modes(
        self, starts: int, rng: np.random.Generator, tolerance: float, caller: str, known: Array | None = None
    ) -> list[Descent]:
        """Distinct local minima on unconstrained coordinates, best first. The best is found to ``tolerance``.

        Descents start from ``known`` points, or else from prior draws.
        """
        space, found = self.space, list[Descent]()
        for count in (0, 1000):
            points = findings.candidates(space, rng, count) if known is None else known
            if np.isfinite(values := self.values(points)).any():
                break
        else:
            raise InputError(
                f"{caller}: the model has zero density at every starting point. Narrow the priors to where it works."
            )
        # A long step on the logit scale lands where the gradient has vanished.
        reach = np.where(self._map.unbounded, space.box.scale, 1.0)
        for x in multistart.spread_out(points, values)[:starts]:
            descent = bfgs(self.unconstrained, self._map.forward(x), reach, 0.01)
            gaps = [(descent.x - other.x, other) for other in found]
            if all(abs(descent.value - o.value) > 0.01 or gap @ np.linalg.pinv(o.inverse) @ gap > 1 for gap, o in gaps):
                found.append(descent)
        best, *others = sorted(found, key=lambda descent: descent.value)
        return [bfgs(self.unconstrained, best.x, reach, tolerance, best.inverse), *others]

    def hessian(self, x: Array, steps: Array) -> Array:
        return hessian_of(self, x, steps, self.space.box)

    def steps(self, descent: Descent) -> Array:
        """About a standard deviation of each coordinate at a mode, with the others held fixed."""
        x, box = self._map.backward(descent.x), self.space.box
        rough = np.sqrt(np.abs(np.diag(descent.inverse))) * np.abs(self._map.slopes(descent.x))
        rough = np.clip(rough, 1e-9 * np.abs(x) + 1e-12 * box.scale, box.scale)
        signed, gradient = box.inward(x, 0.01 * rough), self(x)[1]
        curvatures = np.array([(self(x + step)[1] - gradient) @ step for step in np.diag(signed)]) / signed**2
        return np.minimum(1 / np.sqrt(np.maximum(np.abs(curvatures), 1e-300)), box.scale)
