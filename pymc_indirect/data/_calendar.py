"""The periods of dates: which step the data have, and where they skip one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_indirect._typing import Array

YEARS = (1700, 2200)
"""Whole numbers without a name are taken for years only within this range."""

GAP_RATIO = 1.5
"""A step this many times the usual one skips a period."""

_SHORTEST_MONTH = 28
_MEAN_MONTH = 365.25 / 12
_DAYS_PER_WEEK = 7
_FIRST_MONDAY = 4
"""In days from 1970."""

_MONTHS_PER_PERIOD = (1, 3, 6, 12)

_MONTH_ROUNDING = 0.2
"""The ends of months, and their last weekdays, are whole months apart to within this share of a month."""

_LONGEST_CLOSURE = 14
"""In data that skip weekends, up to this many days without a row are a holiday. Some markets close for eleven."""

_REGULAR_SHARE = 0.5
"""Dates are regular, and so can have gaps, if at least this share of their steps are the shortest one."""

_WEEKEND_SHARE = 1.5 / _DAYS_PER_WEEK
"""Data with more of their rows on every two neighbouring days of the week have no weekend."""

_SUMMER_TIME = np.timedelta64(1, "h")
_DAY = np.timedelta64(1, "D")


class Dates(NamedTuple):
    """Points in time. Their days and months are those of their own time zone, and their order is that of UTC."""

    local: Array
    universal: Array

    @classmethod
    def of(cls, index: pd.DatetimeIndex) -> "Dates":
        if index.tz is None:
            return cls(index.to_numpy(), index.to_numpy())
        return cls(index.tz_localize(None).to_numpy(), index.tz_convert(None).to_numpy())

    @property
    def days(self) -> Array:
        """Counted from 1970. Local midnights that were converted to UTC keep whole days between them."""
        first = self.local.min()
        nearest = np.round((self.local - first) / _DAY).astype(np.int64)
        if (np.abs(self.local - first - nearest * _DAY) <= _SUMMER_TIME).all():
            return nearest + first.astype("datetime64[D]").astype(np.int64)
        return self.local.astype("datetime64[D]").astype(np.int64)


def are_years(values: Array) -> bool:
    return bool(len(values)) and bool(YEARS[0] <= values.min() <= values.max() <= YEARS[1])


def from_fields(years: Array, months: Array, days: Array) -> Array | None:
    """The dates with these numbers; None if one does not exist."""
    if not are_years(years) or months.min() < 1 or months.max() > 12:
        return None
    starts = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = starts.astype("datetime64[D]") + (days - 1) * _DAY
    return dates.astype("datetime64[us]") if (dates.astype("datetime64[M]") == starts).all() else None


def in_whole_steps(counts: Array) -> Array:
    """Whole numbers in units of their common step, so that a survey of every other year has no gaps."""
    offsets = counts - counts.min()
    return offsets // max(np.gcd.reduce(offsets), 1)


def ranks(times: Array) -> Array:
    """For times without a regular step, whose order is all that is known."""
    return np.unique(times, return_inverse=True)[1]


def with_gaps(times: Array, is_gap: Callable[[Array], Array]) -> Array:
    """Ranks, with one period left out wherever the step to the next time ``is_gap``."""
    distinct, positions = np.unique(times, return_inverse=True)
    return np.concatenate([[0], np.cumsum(1 + is_gap(np.diff(distinct)))])[positions]


def of_regular(counts: Array) -> Array:
    """Whole steps, if most are the shortest one; otherwise ranks."""
    periods = in_whole_steps(counts)
    steps = np.diff(np.unique(periods))
    return periods if not len(steps) or (steps == 1).mean() >= _REGULAR_SHARE else ranks(counts)


def whole_months(days: Array) -> Array | None:
    """The months since the first of these days, from any origin; None unless each is in a month of its own."""
    months = (days - days.min()) / _MEAN_MONTH
    nearest = np.round(months).astype(np.int64)
    are_whole = np.abs(months - nearest).max() <= _MONTH_ROUNDING and np.diff(np.sort(nearest)).all()
    return nearest if are_whole else None


def of_dates(dates: Dates, rows: Array, units: Array | None) -> Array:
    """The period of each row. ``rows`` are positions among the ``dates``, and ``units`` are those of a panel."""
    days = dates.days
    shared = _of_series(dates, days)[rows]
    return shared if units is None else _of_panel(days[rows], units, shared)


def _calendar_periods(days: Array) -> Iterator[Array]:
    """Months, quarters, halves and years, since an interview or a report falls on any day of its period."""
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return (in_whole_steps(months // length) for length in _MONTHS_PER_PERIOD)


def _are_regular(steps: Array) -> bool:
    return bool(steps.all() and (steps == 1).mean() >= _REGULAR_SHARE)


def _of_series(dates: Dates, days: Array) -> Array:
    steps = np.diff(np.sort(days))
    if not len(steps):
        return np.zeros(1, dtype=np.int64)
    if steps.min() == 0:
        return _of_intraday(dates.universal.astype(np.int64), dates.local.astype("datetime64[D]").astype(np.int64))

    usual = np.median(steps)
    if usual >= _SHORTEST_MONTH:
        # Dates near the turn of a month fall on either side of it, so their distances are tried before the calendar.
        months = whole_months(days)
        for periods in (
            _calendar_periods(days) if months is None else [in_whole_steps(months), *_calendar_periods(days)]
        ):
            if _are_regular(np.diff(np.sort(periods))):
                return periods
    if usual == 1:
        weekdays = np.bincount(days % _DAYS_PER_WEEK, minlength=_DAYS_PER_WEEK) / len(days)
        if (weekdays + np.roll(weekdays, 1)).min() > _WEEKEND_SHARE:
            return days - days.min()
        return with_gaps(days, lambda step: step > _LONGEST_CLOSURE)
    if usual % _DAYS_PER_WEEK == 0 and (steps == usual).mean() >= _REGULAR_SHARE:
        return with_gaps(days, lambda step: step > GAP_RATIO * usual)  # a holiday may move a week's day
    return of_regular(days)


def _of_intraday(stamps: Array, days: Array) -> Array:
    """A series that runs round the clock can have gaps. In one that pauses every night, only missing weeks are."""
    distinct, first, positions = np.unique(stamps, return_index=True, return_inverse=True)
    steps, day_steps = np.diff(distinct), np.diff(days[first])
    overnight = steps[day_steps > 0]
    if len(overnight) and np.median(overnight) == np.median(steps):
        return of_regular(stamps)
    return with_gaps(distinct, lambda _: day_steps > _LONGEST_CLOSURE)[positions]


def _of_panel(days: Array, units: Array, shared: Array) -> Array:
    """Units may date one period differently, so the step is that within units.

    ``shared`` are the periods if all dates form one series. They stand unless another reading leaves fewer gaps.
    """
    order = np.lexsort((days, units))
    within = (np.diff(units[order]) == 0) & (np.diff(shared[order]) != 0)

    def steps_of(periods: Array) -> Array:
        return np.diff(periods[order])[within]

    if not within.any() or (usual := np.median(steps_of(days))) < _DAYS_PER_WEEK:
        return shared
    readings = [in_whole_steps((days - _FIRST_MONDAY) // _DAYS_PER_WEEK), *_calendar_periods(days)]

    # Fiscal years of 52 or 53 weeks end on either side of New Year, so only their distances tell.
    multiples = steps_of(days) / usual
    if np.abs(multiples - np.round(multiples)).max() <= _MONTH_ROUNDING:
        starts = np.full(units.max() + 1, days.max())
        np.minimum.at(starts, units, days)
        own = np.round((days - starts[units]) / usual) + np.round((starts[units] - days.min()) / usual)
        readings.append(own.astype(np.int64))
    regular = [periods for periods in readings if _are_regular(steps_of(periods))]
    return max([shared, *regular], key=lambda periods: (steps_of(periods) == 1).sum())
