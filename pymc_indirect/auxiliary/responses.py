"""Impulse responses as statistics: from a vector autoregression, and from local projections."""

import itertools
from collections.abc import Callable

import numpy as np

from pymc_indirect._messages import quoted
from pymc_indirect._numerics.statistics.responses import recursive_responses
from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.auxiliary._columns import Columns, positions
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.auxiliary.regression import regression
from pymc_indirect.auxiliary.statistics import Statistics, mapped, stacked
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError


class _Responses(Auxiliary):
    """Shocks are identified recursively: none has an impact on the columns before its own."""

    time_use = "spells"

    def __init__(
        self,
        horizon: int,
        lags: int = 1,
        *,
        shocks: Columns = None,
        variables: Columns = None,
        columns: Columns = None,
        unit: bool = False,
    ) -> None:
        self.horizon = count(horizon, f"{type(self).__name__}: horizon")
        self.lags = count(lags, f"{type(self).__name__}: lags")
        self.shocks = shocks
        self.variables = variables
        self.columns = columns
        self.unit = unit

    def bind(self, layout: Layout, example: Array) -> Statistics:
        owner = type(self).__name__
        system = positions(layout, self.columns, owner)
        if len(set(system)) < len(system):
            raise InputError(f"{owner}: columns names a column twice.")
        shocks = self._within(system, layout, self.shocks, "shocks")
        variables = self._within(system, layout, self.variables, "variables")
        cells = [
            (shock, variable, h)
            for shock, variable, h in itertools.product(shocks, variables, range(self.horizon))
            if h > 0 or variable > shock or (variable == shock and not self.unit)
        ]
        if not cells:
            raise InputError(f"{owner}: the identification fixes all of these responses. Ask for a longer horizon.")
        labels = [layout.variables[j] for j in system]
        names = [f"{labels[variable]} to {labels[shock]} at {h}" for shock, variable, h in cells]
        estimates, to_responses = self._estimates(layout, system, shocks)
        at_shock, at_variable, at_horizon = np.array(cells).T
        place = np.array([shocks.index(shock) for shock in at_shock])

        def select(rows: Array) -> Array:
            responses = to_responses(rows)
            chosen = responses[:, place, at_variable, at_horizon]
            return chosen / responses[:, place, at_shock, 0] if self.unit else chosen

        return mapped(estimates, select, names)

    def _within(self, system: list[int], layout: Layout, chosen: Columns, what: str) -> list[int]:
        """The places of some columns among those of the system."""
        owner = type(self).__name__
        found = system if chosen is None else list(dict.fromkeys(positions(layout, chosen, owner)))
        if outside := [layout.variables[j] for j in found if j not in system]:
            raise InputError(f"{owner}: {what} has {quoted(outside)}, which is not among columns. Add it there.")
        return [system.index(j) for j in found]

    def _estimates(
        self, layout: Layout, system: list[int], shocks: list[int]
    ) -> tuple[Statistics, Callable[[Array], Array]]:
        """Regressions, and the map from their estimates to responses over data set, shock, variable and horizon."""
        raise NotImplementedError


class VARResponses(_Responses):
    """Impulse responses from a vector autoregression with a constant, named as in ``output to rate at 2``.

    Shocks are identified recursively (Sims, 1980): none has an impact on the columns before its own. Responses that
    this fixes are left out. The residual covariance has the divisor n. Responses that outnumber the VAR's own
    parameters are nearly collinear, so match them with ``weights="diagonal"``.

    Parameters
    ----------
    horizon
        The number of periods, the first being that of the impact.
    lags
        The number of lags.
    shocks, variables
        The columns whose shocks, and whose responses, are wanted; by default all.
    columns
        The columns of the system, in their recursive order; by default all, as they come.
    unit
        Whether a shock moves its own column by one on impact. Otherwise its size is one standard deviation.

    Examples
    --------
    >>> y = np.random.default_rng(0).standard_normal(5000).cumsum()
    >>> pmi.auxiliary.VARResponses(3, unit=True)(y).round(1).tolist()
    [1.0, 1.0]
    """

    def _estimates(
        self, layout: Layout, system: list[int], shocks: list[int]
    ) -> tuple[Statistics, Callable[[Array], Array]]:
        size, lags, horizon = len(system), self.lags, self.horizon
        regressors = [(j, lag) for lag in range(1, lags + 1) for j in system]
        coefficients = size * (1 + len(regressors))
        above, beside = np.triu_indices(size)

        def to_responses(rows: Array) -> Array:
            slopes = rows[:, :coefficients].reshape(len(rows), size, -1)[:, :, 1:]
            covariance = np.empty((len(rows), size, size))
            covariance[:, above, beside] = covariance[:, beside, above] = rows[:, coefficients:]
            return recursive_responses(slopes.reshape(len(rows), size, lags, size), covariance, horizon)[:, shocks]

        return regression(layout, system, regressors, True, True, "VARResponses"), to_responses


class LocalProjections(_Responses):
    """Impulse responses from one regression for each horizon (Jordà, 2005), named as in ``output to rate at 2``.

    A variable at t + h is regressed on the shock's column at t, a constant, the columns before that one at t, and lags
    of all columns. Each horizon uses all the rows that it can. The identification is that of :class:`VARResponses`, and
    so are the responses on impact. For a shock that is observed, put its column first.

    Parameters
    ----------
    horizon
        The number of periods, the first being that of the impact.
    lags
        The number of lags among the controls.
    shocks, variables, columns, unit
        As in :class:`VARResponses`.

    Examples
    --------
    >>> y = np.random.default_rng(0).standard_normal(5000).cumsum()
    >>> pmi.auxiliary.LocalProjections(3, unit=True)(y).round(1).tolist()
    [1.0, 1.0]
    """

    def _estimates(
        self, layout: Layout, system: list[int], shocks: list[int]
    ) -> tuple[Statistics, Callable[[Array], Array]]:
        size, horizon = len(system), self.horizon
        parts = []
        for shock in shocks:
            controls = [(j, 0) for j in system[:shock]] + [(j, lag) for lag in range(1, self.lags + 1) for j in system]
            innovation = regression(layout, [system[shock]], controls, True, True, "LocalProjections")
            parts.append(mapped(innovation, lambda rows: rows[:, -1:], ["variance"]))
            for h in range(horizon):
                regressors = [(j, lag + h) for j, lag in [(system[shock], 0), *controls]]
                projection = regression(layout, system, regressors, True, False, "LocalProjections", dated=h)
                parts.append(
                    mapped(projection, lambda rows: rows.reshape(len(rows), size, -1)[:, :, 1], ["slope"] * size)
                )

        def to_responses(rows: Array) -> Array:
            by_shock = rows.reshape(len(rows), len(shocks), -1)
            slopes = by_shock[:, :, 1:].reshape(len(rows), len(shocks), horizon, size).transpose(0, 1, 3, 2)
            return np.sqrt(np.maximum(by_shock[:, :, :1, None], 0.0)) * slopes

        return stacked(parts), to_responses
