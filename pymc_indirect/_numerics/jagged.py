"""Functions with jumps, such as the statistics of simulated discrete choices: how to detect them, and their trend.

Functions and points are as in ``differences.py``.
"""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics.bounds import Box, reflect
from pymc_indirect._numerics.constants import NORMAL_IQR
from pymc_indirect._numerics.differences import Batched, central
from pymc_indirect._numerics.linalg import symmetric_power
from pymc_indirect._typing import Array

_SIMPSON_TOLERANCE = 0.02
"""On a smooth function Simpson's rule misses the change over a unit step by less than this share."""

_ROUNDING_ERROR = 1e-7
"""A smaller miss, in standard errors, says nothing about smoothness."""

_LOCAL_STEP = 1e-4
"""The share of the whole step over which a local derivative is measured."""

# Over a quarter of the step, the error of a smooth function falls at least this many times, and its change falls
# less than this many times.
_LEAST_ERROR_REDUCTION = 20
_MOST_CHANGE_REDUCTION = 50

_WIDEST_SPREAD = 10
"""The regression's points spread over at most this many unit steps, even in a direction that is not identified."""

# Noise is faint if a cubic fits the function to so many standard errors at these points of a line, which are in
# standard errors too. They are uneven, so that regular jumps cannot pass for a slope.
_FAINT_NOISE = 2e-3
_FAINT_LINE = np.array([0.0, 0.013, 0.047, 0.071, 0.113, 0.149, 0.181, 0.2])
_FAINT_SHARE = 0.02
"""It must also fit to this share of the function's change, which is nothing between two jumps."""

_TREND_DRAWS = 4
"""Where the function fails at half of a trend's points or more, further ones are drawn, up to so many times."""


def is_jagged(function: Batched, x: Array, unit_steps: Array, box: Box, only: Array | None = None) -> bool:
    """Whether local derivatives fail to add up to the change over a standard error, along all axes or ``only`` some.

    Simpson's rule integrates the derivative of a smooth function almost exactly. Jumps and noise break it at any
    width, whereas strong curvature stops mattering over a shorter one.
    """
    was_shortened = unit_steps < np.minimum(box.scale, np.maximum(*box.room(x))) / 2
    axes = slice(None) if only is None else only
    for step, is_short in zip(np.diag(box.inward(x, unit_steps))[axes], was_shortened[axes], strict=True):
        error, change = _simpson_error(function, x, step)
        if is_short and change == 0:  # a longer step changed it by too much, and this one not at all
            return True
        if not error > _SIMPSON_TOLERANCE * change + _ROUNDING_ERROR:
            continue
        short_error, short_change = _simpson_error(function, x, step / 4)
        still_inaccurate = short_error > _SIMPSON_TOLERANCE * short_change
        hardly_better = short_error > error / _LEAST_ERROR_REDUCTION
        flat_between_jumps = short_change < change / _MOST_CHANGE_REDUCTION
        if still_inaccurate or hardly_better or flat_between_jumps:
            return True
        # A quarter of the way may hold no jump by chance, so cover the rest as well.
        other_errors = [_simpson_error(function, x + k * step / 4, step / 4)[0] for k in (1, 2, 3)]
        if sum(other_errors) > error / 2:
            return True
    return False


def _simpson_error(function: Batched, x: Array, step: Array) -> tuple[float, float]:
    """By how much Simpson's rule misses the change over ``step``, and the size of that change."""
    shares = np.array([0, _LOCAL_STEP, 0.5, 0.5 + _LOCAL_STEP, 1 - _LOCAL_STEP, 1])
    values = function(x + shares[:, None] * step)
    if not np.isfinite(values).all():
        return 0.0, np.nan
    change = values[-1] - values[0]
    integral = np.array([1, 4, 1]) @ (values[1::2] - values[::2]) / (6 * _LOCAL_STEP)
    return float(np.linalg.norm(change - integral)), float(np.linalg.norm(change))


def is_noise_faint(function: Batched, x: Array, axes: Array, box: Box) -> bool:
    """Whether a function that counts as jagged is smooth over a tenth of each row of ``axes``.

    A solver's tolerance spoils ordinary differences, but needs none of the wide averaging that bends a trend.
    """
    design = np.vander(_FAINT_LINE / _FAINT_LINE[-1], 4)
    for axis in axes:
        points = x + np.outer(_FAINT_LINE, axis if box.contains(x + _FAINT_LINE[-1] * axis) else -axis)
        if not box.contains(points).all():
            continue
        values = function(points)
        if not np.isfinite(values).all():
            return False
        noise = np.linalg.norm(values - design @ np.linalg.lstsq(design, values)[0]) / 2  # on four degrees of freedom
        if not noise < min(_FAINT_NOISE, _FAINT_SHARE * np.linalg.norm(np.ptp(values, axis=0))):
            return False
    return bool(box.contains(x + _FAINT_LINE[-1] * np.vstack([axes, -axes])).any())


