"""What the rows of a table of moments are: their labels, whether their order matters, and the data behind them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from pytensor import tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors

from pymc_indirect import checks
from pymc_indirect.covariance import IID, DriscollKraay, Estimator
from pymc_indirect.data import Timeline, read
from pymc_indirect.errors import CoverageWarning, InputError, UserFunctionError
from pymc_indirect.ops import current_value, is_tensor, trial_values
from pymc_indirect.typing import Array, Model, Tensor

from ._moments import MomentFunction, Version, as_tensor, columns_of
from ._observed import Observed

_ROUNDING = 1e-9

_NEAR = 0.1
"""The share of the way from the initial point to a prior draw at which the order of the rows is tested."""

# Rows are held to be sorted by an outcome if a moment is correlated this strongly with their position, and by so many
# standard errors of independent rows; and it matters if that inflates some variance by this factor.
_SORTED_CORRELATION = 0.2
_SORTED_Z = 6
_HARMFUL_INFLATION = 1.5

_SMOOTH_STEPS = 0.5
"""The steps of a trend vary by less than this share of their mean. Those of a sorted sample vary by more than it."""


class DefaultName(str):
    """A default argument that can be told from the same name given by the user."""


DEFAULT_COVARIANCE = DefaultName("hac")


@dataclass(frozen=True, eq=False)
class _Table:
    """A part of the data that has labels. Its time is read once."""

    given: Any
    dated: Any
    """The same, with any column of dates as the index."""

    @classmethod
    def of(cls, table: Any, label: str) -> "_Table":
        return cls(table, read(table, f"{label}: observed", keep_dates=True))

    @cached_property
    def timeline(self) -> Timeline | None:
        """None unless the rows are dated, each with a date of its own."""
        timeline = Timeline.of(self.dated.index)
        return None if timeline is None or timeline.repeats else timeline

    @cached_property
    def unread_time(self) -> str:
        """Sentences on labels that may be time, and that cannot be read."""
        return Timeline.describe_unread(self.dated, any_text=True)


def label_rows(
    version: Version, function: MomentFunction, trials: Iterable[list[Any]], source: Any, label: str
) -> None:
    """Give ``version`` the labels of the moments' rows and an estimator for them, and check the order of its data.

    ``trials`` are inputs at which to try the function, and ``source`` is the user's estimator of Sigma, or a matrix.
    """
    version.estimator = source
    trials = iter(trials)
    first = next(trials)
    form, tables, _ = function.split(first)
    labelled = _labelled_tables(form, tables, label)
    if not labelled:
        return
    timeline = _timeline_of(labelled)
    unread = _unread_time(labelled) if timeline is None or timeline.alphabetical else ""
    is_regular = not unread and (timeline is None or (timeline.order is None and not len(timeline.gaps)))
    for inputs in chain([first], trials) if is_regular else _generic_first(function, first, trials):
        params = function.split(inputs)[2]
        result = function.guarded(partial(function.raw, form, tables, params), params)
        rows = _numeric(function, result, label)
        if np.isfinite(rows).all():
            break
    else:
        return  # the block names the cause when it prepares

    def moments_of(parts: list[Any]) -> Array:
        return _numeric(function, function.guarded(partial(function.raw, form, parts, params), params), label)

    if unread and _has_lags(moments_of, tables, len(labelled[0].given)):
        checks.warn(f"{label}: the moments depend on the order of the rows. {unread}")
    in_order = labelled
    if timeline is not None and timeline.order is not None:
        own_order = _check_sorting(moments_of, tables, timeline, label)
        if own_order is not None:
            in_order = [_Table(*_reordered([table.given, table.dated], own_order)) for table in labelled]
    given, dated = _labelled_rows(result, len(rows), in_order)
    serial = isinstance(source, Estimator) and source.serial
    version.dated = timeline is not None
    if timeline is not None and not serial:
        _warn_of_gaps(moments_of, tables, timeline, label)
    if given is None:
        if unread and serial:
            for table in labelled:
                source.for_rows(table.given, label)  # it warns of labels that look like time
        if timeline is not None and serial:
            _check_unlabelled_rows(source, _timeline_of(in_order) or timeline, len(rows), label)
        return

    version.rows = pd.DataFrame(index=given.index)
    version.dated_rows = pd.DataFrame(index=dated.index)
    version.dated = version.dated or Timeline.of(dated.index) is not None
    if isinstance(source, Estimator):
        version.estimator = source.for_rows(dated if serial else given, label)


def _labelled_tables(form: Observed, tables: Sequence[Any], label: str) -> list[_Table]:
    """The parts of the data that have labels. Separate columns count as one table if one of them holds the time."""
    labelled = [_Table.of(table, label) for table in tables if isinstance(table, pd.Series | pd.DataFrame)]
    if _timeline_of(labelled) is not None or (side_by_side := form.as_one_table(tables)) is None:
        return labelled
    whole = _Table.of(side_by_side, label)
    return [whole] if whole.timeline is not None or whole.unread_time else labelled


def _timeline_of(tables: Sequence[_Table]) -> Timeline | None:
    return next((table.timeline for table in tables if table.timeline is not None), None)


def _unread_time(tables: Sequence[_Table]) -> str:
    return next((table.unread_time for table in tables if table.unread_time), "")


def _has_lags(moments_of: Callable[[list[Any]], Array], tables: list[Any], count: int) -> bool:
    """Whether the moments depend on the order of the rows, other than by pairing them with the function's arrays."""
    order = np.random.default_rng(0).permutation(count)
    given = moments_of(tables)
    try:
        shuffled = moments_of(_reordered(tables, order))
    except UserFunctionError:
        return True
    if given.shape == shuffled.shape and _same_means(given, shuffled):
        return False
    return _rows_interact(moments_of, tables, count)


