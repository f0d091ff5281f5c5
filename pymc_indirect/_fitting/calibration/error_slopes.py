"""How much the standard errors change with the estimates at which they are computed.

The mean of a persistent series is the usual case: its standard error rests on the estimated persistence, which a short
sample leaves uncertain. Such a standard error is as noisy as one from a few observations, and calls for t quantiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_indirect._blocks.criterion import covariance_at
from pymc_indirect._fitting.calibration.contribution import LEAST_DF, NORMAL_DF
from pymc_indirect._fitting.calibration.neighbourhood import SHARE_OF_ROOM, Neighbourhood
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import NORMAL_95, TINY
from pymc_indirect._numerics.sandwich import sandwich
from pymc_indirect._typing import Array

_STEP = 0.5
"""In standard errors. A shorter step would measure a simulator's roughness."""

_SHORTEST_STEP = 1e-3
"""An axis along which bounds leave less room than this is left out."""

_DF_TIMES_VARIANCE = (NORMAL_95**2 + 1) / (NORMAL_95**2 - 1) / 2
"""If a standard error's log is normal around the right value with the variance v, 95% intervals miss as often as under
a t distribution with this many degrees of freedom over v. Satterthwaite's 1 / 2v is for one that is unbiased in square,
and so usually too small."""

_OWN_WEIGHT = (NORMAL_95**4 / 4 - 2 * NORMAL_95**2 / 3) / (NORMAL_95**2 - 1)
"""A standard error that moves with its own estimate adds misses on one side and removes them on the other. If the
estimate is normal on some other scale, that part of v does this share, 0.4, of the harm of an independent one."""


@dataclass(frozen=True)
class ErrorSlopes:
    """Changes in the log of each coordinate's standard error, for a move of the estimate by one standard error."""

    by_axis: Array
    """With a row for each coordinate, and a column for each of the neighbourhood's axes."""
    own: Array
    """Along the move that goes with an error in that coordinate itself."""

    @property
    def df(self) -> Array:
        """Those of the t quantiles that allow for the noise in the standard errors."""
        variance = (self.by_axis**2).sum(axis=1) - (1 - _OWN_WEIGHT) * self.own**2
        return _DF_TIMES_VARIANCE / np.maximum(variance, _DF_TIMES_VARIANCE / NORMAL_DF)

    @property
    def lopsided(self) -> Array:
        """Marks standard errors that change with their own coordinate by more than t quantiles can allow for."""
        return _OWN_WEIGHT * self.own**2 > _DF_TIMES_VARIANCE / LEAST_DF


def error_slopes(near: Neighbourhood, positions: Sequence[int], *, with_jacobian: bool) -> ErrorSlopes:
    """From the change in the Sigma of the blocks at ``positions``, and ``with_jacobian`` from that of the Jacobian."""
    steps = _steps(near)
    moving = np.flatnonzero(np.abs(steps) >= _SHORTEST_STEP)
    points = near.local.x + np.vstack([np.zeros(len(near.errors)), (near.axes * steps).T[moving]])
    with np.errstate(all="ignore"):
        jacobians = np.repeat((near.local.jacobian @ near.axes)[None], len(points), axis=0)
        if with_jacobian and len(moving):
            secants = _secants(near, points[1:] - near.local.x, steps[moving])
            if np.isfinite(secants[0]).all():
                jacobians[:, :, moving] = np.where(np.isfinite(secants), secants, secants[0])
        varying = [position for position in positions if near.problem.blocks[position].covariance_varies]
        sigmas = [{position: _rough_variance(near, position, point) for position in varying} for point in points]
        variances = np.array([_variances(near, *pair, sigmas[0]) for pair in zip(jacobians, sigmas, strict=True)])
        changes = np.log(variances[1:] / variances[0]).T / 2

    # Bounds that shorten a step also limit how far the estimate can stray, so the change is not scaled up for them.
    by_axis = np.zeros(near.axes.shape)
    by_axis[:, moving] = np.where(np.isfinite(changes), changes, 0.0) * np.sign(steps[moving]) / _STEP
    correlations = near.axes / np.maximum(near.errors, TINY)[:, None]
    return ErrorSlopes(by_axis=by_axis, own=(by_axis * correlations).sum(axis=1))


def _steps(near: Neighbourhood) -> Array:
    """A signed step along each axis, to the side that has more room."""
    down, up = (room[:, None] for room in near.problem.space.box.room(near.local.x))
    sizes = np.maximum(np.abs(near.axes), TINY)
    lengths = []
    for axes in (near.axes, -near.axes):
        with np.errstate(over="ignore"):
            room = np.where(axes == 0, np.inf, np.where(axes > 0, up, down) / sizes).min(axis=0)
        lengths.append(np.minimum(_STEP, SHARE_OF_ROOM * room))
    forward, backward = lengths
    # The sign of an axis is an accident of rounding, so it must not settle a tie.
    correlations = near.axes / np.maximum(near.errors, TINY)[:, None]
    is_large = np.abs(correlations) >= np.abs(correlations).max(axis=0) / 2
    lowers_first = correlations[is_large.argmax(axis=0), np.arange(len(forward))] < 0
    return np.where(np.where(forward == backward, lowers_first, forward > backward), forward, -backward)


def _secants(near: Neighbourhood, moves: Array, steps: Array) -> Array:
    """Jacobians along the axes, at the estimate and after each of the ``moves``, from those same moves."""
    local, count = near.local, len(moves)
    first, second = np.triu_indices(count)
    points = local.x + np.vstack([moves, moves[first] + moves[second]])
    singles, pairs = np.split(local.criterion.standardized(points), [count])

    ends = np.empty((count + 1, count, len(local.standardized)))
    ends[0] = singles
    ends[first + 1, second] = ends[second + 1, first] = pairs
    starts = np.vstack([local.standardized, singles])
    return (ends - starts[:, None]).mT / steps


def _rough_variance(near: Neighbourhood, position: int, x: Array) -> Array:
    """Of a block's t. It has the right changes, relative to itself."""
    sigma = covariance_at(near.problem.blocks[position], near.problem.space, x, rough=True)
    return sigma / np.outer(near.sd(position), near.sd(position))


def _variances(near: Neighbourhood, jacobian: Array, rough: dict[int, Array], at_estimate: dict[int, Array]) -> Array:
    """The sandwich's diagonal, at a point with this Jacobian along the axes, and these rough variances by block."""
    local, axes = near.local, near.axes
    other_hessian = axes.T @ near.other_hessian @ axes
    other_root = linalg.root(other_hessian)
    found = sandwich(
        jacobian=jacobian,
        root=local.root,
        variance=local.variance,
        hessian_root=other_root,
        score_root=local.likelihood_root @ axes,
        negative_hessian=other_hessian - other_root.T @ other_root,
    ).along(axes)
    response, variances = found.response, np.diag(found.covariance).copy()
    for position, sigma in rough.items():
        span = near.spans[position]
        own = response[:, span]
        before, after = (_quadratic_forms(own, matrix) for matrix in (at_estimate[position], sigma))
        variances += (after - before) / (before + TINY) * _quadratic_forms(own, local.variance[span, span])
    return variances


def _quadratic_forms(rows: Array, matrix: Array) -> Array:
    return ((rows @ matrix) * rows).sum(axis=1)
