"""What the built-in auxiliaries share: choosing columns, and running a kernel on them."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_indirect._messages import near_misses, quoted
from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._numerics.statistics.descriptive import by_variable
from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.auxiliary.statistics import Statistics, distinct
from pymc_indirect.data import Layout, _types
from pymc_indirect.data._periods import is_date_name
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor

Columns = str | int | Sequence[str | int] | None


def positions(layout: Layout, columns: Columns, owner: str) -> list[int]:
    """Columns given by name or position, as positions. None is all the variables. They must hold numbers."""
    found = _variables(layout) if columns is None else _find(layout, columns, owner)
    if _types.has_codes(layout.dtypes):
        types = _types.by_column(layout.dtypes, layout.columns, layout.width)
        _types.refuse_codes([types[j] for j in found], [layout.variables[j] for j in found], owner)
    return found


def _variables(layout: Layout) -> list[int]:
    """Every column, except dates that are written as numbers and that gave the rows their time."""
    if layout.columns is None or layout.index is None or not is_date_name(layout.index.name) or layout.width == 1:
        return list(range(layout.width))
    return [j for j, name in enumerate(layout.columns) if name != layout.index.name]


def _find(layout: Layout, columns: str | int | Sequence[str | int], owner: str) -> list[int]:
    known: list[Any] = layout.variables if layout.columns is None else list(layout.columns)
    found = []
    for column in [columns] if isinstance(columns, str | numbers.Integral) else columns:  # type: ignore[union-attr]
        if column in known:
            found.append(known.index(column))
        elif isinstance(column, numbers.Integral) and -layout.width <= int(column) < layout.width:
            found.append(int(column) % layout.width)
        else:
            raise InputError(
                f"{owner}: the data have no column {column!r}; they have {quoted(known)}.{near_misses([column], known)}"
            )
    return found


def lag_list(lags: int | Sequence[int], first: int, owner: str) -> list[int]:
    """``first`` up to ``lags``, or exactly the listed lags."""
    if np.ndim(lags) == 0:
        return list(range(first, count(lags, f"{owner}: lags", first) + 1))
    listed = [count(lag, f"{owner}: each lag", 0) for lag in np.asarray(lags).tolist()]
    if not listed:
        raise InputError(f"{owner}: lags is empty.")
    return listed


def lagged_rows(layout: Layout, lag: int, owner: str, needed: int = 1) -> Array:
    """Rows that have ``lag`` earlier periods in their own spell."""
    edges = layout.spells if lag else np.array([0, np.prod(layout.shape) // layout.width])
    rows = np.flatnonzero(np.arange(edges[-1]) - np.repeat(edges[:-1], np.diff(edges)) >= lag)
    if len(rows) < needed:
        advice = "Use fewer lags, and check that time runs down the rows."
        if layout.timeline is not None and len(layout.timeline.gaps):
            gaps = layout.timeline.describe_gaps()
            advice = f"No lag reaches across a gap, and {gaps}. If they are consecutive waves, number them 1, 2, 3, ..."
        raise InputError(
            f"{owner}: {len(rows)} rows are left after {lag} lags, and at least {needed} are needed. {advice}"
        )
    return rows


def kernel_statistics(
    names: Sequence[str],
    layout: Layout,
    columns: Sequence[int],
    kernel: Any,
    settings: tuple[Any, ...],
    graph: Callable[[Tensor], Tensor] | None,
) -> Statistics:
    """Bind a numba kernel and its PyTensor twin. Both take (data sets, chosen variables, rows)."""
    chosen = np.array(columns, dtype=np.int64)
    width = layout.width
    single = width == len(chosen) == 1

    def batch(data: Array) -> Array:
        table = np.ascontiguousarray(data).reshape(len(data), -1, width)
        return kernel(table.reshape(len(data), 1, -1) if single else by_variable(table, chosen), *settings)

    def symbolic(data: Tensor) -> Tensor:
        assert graph is not None
        return graph(data.reshape((data.shape[0], -1, width)).transpose(0, 2, 1)[:, chosen])

    return Statistics(distinct(names), batch, graph=symbolic if graph else None, native=lambda: strict_jit(batch))
