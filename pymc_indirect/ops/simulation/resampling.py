"""Bootstrap samples of the observed data, and their statistics."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pymc_indirect._runtime.evaluations import call_user
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.covariance import Bootstrap, Cluster, DriscollKraay, Estimator
from pymc_indirect.data import Layout, _types
from pymc_indirect.data._labels import same_groups
from pymc_indirect.errors import InputError
from pymc_indirect.ops.simulation.matching import Matching

_SAME = 1e-9
"""Statistics agree to this relative tolerance, if they are computed in two ways from the same rows."""


def _is_panel(layout: Layout) -> bool:
    return layout.units is not None or len(layout.shape) > 2


def _same_spells(drawn: Layout, layout: Layout) -> bool:
    return layout.units is None or (layout.order is None and np.array_equal(drawn.spells, layout.spells))


def _resampler(matching: Matching, estimator: Estimator) -> Estimator:
    """A panel is resampled by whole units."""
    layout = matching.layout
    if isinstance(estimator, DriscollKraay):
        raise InputError(
            f"{matching.label}: DriscollKraay needs per-observation moments, and a panel's data are resampled by whole "
            'units. Put the common shocks in the simulator, and pass covariance="simulated".'
        )
    if _is_panel(layout):
        if isinstance(estimator, Bootstrap) and (estimator.block_length or 1) > 1:
            raise InputError(f"{matching.label}: a panel is resampled by whole units, so leave block_length out.")
        if not isinstance(estimator, Cluster):
            estimator = Cluster(np.arange(layout.shape[0]) if layout.units is None else layout.units)
    estimator.check(layout.shape[0], len(matching.statistics.names), matching.label)
    return estimator


def common_scheme(layout: Layout, estimator: Estimator | None) -> Estimator:
    """One whose samples do not depend on the values of the data, as an automatic block length would make them."""
    if estimator is not None and (not estimator.serial or getattr(estimator, "block_length", None)):
        return estimator
    return Bootstrap(None if _is_panel(layout) else max(int(np.sqrt(layout.shape[0])), 1))


def multiplicities(matching: Matching, values: Array, estimator: Estimator, draws: int, seed: int) -> Array:
    """How often each row is in each of the samples of :func:`statistics_of_samples`."""
    samples = _resampler(matching, estimator).resamples(values, draws, np.random.default_rng(seed))
    return np.array([np.bincount(np.concatenate(groups), minlength=len(values)).astype(np.uint8) for groups in samples])


def one_sample(matching: Matching, values: Array, estimator: Estimator, rng: np.random.Generator) -> Array:
    """One bootstrap sample with the layout of the observed data."""
    groups = next(_resampler(matching, estimator).resamples(values, 1, rng))
    drawn = matching.layout.resampled(groups)
    if drawn.shape != matching.layout.shape or not _same_spells(drawn, matching.layout):
        raise InputError(
            f"{matching.label}: its units or clusters differ in size, so a resample has another shape than the "
            "simulator's data. Use the parametric bootstrap."
        )
    return values[np.concatenate(groups)]


def with_own_lags(
    statistics: Statistics, data: Array, estimator: Estimator, label: str
) -> Callable[[Array], Array] | None:
    """From the positions of drawn rows to statistics in which each keeps its own lags, if the auxiliary can do that.

    Lags that cross the joins between blocks would add noise, which for a persistent series is most of the variance.
    """
    if statistics._resampled is None or isinstance(estimator, Cluster):
        return None
    of_rows = statistics._resampled(data[None])
    values = call_user(partial(statistics.batch, data[None]), label, [], [])[0]
    # An auxiliary that wraps another may have changed the statistics, and kept the inner one's way to resample.
    is_same = np.allclose(of_rows(np.arange(len(data)))[0], values, rtol=_SAME, atol=_SAME * np.abs(values).max())
    return of_rows if is_same else None


def _cluster_ids(matching: Matching, statistics: Statistics, data: Array, estimator: Estimator) -> dict[int, Array]:
    """By position, the distinct values of each column that names the clusters, and whose values matter no further."""
    if not isinstance(estimator, Cluster) or data.ndim != 2:
        return {}
    layout, found = matching.layout, {}
    types = _types.by_column(layout.dtypes, layout.columns, layout.width)
    for j, column in enumerate(data.T):
        if not same_groups(column, estimator.codes):
            continue
        codes, ids = pd.factorize(column)
        renamed = data.copy()
        # Numbers are moved too, since the mean of a cluster's own regressor may not notice their order.
        renamed[:, j] = np.roll(ids, 1)[codes] + (0 if isinstance(types[j], _types.Categories) else np.ptp(ids))
        before, after = call_user(partial(statistics.batch, np.stack([data, renamed])), matching.label, [], [])
        if np.allclose(before, after, rtol=_SAME, atol=0):
            found[j] = ids
    return found


def statistics_of_samples(matching: Matching, values: Array, estimator: Estimator, draws: int, seed: int) -> Array:
    """Statistics of bootstrap samples of the observed data."""
    layout = matching.layout
    rng = np.random.default_rng(int(seed))
    estimator = _resampler(matching, estimator)
    original = matching.for_variance(lambda: values[None]).statistics
    keeping_lags = with_own_lags(original, values, estimator, matching.label)
    cluster_ids = _cluster_ids(matching, original, values, estimator)
    out = np.empty((draws, len(matching.statistics.names)))
    for row, groups in zip(out, estimator.resamples(values, draws, rng), strict=True):
        drawn = np.concatenate(groups)
        if keeping_lags is not None:
            row[:] = call_user(partial(keeping_lags, drawn), matching.label, [], [])[0]
            continue
        sample, statistics = values[drawn], original
        for j, ids in cluster_ids.items():  # a cluster that is drawn twice becomes two
            sample[:, j] = np.repeat(ids, [len(group) for group in groups])
        if sample.shape != values.shape or layout.units is not None:
            statistics = matching.rebound(layout.resampled(groups), sample)
        row[:] = call_user(partial(statistics.batch, sample[None]), matching.label, [], [])[0]
    if failed := int((~np.isfinite(out).all(axis=1)).sum()):
        raise InputError(
            f"{matching.label}: the auxiliary failed on {failed} of {draws} bootstrap samples. Leaving them out "
            'would understate the covariance. Make it more robust, or give a block covariance="simulated".'
        )
    return out
