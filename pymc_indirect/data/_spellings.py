"""Dates and periods as Excel, Stata, FRED and people write them.

The labels of a column are read together, since one label seldom shows which number is the day or what the century is.
Where the column does not show it either, nothing is read.
"""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pymc_indirect._typing import Array
from pymc_indirect.data import _calendar
from pymc_indirect.data._calendar import Dates

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, None)}
"""In English, whatever the locale is."""

_PARTS_PER_YEAR = {"q": 4, "m": 12, "h": 2, "s": 2, "w": 52}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_LONGEST_MONTH = 31

_CENTURY = 100
_DECADE = 10
_LONGEST_PAUSE = 25
"""Two-digit years with a longer pause between them may lie in either order."""

_FIRST_OF_LAST_CENTURY = 30
"""Excel's rule, for years that span no turn of a century. It affects only leap days."""

_CLEARLY_SPARSER = 1.5
"""A reading of day and month is ruled out if its dates are spread over this many times as many steps as another's."""

_YEAR = r"(?P<year>\d{4}|\d\d)"
_BETWEEN = r"\s*[-:/ _.']?\s*"
_YEAR_AND_PART = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}{_BETWEEN}(?P<letter>[qmhsw])(?P<part>\d\d?)",  # 1990Q1, 1990m1, 1990-W01, 90:Q1
        rf"(?P<letter>[qh])(?P<part>\d){_BETWEEN}{_YEAR}",  # Q1 1990, Q1-90
        rf"(?P<part>\d)(?P<letter>[qh]){_BETWEEN}{_YEAR}",  # 1Q90
        r"(?P<year>\d{4})\s*[-:/ _.]?\s*(?P<letter>)(?P<part>\d\d?)",  # 1990-01, 1990:1
        r"(?P<year>\d{4})\s*[-:/ _.]\s*(?P<letter>)(?P<part>i{1,3}|iv)",  # 1990:IV
        r"(?P<part>\d\d?)[-/](?P<letter>)(?P<year>\d{4})",  # 01/1990
    )
]

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_FIELD = r"(\d{1,4}(?!\d)|[a-z]{3,9}(?![a-z]))(?:st|nd|rd|th)?"
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
    rf"{_FIELD}(?P<mark>[-/., ']*){_FIELD}(?:[-/., ']*{_FIELD})?\.?"
    r"(?:[ t,:_]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?"
)
_FIELD_GROUPS = (1, 3, 4)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)(?=[ t])")


def match_all(pattern: re.Pattern[str], labels: Iterable[str]) -> list[re.Match[str]]:
    """A match for every label, or else none."""
    matches = []
    for label in labels:
        if (match := pattern.fullmatch(label)) is None:
            return []
        matches.append(match)
    return matches


def read_periods(labels: list[str]) -> Array | None:
    """The periods of text that gives a year and its half, quarter, month or week."""
    matches = next(filter(None, (match_all(pattern, labels) for pattern in _YEAR_AND_PART)), [])
    letters = {match["letter"].lower() for match in matches}
    if len(letters) != 1 or (years := _full_years([match["year"] for match in matches])) is None:
        return None
    parts = np.array([_ROMAN.get(match["part"].lower()) or int(match["part"]) for match in matches])
    letter = letters.pop()
    if letter == "w" and parts.max() == _PARTS_PER_YEAR["w"] + 1:
        return _of_iso_weeks(years, parts)
    is_quarter = parts.max() == 4 or matches[0]["part"].isalpha()
    per_year = _PARTS_PER_YEAR.get(letter, 4 if is_quarter else 12)
    if not _calendar.are_years(years) or not 1 <= parts.min() <= parts.max() <= per_year:
        return None
    return _calendar.in_whole_steps(years * per_year + parts)


def _of_iso_weeks(years: Array, weeks: Array) -> Array | None:
    """Stata gives every year 52 weeks. By the ISO rule some have 53."""
    texts = [f"{year}-{week}-1" for year, week in zip(years, weeks, strict=True)]
    mondays = pd.to_datetime(texts, format="%G-%V-%u", errors="coerce")
    return None if mondays.hasnans else _calendar.in_whole_steps(Dates.of(mondays).days)


def _full_years(texts: Iterable[str]) -> Array | None:
    """Years of four digits or of two. The latter start after the longest run of years that the labels lack."""
    texts = list(texts)
    if not all(text.isdigit() for text in texts) or {len(text) for text in texts} not in ({2}, {4}):
        return None
    years = np.array(texts, dtype=np.int64)
    if len(texts[0]) == 4:
        return years
    distinct = np.unique(years)
    pauses = np.diff(distinct, prepend=distinct[-1] - _CENTURY)
    *others, longest = np.sort(pauses)
    if others and (others[-1] == longest or others[-1] > _LONGEST_PAUSE):
        return None
    first = distinct[pauses.argmax()]
    is_last_century = first >= _FIRST_OF_LAST_CENTURY or first > distinct[0]
    return (1900 if is_last_century else 2000) + first + (years - first) % _CENTURY


