"""Panel and binary-choice estimators. Panels may be unbalanced; no lag reaches across a gap."""

import itertools
from collections.abc import Sequence

import numpy as np

from pymc_indirect._numerics.statistics import panel as panels
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary._columns import Columns, kernel_statistics, lag_list, lagged_rows, positions
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.auxiliary.regression import regression, term_names
from pymc_indirect.auxiliary.statistics import Statistics, prefixed
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError


def _as_panel(layout: Layout, owner: str) -> Layout:
    """A plain 2-D array counts as units by periods."""
    if layout.units is not None or len(layout.shape) == 3:
        return layout
    if len(layout.shape) != 2 or layout.columns is not None:
        raise InputError(
            f"{owner} needs a panel: a pandas object indexed by unit and time, or an array of units by periods "
            "(by variables). For a long table, call .set_index([unit, time])."
        )
    return Layout((*layout.shape, 1))


def _terms(
    layout: Layout, response: Columns, regressors: Columns, lags: Sequence[int], owner: str
) -> tuple[int, list[tuple[int, int]]]:
    (column, *others) = positions(layout, response, owner)
    terms = [(column, lag) for lag in lags] + [(j, 0) for j in positions(layout, regressors, owner) if j != column]
    if others or not terms:
        raise InputError(f"{owner} needs one response, and at least one lag or regressor.")
    return column, terms


def _lags(lags: int | Sequence[int], owner: str) -> list[int]:
    return [lag for lag in lag_list(lags, 0, owner) if lag]


def _trend_directions(times: Array, edges: Array) -> Array:
    """Each unit's times, centred and of unit length, so that a trend comes out with one dot product."""
    direction = np.zeros(len(times))
    for a, b in itertools.pairwise(edges):
        centred = times[a:b] - times[a:b].mean()
        direction[a:b] = centred / (np.linalg.norm(centred) or 1.0)
    return direction


class Within(Auxiliary):
    """The fixed-effects estimator of ``response`` on its own ``lags`` and ``regressors`` (by default, all others).

    With ``trend``, each unit also has its own linear trend. ``variance`` adds the residual variance, with divisor n.

    Parameters
    ----------
    response
        The dependent column, by name or position.
    regressors
        The explanatory columns; by default all the others.
    lags
        The number of lags of the response among the regressors.
    trend
        Whether each unit has a linear trend.
    variance
        Whether the residual variance is a statistic too.
    """

    time_use = "spells"

    def __init__(
        self,
        response: Columns = 0,
        regressors: Columns = None,
        *,
        lags: int | Sequence[int] = 1,
        trend: bool = False,
        variance: bool = False,
    ) -> None:
        self.response = response
        self.regressors = regressors
        self.lags = _lags(lags, "Within")
        self.trend = trend
        self.variance = variance

    def bind(self, layout: Layout, example: Array) -> Statistics:
        layout = _as_panel(layout, "Within")
        column, terms = _terms(layout, self.response, self.regressors, self.lags, "Within")
        if layout.units is None or layout.timeline is None:
            units, times = np.divmod(np.arange(layout.shape[0] * layout.shape[1]), layout.shape[1])
        else:
            units, times = layout.units, layout.timeline.periods
        if layout.timeline is not None and layout.order is not None:
            raise InputError(f"Within needs each unit's rows together. {layout.timeline.describe_disorder()}")
        rows = lagged_rows(layout, max(self.lags, default=0), "Within")
        edges = np.concatenate([[0], np.flatnonzero(np.diff(units[rows])) + 1, [len(rows)]])
        effects_per_unit = 2 if self.trend else 1
        if np.maximum(np.diff(edges) - effects_per_unit, 0).sum() <= len(terms):
            raise InputError("Within: the units have too few periods left after lags, means and trends.")
        direction = _trend_directions(times[rows], edges) if self.trend else np.empty(0)
        name = layout.variables[column]
        names = [f"within: {name} ~ {term}" for term in term_names(layout, terms)]
        if self.variance:
            names.append(f"within: resid_var[{name}]")
        settings = (
            rows.astype(np.uint64),
            edges.astype(np.uint64),
            direction,
            np.array([*terms, (column, 0)]),
            bool(self.variance),
        )
        return kernel_statistics(names, layout, range(layout.width), panels.within, settings, graph=None)


class Pooled(Auxiliary):
    """Least squares on all units together, ignoring their effects. The arguments are those of :class:`Within`.

    Parameters
    ----------
    response
        The dependent column, by name or position.
    regressors
        The explanatory columns; by default all the others.
    lags
        The number of lags of the response among the regressors.
    intercept
        Whether the regression has a constant.
    variance
        Whether the residual variance is a statistic too.
    """

    time_use = "spells"

    def __init__(
        self,
        response: Columns = 0,
        regressors: Columns = None,
        *,
        lags: int | Sequence[int] = 1,
        intercept: bool = True,
        variance: bool = False,
    ) -> None:
        self.response = response
        self.regressors = regressors
        self.lags = _lags(lags, "Pooled")
        self.intercept = intercept
        self.variance = variance

    def bind(self, layout: Layout, example: Array) -> Statistics:
        layout = _as_panel(layout, "Pooled")
        column, terms = _terms(layout, self.response, self.regressors, self.lags, "Pooled")
        bound = regression(layout, [column], terms, self.intercept, self.variance, "Pooled")
        return prefixed("pooled: ", bound)


class Logit(Auxiliary):
    """Logistic regression of a 0/1 ``response`` on ``regressors`` (by default, all others), pooled over a panel.

    Where the outcomes are perfectly separated there is no estimate, and the data set counts as failed.

    Parameters
    ----------
    response
        The dependent column, by name or position.
    regressors
        The explanatory columns; by default all the others.
    intercept
        Whether the regression has a constant.
    """

    time_use = "none"

    def __init__(self, response: Columns = 0, regressors: Columns = None, *, intercept: bool = True) -> None:
        self.response = response
        self.regressors = regressors
        self.intercept = intercept

    def bind(self, layout: Layout, example: Array) -> Statistics:
        column, terms = _terms(layout, self.response, self.regressors, [], "Logit")
        name = layout.variables[column]
        outcomes = example.reshape(-1, layout.width)[:, column]
        if outcomes.min() < 0 or outcomes.max() > 1:
            raise InputError(f'Logit: the response "{name}" must lie between 0 and 1. Recode it, or name another.')
        names = [f"logit: {name} ~ {term}" for term in term_names(layout, terms, intercept=self.intercept)]
        return kernel_statistics(
            names, layout, [column, *(j for j, _ in terms)], panels.logit, (bool(self.intercept),), graph=None
        )
