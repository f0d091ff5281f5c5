"""BFGS for functions that are infinite on part of their domain, where SciPy's line searches give up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_indirect._typing import Array


@dataclass(frozen=True)
class Descent:
    x: Array
    value: float
    inverse: Array
    """The approximate inverse Hessian."""
    converged: bool


def bfgs(
    function: Callable[[Array], tuple[float, Array]],
    x: Array,
    reach: Array,
    tolerance: float,
    inverse: Array | None = None,
) -> Descent:
    """Minimise minus a log density until a step is below ``tolerance`` standard errors. No step exceeds ``reach``."""
    (value, gradient), fresh, quiet, stuck = function(x), inverse is None, 0, 0
    inverse = np.diag(reach**2) if inverse is None else inverse
    for _ in range(200 + 30 * len(x)):
        step = -inverse @ gradient
        if gradient @ step > 0:  # rounding has made the inverse indefinite
            inverse, fresh = np.diag(reach**2), True
            continue
        quiet = quiet + 1 if -(gradient @ step) < tolerance**2 else 0
        if quiet > 1 or not step.any():
            return Descent(x, value, inverse, True)
        decrement = -(gradient @ step)
        step, full, blocked = step / max(1.0, np.abs(step / reach).max()), step, False
        for _ in range(30):
            new_value, new_gradient = function(x + step)
            if new_value <= value + 1e-4 * (gradient @ step) + 1e-13 * abs(value):
                break
            # The minimum of the parabola through what is known, within limits.
            slope, blocked = gradient @ step, blocked or np.isinf(new_value)
            step = step * np.clip(-slope / (2 * (new_value - value - slope)), 0.1, 0.5)
        else:
            return Descent(x, value, inverse, decrement < 1e-4)
        if value - new_value < 1e-12 * abs(value) and decrement < 1e-6:  # rounding hides what is left
            return Descent(x + step, new_value, inverse, True)
        stuck = stuck + 1 if blocked and value - new_value < 1e-6 else 0
        if stuck > 2:  # against a wall
            break
        change = new_gradient - gradient
        if (curvature := step @ change) > 0:
            if fresh:
                inverse, fresh = inverse * curvature / (change @ inverse @ change), False
            turn = np.eye(len(x)) - np.outer(step, change) / curvature
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
        elif np.array_equal(step, full):
            inverse = 2 * inverse  # concave here, so longer steps pay
        x, value, gradient = x + step, new_value, new_gradient
    return Descent(x, value, inverse, False)
