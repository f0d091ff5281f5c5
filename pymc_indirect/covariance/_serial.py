"""Estimators for serially dependent rows, which must be in the order of time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._numerics.statistics import long_run
from pymc_indirect._typing import Array
from pymc_indirect._validation import choice, count, positive
from pymc_indirect.covariance._base import Estimator
from pymc_indirect.covariance._clusters import Cluster
from pymc_indirect.covariance._groups import FEW_GROUPS, Groups
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError


def timeline_of(data: Any, label: str) -> Timeline | None:
    """That of a table's index, with a warning if its labels look like time and cannot be read."""
    try:
        timeline = Timeline.of(data.index if isinstance(data, pd.Series | pd.DataFrame) else None)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if (timeline is None or timeline.alphabetical) and (unread := Timeline.describe_unread(data)):
        warn(f"{label}: the covariance depends on the order of the rows. {unread}")
    return timeline


class _Serial(Estimator):
    serial = True

    def for_rows(self, data: Any, label: str) -> Estimator:
        timeline = timeline_of(data, label)
        return self if timeline is None else self._for_timeline(timeline, label)

    def _for_timeline(self, timeline: Timeline, label: str) -> Estimator:
        if timeline.repeats:  # a cross-section may be dated too
            return self
        if timeline.units is None and len(timeline.gaps):
            warn(
                f"{label}: {timeline.describe_gaps()}, and the covariance takes the rows on both sides for neighbours. "
                "That matters little if the gaps are few. To accept it, pass the data without their dates."
            )
        # K is symmetric, so time may as well run backwards.
        if timeline.order is None or timeline.newest_first:
            return self
        return InTimeOrder(self, timeline.order)


class InTimeOrder(Estimator):
    """A serial estimator for rows that are shuffled. They stay so, since other arrays may belong to them."""

    serial = True

    def __init__(self, estimator: Estimator, order: Array) -> None:
        self.estimator = estimator
        self.center = estimator.center
        self._order = order
        self.places = np.argsort(order)

    def __repr__(self) -> str:
        return repr(self.estimator)

    def estimate(self, rows: Array) -> Array:
        return self.estimator.estimate(rows[self._order])

    def tune(self, rows: Array) -> float:
        return self.estimator.tune(rows[self._order])

    def smooth(self, rows: Array, setting: float) -> Array:
        return self.estimator.smooth(rows[self._order], setting)[self.places]

    def check(self, rows: int, statistics: int, label: str) -> None:
        self.estimator.check(rows, statistics, label)

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        for groups in self.estimator.resamples(data[self._order], draws, rng):
            # Each drawn row takes the place of the one that is at its position in time.
            yield [self._order[np.concatenate(groups)][self.places]]


class HAC(_Serial):
    """Heteroskedasticity and autocorrelation consistent: lag j has the weight k(j / bandwidth).

    On rows that are indexed by unit and time, lags stay within each unit, and units count as independent.

    Parameters
    ----------
    kernel
        ``"bartlett"`` (Newey-West), ``"parzen"`` or ``"qs"`` (quadratic spectral).
    lags
        The last lag with any weight, so that the bandwidth is ``lags + 1``. The quadratic spectral kernel weighs
        every lag, and takes ``lags`` as its bandwidth. By default Andrews' AR(1) rule chooses the bandwidth.
    center
        Whether to subtract the moments' mean first.
    bandwidth
        The bandwidth itself, in place of ``lags``.
    prewhiten
        Whether to filter the moments with a VAR(1) first (Andrews and Monahan, 1992).
    """

    def __init__(
        self,
        kernel: str = "bartlett",
        lags: int | None = None,
        center: bool = True,
        *,
        bandwidth: float | None = None,
        prewhiten: bool = False,
    ) -> None:
        name = str(kernel).lower().replace("_", "-").replace(" ", "-")
        name = {"newey-west": "bartlett", "quadratic-spectral": "qs"}.get(name, name)
        self.kernel = choice(name, "HAC: kernel", ("bartlett", "parzen", "qs"))
        if lags is not None and bandwidth is not None:
            raise InputError("HAC: give lags or bandwidth, not both.")
        if lags is not None:
            lags = count(lags, "HAC: lags", 0)
            bandwidth = lags if self.kernel == "qs" else lags + 1
        elif bandwidth is not None:
            bandwidth = positive(bandwidth, "HAC: bandwidth")
        self.bandwidth = bandwidth
        self.center = center
        self.prewhiten = prewhiten

    def __repr__(self) -> str:
        width = "" if self.bandwidth is None else f", bandwidth={self.bandwidth:g}"
        prewhiten = ", prewhiten=True" if self.prewhiten else ""
        return f"HAC({self.kernel!r}{width}, center={self.center}{prewhiten})"

    def _for_timeline(self, timeline: Timeline, label: str) -> Estimator:
        methods = ("tune", "smooth", "estimate")
        is_own_kernel = any(getattr(type(self), name) is not getattr(HAC, name) for name in methods)  # in a subclass
        if timeline.units is None or not timeline.units.any() or is_own_kernel:
            return super()._for_timeline(timeline, label)
        if self.prewhiten:
            raise InputError(f"{label}: prewhitening is for one series, and the rows are a panel. Leave it out.")
        return WithinUnits(self, timeline.units, timeline.periods)

    def tune(self, rows: Array) -> float:
        return long_run.andrews_bandwidth(rows, self.kernel) if self.bandwidth is None else self.bandwidth

    def smooth(self, rows: Array, setting: float) -> Array:
        return long_run.smooth(rows, long_run.lag_window(self.kernel, setting, len(rows)))

    def check(self, rows: int, statistics: int, label: str) -> None:
        if self.bandwidth is not None and self.bandwidth > rows:
            raise InputError(f"{label}: the bandwidth {self.bandwidth:g} exceeds the {rows} rows. Use fewer lags.")

    def estimate(self, rows: Array) -> Array:
        if not self.prewhiten:
            return super().estimate(rows)
        centred = self._centred(rows)
        transition = centred[1:].T @ centred[:-1] @ linalg.inverse(centred[:-1].T @ centred[:-1])
        radius = np.abs(np.linalg.eigvals(transition)).max()
        transition *= long_run.LARGEST_ROOT / max(radius, long_run.LARGEST_ROOT)
        residuals = centred[1:] - centred[:-1] @ transition.T
        white = residuals.T @ self.smooth(residuals, self.tune(residuals)) / len(rows)
        recolour = np.linalg.inv(np.eye(len(transition)) - transition)
        sigma = recolour @ white @ recolour.T
        return (sigma + sigma.T) / 2