def with_century(years: Array) -> Array:
    """Years such as 98, 99, 0 and 1 in full. Any others, which may count from the start of a study, are unchanged."""
    if not 0 <= years.min() <= years.max() < _CENTURY or years.min() + _CENTURY - years.max() > _DECADE:
        return years
    distinct, positions = np.unique(years, return_inverse=True)
    full = _full_years(f"{year:02}" for year in distinct)
    return years if full is None else full[positions]


def read_digits(numbers: Array) -> Dates | None:
    """The dates of numbers such as 850131, 13185 and 31011985, which have lost any leading zero."""
    width = 6 if numbers.max() < 10**6 else 8
    texts = (f"{number:0{width}}" for number in numbers)
    return read_dates([f"{text[:2]}/{text[2:4]}/{text[4:]}" for text in texts])


def read_dates(labels: list[str]) -> Dates | None:
    """The dates of text such as "1990-01-31", "1/31/90", "31jan1990", "Jan-90" and "31.01.1990 9:30"."""
    if all(map(_ISO.fullmatch, labels)):
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
        return None if dates.hasnans else Dates.of(dates)
    matches = match_all(_WRITTEN, (_COMPACT.sub(r"\1-\2-\3", label.lower()) for label in labels))
    if not matches or len({match[_FIELD_GROUPS[-1]] is None for match in matches}) > 1:
        return None
    fields = [[match[group] for match in matches] for group in _FIELD_GROUPS if matches[0][group] is not None]
    if len(fields) == 2:
        readings = list(_of_months(*fields, is_hyphenated=matches[0]["mark"] != " "))
    else:
        readings = list(_of_days(fields))
    days = _most_regular(readings)
    if days is None:
        return None
    clock, offset = np.array([_seconds(match) for match in matches]).T
    local = days + np.round(clock * 1e6).astype("timedelta64[us]")
    return Dates(local, local - offset.astype("timedelta64[s]"))


def _seconds(match: re.Match[str]) -> tuple[float, float]:
    """The time of day, and how far it is ahead of UTC."""
    if match["hour"] is None:
        return 0.0, 0.0
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    zone = (match["offset"] or "+00").replace(":", "")
    ahead = 3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0)
    return 3600 * hour + 60 * int(match["minute"]) + float(match["second"] or 0), ahead if zone[0] == "+" else -ahead


def _dates(years: list[str], months: list[str], days: list[str]) -> Iterator[Array]:
    """The dates with these fields, if they all exist."""
    full_years = _full_years(years)
    if full_years is not None and all(day.isdigit() for day in days):
        numbers = np.array([int(month) if month.isdigit() else MONTHS.get(month, 0) for month in months])
        dates = _calendar.from_fields(full_years, numbers, np.array(days, dtype=np.int64))
        if dates is not None:
            yield dates


def _of_months(first: list[str], second: list[str], *, is_hyphenated: bool) -> Iterator[Array]:
    """A month's name and a year. "Jan 05" and "5-Jan" may be days without a year, but Excel's "Jan-05" is not."""
    name_is_first = first[0].isalpha()
    months, years = (first, second) if name_is_first else (second, first)
    if not all(month.isalpha() for month in months) or not all(year.isdigit() for year in years):
        return
    may_be_days = all(1 <= int(year) <= _LONGEST_MONTH for year in years)
    if not may_be_days or (name_is_first and is_hyphenated):
        yield from _dates(years, months, ["1"] * len(years))


def _of_days(fields: list[list[str]]) -> Iterator[Array]:
    """Every reading of three fields whose dates exist. A short year goes first only if that is clearly better."""
    a, b, c = fields
    year_last = list(itertools.chain(_dates(c, a, b), _dates(c, b, a)))
    for dates in _dates(a, b, c):
        if all(_CLEARLY_SPARSER * _spread(dates) < _spread(other) for other in year_last):
            yield dates
    yield from year_last


def _spread(dates: Array) -> float:
    """How many of their usual steps the dates span. With day and month exchanged they bunch up, and this is large."""
    steps = np.diff(np.unique(dates)).astype(np.float64)
    return float(steps.sum() / np.median(steps)) if len(steps) else 0.0


def _most_regular(readings: list[Array]) -> Array | None:
    """The reading with the most even steps; None if another is about as even and gives other periods."""
    if len(readings) < 2:
        return readings[0] if readings else None
    best, *others = sorted(readings, key=_spread)

    def periods(dates: Array) -> Array:
        distinct, rows = np.unique(dates, return_inverse=True)
        return _calendar.of_dates(Dates(distinct, distinct), rows, None)

    rivals = [dates for dates in others if _spread(dates) <= _CLEARLY_SPARSER * _spread(best)]
    return best if all(np.array_equal(periods(dates), periods(best)) for dates in rivals) else None
