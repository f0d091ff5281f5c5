"""A plane between the points at which a model works and those at which it fails.

Many planes fit such labels. The one taken is their analytic centre, so a step to it halves the doubt whichever way it
turns out (Goffin and Vial, 2002).
"""

from typing import NamedTuple

import numpy as np

from pymc_indirect._numerics.linalg import nearest_within
from pymc_indirect._typing import Array

_POINTS_PER_COORDINATE = 12

_LEAST_MARGIN = 1e-10
"""A plane that passes closer than this angle to some point separates only by rounding."""

_NEWTON_STEPS = 40
_SETTLED_DECREMENT = 0.1


class Plane(NamedTuple):
    """The model works where normal @ offset <= distance."""

    normal: Array
    distance: float
    normal_root: Array
    """Times its transpose, about the covariance of the unit ``normal`` among the planes that fit."""


def separating_plane(offsets: Array, fails: Array) -> Plane | None:
    """From the nearest ``offsets`` from a point that works. Fewer are used if the wall is too curved for them."""
    order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
    count = _POINTS_PER_COORDINATE * (offsets.shape[1] + 1)
    while fails[order[:count]].any():
        near = order[:count]
        # A plane (normal, distance) fits if its product with each of these rows is positive.
        rows = np.column_stack([offsets[near], -np.ones(len(near))]) * np.where(fails[near], 1.0, -1.0)[:, None]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        start, _ = nearest_within(np.zeros(rows.shape[1]), -rows, -np.ones(len(rows)))
        if np.abs(start).max() < 1 / _LEAST_MARGIN and (rows @ start > 0).all():
            return _analytic_centre(rows, start)
        count = 2 * min(count, len(order)) // 3
    return None


def _analytic_centre(rows: Array, start: Array) -> Plane:
    """Damped Newton steps on |plane|^2 / 2 - sum(log(rows @ plane)), which never leave the planes that fit."""
    plane = start * np.sqrt(len(rows)) / np.linalg.norm(start)
    for _ in range(_NEWTON_STEPS):
        scaled = rows / (rows @ plane)[:, None]
        root = np.linalg.inv(np.linalg.qr(np.vstack([scaled, np.eye(len(plane))]), mode="r"))
        gradient = (plane - scaled.sum(axis=0)) @ root
        decrement = np.linalg.norm(gradient)
        plane = plane - root @ gradient / (1 + decrement)
        if decrement < _SETTLED_DECREMENT:
            break
    length = np.linalg.norm(plane[:-1])
    normal = plane[:-1] / length
    return Plane(normal, plane[-1] / length, (root[:-1] - np.outer(normal, normal @ root[:-1])) / length)
