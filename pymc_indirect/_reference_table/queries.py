"""What a reference table is asked: users' data as rows of statistics, and warnings about those rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._messages import near_misses, quoted, warn
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._reference_table import neighbours as kernels
from pymc_indirect._reference_table.contents import Contents
from pymc_indirect._reference_table.regression import TableRegression
from pymc_indirect._reference_table.simulation import LABEL
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary._time_order import check_time_use
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.data import Layout, as_array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._labels import has_labels, labelled_vector, match_labels
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import IdentificationWarning, InputError, OutsideTableWarning
from pymc_indirect.ops.simulation.new_data import conform
from pymc_indirect.ops.simulation.observed import Observed

_DATA_SETS_AT_ONCE = 256

_SIMILAR_LENGTH = 2
"""A matrix whose rows are within this factor of a data set's may be one that has lost or gained some."""


# The shape of the neighbours' law is examined at a few of the queries, if there are enough neighbours to tell, and is
# reported if it is wrong at more than a share of them.
_PROBES = 8
_FEWEST_NEIGHBOURS = 100
_TROUBLED_SHARE = 0.25


def statistics_of(
    contents: Contents, auxiliary: Auxiliary | None, bound: Statistics | None, observed: Any
) -> tuple[Array, bool]:
    """Rows of statistics, and whether there are many."""
    what = f"{LABEL}: observed"
    layout, names = contents.layout, contents.names
    if isinstance(observed, list | tuple) and observed and _has_labels(observed[0]):
        return np.vstack([statistics_of(contents, auxiliary, bound, one)[0] for one in observed]), True
    if _has_labels(observed):
        table = as_pandas(observed)
        table = labelled_vector(table) if isinstance(table, Mapping) else table
        if not _holds_statistics(contents, table):
            return _apply(contents, bound, _data_set(contents, auxiliary, bound, observed, what)[None]), False
        order = match_labels(table.axes[-1], names, what) or slice(None)
        observed = table.iloc[order] if table.ndim == 1 else table.iloc[:, order]
        return _checked_statistics(contents, as_array(observed, what), what)

    if isinstance(observed, xr.DataArray) and observed.shape == layout.shape:
        return _apply(contents, bound, _data_set(contents, auxiliary, bound, observed, what)[None]), False
    is_clean = isinstance(observed, np.ndarray) and observed.dtype == np.float64 and np.isfinite(observed.sum())
    values = np.ascontiguousarray(observed) if is_clean else as_array(observed, what)
    if _is_one_data_set(values.shape, layout):
        return _apply(contents, bound, values.reshape(1, *layout.shape)), False
    if values.size and _is_one_data_set(values.shape[1:], layout):
        return _apply(contents, bound, values.reshape(-1, *layout.shape)), True
    _refuse_wrong_length(contents, values, what)
    return _checked_statistics(contents, values, what)


def _has_labels(observed: Any) -> bool:
    return isinstance(observed, Mapping) or isinstance(as_pandas(observed), pd.Series | pd.DataFrame)


def _is_one_data_set(shape: tuple[int, ...], layout: Layout) -> bool:
    return layout.shape in (shape, (*shape, 1)) or shape == (*layout.shape, 1)


def _holds_statistics(contents: Contents, table: pd.Series | pd.DataFrame) -> bool:
    """Whether a labelled table is statistics, and not a data set. Its labels decide, and failing them its shape."""
    labels, names = table.axes[-1], contents.names
    if set(map(str, labels)) & set(names) or (len(labels) <= 2 * len(names) and near_misses(labels, names)):
        data_columns = contents.layout.columns
        return data_columns is None or table.ndim == 1 or set(labels) != set(data_columns)
    if table.ndim == 1:
        return len(table) == len(names) != contents.layout.shape[0] and Timeline.of(table.index) is None
    if has_labels(table.columns) and has_labels(names):
        return False
    looks_like_data = table.shape[1] == contents.layout.width or Timeline.of(table.index) is not None
    return table.shape[1] == len(names) and not looks_like_data


