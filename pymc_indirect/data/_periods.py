"""Time as people write it, turned into numbers whose order is that of time, and in which a step of one is one period.

Two labels more than one period apart have a gap between them. Weekends and holidays in daily data are no gaps.
"""

import calendar
import datetime
import itertools
import numbers
import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

_YEARS = (1700, 2200)
"""Whole numbers without a name are taken for years only within this range."""

_YEAR_NAMES = {"year", "years", "yr", "fyear", "cyear", "syear", "yyyy"}
_QUARTER_NAMES = {"quarter", "qtr", "q", "fqtr"}
_MONTH_NAMES = {"month", "mon", "mth", "m"}
_TIME_WORDS = _YEAR_NAMES | {"date", "dates", "time", "period", "wave", "quarter", "qtr", "month", "week", "day", "t"}
_TIME_WORDS |= {"datetime", "timestamp", "yyyymm", "yyyyq", "yyyymmdd", "ym", "yq", "round"}

_SHORTEST_MONTH = 28
_DAYS_PER_WEEK = 7

_LONGEST_CLOSURE = 14
"""In data that skip weekends, up to this many days without a row are a holiday. Some markets close for eleven."""

_REGULAR_SHARE = 0.5
"""Dates are regular, and so can have gaps, if at least this share of their steps are the shortest one."""

_STEP_ROUNDING = 0.2
"""Years with decimals, such as 1990.08 and 1990.17, are whole steps apart to within this share of a step."""

_GAP_RATIO = 1.5
"""A step this many times the usual one skips a period."""

_WEEKEND_SHARE = 1.5 / _DAYS_PER_WEEK
"""Data with more of their rows on Saturdays and Sundays have both, and so run through every day of the week."""

_YEAR_AND_PART = re.compile(r"^\s*(\d{4})\s*[-:/ _]?\s*([QqMm]?)0?(\d{1,2})\s*$")
_PART_AND_YEAR = re.compile(r"^\s*[Qq]([1-4])\s*[-:/ _]?\s*(\d{4})\s*$")
_NUMBERED = re.compile(r"^(\D*)(\d{1,9})(\D*)$")
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}


def is_time_name(name: object) -> bool:
    """Whether a name such as "Year" or "observation_date" says that its labels are time."""
    return isinstance(name, str) and re.split(r"[\s_.]+", name.strip().lower())[-1] in _TIME_WORDS


def is_year_name(name: object) -> bool:
    return isinstance(name, str) and name.strip().lower() in _YEAR_NAMES


def parts_per_year(name: object) -> int | None:
    """4 for a name that means the quarter, and 12 for one that means the month."""
    word = str(name).strip().lower()
    if word in _QUARTER_NAMES:
        return 4
    return 12 if word in _MONTH_NAMES else None


def are_years(values: Array) -> bool:
    return values.dtype.kind in "iuf" and bool(len(values)) and _YEARS[0] <= values.min() <= values.max() <= _YEARS[1]


def periods_of(labels: pd.Index, *, is_time: bool = False) -> Array | None:
    """Each label's period; None if the labels are not recognised as time.

    Dates are recognised by their type or their form, and years by their size. With ``is_time``, or under a name that
    says so, any numbers count, and so do ordered categories and numbered text such as "w1".
    """
    is_time = is_time or is_time_name(labels.name)
    if isinstance(labels, pd.RangeIndex) and not is_time and not are_years(np.array([labels.start, labels.stop])):
        return None
    if labels.dtype.kind in "iuf" and not (is_time or labels.name is None):
        return None
    if isinstance(labels, pd.DatetimeIndex) and len(labels) and labels.is_unique and not labels.hasnans:
        return _of_dates(labels)
    codes, distinct = pd.factorize(labels)
    if not len(distinct):
        return None
    distinct = pd.Index(distinct)
    periods = _of_distinct(distinct, is_time)
    if periods is None:
        return None
    if (codes < 0).any():
        raise InputError(f"The time of row {int(codes.argmin())} is missing. Fill it in, or drop the row.")
    return periods[codes]


def periods_of_pair(years: pd.Index, parts: pd.Index, per_year: int) -> Array | None:
    """The periods of years with their quarters or months; None if the labels are not that."""
    codes, distinct = pd.factorize(parts)
    numbers = [_part_of_year(label) for label in distinct]
    if (
        years.dtype.kind not in "iuf"
        or years.hasnans
        or (codes < 0).any()
        or not set(numbers) <= set(range(1, per_year + 1))
    ):
        return None
    return _in_whole_steps(years.to_numpy(np.int64) * per_year + np.array(numbers)[codes])


