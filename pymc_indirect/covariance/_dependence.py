"""What an estimator assumes of the rows: which are independent of which, or that they are a time series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.statistics import cosines
from pymc_indirect._typing import Array
from pymc_indirect.covariance._base import IID, Estimator
from pymc_indirect.covariance._clusters import Cluster
from pymc_indirect.covariance._driscoll_kraay import DriscollKraay
from pymc_indirect.covariance._groups import Groups
from pymc_indirect.covariance._serial import HAC, InTimeOrder, WithinUnits

_LONGEST_SERIES = 20_000
"""A kernel's quality is worked out on at most this many lags. Beyond them its weights are negligible."""


@dataclass(frozen=True)
class Dependence:
    estimator: Estimator
    units: Array
    """Each row's cluster, in the smaller dimension if there are two; in a time series, how many rows are earlier."""
    serial: bool
    periods: Groups | None = None
    """For a series that is made of sums, the rows of each, in the order of time."""

    @classmethod
    def of(cls, estimator: Estimator, rows: int) -> "Dependence":
        """An estimator that is not known to be for independent units is taken to be for a time series."""
        if isinstance(estimator, Cluster):
            return cls(estimator, estimator.codes, serial=False)
        if isinstance(estimator, InTimeOrder):
            return cls(estimator.estimator, estimator.places, serial=True)
        if isinstance(estimator, DriscollKraay):
            estimator = estimator._for_count(rows)
        if isinstance(estimator, WithinUnits):
            periods = estimator.cells
            sizes = np.bincount(periods.codes)
            earlier_rows = np.cumsum(sizes) - sizes
            return cls(estimator.estimator, earlier_rows[periods.codes], serial=True, periods=periods)
        return cls(estimator, np.arange(rows), serial=not isinstance(estimator, IID))

    @property
    def length(self) -> int:
        """That of the series which :meth:`in_time_order` gives."""
        return len(self.units) if self.periods is None else self.periods.count

    @property
    def clustered(self) -> bool:
        return isinstance(self.estimator, Cluster)

    @cached_property
    def effective_units(self) -> float:
        """How many equal clusters would be as good as these, if the rows of each moved together."""
        if not self.clustered:
            return len(self.units)
        variances = np.bincount(self.units).astype(float) ** 2
        return float(variances.sum() ** 2 / (variances**2).sum())

    def unit_sums(self, rows: Array) -> Array:
        if not self.clustered:
            return rows
        return Groups(self.units).sums(rows)

    def root_between_units(self, rows: Array) -> Array:
        """R, with R'R what a second dimension of clusters adds to the variance of the sum of centred rows.

        Anything that rests on ``units`` or ``unit_sums`` alone must add it. It has no rows if the units are
        independent. Where the estimate of this part is negative, it counts as zero.
        """
        if not isinstance(self.estimator, Cluster) or not self.estimator.two_way:
            return np.zeros((0, rows.shape[1]))
        _, *others = self.estimator._terms
        return linalg.root(np.sum([weight * groups.outer_product(rows) for groups, weight in others], axis=0))

    def of_larger_dimension(self) -> "Dependence | None":
        """Under two-way clusters, that of the dimension with more of them alone."""
        if not isinstance(self.estimator, Cluster) or self.estimator._crossed is None:
            return None
        return Dependence.of(Cluster(self.estimator._crossed), len(self.units))

    def why_not_invertible(self, statistics: int) -> str | None:
        """Why no test may invert the estimated covariance of so many statistics; None if it may."""
        if isinstance(self.estimator, Cluster) and self.estimator.clusters <= statistics:
            return f"{self.estimator.clusters} clusters are too few to invert the covariance of {statistics} statistics"
        if self.periods is not None and self.length <= statistics:
            return f"{self.length} periods are too few to invert the covariance of {statistics} statistics"
        return None

    def in_time_order(self, rows: Array) -> Array:
        if self.periods is not None:
            return self.periods.sums(rows)
        ordered = np.empty_like(rows)
        ordered[self.units] = rows
        return ordered

    def kernel_quality(self, setting: float, rho: Array) -> tuple[Array, Array]:
        """If columns are AR(1), the share of their variances that the estimator finds, and its degrees of freedom."""
        rows = self.length
        length = min(rows, _LONGEST_SERIES) if self.estimator.serial else rows  # a user's may need all the rows
        impulse = np.eye(length, 1)
        lag_weights = self.estimator.smooth(impulse, setting)[:, 0]
        lag_weights[length // 2 :] = 0.0  # where a circular kernel comes round again
        if isinstance(self.estimator, HAC) and self.estimator.prewhiten:
            # Recolouring removes the bias, and the noise is that of the estimated root.
            return np.ones(len(rho)), rows * (1 - rho) / (2 * (1 + rho))
        found, df = cosines.kernel_quality(lag_weights, rho)
        return found, np.full(len(rho), df * rows / length)
