"""A long panel as one array of units by periods for each column, with NaN for whatever it lacks."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect import checks
from pymc_indirect.data import Timeline, read
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Array

_SPARSEST = 10
"""Times that span over so many periods for each one that occurs are not the waves of a panel."""


@dataclass(frozen=True)
class Panel:
    values: dict[Hashable, Array]
    """By column, of shape (units, periods)."""
    units: pd.Index
    """Sorted, so that nothing depends on the order of the rows."""
    periods: list[str]
    """A label for each period from the first to the last, including any that no unit has."""

    def lag(self, column: Hashable, lag: int) -> Array:
        values = self.values[column]
        lagged = np.full_like(values, np.nan)
        lagged[:, lag:] = values[:, : max(values.shape[1] - lag, 0)]
        return lagged


def difference(values: Array) -> Array:
    """Along the periods. The first has none, and is NaN."""
    return np.diff(values, axis=1, prepend=np.nan)


def read_panel(data: Any, columns: Sequence[Hashable], label: str) -> Panel:
    table = read(data, f"{label}: data")
    if isinstance(table, pd.Series):
        table = table.to_frame()
    timeline = _timeline(table, label)
    assert timeline.units is not None
    if missing := [column for column in columns if column not in table.columns]:
        raise InputError(
            f"{label}: the data have no column {checks.quoted(missing)}; they have {checks.quoted(table.columns)}."
            f"{checks.near_misses(missing, table.columns)}"
        )

    names_unit = (_levels(table.index).groupby(timeline.units).nunique() == 1).all().to_numpy()
    if names_unit.all():
        raise InputError(f"{label}: each unit has only one period, so nothing can be differenced. Check the index.")
    unit_labels = table.index.droplevel(np.flatnonzero(~names_unit).tolist())
    time_labels = table.index.droplevel(np.flatnonzero(names_unit).tolist())
    unit_of_row, units = pd.factorize(unit_labels, sort=True)
    period_of_row = timeline.periods - timeline.periods.min()
    periods = _period_labels(time_labels, period_of_row, label)

    values = {}
    for column in columns:
        values[column] = np.full((len(units), len(periods)), np.nan)
        values[column][unit_of_row, period_of_row] = _numbers(table, column, label)
    return Panel(values, units.set_names(unit_labels.names), periods)


def _levels(index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({level: index.get_level_values(level) for level in range(index.nlevels)})


def _timeline(table: Any, label: str) -> Timeline:
    is_table = isinstance(table, pd.DataFrame)
    if is_table and _levels(table.index).isna().any(axis=None):
        raise InputError(f"{label}: the unit or the time of some rows is missing. Fill it in, or drop those rows.")
    try:
        timeline = Timeline.of(table.index) if is_table else None
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if timeline is None or timeline.units is None:
        raise InputError(
            f"{label}: data must be a pandas table with rows, indexed by unit and time. For a long table, call "
            ".set_index([unit, time])."
        )
    if timeline.alphabetical:
        unread = Timeline.describe_unread(table, any_text=True)
        raise InputError(f"{label}: lags need periods whose order is known. {unread}")
    if timeline.repeats:
        repeated = pd.MultiIndex.from_arrays([timeline.units, timeline.periods]).duplicated()
        raise InputError(
            f"{label}: a unit has several rows in one period, first at {table.index[repeated].tolist()[0]}. Drop or "
            "average the repeated rows."
        )
    return timeline


def _period_labels(times: pd.Index, period_of_row: Array, label: str) -> list[str]:
    count = int(period_of_row.max()) + 1
    if count > _SPARSEST * len(np.unique(period_of_row)):
        raise InputError(
            f"{label}: the times span {count} periods, of which only {len(np.unique(period_of_row))} occur. Look for a "
            "mistyped date, or number the waves."
        )
    labels = [f"period {period}" for period in range(count)]
    distinct = pd.DataFrame({"period": period_of_row, "time": times.to_flat_index()}).drop_duplicates()
    # Units may date one period differently. Any of their labels will do, if it is the same in every order of rows.
    for period, dates in distinct.groupby("period")["time"]:
        labels[period] = min(map(_as_text, dates))
    return labels


def _as_text(time: Any) -> str:
    parts = time if isinstance(time, tuple) else (time,)
    return "-".join(str(part).removesuffix(" 00:00:00").removesuffix(".0") for part in parts)


def _numbers(table: pd.DataFrame, column: Hashable, label: str) -> Array:
    series = table[column]
    if series.ndim > 1:
        raise InputError(f'{label}: the data have several columns named "{column}". Rename or drop all but one.')
    series = series.infer_objects()
    if series.dtype.kind not in "biuf":
        raise InputError(
            f'{label}: the column "{column}" holds {series.dtype}, not numbers. Convert it with pd.to_numeric, or make '
            "indicators with pd.get_dummies."
        )
    values = series.to_numpy(np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise InputError(
            f'{label}: "{column}" is infinite at {table.index[np.isinf(values)].tolist()[0]}, as the log of zero is. '
            "Set such cells to NaN to leave them out."
        )
    return values
