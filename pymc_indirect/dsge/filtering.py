"""Observed series as functions of a solution's state, and the Kalman filter and smoother on them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from pytensor import tensor as pt

from pymc_indirect._messages import near_misses, quoted, warn
from pymc_indirect._numerics import linalg
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._typing import Array, Data, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.data import as_array, read
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.dsge import _diffuse as diffuse
from pymc_indirect.dsge import _mean_test as mean_test
from pymc_indirect.dsge.decompositions import contributions
from pymc_indirect.dsge.policy import NAMES_SHOWN, Names, Policy
from pymc_indirect.dsge.routines import Autocovariances, Kalman, Responses, stable_variance
from pymc_indirect.errors import InputError, StochasticSingularityError
from pymc_indirect.ops.arguments import is_tensor, stack_scalars
from pymc_indirect.typing import Tensor


@dataclass(frozen=True, eq=False)
class Indicator:
    """A series that equals intercept + loading x E[variable at t + horizon] + error x N(0, 1).

    With ``horizon`` 0 it is a proxy, and otherwise a survey of expectations. Several horizons are averaged, so a
    year-ahead forecast in a quarterly model is ``horizon=[1, 2, 3, 4]``. The three numbers may be PyMC variables.

    Parameters
    ----------
    variable
        The model's variable that the series measures.
    error
        The standard deviation of its measurement error.
    loading
        The factor on the variable.
    intercept
        A constant.
    horizon
        How many periods ahead the expectation looks, or several to average.
    """

    variable: str
    _: KW_ONLY
    error: float | Tensor = 0.0
    loading: float | Tensor = 1.0
    intercept: float | Tensor = 0.0
    horizon: int | Sequence[int] = 0


class HasPolicy(Protocol):
    """A ``Solution``."""

    _policy: Policy
    params: tuple[Any, ...]


class Filter:
    """What ``Solution.filter`` returns.

    Attributes
    ----------
    log_likelihood
        Of each period, given those before it.
    errors
        The data less their one-step predictions; NaN where they are missing, or have an infinite variance.
    indicators
        How each column was measured.
    unit_roots
        How many the solution has. Likelihoods with different numbers of them cannot be compared.
    """

    def __init__(
        self,
        solution: HasPolicy,
        observed: Any,
        measurement_error: Mapping[str, float | Tensor],
        indicators: Mapping[str, Indicator],
        columns: Sequence[str] | None,
        default_errors: Mapping[str, float | Tensor] | None = None,
    ) -> None:
        self._policy = policy = solution._policy
        self._params = solution.params
        self._data = observed
        names = list(columns or ())
        if not is_tensor(observed):
            frame = self.table(observed, columns)
            self._data = frame.to_numpy()
            self._index = frame.index
            names = list(frame.columns)
        elif observed.ndim != 2 or not names:
            raise InputError("observed is a tensor, so it must be a matrix and come with columns=.")
        self.indicators = _measured(policy.system.variables, names, measurement_error, indicators, default_errors or {})
        listed = self.indicators.values()
        self._sds, loadings, intercepts = (
            stack_scalars([getattr(i, key) for i in listed]) for key in ("error", "loading", "intercept")
        )
        rows = policy.select([indicator.variable for indicator in listed])[1]
        parts = [loadings[:, None] * self._expectations(rows), policy.state_rows]
        self._system = (pt if is_tensor(parts[0]) else np).concatenate(parts)
        self._means = intercepts + loadings * policy.steady[rows]
        results = Kalman()(self._system, self._sds, self._data - self._means)
        self.log_likelihood, self.errors, singular, *_, self.unit_roots = results
        if not is_tensor(singular):
            self._check(int(singular))
            self.unit_roots = int(self.unit_roots)
            self.log_likelihood = pd.Series(self.log_likelihood, self._index, name="log likelihood")
            self.errors = pd.DataFrame(self.errors, self._index, names)

    @staticmethod
    def table(observed: Data, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The data as checked floats. ``columns`` picks a table's columns by name, or names an array's.

        Parameters
        ----------
        observed
            The observed data.
        columns
            The names of the series.

        Returns
        -------
        DataFrame
            A column of floats for each series.
        """
        frame = read(observed, "observed")
        if isinstance(frame, pd.Series):
            is_named = columns is None or frame.name is not None
            frame = frame.to_frame() if is_named else pd.DataFrame(frame.to_numpy(), frame.index)
        labelled = isinstance(frame, pd.DataFrame) and not isinstance(frame.columns, pd.RangeIndex)
        if columns is None and not labelled:
            raise InputError("observed must be a DataFrame whose columns name model variables, or come with columns=.")
        names = [name for name in frame.columns if name not in frame.index.names] if columns is None else list(columns)
        if labelled and (absent := [name for name in names if name not in frame]):
            raise InputError(f"observed has no column {quoted(absent)}.{near_misses(frame.columns, absent)}")
        data = as_array(frame[names] if labelled and names != list(frame) else frame, "observed", finite=False)
        data = data[:, None] if data.ndim == 1 else data
        if data.ndim != 2 or not len(set(names)) == len(names) == data.shape[1]:
            raise InputError(f"observed must have periods down its rows, and one column for each of {quoted(names)}.")
        for name, column in zip(names, data.T, strict=True):
            if np.isinf(column).any() or np.isnan(column).all():
                raise InputError(f'observed: column "{name}" is empty or holds infinity. Only gaps may be NaN.')
        index = frame.index if isinstance(frame, pd.DataFrame) else None
        timeline = Timeline.of(index)
        _check_periods(timeline)
        is_read = timeline is not None and not timeline.alphabetical
        if not is_read and (unread := Timeline.describe_unread(frame, any_text=True)):
            warn(f"observed: the filter needs the rows in the order of time. {unread}")
        return pd.DataFrame(data, index, names)

    def _expectations(self, rows: Any) -> Any:
        """Each series' expected variable, as a function of (s[t-1], e[t])."""
        policy = self._policy
        horizons = [
            [count(h, f'The horizon of "{name}"', 0) for h in np.atleast_1d(indicator.horizon).tolist() or [None]]
            for name, indicator in self.indicators.items()
        ]
        own = policy.matrix[rows]
        steps = 1 + max(map(max, horizons))
        if steps == 1:
            return own
        shares = np.array([np.bincount(listed, minlength=steps) / len(listed) for listed in horizons])
        ahead = Responses(steps)(own, own[:, : len(policy.states)], policy.transition, policy.state_rows)[0]
        return (ahead * shares.T[:, :, None]).sum(axis=0)

    def _check(self, singular: int) -> None:
        if singular >= 0:
            names, shocks = list(self.indicators), len(self._policy.system.shocks)
            raise StochasticSingularityError(
                f'Stochastic singularity: the model predicts "{names[singular]}" exactly from the other series and the '
                f"past. There are {len(names)} series ({quoted(names)}) for {shocks} shocks and "
                f"{np.count_nonzero(self._sds)} measurement errors. Drop a series, or give it a measurement_error."
            )

    def unexplained_means(self) -> pd.DataFrame:
        """For each series, its mean in the ``data`` and in the ``model``, and a ``pvalue`` for their difference.

        The test compares that difference with the data's own slow movements, and takes the law of their ratio from the
        model. So a persistence that was estimated too high, to explain a wrong mean, does not hide it.

        Returns
        -------
        DataFrame
            A row for each series.
        """
        if is_tensor(self.log_likelihood):
            raise InputError("unexplained_means needs a solution of numbers.")
        width, periods = len(self._sds), len(self._data)
        states = np.arange(width, len(self._system))
        pvalues = np.ones(width)
        for j, deviations in enumerate((self._data - self._means).T):
            if mean_test.is_suspect(deviations):
                own = Autocovariances(np.array([j]), states, periods - 1)(self._system)[0].ravel()
                own[0] += self._sds[j] ** 2
                if np.isfinite(own).all():  # a series with a unit root can have any level
                    pvalues[j] = mean_test.pvalue(deviations, own)
        columns = {"data": np.nanmean(self._data, axis=0), "model": self._means, "pvalue": pvalues}
        return pd.DataFrame(columns, list(self.indicators))

    def simulate(self, random_seed: Seed = None) -> pd.DataFrame:
        """A data set from the model's stationary law, with the dates and the gaps of the observed one.

        Parameters
        ----------
        random_seed
            A seed or a NumPy generator, which makes the result repeatable.

        Returns
        -------
        DataFrame
            One data set.
        """
        if is_tensor(self.log_likelihood):
            raise InputError("simulate needs a solution of numbers.")
        rng = np.random.default_rng(integer_seed(random_seed))
        width = len(self._sds)
        states = len(self._system) - width
        variance, _ = stable_variance(self._policy.state_rows)
        state = rng.standard_normal(states) @ linalg.root(variance)
        data = self._means + self._sds * rng.standard_normal(self._data.shape)
        for row, shocks in zip(data, rng.standard_normal((len(data), self._system.shape[1] - states)), strict=True):
            series, state = np.split(self._system @ np.concatenate([state, shocks]), [width])
            row += series
        return pd.DataFrame(np.where(np.isnan(self._data), np.nan, data), self._index, list(self.indicators))

    def _smoothed(self, data: Array) -> tuple[Array, Array]:
        """The mean and the covariance of (s[t-1], e[t]). A unit root that no series sees starts at the steady state."""
        loading, impact, noise = Kalman.split(self._system, self._sds)
        variance, roots = stable_variance(self._policy.state_rows)
        directions = variance[:, :0] if roots is None else diffuse.observed_directions(loading, roots.unit, data)
        with one_blas_thread():
            return diffuse.smooth(
                loading, impact, noise, variance, directions, np.ascontiguousarray(data - self._means)
            )

    def shock_decomposition(self, variables: Names = None) -> xr.DataArray:
        """What each smoothed shock has added to each variable, over ``time``, ``variable`` and ``shock``.

        The last shock is the ``"initial state"``. Together they sum to the smoothed variable less its steady state.

        Parameters
        ----------
        variables
            The names of the variables to include; by default all.

        Returns
        -------
        DataArray
            The contributions.
        """
        if is_tensor(self.log_likelihood):
            raise InputError("shock_decomposition needs a solution of numbers. Use StateSpace.shock_decomposition.")
        policy, system = self._policy, self._policy.system
        values = system.evaluate(system.known(np.array(self._params, dtype=np.float64)), policy.steady)
        smoothed = self._smoothed(self._data)[0]
        return contributions(
            policy, policy.select(variables)[0], smoothed, system.shock_root(values), _extended(self._index, 0)
        )

    def smooth(self, ahead: int = 0) -> xr.Dataset:
        """Means and standard deviations given all the data, and for ``ahead`` periods beyond them.

        ``mean`` and ``sd`` cover the variables and the shocks. ``series_mean`` and ``series_sd`` cover the observed
        columns, measurement error included, so they fill gaps and forecast. Needs numbers, not tensors.

        Parameters
        ----------
        ahead
            How many periods beyond the data to add.

        Returns
        -------
        Dataset
            Four arrays over ``time``.
        """
        if is_tensor(self.log_likelihood):
            raise InputError("smooth needs a solution of numbers. For a model's parameters, use StateSpace.smooth.")
        policy, model = self._policy, self._policy.system
        width = len(self._sds)
        data = np.vstack([self._data, np.full((count(ahead, "ahead", 0), width), np.nan)])
        means, covariances = self._smoothed(data)
        shocks = np.eye(means.shape[1])[len(policy.states) :]
        rows = np.vstack([policy.matrix[: len(model.variables)], shocks, self._system[:width]])
        mean = means @ rows.T + np.concatenate([policy.steady, np.zeros(len(shocks)), self._means])
        spread = np.maximum(((rows @ covariances) * rows).sum(axis=2), 0.0)
        missing = np.isnan(data)
        return xr.Dataset(
            {
                "mean": (("time", "variable"), mean[:, :-width]),
                "sd": (("time", "variable"), np.sqrt(spread[:, :-width])),
                "series_mean": (("time", "series"), np.where(missing, mean[:, -width:], data)),
                "series_sd": (("time", "series"), missing * np.sqrt(spread[:, -width:] + self._sds**2)),
            },
            {
                "time": _extended(self._index, ahead).rename("time"),
                "variable": [*model.variables, *model.shocks],
                "series": list(self.indicators),
            },
        )


