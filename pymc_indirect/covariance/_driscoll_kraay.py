"""The estimator for panels whose units share shocks: a kernel estimate from the moments' sums by period."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import warn
from pymc_indirect._typing import Array, Data
from pymc_indirect.covariance._base import Estimator
from pymc_indirect.covariance._groups import FEW_GROUPS, label_columns, matched
from pymc_indirect.covariance._serial import HAC, Bootstrap, WithinUnits, timeline_of
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError


class DriscollKraay(Estimator):
    """Any dependence between the rows of one period, and dependence over time that fades (Driscoll and Kraay, 1998).

    With h_t the sum of the moments in period t, Sigma is the sum of k((t - s) / bandwidth) h_t h_s' over all t and s,
    divided by the number of rows. It needs many periods, and any number of units. The panel may be unbalanced and in
    any order, and a period without rows still counts in t - s. Lasting effects of the units are not allowed for.

    Parameters
    ----------
    periods
        The period of each row, as dates or numbers. A Series is matched to the data by its index. By default they are
        read from the index of the data, which moments that are a tensor do not have.
    kernel, lags, bandwidth
        As in :class:`HAC`, in periods. By default Andrews' AR(1) rule chooses the bandwidth from the sums.
    center
        Whether to subtract the moments' mean first.

    Examples
    --------
    >>> years = [2001, 2001, 2002, 2002]
    >>> pmi.covariance.DriscollKraay(years, lags=0)([1.0, 2.0, -1.0, -2.0])
    array([[4.5]])
    """

    def __init__(
        self,
        periods: Data | None = None,
        *,
        kernel: str = "bartlett",
        lags: int | None = None,
        bandwidth: float | None = None,
        center: bool = True,
    ) -> None:
        try:
            self._hac = HAC(kernel, lags, center, bandwidth=bandwidth)
        except InputError as error:
            raise InputError(str(error).replace("HAC", "DriscollKraay", 1)) from None
        self.center = center
        self.serial = periods is None  # only then does it need the data with their dates as the index
        self._labelled: pd.DataFrame | None = None
        self._series: WithinUnits | None = None
        if periods is not None:
            table, has_index = label_columns(periods, "DriscollKraay: periods")
            numbers = _period_numbers(table)
            self._series = self._as_one_unit(numbers)
            if has_index:
                self._labelled = pd.DataFrame(numbers, table.index, table.columns[-1:])

    def __repr__(self) -> str:
        periods = "" if self._series is None else f"{self._series.cells.count} periods, "
        return f"DriscollKraay({periods}{repr(self._hac).removeprefix('HAC(')}"

    def _as_one_unit(self, periods: Array) -> WithinUnits:
        return WithinUnits(self._hac, np.zeros(len(periods), dtype=np.int64), periods)

    def for_rows(self, data: Any, label: str) -> Estimator:
        if not isinstance(data, pd.Series | pd.DataFrame):
            return self
        if self.serial and (timeline := timeline_of(data, label)) is not None:
            periods = timeline.periods
        elif self._labelled is not None and not self._labelled.index.equals(data.index):
            periods = matched(self._labelled, data, label, "period").to_numpy().ravel()
        else:
            return self
        estimator = copy(self)
        estimator._series = self._as_one_unit(periods)
        return estimator

    def _for_count(self, rows: int, label: str = "DriscollKraay") -> WithinUnits:
        """The estimator of the series of sums, if it has a period for each of so many rows."""
        if self._series is None:
            raise InputError(
                f"{label}: the periods of the moments' rows are not known. Index the data by unit and time and let a "
                "moment function keep that index; or pass them, as in DriscollKraay(data['year'])."
            )
        if rows != (given := len(self._series.cells.codes)):
            raise InputError(f"{label}: periods has {given} labels for {rows} rows. Drop the same rows from both.")
        return self._series

    def check(self, rows: int, statistics: int, label: str) -> None:
        periods = self._for_count(rows, label).cells.count
        if periods <= statistics:
            raise InputError(
                f"{label}: too few periods. There are {periods}, and more than {statistics} are needed: more than "
                "parameters, and more than statistics if the weights invert their covariance. Cluster by unit, use "
                'fewer statistics, or in GMM pass weights="diagonal" or a matrix.'
            )
        if (bandwidth := self._hac.bandwidth) is not None and bandwidth > periods:
            raise InputError(f"{label}: the bandwidth {bandwidth:g} exceeds the {periods} periods. Use fewer lags.")
        if periods < FEW_GROUPS:
            warn(f"{label}: with only {periods} periods, Driscoll-Kraay standard errors tend to be too small.")

    def tune(self, rows: Array) -> float:
        return self._for_count(len(rows)).tune(rows)

    def smooth(self, rows: Array, setting: float) -> Array:
        return self._for_count(len(rows)).smooth(rows, setting)

    def estimate(self, rows: Array) -> Array:
        return self._for_count(len(rows)).estimate(rows)

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        periods = self._for_count(len(data)).cells
        members = periods.members()
        sums = periods.sums(self._centred(data.reshape(len(data), -1)))
        return ([members[t] for t in drawn] for (drawn,) in Bootstrap().resamples(sums, draws, rng))


def _period_numbers(table: pd.DataFrame) -> Array:
    """Whole numbers in the order of time, from one column of periods, or from several as a panel's index has."""
    if table.shape[1] > 1:
        timeline = Timeline.of(pd.MultiIndex.from_frame(table))
    else:
        labels = pd.Index(table.iloc[:, 0])
        timeline = Timeline.of(labels) or Timeline.of(labels.rename("period"))  # under that name any numbers are time
    if timeline is None or timeline.alphabetical:
        raise InputError(
            f"DriscollKraay: the periods, such as {table.iloc[0, -1]!r}, cannot be put in the order of time. Pass "
            "numbers, dates or an ordered Categorical."
        )
    return timeline.periods
