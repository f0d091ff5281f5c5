"""The evaluations that a search and its check share, and how many more they may make."""

from dataclasses import replace

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._typing import Array

_LARGEST_BATCH = 16

# An optimum explains a point if its linear model leads back from there to within the first share of the way in every
# coordinate, and misses the change in the statistics by less than the second share.
_EXPLAINED = 0.3
_LINEAR = 0.7

_QUADRATIC = 0.3
"""That of a likelihood does if its quadratic model misses the rise in the objective by less than this share."""


class OutOfRoom(Exception):
    """Evaluations were asked for that the archive's limit does not allow."""


def batch_size(size: int) -> int:
    """Points that go out together: about one for each coordinate, and a power of two, as numbers of cores are.

    It does not depend on the machine, so neither does the result.
    """
    return int(np.clip(2 ** int(np.log2(max(size, 1))), 2, _LARGEST_BATCH))


class Archive:
    """Distinct points, with t and the objective at each.

    Attributes
    ----------
    limit
        The archive never grows beyond this many points.
    starts
        The rows that were drawn as starting points, and that no descent has used yet.
    """

    def __init__(self, objective: Objective, points: Array, room: float = np.inf) -> None:
        self.objective = objective
        self.points = points[:0]
        self.standardized = np.empty((0, len(objective.root)))
        self.values = np.empty(0)
        self.starts: list[int] = []
        self.limit = np.inf
        self._rows: dict[bytes, int] = {}
        self.add(points)
        self.limit = len(self) + room

    def __len__(self) -> int:
        return len(self.points)

    @property
    def room(self) -> float:
        return max(self.limit - len(self), 0)

    @property
    def jacobian_cost(self) -> int:
        """k + 1 evaluations for k active coordinates, which is the unit in which searches count."""
        return int(self.objective.active.sum()) + 1

    def add(self, points: Array) -> Array:
        """The rows of as many leading points as there is room for. New ones are evaluated."""
        new: dict[bytes, int] = {}
        rows, positions = [], []
        for position, x in enumerate(points):
            key = x.tobytes()
            if key not in self._rows and key not in new:
                if len(new) >= self.room:
                    break
                new[key] = len(self) + len(new)
                positions.append(position)
            rows.append(self._rows.get(key, new.get(key)))
        if positions:
            standardized = self.objective.standardized(points[positions])
            self._append(points[positions], standardized, self.objective.values(points[positions], standardized))
        return np.array(rows, dtype=int)

    def row_of(self, optimum: Optimum) -> int:
        """It is added if a descent that keeps no record has found it."""
        if optimum.x.tobytes() not in self._rows:
            self._append(optimum.x[None], optimum.standardized[None], np.array([optimum.value]))
        return self._rows[optimum.x.tobytes()]

    def _append(self, points: Array, standardized: Array, values: Array) -> None:
        self._rows |= {x.tobytes(): row for row, x in enumerate(points, len(self))}
        self.points = np.vstack([self.points, points])
        self.standardized = np.vstack([self.standardized, standardized])
        self.values = np.concatenate([self.values, values])

    def add_all(self, points: Array) -> Array:
        """As :meth:`add`, but it raises :class:`OutOfRoom`, and spends nothing, unless there is room for all."""
        if len(points) > self.room and sum(x.tobytes() not in self._rows for x in points) > self.room:
            raise OutOfRoom
        return self.add(points)

    @property
    def recording(self) -> Objective:
        """The objective, with every evaluation passing through :meth:`add_all`."""

        def standardized(points: Array) -> Array:
            rows = self.add_all(points)
            return self.standardized[rows]

        def values(points: Array) -> Array:
            rows = self.add_all(points)
            return self.values[rows]

        if self.objective.is_likelihood:
            return replace(self.objective, rest=values)
        return replace(self.objective, standardized=standardized)

    def nearest_feasible(self, row: int) -> int:
        """The row itself, unless the objective is infinite there."""
        distances = np.linalg.norm((self.points - self.points[row]) / self.objective.box.scale, axis=1)
        return int(np.where(np.isfinite(self.values), distances, np.inf).argmin())

    def moved(self, optimum: Optimum, row: int) -> Optimum:
        """The optimum at another point close by, with the same derivatives."""
        return replace(optimum, x=self.points[row], value=float(self.values[row]), standardized=self.standardized[row])

    def reweight(self, objective: Objective, standardized: Array) -> None:
        """Keep the points for another objective, whose t at them is ``standardized``."""
        self.objective = objective
        self.standardized = standardized
        self.values = objective.values(self.points, standardized)

    @np.errstate(all="ignore")
    def explained_by(self, optimum: Optimum, row: int) -> bool:
        """Whether a point lies in the optimum's basin, as far as can be told without evaluations."""
        objective = self.objective
        if objective.is_degenerate(optimum):
            return False
        if optimum.blocked and objective.is_rejected(optimum):  # the slope leads on, and walls may hold it elsewhere
            return False
        if objective.is_likelihood:
            predicted = objective.distance(optimum, self.points[row]) ** 2 / 2
            return bool(abs(self.values[row] - optimum.value - predicted) < _QUADRATIC * predicted + 1 / 2)
        scale = objective.box.scale
        jacobian = objective.whiten @ optimum.jacobian * scale
        offset = (self.points[row] - optimum.x) / scale
        change = objective.whiten @ (self.standardized[row] - optimum.standardized)
        error = change - jacobian @ offset
        precision = jacobian.T @ jacobian + np.eye(len(scale))
        missed = error @ jacobian @ linalg.inverse(np.nan_to_num(precision))
        leads_back = np.abs(missed).max() <= _EXPLAINED * np.abs(offset).max()
        return bool(leads_back and np.linalg.norm(error) <= _LINEAR * np.linalg.norm(change) + 1)
