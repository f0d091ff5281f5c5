"""The Levenberg-Marquardt method inside a box, with the damping rule of Nielsen (1999).

``scipy.optimize.least_squares`` has no place for a second term (priors, penalties, likelihoods), and cannot stop at an
optimum that an earlier start has found. Both matter when each evaluation is a simulation.
"""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.tolerances import HOPELESS, SAME_OPTIMUM, is_hopeless
from pymc_indirect._typing import Array

# Damping is relative to a Jacobian with unit columns.
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-10
_NO_DAMPING = 1e-20
_RETRIES = 14

# Damping falls a hundredfold when the linear model predicts the decrease to 5%, and otherwise at most fivefold.
_ACCURATE_GAIN = 0.05
_ACCURATE_DAMPING_FACTOR = 0.01
_LEAST_DAMPING_FACTOR = 0.2

# Short first steps keep a descent in its own basin, so that different starts find different optima. The limit is a
# share of the box's scale, and grows each time that a step reaches it.
_FIRST_STEP_LIMIT = 0.3
_LEAST_RELATIVE_SCALE = 1e-3
_STEP_LIMIT_GROWTH = 4

# A step stops this share short of a bound, where simulators degenerate, and closes in faster each time it is blocked.
_FIRST_MARGIN = 0.1
_LEAST_MARGIN = 1e-3
_MARGIN_SHRINKAGE = 3

_PACE_ITERATIONS = 3
"""A descent is abandoned when, at the pace of its last so many iterations, it would end far above the best optimum."""

_STEPS_AT_WALL = 3
"""After so many steps in a row that had to be shortened because the model failed, the descent is blocked."""

_STRETCH_LIMITS = (0.5, 4.0)

_STALLED_STEP_RATIO = 30
"""A damped step this many times below the tolerance ends the descent, if little decrease is predicted either."""

_ZERO_SINGULAR_VALUE = 1e-11

_MOST_PINNED_SINGLY = 8
"""Each round of pinning takes a decomposition, so of more coordinates than this, half are pinned at once."""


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
    """Descend from ``x`` until a step is below ``tolerance`` standard errors.

    Parameters
    ----------
    known
        Optima that earlier descents found, best first. If this one approaches any, that optimum itself is returned.
    known_at_start
        t at ``x``, and the Jacobian at a point nearby.
    near
        Whether ``x`` is close to the optimum, so that steps can start undamped.
    """
    box = objective.box
    t, jacobian = known_at_start or (objective.standardized(x[None])[0], None)
    value = float(objective.values(x[None], t[None])[0])
    hessian_root = np.zeros((0, len(x)))
    damping = _LEAST_DAMPING if near else _FIRST_DAMPING
    margin = np.full(len(x), _FIRST_MARGIN)
    step_limit = _FIRST_STEP_LIMIT * np.maximum(box.scale, _LEAST_RELATIVE_SCALE * np.abs(x))
    history: list[float] = []
    goal = known[0].value + HOPELESS * objective.unit if known else np.inf
    at_rest = False
    steps_at_wall = 0
    step = last_full_step = np.zeros(len(x))

    with np.errstate(over="ignore", invalid="ignore"):
        for iterations_left in range(iterations, 0, -1):
            history.append(value)
            if is_hopeless(history, goal, window=_PACE_ITERATIONS, iterations_left=iterations_left):
                break
            for other in known:
                if value >= other.value - tolerance**2 and objective.separation(other, x, t) < SAME_OPTIMUM:
                    return other

            jacobian = objective.quick_jacobian(x, t, jacobian)
            gradient, hessian_root = objective.quick_rest(x, hessian_root)
            metric = objective.metric(jacobian, hessian_root)
            system = np.vstack([objective.root @ jacobian, hessian_root])
            if not np.isfinite(system).all():
                break
            low = (1 - margin) * (box.lower - x)
            high = (1 - margin) * (box.upper - x)
            model = _LinearModel(
                system,
                residual=np.concatenate([objective.root @ t, np.zeros(len(hessian_root))]),
                gradient=gradient,
                low=np.maximum(low, -step_limit),
                high=np.minimum(high, step_limit),
                scale=box.scale,
            )
            full_step = model.step(_NO_DAMPING)
            if np.linalg.norm(metric @ full_step) < tolerance and (np.abs(full_step) < step_limit).all():
                at_rest = True
                break

            stretch = _stretch(metric, step, last_full_step - full_step) if near else 1.0
            last_full_step, met_wall = full_step, False
            for attempt in range(_RETRIES):
                step = np.clip(model.step(damping) * (1.0 if attempt else stretch), model.low, model.high)
                new_t, new_value = objective.at(x + step) if box.contains(x + step) else (t, value)
                if new_value < value:
                    break
                met_wall = met_wall or np.isinf(new_value)
                damping = max(damping, _LEAST_DAMPING) * 4 * 2**attempt
            steps_at_wall = steps_at_wall + 1 if met_wall else 0
            if not new_value < value:  # rounding hides the way down, or the function has a kink or a wall here
                at_rest = not met_wall
                break

            damping *= _damping_factor((value - new_value) / max(model.decrease(step), TINY))
            blocked = (step <= low) | (step >= high)
            margin = np.where(blocked, np.maximum(margin / _MARGIN_SHRINKAGE, _LEAST_MARGIN), _FIRST_MARGIN)
            if (np.abs(step) >= step_limit).any():
                step_limit = step_limit * _STEP_LIMIT_GROWTH
            x, t, value = x + step, new_t, new_value

            stalled = np.linalg.norm(metric @ step) < tolerance / _STALLED_STEP_RATIO
            if stalled and model.decrease(full_step) < tolerance:
                at_rest = True
                break
            if steps_at_wall >= _STEPS_AT_WALL:
                break

    assert jacobian is not None
    return Optimum(x, value, t, jacobian, hessian_root, at_rest=at_rest, blocked=steps_at_wall > 0 and not at_rest)


