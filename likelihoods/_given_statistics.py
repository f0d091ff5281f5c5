"""What blocks share whose statistics and their covariance are given: reading them, and new values of them."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect import QuadraticBlock, checks
from pymc_indirect.covariance import Estimator, WorstCase
from pymc_indirect.data import as_array, order_of_names
from pymc_indirect.errors import InputError
from pymc_indirect.ops import is_tensor, trial_values
from pymc_indirect.typing import Array, Data, Tensor, Values, Weights

from ._levels import level_names
from ._statistic_labels import StatisticLabels, as_table, cell_names, is_default


class GivenStatistics(QuadraticBlock):
    """A constructor calls ``_read_observed``, ``_read_covariance`` and ``_complete_with``, in that order."""

    _inflation = 1.0
    """The factor by which simulation raises the variance."""

    def _read_observed(self, observed: Any, dimensions: int, names: Sequence[str] | None = None) -> tuple[int, ...]:
        """Returns the statistics' shape."""
        label = self.label
        table = next(trial_values([observed]))[0] if is_tensor(observed) else as_table(observed, dimensions)
        if names is not None and (isinstance(names, str) or not len(set(names)) == len(names) == np.size(table)):
            raise InputError(f"{label}: the statistics need {np.size(table)} different names.")
        is_labelled = isinstance(table, pd.Series) and not is_default(table.index)
        if is_labelled and names is not None and (order := order_of_names(list(table.index), names, label)):
            table = table.iloc[order]
        values = as_array(table, f"{label}: observed")
        if names is None and isinstance(table, pd.DataFrame) and not all(map(is_default, table.axes)):
            names = cell_names(table) if table.index.is_unique and table.columns.is_unique else None
        if names is None:
            names = list(table.index) if is_labelled else [f"statistic[{i}]" for i in range(values.size)]
        self.statistics = list(map(str, names))
        if len(set(self.statistics)) != values.size:
            raise InputError(f"{label}: the statistics need {values.size} different names.")
        levels = level_names(observed if isinstance(observed, Mapping) else table)
        self._labels = StatisticLabels(self.statistics, list(getattr(table, "axes", [])), levels)
        if is_tensor(observed):
            self.track("observed", pt.as_tensor(observed).ravel())
        else:
            self.state("observed", values.ravel(), derived=False)
        return values.shape

    def _read_covariance(self, covariance: Any, nobs: int) -> None:
        covariance = self.unshrunken(covariance, nobs)
        if isinstance(covariance, str | Estimator):
            raise InputError(
                f"{self.label}: covariance must be a matrix, since the block never sees the data. From per-observation "
                "terms it is pmi.covariance.HAC()(terms) / nobs."
            )
        if _has_unknown_covariances(covariance):
            raise InputError(
                f"{self.label}: some covariances are NaN. If nobody knows them, as between sources, pass "
                "pmi.covariance.WorstCase(covariance)."
            )
        if is_tensor(covariance):
            given = self.track("given", pt.diag(covariance) if covariance.ndim == 1 else pt.atleast_2d(covariance))
        else:
            given = self.state("given", self._matrix(covariance), derived=False)
        self.covariance_varies = checks.depends_on_parameters(given)
        self.covariance_description = "n times the given covariance"

    def _complete_with(self, implied: Tensor, nobs: int, weights: Weights, scale: float, **options: Any) -> None:
        self.complete(
            self.tensor("observed") - self.track("implied", implied),
            statistics=self.statistics,
            nobs=nobs,
            weights=self._labels.renamed(weights),
            scale=scale,
            covariance=self._inflation * nobs * self.tensor("given"),
            **options,
        )

    def _matrix(self, covariance: Any) -> Array:
        return checks.symmetric_matrix(
            self._labels.renamed(covariance), self.all_statistics, f"{self.label}: covariance"
        )

    def prepare(self) -> None:
        if as_array(self.get("observed"), f"{self.label}: observed").size != len(self.all_statistics):
            raise InputError(f"{self.label}: observed must hold {len(self.all_statistics)} statistics.")

    def covariance_at(self, values: Values, *, rough: bool = False) -> Array:
        given = values("given")
        has_failed = self.covariance_varies and not np.isfinite(given).all()
        return self._inflation * self.nobs * (given if has_failed else self._matrix(given))

    def update(
        self,
        *,
        observed: Data | None = None,
        covariance: Data | None = None,
        weights: Weights | None = None,
        scale: float | None = None,
    ) -> Self:
        """Change the statistics, their covariance, the weights or the scale. Nothing is recompiled.

        Parameters
        ----------
        observed
            The data's statistics.
        covariance
            Their covariance.
        weights, scale
            As when the block was built.

        Returns
        -------
        Block
            The block itself.
        """
        changes = {}
        if observed is not None:
            what = f"{self.label}: observed"
            changes["observed"] = as_array(self._labels.in_order(observed, what), what).ravel()
        if covariance is not None and (self.has("groups") or isinstance(covariance, WorstCase)):
            raise InputError(f"{self.label}: a WorstCase covariance is fixed when a block is built. Build a new one.")
        if covariance is not None:
            changes["given"] = self._matrix(covariance)
        with self.changing(changes):
            return super().update(weights=self._labels.renamed(weights), scale=scale)

    def simulate(self, values: Values, rng: np.random.Generator) -> Array:
        """Normal statistics around the implied ones. They carry any simulation noise too, whose shocks are fixed.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.
        rng
            A NumPy generator.

        Returns
        -------
        ndarray
            One vector of statistics.
        """
        given = self._inflation * self._matrix(values("given"))
        sd = np.sqrt(np.diag(given))
        divisor = np.where(sd > 0, sd, 1.0)
        unit = given / np.outer(divisor, divisor)
        return values("implied") + sd * rng.multivariate_normal(np.zeros(len(sd)), unit, method="eigh")


def _has_unknown_covariances(covariance: Any) -> bool:
    """Whether it is a matrix of numbers with NaN, but not on its diagonal."""
    if not isinstance(covariance, np.ndarray | pd.DataFrame) or covariance.ndim != 2:
        return False
    is_missing = np.asarray(pd.isna(covariance))
    return bool(is_missing.any() and not is_missing.diagonal().any())
