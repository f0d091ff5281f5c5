"""Time as people write it, turned into numbers whose order is that of time, and in which a step of one is one period.

Two labels more than one period apart have a gap between them. Weekends and holidays in daily data are no gaps.
"""

import datetime
import numbers
import re

import numpy as np
import pandas as pd

from pymc_indirect._typing import Array
from pymc_indirect.data import _calendar, _spellings
from pymc_indirect.data._calendar import Dates, in_whole_steps
from pymc_indirect.errors import InputError

_YEAR_NAMES = {"year", "years", "yr", "fyear", "cyear", "syear", "yyyy"}
_QUARTER_NAMES = {"quarter", "qtr", "q", "fqtr"}
_MONTH_NAMES = {"month", "mon", "mth", "m"}
_DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha"}
_DATE_WORDS |= {"sasdate", "datadate", "caldt", "mdate", "qdate"}  # as in FRED-MD, Compustat, CRSP and Stata's manual
_TIME_WORDS = _YEAR_NAMES | _DATE_WORDS | {"time", "period", "wave", "quarter", "qtr", "month", "week", "day", "t"}
_TIME_WORDS |= {"yyyymm", "yyyyq", "yyyymmdd", "ym", "yq", "round"}

_STEP_ROUNDING = 0.2
"""Years with decimals, such as 1990.08 and 1990.17, are whole steps apart to within this share of a step."""

_DAY_COUNTS = (3000, 80_000)
"""Numbers in this range under the name "date" count days: Excel's from 1900, Stata's from 1960 and R's from 1970."""

_NUMBERED = re.compile(r"^(\D*)(\d{1,9})(\D*)$")


def _last_word(name: object) -> str:
    words = re.split(r"[\s_.\ufeff]+|(?<=[a-z])(?=[A-Z])", name.strip()) if isinstance(name, str) else [""]
    return words[-1].lower()


def is_time_name(name: object) -> bool:
    """Whether a name such as "Year" or "observation_date" says that its labels are time."""
    return _last_word(name) in _TIME_WORDS


def is_date_name(name: object) -> bool:
    """Whether it says so beyond doubt. "Time" and "day" may also name a duration."""
    return _last_word(name) in _DATE_WORDS


def is_day_name(name: object) -> bool:
    return str(name).strip().lower() == "day"


def is_year_name(name: object) -> bool:
    return isinstance(name, str) and name.strip().lower() in _YEAR_NAMES


def parts_per_year(name: object) -> int | None:
    """4 for a name that means the quarter, and 12 for one that means the month."""
    word = str(name).strip().lower()
    if word in _QUARTER_NAMES:
        return 4
    return 12 if word in _MONTH_NAMES else None


def are_years(values: Array) -> bool:
    return values.dtype.kind in "iuf" and _calendar.are_years(values)


def periods_of(labels: pd.Index, *, is_time: bool = False, units: Array | None = None) -> Array | None:
    """Each label's period; None if the labels are not recognised as time.

    Dates are recognised by their type or their form, and years by their size. With ``is_time``, or under a name that
    says so, any numbers count, and so do ordered categories and numbered text such as "w1". In a panel, ``units``
    numbers each row's unit.
    """
    is_time = is_time or is_time_name(labels.name)
    if isinstance(labels, pd.RangeIndex) and not is_time and not are_years(np.array([labels.start, labels.stop])):
        return None
    if labels.dtype.kind in "iuf" and not (is_time or labels.name is None):
        return None
    if isinstance(labels, pd.DatetimeIndex) and len(labels) and labels.is_unique and not labels.hasnans:
        return _calendar.of_dates(Dates.of(labels), np.arange(len(labels)), units)
    codes, distinct = pd.factorize(labels)
    if not len(distinct):
        return None
    times = _of_distinct(pd.Index(distinct, name=labels.name), is_time)
    if times is None:
        return None
    if (codes < 0).any():
        raise InputError(f"The time of row {int(codes.argmin())} is missing. Fill it in, or drop the row.")
    return _calendar.of_dates(times, codes, units) if isinstance(times, Dates) else times[codes]


def periods_of_parts(years: pd.Index, parts: pd.Index, per_year: int, days: pd.Index | None = None) -> Array | None:
    """The periods of years with their quarters or months, and any days; None if the labels are not that."""
    codes, distinct = pd.factorize(parts)
    numbers = [_part_of_year(label) for label in distinct]
    if (
        years.dtype.kind not in "iuf"
        or years.hasnans
        or (codes < 0).any()
        or not set(numbers) <= set(range(1, per_year + 1))
    ):
        return None
    full_years = _spellings.with_century(years.to_numpy(np.int64))
    if days is None:
        return in_whole_steps(full_years * per_year + np.array(numbers)[codes])
    if days.dtype.kind not in "iuf" or days.hasnans:
        return None
    dates = _calendar.from_fields(full_years, np.array(numbers)[codes], days.to_numpy(np.int64))
    return None if dates is None else periods_of(pd.DatetimeIndex(dates))


