"""Whether an auxiliary can be given rows that are out of order, or that skip periods."""

import numpy as np
import pandas as pd

from pymc_indirect._messages import warn
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.data._layout import Layout
from pymc_indirect.data._periods import is_time_name
from pymc_indirect.data._reading import counts_periods
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError

_ROUNDING = 1e-7
"""Statistics of the same rows in another order agree to this relative tolerance, if the order does not matter."""


def rows_to_sort(time_use: str, layout: Layout) -> Array | None:
    """The order into which to put the rows; None to leave them.

    Only an auxiliary that is known to read them as time gets them sorted. A user's function may pair them with arrays
    of its own, or be written for the order that they are in.
    """
    timeline = layout.timeline
    if time_use not in ("spells", "series") or timeline is None or timeline.repeats:
        return None
    return timeline.order


def check_time_use(time_use: str, statistics: Statistics, layout: Layout, values: Array, label: str) -> None:
    """Refuse rows out of order, and warn of gaps that lags reach across, if the statistics depend on the order."""
    timeline = layout.timeline
    if time_use in ("spells", "series") and (name := _repeated_time(layout, values)):
        warn(
            f"{label}: most periods in {name} have several rows, as in a long panel, but the rows are taken as one "
            "series. For a panel, call .set_index([unit, time]). For one series in order, leave the periods out."
        )
    if time_use in ("none", "spells"):
        return
    is_read = timeline is not None and not timeline.alphabetical
    unread = "" if is_read else Timeline.describe_unread(layout.index, any_text=time_use == "series")
    if unread and _depends_on_order(statistics, values, _shuffle(len(values))):
        warn(f"{label}: the statistics depend on the order of the rows. {unread}")
    if timeline is None:
        return
    if timeline.order is not None and not timeline.repeats:
        if _depends_on_order(statistics, values, timeline.order):
            raise InputError(f"{label}: the statistics depend on the order of the rows. {timeline.describe_disorder()}")
    elif timeline.units is None and len(timeline.gaps) and _depends_on_order(statistics, values, _shuffle(len(values))):
        warn(
            f"{label}: {timeline.describe_gaps()}, and any lag in the statistics reaches across that as if it were one "
            "period. That matters little if the gaps are few. To accept it, pass the data without their dates."
        )


def _repeated_time(layout: Layout, values: Array) -> str:
    """The index or the column that holds time, if most of its periods repeat and no units tell the rows apart."""
    timeline = layout.timeline
    if timeline is not None:
        return "the index" if timeline.units is None and _mostly_repeats(timeline.periods) else ""
    if layout.columns is None or values.ndim != 2:
        return ""
    for name, column in zip(layout.columns, values.T, strict=True):
        if is_time_name(name) and counts_periods(pd.Series(column, name=name)) and _mostly_repeats(column):
            return f'the column "{name}"'
    return ""


def _mostly_repeats(periods: Array) -> bool:
    return 2 * len(np.unique(periods)) <= len(periods)


def _shuffle(rows: int) -> Array:
    return np.random.default_rng(0).permutation(rows)


def _depends_on_order(statistics: Statistics, values: Array, order: Array) -> bool:
    with np.errstate(all="ignore"):
        given, reordered = statistics.batch(np.stack([values, values[order]]))
    return not np.allclose(given, reordered, rtol=_ROUNDING, atol=_ROUNDING * np.abs(given).mean())
