"""Newton's method with step halving, on a batch of data sets at once, for auxiliary models without constraints."""

from collections.abc import Callable

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize.constrained import Derivatives
from pymc_indirect._typing import Array

_ITERATIONS = 100
_HALVINGS = 40

_LEAST_CURVATURE = 1e-10
"""Of the Hessian scaled to a unit diagonal. A flatter stationary point is no maximum."""

_NEGLIGIBLE_GAIN = 1e-14

# A flattening criterion, as under separation, also promises no gain, but its steps stay long. So the step must be short
# too: relative to the estimate, to which a share of the start is added in case it is near zero, or else absolutely.
_RELATIVE_STEP = 1e-4
_SHARE_OF_START = 1e-3
_ABSOLUTE_STEP = 1e-9

_ROUNDING = 1e-12


def maximize_each(function: Callable[[Array, Array], Derivatives], data: Array, start: Array) -> Array:
    """The free maximum for each data set, all from ``start``; NaN where there is none.

    ``function(data, params)`` takes a row of parameters for each data set.
    """
    maxima = np.full((len(data), len(start)), np.nan)
    active = np.arange(len(data))
    x = np.tile(start, (len(data), 1))
    value, score, hessian = function(data, x)
    for _ in range(_ITERATIONS):
        usable = np.isfinite(value + score.sum(axis=1) + hessian.sum(axis=(1, 2)))
        active, x, value, score, hessian = (part[usable] for part in (active, x, value, score, hessian))
        steps, concave = _ascent_steps(score, hessian)

        no_gain = np.einsum("si,si->s", steps, score) < _NEGLIGIBLE_GAIN
        longest = _RELATIVE_STEP * (np.abs(x) + _SHARE_OF_START * np.abs(start)) + _ABSOLUTE_STEP
        done = no_gain & (np.abs(steps) <= longest).all(axis=1)
        maxima[active[done & concave]] = (x + steps)[done & concave]
        active, x, value, steps = (part[~done] for part in (active, x, value, steps))
        if not len(active):
            break

        for _ in range(_HALVINGS):
            new_value, score, hessian = function(data[active], x + steps)
            worse = ~(new_value >= value - _ROUNDING * (1 + np.abs(value)))
            if not worse.any():
                break
            steps[worse] /= 2
        x = x + steps
        value = np.where(worse, np.nan, new_value)
    return maxima


def _ascent_steps(score: Array, hessian: Array) -> tuple[Array, Array]:
    """Newton steps with each curvature made negative, so that they go uphill; and where all were negative already."""
    scales = np.sqrt(np.abs(np.einsum("sii->si", hessian))) + np.sqrt(TINY)
    curvature, vectors = np.linalg.eigh(-hessian / scales[:, :, None] / scales[:, None])
    along = np.einsum("sij,si->sj", vectors, score / scales) / np.maximum(np.abs(curvature), _LEAST_CURVATURE)
    return np.einsum("sij,sj->si", vectors, along) / scales, curvature[:, 0] > _LEAST_CURVATURE
