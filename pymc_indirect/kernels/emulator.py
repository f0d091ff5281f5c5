"""An emulator of the weighted residuals r, where the log quasi-likelihood is -|r|^2 / 2.

Residuals are nearly linear where the log density is sharply peaked, so they are what is emulated. Each region,
a mode or a group of close modes, has its own fit in its own units.
"""

import numpy as np
from scipy.spatial import KDTree

from pymc_indirect._typing import Array
from pymc_indirect.kernels.mixture import Mixture
from pymc_indirect.kernels.rbf import RadialBasis


class _Region:
    def __init__(self, points: Array, residuals: Array, mean: Array, factor: Array, power: float) -> None:
        self._mean, self._whiten = mean, np.linalg.inv(factor).T
        white = (points - mean) @ self._whiten
        failed = np.isnan(residuals[:, 0])
        self._failed, self._tree = failed, KDTree(white) if failed.any() else None
        white, residuals = white[~failed], residuals[~failed]
        misfit = (residuals**2).sum(axis=1)
        self._best = residuals[np.argmin(misfit)]
        # Far from the data residuals can be astronomical. Compressed, they cannot swamp the fit near it.
        self._knee = 8 / np.sqrt(power)
        focus = misfit <= np.quantile(misfit, 0.6)
        self._fit = RadialBasis(white, np.arcsinh((residuals - self._best) / self._knee), focus)

    def misfit(self, points: Array) -> Array:
        white = (points - self._mean) @ self._whiten
        residuals = self._best + self._knee * np.sinh(np.clip(self._fit(white), -50, 50))
        return 0.5 * (residuals**2).sum(axis=1)

    def log_success(self, points: Array) -> Array:
        """The log chance that a simulation works, judged from the nearest ones."""
        if self._tree is None:
            return np.zeros(len(points))
        nearest = self._tree.query((points - self._mean) @ self._whiten, k=min(4, len(self._failed)))[1]
        share = 1 - self._failed[nearest].reshape(len(points), -1).mean(axis=1)
        return np.log(np.clip(2 * share, 0.02, 1.0))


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
    power
        The tempering at which the emulator will be used.
    """

    def __init__(
        self, points: Array, residuals: Array, proposed: Array, cells: Mixture, regions: Mixture, power: float
    ) -> None:
        size = points.shape[1]
        distances = regions.distances(points)
        nearest = cells.distances(points).argmin(axis=0)
        self._cells, self._power, self._fits = cells, power, []
        works = ~np.isnan(residuals[:, 0])
        for k, distance in enumerate(distances):
            order = np.argsort(distance)
            wanted = (((nearest == k) & proposed) | (distance < 150 * size))[order]
            wanted |= works[order] & (np.cumsum(works[order]) <= 2 * size + 4)
            rows = order[wanted][: 400 + 60 * size]
            self._fits.append(_Region(points[rows], residuals[rows], regions.means[k], regions.factors[k], power))

    def log_likelihood(self, points: Array) -> Array:
        """The tempered, emulated log quasi-likelihood."""
        nearest = self._cells.distances(points).argmin(axis=0) if len(self._fits) > 1 else None
        out = np.empty(len(points))
        for k, fit in enumerate(self._fits):
            rows = slice(None) if nearest is None else nearest == k
            if len(part := points[rows]):
                out[rows] = fit.log_success(part) - self._power * fit.misfit(part)
        return out
