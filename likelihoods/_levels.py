"""The named levels of tables of statistics. They go by name, since two of them may hold the same labels."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_indirect.data import as_pandas

Levels: TypeAlias = "list[list[Hashable]] | dict[Any, Levels] | None"
"""The names of the levels on each axis of a table; for groups of statistics, those of each group."""


def level_names(statistics: Any) -> Levels:
    """None for what has no labels."""
    table = as_pandas(statistics)
    if isinstance(table, Mapping):
        return {key: level_names(group) for key, group in table.items()}
    return [list(axis.names) for axis in table.axes] if isinstance(table, pd.Series | pd.DataFrame) else None


def with_levels(statistics: Any, levels: Levels) -> Any:
    """The statistics with each named level in the place that ``levels`` gives it, on whichever axis that is."""
    if isinstance(levels, dict) and isinstance(statistics, Mapping):
        return {key: with_levels(group, levels.get(key)) for key, group in statistics.items()}
    table = as_pandas(statistics)
    if not isinstance(levels, list) or not isinstance(table, pd.Series | pd.DataFrame):
        return statistics

    wanted = [name for axis in levels for name in axis]
    order = _order([name for axis in table.axes for name in axis.names], wanted)
    if order is not None:
        cells = _cells(table).reorder_levels(order)
        return cells if len(levels) == 1 else cells.unstack(list(range(len(levels[0]), len(wanted))))

    # A covariance has all the levels on each of its axes.
    for position, axis in enumerate(table.axes):
        if (order := _order(list(axis.names), wanted)) is not None:
            table = table.set_axis(axis.reorder_levels(order), axis=position)
    return table


def _order(given: list[Hashable], wanted: list[Hashable]) -> list[int] | None:
    """The position of each wanted level among the given ones, or None if none has to move."""
    if len(given) != len(wanted):
        return None
    shared = [name for name in given if name is not None and given.count(name) == wanted.count(name) == 1]
    others = (position for position, name in enumerate(given) if name not in shared)
    order = [given.index(name) if name in shared else next(others) for name in wanted]
    return None if order == sorted(order) else order


def _cells(table: pd.Series | pd.DataFrame) -> pd.Series:
    """One row for each number, under the levels of both axes. They lose their names, and so go by position."""
    places = np.indices(table.shape).reshape(table.ndim, -1)
    labels = [
        axis.get_level_values(level)[place].rename(None)
        for axis, place in zip(table.axes, places, strict=True)
        for level in range(axis.nlevels)
    ]
    return pd.Series(np.ravel(table), pd.MultiIndex.from_arrays(labels))
