"""What a reference table is asked: users' data as rows of statistics, and warnings about those rows."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import quoted, warn
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._reference_table import neighbours as kernels
from pymc_indirect._reference_table.contents import Contents
from pymc_indirect._reference_table.regression import TableRegression
from pymc_indirect._reference_table.simulation import LABEL
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.data import Layout, as_array
from pymc_indirect.errors import IdentificationWarning, InputError, OutsideTableWarning

_DATA_SETS_AT_ONCE = 256

# The shape of the neighbours' law is examined at a few of the queries, if there are enough neighbours to tell, and is
# reported if it is wrong at more than a share of them.
_PROBES = 8
_FEWEST_NEIGHBOURS = 100
_TROUBLED_SHARE = 0.25


def statistics_of(contents: Contents, auxiliary: Statistics | None, observed: Any) -> tuple[Array, bool]:
    """Rows of statistics, and whether there are many."""
    what = f"{LABEL}: observed"
    layout, names = contents.layout, contents.names
    labels = getattr(observed, "columns", getattr(observed, "index", None))
    if isinstance(labels, pd.Index) and set(names) <= set(labels) and np.shape(observed) != layout.shape:
        observed = observed[names]
    if isinstance(observed, list | tuple) and observed and isinstance(observed[0], pd.DataFrame | pd.Series):
        return np.vstack([statistics_of(contents, auxiliary, one)[0] for one in observed]), True
    if isinstance(observed, pd.DataFrame | pd.Series) and observed.shape == layout.shape:
        own = Layout.of(observed)
        if own.units is not None and layout.units is not None and not np.array_equal(own.spells, layout.spells):
            raise InputError(f"{what} is a panel with other units or gaps than the table's.")
        values = layout.unwrap(observed, what, finite=True)
    elif isinstance(observed, np.ndarray) and observed.dtype == np.float64 and np.isfinite(observed.sum()):
        values = np.ascontiguousarray(observed)
    else:
        values = as_array(observed, what)
    if values.size and layout.shape in (values.shape, values.shape[1:]):
        many = values.shape != layout.shape
        return _apply(contents, auxiliary, values if many else values[None]), many
    values = np.atleast_1d(values)
    if values.ndim > 2 or values.shape[-1] != len(names) or not values.size:
        raise InputError(
            f"{what} has shape {values.shape}. The table takes data sets of shape {layout.shape}, or their "
            f"{len(names)} statistics; many of either go on a leading axis."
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
