"""Which shocks account for a variable's variance, and for its path in the data."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._typing import Array
from pymc_indirect.dsge.policy import Policy
from pymc_indirect.dsge.routines import Responses, state_variance
from pymc_indirect.dsge.spectrum import FilteredAutocovariances

INITIAL = "initial state"

_NO_VARIANCE = 1e-24
"""A variable with less than this share of the largest variance is constant but for rounding."""


def shares(variances: Array) -> Array:
    """Of the shocks, on the last axis; NaN for a variable that does not vary."""
    totals = variances.sum(axis=-1, keepdims=True)
    return variances / np.where(totals > _NO_VARIANCE * np.nanmax(totals, initial=0.0), totals, np.nan)


def variances_by_shock(policy: Policy, rows: Array, smoothing: float | None) -> Array:
    """With a row for each variable. Without a filter, those of variables that are not stationary mean nothing."""
    m = len(policy.states)
    columns = []
    for shock in range(m, policy.matrix.shape[1]):
        kept = np.r_[:m, shock]
        if smoothing is not None:
            filtered = FilteredAutocovariances(rows, policy.states, 0, smoothing)
            columns.append(filtered(policy.matrix[:, kept])[0][0].diagonal())
            continue
        state_rows = policy.state_rows if policy.unit_roots is None else policy.unit_roots.stable_rows
        loading = policy.matrix[rows, :m]
        columns.append(
            (loading @ state_variance(state_rows[:, kept]) * loading).sum(axis=1) + policy.matrix[rows, shock] ** 2
        )
    return np.column_stack(columns)


def forecast_variances_by_shock(policy: Policy, rows: Array, horizons: list[int]) -> Array:
    """Over horizon, variable and shock. Horizon 1 is the impact."""
    m = len(policy.states)
    own = policy.matrix[rows]
    responses = Responses(max(horizons))(own[:, m:], own[:, :m], policy.transition, policy.state_rows[:, m:])[0]
    return np.cumsum(responses**2, axis=0)[np.array(horizons) - 1]


def contributions(
    policy: Policy, names: list[str], smoothed: Array, shock_root: Array, index: pd.Index
) -> xr.DataArray:
    """From the ``smoothed`` (s[t-1], e[t]). They are those of the equations' own shocks, which may be correlated."""
    m = len(policy.states)
    rows = policy.select(names)[1]
    stacked = policy.matrix[np.r_[rows, policy.states]]
    impact = stacked[:, m:] @ np.linalg.pinv(shock_root)
    shocks = smoothed[:, m:] @ shock_root.T
    states = np.column_stack([np.zeros((m, len(shock_root))), smoothed[0, :m]])
    parts = []
    for today in shocks:
        both = stacked[:, :m] @ states
        both[:, :-1] += impact * today
        parts.append(both[: len(rows)])
        states = both[len(rows) :]
    coords = {"time": index.rename("time"), "variable": names, "shock": [*policy.system.shocks, INITIAL]}
    return xr.DataArray(np.array(parts), coords, list(coords), name="contribution")
