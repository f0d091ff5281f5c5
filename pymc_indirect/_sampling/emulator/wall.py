"""The edge of a region without a solution, where it cuts through the mass of an emulated density.

An emulator judges failures by its nearest evaluations. That is too blurred where the criterion keeps falling beyond the
edge, since the true mass is then a thin layer along it.
"""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize.model_based.separation import separating_plane
from pymc_indirect._numerics.optimize.tolerances import HOPELESS
from pymc_indirect._typing import Array

_SLACK = 0.02
"""A point that works refutes a plane if it lies beyond it by this share of its distance from the best point."""


@dataclass(frozen=True)
class Wall:
    normal: Array
    level: float

    @classmethod
    def beside_best(cls, points: Array, log_density: Array, fails: Array) -> "Wall | None":
        """The plane that the evaluations nearest to the best one suggest, unless others refute it."""
        best, plausible = points[log_density.argmax()], log_density > log_density.max() - HOPELESS
        scale = points[plausible].std(axis=0) + TINY
        offsets = (points - best) / scale
        if plausible.sum() <= len(best) or fails.sum() <= len(best):
            return None
        plane = separating_plane(offsets, fails)
        if plane is None or plane.distance > 1:
            return None
        beyond = offsets @ plane.normal - plane.distance
        is_refuted = (beyond > _SLACK * np.linalg.norm(offsets, axis=1))[plausible].any()
        if is_refuted or (beyond[fails] > 0).sum() <= len(best):
            return None
        return cls(plane.normal / scale, plane.distance + plane.normal / scale @ best)

    def excludes(self, points: Array) -> Array:
        return points @ self.normal > self.level
