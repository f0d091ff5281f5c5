"""The Gaussian likelihood of a linearised DSGE model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pytensor import tensor as pt

from pymc_indirect import LikelihoodBlock, checks
from pymc_indirect.covariance import Estimator
from pymc_indirect.data import as_pandas
from pymc_indirect.dsge import Filter, Indicator, Solution
from pymc_indirect.errors import InputError, SolutionError
from pymc_indirect.ops import as_parameter, current_value, is_tensor, trial_values, values_at
from pymc_indirect.typing import Data, Tensor, Values

_SETTINGS = ("error", "loading", "intercept")

_UNIT_ROOT_TRIALS = 3

_MEAN_LEVEL = 0.002
"""Of the test that the model can reach the data's means, over all the series. It is low, so a warning is rare."""


class StateSpace(LikelihoodBlock):
    """The exact likelihood of a first-order solution, by the Kalman filter.

    It starts from the stationary distribution, and is exactly diffuse along any unit root that the data see. A
    point at which a free parameter adds a unit root has zero density.

    Parameters
    ----------
    name
        The name of the potential.
    solution
        ``dsge.Model.solve`` of the model's variables.
    observed
        A DataFrame whose columns name variables of the DSGE model, or ``indicators``. NaN marks a missing value.
    measurement_error
        Standard deviations by column; numbers or PyMC variables. The default is those of the model's file, or none.
    indicators
        A ``dsge.Indicator`` for each column that is a proxy or a survey of expectations.
    columns
        The columns' names, if ``observed`` is an array or ``pm.Data``.
    presample
        How many first periods start the filter without entering the likelihood.
    covariance
        For the sandwich errors of ``pmi.fit``: how to estimate the scores' variance. None gives the inverse Hessian.

    Examples
    --------
    >>> economy = pmi.dsge.Model("y = rho*y(-1) + e", variables="y", shocks="e")
    >>> data = economy.solve(rho=0.8).simulate(2000, random_seed=0)
    >>> with pm.Model():
    ...     block = StateSpace("data", economy.solve(rho=pm.Uniform("rho", 0, 1)), observed=data)
    ...     print(f"{pmi.fit(starts=1).params['rho']:.1f}")
    0.8
    """

    def __init__(
        self,
        name: str,
        solution: Solution,
        *,
        observed: Data | Tensor,
        measurement_error: Mapping[str, float | Tensor] | None = None,
        indicators: Mapping[str, Indicator] | None = None,
        columns: Sequence[str] | None = None,
        presample: int = 0,
        covariance: str | Estimator | None = "iid",
    ) -> None:
        super().__init__(name)
        label = self.label
        if not isinstance(solution, Solution):
            raise InputError(
                f"{label} takes a solution, such as model.solve(kappa=kappa), not {type(solution).__name__}."
            )
        self.dsge = solution.model
        self.presample = checks.count(presample, f"{label}: presample", 0)
        try:
            frame = Filter.table(current_value(observed, "observed") if is_tensor(observed) else observed, columns)
            self._indexes = [frame.index]  # shared by copies of the model, each of which has its own "labels"
            self.state("labels", 0, watch=False)
            self.columns = list(frame.columns)
            data = self.track("data", observed) if is_tensor(observed) else self.state("data", frame, derived=False)
            run = solution.filter(
                data, measurement_error=measurement_error, indicators=indicators, columns=self.columns
            )
        except InputError as error:
            raise type(error)(f"{label}: {error}") from None
        self._indicators = {key: Indicator(i.variable, horizon=i.horizon) for key, i in run.indicators.items()}
        settings = [getattr(indicator, key) for indicator in run.indicators.values() for key in _SETTINGS]
        numbers = [as_parameter(value, label).astype("float64") for value in [*solution.params, *settings]]
        if not checks.depends_on_parameters(self.track("numbers", pt.stack(numbers))):
            raise InputError(f"{label} depends on no free parameter. Solve the model at PyMC variables.")
        # A diffuse likelihood leaves out a term, so a persistence of exactly one would be a spurious peak.
        is_comparable = pt.eq(run.unit_roots, self._structural_unit_roots(frame))
        self.complete(pt.switch(is_comparable, run.log_likelihood[self.presample :], np.nan), covariance=covariance)

    def _structural_unit_roots(self, frame: pd.DataFrame) -> int:
        """Those that the solution has whatever the free parameters are."""
        counts = []
        for (numbers,) in trial_values([self.tensor("numbers")], model=self.model):
            with suppress(SolutionError, InputError), checks.collected_warnings():
                counts.append(self._filter(numbers, frame).unit_roots)
            if 0 in counts or len(counts) == _UNIT_ROOT_TRIALS:
                break
        return min(counts, default=0)

    def _frame(self) -> pd.DataFrame:
        data = self.get("data")
        index = self._indexes[int(self.get("labels"))]
        table = pd.DataFrame(data.reshape(len(data), -1), index if len(data) == len(index) else None)
        with checks.collected_warnings():  # any doubt about the dates was raised when they were given
            return Filter.table(table, self.columns)

    def prepare(self) -> None:
        if len(self._frame()) <= self.presample:
            raise InputError(f"{self.label}: presample={self.presample} leaves no period for the likelihood.")

    def _filter(self, numbers: Any, frame: pd.DataFrame) -> Filter:
        params, settings = np.split(numbers, [len(self.dsge.parameters)])
        indicators = {
            key: replace(indicator, **dict(zip(_SETTINGS, row, strict=True)))
            for (key, indicator), row in zip(
                self._indicators.items(), settings.reshape(-1, len(_SETTINGS)), strict=True
            )
        }
        solution = self.dsge.solve(**dict(zip(self.dsge.parameters, params, strict=True)))
        return solution.filter(frame, indicators=indicators)

    def explain_failure(self) -> str:
        try:
            with checks.collected_warnings():
                self._filter(next(trial_values([self.tensor("numbers")], model=self.model))[0], self._frame())
        except SolutionError as error:
            raise type(error)(f"{self.label} fails at every prior draw tried. At the initial point: {error}") from None
        return ""

    def describe(self) -> str:
        data = self.get("data")
        return f"StateSpace, {len(data)} periods of {len(self.columns)} series, {np.isnan(data).sum()} values missing"

    def update(self, *, observed: Data) -> Self:
        """Change the data and their dates; their length may change too. Nothing is recompiled.

        Parameters
        ----------
        observed
            The observed data.

        Returns
        -------
        StateSpace
            The block itself.
        """
        try:
            frame = Filter.table(observed, self.columns)
        except InputError as error:
            raise type(error)(f"{self.label}: {error}") from None
        changes: dict[str, Any] = {"data": frame.to_numpy()}
        has_index = isinstance(as_pandas(observed), pd.Series | pd.DataFrame)
        if has_index and not frame.index.equals(self._indexes[int(self.get("labels"))]):
            self._indexes.append(frame.index)
            changes["labels"] = len(self._indexes) - 1
        with self.changing(changes):
            return self.refresh()

    def simulate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        return self._filter(values("numbers"), self._frame()).simulate(rng)

    def concerns(self, values: Values) -> list[str]:
        try:
            with checks.collected_warnings():
                means = self._filter(values("numbers"), self._frame()).unexplained_means()
        except SolutionError:
            return []
        return [
            f'{self.label}: "{name}" has the mean {row["data"]:.3g}, but the model gives it {row["model"]:.3g}, and '
            "can explain that gap only by overstating persistence or variance. Subtract the mean, or give the series "
            "a constant to estimate, as with Indicator(intercept=...)."
            for name, row in means.iterrows()
            if row["pvalue"] < _MEAN_LEVEL / len(means)
        ]

    def smooth(self, at: Any, *, ahead: int = 0, draws: int = 200) -> xr.Dataset:
        """Variables, shocks and series given all the data, as in ``dsge.Filter.smooth``.

        ``at`` is a ``Fit``, a dict of values, or draws. With draws, the standard deviations include the uncertainty
        about the parameters, from at most ``draws`` of them.

        Parameters
        ----------
        at
            A ``Fit``, a dict of parameter values, or draws.
        ahead
            How many periods beyond the data to add.
        draws
            The most draws to use.

        Returns
        -------
        Dataset
            Means and standard deviations over ``time``.
        """
        (points,) = values_at([self.tensor("numbers")], at, draws=draws, model=self.model)
        frame = self._frame()
        each = xr.concat([self._filter(numbers, frame).smooth(ahead) for numbers in points], "draw")
        pooled = each.mean("draw")
        for prefix in ("", "series_"):
            pooled[f"{prefix}sd"] = np.sqrt((each[f"{prefix}sd"] ** 2).mean("draw") + each[f"{prefix}mean"].var("draw"))
        return pooled

    def shock_decomposition(
        self, at: Any, variables: Sequence[str] | str | None = None, *, draws: int = 200
    ) -> xr.DataArray:
        """As ``dsge.Filter.shock_decomposition``, where ``at`` is as in :meth:`smooth`. With draws it is their mean.

        Parameters
        ----------
        at
            A ``Fit``, a dict of parameter values, or draws.
        variables
            The names of the variables to include; by default all.
        draws
            The most draws to use.

        Returns
        -------
        DataArray
            Contributions over ``time``, ``variable`` and ``shock``.
        """
        (points,) = values_at([self.tensor("numbers")], at, draws=draws, model=self.model)
        frame = self._frame()
        return xr.concat(
            [self._filter(numbers, frame).shock_decomposition(variables) for numbers in points], "draw"
        ).mean("draw")

    def forecast(self, at: Any, periods: int, *, draws: int = 200) -> xr.Dataset:
        """The part of :meth:`smooth` for ``periods`` beyond the data.

        Parameters
        ----------
        at
            A ``Fit``, a dict of parameter values, or draws.
        periods
            How many periods to forecast.
        draws
            The most draws to use.

        Returns
        -------
        Dataset
            Means and standard deviations over those periods.
        """
        return self.smooth(at, ahead=checks.count(periods, "periods"), draws=draws).isel(time=slice(-periods, None))
