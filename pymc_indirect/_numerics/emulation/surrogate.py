"""An emulator of the weighted residuals r, where the log quasi-likelihood is -|r|^2 / 2.

Residuals are nearly linear where the log density is sharply peaked, so they are what is emulated. Each region,
a mode or a group of close modes, has its own fit in its own units.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree

from pymc_indirect._numerics.emulation.charts import Chart, ParameterChart
from pymc_indirect._numerics.emulation.mixture import Mixture
from pymc_indirect._numerics.emulation.radial_basis import RadialBasis
from pymc_indirect._typing import Array

# These apply to the untempered density, and widen with tempering. A best sum of squared residuals above the first
# number is a poor fit. The emulator never promises a log density more than the second above the best one seen. And
# residuals farther than the third from the best ones are compressed.
_POOR_FIT = 100
_MOST_IMPROVEMENT = 10
_COMPRESSION_KNEE = 8

_MILD_KNEE = 500
"""Compression bends residuals that were smooth, so a second fit leaves all but the astronomical ones alone."""

_FLOOR_CURVATURE = 0.025
"""The limit on that promise falls away from the best point, so that it leaves no plateau."""

_LARGEST_COMPRESSED = 50
"""Keeps the inverse of the compression from overflowing."""

_FOCUS_QUANTILE = 0.6
"""A fit is judged on this share of its points, those that match the data best."""

# The chance of success is judged from a few neighbours, and is never taken to be zero.
_FAILURE_NEIGHBOURS = 4
_LEAST_SUCCESS = 0.02

_CLOSEST = 0.03
"""Of points within this many standard deviations of each other, as a search leaves them, only the first is used."""

_REGION_RADIUS = 150
"""Points within this squared distance for each coordinate, about twelve standard deviations, belong to a region."""


def _fewest_points(size: int) -> int:
    """A region takes at least so many points that work, however far: about twice the terms of a linear fit."""
    return 2 * size + 4


def _most_points(size: int) -> int:
    """The cost of a fit grows with the cube of this."""
    return 400 + 60 * size


class _Fit:
    """Of the ``changes`` in the residuals from the best ones.

    Far from the data they can be astronomical. Compressed beyond the ``knee``, they cannot dominate the fit near it.
    """

    def __init__(
        self, chart: Callable[[Array], Array], knee: float, points: Array, changes: Array, focus: Array
    ) -> None:
        self._chart = chart
        self._knee = knee
        values = np.arcsinh(changes / knee)
        self._basis = RadialBasis(chart(points), values, focus)
        self.error = float(np.mean(knee * np.cosh(values[focus]) * self._basis.errors))

    def __call__(self, points: Array) -> Array:
        compressed = np.clip(self._basis(self._chart(points)), -_LARGEST_COMPRESSED, _LARGEST_COMPRESSED)
        return self._knee * np.sinh(compressed)


class _Region:
    """The radial-basis fit of one region, and its record of failures."""

    def __init__(
        self,
        points: Array,
        residuals: Array,
        mean: Array,
        factor: Array,
        power: float,
        bounds: Array,
        to_parameters: Callable[[Array], Array] | None,
    ) -> None:
        self._failed = failed = np.isnan(residuals[:, 0])
        self._rotation = np.eye(residuals.shape[1])
        misfit = (residuals[~failed] ** 2).sum(axis=1)
        if misfit.min() > _POOR_FIT / power:
            # Errors along the best residual are multiplied by its length. As an output of its own, that direction is
            # flat at the optimum, and the others' errors stay out of it.
            self._rotation = np.linalg.qr(residuals[~failed][misfit.argmin(), :, None], "complete")[0]
            residuals = residuals @ self._rotation
        self._best = residuals[~failed][misfit.argmin()]
        self._floor = misfit.min() / 2 - _MOST_IMPROVEMENT / power

        works, changes = points[~failed], residuals[~failed] - self._best
        focus = misfit <= np.quantile(misfit, _FOCUS_QUANTILE)
        knee = _COMPRESSION_KNEE / np.sqrt(power)
        self._chart = Chart.best(mean, factor, bounds, works[focus], np.arcsinh(changes[focus] / knee))
        self._tree = KDTree(self._chart(points)) if failed.any() else None
        fits = [_Fit(self._chart, knee, works, changes, focus)]
        if to_parameters is not None:
            fits.append(_Fit(ParameterChart(to_parameters, works, focus), _MILD_KNEE, works, changes, focus))
        self._change = min(fits, key=lambda fit: fit.error)

    def residuals(self, points: Array) -> Array:
        return (self._best + self._change(points)) @ self._rotation.T

    def misfit(self, points: Array) -> Array:
        """The emulated |r|^2 / 2."""
        change = self._change(points)
        # Where the best fit is poor, extrapolation would promise a far better one somewhere out of sight.
        floor = self._floor + _FLOOR_CURVATURE * (change**2).sum(axis=1)
        return np.maximum(0.5 * ((self._best + change) ** 2).sum(axis=1), floor)

    def log_success(self, points: Array) -> Array:
        """The log chance that a simulation works, judged from the nearest ones."""
        if self._tree is None:
            return np.zeros(len(points))
        nearest = self._tree.query(self._chart(points), k=min(_FAILURE_NEIGHBOURS, len(self._failed)))[1]
        share = 1 - self._failed[nearest].reshape(len(points), -1).mean(axis=1)
        return np.log(np.clip(2 * share, _LEAST_SUCCESS, 1.0))


class Emulator:
    """Fitted to evaluations at ``points``, where a failure is a row of NaN.

    Parameters
    ----------
    cells
        One component for each region; a point belongs to the nearest.
    regions
        The current centre and spread of each region, over the same coordinates as ``points``.
    proposed
        Marks points that an earlier emulator chose. They are kept however far out they lie, since they are what
        refutes its false modes.
    bounds
        As in ``Target``.
    power
        The tempering at which the emulator will be used.
    to_parameters
        From points to the parameters' own values. It is given where no correction will follow, for a more careful fit:
        the better of two kinds, without points that nearly coincide with others.
    """

    def __init__(
        self,
        points: Array,
        residuals: Array,
        proposed: Array,
        cells: Mixture,
        regions: Mixture,
        power: float,
        bounds: Array,
        to_parameters: Callable[[Array], Array] | None = None,
    ) -> None:
        size = points.shape[1]
        self._width = residuals.shape[1]
        distances = regions.distances(points)
        nearest = cells.distances(points).argmin(axis=0)
        self._cells = cells
        self._power = power
        self._fits = []
        works = ~np.isnan(residuals[:, 0])
        for k, distance in enumerate(distances):
            order = np.argsort(distance)
            if to_parameters is not None:
                order = order[_apart(points[order] @ np.linalg.inv(regions.factors[k]).T)]
            wanted = (((nearest == k) & proposed) | (distance < _REGION_RADIUS * size))[order]
            wanted |= works[order] & (np.cumsum(works[order]) <= _fewest_points(size))
            rows = order[wanted][: _most_points(size)]
            self._fits.append(
                _Region(
                    points[rows], residuals[rows], regions.means[k], regions.factors[k], power, bounds, to_parameters
                )
            )

    def _by_region(self, points: Array) -> Iterator[tuple[_Region, Array | slice]]:
        if len(self._fits) == 1:
            yield self._fits[0], slice(None)
            return
        nearest = self._cells.distances(points).argmin(axis=0)
        yield from ((fit, nearest == k) for k, fit in enumerate(self._fits))

    def log_likelihood(self, points: Array) -> Array:
        """The tempered, emulated log quasi-likelihood."""
        out = np.empty(len(points))
        for fit, rows in self._by_region(points):
            if len(part := points[rows]):
                out[rows] = fit.log_success(part) - self._power * fit.misfit(part)
        return out

    def residuals(self, points: Array) -> Array:
        out = np.empty((len(points), self._width))
        for fit, rows in self._by_region(points):
            if len(part := points[rows]):
                out[rows] = fit.residuals(part)
        return out


def _apart(white: Array) -> Array:
    """Marks the points that are not too close to an earlier one that is marked."""
    kept = np.ones(len(white), dtype=bool)
    for first, second in sorted(KDTree(white).query_pairs(_CLOSEST)):
        kept[second] &= ~kept[first]
    return kept
