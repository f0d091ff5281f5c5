"""The law of parameters given statistics, from a table of both in random order. The table tunes it."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pymc_indirect._numerics import linalg
from pymc_indirect._reference_table.neighbours import Neighbours, localize
from pymc_indirect._reference_table.summaries import Reduction, Scaling
from pymc_indirect._typing import Array

_MOST_NEIGHBOURS = 2000
_TRIALS = 600


class TableRegression:
    """Chooses the number of neighbours, and whether to reduce the statistics, by leave-one-out error."""

    def __init__(self, parameters: Array, statistics: Array, weights: Array | None, linear: bool, reduce: bool | None):
        self._parameters, self._statistics, self._weights, self.linear = parameters, statistics, weights, linear
        self._scaling = Scaling(statistics[:20_000])
        rows, size = statistics.shape
        options: list[Callable[[Array], Array]] = []
        if reduce or (reduce is None and size > parameters.shape[1] and rows > 20 * size):
            fitted = slice(-min(max(rows - _TRIALS, rows // 2), 50_000), None)  # apart from the trials
            options.append(Reduction(self._scaling, statistics[fitted], parameters[fitted]))
        if not options or (reduce is None and size <= max(8, parameters.shape[1] + 2)):
            options.append(self._scaling)
        best = np.inf
        for embed in options:
            index = Neighbours(embed(statistics))
            error, count = self._tune(embed, index)
            if not error >= best:
                best, self._embed, self._index, self.neighbours = error, embed, index, count
        self.reduced = isinstance(self._embed, Reduction)

    def _gather(self, index: Neighbours, queries: Array, positions: Array) -> tuple[Array, Array, Array]:
        rows = index.rows(positions)
        offsets = np.ascontiguousarray((np.take(index.coordinates, positions, axis=0) - queries[:, None]).mT)
        values = np.ascontiguousarray(np.take(self._parameters, rows, axis=0).mT)
        return offsets, values, np.ones(rows.shape) if self._weights is None else self._weights[rows]

    def _tune(self, embed: Callable[[Array], Array], index: Neighbours) -> tuple[float, int]:
        rows, size = len(self._parameters), index.coordinates.shape[1]
        trials = np.arange(min(_TRIALS, rows // 2))
        queries, truth = embed(self._statistics[trials]), self._parameters[trials]
        counts = [min(_MOST_NEIGHBOURS, rows // 2)]
        while counts[-1] // 2 >= (10 * (size + 1) if self.linear else 10):
            counts.append(counts[-1] // 2)
        errors = np.empty((len(counts), *truth.shape))
        for part in np.array_split(trials, 1 + len(trials) // 40):
            nearest = index.find(queries[part], counts[0])
            for error, count in zip(errors, counts, strict=True):
                positions = nearest[:, :count] if size > 1 else index.find(queries[part], count)
                offsets, values, weights = self._gather(index, queries[part], positions)
                weights[index.rows(positions) == part[:, None]] = 0.0
                localize(offsets, values, weights, self.linear)
                error[part] = np.einsum("mpk,mk->mp", values, weights) - truth[part]
        # In logs, so that a gain of one percent counts the same for every parameter; absolute, so that the table's
        # thin tails do not decide for its bulk.
        scores = np.log(np.mean(np.abs(errors), axis=1) + 1e-300).mean(axis=1)
        return float(scores.min()), counts[int(scores.argmin())]

    def local(self, statistics: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """For successive batches of queries, the neighbours' parameters (m, p, k) and weights (m, k)."""
        queries = self._embed(statistics)
        step = max(1, 2**17 // (count * self._parameters.shape[1])) if queries.shape[1] == 1 else 100
        for start in range(0, len(queries), step):
            part = queries[start : start + step]
            offsets, values, weights = self._gather(self._index, part, self._index.find(part, count))
            localize(offsets, values, weights, self.linear)
            yield values, weights

    @cached_property
    def _cloud(self) -> tuple[Array, KDTree, float]:
        """Some of the table in whitened units, and twice the farthest that other rows lie from it."""
        held = min(1000, len(self._statistics) // 2)
        scaled = self._scaling(self._statistics[: held + 10_000])
        whiten = linalg.symmetric_power(np.atleast_2d(np.cov(scaled.T)), -0.5, 1e-10)
        tree = KDTree(scaled[held:] @ whiten)
        return whiten, tree, max(2 * tree.query(scaled[:held] @ whiten)[0].max(), 0.5)

    @cached_property
    def range(self) -> tuple[Array, Array]:
        return self._statistics.min(axis=0), self._statistics.max(axis=0)

    def far(self, statistics: Array) -> Array:
        """Marks combinations of statistics that the table never produced, though each may be in range."""
        whiten, tree, limit = self._cloud
        return tree.query(self._scaling(statistics) @ whiten, eps=0.2)[0] > 1.2 * limit

    def unlearned(self, values: Array, weights: Array) -> Array:
        """Marks the parameters in any combination that varies among the neighbours much as it does in the prior."""
        prior, scales = linalg.correlation(np.atleast_2d(np.cov(self._parameters[:20_000].T)))
        whiten = linalg.inverse_root(prior)
        local = np.atleast_2d(np.cov(values, aweights=weights)) / np.outer(scales, scales)
        shares, axes = np.linalg.eigh(whiten @ local @ whiten.T)
        return ((prior @ whiten.T @ axes[:, shares > 0.75]) ** 2).sum(axis=1) > 0.15