def _part_of_year(label: object) -> int | None:
    text = str(label).strip().lower()
    digits = text.lstrip("qm").removesuffix(".0")
    return int(digits) if digits.isdigit() else _spellings.MONTHS.get(text.rstrip("."))


def _of_distinct(labels: pd.Index, is_time: bool) -> Array | Dates | None:
    """The labels' periods, or their dates if they have days."""
    if isinstance(labels, pd.CategoricalIndex):
        times = _of_distinct(pd.Index(labels.tolist(), name=labels.name), is_time)
        if times is None and is_time and labels.ordered:
            return labels.codes.astype(np.int64)
        return times
    if isinstance(labels, pd.PeriodIndex):
        is_daily = labels.freqstr in ("D", "B")
        return Dates.of(pd.DatetimeIndex(labels.to_timestamp())) if is_daily else in_whole_steps(labels.asi8)
    if isinstance(labels, pd.DatetimeIndex):
        return Dates.of(labels)
    if labels.dtype.kind == "m":
        return _calendar.of_regular(pd.TimedeltaIndex(labels).asi8)
    if labels.dtype.kind in "iuf" or all(isinstance(label, numbers.Real) for label in labels):
        return _of_numbers(labels.to_numpy(np.float64), is_time, labels.name)
    values = labels.tolist()
    if all(isinstance(label, bytes) for label in values):
        values = [label.decode("latin-1") for label in values]
    if all(isinstance(label, str | datetime.date) for label in values):  # a spreadsheet's column may mix the two
        return _of_text([str(label).strip() for label in values], is_time, labels.name)
    return None


def _of_numbers(values: Array, is_time: bool, name: object = None) -> Array | Dates | None:
    if not (is_time or are_years(values)):
        return _of_coded_dates(values)
    if (values == np.round(values)).all():
        coded = _of_coded_dates(values)
        return _of_counts(values.astype(np.int64), name) if coded is None else coded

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
        return _calendar.ranks(values)
    return _calendar.with_gaps(values, lambda step: step > _calendar.GAP_RATIO * steps.min())


def _of_counts(counts: Array, name: object) -> Array | Dates | None:
    """Whole numbers that are known to be time."""
    if is_year_name(name):
        return in_whole_steps(_spellings.with_century(counts))
    if is_date_name(name) and _DAY_COUNTS[0] <= counts.max() <= _DAY_COUNTS[1]:
        return Dates.of(pd.DatetimeIndex(counts.astype("datetime64[D]")))  # the steps show without the origin
    months = _calendar.whole_months(counts)
    periods = in_whole_steps(counts if months is None else months)
    if is_date_name(name) and _DAY_COUNTS[1] < counts.max() < 10**8 and not are_dense(periods):
        return _spellings.read_digits(counts)
    return periods


def are_dense(periods: Array) -> bool:
    """Whether fewer periods are missing than present."""
    return bool(np.ptp(periods) < 2 * len(periods))


def _of_coded_dates(values: Array) -> Array | Dates | None:
    """Whole numbers such as 19901 for a quarter, 199001 for a month and 19900131 for a day."""
    if (
        not (values == np.round(values)).all()
        or not 0 < values.min() <= values.max() < (_calendar.YEARS[1] + 1) * 10**4
    ):
        return None
    whole = values.astype(np.int64)
    for digits, per_year in ((1, 4), (2, 12)):
        years, parts = np.divmod(whole, 10**digits)
        if are_years(years) and 1 <= parts.min() <= parts.max() <= per_year and years.min() < years.max():
            return in_whole_steps(years * per_year + parts)
    if are_years(whole // 10**4):
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else Dates.of(dates)
    return None


def _of_text(labels: list[str], is_time: bool, name: object) -> Array | Dates | None:
    periods = _spellings.read_periods(labels)
    if periods is not None:
        return periods
    if all(re.fullmatch(r"\d{1,9}(\.\d*)?", label) for label in labels):
        return _of_numbers(np.array(labels, dtype=np.float64), is_time, name)
    dates = _spellings.read_dates(labels)
    if dates is not None or not is_time:
        return dates
    if all(label.lower().rstrip(".") in _spellings.MONTHS for label in labels):
        return in_whole_steps(np.array([_part_of_year(label) for label in labels]))
    matches = _spellings.match_all(_NUMBERED, labels)
    if matches and len({(match[1], match[3]) for match in matches}) == 1:
        return _of_numbers(np.array([match[2] for match in matches], dtype=np.float64), is_time)
    return None
