"""Moments, autocovariances and quantiles. All use the divisor n, and pool the units of a panel."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._numerics.statistics import descriptive as kernels
from pymc_indirect._typing import Array
from pymc_indirect._validation import count, probability
from pymc_indirect.auxiliary._columns import Columns, kernel_statistics, lag_list, lagged_rows, positions
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor


def _label(layout: Layout, statistic: str, columns: Sequence[int], *details: object) -> str:
    parts = [*(layout.variables[j] for j in columns if layout.width > 1), *map(str, details)]
    return f"{statistic}[{', '.join(parts)}]" if parts else statistic


class Moments(Auxiliary):
    """The first ``order`` of mean, variance, skewness and kurtosis (3 for a normal), for each column.

    Parameters
    ----------
    order
        How many of the four to use.
    columns
        The columns to use, by name or position; by default all.
    """

    time_use = "none"

    def __init__(self, order: int = 2, *, columns: Columns = None) -> None:
        if count(order, "Moments: order") > 4:
            raise InputError(f"Moments: order must be between 1 and 4, not {order}.")
        self.order = int(order)
        self.columns = columns

    def bind(self, layout: Layout, example: Array) -> Statistics:
        columns = positions(layout, self.columns, "Moments")
        order = self.order
        names = [_label(layout, name, [j]) for j in columns for name in ("mean", "var", "skew", "kurt")[:order]]

        def graph(data: Tensor) -> Tensor:
            centred = data - data.mean(axis=-1, keepdims=True)
            m2, m3, m4 = ((centred**power).mean(axis=-1) for power in (2, 3, 4))
            return pt.stack([data.mean(axis=-1), m2, m3 / m2**1.5, m4 / m2**2][:order], axis=-1).flatten(2)

        return kernel_statistics(names, layout, columns, kernels.moments, (order,), graph)


class Autocovariances(Auxiliary):
    """cov(x[t], x[t - lag]) for each column, at lags 0 to ``lags`` or at a list of lags.

    With ``cross``, also cov(x[t], y[t - lag]) for every pair of columns.

    Parameters
    ----------
    lags
        The last lag, or a list of lags.
    cross
        Whether to include every pair of columns.
    columns
        The columns to use, by name or position; by default all.
    """

    time_use = "spells"
    _normalize = False

    def __init__(self, lags: int | Sequence[int], *, cross: bool = False, columns: Columns = None) -> None:
        self.lags = lag_list(lags, 0, type(self).__name__)
        self.cross = cross
        self.columns = columns

    def bind(self, layout: Layout, example: Array) -> Statistics:
        owner, normalize = type(self).__name__, self._normalize
        columns = positions(layout, self.columns, owner)
        pairs = [(i, j) for i in range(len(columns)) for j in range(len(columns)) if self.cross or i == j]
        # At lag 0 the pairs are symmetric, and a column's correlation with itself is 1.
        terms = [(i, j, lag) for i, j in pairs for lag in self.lags if lag or i < j or (i == j and not normalize)]
        if not terms:
            raise InputError(f"{owner}: no statistic is left; ask for at least lag 1.")
        rows = {lag: lagged_rows(layout, lag, owner) for lag in self.lags}
        names = [
            _label(layout, "acorr" if normalize else "acov", [columns[k] for k in dict.fromkeys((i, j))], lag)
            for i, j, lag in terms
        ]

        def graph(data: Tensor) -> Tensor:
            x = data - data.mean(axis=-1, keepdims=True)
            x = x / pt.sqrt((x**2).sum(axis=-1, keepdims=True) if normalize else x.shape[-1].astype("float64"))
            products = [(x[:, i][:, rows[lag]] * x[:, j][:, rows[lag] - lag]).sum(axis=-1) for i, j, lag in terms]
            return pt.stack(products, axis=-1)

        settings = (layout.spells, np.array(terms, dtype=np.int64), normalize)
        statistics = kernel_statistics(names, layout, columns, kernels.autocovariances, settings, graph)

        def resampled(data: Array) -> Callable[[Array], Array]:
            series = data.reshape(-1, layout.width)[:, columns].T

            def statistics_of(drawn: Array) -> Array:
                weights = np.bincount(drawn, minlength=series.shape[1]) / len(drawn)
                x = series - (series @ weights)[:, None]
                if normalize:
                    x = x / np.sqrt(x**2 @ weights)[:, None]
                return np.array(
                    [[(x[i, rows[lag]] * x[j, rows[lag] - lag]) @ weights[rows[lag]] for i, j, lag in terms]]
                )

            return statistics_of

        return replace(statistics, _resampled=resampled)


class Autocorrelations(Autocovariances):
    """Autocovariances divided by standard deviations. A column's own lag 0 is left out.

    Parameters
    ----------
    lags
        The last lag, or a list of lags.
    cross
        Whether to include every pair of columns.
    columns
        The columns to use, by name or position; by default all.
    """

    _normalize = True


class Quantiles(Auxiliary):
    """Linearly interpolated quantiles of each column, as ``numpy.quantile`` gives them.

    Parameters
    ----------
    probs
        The probabilities.
    columns
        The columns to use, by name or position; by default all.
    """

    time_use = "none"

    def __init__(self, probs: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9), *, columns: Columns = None) -> None:
        self.probs = [probability(prob, "Quantiles: each of probs") for prob in np.atleast_1d(probs).tolist()]
        self.columns = columns

    def bind(self, layout: Layout, example: Array) -> Statistics:
        columns = positions(layout, self.columns, "Quantiles")
        probs = np.array(self.probs)
        names = [_label(layout, "quantile", [j], f"{prob:g}") for j in columns for prob in self.probs]
        last = example.size // layout.width - 1
        weight, low = np.modf(probs * last)
        below, above = low.astype(int), np.minimum(low.astype(int) + 1, last)

        def graph(data: Tensor) -> Tensor:
            ordered = pt.sort(data, axis=-1)
            return (ordered[:, :, below] * (1 - weight) + ordered[:, :, above] * weight).flatten(2)

        return kernel_statistics(names, layout, columns, kernels.quantiles, (probs,), graph)
