"""The statistics of a data set, and their covariance over bootstrap samples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import collected_warnings, quoted, warn
from pymc_indirect._runtime.evaluations import call_user
from pymc_indirect._studies.measurement import Measurement
from pymc_indirect._typing import Array, Data, Seed
from pymc_indirect._validation import count, integer_seed, naming
from pymc_indirect.auxiliary._time_order import rows_to_sort
from pymc_indirect.auxiliary.base import Auxiliary, as_auxiliary
from pymc_indirect.covariance import HAC, IID, Bootstrap, Cluster, Estimator, resolve
from pymc_indirect.data._labels import has_labels
from pymc_indirect.errors import CoverageWarning, InputError
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.observed import Observed
from pymc_indirect.ops.simulation.resampling import statistics_of_samples
from pymc_indirect.ops.simulation.validation import check_auxiliary_repeats

_CALLER = "pmi.measure"

# Bootstrap samples: by default, which leaves a standard error with 1.6% of noise; and at least, for each statistic.
_DRAWS = 2000
_DRAWS_PER_STATISTIC = 20

_LARGEST_SHIFT = 0.75
"""In standard errors. Samples whose statistics are further from the data's on average do not resemble the data."""

_CORRELATED = 4
"""A first autocorrelation of more standard errors than this is not chance."""

_ROUNDING = 1e-13

_SAME = 1e-9
"""Statistics agree to this relative tolerance, if they are computed in two ways from the same rows."""

_UNCHANGED = 0.01
"""In standard errors. An optimiser may end this far from its earlier result, on the same rows in another order."""


def measure(
    auxiliary: Auxiliary | Callable[[Any], Any],
    data: Data,
    *,
    covariance: str | Estimator = "iid",
    draws: int | None = None,
    random_seed: Seed = None,
) -> Measurement:
    """The statistics of a data set with their covariance, for ``SimulatedMoments`` and ``MinimumDistance``.

    The covariance is that of the statistics over bootstrap samples, and is not multiplied by n. A panel is resampled by
    whole units. In a time series, the built-in autoregressions, autocovariances and impulse responses keep the lags of
    each row that is drawn, so the joins between blocks do them no harm.

    Parameters
    ----------
    auxiliary
        A function from one data set to numbers, or an object from ``pmi.auxiliary``.
    data
        An array, Series or DataFrame, as ``observed`` of ``IndirectInference``.
    covariance
        ``"iid"`` draws rows, ``Cluster(groups)`` clusters, and ``"bootstrap"`` or ``Bootstrap(block_length)`` blocks of
        consecutive rows. ``"hac"`` draws blocks too. ``HAC(lags=m)`` gives them the length m + 1, which for a mean is
        the estimator of Newey and West.
    draws
        The number of bootstrap samples. The default is 2,000, and at least 20 for each statistic.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable. The result records it.

    Returns
    -------
    Measurement
        Its ``values``, ``covariance`` and ``nobs``. It saves to a text file that holds no row of the data.

    Examples
    --------
    >>> income = np.random.default_rng(0).normal(3, 2, 400)
    >>> measured = pmi.measure(pmi.auxiliary.Moments(1), income, random_seed=1)
    >>> print(f"{measured.values.iloc[0]:.1f} ({measured.std_errors.iloc[0]:.1f})")
    2.9 (0.1)
    """
    with naming(_CALLER):
        auxiliary = as_auxiliary(auxiliary)
    scheme = _scheme(covariance)
    given = Observed.of(data, f"{_CALLER}: data")
    observed = given.take(rows_to_sort(auxiliary.time_use, given.layout))
    if len(observed.values) < 2:
        raise InputError(f"{_CALLER}: a covariance needs at least two rows of data.")
    bind = partial(Matching.of, auxiliary, observed.layout, observed.values, None, _CALLER, rows_are_labelled=True)
    matching = call_user(bind, _CALLER, [], [])
    values = matching.of_observed(observed.values)
    check_auxiliary_repeats(lambda: matching.of_observed(observed.values), _CALLER)
    names = matching.statistics.names
    draws = (
        max(_DRAWS, _DRAWS_PER_STATISTIC * len(names))
        if draws is None
        else count(draws, f"{_CALLER}: draws", len(names) + 2)
    )
    seed = integer_seed(random_seed)

    is_panel = observed.layout.units is not None or observed.values.ndim > 2
    estimator = _for_rows(scheme, given, observed, is_panel, auxiliary)
    notes = []
    samples = statistics_of_samples(matching, observed.values, estimator, draws, seed)
    if isinstance(estimator, IID) and not is_panel:
        _require_no_order(matching, observed.values, values, samples.std(axis=0))
        notes += _serial_correlation(observed)
    matrix = _covariance(samples)
    if estimator.serial and not is_panel:
        notes += _shifts(samples, values, matrix, names)
    if isinstance(scheme, Cluster) and scheme.debias:
        matrix *= scheme.clusters / (scheme.clusters - 1)
    for note in notes:
        warn(note, CoverageWarning)
    drawn = "whole units" if is_panel and not isinstance(scheme, Cluster) else repr(scheme)
    details = {"Covariance": f"{draws} resamples by {drawn}, seed {seed}"}
    return Measurement(
        pd.Series(values, names), pd.DataFrame(matrix, names, names), len(observed.values), details, tuple(notes)
    )


