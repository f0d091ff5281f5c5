"""The labelled results of users' functions, kept in one order from call to call.

The results of ``value_counts``, say, come in order of size, which differs between data sets.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_indirect._messages import near_misses, quoted
from pymc_indirect._typing import Array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._labels import LabelError, element_names, is_default
from pymc_indirect.data._layout import Layout


def label_template(result: Any, *, vectorized: bool = False) -> Any:
    """The labels of a result and of its parts; None where there are none, as for a vectorized result's rows."""
    result = as_pandas(result)
    if isinstance(result, Mapping):
        return {key: label_template(part, vectorized=vectorized) for key, part in result.items()}
    if isinstance(result, list | tuple):
        parts = [label_template(part, vectorized=vectorized) for part in result]
        return parts if any(part is not None for part in parts) else None
    if not isinstance(result, pd.Series | pd.DataFrame):
        return None
    rows = result.index if result.index.is_unique and not vectorized else None
    if isinstance(result, pd.Series):
        return None if rows is None else Axes(rows, None)
    return Axes(rows, result.columns if result.columns.is_unique else None)


def without_row_labels(template: Any, layout: Layout, on_rolled_rows: Callable[[], Any]) -> Any:
    """The template without the data's own row labels, which ``nlargest`` leaves on a result and which name nothing.

    Numbers of children look just like row numbers. So in doubt the function is called with each row's values moved to
    the next row: labels of rows then move too, and labels of statistics do not.
    """
    rows = pd.RangeIndex(layout.shape[0]) if layout.index is None else layout.index
    rolled_template = cache(lambda: label_template(on_rolled_rows()))

    def are_rows(labels: pd.Index, path: tuple[Any, ...]) -> bool:
        if labels.name is not None and labels.name not in rows.names:
            return False  # the key of a groupby
        known = next((index for index in (rows, pd.RangeIndex(len(rows))) if set(labels) <= set(index)), None)
        if known is None or labels.dtype.kind == "b" or isinstance(labels, pd.CategoricalIndex):
            return False
        if 2 * len(labels) > len(known):
            return True
        rolled = _part(rolled_template(), path)
        if not isinstance(rolled, Axes) or rolled.rows is None:
            return True
        following = set(known[(np.flatnonzero(known.isin(labels)) + 1) % len(known)])
        new = set(rolled.rows)
        return len(new) == len(labels) and new != set(labels) and 2 * len(new & following) >= len(new)

    def visit(part: Any, path: tuple[Any, ...]) -> Any:
        if isinstance(part, Axes):
            return Axes(None, part.columns) if part.rows is not None and are_rows(part.rows, path) else part
        if isinstance(part, dict):
            return {key: visit(inner, (*path, key)) for key, inner in part.items()}
        return None if part is None else [visit(inner, (*path, i)) for i, inner in enumerate(part)]

    return visit(template, ())


def _part(template: Any, path: tuple[Any, ...]) -> Any:
    try:
        for key in path:
            template = template[key]
    except (LookupError, TypeError):
        return None
    return template


class Axes(NamedTuple):
    rows: pd.Index | None
    columns: pd.Index | None


def aligned(result: Any, template: Any, what: str) -> Any:
    """``result`` with its labels in the order of the template's. Other labels are an error."""
    if template is None:
        return result
    result = as_pandas(result)
    if isinstance(template, Axes):
        if isinstance(result, Mapping):
            result = pd.Series(result)
        if template.rows is not None and isinstance(result, pd.Series | pd.DataFrame):
            result = result.iloc[_positions(result.index, template.rows, what)]
        if template.columns is not None and isinstance(result, pd.DataFrame):
            result = result.iloc[:, _positions(result.columns, template.columns, what)]
        return result
    if isinstance(template, dict) and isinstance(result, Mapping | pd.Series):
        if list(result.keys()) != list(template):
            _positions(pd.Index(list(result.keys())), pd.Index(list(template)), what)
        return {key: aligned(result[key], part, what) for key, part in template.items()}
    if isinstance(template, list) and isinstance(result, list | tuple) and len(result) == len(template):
        return [aligned(part, labels, what) for part, labels in zip(result, template, strict=True)]
    return result


def _positions(found: pd.Index, expected: pd.Index, what: str) -> Array | slice:
    if found.equals(expected):
        return slice(None)
    if len(found) != len(expected) or set(found) != set(expected):
        raise LabelError(
            f"{what} returned {quoted(expected)} at first, but then {quoted(found)}.{near_misses(found, expected)} "
            "It must return the same labels each time: use .reindex(labels, fill_value=0) on counts."
        )
    return found.get_indexer(expected)


def result_names(result: Any, template: Any, *, vectorized: bool = False) -> list[Any] | None:
    """A name for each number in a result, if its labels give them."""
    if isinstance(result, Mapping):
        return [name for key, part in result.items() for name in _group_names(key, part, template[key], vectorized)]
    if not isinstance(template, Axes) or all(axis is None or is_default(axis) for axis in template):
        return None
    if isinstance(result, pd.Series):
        return list(result.index)
    return list(result.columns) if vectorized else element_names(None, _axes(result, template))


def _group_names(key: Any, group: Any, template: Any, vectorized: bool) -> list[Any]:
    group = as_pandas(group)
    if isinstance(group, Mapping):
        named = [_group_names(f"{key}[{name}]", part, template[name], vectorized) for name, part in group.items()]
        return [name for names in named for name in names]
    if np.ndim(group) <= (1 if vectorized else 0):
        return [key]
    is_labelled = isinstance(template, Axes) and not vectorized
    return element_names(key, _axes(group, template) if is_labelled else [range(np.size(group))])


def _axes(table: Any, template: Axes) -> list[Any]:
    """Each axis's labels, or else its positions."""
    return [range(size) if labels is None else labels for labels, size in zip(template, table.shape, strict=False)]
