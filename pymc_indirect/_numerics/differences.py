"""Finite differences that stay inside bounds and take their steps from the function's own scale.

A function maps a batch of points (m, p) to standardised values (m, q), in which one is a standard error.
A failed evaluation is a row of NaN.
"""

from collections.abc import Callable

import numpy as np
from numba.extending import register_jitable

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import Box, ValueAndGradient
from pymc_indirect._typing import Array

Batched = Callable[[Array], Array]

# Steps on a smooth function, in unit steps or standard deviations. Each balances truncation against rounding.
FORWARD_STEP = 1e-5
CENTRAL_STEP = 1e-3
CURVATURE_STEP = 3e-3

_WIDEST_CURVATURE_STEP = 1e-3
"""As a share of the box's scale."""

_SECOND_DIFFERENCE_ROUNDING = 1e-14
"""The relative rounding error of a second difference. Curvature below it is noise."""

# A Hessian is measured again, up to so many times, until it calls for steps within this factor of those that it had.
_HESSIAN_PASSES = 4
_SETTLED_STEP_FACTOR = 3

_NOISY_WIDENING = 10

# Eigenvalues of a Hessian with a unit diagonal: above the first its coordinates will do, and the second counts as zero.
_WELL_CONDITIONED = 0.1
_FLATTEST_AXIS = 1e-6

_RETREATS = 3
"""How often the centre of second differences moves away from points that fail."""

SMALLEST_RELATIVE_STEP = 1e-10
"""A shorter forward step, relative to the coordinate's size, would be lost to rounding."""

SMALLEST_CURVATURE_STEP = 1e-9
"""The same for a second difference."""

# The search for unit steps starts at this share of a coordinate's range, and rescales the step by a bounded factor
# until it changes by less than a factor of about two. A failure counts as a large change, so the step shrinks.
_FIRST_UNIT_STEP = 0.03
_UNIT_STEP_ROUNDS = 10
_RESCALING_LIMITS = (0.01, 10.0)
_SETTLED_LOG_CHANGE = 0.7
_CHANGE_AT_FAILURE = 30.0
_SMALLEST_UNIT_STEP = 1e-12

# Without a measured scale, steps are about the square root of the machine precision, relative or else absolute.
_DEFAULT_RELATIVE_STEP = 1e-7
_DEFAULT_ABSOLUTE_STEP = 1e-9


def forward(function: Batched, x: Array, value: Array, steps: Array, box: Box) -> Array:
    """The Jacobian from one step a coordinate. A step that fails is tried the other way; one of zero is not made."""
    signed = (x + box.inward(x, steps)) - x  # the step as floating point represents it
    columns = np.zeros((len(x), len(value)))
    if (moved := signed != 0).any():
        columns[moved] = _quotients(function((x + np.diag(signed))[moved]) - value, signed[moved])
    failed = ~np.isfinite(columns).all(axis=1)
    if failed.any():
        retry = failed & box.contains(x - np.diag(signed))
        columns[retry] = _quotients(value - function((x - np.diag(signed))[retry]), signed[retry])
    return np.nan_to_num(columns.T, nan=0.0, posinf=0.0, neginf=0.0)


def central(function: Batched, x: Array, value: Array, steps: Array, box: Box) -> Array:
    """The Jacobian from steps both ways, shortened at a bound and one-sided beside a failure."""
    down, up = box.room(x)
    offsets = np.stack([(x + np.minimum(steps, up)) - x, (x - np.minimum(steps, down)) - x])
    points = x + np.stack([np.diag(side) for side in offsets])
    values = np.tile(value.astype(np.float64), (2, len(x), 1))
    if offsets.any():
        values[offsets != 0] = function(points[offsets != 0])
    failed = np.asarray(~np.isfinite(values).all(axis=2))
    values[failed] = value
    moves = np.where(failed, 0.0, offsets)
    jacobian = _quotients(values[0] - values[1], moves[0] - moves[1]).T

    # In a corner between two walls a coordinate can fail both ways. It has room a little farther inside.
    trapped = failed.all(axis=0)
    inside = x + (moves * failed[::-1]).sum(axis=0) * _RETREATS
    if trapped.any() and (inside != x).any() and box.contains(inside):
        at_inside = function(inside[None])[0]
        jacobian[:, trapped] = forward(function, inside, at_inside, steps / _RETREATS, box)[:, trapped]
    return jacobian


