"""BFGS with a backtracking line search (Nocedal and Wright, 2006, chapters 3 and 6).

It is meant for functions that are infinite on part of their domain, where SciPy's line searches give up.
"""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics.bounds import ValueAndGradient
from pymc_indirect._numerics.optimize.tolerances import is_hopeless
from pymc_indirect._typing import Array

_BACKTRACKS = 30
_SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant: the share of the predicted decrease that a step must achieve."""

_BACKTRACKING_LIMITS = (0.1, 0.5)
"""The least and the most of a rejected step that is kept."""

# Relative to the function's value: a rise that the line search puts down to rounding, and a fall that is no progress.
_ROUNDING_RISE = 1e-13
_ROUNDING_FALL = 1e-12

_DECREMENT_AFTER_ROUNDING = 1e-6
"""A step that gains only rounding error ends the descent if the squared Newton step was below this."""

# After this many steps in a row that met an infinite value and gained this little, the descent is blocked.
_STEPS_AT_WALL = 3
_GAIN_AT_WALL = 1e-2

_PACE_ITERATIONS = 10
"""Its pace is taken over so many iterations, and one more for each coordinate."""


def _most_iterations(size: int) -> int:
    """BFGS learns about one direction of the Hessian in each iteration, so the limit grows with the dimension."""
    return 200 + 30 * size


@dataclass(frozen=True)
class End:
    """Where BFGS ended."""

    x: Array
    value: float
    inverse_hessian: Array
    """BFGS's approximation."""
    at_rest: bool
    blocked: bool = False


def bfgs(
    function: ValueAndGradient,
    x: Array,
    step_limit: Array,
    tolerance: float,
    inverse_hessian: Array | None = None,
    goal: float = np.inf,
) -> End:
    """Minimise minus a log density until two steps in a row are below ``tolerance`` standard errors.

    It gives up if it will not come down to ``goal``.
    """
    value, gradient = function(x)
    needs_scaling = inverse_hessian is None
    inverse = np.diag(step_limit**2) if inverse_hessian is None else inverse_hessian
    short_steps = 0
    steps_at_wall = 0
    values = []
    for iterations_left in range(_most_iterations(len(x)), 0, -1):
        values.append(value)
        if is_hopeless(values, goal, window=_PACE_ITERATIONS + len(x), iterations_left=iterations_left):
            break
        newton_step = -inverse @ gradient
        decrement = -(gradient @ newton_step)
        if decrement < 0:  # rounding has made the inverse indefinite
            inverse = np.diag(step_limit**2)
            needs_scaling = True
            continue
        short_steps = short_steps + 1 if decrement < tolerance**2 else 0
        if short_steps > 1 or not newton_step.any():
            return End(x, value, inverse, at_rest=True)

        step = newton_step / max(1.0, np.abs(newton_step / step_limit).max())
        met_wall = False
        for _ in range(_BACKTRACKS):
            new_value, new_gradient = function(x + step)
            predicted = gradient @ step
            if new_value <= value + _SUFFICIENT_DECREASE * predicted + _ROUNDING_RISE * abs(value):
                break
            met_wall = met_wall or np.isinf(new_value)
            parabola_minimum = -predicted / (2 * (new_value - value - predicted))
            step = step * np.clip(parabola_minimum, *_BACKTRACKING_LIMITS)
        else:
            return End(x, value, inverse, at_rest=not met_wall, blocked=met_wall)

        gain = value - new_value
        if gain < _ROUNDING_FALL * abs(value) and decrement < _DECREMENT_AFTER_ROUNDING:
            return End(x + step, new_value, inverse, at_rest=True)
        steps_at_wall = steps_at_wall + 1 if met_wall and gain < _GAIN_AT_WALL else 0
        if steps_at_wall >= _STEPS_AT_WALL:
            break

        change = new_gradient - gradient
        curvature = step @ change
        if curvature > 0:
            if needs_scaling:
                inverse = inverse * curvature / (change @ inverse @ change)
                needs_scaling = False
            projection = np.eye(len(x)) - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature
        elif np.array_equal(step, newton_step):
            inverse = 2 * inverse  # the function is concave here, so longer steps pay
        x, value, gradient = x + step, new_value, new_gradient
    return End(x, value, inverse, at_rest=False, blocked=steps_at_wall > 0)
