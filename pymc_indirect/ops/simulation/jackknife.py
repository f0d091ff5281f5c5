"""How the statistics of one data set change when each group of its rows is left out."""

import numpy as np

from pymc_indirect._messages import collected_warnings
from pymc_indirect._typing import Array
from pymc_indirect.covariance import IID, Cluster, Estimator
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.resampling import with_own_lags

_GROUPS = 48
"""Enough to tell a variance that is twice the model's from chance, for about the cost of five evaluations."""

_FEWEST_GROUPS = 4

_MOST_ELEMENTS = 2**22
"""In one batch of data sets."""


def groups_of(matching: Matching, observed: Array, estimator: Estimator | None) -> list[Array]:
    """Positions along the leading axis: whole clusters or units, or else consecutive rows, which may be time."""
    layout, rows = matching.layout, len(observed)
    units = estimator.codes if isinstance(estimator, Cluster) else layout.units
    if units is not None and units.any():
        dealt = units % min(_GROUPS, units.max() + 1)
        return [np.flatnonzero(dealt == group) for group in range(dealt.max() + 1)]

    # Equal groups, with a few rows to spare, leave data sets of one shape.
    count = min(_GROUPS, rows)
    size = rows // count
    is_series = matching.auxiliary.time_use in ("spells", "series")
    if len(layout.shape) > 2 or isinstance(estimator, IID) or not (is_series or _may_be_time(matching, observed)):
        return list(np.random.default_rng(0).permutation(rows)[: count * size].reshape(count, size))
    return [start + np.arange(size) for start in np.arange(count) * rows // count]


def _may_be_time(matching: Matching, observed: Array) -> bool:
    """Undated rows that are sorted by one of their columns are a cross-section."""
    if matching.layout.timeline is not None:
        return not matching.layout.timeline.repeats
    steps = np.diff(observed.reshape(len(observed), -1), axis=0)
    return not (steps.any(axis=0) & ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0))).any()


def deviations(
    matching: Matching, values: Array, groups: list[Array], estimator: Estimator | None = None
) -> Array | None:
    """A row for each group, such that their cross product estimates the statistics' variance. None after a failure.

    Rows keep their lags if they do so under the ``estimator`` that resamples them, so that the two can be compared.
    """
    rows, sizes = len(values), np.array([len(group) for group in groups])
    if len(groups) < _FEWEST_GROUPS:
        return None
    kept = [np.delete(np.arange(rows), group) for group in groups]
    one_shape = matching.layout.units is None and (sizes == sizes[0]).all()
    try:
        with collected_warnings(), np.errstate(all="ignore"):
            of_rows = None
            if estimator is not None and matching.layout.units is None and values.ndim <= 2:
                of_rows = with_own_lags(matching.statistics, values, estimator, matching.label)
            if of_rows is None:
                batches = [kept] if one_shape else [[one] for one in kept]
                statistics = np.vstack([_statistics(matching, values, batch) for batch in batches])
            else:
                statistics = np.vstack([of_rows(one) for one in kept])
    except Exception:  # a user's function may hold arrays of the full length; the caller says so
        return None
    if not np.isfinite(statistics).all():
        return None
    factors = np.sqrt((rows - sizes) / sizes.sum())
    return factors[:, None] * (statistics - statistics.mean(axis=0))


def _statistics(matching: Matching, values: Array, kept: list[Array]) -> Array:
    statistics = matching.rebound(matching.layout.resampled([kept[0]]), values[kept[0]])
    step = max(1, _MOST_ELEMENTS // values.size)
    return np.vstack([statistics.batch(values[np.array(kept[i : i + step])]) for i in range(0, len(kept), step)])
