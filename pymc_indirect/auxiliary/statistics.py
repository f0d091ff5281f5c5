"""An auxiliary that is bound to a layout, as functions of arrays; and several of those side by side."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array
from pymc_indirect.typing import Tensor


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
    _resampled: Callable[[Array], Callable[[Array], Array]] | None = None
    """For statistics with lags. From a stack of one data set, it makes a function from the positions of drawn rows to a
    row of statistics, in which each drawn row keeps the lags that it has in the data."""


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


def distinct(names: Sequence[Any]) -> list[str]:
    """Names as strings, with repeats numbered."""
    seen: Counter[str] = Counter()
    out = []
    for name in map(str, names):
        seen[name] += 1
        out.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return out


def prefixed(prefix: str, part: Statistics) -> Statistics:
    def anchored(form: str) -> Anchored:
        inner = as_anchored(part, form)
        return replace(inner, names=[prefix + name for name in inner.names])

    return replace(part, names=[prefix + name for name in part.names], anchored=anchored if part.anchored else None)


def as_anchored(part: Statistics, form: str) -> Anchored:
    if part.anchored:
        return part.anchored(form)
    return Anchored(
        names=part.names,
        size=0,
        anchor=lambda data: np.empty(0),
        batch=lambda data, anchor: part.batch(data),
        report=lambda anchor: [],
    )


def _stack_anchored(statistics: Sequence[Statistics], form: str) -> Anchored:
    parts = [as_anchored(part, form) for part in statistics]
    edges = np.cumsum([0, *(part.size for part in parts)])

    def with_own_anchors(anchor: Array) -> list[tuple[Anchored, Array]]:
        return [(part, anchor[edges[i] : edges[i + 1]]) for i, part in enumerate(parts)]

    def near(data: Array, anchor: Array, purpose: str) -> Callable[[Array], Array]:
        local = [
            part.near(data, own, purpose) if part.near else part.at(own).batch for part, own in with_own_anchors(anchor)
        ]
        return lambda moved: np.hstack([function(moved) for function in local])

    return Anchored(
        names=distinct([name for part in parts for name in part.names]),
        size=int(edges[-1]),
        anchor=lambda data: np.concatenate([part.anchor(data) for part in parts]),
        batch=lambda data, anchor: np.hstack([part.batch(data, own) for part, own in with_own_anchors(anchor)]),
        report=lambda anchor: [fit for part, own in with_own_anchors(anchor) for fit in part.report(own)],
        near=near if any(part.near for part in parts) else None,
    )


def stacked(parts: Sequence[Statistics]) -> Statistics:
    """The parts side by side. The result has a graph, or a numba version, only if every part has."""
    if len(parts) == 1:
        return parts[0]
    graphs = [part.graph for part in parts if part.graph]
    natives = [part.native for part in parts if part.native]

    def graph(data: Tensor) -> Tensor:
        return pt.concatenate([part(data) for part in graphs], axis=1)

    def join(left: Any, right: Any) -> Any:
        return strict_jit(lambda data: np.concatenate((left(data), right(data)), axis=1))

    def native() -> Any:
        return reduce(join, [build() for build in natives])

    def resampled(data: Array) -> Callable[[Array], Array]:
        def plain(part: Statistics, rows: Array) -> Array:
            return part.batch(data[:, rows])

        each = [part._resampled(data) if part._resampled else partial(plain, part) for part in parts]
        return lambda rows: np.concatenate([statistics_of(rows) for statistics_of in each], axis=1)

    return Statistics(
        names=distinct([name for part in parts for name in part.names]),
        batch=lambda data: np.concatenate([part.batch(data) for part in parts], axis=1),
        graph=graph if len(graphs) == len(parts) else None,
        native=native if len(natives) == len(parts) else None,
        anchored=partial(_stack_anchored, parts) if any(part.anchored for part in parts) else None,
        _resampled=resampled if any(part._resampled for part in parts) else None,
    )


def mapped(inner: Statistics, function: Callable[[Array], Array], names: Sequence[str]) -> Statistics:
    """A function of the rows of ``inner``, as statistics of their own."""

    def resampled(data: Array) -> Callable[[Array], Array]:
        assert inner._resampled is not None
        statistics_of = inner._resampled(data)
        return lambda rows: function(statistics_of(rows))

    return Statistics(
        list(names), lambda data: function(inner.batch(data)), _resampled=resampled if inner._resampled else None
    )


def after_preparing(prepare: Callable[[Any], Any], inner: Statistics, *, symbolic: bool) -> Statistics:
    """``inner`` on prepared data sets. With ``symbolic``, ``prepare`` takes tensors too.

    If any prepared value is not finite, all the statistics are NaN.
    """

    def batch(data: Array) -> Array:
        return _unless_failed(inner.batch, prepare(data), len(inner.names))

    statistics = Statistics(inner.names, batch)
    if symbolic and (graph := inner.graph):
        statistics = replace(statistics, graph=lambda data: graph(prepare(data)))
    if inner.anchored:
        statistics = replace(statistics, anchored=partial(_anchored_after, prepare, inner))
    return statistics


def _unless_failed(batch: Callable[[Array], Array], data: Array, size: int) -> Array:
    return batch(data) if np.isfinite(data.sum()) else np.full((len(data), size), np.nan)


def _anchored_after(prepare: Callable[[Array], Array], statistics: Statistics, form: str) -> Anchored:
    inner = as_anchored(statistics, form)

    def batch(data: Array, anchor: Array) -> Array:
        return _unless_failed(inner.at(anchor).batch, prepare(data), len(inner.names))

    def near(data: Array, anchor: Array, purpose: str) -> Callable[[Array], Array]:
        assert inner.near is not None
        local = inner.near(prepare(data), anchor, purpose)
        return lambda moved: local(prepare(moved))

    return replace(
        inner, anchor=lambda data: inner.anchor(prepare(data[None])[0]), batch=batch, near=near if inner.near else None
    )
