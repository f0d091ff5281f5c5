"""Where an emulator's mass is backed by evaluations.

Between two points that miss the data on opposite sides, an emulator's residuals cross zero, and it may put a false mode
there. An exact correction would reject it. Without one, mass counts only near an evaluation that has mass itself.
"""

import numpy as np

from pymc_indirect._numerics.constants import CACHE_ELEMENTS
from pymc_indirect._numerics.emulation.mixture import Mixture, cholesky
from pymc_indirect._typing import Array

_REACH = 1.0
"""An evaluation backs the points within this multiple of one plus the root of the dimension, in standard deviations."""

_STEEPNESS = 4.0
"""Beyond that, the log density falls by this times the square of the further distance."""


class Support:
    """Of the ``plausible`` evaluations. A point is measured in the spread of those in its cell."""

    def __init__(self, plausible: Array, cells: Mixture) -> None:
        self._cells = cells
        self._reach = _REACH * (1 + np.sqrt(plausible.shape[1]))
        self._whiten = []
        cell = cells.distances(plausible).argmin(axis=0)
        for k, factor in enumerate(cells.factors):
            # The cell's own spread counts as a few more points, for where there are hardly any.
            centred = plausible[cell == k] - cells.means[k]
            weight = len(factor) + 1
            covariance = (centred.T @ centred + weight * factor @ factor.T) / (len(centred) + weight)
            self._whiten.append(np.linalg.inv(cholesky(covariance)).T)
        self._plausible = [plausible @ whiten for whiten in self._whiten]

    def excess(self, points: Array) -> Array:
        """How far beyond its reach each point lies."""
        cell = self._cells.distances(points).argmin(axis=0)
        gaps = np.zeros(len(points))
        for k, (whiten, plausible) in enumerate(zip(self._whiten, self._plausible, strict=True)):
            members = np.flatnonzero(cell == k)
            for rows in np.array_split(members, 1 + len(members) * len(plausible) // CACHE_ELEMENTS):
                white = points[rows] @ whiten
                squares = ((plausible**2).sum(axis=1) - 2 * white @ plausible.T).min(axis=1, initial=np.inf)
                gaps[rows] = np.sqrt(np.abs(squares + (white**2).sum(axis=1)))
        return np.maximum(gaps - self._reach, 0)

    def log_discount(self, points: Array) -> Array:
        return -_STEEPNESS * self.excess(points) ** 2