class WithinUnits(Estimator):
    """A kernel estimator for a panel in any order. Rows of one unit and period are added up first."""

    serial = True

    def __init__(self, estimator: HAC, units: Array, periods: Array) -> None:
        self.estimator = estimator
        self.center = estimator.center
        periods = periods - periods.min()
        span = int(periods.max()) + 1
        cells, codes = np.unique(units * span + periods, return_inverse=True)
        self.cells = Groups(codes)
        """Numbered in the order of units, and then of time."""
        cell_units, cell_periods = np.divmod(cells, span)
        starts_unit = np.diff(cell_units) > 0
        self._steps = np.where(starts_unit, np.inf, np.diff(cell_periods))
        spans = cell_periods[np.append(starts_unit, True)] - cell_periods[np.append(True, starts_unit)] + 1
        self._longest = int(spans.max())

    def __repr__(self) -> str:
        return f"{self.estimator!r} within units"

    def tune(self, rows: Array) -> float:
        if self.estimator.bandwidth is not None:
            return self.estimator.bandwidth
        return long_run.andrews_bandwidth(self.cells.sums(rows), self.estimator.kernel, self._steps)

    def _smooth_sums(self, sums: Array, setting: float) -> Array:
        window = long_run.lag_window(self.estimator.kernel, setting, self._longest)
        return long_run.smooth_spaced(sums, self._steps, window)

    def smooth(self, rows: Array, setting: float) -> Array:
        return self._smooth_sums(self.cells.sums(rows), setting)[self.cells.codes]

    def estimate(self, rows: Array) -> Array:
        centred = self._centred(rows)
        sums = self.cells.sums(centred)
        sigma = sums.T @ self._smooth_sums(sums, self.tune(centred)) / len(rows)
        return (sigma + sigma.T) / 2

    def check(self, rows: int, statistics: int, label: str) -> None:
        if rows != len(self.cells.codes):
            raise InputError(f"{label}: the panel's index has {len(self.cells.codes)} labels for {rows} rows.")
        self.estimator.check(rows, statistics, label)


class Bootstrap(_Serial):
    """The circular block bootstrap. By default the rule of Politis and White (2004) chooses the block length.

    For the mean of moments, the bootstrap variance has a closed form, so nothing is drawn. In a panel of 20 units or
    more, the default blocks are the units.

    Parameters
    ----------
    block_length
        The number of consecutive rows in a block.
    """

    def __init__(self, block_length: int | None = None) -> None:
        self.block_length = None if block_length is None else count(block_length, "Bootstrap: block_length")

    def __repr__(self) -> str:
        return f"Bootstrap(block_length={self.block_length})"

    def _for_timeline(self, timeline: Timeline, label: str) -> Estimator:
        if self.block_length is None and timeline.units is not None and timeline.units.max() + 1 >= FEW_GROUPS:
            return Cluster(timeline.units)
        return super()._for_timeline(timeline, label)

    def tune(self, rows: Array) -> float:
        return self.block_length or round(long_run.block_length(rows))

    def check(self, rows: int, statistics: int, label: str) -> None:
        if self.block_length and self.block_length > rows / 2:
            raise InputError(f"{label}: block_length must be at most half of the {rows} rows, not {self.block_length}.")

    def smooth(self, rows: Array, setting: float) -> Array:
        length = int(setting)
        means = ndimage.uniform_filter1d(rows, length, axis=0, mode="wrap")
        return length * ndimage.uniform_filter1d(means, length, axis=0, mode="wrap", origin=length % 2 - 1)

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        rows = len(data)
        table = data.reshape(rows, -1)
        # Returns look independent while their sizes do not. And each join between blocks breaks the lagged
        # products that most auxiliaries use, so automatic blocks are never short.
        automatic = self.tune(np.hstack([table, np.abs(table - table.mean(axis=0))]))
        length = self.block_length or int(max(automatic, np.sqrt(rows)))
        for _ in range(draws):
            starts = rng.integers(rows, size=(ceil_div(rows, length), 1))
            yield [((starts + np.arange(length)) % rows).ravel()[:rows]]
