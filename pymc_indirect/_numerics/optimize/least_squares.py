"""Local minimisation of |R t(x)|^2 / 2 + rest(x) inside a box.

``scipy.optimize.least_squares`` has no place for the second term (priors, penalties, likelihoods), and
cannot stop at an optimum that an earlier start has found. Both matter when t is a simulation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.differences import Batched, Box
from pymc_indirect._typing import Array


@dataclass(frozen=True)
class Objective:
    standardized: Batched
    """t at a batch of points, in units of standard errors."""
    root: Array
    box: Box
    rest: Batched | None = None
    jacobian: Batched | None = None
    """The exact Jacobian of t at one point."""
    jagged: bool = False

    def values(self, points: Array, standardized: Array) -> Array:
        with np.errstate(all="ignore"):
            total = 0.5 * ((standardized @ self.root.T) ** 2).sum(axis=1)
            if self.rest is not None:
                total = total + self.rest(points)
        return np.where(np.isfinite(total), total, np.inf)

    def at(self, x: Array) -> tuple[Array, float]:
        t = self.standardized(x[None])
        return t[0], float(self.values(x[None], t)[0])


@dataclass(frozen=True)
class Optimum:
    x: Array
    value: float
    standardized: Array
    slope: Array
    """The Jacobian of t."""
    bend: Array
    """C with C'C the Hessian of the rest."""
    converged: bool

    def distance(self, x: Array) -> float:
        """From here to ``x``, in standard errors."""
        return _length(self.slope, self.bend, x - self.x)


def _length(slope: Array, bend: Array, step: Array) -> float:
    a, b = slope @ step, bend @ step
    return float(np.sqrt(a @ a + b @ b))


def levenberg_marquardt(
    objective: Objective,
    x: Array,
    *,
    tolerance: float,
    known: Sequence[Optimum] = (),
    iterations: int = 100,
    known_at_start: tuple[Array, Array | None] | None = None,
    near: bool = False,
) -> Optimum:
    """Descend from ``x`` until a step is below ``tolerance`` standard errors, or one of ``known`` is near.

    ``near`` says that ``x`` is close to the optimum, so steps start undamped; ``known_at_start`` is t at ``x``, and
    the Jacobian nearby.
    """
    t, slope = known_at_start or (objective.standardized(x[None])[0], None)
    value = float(objective.values(x[None], t[None])[0])
    bend, gradient = np.zeros((0, len(x))), np.zeros(len(x))
    damping, margin, converged = 1e-10 if near else 1e-4, np.full(len(x), 0.1), False
    history: list[float] = []
    # Short first steps keep a descent in its own basin, so that different starts find different optima.
    reach = 0.3 * np.maximum(objective.box.scale, 1e-3 * np.abs(x))
    with np.errstate(over="ignore", invalid="ignore"):
        for left in range(iterations, 0, -1):
            history.append(value)
            # Crawling far above the best known optimum, it would use up its iterations and still be there.
            if known and len(history) > 3 and value - known[0].value - 25 > left * (history[-4] - value) / 3:
                break
            for other in known:
                if value >= other.value - tolerance**2 and other.distance(x) < 0.5:
                    return other
            slope = slope_at(objective, x, t, slope)
            if objective.rest is not None:
                gradient, bend = rest_model(objective, x, bend)
            system = np.vstack([objective.root @ slope, bend])
            target = np.concatenate([objective.root @ t, np.zeros(len(bend))])
            if not np.isfinite(system).all():
                break
            # Never touch a bound, where simulators degenerate; close in faster each time it is in the way.
            low, high = (1 - margin) * (objective.box.lower - x), (1 - margin) * (objective.box.upper - x)
            solver = _Subproblem(
                system, target, gradient, np.maximum(low, -reach), np.minimum(high, reach), objective.box.scale
            )
            full = solver.step(1e-20)
            if _length(slope, bend, full) < tolerance and (np.abs(full) < reach).all():
                converged = True
                break
            for attempt in range(4 if objective.jagged else 14):
                step = solver.step(damping)
                inside = objective.box.contains(x + step)
                new_t, new_value = objective.at(x + step) if inside else (t, np.inf)
                if new_value < value:
                    break
                damping = max(damping, 0.03 if objective.jagged else 1e-10) * 4 * 2**attempt
            else:
                # No descent is left: either rounding hides it, or the function has a kink or a wall here.
                converged = solver.decrease(full) < 1e-9 * (1 + abs(value))
                converged |= objective.rest is None and _length(slope, bend, full) < 0.01
                break
            gain = (value - new_value) / max(solver.decrease(step), 1e-300)
            damping *= 0.01 if abs(gain - 1) < 0.05 else max(0.2, 1 - (2 * min(gain, 1.0) - 1) ** 3)
            margin = np.where((step <= low) | (step >= high), np.maximum(margin / 3, 1e-3), 0.1)
            reach = reach * 4 if (np.abs(step) >= reach).any() else reach
            x, t, value = x + step, new_t, new_value
            if _length(slope, bend, step) < tolerance / 30 and solver.decrease(full) < tolerance:
                converged = True
                break
    assert slope is not None
    return Optimum(x, value, t, slope, bend, converged)


