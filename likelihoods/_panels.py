"""The default covariance of a panel's moments, and warnings of dependence that an estimator leaves out."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect import checks
from pymc_indirect.covariance import HAC, IID, Cluster, DriscollKraay, Estimator
from pymc_indirect.data import Timeline
from pymc_indirect.errors import CoverageWarning, InputError
from pymc_indirect.typing import Array

# Dependence is warned of if a test finds it at this level, and if it adds this share to a variance, which lowers the
# coverage of a 95% interval to 91%.
_LEVEL = 0.005
_HARMFUL_SHARE = 1 / 3

_LARGEST_LOSS = 0.9
"""A unit is too short to show its variance if subtracting its mean removes this share of it."""


class DefaultCovariance(HAC):
    """HAC for a series of so many ``statistics``. A panel is clustered by unit, unless the units are too few."""

    def __init__(self, statistics: int) -> None:
        super().__init__()
        self._statistics = statistics

    def for_rows(self, data: Any, label: str) -> Estimator:
        panel = panel_of(data, label)
        if panel is None:
            return super().for_rows(data, label)
        assert panel.units is not None
        units = int(panel.units.max()) + 1
        periods = len(np.unique(panel.periods))
        if units <= self._statistics < periods:  # a clustered Sigma would have no inverse
            return DriscollKraay().for_rows(data, label)
        return Cluster(panel.units)


def describe(estimator: Estimator, source: Estimator) -> str:
    """The ``estimator`` that the user's ``source`` has become for the rows, in words for a summary."""
    if isinstance(source, DefaultCovariance) and isinstance(estimator, Cluster):
        return f"{estimator!r} by unit, the default for a panel"
    if isinstance(source, DefaultCovariance) and isinstance(estimator, DriscollKraay):
        return f"{estimator!r}, the default for no more units than moments; it assumes no lasting effects of the units"
    return repr(estimator)


def panel_of(data: Any, label: str) -> Timeline | None:
    """The timeline of a table whose index has several units."""
    if not isinstance(data, pd.Series | pd.DataFrame) or data.index.nlevels < 2:
        return None
    try:
        timeline = Timeline.of(data.index)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if timeline is None or timeline.units is None or not timeline.units.any():
        return None
    return timeline


def warn_of_ignored_dependence(rows: Array, panel: Timeline, estimator: Estimator, label: str) -> None:
    """Warn if moments have unit effects that a serial estimator misses, or shocks that clusters by unit miss."""
    assert panel.units is not None
    rows = rows - rows.mean(axis=0)
    if isinstance(estimator, Cluster):
        if factor := _missed_shocks(rows, pd.factorize(panel.periods)[0], estimator):
            checks.warn(
                f"{label}: the panel's units have shocks in common, which clusters by unit leave out, so a variance is "
                f"about {factor:.2g} times too small. Cluster by unit and time, with "
                "covariance=pmi.covariance.Cluster(data.index); or add time effects to the model.",
                CoverageWarning,
            )
        return
    with checks.collected_warnings():  # the block has spoken of the labels already
        within_units = HAC().for_rows(pd.DataFrame(index=panel.labels), label)
    if factor := _missed_effects(rows, panel.units, within_units, estimator):
        checks.warn(
            f"{label}: the panel's units have lasting effects, which {estimator!r} leaves out, so a variance is about "
            f"{factor:.2g} times too small. Cluster by unit, with covariance=pmi.covariance.Cluster(units), and with "
            'few units pass intervals="calibrated" to the fit; or take the effects out of the data.',
            CoverageWarning,
        )


def warn_of_unindexed_panel(rows: Array, tables: Sequence[Any], estimator: Estimator, label: str) -> None:
    """Warn if rows that the default takes for one series seem to be a panel, and its units matter."""
    for source, units in _possible_units(tables, len(rows)):
        if _missed_effects(rows - rows.mean(axis=0), units, IID(), estimator):
            checks.warn(
                f"{label}: the rows seem to be a panel whose units are {source}, but the default covariance takes them "
                "for one series, so standard errors are too small. Pass covariance=pmi.covariance.Cluster(units), or "
                "index a table by unit and time.",
                CoverageWarning,
            )
            return


