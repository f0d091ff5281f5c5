"""The cluster-robust estimator, and the matching of its labels to the rows of the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_indirect._messages import warn
from pymc_indirect._typing import Array, Data
from pymc_indirect.covariance._base import Estimator
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._labels import has_labels, same_groups
from pymc_indirect.errors import InputError

_FEW_CLUSTERS = 20
"""With fewer clusters than this, cluster-robust standard errors are noticeably too small."""


class Cluster(Estimator):
    """Any dependence within groups and none between them. ``groups`` has a label for each row.

    A Series is matched to the data by its index. With ``debias``, Sigma is multiplied by G / (G - 1) for G clusters.

    Parameters
    ----------
    groups
        The cluster of each row.
    center
        Whether to subtract the moments' mean first.
    debias
        Whether to apply the small-sample factor.
    """

    def __init__(self, groups: Data, center: bool = True, *, debias: bool = False) -> None:
        has_index = isinstance(groups, pd.Series | pd.DataFrame | xr.DataArray)
        groups = as_pandas(groups)
        if np.shape(groups)[1:] == (1,):
            groups = groups.iloc[:, 0] if isinstance(groups, pd.DataFrame) else np.ravel(groups)
        self._labelled: pd.Series | None = groups if has_index and isinstance(groups, pd.Series) else None
        if np.ndim(groups) != 1:
            raise InputError(f"Cluster: groups must hold one label a row, but has shape {np.shape(groups)}.")
        self.codes, labels = pd.factorize(pd.Series(groups))
        if (self.codes < 0).any():
            raise InputError(f"Cluster: groups is missing in row {int(np.argmin(self.codes))}.")
        self.clusters = len(labels)
        self.center = center
        self.debias = debias
        rows = np.arange(len(self.codes))
        self._members = sparse.csr_array((np.ones(len(rows)), (self.codes, rows)))

    def __repr__(self) -> str:
        debias = ", debias=True" if self.debias else ""
        return f"Cluster({self.clusters} groups, center={self.center}{debias})"

    def for_rows(self, data: Any, label: str) -> "Cluster":
        groups = self._labelled
        if groups is None or not isinstance(data, pd.Series | pd.DataFrame) or groups.index.equals(data.index):
            return self
        return Cluster(_matched(groups, data, label).to_numpy(), self.center, debias=self.debias)

    def take(self, rows: Array) -> "Cluster":
        """The estimator for the same rows in this order.

        Parameters
        ----------
        rows
            The positions of the rows.

        Returns
        -------
        Cluster
            A new estimator.
        """
        self._check_rows(len(rows), "Cluster")
        return Cluster(self.codes[rows], self.center, debias=self.debias)

    def _check_rows(self, rows: int, label: str) -> None:
        if rows != len(self.codes):
            raise InputError(
                f"{label}: groups has {len(self.codes)} labels for {rows} rows. Drop the same rows from both."
            )

    def check(self, rows: int, statistics: int, label: str) -> None:
        self._check_rows(rows, label)
        if self.clusters <= statistics:
            raise InputError(
                f"{label}: too few clusters. The covariance of {statistics} statistics needs more than "
                f"{statistics} clusters, and there are {self.clusters}. Cluster more finely, or use fewer statistics."
            )
        if self.clusters < _FEW_CLUSTERS:
            warn(f"{label}: with only {self.clusters} clusters, standard errors tend to be too small.")

    def smooth(self, rows: Array, setting: float) -> Array:
        self._check_rows(len(rows), "Cluster")
        factor = self.clusters / (self.clusters - 1) if self.debias else 1.0
        return (factor * (self._members @ rows))[self.codes]

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        members = np.split(self._members.indices, self._members.indptr[1:-1])
        return ([members[g] for g in rng.integers(self.clusters, size=self.clusters)] for _ in range(draws))


def _matched(groups: pd.Series, data: pd.Series | pd.DataFrame, label: str) -> pd.Series:
    """The clusters of the data's rows, from a Series with another index.

    pandas' default index may label rows, or only count them. Where that is unclear and matters, it is refused.
    """
    rows = data.index
    found = groups.index.is_unique and groups.index.nlevels == rows.nlevels and rows.isin(groups.index).all()
    by_label = groups.reindex(rows) if found else None
    if isinstance(data, pd.DataFrame) and groups.name in data.columns:
        for candidate in (by_label, groups):
            if candidate is not None and same_groups(candidate, data[groups.name]):
                return candidate

    if by_label is None:
        if has_labels(groups.index) and has_labels(rows):
            raise InputError(
                f"{label}: the index of the cluster labels does not cover that of the data. Take both from one table; "
                "or, if they are in the same order, pass groups.to_numpy()."
            )
        return groups
    from_the_same_table = has_labels(rows) and (has_labels(groups.index) or groups.name is not None)
    if from_the_same_table or len(groups) != len(rows) or same_groups(by_label, groups):
        return by_label if has_labels(rows) or len(groups) == len(rows) else groups
    raise InputError(
        f"{label}: the cluster labels and the data have the same index in different orders, and one of them is the "
        "default 0, 1, 2, ..., so it is not clear whether to match them by label or by position. Take both from one "
        "table; or, if they are in the same order, pass groups.to_numpy()."
    )
