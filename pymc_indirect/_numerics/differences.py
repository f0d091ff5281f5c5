"""Finite differences that stay inside bounds and take their steps from the function's own scale.

A function maps a batch of points (m, p) to standardised values (m, q), in which one is a standard error.
A failed evaluation is a row of NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba.extending import register_jitable

from pymc_indirect._numerics.linalg import symmetric_power
from pymc_indirect._typing import Array

Batched = Callable[[Array], Array]


@dataclass(frozen=True)
class Box:
    """Open bounds on each coordinate, and a distance over which it plausibly varies."""

    lower: Array
    upper: Array
    scale: Array

    def room(self, x: Array) -> tuple[Array, Array]:
        """How far a step may go down and up."""
        return 0.9 * (x - self.lower), 0.9 * (self.upper - x)

    def inward(self, x: Array, steps: Array) -> Array:
        """Signed steps that go up if there is room, or else to the roomier side."""
        down, up = self.room(x)
        return np.where((up >= steps) | (up >= down), np.minimum(steps, up), -np.minimum(steps, down))

    def contains(self, x: Array) -> Array:
        return np.asarray(((x > self.lower) & (x < self.upper)).all(axis=-1))


def forward(function: Batched, x: Array, value: Array, steps: Array, box: Box) -> Array:
    """The Jacobian from one step a coordinate. A step that fails is tried in the other direction."""
    signed = (x + box.inward(x, steps)) - x
    slopes = _quotients(function(x + np.diag(signed)) - value, signed)
    failed = ~np.isfinite(slopes).all(axis=1)
    if failed.any():
        retry = failed & box.contains(x - np.diag(signed))
        slopes[retry] = _quotients(value - function((x - np.diag(signed))[retry]), signed[retry])
    return np.nan_to_num(slopes.T, nan=0.0, posinf=0.0, neginf=0.0)


def central(function: Batched, x: Array, value: Array, steps: Array, box: Box) -> Array:
    """The Jacobian from steps both ways, shortened at a bound and one-sided beside a failure."""
    down, up = box.room(x)
    offsets = np.stack([(x + np.minimum(steps, up)) - x, (x - np.minimum(steps, down)) - x])
    values = np.stack(np.split(function(x + np.vstack([np.diag(side) for side in offsets])), 2))
    failed = ~np.isfinite(values).all(axis=2)
    values[failed], offsets[failed] = value, 0.0
    return _quotients(values[0] - values[1], offsets[0] - offsets[1]).T


def _quotients(changes: Array, steps: Array) -> Array:
    with np.errstate(over="ignore"):
        return changes / np.where(steps == 0, np.inf, steps)[:, None]


def unit_steps(function: Batched, x: Array, value: Array, box: Box) -> Array:
    """For each coordinate, about the step that moves the function by one; at most the box's scale."""
    limit = np.minimum(box.scale, np.maximum(*box.room(x)))
    steps, unsettled = 0.03 * limit, np.arange(len(x))
    for _ in range(10):
        points = (x + np.diag(box.inward(x, steps)))[unsettled]
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.linalg.norm(function(points) - value, axis=1), nan=30.0)
            factor = np.clip(1 / change, 0.01, 10.0)
        updated = np.minimum(steps[unsettled] * factor, limit[unsettled])
        moved = np.abs(np.log(updated / steps[unsettled])) > 0.7
        steps[unsettled] = updated
        unsettled = unsettled[moved]
        if not unsettled.size:
            break
    return np.maximum(steps, 1e-12 * np.abs(x))


def is_jagged(function: Batched, x: Array, units: Array, box: Box) -> bool:
    """Whether local slopes fail to add up to the change over a standard error.

    Simpson's rule integrates the slopes of a smooth function almost exactly. Jumps and noise break it at any
    width, whereas strong curvature stops mattering over a shorter one.
    """
    for step in np.diag(box.inward(x, units)):
        error, change = _simpson_error(function, x, step)
        if error > 0.02 * change + 1e-7:
            short_error, short_change = _simpson_error(function, x, step / 4)
            if short_error > 0.02 * short_change or short_error > error / 20 or short_change < change / 50:
                return True
            # A quarter of the way may hold no jump by chance, so cover the rest as well.
            rest = [_simpson_error(function, x + k * step / 4, step / 4)[0] for k in (1, 2, 3)]
            if sum(rest) > error / 2:
                return True
    return False


