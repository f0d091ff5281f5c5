"""Where each row of a data set lies in time, and to which unit of a panel it belongs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._typing import Array
from pymc_indirect.data import _periods, _unread
from pymc_indirect.errors import InputError

_GAPS_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods, and any units, of a data set's rows. :meth:`of` reads them from an index."""

    labels: pd.Index
    periods: Array
    """Whole numbers in the order of time. Consecutive periods differ by one."""
    units: Array | None = None
    """For a panel, each row's unit, numbered in the order of their first rows."""
    alphabetical: bool = False
    """Whether the periods are text that says nothing of time, and so are taken in alphabetical order."""

    @classmethod
    def of(cls, index: pd.Index | None) -> "Timeline | None":
        """None if the labels are neither time nor a panel's.

        Parameters
        ----------
        index
            The row labels.

        Returns
        -------
        Timeline or None
            The timeline, or None.
        """
        if index is None or not len(index):
            return None
        if not isinstance(index, pd.MultiIndex) or index.nlevels == 1:
            periods = _periods.periods_of(index.get_level_values(0))
            return None if periods is None else cls(index, periods)

        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        periods, others = _year_and_part(levels)
        alphabetical = False
        if periods is None:
            time = levels[_time_level(levels)]
            others = [level for level in levels if level is not time]
            periods = _periods.periods_of(time, is_time=True, units=_numbered(others))
            if periods is None:
                periods = pd.factorize(time, sort=True)[0]
                alphabetical = any(len(str(label)) > 1 for label in time.unique())
        return cls(index, periods, _numbered(others), alphabetical)

    @classmethod
    def describe_unread(cls, data: Any, *, any_text: bool = False) -> str:
        """Sentences on labels that look like time and cannot be read, with the remedy; empty if there are none.

        Whatever depends on the order of the rows should warn with them.

        Parameters
        ----------
        data
            An index, or a table as :func:`read` returns it. Anything else has no labels.
        any_text
            Whether an index of text counts even if it does not look like time, as it should where lags are taken.

        Returns
        -------
        str
            The sentences.
        """
        index = data.index if isinstance(data, pd.Series | pd.DataFrame) else data
        if not isinstance(index, pd.Index):
            return ""
        timeline = cls.of(index)
        if timeline is None:
            sentences = _unread.of_index(index, any_text) if len(index) else ""
            return sentences or (_unread.of_columns(data) if isinstance(data, pd.DataFrame) else "")
        if not timeline.alphabetical:
            return ""
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        return _unread.of_panel(levels[_time_level(levels)], any_text)

    @cached_property
    def order(self) -> Array | None:
        """The positions of the rows in the order of units and then time; None if they are in it already."""
        if self.units is None:
            return None if (np.diff(self.periods) >= 0).all() else np.argsort(self.periods, kind="stable")
        unit_steps = np.diff(self.units)
        if ((unit_steps > 0) | ((unit_steps == 0) & (np.diff(self.periods) >= 0))).all():
            return None
        return np.lexsort((self.periods, self.units))

    @property
    def newest_first(self) -> bool:
        """Whether this is one series, in exactly the reverse order."""
        return self.units is None and self.order is not None and bool((np.diff(self.periods) < 0).all())

    @cached_property
    def _steps(self) -> Array:
        """From each sorted row to the next, in periods; one where a new unit starts."""
        rows = slice(None) if self.order is None else self.order
        steps = np.diff(self.periods[rows])
        return steps if self.units is None else np.where(np.diff(self.units[rows]) != 0, 1, steps)

    @property
    def repeats(self) -> bool:
        """Whether some period has several rows of one unit."""
        return bool((self._steps == 0).any())

    @property
    def gaps(self) -> Array:
        """The places, among the sorted rows, of those that follow a skipped period."""
        return np.flatnonzero(self._steps > 1) + 1

    def take(self, rows: Array) -> "Timeline":
        """The timeline of these rows, in this order.

        Parameters
        ----------
        rows
            The positions of the rows.

        Returns
        -------
        Timeline
            A new timeline.
        """
        units = None if self.units is None else pd.factorize(self.units[rows])[0]
        return replace(self, labels=self.labels[rows], periods=self.periods[rows], units=units)

    def describe_gaps(self) -> str:
        """A phrase such as "the dates skip periods between 2004 and 2007".

        Returns
        -------
        str
            The phrase.
        """
        rows = np.arange(len(self.periods)) if self.order is None else self.order
        places = [f"between {self._label(rows[at - 1])} and {self._label(rows[at])}" for at in self.gaps[:_GAPS_SHOWN]]
        more = f", and in {len(self.gaps) - _GAPS_SHOWN} more places" if len(self.gaps) > _GAPS_SHOWN else ""
        return f"the dates skip periods {', '.join(places)}{more}"

    def describe_disorder(self) -> str:
        """A sentence on how the rows are out of order, and one on how to sort them.

        Returns
        -------
        str
            The sentences.
        """
        if self.units is not None:
            return (
                "The panel's rows are not in the order of unit, then time. Put the unit first in the index, with "
                '.swaplevel() if it is not; write periods such as "w10" as numbers; and call .sort_index().'
            )
        if self.repeats:
            return (
                "The dates repeat and are out of order. If this is a panel, call .set_index([unit, time]).sort_index()."
            )
        first = int(np.argmax(np.diff(self.periods) < 0))
        return (
            f"The dates are out of order: {self._label(first + 1)} follows {self._label(first)}. Sort the rows by "
            "date, as with .sort_index(), together with any other array that belongs to them. If their order means "
            "nothing, drop the dates."
        )

    def _label(self, row: int) -> str:
        return str(self.labels[row : row + 1].tolist()[0]).removesuffix(" 00:00:00")