def _quotients(changes: Array, steps: Array) -> Array:
    with np.errstate(over="ignore"):
        return changes / np.where(steps == 0, np.inf, steps)[:, None]


def unit_steps(function: Batched, x: Array, value: Array, box: Box, only: Array | None = None) -> Array:
    """For each coordinate, or ``only`` those marked, about the step that moves the function by one.

    It is at most the box's scale.
    """
    limit = np.minimum(box.scale, np.maximum(*box.room(x)))
    steps = _FIRST_UNIT_STEP * limit
    unsettled = np.arange(len(x)) if only is None else np.flatnonzero(only)
    for _ in range(_UNIT_STEP_ROUNDS):
        points = (x + np.diag(box.inward(x, steps)))[unsettled]
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.linalg.norm(function(points) - value, axis=1), nan=_CHANGE_AT_FAILURE)
            factor = np.clip(1 / change, *_RESCALING_LIMITS)
        updated = np.minimum(steps[unsettled] * factor, limit[unsettled])
        moved = np.abs(np.log(updated / steps[unsettled])) > _SETTLED_LOG_CHANGE
        steps[unsettled] = updated
        unsettled = unsettled[moved]
        if not unsettled.size:
            break
    return np.maximum(steps, _SMALLEST_UNIT_STEP * np.abs(x))


def quadratic_model(function: Batched, x: Array, steps: Array, box: Box) -> tuple[Array, Array]:
    """Gradient and Hessian of a scalar function. Entries that still touch a failure are zero.

    Next to a bound or a failure the differences are taken a little farther inside, and the gradient is extrapolated
    back to ``x``.
    """
    size = len(x)
    steps = np.minimum(steps, (box.upper - box.lower) / 8)  # leaves room for two steps on each side
    axes = np.diag(steps)
    i, j = np.triu_indices(size, 1)
    offsets = np.vstack([axes, axes[i] + axes[j]])
    centre = x
    for retreats_left in range(_RETREATS, -1, -1):
        centre = np.clip(centre, box.lower + 2 * steps, box.upper - 2 * steps)
        values = function(centre + np.vstack([np.zeros(size), offsets, -offsets]))
        fails_up, fails_down = np.split(1.0 * ~np.isfinite(values[1:]), 2)
        outwards = (fails_up - fails_down) @ offsets
        if not outwards.any() or not retreats_left:
            break
        centre = centre - 2 * outwards / np.abs(outwards / steps).max()
    with np.errstate(all="ignore"):
        up, down = np.split(values[1:] - values[0], 2)
        gradient = (up - down)[:size] / (2 * steps)
        second = up + down
        hessian = np.diag(second[:size])
        hessian[i, j] = hessian[j, i] = (second[size:] - second[i] - second[j]) / 2
        is_resolved = np.abs(hessian) > _SECOND_DIFFERENCE_ROUNDING * (1 + abs(values[0]))
        hessian /= np.outer(steps, steps)
    hessian = np.where(np.isfinite(hessian) & is_resolved, hessian, 0.0)
    gradient = np.where(np.isfinite(gradient), gradient, 0.0)
    return gradient + hessian @ (x - centre), hessian


def curvature_steps(x: Array, precisions: Array, box: Box, widening: float = 1.0) -> Array:
    """For second differences, where each coordinate has the standard deviation 1 / ``precisions``."""
    with np.errstate(divide="ignore"):
        steps = widening * np.minimum(CURVATURE_STEP / precisions, _WIDEST_CURVATURE_STEP * box.scale)
    return np.maximum(steps, SMALLEST_CURVATURE_STEP * np.abs(x))


