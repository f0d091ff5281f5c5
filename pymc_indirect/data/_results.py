"""The labelled results of users' functions, kept in one order from call to call.

The results of ``value_counts``, say, come in order of size, which differs between data sets.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_indirect._messages import near_misses, quoted
from pymc_indirect._typing import Array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.errors import InputError


def label_template(
    result: Any, row_labels: Callable[[], Collection[Hashable]] = set, *, vectorized: bool = False
) -> Any:
    """The labels of a result and of its parts; None where there are none to match by.

    The data's own ``row_labels``, as ``sort_values`` leaves them, name no statistic. Nor do a vectorized result's rows.
    """

    def of_rows(table: pd.Series | pd.DataFrame) -> pd.Index | None:
        if vectorized or not table.index.is_unique:
            return None
        are_counts = table.ndim == 1 and table.name in ("count", "proportion")
        return table.index if are_counts or not set(table.index) <= set(row_labels()) else None

    result = as_pandas(result)
    if isinstance(result, Mapping):
        return {key: label_template(part, row_labels) for key, part in result.items()}
    if isinstance(result, list | tuple):
        parts = [label_template(part, row_labels) for part in result]
        return parts if any(part is not None for part in parts) else None
    if isinstance(result, pd.Series):
        return None if (rows := of_rows(result)) is None else Axes(rows, None)
    if isinstance(result, pd.DataFrame):
        return Axes(of_rows(result), result.columns if result.columns.is_unique else None)
    return None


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
        raise InputError(
            f"{what} returned {quoted(expected)} at first, but then {quoted(found)}.{near_misses(found, expected)} "
            "It must return the same labels each time: use .reindex(labels, fill_value=0) on counts."
        )
    return found.get_indexer(expected)


def result_names(result: Any, *, vectorized: bool = False) -> list[Any] | None:
    """A name for each number in a result, if its labels give them."""
    if isinstance(result, pd.Series) and not isinstance(result.index, pd.RangeIndex) and not vectorized:
        return list(result.index)
    if isinstance(result, Mapping):
        scalar_ndim = 1 if vectorized else 0
        return [
            key if np.ndim(part) <= scalar_ndim else f"{key}[{i}]"
            for key, part in result.items()
            for i in range(np.size(part))
        ]
    return None