def _numbered(levels: Sequence[pd.Index]) -> Array | None:
    """One number for each combination of the levels' labels."""
    units = None
    for level in levels:
        codes = pd.factorize(level, use_na_sentinel=False)[0]
        units = codes if units is None else pd.factorize(units * len(level) + codes)[0]
    return units


def _year_and_part(levels: list[pd.Index]) -> tuple[Array | None, list[pd.Index]]:
    """The periods of levels that are a year, its quarter or month, and any day; and the other levels."""
    for years, parts in itertools.permutations(levels, 2):
        per_year = _periods.parts_per_year(parts.name)
        if years.dtype.kind not in "iuf":
            continue
        unnamed_years = years.name is None and _periods.are_years(years.to_numpy())
        if unnamed_years and parts.name is None and parts.nunique() in (4, 12):
            per_year = parts.nunique()
        if per_year and (unnamed_years or _periods.is_year_name(years.name)):
            days = next((level for level in levels if per_year == 12 and _periods.is_day_name(level.name)), None)
            periods = _periods.periods_of_parts(years, parts, per_year, days)
            if periods is not None:
                return periods, [level for level in levels if not any(level is used for used in (years, parts, days))]
    return None, levels


def _time_level(levels: list[pd.Index]) -> int:
    """Which level of a panel's index is time: the last, unless only another one looks like it."""
    last = len(levels) - 1
    looks_like_time = [
        _periods.is_time_name(level.name) or _periods.periods_of(level.unique()) is not None for level in levels
    ]
    if not any(looks_like_time):
        looks_like_time = [_unread.looks_like_time(level) for level in levels]
    if looks_like_time[last] or str(levels[last].name).lower() == "age" or not any(looks_like_time):
        return last
    found = last - looks_like_time[::-1].index(True)
    if all(level.name is None and level.dtype.kind in "iu" for level in (levels[found], levels[last])):
        raise InputError(
            f"Level {found} of the index holds years, but the last level is usually time, so it is not clear which is. "
            'Name the levels, as with .rename_axis(["year", "firm"]).'
        )
    return found