def gradient_and_hessian(
    function: Batched,
    x: Array,
    box: Box,
    precisions: Array | None = None,
    with_gradient: ValueAndGradient | None = None,
    widening: float = 1.0,
) -> tuple[Array, Array]:
    """Of minus a log density, over steps that suit its own curvature. ``precisions`` are a guess at its root."""
    steps = curvature_steps(x, np.zeros(len(x)) if precisions is None else precisions, box, widening)
    for _ in range(_HESSIAN_PASSES):
        if with_gradient is None:
            gradient, hessian = quadratic_model(function, x, steps, box)
        else:
            gradient, hessian = _from_gradients(with_gradient, x, steps, box)
        used, steps = steps, curvature_steps(x, np.sqrt(np.abs(np.diag(hessian))), box, widening)
        if np.abs(np.log(steps / used)).max() < np.log(_SETTLED_STEP_FACTOR):
            break
    return gradient, hessian


def along_principal_axes(function: Batched, x: Array, box: Box, precisions: Array) -> tuple[Array, Array]:
    """The same for a function whose last digits may be noise, as where a program prints it or a solver is involved.

    Steps are wide. Correlated coordinates would still magnify the noise, so they are measured again along the axes.
    """
    gradient, hessian = gradient_and_hessian(function, x, box, precisions, widening=_NOISY_WIDENING)
    size = len(x)
    for _ in range(_HESSIAN_PASSES):
        unit, scales = linalg.correlation(hessian)
        values, vectors = np.linalg.eigh(unit)
        if np.abs(values).min() > _WELL_CONDITIONED:
            break
        axes = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST_AXIS)) / scales[:, None]
        step = _NOISY_WIDENING * CURVATURE_STEP
        if (2 * step * np.abs(axes).max(axis=1) > np.minimum(box.distance_to_bound(x), box.scale)).any():
            break
        everywhere = Box(np.full(size, -np.inf), np.full(size, np.inf), np.ones(size))
        slopes, curvature = quadratic_model(
            lambda moves, axes=axes: function(x + moves @ axes.T),  # type: ignore[misc]
            np.zeros(size),
            np.full(size, step),
            everywhere,
        )
        to_axes = np.linalg.inv(axes)
        gradient, hessian = slopes @ to_axes, to_axes.T @ curvature @ to_axes
        if np.abs(np.linalg.eigvalsh(curvature)).min() > 1 / _SETTLED_STEP_FACTOR or values.min() < _FLATTEST_AXIS:
            break
    return gradient, hessian


def _from_gradients(function: ValueAndGradient, x: Array, steps: Array, box: Box) -> tuple[Array, Array]:
    def gradients(points: Array) -> Array:
        return np.array([g if np.isfinite(value) else np.nan * g for value, g in map(function, points)])

    _, gradient = function(x)
    hessian = central(gradients, x, gradient, steps, box)
    return gradient, (hessian + hessian.T) / 2


def step_table(largest: Array, smallest: Array, lower: Array, upper: Array) -> Array:
    """Limits on the steps, and the bounds, of a parameter's elements: one array, so that it can be a graph's input."""
    return np.array([largest, smallest, lower, upper])


def empty_step_table() -> Array:
    return step_table(*np.empty((4, 0)))


@register_jitable
def signed_steps(theta: Array, table: Array) -> Array:
    """Forward-difference steps from a :func:`step_table`. An empty table gives relative steps.

    Steps shrink near a bound, where functions are most curved, and point away from it.
    """
    if table.shape[1] != theta.size:
        return (theta + np.maximum(_DEFAULT_RELATIVE_STEP * np.abs(theta), _DEFAULT_ABSOLUTE_STEP)) - theta
    largest, smallest, lower, upper = table[0], table[1], table[2], table[3]
    below = theta - lower
    above = upper - theta
    steps = np.maximum(np.minimum(largest, FORWARD_STEP * np.minimum(below, above)), smallest)
    steps = np.maximum(steps, SMALLEST_RELATIVE_STEP * np.abs(theta))
    return (theta + np.where(below > above, -steps, steps)) - theta
