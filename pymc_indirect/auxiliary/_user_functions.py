"""A user's function of one data set, in NumPy, pandas, numba or PyTensor, applied to stacks of data sets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numba.extending import is_jitted
from pytensor import tensor as pt
from pytensor.graph import vectorize_graph

from pymc_indirect._compat import wants_tensors
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary._columns import positions
from pymc_indirect.auxiliary.statistics import Statistics, distinct
from pymc_indirect.data import Layout, _types, as_array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._labels import order_of_names
from pymc_indirect.data._results import aligned, label_template, result_names, without_row_labels
from pymc_indirect.errors import IndirectError, InputError
from pymc_indirect.typing import Tensor


def _forms(layout: Layout, *, arrays_only: bool) -> Iterator[Layout]:
    """The simulator's container and then the other one; in each the columns' own types, and then plain numbers."""
    containers = [layout.pandas]
    if arrays_only:
        containers = [False]
    elif layout.pandas or layout.index is not None:
        containers.append(not layout.pandas)
    types = [layout.dtypes]
    for keep_integers in (True, False):
        if (numbers := _types.as_numbers(layout.dtypes, keep_integers=keep_integers)) not in types:
            types.append(numbers)
    return (replace(layout, pandas=pandas, dtypes=dtypes) for pandas in containers for dtypes in types)


def first_call(fn: Any, layout: Layout, example: Array, what: str, *, stacked: bool = False) -> tuple[Layout, Any]:
    """Try a function on the observed data, and give the first form of them that it takes, with its result."""
    arrays_only = stacked or is_jitted(fn)
    if arrays_only:
        positions(layout, None, what)  # an array cannot hold text
    errors: dict[bool, Exception] = {}
    for option in _forms(layout, arrays_only=arrays_only):
        try:
            with np.errstate(all="ignore"):
                return option, fn(option.wrap(example[None] if stacked else example))
        except IndirectError:
            raise
        except Exception as error:
            if wants_tensors(error):
                positions(layout, None, what)
                return option, fn(pt.constant(example[None] if stacked else example))
            errors.setdefault(option.pandas, error)
    cause = errors[True] if True in errors else errors[False]
    raise InputError(
        f"{what} raised {type(cause).__name__} on the observed data: {cause}\nIt is called with one argument, a "
        "data set."
    ) from cause


def mapped_graph(fn: Callable[[Tensor], Any], shape: tuple[int, ...], vectorized: bool) -> Callable[[Tensor], Tensor]:
    """A function of one symbolic data set, applied along a leading axis."""

    def graph(data: Tensor) -> Tensor:
        if vectorized:
            result = fn(data)
            parts = list(result.values()) if isinstance(result, Mapping) else result
            if isinstance(parts, list | tuple):
                return pt.concatenate([pt.as_tensor(part).reshape((data.shape[0], -1)) for part in parts], axis=1)
            return pt.as_tensor(result)
        one = pt.tensor(dtype="float64", shape=shape)
        result = fn(one)
        if isinstance(result, Mapping):
            result = list(result.values())
        if isinstance(result, list | tuple):
            result = pt.concatenate([pt.as_tensor(part).ravel() for part in result])
        return vectorize_graph(result, {one: pt.specify_shape(data, (None, *shape))})

    return graph


def compiled(graph: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Callable[[Array], Array]:
    data = pt.tensor(dtype="float64", shape=(None, *shape))
    evaluator = Evaluator([data], [graph(data)])
    return lambda values: np.ascontiguousarray(evaluator(values)[0], dtype=np.float64)


def holds_tensors(result: Any) -> bool:
    if isinstance(result, Mapping):
        result = list(result.values())
    parts = result if isinstance(result, list | tuple) else [result]
    return any(hasattr(part, "owner") and hasattr(part, "type") for part in parts)


def bind_function(
    fn: Callable[..., Any],
    layout: Layout,
    example: Array,
    *,
    names: Sequence[str] | None,
    vectorized: bool,
    symbolic: bool | None,
) -> Statistics:
    """The options are those of ``Function``."""
    if symbolic:
        positions(layout, None, "the auxiliary")  # a tensor cannot hold text
        result = fn(pt.constant(example[None] if vectorized else example))
    else:
        layout, result = first_call(fn, layout, example, "the auxiliary", stacked=vectorized)

    if holds_tensors(result):
        mapped = mapped_graph(fn, layout.shape, vectorized)

        def graph(data: Tensor) -> Tensor:
            return pt.atleast_2d(mapped(data), left=False).flatten(2)

        batch = compiled(graph, layout.shape)
        size = batch(example[None]).shape[1]
        keys = list(result) if isinstance(result, Mapping) and len(result) == size else None
        names, order = _names(names, keys, size)
        return Statistics(names, lambda data: batch(data)[:, order], lambda data: graph(data)[:, order])

    result = as_pandas(result)
    size = as_array(_flat(result), "the auxiliary's result", finite=False).size
    if not size:
        raise InputError("the auxiliary returned no statistics.")
    template = label_template(result, vectorized=vectorized)
    template = without_row_labels(template, layout, lambda: _on_rolled_rows(fn, layout, example))
    names, order = _names(names, result_names(result, template, vectorized=vectorized), size)
    # The first call had one data set, so a longer list holds statistics, and not rows.
    by_statistic = isinstance(result, Mapping) or (isinstance(result, list | tuple) and len(result) > 1)

    def each(data: Array) -> Array:
        if vectorized:
            rows: Any = _rows(aligned(fn(layout.wrap(data)), template, "The auxiliary"), len(data), by_statistic)
        else:
            rows = [_flat(aligned(fn(layout.wrap(one)), template, "The auxiliary")) for one in data]
        if any(np.size(row) != size for row in rows):
            raise InputError(
                f"The auxiliary returned {size} statistics for the observed data, but {np.size(rows[0])} to "
                f"{np.size(rows[-1])} for simulated data. It must return the same number for each data set."
            )
        return np.asarray(rows, dtype=np.float64).reshape(len(data), size)[:, order]

    compiles = is_jitted(fn) and isinstance(result, np.ndarray | float)
    native = partial(_native, fn, size, layout.dtypes, vectorized) if compiles else None
    return Statistics(names, each, native=native)


def _names(given: Sequence[str] | None, keys: Sequence[Any] | None, size: int) -> tuple[list[str], Any]:
    """The statistics' names, and the positions of those among the function's results."""
    if given is None:
        return distinct(keys or [f"statistic[{i}]" for i in range(size)]), slice(None)
    if len(given) != size:
        raise InputError(f"the auxiliary returns {size} statistics, but {len(given)} names were given.")
    return distinct(list(given)), order_of_names(keys, given, "the auxiliary") or slice(None)


def _on_rolled_rows(fn: Callable[..., Any], layout: Layout, example: Array) -> Any:
    """The function's result when each row's values have moved to the next row; None if it fails then."""
    try:
        with np.errstate(all="ignore"):
            return fn(layout.wrap(np.roll(example, 1, axis=0)))
    except Exception:
        return None


def _flat(result: Any) -> Any:
    if result is None:
        raise InputError("the auxiliary returned None. It must return its statistics.")
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple) and result and not all(isinstance(part, float) for part in result):
        return np.concatenate([_flat(part) for part in result])
    return np.ravel(result)


def _rows(result: Any, count: int, by_statistic: bool) -> Array:
    """A vectorized function's result, with a row for each of ``count`` data sets."""
    parts = list(result.values()) if isinstance(result, Mapping) else result if by_statistic else [result]
    arrays = [np.atleast_1d(part) for part in parts]
    for array in arrays:
        if len(array) != count:
            raise InputError(
                f"The auxiliary returned an array of shape {array.shape} for {count} data set(s). With vectorized=True "
                "the data sets are on the leading axis of its argument, and must be on that of each result."
            )
    return np.hstack([array.reshape(count, -1) for array in arrays])


def _native(fn: Any, size: int, dtypes: Any, vectorized: bool) -> Any:
    dtype = _types.array_type(dtypes)
    if vectorized:
        return strict_jit(lambda data: fn(data.astype(dtype)).astype(np.float64).reshape(len(data), size))

    @strict_jit
    def batch(data: Array) -> Array:
        out = np.empty((len(data), size))
        for s in range(len(data)):
            row = np.asarray(fn(data[s].astype(dtype))).ravel()
            for k in range(size):
                out[s, k] = row[k] if row.size == size else np.nan
        return out

    return batch
