"""What an auxiliary is, and the wrapper that makes one of a user's function."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numba.extending import is_jitted
from pytensor import tensor as pt
from pytensor.graph import vectorize_graph

from pymc_indirect._compat import wants_tensors
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array, Tensor
from pymc_indirect._validation import quoted
from pymc_indirect.data import Layout, as_array
from pymc_indirect.errors import IndirectError, InputError


@dataclass(frozen=True)
class Statistics:
    """An auxiliary bound to one layout. Each function maps a stack of data sets to a row of statistics for each."""

    names: list[str]
    batch: Callable[[Array], Array]
    """On float64 arrays, which it must not change."""
    graph: Callable[[Tensor], Tensor] | None = None
    """On tensors, for exact gradients."""
    native: Callable[[], Any] | None = None
    """Builds a numba version."""
    anchored: Callable[[str], "Anchored"] | None = None
    """For an auxiliary that estimates a model: what indirect inference matches, given the ``form``."""


@dataclass(frozen=True)
class Anchored:
    """Statistics that depend on an estimate from the observed data, which a block keeps as a vector: the anchor."""

    names: list[str]
    size: int
    anchor: Callable[[Array], Array]
    """From the observed data."""
    batch: Callable[[Array, Array], Array]
    """From data sets and the anchor."""
    report: Callable[[Array], list[Any]]
    """From the anchor to the auxiliary fits."""
    near: Callable[[Array, Array, str], Callable[[Array], Array]] | None = None
    """A stand-in for ``batch`` around these data sets, from which to take the ``"slope"`` or the ``"variance"``."""

    def at(self, anchor: Array) -> Statistics:
        return Statistics(self.names, lambda data: self.batch(data, anchor))


class Auxiliary(ABC):
    """A rule that turns one data set into named statistics. Subclasses implement :meth:`bind`."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        auxiliary = super().__new__(cls)
        auxiliary._arguments = arguments, keywords  # from which a saved table rebuilds it
        return auxiliary

    @abstractmethod
    def bind(self, layout: Layout, example: Array) -> Statistics:
        """Specialise to data sets of this layout. ``example`` holds the observed values."""

    def __call__(self, data: Any) -> pd.Series:
        """The statistics of one data set."""
        values = as_array(data, "data")
        statistics = self.bind(Layout.of(data), values)
        return pd.Series(statistics.batch(values[None])[0], index=statistics.names)

    def __add__(self, other: Any) -> "Auxiliary":
        from pymc_indirect.auxiliary.combine import Stack

        return Stack(self, other)


def as_auxiliary(auxiliary: Any) -> Auxiliary:
    if isinstance(auxiliary, Auxiliary):
        return auxiliary
    if isinstance(auxiliary, type) and issubclass(auxiliary, Auxiliary):
        raise InputError(f"auxiliary is the class {auxiliary.__name__}; call it, as in {auxiliary.__name__}(...).")
    if not callable(auxiliary):
        raise InputError(
            f"auxiliary must be a function or an object from pmi.auxiliary, not {type(auxiliary).__name__}. "
            "Combine several with pmi.auxiliary.Stack."
        )
    return Function(auxiliary)


def distinct(names: Sequence[Any]) -> list[str]:
    """Names as strings, with repeats numbered."""
    seen: Counter[str] = Counter()
    out = []
    for name in map(str, names):
        seen[name] += 1
        out.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return out


def first_call(fn: Any, layout: Layout, example: Array, what: str, *, stacked: bool = False) -> tuple[Layout, Any]:
    """Try a function on the observed data: in the simulator's container, and failing that in the other one."""
    options = [layout]
    if stacked or is_jitted(fn):
        options = [replace(layout, pandas=False)]
    elif layout.pandas or layout.index is not None:
        options.append(replace(layout, pandas=not layout.pandas))
    errors = []
    for option in options:
        try:
            with np.errstate(all="ignore"):
                return option, fn(option.wrap(example[None] if stacked else example))
        except IndirectError:
            raise
        except Exception as error:
            if wants_tensors(error):
                return option, fn(pt.constant(example[None] if stacked else example))
            errors.append(error)
    cause = errors[-1] if options[-1].pandas else errors[0]
    raise InputError(
        f"{what} raised {type(cause).__name__} on the observed data: {cause}\nIt is called with one argument, a "
        "data set."
    ) from cause


