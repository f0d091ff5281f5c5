"""The evaluations that a search may use, and how many more it may make."""

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._typing import Array

_LARGEST_BATCH = 16

# An optimum explains a point if its linear model leads back from there to within the first share of the way in every
# coordinate, and misses the change in the statistics by less than the second share.
_EXPLAINED = 0.3
_LINEAR = 0.7


def batch_size(size: int) -> int:
    """Points that go out together: about one for each coordinate, and a power of two, as numbers of cores are.

    It does not depend on the machine, so neither does the result.
    """
    return int(np.clip(2 ** int(np.log2(max(size, 1))), 2, _LARGEST_BATCH))


class Archive:
    """Points, with t and the objective at each.

    Attributes
    ----------
    active
        Marks the coordinates that t depends on.
    limit
        The archive never grows beyond this many points.
    whiten
        Turns a change in t into standard errors, allowing for the correlations that the weights imply.
    """

    def __init__(self, objective: Objective, points: Array, active: Array, limit: float = np.inf) -> None:
        self.objective = objective
        self.active = active
        self.limit = limit
        self.points = points
        self.standardized = objective.standardized(points)
        self.values = objective.values(points, self.standardized) if len(points) else np.empty(0)
        self.batch = batch_size(int(active.sum()))
        correlation = linalg.correlation(linalg.inverse(objective.root.T @ objective.root))[0]
        whiten = linalg.inverse_root(correlation)
        self.whiten = whiten if len(whiten) == len(correlation) else np.eye(len(correlation))
        self.noise = float(np.sum((objective.root @ np.linalg.inv(self.whiten)) ** 2)) / len(correlation)
        """What a standard error in one statistic adds to twice the objective: one, under efficient weights."""

    def __len__(self) -> int:
        return len(self.points)

    @property
    def room(self) -> float:
        return max(self.limit - len(self), 0)

    def add(self, points: Array) -> Array:
        """Evaluate the points that there is room for, and return their positions."""
        points = points[: int(min(len(points), self.room))]
        if not len(points):
            return np.empty(0, dtype=int)
        standardized = self.objective.standardized(points)
        self.points = np.vstack([self.points, points])
        self.standardized = np.vstack([self.standardized, standardized])
        self.values = np.concatenate([self.values, self.objective.values(points, standardized)])
        return np.arange(len(self) - len(points), len(self))

    def add_new(self, points: Array) -> None:
        """The same for those of the points that the archive lacks."""
        self.add(points[[not (self.points == x).all(axis=1).any() for x in points]])

    def evaluate(self, points: Array) -> Array:
        """t at the points, which are added. It is NaN at those that there is no room for."""
        out = np.full((len(points), self.standardized.shape[1]), np.nan)
        added = self.add(points)
        out[: len(added)] = self.standardized[added]
        return out

    @np.errstate(all="ignore")
    def explained_by(self, optimum: Optimum, rows: Array | int) -> Array:
        """Whether these points lie in the optimum's basin, as far as can be told without evaluations."""
        scale = self.objective.box.scale
        jacobian = self.whiten @ optimum.jacobian * scale
        offsets = (self.points[rows] - optimum.x) / scale
        changes = (self.standardized[rows] - optimum.standardized) @ self.whiten.T
        errors = changes - offsets @ jacobian.T
        precision = jacobian.T @ jacobian + np.eye(len(scale))
        missed = errors @ jacobian @ linalg.inverse(np.nan_to_num(precision))
        leads_back = np.abs(missed).max(axis=-1) <= _EXPLAINED * np.abs(offsets).max(axis=-1)
        is_linear = np.linalg.norm(errors, axis=-1) <= _LINEAR * np.linalg.norm(changes, axis=-1) + 1
        return leads_back & is_linear

    @np.errstate(all="ignore")
    def distances(self, optimum: Optimum, points: Array) -> Array:
        """In standard errors."""
        root = np.vstack([self.whiten @ optimum.jacobian, optimum.hessian_root])
        return np.linalg.norm((points - optimum.x) @ root.T, axis=-1)

    def error_axes(self, optimum: Optimum) -> Array:
        """Rows that span the estimate's errors in the active coordinates, each at most about the box's scale."""
        scale = self.objective.box.scale[self.active]
        root = np.vstack([self.whiten @ optimum.jacobian, optimum.hessian_root])[:, self.active] * scale
        _, values, directions = np.linalg.svd(np.vstack([root, np.eye(len(scale))]), full_matrices=False)
        axes = np.zeros((len(scale), len(self.active)))
        axes[:, self.active] = directions / values[:, None] * scale
        return axes
