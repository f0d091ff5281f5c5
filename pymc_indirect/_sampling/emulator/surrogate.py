"""An emulator of the weighted residuals r, where the log quasi-likelihood is -|r|^2 / 2.

Residuals are nearly linear where the log density is sharply peaked, so they are what is emulated. Each region,
a mode or a group of close modes, has its own fit in its own units.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from pymc_indirect._sampling.emulator.mixture import Mixture
from pymc_indirect._sampling.emulator.radial_basis import RadialBasis, quadratic_error
from pymc_indirect._typing import Array

_TAIL_DEPTHS = (0.0, 4.0)
"""How far from the mean a tail may be drawn in. At depth 4 the scale is about the parameter's own."""

# These apply to the untempered density, and widen with tempering. A best sum of squared residuals above the first
# number is a poor fit. The emulator never promises a log density more than the second above the best one seen. And
# residuals farther than the third from the best ones are compressed.
_POOR_FIT = 100
_MOST_IMPROVEMENT = 10
_COMPRESSION_KNEE = 8

_FLOOR_CURVATURE = 0.025
"""The limit on that promise falls away from the best point, so that it leaves no plateau."""

_LARGEST_COMPRESSED = 50
"""Keeps the inverse of the compression from overflowing."""

_FOCUS_QUANTILE = 0.6
"""A fit is judged on this share of its points, those that match the data best."""

# The chance of success is judged from a few neighbours, and is never taken to be zero.
_FAILURE_NEIGHBOURS = 4
_LEAST_SUCCESS = 0.02

_REGION_RADIUS = 150
"""Points within this squared distance for each coordinate, about twelve standard deviations, belong to a region."""


def _fewest_points(size: int) -> int:
    """A region takes at least so many points that work, however far: about twice the terms of a linear fit."""
    return 2 * size + 4


def _most_points(size: int) -> int:
    """The cost of a fit grows with the cube of this."""
    return 400 + 60 * size


class _Chart:
    """Whitened coordinates, in which chosen tails of the log or logit scale are drawn in.

    Statistics that are smooth at a parameter's bound flatten out along such a tail, which no polynomial trend follows.
    """

    def __init__(self, mean: Array, factor: Array, ends: Array) -> None:
        self._ends = ends
        derivatives = expit(mean - ends[0]) - expit(mean - ends[1])
        self._mean = self._drawn_in(mean)
        self._whiten = np.linalg.inv(derivatives[:, None] * factor).T

    def _drawn_in(self, points: Array) -> Array:
        if np.isinf(self._ends).all():
            return points
        return -np.logaddexp(-np.logaddexp(points, self._ends[0]), -self._ends[1])

    def __call__(self, points: Array) -> Array:
        return (self._drawn_in(points) - self._mean) @ self._whiten

    @classmethod
    def best(cls, mean: Array, factor: Array, bounds: Array, points: Array, values: Array) -> "_Chart":
        """Draws in each tail for which a quadratic then fits the values better."""
        ends = np.outer([-np.inf, np.inf], np.ones(len(mean)))
        chart = cls(mean, factor, ends)
        error = quadratic_error(chart(points), values)
        for j, depth in itertools.product(np.flatnonzero(bounds), _TAIL_DEPTHS):
            trial = ends.copy()
            if bounds[j] == 2 and mean[j] > 0:  # of a logit's two tails, the nearer one matters
                trial[1, j] = mean[j] - depth
            else:
                trial[0, j] = mean[j] + depth
            other = cls(mean, factor, trial)
            if (reduced := quadratic_error(other(points), values)) < error:
                chart, ends, error = other, trial, reduced
        return chart


class _Region:
    """The radial-basis fit of one region, and its record of failures."""

    def __init__(
        self, points: Array, residuals: Array, mean: Array, factor: Array, power: float, bounds: Array
    ) -> None:
        self._failed = failed = np.isnan(residuals[:, 0])
        misfit = (residuals[~failed] ** 2).sum(axis=1)
        if misfit.min() > _POOR_FIT / power:
            # Errors along the best residual are multiplied by its length. As an output of its own, that direction is
            # flat at the optimum, and the others' errors stay out of it.
            residuals = residuals @ np.linalg.qr(residuals[~failed][misfit.argmin(), :, None], "complete")[0]
        self._best = residuals[~failed][misfit.argmin()]
        self._floor = misfit.min() / 2 - _MOST_IMPROVEMENT / power
        # Far from the data residuals can be astronomical. Compressed, they cannot dominate the fit near it.
        self._knee = _COMPRESSION_KNEE / np.sqrt(power)
        values = np.arcsinh((residuals[~failed] - self._best) / self._knee)
        focus = misfit <= np.quantile(misfit, _FOCUS_QUANTILE)
        self._chart = _Chart.best(mean, factor, bounds, points[~failed][focus], values[focus])
        white = self._chart(points)
        self._tree = KDTree(white) if failed.any() else None
        self._fit = RadialBasis(white[~failed], values, focus)

    def misfit(self, points: Array) -> Array:
        """The emulated |r|^2 / 2."""
        change = self._knee * np.sinh(
            np.clip(self._fit(self._chart(points)), -_LARGEST_COMPRESSED, _LARGEST_COMPRESSED)
        )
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
    ) -> None:
        size = points.shape[1]
        distances = regions.distances(points)
        nearest = cells.distances(points).argmin(axis=0)
        self._cells = cells
        self._power = power
        self._fits = []
        works = ~np.isnan(residuals[:, 0])
        for k, distance in enumerate(distances):
            order = np.argsort(distance)
            wanted = (((nearest == k) & proposed) | (distance < _REGION_RADIUS * size))[order]
            wanted |= works[order] & (np.cumsum(works[order]) <= _fewest_points(size))
            rows = order[wanted][: _most_points(size)]
            self._fits.append(
                _Region(points[rows], residuals[rows], regions.means[k], regions.factors[k], power, bounds)
            )

    def log_likelihood(self, points: Array) -> Array:
        """The tempered, emulated log quasi-likelihood."""
        nearest = self._cells.distances(points).argmin(axis=0) if len(self._fits) > 1 else None
        out = np.empty(len(points))
        for k, fit in enumerate(self._fits):
            rows = slice(None) if nearest is None else nearest == k
            if len(part := points[rows]):
                out[rows] = fit.log_success(part) - self._power * fit.misfit(part)
        return out
