"""The statistics of observed and simulated data sets, under one auxiliary and one form of matching."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_indirect._messages import collected_warnings, quoted
from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import naming
from pymc_indirect.auxiliary._time_order import check_time_use, rows_to_sort
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.auxiliary.statistics import Anchored, Statistics, after_preparing
from pymc_indirect.data import Layout
from pymc_indirect.errors import AuxiliaryError, InputError


@dataclass(frozen=True)
class Matching:
    """An auxiliary that is bound to a layout and, if it estimates a model, to its estimate on the observed data."""

    auxiliary: Auxiliary
    layout: Layout
    label: str
    form: str | None
    statistics: Statistics
    anchored: Anchored | None
    anchor: Array
    rows_are_labelled: bool
    """Whether simulated rows are known to have the observed ones' labels, so that both can be sorted alike."""

    @classmethod
    def of(
        cls,
        auxiliary: Auxiliary,
        layout: Layout,
        observed: Array,
        form: str | None,
        label: str,
        rows_are_labelled: bool,
    ) -> "Matching":
        with naming(label):
            statistics = bind_in_time_order(auxiliary, layout, observed, rows_are_labelled)
        anchored = statistics.anchored(form) if form and statistics.anchored else None
        if anchored is None and form not in (None, "wald"):
            raise InputError(
                f'{label}: form="{form}" needs an auxiliary with a score, such as pmi.auxiliary.GARCH() or LogDensity. '
                'Plain statistics take form="wald", or can be stacked with one of those.'
            )
        matching = cls(auxiliary, layout, label, form, statistics, anchored, np.empty(0), rows_are_labelled)
        with collected_warnings():  # the block repeats this, and warns then
            matching = matching.at(matching.estimate_anchor(observed))
        check_time_use(auxiliary.time_use, matching.statistics, layout, observed, label)
        return matching

    def estimate_anchor(self, observed: Data) -> Array:
        if self.anchored is None:
            return np.empty(0)
        try:
            return self.anchored.anchor(self._checked(observed))
        except AuxiliaryError as error:
            raise AuxiliaryError(f"{self.label}: {error}") from None

    def at(self, anchor: Array) -> "Matching":
        if self.anchored is None:
            return self
        return replace(self, statistics=self.anchored.at(anchor), anchor=anchor)

    def for_variance(self, data: Callable[[], Array]) -> "Matching":
        """With the statistics whose variance is the criterion's, around the data sets that ``data`` makes."""
        if self.anchored is None or self.anchored.near is None:
            return self
        batch = self.anchored.near(data(), self.anchor, "variance")
        return replace(self, statistics=Statistics(self.anchored.names, batch))

    def rebound(self, layout: Layout, example: Array) -> Statistics:
        """The same statistics for data sets of another layout."""
        with collected_warnings():  # any doubt about the rows was raised when they were first bound
            statistics = bind_in_time_order(self.auxiliary, layout, example, self.rows_are_labelled)
        if self.form and statistics.anchored:
            return statistics.anchored(self.form).at(self.anchor)
        return statistics

    def _checked(self, observed: Data) -> Array:
        return self.layout.unwrap(observed, f"{self.label}: the new data", finite=True)

    def of_observed(self, observed: Data) -> Array:
        with np.errstate(all="ignore"):
            values = self.statistics.batch(self._checked(observed)[None])[0]
        if not np.isfinite(values).all():
            failed = itertools.compress(self.statistics.names, ~np.isfinite(values))
            raise InputError(
                f"{self.label}: on the observed data the auxiliary gives NaN or infinity for {quoted(failed)}. "
                "Look for logs of zeros, constant columns and collinear regressors."
            )
        return values

    def of_simulated(self, data: Array) -> Array:
        """A row for each data set; NaN for one that failed."""
        if np.isfinite(data.sum()):
            return self.statistics.batch(data)
        # An auxiliary might skip NaN, as pandas does, or raise on it; so it never sees a failed data set.
        rows = np.full((len(data), len(self.statistics.names)), np.nan)
        works = np.isfinite(data.reshape(len(data), -1)).all(axis=1)
        if works.any():
            rows[works] = self.statistics.batch(data[works])
        return rows


def bind_in_time_order(auxiliary: Auxiliary, layout: Layout, example: Array, rows_are_labelled: bool) -> Statistics:
    """The auxiliary's statistics. If the rows of a panel are out of order, they sort every data set first."""
    rows = rows_to_sort(auxiliary.time_use, layout)
    if rows is None or layout.units is None or not rows_are_labelled:
        return auxiliary.bind(layout, example)
    in_order = auxiliary.bind(layout.take(rows), example[rows])
    return after_preparing(lambda data: data[:, rows], in_order, symbolic=True)