def slope_at(objective: Objective, x: Array, t: Array, previous: Array | None) -> Array:
    box, misfit = objective.box, float(np.linalg.norm(t))
    if objective.jacobian is not None and not objective.jagged:
        exact = objective.jacobian(x)
        if np.isfinite(exact).all():
            return exact
    with np.errstate(divide="ignore"):
        units = np.inf if previous is None else 1 / np.linalg.norm(previous, axis=0)
    if objective.jagged:
        # Steps wide enough to average over the jumps, narrowing as the fit improves.
        steps = np.minimum(units * max(1.0, 0.2 * misfit), box.scale * (0.1 if previous is None else 0.5))
        return differences.central(objective.standardized, x, t, steps, box)
    steps = np.minimum(1e-5 * units * max(1.0, 0.01 * misfit), 1e-6 * np.maximum(box.scale, np.abs(x)))
    return differences.forward(objective.standardized, x, t, np.maximum(steps, 1e-10 * np.abs(x)), box)


def rest_model(objective: Objective, x: Array, previous: Array) -> tuple[Array, Array]:
    """The rest's gradient and a root of its Hessian, with steps sized by the ``previous`` root."""
    assert objective.rest is not None
    with np.errstate(divide="ignore"):
        steps = np.minimum(0.003 / np.linalg.norm(previous, axis=0), 1e-3 * objective.box.scale)
    steps = np.maximum(steps, 1e-9 * np.abs(x))
    gradient, hessian = differences.quadratic_model(objective.rest, x, steps, objective.box)
    # Curvature below the rounding error of a second difference is noise.
    noise = 1e-14 * (1 + abs(float(objective.rest(x[None])[0]))) / np.outer(steps, steps)
    return gradient, linalg.root(np.where(np.abs(hessian) > noise, hessian, 0.0))


class _Subproblem:
    """Minimise |target + system d|^2 / 2 + gradient'd with damping, for low <= d <= high."""

    def __init__(self, system: Array, target: Array, gradient: Array, low: Array, high: Array, scale: Array):
        self.system, self.target, self.gradient, self.low, self.high = system, target, gradient, low, high
        norms = np.linalg.norm(system, axis=0)
        self.norms = np.where(norms > 0, norms, 1 / scale)
        self.factors = np.linalg.svd(system / self.norms, full_matrices=False)

    def step(self, damping: float) -> Array:
        step = self._solve(self.factors, self.target, slice(None), damping)
        free = np.ones(len(step), dtype=bool)
        while (over := free & ((step < self.low) | (step > self.high))).any():
            # Pin the worst offender only: the others may come back inside once it stops pulling.
            clipped = np.clip(step, self.low, self.high)
            worst = np.flatnonzero(over)[np.argmin(clipped[over] / step[over])]
            step[worst], free[worst] = clipped[worst], False
            if free.any():
                factors = np.linalg.svd(self.system[:, free] / self.norms[free], full_matrices=False)
                target = self.target + self.system[:, ~free] @ step[~free]
                step[free] = self._solve(factors, target, free, damping)
        return step

    def _solve(self, factors: Any, target: Array, free: Any, damping: float) -> Array:
        left, values, right = factors
        pull = values * (target @ left) * (values > 1e-11) + right @ (self.gradient / self.norms)[free]
        return -((pull / (values**2 + damping)) @ right) / self.norms[free]

    def decrease(self, step: Array) -> float:
        change = self.system @ step
        return float(-(self.target @ change + change @ change / 2 + self.gradient @ step))


def nelder_mead(objective: Objective, start: Optimum, *, tolerance: float) -> Optimum:
    """Polish without derivatives, in coordinates where the standard errors are about one."""
    size = len(start.x)
    spread = np.vstack([start.slope, start.bend, np.diag(1 / objective.box.scale)])
    axes = linalg.inverse_root(spread.T @ spread)
    if len(axes) < size:
        axes = np.diag(1 / np.linalg.norm(spread, axis=0))

    def value_at(u: Array) -> float:
        x = start.x + u @ axes
        return objective.at(x)[1] if objective.box.contains(x) else np.inf

    best, value, converged = np.zeros(size), start.value, False
    for width in (1.0, -0.3, 0.1):  # a simplex collapses early on steps, so restart it
        options = {
            "initial_simplex": best + width * np.vstack([np.zeros(size), np.eye(size)]),
            "xatol": tolerance,
            "fatol": np.inf,
            "maxfev": 200 * size,
            "adaptive": size > 4,
        }
        with np.errstate(invalid="ignore"):
            result = minimize(value_at, best, method="Nelder-Mead", options=options)
        converged = bool(result.success)
        moved = np.linalg.norm(result.x - best)
        if result.fun < value:
            best, value = result.x, float(result.fun)
        if converged and width < 0 and moved < 10 * tolerance:
            break
    x = start.x + best @ axes
    return replace(start, x=x, value=value, standardized=objective.at(x)[0], converged=converged)
