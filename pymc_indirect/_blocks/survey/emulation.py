"""What stands in for a criterion under a budget, wherever many evaluations would be needed."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from pymc_indirect._numerics.emulation.mixture import Mixture
from pymc_indirect._numerics.emulation.surrogate import Emulator
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._numerics.optimize.tolerances import HOPELESS
from pymc_indirect._typing import Array

# A plausible optimum gets a region of its own if it is this many standard errors from the others.
_SEPARATE = 6
_MOST_REGIONS = 4

_RELEVANT_GAP = 50
"""A point whose objective is within this of the best, plus a few for each coordinate, is used however far it lies."""


class Emulation:
    """t at any points, from an emulator of the ``archive`` around its ``optima``.

    It is NaN where the nearest evaluation failed. ``sampled`` marks the points that an emulator asked for.
    """

    def __init__(self, archive: Archive, optima: Sequence[Optimum], sampled: Array) -> None:
        objective = archive.objective
        self._active = active = objective.active
        self._colour = np.linalg.inv(objective.whiten).T
        kept = [optima[0]]
        for optimum in optima[1:]:
            is_plausible = optimum.value < optima[0].value + HOPELESS * objective.unit
            if is_plausible and all(objective.distance(other, optimum.x) > _SEPARATE for other in kept):
                kept.append(optimum)
        axes = [objective.error_axes(optimum)[:, active] for optimum in kept[:_MOST_REGIONS]]
        regions = Mixture.blend(
            [(1.0, Mixture.single(one.x[active], a.T @ a)) for one, a in zip(kept, axes, strict=False)]
        )

        relevant = archive.values < optima[0].value + (_RELEVANT_GAP + 4 * active.sum()) * objective.unit
        self._emulator = Emulator(
            archive.points[:, active],
            archive.standardized @ objective.whiten.T,
            proposed=sampled | relevant,
            cells=regions,
            regions=regions,
            power=1.0,
            bounds=np.zeros(active.sum(), dtype=int),
            to_parameters=np.asarray,
        )
        self._whiten = np.linalg.inv(axes[0])
        self._evaluated = KDTree(archive.points[:, active] @ self._whiten)
        self._failed = np.isnan(archive.standardized[:, 0])

    def __call__(self, points: Array) -> Array:
        out = np.full((len(points), len(self._colour)), np.nan)
        usable = np.asarray(np.isfinite(points).all(axis=1))
        if self._failed.any():
            usable[usable] = ~self._failed[self._nearest(points[usable])[1]]
        if usable.any():
            out[usable] = self._emulator.residuals(points[usable][:, self._active]) @ self._colour
        return out

    def _nearest(self, points: Array) -> tuple[Array, Array]:
        return self._evaluated.query(points[:, self._active] @ self._whiten)

    def covers(self, points: Array) -> Array:
        """Whether each point is about as close to an evaluation as draws are to each other."""
        return self._nearest(points)[0] < 1 + np.sqrt(self._active.sum())