def _part_of_year(label: object) -> int | None:
    text = str(label).strip().lower()
    if text[:3] in _MONTHS:
        return _MONTHS[text[:3]]
    digits = text.lstrip("qm").removesuffix(".0")
    return int(digits) if digits.isdigit() else None


def _of_distinct(labels: pd.Index, is_time: bool) -> Array | None:
    if isinstance(labels, pd.CategoricalIndex):
        periods = _of_distinct(pd.Index(labels.tolist()), is_time)
        if periods is None and is_time and labels.ordered:
            return labels.codes.astype(np.int64)
        return periods
    if isinstance(labels, pd.PeriodIndex):
        is_daily = labels.freqstr in ("D", "B")
        return _of_dates(pd.DatetimeIndex(labels.to_timestamp())) if is_daily else _in_whole_steps(labels.asi8)
    if labels.dtype.kind == "M" or isinstance(labels[0], datetime.date):
        return _of_dates(_as_dates(labels))
    if labels.dtype.kind == "m":
        return _of_regular(pd.TimedeltaIndex(labels).asi8)
    if labels.dtype.kind in "iuf":
        return _of_numbers(labels.to_numpy(np.float64), is_time)
    if all(isinstance(label, str) for label in labels):
        return _of_text(labels.tolist(), is_time)
    if all(isinstance(label, numbers.Real) for label in labels):
        return _of_numbers(np.array(labels, dtype=np.float64), is_time)
    return None


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex:
    return labels if isinstance(labels, pd.DatetimeIndex) else pd.DatetimeIndex(pd.to_datetime(labels.tolist()))


def _in_whole_steps(counts: Array) -> Array:
    """Whole numbers in units of their common step, so that a survey of every other year has no gaps."""
    offsets = counts - counts.min()
    return offsets // max(np.gcd.reduce(offsets), 1)


def _ranks(times: Array) -> Array:
    """For times without a regular step, whose order is all that is known."""
    return np.unique(times, return_inverse=True)[1]


def _with_gaps(times: Array, is_gap: Callable[[Array], Array]) -> Array:
    """Ranks, with one period left out wherever the step to the next time ``is_gap``."""
    distinct, ranks = np.unique(times, return_inverse=True)
    return np.concatenate([[0], np.cumsum(1 + is_gap(np.diff(distinct)))])[ranks]


def _of_regular(counts: Array) -> Array:
    """Whole steps, if most are the shortest one; otherwise ranks."""
    periods = _in_whole_steps(counts)
    steps = np.diff(np.unique(periods))
    return periods if not len(steps) or (steps == 1).mean() >= _REGULAR_SHARE else _ranks(counts)


