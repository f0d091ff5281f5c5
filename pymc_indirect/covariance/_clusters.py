"""The cluster-robust estimator, in one dimension or two."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array, Data
from pymc_indirect.covariance._base import Estimator
from pymc_indirect.covariance._groups import FEW_GROUPS, Groups, label_columns, matched
from pymc_indirect.errors import InputError, SingularCovarianceError

_NEGATIVE_EIGENVALUE = -1e-9
"""Scaled to a unit diagonal, a matrix may be this indefinite through rounding."""


class Cluster(Estimator):
    """Any dependence within groups and none between them. ``groups`` has a label for each row, or two.

    Sigma is the outer product of the moments' sums by cluster, over n. With two columns, such as firm and year, rows
    may be dependent if they share either label. Sigma is then the sum of the two one-way estimates, less the one whose
    clusters are the pairs of labels (Cameron, Gelbach and Miller, 2011). That can be indefinite, which is an error.

    A Series or a DataFrame is matched to the data by its index, and so is a MultiIndex with the data's level names.
    With ``debias``, each estimate is multiplied by G / (G - 1) for its G clusters.

    Parameters
    ----------
    groups
        The cluster of each row. For two-way clusters a DataFrame, a MultiIndex or an array with two columns.
    center
        Whether to subtract the moments' mean first.
    debias
        Whether to apply the small-sample factor.
    conservative
        Whether two-way clusters leave out the subtraction. Sigma is then never indefinite, and up to twice too large.

    Examples
    --------
    >>> index = pd.MultiIndex.from_product([range(30), range(2000, 2025)], names=["firm", "year"])
    >>> pmi.covariance.Cluster(index)
    Cluster(30 by 25 groups, center=True)
    """

    conservative = False
    _index: pd.MultiIndex | None = None
    """Groups that were given as an index, which labels its own rows."""
    _crossed: Array | None = None
    """With two dimensions, ``codes`` and ``clusters`` are those of the smaller one, and these are the other's codes."""

    def __init__(self, groups: Data, center: bool = True, *, debias: bool = False, conservative: bool = False) -> None:
        table, has_index = label_columns(groups, "Cluster: groups")
        if table.shape[1] > 2:
            raise InputError(
                f"Cluster: groups has {table.shape[1]} columns, and only one-way and two-way clusters are offered. "
                "Pass one or two columns with a label for each row; of nested ones, keep the coarsest."
            )
        self._labelled: pd.DataFrame | None = table if has_index else None
        if isinstance(groups, pd.MultiIndex):
            self._index = groups
        fewer, *more = sorted((Groups.of(column) for _, column in table.items()), key=lambda one: one.count)
        self.codes = fewer.codes
        self.clusters = fewer.count
        # If one dimension is nested in the other, its term cancels against that of the pairs.
        if more and fewer.crossed_with(more[0]).count > more[0].count:
            self._crossed = more[0].codes
        self.center = center
        self.debias = debias
        self.conservative = conservative

    def __repr__(self) -> str:
        counts = f"{self._terms[1][0].count} by {self.clusters}" if self.two_way else self.clusters
        debias = ", debias=True" if self.debias else ""
        conservative = ", conservative=True" if self.conservative and self.two_way else ""
        return f"Cluster({counts} groups, center={self.center}{debias}{conservative})"

    @property
    def two_way(self) -> bool:
        """Whether there are two dimensions, of which neither is nested in the other."""
        return self._crossed is not None

    @cached_property
    def _terms(self) -> list[tuple[Groups, float]]:
        """The groupings whose one-way estimates add up to Sigma, each with its weight."""
        first = Groups(self.codes)
        signed = [(first, 1.0)]
        if self._crossed is not None:
            second = Groups(self._crossed)
            signed.append((second, 1.0))
            if not self.conservative:
                signed.append((first.crossed_with(second), -1.0))
        if not self.debias:
            return signed
        return [(groups, sign * groups.count / max(groups.count - 1, 1)) for groups, sign in signed]

    def _with_groups(self, columns: list[Array]) -> "Cluster":
        table = np.column_stack(columns)
        return Cluster(table, self.center, debias=self.debias, conservative=self.conservative)

    def for_rows(self, data: Any, label: str) -> "Cluster":
        if not isinstance(data, pd.Series | pd.DataFrame):
            return self
        groups = self._labelled
        if self._index is not None and self._index.names == data.index.names:
            groups = self._index.to_frame()
        if groups is None or groups.index.equals(data.index):
            return self
        table = matched(pd.DataFrame(groups), data, label, "cluster")
        return self._with_groups([Groups.of(column).codes for _, column in table.items()])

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
        return self._with_groups([codes[rows] for codes in (self.codes, self._crossed) if codes is not None])

    def _check_rows(self, rows: int, label: str) -> None:
        if rows != len(self.codes):
            raise InputError(
                f"{label}: groups has {len(self.codes)} labels for {rows} rows. Drop the same rows from both."
            )

    def check(self, rows: int, statistics: int, label: str) -> None:
        self._check_rows(rows, label)
        if self.clusters < 2:
            raise InputError(f"{label}: too few clusters. All rows have the same label; cluster more finely.")
        most = self._terms[1][0].count if self.two_way else self.clusters
        if most <= statistics:
            raise InputError(
                f"{label}: too few clusters. There are {most}, and more than {statistics} are needed: more than "
                "parameters, and more than statistics if the weights invert their covariance. With more clusters than "
                'parameters, GMM works with weights="diagonal" or a matrix. Otherwise cluster more finely, or '
                "subtract group means from the data in place of estimating dummies."
            )
        if self.clusters < FEW_GROUPS:
            where = " in one dimension" if self.two_way else ""
            warn(f"{label}: with only {self.clusters} clusters{where}, standard errors tend to be too small.")

    def estimate(self, rows: Array) -> Array:
        if type(self).smooth is not Cluster.smooth:  # a subclass has a K of its own
            return super().estimate(rows)
        self._check_rows(len(rows), "Cluster")
        centred = self._centred(rows)
        terms = [weight * groups.outer_product(centred) / len(rows) for groups, weight in self._terms]
        sigma = np.sum(terms, axis=0)
        if self.two_way and not self.conservative and np.isfinite(sigma).all():
            self._refuse_if_indefinite(sigma, terms[0] + terms[1])
        return sigma

    def _refuse_if_indefinite(self, sigma: Array, before_subtraction: Array) -> None:
        scales = linalg.correlation(before_subtraction)[1]
        if np.linalg.eigvalsh(sigma / np.outer(scales, scales))[0] < _NEGATIVE_EIGENVALUE:
            raise SingularCovarianceError(
                f"{self!r}: the two-way covariance is not positive definite, so some combination of the moments has a "
                "negative variance. That happens when a dimension has few clusters, or dummies among the moments. Pass "
                "Cluster(groups, conservative=True), which errs on the large side; or cluster in one dimension."
            )

    def smooth(self, rows: Array, setting: float) -> Array:
        self._check_rows(len(rows), "Cluster")
        smoothed, *others = ((weight * groups.sums(rows))[groups.codes] for groups, weight in self._terms)
        for other in others:
            smoothed += other
        return smoothed

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        if self.two_way:
            raise InputError(
                f"{self!r}: two-way clusters cannot be resampled, since no group of rows is independent of the rest. "
                "Resample by the clusters of one dimension, or use GMM with pmi.fit, which resamples nothing."
            )
        members = self._terms[0][0].members()
        return ([members[g] for g in rng.integers(self.clusters, size=self.clusters)] for _ in range(draws))