def _data_set(
    contents: Contents, auxiliary: Auxiliary | None, bound: Statistics | None, observed: Any, what: str
) -> Array:
    new = conform(Observed.of(observed, what), contents.layout, auxiliary, what)
    if len(new.values) != contents.layout.shape[0]:
        raise InputError(
            f"{what} is a data set of shape {new.values.shape}, but the table was simulated for the shape "
            f"{contents.layout.shape}. Make a table of this size. To pass statistics instead, label them "
            f"{quoted(contents.names)}."
        )
    values = contents.layout.unwrap(new.table, what, finite=True)
    if auxiliary is not None and bound is not None:
        check_time_use(auxiliary.time_use, bound, new.layout, values, what)
    return values


def _refuse_wrong_length(contents: Contents, values: Array, what: str) -> None:
    """Refuse a plain matrix as wide as both the data and the statistics, with about as many rows as the data."""
    layout = contents.layout
    if len(layout.shape) > 2 or values.ndim != 2 or not values.shape[1] == layout.width == len(contents.names):
        return
    if len(values) > 1 and 1 / _SIMILAR_LENGTH <= len(values) / layout.shape[0] <= _SIMILAR_LENGTH:
        raise InputError(
            f"{what} has shape {values.shape}, which may be a data set of the wrong length or {len(values)} sets of "
            f"statistics. The table takes data sets of shape {layout.shape}. For statistics, pass a DataFrame with the "
            f"columns {quoted(contents.names)}."
        )


def _checked_statistics(contents: Contents, values: Array, what: str) -> tuple[Array, bool]:
    values = np.atleast_1d(values)
    if values.ndim > 2 or values.shape[-1] != len(contents.names) or not values.size:
        raise InputError(
            f"{what} has shape {values.shape}. The table takes data sets of shape {contents.layout.shape}, or their "
            f"{len(contents.names)} statistics; many of either go on a leading axis."
        )
    return np.atleast_2d(values), values.ndim == 2


def _apply(contents: Contents, auxiliary: Statistics | None, data: Array) -> Array:
    if auxiliary is None:
        raise InputError(
            f"{LABEL}: a file cannot hold your auxiliary function. Load it with "
            "ReferenceTable.load(path, auxiliary=...), or pass the statistics in place of the data."
        )
    with np.errstate(all="ignore"):
        parts = [
            auxiliary.batch(data[start : start + _DATA_SETS_AT_ONCE])
            for start in range(0, len(data), _DATA_SETS_AT_ONCE)
        ]
    statistics = np.vstack(parts)[:, contents.used]
    if not np.isfinite(statistics).all():
        row, column = np.argwhere(~np.isfinite(statistics))[0]
        raise InputError(f'{LABEL}: the statistic "{contents.names[column]}" of data set {row} is not finite.')
    return statistics


def warn_of_trouble(contents: Contents, regression: TableRegression, statistics: Array, neighbours: int) -> None:
    beyond = (statistics < regression.range[0]) | (statistics > regression.range[1])
    outside = beyond.any(axis=1) | regression.far(statistics)
    if outside.any():
        which = "The data lie" if len(outside) == 1 else f"{outside.sum()} of {len(outside)} data sets lie"
        names = quoted(np.array(contents.names)[beyond.any(axis=0)])
        how = f"no simulation reached their value of {names}" if names else "no simulation has such statistics together"
        warn(
            f"{which} outside the table: {how}. The estimate only describes the table's edge. Widen the "
            "priors, or question the model.",
            OutsideTableWarning,
        )
    inside = statistics[~outside]
    if len(inside) and neighbours >= _FEWEST_NEIGHBOURS:
        _warn_of_ambiguity(contents, regression, inside[:: ceil_div(len(inside), _PROBES)], neighbours)


def _warn_of_ambiguity(contents: Contents, regression: TableRegression, probes: Array, neighbours: int) -> None:
    bimodal, flat = np.zeros((2, len(contents.labels)))
    for values, weights in regression.local(probes, neighbours):
        for v, w in zip(values, weights, strict=True):
            bimodal += [
                not d and bool(np.ptp(row)) and kernels.has_two_modes(row, w)
                for row, d in zip(v, contents.discrete, strict=True)
            ]
            flat += regression.unlearned(v, w)
    for votes, what in [(bimodal, "separate values of"), (flat * (bimodal == 0), "values across the whole prior of")]:
        if (involved := votes > _TROUBLED_SHARE * len(probes)).any():
            warn(
                f"The binding function is not one-to-one: {what} {quoted(contents.labels[involved])} give the "
                "observed statistics, so a point estimate misleads. Add statistics, or narrow the priors.",
                IdentificationWarning,
            )