def _of_dates(dates: pd.DatetimeIndex) -> Array:
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]").astype(np.int64)
    steps = np.diff(np.sort(days))
    if not len(steps):
        return np.zeros(1, dtype=np.int64)
    if steps.min() == 0:
        return _of_intraday(dates.asi8, days)

    usual = np.median(steps)
    months = local.to_numpy().astype("datetime64[M]").astype(np.int64)
    if usual >= _SHORTEST_MONTH and np.diff(np.sort(months)).all():
        for counts in (months, months // 3, months // 12):  # interviews fall in any month of their quarter or year
            periods = _in_whole_steps(counts)
            period_steps = np.diff(np.sort(periods))
            if period_steps.all() and (period_steps == 1).mean() >= _REGULAR_SHARE:
                return periods
        return _ranks(days)
    if usual == 1 and (local.day_of_week >= calendar.SATURDAY).mean() > _WEEKEND_SHARE:
        return days - days.min()
    if usual % _DAYS_PER_WEEK == 0 and (steps == usual).mean() >= _REGULAR_SHARE:
        return _with_gaps(days, lambda step: step > _GAP_RATIO * usual)  # a holiday may move a week's day
    if usual == 1:
        return _with_gaps(days, lambda step: step > _LONGEST_CLOSURE)
    return _ranks(days)


def _of_intraday(stamps: Array, days: Array) -> Array:
    """A series that runs round the clock can have gaps. In one that pauses every night, only missing weeks are."""
    order = np.argsort(stamps)
    steps, day_steps = np.diff(stamps[order]), np.diff(days[order])
    overnight = steps[day_steps > 0]
    if len(overnight) and np.median(overnight) == np.median(steps):
        return _of_regular(stamps)
    return _with_gaps(stamps, lambda _: day_steps > _LONGEST_CLOSURE)


def _of_numbers(values: Array, is_time: bool) -> Array | None:
    if not (is_time or are_years(values)):
        return _of_coded_dates(values)
    if (values == np.round(values)).all():
        coded = _of_coded_dates(values)
        return _in_whole_steps(values.astype(np.int64)) if coded is None else coded

    if are_years(values):  # as in 1990.1 to 1990.4, or 1990.01 to 1990.12
        for scale in (10, 100):
            digits = np.round(values * scale, 6)
            coded = _of_coded_dates(digits)
            if coded is not None:
                return coded
    steps = np.diff(np.sort(values))
    if not len(steps):
        return np.zeros(1, dtype=np.int64)
    multiples = steps / steps.min()
    if np.abs(multiples - np.round(multiples)).max() > _STEP_ROUNDING:
        return _ranks(values)
    return _with_gaps(values, lambda step: step > _GAP_RATIO * steps.min())


def _of_coded_dates(values: Array) -> Array | None:
    """Whole numbers such as 19901 for a quarter, 199001 for a month and 19900131 for a day."""
    if not (values == np.round(values)).all() or not 0 < values.min() <= values.max() < (_YEARS[1] + 1) * 10**4:
        return None
    whole = values.astype(np.int64)
    for digits, per_year in ((1, 4), (2, 12)):
        years, parts = np.divmod(whole, 10**digits)
        if are_years(years) and 1 <= parts.min() <= parts.max() <= per_year and years.min() < years.max():
            return _in_whole_steps(years * per_year + parts)
    if are_years(whole // 10**4):
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else _of_dates(dates)
    return None


def _of_text(labels: list[str], is_time: bool) -> Array | None:
    periods = _of_year_and_part(labels)
    if periods is not None:
        return periods
    if all(re.fullmatch(r"\s*\d{1,9}(\.\d*)?\s*", label) for label in labels):
        return _of_numbers(np.array(labels, dtype=np.float64), is_time)
    periods = _of_written_dates(labels)
    if periods is not None or not is_time:
        return periods
    if all(label[:3].lower() in _MONTHS for label in labels):
        return _in_whole_steps(np.array([_MONTHS[label[:3].lower()] for label in labels]))
    matches = _match_all(_NUMBERED, labels)
    if matches and len({(match[1], match[3]) for match in matches}) == 1:
        return _of_numbers(np.array([match[2] for match in matches], dtype=np.float64), is_time)
    return None


def _match_all(pattern: re.Pattern[str], labels: list[str]) -> list[re.Match[str]]:
    """A match for every label, or else none."""
    matches = list(itertools.takewhile(bool, map(pattern.match, labels)))
    return [match for match in matches if match] if len(matches) == len(labels) else []


def _of_year_and_part(labels: list[str]) -> Array | None:
    """Text such as "1990Q1", "Q1 1990", "1990M01", "1990-01" and "1990:1"."""
    if matches := _match_all(_PART_AND_YEAR, labels):
        return _in_whole_steps(np.array([4 * int(match[2]) + int(match[1]) for match in matches]))
    matches = _match_all(_YEAR_AND_PART, labels)
    if not matches:
        return None
    years, parts = (np.array([int(match[group]) for match in matches]) for group in (1, 3))
    letter = matches[0][2].lower()
    per_year = 4 if letter == "q" or (not letter and parts.max() == 4) else 12
    if not are_years(years) or not 1 <= parts.min() <= parts.max() <= per_year:
        return None
    return _in_whole_steps(years * per_year + parts)


def _of_written_dates(labels: list[str]) -> Array | None:
    """Text such as "1990-01-31", "31/01/1990" and "Jan 1990".

    Where the day and the month could be either way round, the reading that leaves fewer gaps is taken.
    """
    first = labels[0].strip()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that the text contradicts dayfirst
        formats = [guess_datetime_format(first, dayfirst=dayfirst) for dayfirst in (False, True)]
    if re.match(r"\d{4}-\d\d-\d\d", first):
        formats = ["ISO8601"]
    readings = []
    for form in dict.fromkeys(filter(None, formats)):
        has_offset = bool(re.search(r"([+-]\d\d:?\d\d|Z)$", first)) and ":" in first
        dates = pd.to_datetime([label.strip() for label in labels], format=form, errors="coerce", utc=has_offset)
        if not dates.hasnans and dates.is_unique:
            readings.append(_of_dates(dates))
    return min(readings, key=np.ptp, default=None)
