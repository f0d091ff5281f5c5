"""The panel models of Creel (2009)."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError
from pymc_indirect.models import _panel_paths
from pymc_indirect.simulator import RowwiseSimulator, Simulator


def dynamic_panel(units: int | pd.MultiIndex, periods: int | None = None, *, trend: bool = False) -> Simulator:
    """A simulator with the parameters ``persistence``, ``noise_sd=1``, ``effect_sd=1`` and ``trend_sd=1``.

    y[i, t] = effect[i] + slope[i] t + persistence y[i, t-1] + noise[i, t], all normal, with slopes only if ``trend``.
    Each unit starts from its stationary distribution, so abs(persistence) < 1.

    Parameters
    ----------
    units, periods
        N and T. A data set has shape (N, T + 1, 1), since it includes the starting values. For an unbalanced
        panel pass its index of unit and time alone; a data set then has one value for each of its rows.
    trend
        Whether each unit has a linear trend.

    Returns
    -------
    Simulator
        Its data sets are panels.
    """
    index = units if isinstance(units, pd.MultiIndex) else None
    rows: Any = slice(None)
    if isinstance(units, pd.MultiIndex):
        if periods is not None or not units.is_unique:
            raise InputError("dynamic_panel: an index must be unique, and needs no periods.")
        timeline = Timeline.of(units)
        if timeline is None or timeline.units is None:
            raise InputError("dynamic_panel: the index needs a level of units and one of time.")
        unit = timeline.units
        time = timeline.periods - timeline.periods.min()
        rows = (slice(None), unit, time, 0)
        size, length = int(unit.max()) + 1, int(time.max()) + 1
    else:
        size, length = count(units, "dynamic_panel: units"), count(periods, "dynamic_panel: periods") + 1

    def simulate(
        shocks: Array, persistence: float, noise_sd: float = 1.0, effect_sd: float = 1.0, trend_sd: float = 1.0
    ) -> Array:
        params = np.empty((4, len(shocks)))
        params[0], params[1], params[2], params[3] = persistence, noise_sd, effect_sd, trend_sd
        return _panel_paths.dynamic_panel(shocks, params.T.copy(), length)[rows]

    shocks_per_unit = length + (2 if trend else 1)  # one for each period, the effect, and any trend
    return RowwiseSimulator(simulate, shocks=(size, shocks_per_unit), vectorized=True, index=index)


def logit_panel(units: int, periods: int) -> Simulator:
    """A simulator of (units, periods, 2) arrays of outcome and regressor, with the parameter ``slope``.

    y[i, t] = 1 if slope x[i, t] + effect[i] + logistic noise > 0. x is standard normal, and a unit's effect is its
    mean of x plus a standard normal, so the two are correlated.

    Parameters
    ----------
    units
        The number of units.
    periods
        The number of periods in a data set.

    Returns
    -------
    Simulator
        Its data sets are panels.
    """
    shape = count(units, "logit_panel: units"), count(periods, "logit_panel: periods")

    def draw(rng: np.random.Generator) -> Array:
        x = rng.standard_normal(shape)
        effect = x.mean(axis=1, keepdims=True) + rng.standard_normal((shape[0], 1))
        return np.stack([effect + rng.logistic(size=shape), x], axis=-1)

    def simulate(shocks: Array, slope: float) -> Array:
        shocks[..., 0] = slope * shocks[..., 1] + shocks[..., 0] > 0
        return shocks

    return Simulator(simulate, shocks=draw, vectorized=True)