def _check_periods(timeline: Timeline | None) -> None:
    if timeline is None:
        return
    if timeline.units is not None and timeline.units.any():
        raise InputError("observed is a panel, but the filter takes one series. Give each unit a block of its own.")
    if timeline.order is not None or timeline.repeats or len(timeline.gaps):
        gaps = f" Once sorted, {timeline.describe_gaps()}." if len(timeline.gaps) else ""
        raise InputError(f"observed: the dates are out of order or skip periods. Sort them, and add rows of NaN.{gaps}")


def _measured(
    variables: Sequence[str],
    names: list[str],
    errors: Mapping[str, Any],
    indicators: Mapping[str, Indicator],
    default_errors: Mapping[str, Any],
) -> dict[str, Indicator]:
    if not isinstance(errors, Mapping) or not all(isinstance(value, Indicator) for value in indicators.values()):
        raise InputError("measurement_error maps columns to standard deviations, and indicators to dsge.Indicator.")
    if absent := [name for name in [*errors, *indicators] if name not in names]:
        raise InputError(
            f"{quoted(absent)} is no column of observed, which has {quoted(names)}.{near_misses(absent, names)}"
        )
    if both := [name for name in errors if name in indicators]:
        raise InputError(f"{quoted(both)} has an Indicator, so give its measurement error there.")
    if unknown := [name for name in names if name not in variables and name not in indicators]:
        raise InputError(
            f"The column {quoted(unknown)} is no variable of the model, which has "
            f"{quoted(variables, limit=NAMES_SHOWN)}. Rename it, drop it, or describe it in "
            f"indicators.{near_misses(unknown, variables)}"
        )
    errors = {**default_errors, **errors}
    return {name: indicators.get(name) or Indicator(name, error=errors.get(name, 0.0)) for name in names}


def _extended(index: pd.Index, ahead: int) -> pd.Index:
    """The index and ``ahead`` more labels; positions, if it has no regular step."""
    if isinstance(index, pd.PeriodIndex):
        return index.append(pd.period_range(index[-1], periods=ahead + 1)[1:])
    if isinstance(index, pd.DatetimeIndex) and len(index) > 2 and (step := index.freq or pd.infer_freq(index)):
        return pd.date_range(index[0], periods=len(index) + ahead, freq=step)
    if index.dtype.kind == "i" and len(index) and len(steps := np.unique(np.diff(index))) <= 1:
        step = steps[0] if len(steps) else 1
        return index.append(pd.Index(index[-1] + step * (1 + np.arange(ahead))))
    return pd.RangeIndex(len(index) + ahead) if ahead or index.nlevels > 1 else index
