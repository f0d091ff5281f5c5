"""The law of parameters given statistics, from a table of both in random order. The table tunes it."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._reference_table.neighbours import Neighbours, localize
from pymc_indirect._reference_table.summaries import Reduction, Scaling
from pymc_indirect._typing import Array

# Leave-one-out error is measured on so many rows, for numbers of neighbours that halve from the largest down to a
# few for each coefficient.
_TRIALS = 600
_MOST_NEIGHBOURS = 2000
_NEIGHBOURS_PER_COEFFICIENT = 10

# More rows than these would not change a scaling or a reduction.
_SCALING_ROWS = 20_000
_REDUCTION_ROWS = 50_000

_ROWS_PER_STATISTIC = 20
"""A reduction is tried only on a table with this many rows for each statistic."""

_MOST_UNREDUCED = 8
"""With more statistics than this, and than the parameters need, the unreduced ones never win, so they are not tried."""

# Queries go in batches that bound the memory: while tuning, with a tree, and in elements with a sorted vector.
_TUNING_BATCH = 40
_QUERY_BATCH = 100
_QUERY_ELEMENTS = 2**17

# Data are far from the table if they lie farther from some of its rows than other rows of it ever do, by a margin. The
# distance is in standard deviations, and the search for it is approximate.
_CLOUD_ROWS = 10_000
_HELD_OUT_ROWS = 1000
_FAR_MARGIN = 2
_LEAST_FAR_DISTANCE = 0.5
_SEARCH_ERROR = 0.2
_LEAST_CLOUD_VARIANCE = 1e-10

# A combination is unlearned if it keeps this share of its prior variance, and involves the parameters that have at
# least this share of their variance in it.
_UNLEARNED_SHARE = 0.75
_INVOLVED_SHARE = 0.15


class TableRegression:
    """Chooses the number of neighbours, and whether to reduce the statistics, by leave-one-out error."""

    def __init__(self, parameters: Array, statistics: Array, weights: Array | None, linear: bool, reduce: bool | None):
        self._parameters = parameters
        self._statistics = statistics
        self._weights = weights
        self.linear = linear
        self._scaling = Scaling(statistics[:_SCALING_ROWS])
        rows, size = statistics.shape
        options: list[Callable[[Array], Array]] = []
        if reduce or (reduce is None and size > parameters.shape[1] and rows > _ROWS_PER_STATISTIC * size):
            fitted = slice(-min(max(rows - _TRIALS, rows // 2), _REDUCTION_ROWS), None)  # apart from the trials
            options.append(Reduction(self._scaling, statistics[fitted], parameters[fitted]))
        if not options or (reduce is None and size <= max(_MOST_UNREDUCED, parameters.shape[1] + 2)):
            options.append(self._scaling)
        best = np.inf
        for embed in options:
            index = Neighbours(embed(statistics))
            error, count = self._tune(embed, index)
            if not error >= best:
                best = error
                self._embed = embed
                self._index = index
                self.neighbours = count
        self.reduced = isinstance(self._embed, Reduction)

    def _gather(self, index: Neighbours, queries: Array, positions: Array) -> tuple[Array, Array, Array]:
        rows = index.rows(positions)
        offsets = np.ascontiguousarray((np.take(index.coordinates, positions, axis=0) - queries[:, None]).mT)
        values = np.ascontiguousarray(np.take(self._parameters, rows, axis=0).mT)
        return offsets, values, np.ones(rows.shape) if self._weights is None else self._weights[rows]

    def _tune(self, embed: Callable[[Array], Array], index: Neighbours) -> tuple[float, int]:
        """The least leave-one-out error, and the number of neighbours that gives it."""
        rows, size = len(self._parameters), index.coordinates.shape[1]
        trials = np.arange(min(_TRIALS, rows // 2))
        queries, truth = embed(self._statistics[trials]), self._parameters[trials]
        counts = [min(_MOST_NEIGHBOURS, rows // 2)]
        coefficients = size + 1 if self.linear else 1
        while counts[-1] // 2 >= _NEIGHBOURS_PER_COEFFICIENT * coefficients:
            counts.append(counts[-1] // 2)
        errors = np.empty((len(counts), *truth.shape))
        for part in np.array_split(trials, 1 + len(trials) // _TUNING_BATCH):
            nearest = index.find(queries[part], counts[0])
            for error, count in zip(errors, counts, strict=True):
                positions = nearest[:, :count] if size > 1 else index.find(queries[part], count)
                offsets, values, weights = self._gather(index, queries[part], positions)
                weights[index.rows(positions) == part[:, None]] = 0.0
                localize(offsets, values, weights, self.linear)
                error[part] = np.einsum("mpk,mk->mp", values, weights) - truth[part]
        # In logs, so that a gain of one percent counts the same for every parameter; absolute, so that the table's
        # thin tails do not decide for its bulk.
        scores = np.log(np.mean(np.abs(errors), axis=1) + TINY).mean(axis=1)
        return float(scores.min()), counts[int(scores.argmin())]

    def local(self, statistics: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """For successive batches of queries, the neighbours' parameters (m, p, k) and weights (m, k)."""
        queries = self._embed(statistics)
        step = max(1, _QUERY_ELEMENTS // (count * self._parameters.shape[1])) if queries.shape[1] == 1 else _QUERY_BATCH
        for start in range(0, len(queries), step):
            part = queries[start : start + step]
            offsets, values, weights = self._gather(self._index, part, self._index.find(part, count))
            localize(offsets, values, weights, self.linear)
            yield values, weights

    @cached_property
    def _cloud(self) -> tuple[Array, KDTree, float]:
        """Some of the table in whitened units, and the distance from it that counts as far."""
        held = min(_HELD_OUT_ROWS, len(self._statistics) // 2)
        scaled = self._scaling(self._statistics[: held + _CLOUD_ROWS])
        whiten = linalg.symmetric_power(np.atleast_2d(np.cov(scaled.T)), -0.5, _LEAST_CLOUD_VARIANCE)
        tree = KDTree(scaled[held:] @ whiten)
        return whiten, tree, max(_FAR_MARGIN * tree.query(scaled[:held] @ whiten)[0].max(), _LEAST_FAR_DISTANCE)

    @cached_property
    def range(self) -> tuple[Array, Array]:
        return self._statistics.min(axis=0), self._statistics.max(axis=0)

    def far(self, statistics: Array) -> Array:
        """Marks combinations of statistics that the table never produced, though each may be in range."""
        whiten, tree, limit = self._cloud
        return tree.query(self._scaling(statistics) @ whiten, eps=_SEARCH_ERROR)[0] > (1 + _SEARCH_ERROR) * limit

    def unlearned(self, values: Array, weights: Array) -> Array:
        """Marks the parameters in any combination that varies among the neighbours much as it does in the prior."""
        prior, scales = linalg.correlation(np.atleast_2d(np.cov(self._parameters[:_SCALING_ROWS].T)))
        whiten = linalg.inverse_root(prior)
        local = np.atleast_2d(np.cov(values, aweights=weights)) / np.outer(scales, scales)
        shares, axes = np.linalg.eigh(whiten @ local @ whiten.T)
        return ((prior @ whiten.T @ axes[:, shares > _UNLEARNED_SHARE]) ** 2).sum(axis=1) > _INVOLVED_SHARE