def _scheme(covariance: Any) -> Estimator:
    """The estimator that draws the samples."""
    estimator = resolve(covariance, _CALLER)
    if not isinstance(estimator, Estimator):
        raise InputError(
            f'{_CALLER}: covariance must be "iid", "bootstrap", "hac" or an estimator from pmi.covariance, not a '
            f"{type(covariance).__name__}. Shrinkage belongs in the block, around the measured covariance."
        )
    if not isinstance(estimator, HAC):
        return estimator
    if estimator.kernel != "bartlett" or estimator.prewhiten:
        raise InputError(
            f"{_CALLER}: {estimator!r} needs per-observation moments. Statistics are resampled in blocks, which is "
            "Bartlett's kernel without prewhitening. Pass HAC(lags=...) or Bootstrap(block_length)."
        )
    return Bootstrap(None if estimator.bandwidth is None else max(round(estimator.bandwidth), 1))


def _for_rows(
    scheme: Estimator, given: Observed, observed: Observed, is_panel: bool, auxiliary: Auxiliary
) -> Estimator:
    """The estimator for the rows in the order in which they are used."""
    if isinstance(scheme, Cluster):
        clusters = scheme.for_rows(given.table, _CALLER)
        return clusters if observed.rows is None else clusters.take(observed.rows)
    if is_panel:
        return scheme
    if auxiliary.time_use == "none":
        return scheme.for_rows(observed.table, _CALLER)
    with collected_warnings():  # the auxiliary's own check speaks of gaps
        return scheme.for_rows(observed.table, _CALLER)


def _require_no_order(matching: Matching, data: Array, values: Array, errors: Array) -> None:
    shuffled = np.random.default_rng(0).permutation(data)
    found = call_user(partial(matching.statistics.batch, shuffled[None]), _CALLER, [], [])[0]
    changed = ~np.isclose(found, values, rtol=_SAME, atol=_UNCHANGED * errors)
    if changed.any():
        names = np.array(matching.statistics.names)
        raise InputError(
            f"{_CALLER}: the order of the rows matters to {quoted(names[changed])}, and drawing single rows "
            'destroys it. For a time series pass covariance="bootstrap". For a panel, index the data by unit and time. '
            "If the function uses weights or regressors from outside the data, make them columns."
        )


def _covariance(samples: Array) -> Array:
    centred = samples - samples.mean(axis=0)
    # A statistic that is constant up to rounding must come out as constant, so that a block can name it.
    centred[:, np.ptp(samples, axis=0) <= _ROUNDING * np.abs(samples).max(axis=0)] = 0.0
    return np.asarray(centred.T @ centred / (len(samples) - 1))


def _serial_correlation(observed: Observed) -> list[str]:
    """A note if dated rows are plainly not independent."""
    timeline = observed.layout.timeline
    if timeline is None or timeline.repeats or not has_labels(observed.layout.index):
        return []
    table = observed.take(timeline.order).values.reshape(len(observed.values), -1)
    centred = table - table.mean(axis=0)
    with np.errstate(invalid="ignore"):
        correlations = np.nan_to_num((centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0))
    if np.abs(correlations).max() * np.sqrt(len(table)) < _CORRELATED:
        return []
    return [
        f'{_CALLER}: the rows are dated and serially correlated, but covariance="iid" takes them to be independent. '
        'Pass covariance="bootstrap".'
    ]


def _shifts(samples: Array, values: Array, covariance: Array, names: list[str]) -> list[str]:
    """A note if the joins between blocks have changed the statistics, and so most likely their spread too."""
    errors = np.sqrt(np.diag(covariance))
    shifts = np.abs(samples.mean(axis=0) - values) / np.where(errors > 0, errors, np.inf)
    if shifts.max() < _LARGEST_SHIFT:
        return []
    return [
        f"{_CALLER}: in the bootstrap samples, {quoted(np.array(names)[shifts >= _LARGEST_SHIFT])} differs from the "
        f"data's by up to {shifts.max():.2g} standard errors on average, so the covariance is not reliable. Lags that "
        "reach across the joins between blocks do that. Make the lags columns of the data, or take longer blocks."
    ]
