"""Least-squares auxiliary estimators. Residual variances use the divisor n."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._numerics.statistics import descriptive as kernels
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary._columns import Columns, kernel_statistics, lag_list, lagged_rows, positions
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.auxiliary.statistics import Statistics, stacked
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor


def term_names(layout: Layout, terms: list[tuple[int, int]], *, intercept: bool = False) -> list[str]:
    """Names such as ``y(-2)`` for pairs of column and lag."""
    names = [f"{layout.variables[j]}(-{lag})" if lag else layout.variables[j] for j, lag in terms]
    return ["1", *names] if intercept else names


def regression(
    layout: Layout,
    responses: list[int],
    regressors: list[tuple[int, int]],
    intercept: bool,
    variance: bool,
    owner: str,
    *,
    dated: int = 0,
) -> Statistics:
    """Regress columns on (column, lag) pairs. In a bootstrap, an equation is drawn with the row ``dated`` before it."""
    labels = layout.variables
    terms = [*regressors, *((j, 0) for j in responses)]
    right = term_names(layout, regressors, intercept=intercept)
    rows = lagged_rows(layout, max(lag for _, lag in terms), owner, needed=len(right) + 1)
    names = [f"{labels[j]} ~ {term}" for j in responses for term in right]
    upper = np.triu_indices(len(responses))
    if variance:
        pairs = [(labels[responses[i]], labels[responses[j]]) for i, j in zip(*upper, strict=True)]
        names += [f"resid_var[{a}]" if a == b else f"resid_cov[{a}, {b}]" for a, b in pairs]

    def graph(data: Tensor) -> Tensor:
        table = pt.stack([data[:, j][:, rows - lag] for j, lag in terms], axis=1)
        means = table.mean(axis=-1, keepdims=True)
        centred = table - means if intercept else table
        cross = (centred[:, :, None] * centred[:, None]).sum(axis=-1)
        k = len(regressors)
        slopes = pt.linalg.solve(cross[:, :k, :k], cross[:, :k, k:], b_ndim=2)
        constant = means[:, k:].mT - (slopes * means[:, :k]).sum(axis=1, keepdims=True)
        out = (pt.concatenate([constant, slopes], axis=1) if intercept else slopes).mT.flatten(2)
        if not variance:
            return out
        residual = cross[:, k:, k:] - (cross[:, :k, k:, None] * slopes[:, :, None]).sum(axis=1)
        return pt.concatenate([out, residual[:, upper[0], upper[1]] / len(rows)], axis=1)

    edges = layout.spells if any(lag for _, lag in terms) else np.array([0, len(rows)])
    settings = (edges, np.array(terms, dtype=np.int64), len(responses), bool(intercept), bool(variance))
    statistics = kernel_statistics(names, layout, range(layout.width), kernels.regression, settings, graph)
    if not any(lag for _, lag in terms):
        return statistics

    def resampled(data: Array) -> Callable[[Array], Array]:
        series = data.reshape(-1, layout.width)
        equations = np.array([series[rows - lag, j] for j, lag in terms])
        without_lags = np.array([(k, 0) for k in range(len(terms))], dtype=np.int64)

        def statistics_of(drawn: Array) -> Array:
            sample = np.repeat(equations, np.bincount(drawn, minlength=len(series))[rows - dated], axis=1)
            if sample.shape[1] <= len(right):
                return np.full((1, len(names)), np.nan)
            return kernels.regression(sample[None], np.array([0, sample.shape[1]]), without_lags, *settings[2:])

        return statistics_of

    return replace(statistics, _resampled=resampled)


class OLS(Auxiliary):
    """Coefficients and residual variance of ``response`` on ``regressors`` (by default, all other columns).

    Parameters
    ----------
    response
        The dependent column, by name or position.
    regressors
        The explanatory columns; by default all the others.
    intercept
        Whether the regression has a constant.
    variance
        Whether the residual variance is a statistic too.
    """

    time_use = "none"

    def __init__(
        self, response: Columns = 0, regressors: Columns = None, *, intercept: bool = True, variance: bool = True
    ) -> None:
        self.response = response
        self.regressors = regressors
        self.intercept = intercept
        self.variance = variance

    def bind(self, layout: Layout, example: Array) -> Statistics:
        responses = positions(layout, self.response, "OLS")
        regressors = [j for j in positions(layout, self.regressors, "OLS") if j not in responses]
        if not regressors:
            raise InputError("OLS: there is no regressor. The data need a column besides the response.")
        return regression(layout, responses, [(j, 0) for j in regressors], self.intercept, self.variance, "OLS")


class VAR(Auxiliary):
    """A vector autoregression on lags 1 to ``lags`` (or a list of lags), with its residual covariance.

    Parameters
    ----------
    lags
        The number of lags, or a list of them.
    intercept
        Whether the regression has a constant.
    variance
        Whether the residual variance is a statistic too.
    columns
        The columns to use, by name or position; by default all.
    """

    time_use = "spells"

    def __init__(
        self, lags: int | Sequence[int] = 1, *, intercept: bool = True, variance: bool = True, columns: Columns = None
    ) -> None:
        self.lags = lag_list(lags, 1, type(self).__name__)
        if 0 in self.lags:
            raise InputError(f"{type(self).__name__}: lags start at 1.")
        self.intercept = intercept
        self.variance = variance
        self.columns = columns

    def bind(self, layout: Layout, example: Array) -> Statistics:
        return self._system(layout, positions(layout, self.columns, "VAR"))

    def _system(self, layout: Layout, columns: list[int]) -> Statistics:
        regressors = [(j, lag) for lag in self.lags for j in columns]
        return regression(layout, columns, regressors, self.intercept, self.variance, type(self).__name__)


class AR(VAR):
    """An autoregression of each column on its own lags, with its residual variance.

    Parameters
    ----------
    lags
        The number of lags, or a list of them.
    intercept
        Whether the regression has a constant.
    variance
        Whether the residual variance is a statistic too.
    columns
        The columns to use, by name or position; by default all.
    """

    def bind(self, layout: Layout, example: Array) -> Statistics:
        return stacked([self._system(layout, [j]) for j in positions(layout, self.columns, "AR")])
