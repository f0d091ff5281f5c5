"""Statistics of daily returns, realized variance RV and bipower variation BV, which are three columns of the data."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pymc_indirect._numerics.statistics.realized import realized
from pymc_indirect._typing import Array, Data
from pymc_indirect.auxiliary._columns import Columns, lag_list, positions
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.data import Layout, as_array, read
from pymc_indirect.errors import InputError

_UNITS_MISMATCH = 30
"""Squared returns and realized variance have about equal means. A ratio beyond this points to different units."""


def realized_measures(intraday: Data) -> pd.DataFrame:
    """The columns ``return``, ``rv`` and ``bv`` from intraday returns with one row a day.

    Parameters
    ----------
    intraday
        Returns with a row a day and a column an interval.

    Returns
    -------
    DataFrame
        A row a day.
    """
    intraday = read(intraday, "realized_measures: intraday")
    values = as_array(intraday, "realized_measures: intraday")
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(f"realized_measures needs days by at least two intervals, not shape {values.shape}.")
    return pd.DataFrame(realized(values), Layout.of(intraday).index, ["return", "rv", "bv"])


def _column_reader(layout: Layout, example: Array, columns: Columns, owner: str) -> Callable[[Array], list[Array]]:
    at = positions(layout, columns, owner)
    if len(at) != 3 or len(layout.shape) != 2:
        raise InputError(
            f"{owner} needs three columns: return, realized variance and bipower variation. Pass columns=."
        )
    returns, variance, bipower = example[:, at].T
    if min(variance.min(), bipower.min()) <= 0:
        raise InputError(
            f"{owner}: realized variance and bipower variation must be positive. Check the columns' order."
        )
    ratio = np.mean(returns**2) / variance.mean()
    if not 1 / _UNITS_MISMATCH < ratio < _UNITS_MISMATCH:
        raise InputError(
            f"{owner}: squared returns are {ratio:.3g} times the realized variance, so "
            "their units differ. For returns in percent, multiply both variations by 10,000."
        )
    return lambda data: [data[:, :, j] for j in at]


def _covariance(a: Array, b: Array, lag: int) -> Array:
    """Of a[t] and b[t - lag]."""
    n = a.shape[1]
    a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
    return np.einsum("st,st->s", a[:, lag:], b[:, : n - lag]) / n


class JumpStatistics(Auxiliary):
    """For JV = max(RV - BV, 0): the mean of sign(return) sqrt(JV), and the variance and first autocovariance of JV.

    Parameters
    ----------
    columns
        Those of the return, RV and BV; by default the three that the data have.
    """

    time_use = "series"

    def __init__(self, *, columns: Columns = None) -> None:
        self.columns = columns

    def bind(self, layout: Layout, example: Array) -> Statistics:
        split = _column_reader(layout, example, self.columns, "JumpStatistics")

        def batch(data: Array) -> Array:
            returns, variance, bipower = split(data)
            jumps = np.maximum(variance - bipower, 0)
            signed = (np.sign(returns) * np.sqrt(jumps)).mean(axis=1)
            return np.column_stack([signed, _covariance(jumps, jumps, 0), _covariance(jumps, jumps, 1)])

        return Statistics(["signed jump", "var[JV]", "acov[JV, 1]"], batch)


class RealizedStatistics(Auxiliary):
    """Smooth statistics for the level, persistence and leverage of volatility, and the size of jumps.

    They are the mean of log BV and its autocovariances at ``lags``; three moments of log(RV / BV); and the
    covariances of the standardised return with log(RV / BV), for the jumps' sign, and with the change in log BV
    from the day before to the day after, for leverage.

    Parameters
    ----------
    lags
        Those of the autocovariances of log BV.
    columns
        Those of the return, RV and BV; by default the three that the data have.
    """

    time_use = "series"

    def __init__(self, lags: Sequence[int] = (0, 1, 10), *, columns: Columns = None) -> None:
        self.lags = lag_list(lags, 0, "RealizedStatistics")
        self.columns = columns

    def bind(self, layout: Layout, example: Array) -> Statistics:
        split = _column_reader(layout, example, self.columns, "RealizedStatistics")
        if max(self.lags) > layout.shape[0] - 3:
            raise InputError(f"RealizedStatistics: {layout.shape[0]} rows are too few for lag {max(self.lags)}.")

        def batch(data: Array) -> Array:
            returns, variance, bipower = split(data)
            level, excess = np.log(bipower), np.log(variance / bipower)
            standard = returns / np.sqrt(variance)
            centred = excess - excess.mean(axis=1, keepdims=True)
            jumps = [(part * centred).mean(axis=1) for part in (centred, centred * centred, standard)]
            leverage = _covariance(standard[:, 1:-1], level[:, 2:] - level[:, :-2], 0)
            lagged = [_covariance(level, level, lag) for lag in self.lags]
            return np.column_stack([level.mean(axis=1), *lagged, excess.mean(axis=1), *jumps, leverage])

        names = ["mean[log BV]", *(f"acov[log BV, {lag}]" for lag in self.lags)]
        names += [f"{moment}[log RV/BV]" for moment in ("mean", "var", "third")]
        return Statistics([*names, "jump sign", "leverage"], batch)
