"""What an estimator assumes of the rows: which are independent of which, or that they are a time series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_indirect._numerics.statistics import cosines
from pymc_indirect._typing import Array
from pymc_indirect.covariance._base import IID, Estimator
from pymc_indirect.covariance._clusters import Cluster
from pymc_indirect.covariance._serial import HAC, InTimeOrder

_LONGEST_SERIES = 20_000
"""A kernel's quality is worked out on at most this many lags. Beyond them its weights are negligible."""


@dataclass(frozen=True)
class Dependence:
    estimator: Estimator
    units: Array
    """Each row's cluster; or, in a time series, its place in time."""
    serial: bool

    @classmethod
    def of(cls, estimator: Estimator, rows: int) -> "Dependence":
        """An estimator that is not known to be for independent units is taken to be for a time series."""
        if isinstance(estimator, Cluster):
            return cls(estimator, estimator.codes, serial=False)
        if isinstance(estimator, InTimeOrder):
            return cls(estimator.estimator, estimator.places, serial=True)
        return cls(estimator, np.arange(rows), serial=not isinstance(estimator, IID))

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
        return np.column_stack([np.bincount(self.units, column) for column in rows.T])

    def in_time_order(self, rows: Array) -> Array:
        ordered = np.empty_like(rows)
        ordered[self.units] = rows
        return ordered

    def kernel_quality(self, setting: float, rho: Array) -> tuple[Array, Array]:
        """If columns are AR(1), the share of their variances that the estimator finds, and its degrees of freedom."""
        rows = len(self.units)
        length = min(rows, _LONGEST_SERIES) if self.estimator.serial else rows  # a user's may need all the rows
        impulse = np.eye(length, 1)
        lag_weights = self.estimator.smooth(impulse, setting)[:, 0]
        lag_weights[length // 2 :] = 0.0  # where a circular kernel comes round again
        if isinstance(self.estimator, HAC) and self.estimator.prewhiten:
            # Recolouring removes the bias, and the noise is that of the estimated root.
            return np.ones(len(rho)), rows * (1 - rho) / (2 * (1 + rho))
        found, df = cosines.kernel_quality(lag_weights, rho)
        return found, np.full(len(rho), df * rows / length)
