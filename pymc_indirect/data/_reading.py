"""A data set in any container as a pandas object or an array, with its dates in the index."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect.data import _periods
from pymc_indirect.data._arrays import NUMERIC_KINDS
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError


def read(data: Any, what: str, *, keep_dates: bool = False) -> Any:
    """A Series or a DataFrame if the data have labels, and otherwise the data as they are.

    If the index is not time but a column is, that column becomes the index. So does a year with its quarter or month.
    Columns of dates and text are then dropped, unless ``keep_dates``; numbers stay. Errors start with ``what``.

    Parameters
    ----------
    data
        The data, in any container.
    what
        How error messages name the value.
    keep_dates
        Whether columns of dates and text stay.

    Returns
    -------
    object
        A pandas object, or the data unchanged.
    """
    try:
        data = as_pandas(data)
        if not isinstance(data, pd.DataFrame) or not data.columns.is_unique or data.shape[1] < 2:
            return data
        names = _time_columns(data)
        if not names or isinstance(data.index, pd.MultiIndex) or Timeline.of(data.index) is not None:
            return data
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    dropped = [] if keep_dates else [name for name in names if data[name].dtype.kind not in NUMERIC_KINDS]
    return data.set_index(names, drop=False).drop(columns=dropped)


def _time_columns(frame: pd.DataFrame) -> list[Hashable]:
    """The one column of dates, or a year and its part; none if that is unclear, or if the times repeat."""
    dates = [name for name, dtype in frame.dtypes.items() if _holds_dates(frame, name, dtype)]
    years = [name for name in frame.columns if _periods.is_year_name(name)]
    parts = [name for name in frame.columns if _periods.parts_per_year(name) and len(str(name)) > 1]
    days = [name for name in frame.columns if _periods.is_day_name(name)]
    candidates = [[name] for name in (dates if len(dates) == 1 else _dates_of_rows(frame, dates))]
    candidates += [[year, part] for year in years for part in parts]
    candidates += [[year, part, day] for year in years for part in parts for day in days]
    candidates += [[name] for name in frame.columns if _periods.is_time_name(name) and counts_periods(frame[name])]
    for names in candidates:
        if frame[names].isna().any(axis=None):
            continue
        timeline = Timeline.of(frame[names].set_index(names).index)
        # Repeated times are those of a cross-section or a long panel; but dates are no data, so they move regardless.
        if timeline is not None and timeline.units is None and (not timeline.repeats or names[0] in dates):
            return names
    return []


def _dates_of_rows(frame: pd.DataFrame, dates: list[Hashable]) -> list[Hashable]:
    """Among several columns of dates, those that tell the rows apart, if they agree on their order."""
    complete = [name for name in dates if frame[name].is_unique and not frame[name].hasnans]
    timelines = [Timeline.of(pd.Index(frame[name])) for name in complete]
    orders = {np.argsort(timeline.periods).tobytes() for timeline in timelines if timeline is not None}
    return complete if len(orders) == 1 else []


def _holds_dates(frame: pd.DataFrame, name: Hashable, dtype: Any) -> bool:
    if dtype.kind in NUMERIC_KINDS:
        return False
    labels = pd.Index(frame[name].dropna())
    if not len(labels) or (re.fullmatch(r"\s*-?\d+[.,]?\d*\s*", str(labels[0])) and not _periods.is_time_name(name)):
        return False  # numbers that were read as text
    return _periods.periods_of(labels) is not None


def counts_periods(column: pd.Series) -> bool:
    """A column named "time" may be a duration. Periods are years, or whole numbers with few missing."""
    if column.dtype.kind not in "iuf" or column.isna().any():
        return False
    values = column.to_numpy()
    if _periods.are_years(values) or _periods.is_date_name(column.name):
        return True
    is_whole = (values == np.round(values)).all()
    periods = _periods.periods_of(pd.Index(column), is_time=True) if is_whole else None
    return periods is not None and _periods.are_dense(periods)