def _stretch(metric: Array, last_step: Array, change: Array) -> float:
    """Under a misfit Gauss-Newton's curvature is off by a factor, which the ``change`` in its full step reveals."""
    moved = metric @ last_step
    if not 0 < moved @ moved < 1:
        return 1.0
    return float(np.clip(moved @ moved / max(moved @ metric @ change, TINY), *_STRETCH_LIMITS))


def _damping_factor(gain: float) -> float:
    """``gain`` is the actual decrease over the predicted one."""
    if abs(gain - 1) < _ACCURATE_GAIN:
        return _ACCURATE_DAMPING_FACTOR
    return max(_LEAST_DAMPING_FACTOR, 1 - (2 * min(gain, 1.0) - 1) ** 3)


class _LinearModel:
    """The model |residual + system d|^2 / 2 + gradient'd of the objective, for steps low <= d <= high."""

    def __init__(self, system: Array, *, residual: Array, gradient: Array, low: Array, high: Array, scale: Array):
        self.system = system
        self.residual = residual
        self.gradient = gradient
        self.low, self.high = low, high
        norms = np.linalg.norm(system, axis=0)
        self.norms = np.where(norms > 0, norms, 1 / scale)
        self.svd = np.linalg.svd(system / self.norms, full_matrices=False)

    def step(self, damping: float) -> Array:
        """The damped minimum. Coordinates that would leave their limits are pinned there, the farthest first."""
        step = self._solve(self.svd, self.residual, slice(None), damping)
        free = np.ones(len(step), dtype=bool)
        while (outside := free & ((step < self.low) | (step > self.high))).any():
            # The others may come back inside once the farthest are pinned.
            clipped = np.clip(step, self.low, self.high)
            count = outside.sum() // 2 if outside.sum() > _MOST_PINNED_SINGLY else 1
            farthest = np.flatnonzero(outside)[np.argsort(clipped[outside] / step[outside], kind="stable")[:count]]
            step[farthest] = clipped[farthest]
            free[farthest] = False
            if free.any():
                svd = np.linalg.svd(self.system[:, free] / self.norms[free], full_matrices=False)
                residual = self.residual + self.system[:, ~free] @ step[~free]
                step[free] = self._solve(svd, residual, free, damping)
        return step

    def _solve(self, svd: tuple[Array, Array, Array], residual: Array, free: Array | slice, damping: float) -> Array:
        left, values, right = svd
        from_residual = values * (residual @ left) * (values > _ZERO_SINGULAR_VALUE)
        rotated_gradient = from_residual + right @ (self.gradient / self.norms)[free]
        return -((rotated_gradient / (values**2 + damping)) @ right) / self.norms[free]

    def decrease(self, step: Array) -> float:
        """The decrease that the model predicts."""
        change = self.system @ step
        return float(-(self.residual @ change + change @ change / 2 + self.gradient @ step))