def _same_means(a: Array, b: Array) -> bool:
    return bool((np.abs(a.mean(axis=0) - b.mean(axis=0)) <= _ROUNDING * np.abs(a).mean(axis=0)).all())


def _rows_interact(moments_of: Callable[[list[Any]], Array], tables: list[Any], count: int) -> bool:
    """Whether a row of data enters several rows of moments."""
    middle = count // 2
    return any(_rows_changed(moments_of, tables, count, row).sum() > 1 for row in (middle - 1, middle, middle + 1))


def _check_unlabelled_rows(estimator: Estimator, timeline: Timeline, count: int, label: str) -> None:
    """Moments that have lost their labels cannot be sorted, nor told apart by unit, for a serial estimator."""
    if isinstance(estimator, DriscollKraay):
        return  # it refuses rows without periods
    if timeline.units is None or not timeline.units.any():
        is_irregular = timeline.order is not None or len(timeline.gaps)
        is_in_order = not is_irregular or estimator.for_rows(pd.DataFrame(index=timeline.labels), label) is estimator
    else:
        is_in_order = timeline.order is None
        # One row for each unit, or for each period, leaves no panel.
        if is_in_order and count > max(timeline.units.max() + 1, len(np.unique(timeline.periods))):
            checks.warn(
                f"{label}: the data are a panel of {len(timeline.units)} rows, but the {count} rows of moments have no "
                "index, so the covariance takes them for one series, and standard errors may be too small. Return "
                "pandas objects that keep the index, or pass covariance=pmi.covariance.Cluster(units).",
                CoverageWarning,
            )
    if not is_in_order:
        raise InputError(f"{label}: {estimator!r} depends on the order of the rows. {timeline.describe_disorder()}")


def _generic_first(function: MomentFunction, first: list[Any], others: Iterator[list[Any]]) -> Iterator[list[Any]]:
    """The trial inputs, after a point near the first. At the first itself a lag often has the coefficient zero."""
    second = list(islice(others, 1))
    start = 1 + function.data_count
    for other in second:
        pairs = zip(first[start:], other[start:], strict=True)
        near = first[:start] + [a + _NEAR * (b - a) if np.asarray(a).dtype.kind == "f" else a for a, b in pairs]
        with suppress(UserFunctionError):
            function.guarded(partial(function.raw, *function.split(near)), near[start:])
            yield near
    yield from chain([first], second, others)


def _numeric(function: MomentFunction, result: Any, label: str) -> Array:
    """A function's result as rows, whether it is made of arrays or of tensors without parameters."""
    if any(is_tensor(part) for part in columns_of(result)[1]):
        rows = current_value(as_tensor(result, label)[1], label)
    else:
        rows = np.atleast_1d(function.as_rows(result))
    return rows.reshape(len(rows), -1)


def _labelled_rows(result: Any, count: int, tables: Sequence[_Table]) -> tuple[Any, Any]:
    """The data that belong to the ``count`` rows of a moment function's result: as given, and with dates as the index.

    Both are None if the rows have no labels. A result that is a pandas object says itself which rows it has.
    """
    parts = result.values() if isinstance(result, Mapping) else result if isinstance(result, list | tuple) else [result]
    own = next((part for part in parts if isinstance(part, pd.Series | pd.DataFrame)), None)
    for table, dated in ((one.given, one.dated) for one in tables):
        # A frame built from plain arrays has the default index, which says nothing.
        if len(table) == count and (
            own is None or own.index.equals(table.index) or isinstance(own.index, pd.RangeIndex)
        ):
            return table, dated
        if own is not None and table.index.is_unique and own.index.nlevels == table.index.nlevels:
            positions = table.index.get_indexer(own.index)
            if (positions >= 0).all():
                return table.iloc[positions], dated.iloc[positions]
    return own, own


