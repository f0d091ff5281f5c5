"""An auxiliary on transformed data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numba.extending import is_jitted

from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary._user_functions import compiled, first_call, holds_tensors, mapped_graph
from pymc_indirect.auxiliary.base import Auxiliary, as_auxiliary
from pymc_indirect.auxiliary.statistics import Statistics, after_preparing
from pymc_indirect.data import Layout, _types
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.errors import InputError


class Transform(Auxiliary):
    """``auxiliary`` on ``fn(data)``, for observed and simulated data alike.

    Parameters
    ----------
    fn
        From one data set to another, such as ``np.diff`` or ``lambda y: np.log(y**2)``. It may be written with
        NumPy, pandas, numba or PyTensor.
    auxiliary
        The statistics to compute on the transformed data.
    vectorized
        Whether ``fn`` also works on data sets stacked on a leading axis, as elementwise functions do.
    """

    def __init__(
        self, fn: Callable[[Any], Any], auxiliary: Auxiliary | Callable[[Any], Any], *, vectorized: bool = False
    ) -> None:
        if isinstance(fn, Auxiliary) or not callable(fn):
            raise InputError("Transform: pass the function first and the auxiliary second.")
        self.fn = fn
        self.auxiliary = as_auxiliary(auxiliary)
        self.vectorized = vectorized

    def bind(self, layout: Layout, example: Array) -> Statistics:
        fn, vectorized = self.fn, self.vectorized
        layout, result = first_call(fn, layout, example, "the transform", stacked=vectorized)
        graph = mapped_graph(fn, layout.shape, vectorized) if holds_tensors(result) else None
        if graph:
            apply = compiled(graph, layout.shape)
        elif vectorized:
            apply = lambda data: np.ascontiguousarray(fn(layout.wrap(data)), dtype=np.float64)  # noqa: E731
        else:
            apply = partial(_each, fn, layout, replace(Layout.of(result), dtypes=_types.types_of(as_pandas(result))))
        if graph:
            result = apply(example[None])[0]
        elif vectorized:
            result = np.asarray(result)[0]
        result = as_pandas(result)
        values, dtypes = _types.as_floats(result, "the transformed observed data")
        after = replace(Layout.of(result), dtypes=dtypes)
        if not after.pandas and layout.shape[:1] == after.shape[:1]:
            after = replace(after, index=layout.index if len(after.shape) < 3 else None)
        if not after.pandas and layout.shape[1:] == after.shape[1:]:
            after = replace(after, columns=layout.columns)
        if layout.units is not None and after.units is None and len(after.shape) < 3:
            raise InputError(
                "the transform changes the rows of a panel but returns no index, so the units are lost. Return "
                "a DataFrame, or keep every row."
            )
        inner = self.auxiliary.bind(after, values)

        statistics = after_preparing(apply, inner, symbolic=False)
        if graph and (inner_graph := inner.graph):
            statistics = replace(statistics, graph=lambda data: inner_graph(graph(data)))
        if inner.native and is_jitted(fn):
            statistics = replace(statistics, native=partial(_native, fn, inner, layout, after.shape, vectorized))
        return statistics


def _each(fn: Callable[[Any], Any], before: Layout, after: Layout, data: Array) -> Array:
    transformed = [after.unwrap(fn(before.wrap(one)), "The transform of a simulated data set") for one in data]
    return np.array(transformed, dtype=np.float64)


def _native(fn: Any, statistics: Statistics, before: Layout, shape: tuple[int, ...], vectorized: bool) -> Any:
    assert statistics.native is not None
    inner = statistics.native()
    size = len(statistics.names)
    dtype = _types.array_type(before.dtypes)

    def each(data: Array) -> Array:
        out = np.empty((len(data), *shape))
        for s in range(len(data)):
            out[s] = fn(data[s])
        return out

    apply = fn if vectorized else strict_jit(each)

    @strict_jit
    def batch(data: Array) -> Array:
        transformed = np.ascontiguousarray(apply(data.astype(dtype))).astype(np.float64)
        return inner(transformed) if np.isfinite(transformed.sum()) else np.full((len(data), size), np.nan)

    return batch
