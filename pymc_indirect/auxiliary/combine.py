"""Auxiliaries made of others: several side by side, or one on transformed data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numba.extending import is_jitted
from pytensor import tensor as pt

from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.base import (
    Anchored,
    Auxiliary,
    Statistics,
    as_auxiliary,
    compiled,
    distinct,
    first_call,
    holds_tensors,
    mapped_graph,
)
from pymc_indirect.data import Layout, as_array
from pymc_indirect.errors import InputError


class Stack(Auxiliary):
    """Several auxiliaries or functions, in order. A keyword prefixes its statistics' names.

    ``a + b`` is ``Stack(a, b)``.
    """

    def __init__(self, *parts: Any, **named: Any) -> None:
        if not parts and not named:
            raise InputError("Stack: give at least one auxiliary.")
        self.parts = [("", as_auxiliary(part)) for part in parts]
        self.parts += [(f"{prefix}: ", as_auxiliary(part)) for prefix, part in named.items()]

    def bind(self, layout: Layout, example: Array) -> Statistics:
        bound = [(prefix, part.bind(layout, example)) for prefix, part in self.parts]
        return stacked([prefixed(prefix, statistics) for prefix, statistics in bound])


def prefixed(prefix: str, part: Statistics) -> Statistics:
    def anchored(form: str) -> Anchored:
        inner = _as_anchored(part, form)
        return replace(inner, names=[prefix + name for name in inner.names])

    return replace(part, names=[prefix + name for name in part.names], anchored=anchored if part.anchored else None)


def _as_anchored(part: Statistics, form: str) -> Anchored:
    if part.anchored:
        return part.anchored(form)
    return Anchored(part.names, 0, lambda data: np.empty(0), lambda data, _: part.batch(data), lambda _: [])


def _stack_anchored(statistics: Sequence[Statistics], form: str) -> Anchored:
    parts = [_as_anchored(part, form) for part in statistics]
    edges = np.cumsum([0, *(part.size for part in parts)])

    def shares(anchor: Array) -> list[tuple[Anchored, Array]]:
        return [(part, anchor[edges[i] : edges[i + 1]]) for i, part in enumerate(parts)]

    def near(data: Array, anchor: Array, purpose: str) -> Callable[[Array], Array]:
        local = [part.near(data, own, purpose) if part.near else part.at(own).batch for part, own in shares(anchor)]
        return lambda moved: np.hstack([function(moved) for function in local])

    return Anchored(
        distinct([name for part in parts for name in part.names]),
        int(edges[-1]),
        lambda data: np.concatenate([part.anchor(data) for part in parts]),
        lambda data, anchor: np.hstack([part.batch(data, own) for part, own in shares(anchor)]),
        lambda anchor: [fit for part, own in shares(anchor) for fit in part.report(own)],
        near if any(part.near for part in parts) else None,
    )


def _after(apply: Callable[[Array], Array], statistics: Statistics, form: str) -> Anchored:
    inner = _as_anchored(statistics, form)

    def batch(data: Array, anchor: Array) -> Array:
        moved = apply(data)
        return (
            inner.batch(moved, anchor) if np.isfinite(moved.sum()) else np.full((len(data), len(inner.names)), np.nan)
        )

    def near(data: Array, anchor: Array, purpose: str) -> Callable[[Array], Array]:
        assert inner.near is not None
        local = inner.near(apply(data), anchor, purpose)
        return lambda moved: local(apply(moved))

    return replace(
        inner, anchor=lambda data: inner.anchor(apply(data[None])[0]), batch=batch, near=near if inner.near else None
    )


def stacked(parts: Sequence[Statistics]) -> Statistics:
    if len(parts) == 1:
        return parts[0]
    graphs = [part.graph for part in parts if part.graph]
    natives = [part.native for part in parts if part.native]

    def join(left: Any, right: Any) -> Any:
        return strict_jit(lambda data: np.concatenate((left(data), right(data)), axis=1))

    return Statistics(
        distinct([name for part in parts for name in part.names]),
        lambda data: np.concatenate([part.batch(data) for part in parts], axis=1),
        (lambda data: pt.concatenate([g(data) for g in graphs], axis=1)) if len(graphs) == len(parts) else None,
        (lambda: reduce(join, [build() for build in natives])) if len(natives) == len(parts) else None,
        partial(_stack_anchored, parts) if any(part.anchored for part in parts) else None,
    )


class Transform(Auxiliary):
    """``auxiliary`` on ``fn(data)``, for observed and simulated data alike.

    Parameters
    ----------
    fn
        From one data set to another, such as ``np.diff`` or ``lambda y: np.log(y**2)``. It may be written with
        NumPy, pandas, numba or PyTensor.
    vectorized
        Whether ``fn`` also works on data sets stacked on a leading axis, as elementwise functions do.
    """

    def __init__(self, fn: Callable[[Any], Any], auxiliary: Any, *, vectorized: bool = False) -> None:
        if isinstance(fn, Auxiliary) or not callable(fn):
            raise InputError("Transform: pass the function first and the auxiliary second.")
        self.fn, self.auxiliary, self.vectorized = fn, as_auxiliary(auxiliary), vectorized

    def bind(self, layout: Layout, example: Array) -> Statistics:
        fn, vectorized = self.fn, self.vectorized
        layout, result = first_call(fn, layout, example, "the transform", stacked=vectorized)
        graph = mapped_graph(fn, layout.shape, vectorized) if holds_tensors(result) else None
        if graph:
            apply = compiled(graph, layout.shape)
        elif vectorized:
            apply = lambda data: np.ascontiguousarray(fn(layout.wrap(data)), dtype=np.float64)  # noqa: E731
        else:
            apply = lambda data: np.array([fn(layout.wrap(one)) for one in data], dtype=np.float64)  # noqa: E731
        if graph or vectorized:
            result = apply(example[None])[0]
        values = as_array(result, "the transformed observed data")
        after = Layout.of(result)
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

        def batch(data: Array) -> Array:
            transformed = apply(data)
            if np.isfinite(transformed.sum()):
                return inner.batch(transformed)
            return np.full((len(data), len(inner.names)), np.nan)

        inner_graph, inner_native = inner.graph, inner.native
        return Statistics(
            inner.names,
            batch,
            (lambda data: inner_graph(graph(data))) if graph and inner_graph else None,
            (lambda: _native(fn, inner_native(), layout, after.shape, vectorized, len(inner.names)))
            if inner_native and is_jitted(fn)
            else None,
            partial(_after, apply, inner) if inner.anchored else None,
        )


def _native(fn: Any, inner: Any, before: Layout, shape: tuple[int, ...], vectorized: bool, size: int) -> Any:
    dtype = np.int64 if before.dtypes is np.int64 else np.float64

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