def _simpson_error(function: Batched, x: Array, step: Array) -> tuple[float, float]:
    nudge = 1e-4
    values = function(x + np.array([0, nudge, 0.5, 0.5 + nudge, 1 - nudge, 1])[:, None] * step)
    if not np.isfinite(values).all():
        return 0.0, 0.0
    change = values[-1] - values[0]
    integral = np.array([1, 4, 1]) @ (values[1::2] - values[::2]) / (6 * nudge)
    return float(np.linalg.norm(change - integral)), float(np.linalg.norm(change))


def quadratic_model(function: Batched, x: Array, steps: Array, box: Box) -> tuple[Array, Array]:
    """Gradient and Hessian of a cheap scalar function. Entries that touch a failure are zero."""
    size = len(x)
    steps = np.minimum(steps, (box.upper - box.lower) / 8)
    centre = np.clip(x, box.lower + 2 * steps, box.upper - 2 * steps)
    axes = np.diag(steps)
    i, j = np.triu_indices(size, 1)
    offsets = np.vstack([axes, axes[i] + axes[j]])
    values = function(centre + np.vstack([np.zeros(size), offsets, -offsets]))
    with np.errstate(all="ignore"):
        up, down = np.split(values[1:] - values[0], 2)
        gradient = (up - down)[:size] / (2 * steps)
        bend = up + down
        hessian = np.diag(bend[:size])
        hessian[i, j] = hessian[j, i] = (bend[size:] - bend[i] - bend[j]) / 2
        hessian /= np.outer(steps, steps)
    hessian = np.where(np.isfinite(hessian), hessian, 0.0)
    return np.where(np.isfinite(gradient), gradient, 0.0) + hessian @ (x - centre), hessian


@register_jitable
def signed_steps(theta: Array, table: Array) -> Array:
    """Forward-difference steps from a table with the rows largest, smallest, lower bound and upper bound.

    Steps shrink near a bound, where functions bend, and point away from it. An empty table gives relative steps.
    """
    if table.shape[1] != theta.size:
        return (theta + np.maximum(1e-7 * np.abs(theta), 1e-9)) - theta
    below, above = theta - table[2], table[3] - theta
    steps = np.maximum(np.minimum(table[0], 1e-5 * np.minimum(below, above)), table[1])
    steps = np.maximum(steps, 1e-10 * np.abs(theta))
    return (theta + np.where(below > above, -steps, steps)) - theta


def regression_slope(function: Batched, x: Array, value: Array, units: Array, box: Box, width: float) -> Array:
    """The Jacobian of a jagged function's trend, by regression over points about ``width`` standard errors away."""
    slope = central(function, x, value, units, box)
    active = np.flatnonzero(slope.any(axis=0))
    if not active.size:
        return slope
    half = np.random.default_rng(0).standard_normal((20 + 8 * active.size, active.size))
    for _ in range(2):
        # Spread the points like the estimator, but never much wider than each coordinate alone allows.
        scaled = slope[:, active] * units[active]
        spread = symmetric_power(scaled.T @ scaled + np.eye(active.size) / 100, -0.5)
        offsets = np.zeros((len(half), len(x)))
        offsets[:, active] = width * half @ spread * units[active]
        down, up = box.room(x)
        offsets = np.clip(np.vstack([offsets, -offsets]), -down, up)  # in pairs, which cancels curvature
        values = function(x + offsets)
        good = np.isfinite(values).all(axis=1)
        if good.sum() > 2 * active.size + 2:
            design = np.column_stack([offsets[good][:, active] / units[active], np.ones(good.sum())])
            slope[:, active] = np.linalg.lstsq(design, values[good], rcond=None)[0][:-1].T / units[active]
    return slope
