"""Other data for statistics that are bound to a layout, as a block's ``update`` and a table's queries get them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_indirect._messages import warn
from pymc_indirect._typing import Array
from pymc_indirect._validation import naming
from pymc_indirect.auxiliary._time_order import check_time_use, rows_to_sort
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.data._labels import has_labels
from pymc_indirect.data._layout import Layout
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.observed import Observed, positions_of

_ROUNDING = 1e-9


def conform(new: Observed, layout: Layout, auxiliary: Auxiliary | None, what: str) -> Observed:
    """``new`` with its rows in the order of ``layout``. Other gaps or units are refused, if they matter."""
    if len(layout.shape) == 3 and (cube := new.as_cube()) is not None:
        return cube
    timeline = new.layout.timeline
    time_use = "unknown" if auxiliary is None else auxiliary.time_use
    is_unread = timeline is None and time_use == "spells" and not _same_index(new.layout, layout)
    if is_unread and (unread := Timeline.describe_unread(new.layout.index, any_text=True)):
        warn(f"{what}: lags need the rows in the order of time. {unread}")
    if timeline is None or len(new.values) != layout.shape[0] or _same_index(new.layout, layout):
        return new
    same_labels = None if layout.index is None else positions_of(layout.index, timeline.labels)
    new = new.take(rows_to_sort(time_use, new.layout) if same_labels is None else same_labels)
    if same_labels is not None or time_use == "none":
        return new

    with naming(what):
        is_panel = layout.units is not None and layout.units.any()
        if time_use == "spells":
            fits = np.array_equal(new.layout.spells, layout.spells)
        else:
            fits = not is_panel or np.array_equal(np.asarray(new.layout.units), np.asarray(layout.units))
    if not fits:
        raise InputError(
            f"{what} is a {'panel' if is_panel else 'series'} with other units or gaps than the data for which the "
            "statistics were set up. Build the block or the table again, with these data."
        )
    return new


def _same_index(a: Layout, b: Layout) -> bool:
    return a.index is not None and b.index is not None and a.index.equals(b.index)


def check_new_index(matching: Matching, new: Layout, values: Array, what: str) -> None:
    """Hold new labels to the same rules as the first, and refuse them if the auxiliary reads the old ones."""
    layout, time_use = matching.layout, matching.auxiliary.time_use
    if new.index is None or _same_index(new, layout) or time_use in ("none", "spells"):
        return
    check_time_use(time_use, matching.statistics, new, values, what)
    if time_use == "series" or not has_labels(new.index):
        return
    if _reads_index(matching, new.index, values):
        raise InputError(
            f"{what} has another index, and the auxiliary reads it, but simulated data keep the old one. Build a new "
            "block."
        )


def check_simulated_index(matching: Matching, simulated: pd.Index | None, values: Array, label: str) -> None:
    """Simulated rows get the observed rows' labels, so refuse the same labels in another order if they are read."""
    index = matching.layout.index
    if index is None or simulated is None or not has_labels(simulated) or matching.auxiliary.time_use != "unknown":
        return
    if positions_of(index, simulated) is not None and _reads_index(matching, simulated, values):
        raise InputError(
            f"{label}: the simulator returns the observed rows' labels in another order, and the auxiliary reads them. "
            "Return the rows in the observed order, as with .reindex(observed.index)."
        )


def _reads_index(matching: Matching, other: pd.Index, values: Array) -> bool:
    relabelled = matching.rebound(replace(matching.layout, index=other), values)
    with np.errstate(all="ignore"):
        old, own = (statistics.batch(values[None]) for statistics in (matching.statistics, relabelled))
    return old.shape != own.shape or not np.allclose(old, own, rtol=_ROUNDING, atol=0, equal_nan=True)
