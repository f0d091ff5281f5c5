"""The instruments of difference GMM (Arellano and Bond, 1991) and of system GMM (Blundell and Bond, 1998)."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

from pymc_indirect.typing import Array

from ._panel_data import Panel, difference
from ._panel_terms import Terms, term_name


@dataclass(frozen=True)
class Instrument:
    name: str
    column: Hashable
    """The column of the data that it comes from; None for a time effect."""
    in_levels: bool
    """Whether it belongs to the equations in levels, or to the differenced ones."""
    periods: range
    """Those in whose equations it is not zero."""
    values: Array
    """Of shape (units, periods of the panel), with NaN where it is missing."""


def instruments_of(panel: Panel, terms: Terms) -> Iterator[Instrument]:
    """All but the time effects. Of those that are redundant, the later ones are dropped."""
    differenced = range(terms.first_period, len(panel.periods))
    levels = range(terms.first_period - 1, len(panel.periods))

    for column, lag in terms.regressors:
        if column not in terms.instruments:
            name, values = term_name(column, lag), panel.lag(column, lag)
            yield Instrument(f"diff {name}", column, False, differenced, difference(values))
            if terms.system:
                yield Instrument(f"levels: {name}", column, True, levels, values)

    def lagged(name: str, column: Hashable, in_levels: bool, periods: range, values: Array) -> Iterator[Instrument]:
        if terms.collapse and periods:
            yield Instrument(name, column, in_levels, periods, values)
        elif not terms.collapse:
            for t in periods:
                yield Instrument(f"{name} in {panel.periods[t]}", column, in_levels, range(t, t + 1), values)

    for column, (first, last) in terms.instruments.items():
        longest = len(panel.periods) - 1 if last is None else min(last, len(panel.periods) - 1)
        for lag in range(first, longest + 1):
            periods = range(max(lag, differenced.start), differenced.stop)
            yield from lagged(term_name(column, lag), column, False, periods, panel.lag(column, lag))

    for column, (first, _) in terms.instruments.items() if terms.system else ():
        # If lag a is valid for the differenced error, the difference at lag a - 1 is valid for the error in levels.
        lag = max(first - 1, 1)
        periods = range(max(lag + 1, levels.start), levels.stop)
        values = difference(panel.lag(column, lag))
        yield from lagged(f"levels: diff {term_name(column, lag)}", column, True, periods, values)