def mapped_graph(fn: Callable[[Tensor], Any], shape: tuple[int, ...], vectorized: bool) -> Callable[[Tensor], Tensor]:
    """A function of one symbolic data set, applied along a leading axis."""

    def graph(data: Tensor) -> Tensor:
        if vectorized:
            return pt.as_tensor(fn(data))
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
    parts = result.values() if isinstance(result, Mapping) else result if isinstance(result, list | tuple) else [result]
    return any(hasattr(part, "owner") and hasattr(part, "type") for part in parts)


class Function(Auxiliary):
    """A user's function of one data set. A plain function passed as ``auxiliary`` is wrapped in this.

    Parameters
    ----------
    fn
        Written with NumPy, pandas, numba or PyTensor. It returns numbers; a dict or a Series also names them.
    names
        Names for the statistics.
    vectorized
        Whether ``fn`` takes an array of data sets on a leading axis, and returns one row for each.
    symbolic
        Whether ``fn`` builds a PyTensor graph. By default it does if it returns a tensor when given an array.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        names: Sequence[str] | None = None,
        vectorized: bool = False,
        symbolic: bool | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Function: fn must be a function, not {type(fn).__name__}.")
        self.fn, self.names, self.vectorized, self.symbolic = fn, names, vectorized, symbolic

    def bind(self, layout: Layout, example: Array) -> Statistics:
        fn, vectorized = self.fn, self.vectorized
        if self.symbolic:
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
            return Statistics(self._names(keys, size), batch, graph)

        size = as_array(_flat(result), "the auxiliary's result", finite=False).size
        if not size:
            raise InputError("the auxiliary returned no statistics.")

        labels = _labels(result, layout)

        def each(data: Array) -> Array:
            rows = (
                fn(layout.wrap(data)) if vectorized else [_flat(_aligned(fn(layout.wrap(one)), labels)) for one in data]
            )
            if len(rows) != len(data) or any(np.size(row) != size for row in rows):
                raise InputError(
                    f"The auxiliary returned {size} statistics for the observed data, but {np.size(rows[0])} to "
                    f"{np.size(rows[-1])} for simulated data. It must return the same number for each data set."
                )
            return np.asarray(rows, dtype=np.float64).reshape(len(data), size)

        native = None
        if is_jitted(fn) and isinstance(result, np.ndarray | float):
            native = lambda: _native(fn, size, layout.dtypes, vectorized)  # noqa: E731
        return Statistics(self._names(_keys(result), size), each, native=native)

    def _names(self, keys: Sequence[Any] | None, size: int) -> list[str]:
        if self.names is not None and len(self.names) != size:
            raise InputError(f"the auxiliary returns {size} statistics, but {len(self.names)} names were given.")
        return distinct(self.names or keys or [f"statistic[{i}]" for i in range(size)])


def _labels(result: Any, layout: Layout) -> list[Any] | None:
    """What to match a result by. The data's own row labels, as left by ``sort_values``, name no statistic."""
    if isinstance(result, Mapping):
        return list(result)
    if not isinstance(result, pd.Series) or not result.index.is_unique:
        return None
    rows = {*range(layout.shape[0]), *(() if layout.index is None else layout.index)}
    return list(result.index) if result.name in ("count", "proportion") or not rows >= set(result.index) else None


def _aligned(result: Any, labels: list[Any] | None) -> Any:
    """In the observed data's order. The results of ``value_counts``, say, come in order of size."""
    if labels is None or not isinstance(result, Mapping | pd.Series) or (found := list(result.keys())) == labels:
        return result
    if set(found) != set(labels):
        raise InputError(
            f"The auxiliary returned {quoted(labels)} for the observed data, but {quoted(found)} for simulated data. "
            "It must return the same labels each time: use .reindex(labels, fill_value=0) on counts."
        )
    return [result[label] for label in labels]


def _flat(result: Any) -> Any:
    if result is None:
        raise InputError("the auxiliary returned None. It must return its statistics.")
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple) and result and not all(isinstance(part, float) for part in result):
        return np.concatenate([np.ravel(part) for part in result])
    return np.ravel(result)


def _keys(result: Any) -> list[Any] | None:
    if isinstance(result, pd.Series) and not isinstance(result.index, pd.RangeIndex):
        return list(result.index)
    if isinstance(result, Mapping):
        return [
            key if not np.ndim(part) else f"{key}[{i}]" for key, part in result.items() for i in range(np.size(part))
        ]
    return None


def _native(fn: Any, size: int, dtypes: Any, vectorized: bool) -> Any:
    dtype = np.int64 if dtypes is np.int64 else np.float64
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