def _warn_of_gaps(moments_of: Callable[[list[Any]], Array], tables: list[Any], timeline: Timeline, label: str) -> None:
    """Warn if the moments reach from one row to another across a gap in the dates."""
    if timeline.order is not None or timeline.units is not None or not len(timeline.gaps):
        return
    changed = _rows_changed(moments_of, tables, len(timeline.periods), int(timeline.gaps[0]) - 1)
    if changed.sum() > 1 and not changed.all():  # an average over the sample changes every row
        checks.warn(
            f"{label}: {timeline.describe_gaps()}, and the moments' lags reach across that as if it were one period. "
            "Add the missing rows as NaN and drop the moments that use them; or, to accept it, pass the data without "
            "their dates."
        )


def _check_sorting(
    moments_of: Callable[[list[Any]], Array], tables: list[Any], timeline: Timeline, label: str
) -> Array | None:
    """Refuse rows out of order if the moments depend on it. If the function sorts them itself, give that order."""
    order = timeline.order
    assert order is not None
    given = moments_of(tables)
    in_order = moments_of(_reordered(tables, order))
    if given.shape == in_order.shape:
        tolerance = _ROUNDING * np.abs(given).mean(axis=0)
        if (np.abs(given - in_order) <= tolerance).all():
            return order
        if _same_means(given, in_order):
            return None
    # The function may also pair each row with arrays of its own, in any order.
    if not _rows_interact(moments_of, tables, len(order)):
        return None
    raise InputError(f"{label}: the moments depend on the order of the rows. {timeline.describe_disorder()}")


def _reordered(tables: Sequence[Any], order: Array) -> list[Any]:
    """The tables that have so many rows in this order, and the others as they are."""
    return [getattr(table, "iloc", table)[order] if np.shape(table)[:1] == order.shape else table for table in tables]


def _rows_changed(moments_of: Callable[[list[Any]], Array], tables: list[Any], count: int, row: int) -> Array:
    """Marks the rows of moments that change when the floats in one row of the data do, by a hundredth."""

    def nudged(table: Any) -> Any:
        if np.shape(table)[:1] != (count,):
            return table
        factors = np.where(np.arange(count) == row, 1.01, 1.0)
        if isinstance(table, pd.DataFrame):
            table = table.copy()
            for name in table.select_dtypes("floating"):
                table[name] *= factors
            return table
        return (table.T * factors).T if table.dtype.kind == "f" else table

    return (moments_of(tables) != moments_of([nudged(table) for table in tables])).any(axis=1)


def data_columns(arrays: Iterable[Any], count: int) -> list[Array]:
    """The columns that vary, among arrays with ``count`` rows."""
    tables = [np.reshape(array, (count, -1)) for array in arrays if np.shape(array)[:1] == (count,)]
    return [column for table in tables for column in table.T if (column != column[0]).any()]


def graph_arrays(rows: Tensor) -> list[Array]:
    """The constants and the data in a graph."""
    roots = [v for v in ancestors([rows]) if v.owner is None and isinstance(v.type, pt.TensorType)]
    return [
        v.data if isinstance(v, Constant) else v.get_value(borrow=True)
        for v in roots
        if isinstance(v, Constant | SharedVariable)
    ]


def count_parameters(tensors: Sequence[Tensor], model: Model) -> int:
    """How many free numbers of the model these tensors depend on directly."""
    reached = set(ancestors(tensors, blockers=model.free_RVs))
    variables = [variable for variable in model.free_RVs if variable in reached]
    return sum(np.size(value) for value in next(iter(trial_values(variables, model=model)))) if variables else 0


def warn_if_sorted(rows: Array, columns: Sequence[Array], estimator: Estimator, label: str) -> None:
    """Warn if undated rows that a serial estimator takes for a time series are really sorted by an outcome."""
    if not any(_is_sorted_sample(column) for column in [*columns, *rows.T]):
        return
    with np.errstate(all="ignore"):
        trend = np.corrcoef(np.arange(len(rows)), rows.T)[0, 1:]
        inflation = np.diag(estimator.estimate(rows)) / np.diag(IID().estimate(rows))
    follows_position = np.abs(trend) > max(_SORTED_CORRELATION, _SORTED_Z / np.sqrt(len(rows)))
    if (follows_position & (inflation > _HARMFUL_INFLATION)).any():
        checks.warn(
            f"{label}: the rows have no dates, and seem to be sorted by one of their variables. The default covariance "
            f"takes them for a time series, which makes a variance {np.nanmax(inflation):.3g} times as large. For "
            'independent observations pass covariance="iid"; for a time series, covariance="hac".'
        )


def _is_sorted_sample(column: Array) -> bool:
    steps = np.diff(column.astype(np.float64))
    is_monotone = steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    return bool(is_monotone and np.abs(np.diff(steps)).mean() > _SMOOTH_STEPS * np.abs(steps).mean())
