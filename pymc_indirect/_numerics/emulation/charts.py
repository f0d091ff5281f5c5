"""The coordinates in which an emulator is fitted."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.emulation.radial_basis import quadratic_error
from pymc_indirect._typing import Array

_TAIL_DEPTHS = (0.0, 4.0)
"""How far from the mean a tail may be drawn in. At depth 4 the scale is about the parameter's own."""


class Chart:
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
    def best(cls, mean: Array, factor: Array, bounds: Array, points: Array, values: Array) -> "Chart":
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


class ParameterChart:
    """The parameters' own values, which ``to_parameters`` gives, in the spread of the ``points`` in ``focus``.

    A curved ridge is thin, so its own spread makes the rest of the space look far away, however smooth the statistics
    are there. This chart therefore scales each parameter, and ignores their correlations.
    """

    def __init__(self, to_parameters: Callable[[Array], Array], points: Array, focus: Array) -> None:
        self._to_parameters = to_parameters
        parameters = to_parameters(points)
        self._centre = np.median(parameters[focus], axis=0)
        deviations = np.abs(parameters - self._centre)
        spread = deviations[focus].mean(axis=0)  # zero if those are a few points of a finite difference
        self._scale = np.where(spread > 0, spread, deviations.mean(axis=0)) + TINY

    def __call__(self, points: Array) -> Array:
        return (self._to_parameters(points) - self._centre) / self._scale