def _possible_units(tables: Sequence[Any], count: int) -> Iterator[tuple[str, Array]]:
    """Where the units may be, in words, and each row's unit."""
    for table in tables:
        if np.ndim(table) == 3 and 1 < len(table) < count and not count % len(table):
            yield "the first axis of the data", np.repeat(np.arange(len(table)), count // len(table))
        if not isinstance(table, pd.DataFrame) or len(table) != count:
            continue
        columns = [table.index, *(pd.Index(column) for _, column in table.items())]
        time = next(filter(_is_repeated_time, columns), None)
        if time is None:
            continue
        periods = pd.factorize(time)[0]
        for column in columns:
            units, distinct = pd.factorize(column, use_na_sentinel=False)
            if len(distinct) <= count / 2 and pd.Index(units * count + periods).is_unique:
                yield "the index" if column is table.index else f'the column "{column.name}"', units


def _is_repeated_time(labels: pd.Index) -> bool:
    try:
        timeline = Timeline.of(labels)
    except InputError:
        return False
    return timeline is not None and timeline.repeats


def _missed_shocks(rows: Array, periods: Array, by_unit: Estimator) -> float | None:
    """By what factor common shocks raise a variance above that of clusters by unit; None if they are harmless."""
    sums, variances = _sums(rows, periods), _sums(rows**2, periods)
    missed = (sums**2 - variances).sum(axis=0)
    return _harmful_factor(missed, _variances(rows, by_unit), _exceed(sums, variances))


def _missed_effects(rows: Array, units: Array, within_units: Estimator, estimator: Estimator) -> float | None:
    """By what factor effects of the units raise a variance above the estimator's; None if they are harmless."""
    sums, sizes = _sums(rows, units), np.bincount(units)[:, None]
    # What the sums' variances would be without effects is seen in the deviations from each unit's mean.
    deviations = rows - (sums / sizes)[units]
    setting = within_units.tune(deviations)
    lost_to_the_mean = _sums(within_units.smooth(np.ones((len(rows), 1)), setting), units) / sizes**2
    variances = _sums(deviations * within_units.smooth(deviations, setting), units)
    is_informative = lost_to_the_mean[:, 0] < _LARGEST_LOSS
    is_significant = _exceed(sums[is_informative], variances[is_informative] / (1 - lost_to_the_mean[is_informative]))
    if not is_significant.any():
        return None

    estimated = allowed_for = _variances(rows, estimator)
    if isinstance(estimator, DriscollKraay):  # its variance also holds the dependence between units
        allowed_for = (rows * within_units.smooth(rows, estimator.tune(rows))).sum(axis=0)
    return _harmful_factor((sums**2).sum(axis=0) - allowed_for, estimated, is_significant)


def _sums(rows: Array, groups: Array) -> Array:
    return np.column_stack([np.bincount(groups, column) for column in rows.T])


def _variances(rows: Array, estimator: Estimator) -> Array:
    """Of the columns' sums."""
    return len(rows) * np.diag(estimator.estimate(rows))


def _exceed(sums: Array, variances: Array) -> Array:
    """Marks the columns whose independent sums are too large for their variances, by Satterthwaite's chi-squared."""
    expected = variances.sum(axis=0)
    with np.errstate(all="ignore"):
        df = expected**2 / (variances**2).sum(axis=0)
        return special.chdtrc(df, df * (sums**2).sum(axis=0) / expected) < _LEVEL / sums.shape[1]


def _harmful_factor(missed: Array, estimated: Array, is_significant: Array) -> float | None:
    shares = np.divide(missed, estimated, out=np.zeros(len(missed)), where=is_significant & (estimated > 0))
    return 1 + float(shares.max()) if shares.max() > _HARMFUL_SHARE else None