def _regression_pairs(size: int) -> int:
    """Enough pairs of points to average over the jumps: about sixteen points for each coefficient."""
    return 20 + 8 * size


def trend_jacobian(function: Batched, x: Array, value: Array, unit_steps: Array, box: Box, width: float) -> Array:
    """The Jacobian of a jagged function's trend, by regression over points about ``width`` standard errors away."""
    jacobian = central(function, x, value, unit_steps, box)
    active = np.flatnonzero(jacobian.any(axis=0))
    if not active.size:
        return jacobian
    units = unit_steps[active]
    down, up = box.room(x)
    normals = np.random.default_rng(0).standard_normal((_regression_pairs(active.size), active.size))
    for _ in range(2):  # the first regression shapes the points of the second
        # The points spread like the estimator, and come in opposite pairs, which cancels curvature.
        scaled = jacobian[:, active] * units
        spread = symmetric_power(scaled.T @ scaled + np.eye(active.size) / _WIDEST_SPREAD**2, -0.5)
        offsets = np.zeros((len(normals), len(x)))
        offsets[:, active] = width * normals @ spread * units
        offsets = np.clip(np.vstack([offsets, -offsets]), -down, up)
        values = function(x + offsets)
        works = np.isfinite(values).all(axis=1)
        if works.sum() > 2 * (active.size + 1):
            design = np.column_stack([offsets[works][:, active] / units, np.ones(works.sum())])
            coefficients = np.linalg.lstsq(design, values[works], rcond=None)[0]
            jacobian[:, active] = coefficients[:-1].T / units
    return jacobian


class NoTrend(Exception):
    """The function fails at too many points to fit one."""


@dataclass(frozen=True)
class Trend:
    """A quadratic regression of a function of q values around a point, with its ``values`` and ``fitted`` ones."""

    level: Array
    jacobian: Array
    hessians: Array
    values: Array
    fitted: Array
    freedom: int

    def spread(self, residuals: Array) -> float:
        """The standard deviation of some function of the residuals. A median keeps out the few that curvature makes."""
        return float(np.median(np.abs(residuals)) * 2 / NORMAL_IQR * np.sqrt(len(residuals) / self.freedom))


def fit_trend(function: Batched, x: Array, axes: Array, box: Box, count: int, *, cross_terms: bool) -> Trend:
    """From ``count`` points in opposite pairs, whose coordinates along the rows ``axes`` are standard normal."""
    size = len(axes)
    first, second = np.triu_indices(size) if cross_terms else (np.arange(size), np.arange(size))
    coefficients = 1 + size + len(first)
    rng = np.random.default_rng(0)
    points, values = np.empty((0, len(x))), []
    for _ in range(_TREND_DRAWS):
        moves = rng.standard_normal((count // 2, size)) @ axes
        drawn = reflect(x + np.vstack([moves, -moves]), box.lower, box.upper)
        found = function(drawn)
        works = np.isfinite(found).all(axis=1)
        points = np.vstack([points, drawn[works]])
        values.append(found[works])
        if len(points) > max(count / 2, coefficients):
            break
    else:
        raise NoTrend

    seen = axes.any(axis=0)
    to_axes = np.zeros(axes.T.shape)
    to_axes[seen] = np.linalg.inv(axes[:, seen])
    along = (points - x) @ to_axes
    design = np.column_stack([np.ones(len(along)), along, along[:, first] * along[:, second]])
    # Far out a function is less like a quadratic, and a simulated one is noisier.
    weights = 1 / (1 + (along**2).mean(axis=1, keepdims=True))
    solution = np.linalg.lstsq(weights * design, weights * np.vstack(values))[0]
    halves = np.zeros((solution.shape[1], size, size))
    halves[:, first, second] = solution[1 + size :].T
    return Trend(
        level=solution[0],
        jacobian=(to_axes @ solution[1 : 1 + size]).T,
        hessians=to_axes @ (halves + halves.mT) @ to_axes.T,
        values=np.vstack(values),
        fitted=design @ solution,
        freedom=len(points) - coefficients,
    )
