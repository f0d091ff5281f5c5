"""One report on a model's blocks and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._compat import is_inference_data, to_groups
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.draws import evenly_spaced, points_at, points_of, posterior_of
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import collected_warnings, quoted
from pymc_indirect._plots import diagnosis as plots
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._sampling import predictive
from pymc_indirect._sampling.sandwich import check_same_target
from pymc_indirect._typing import Array, Intervals
from pymc_indirect._validation import listed_names
from pymc_indirect.diagnostics.classical import analyse
from pymc_indirect.diagnostics.draws import describe_draws, describe_sampler, judge_chains, judge_failures, judge_spread
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Figure, InferenceData, Model

# A plot along one parameter has this many points, within so many standard errors of the estimate. It goes a little
# closer to a bound than a search would.
_GRID_POINTS = 40
_BINDING_WIDTH = 4
_SLICE_WIDTH = 3
_EXTRA_ROOM = 1.1

_STATISTICS_SHOWN = 6
_INEQUALITY_DRAWS = 300


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Summarized):
    """What ``pmi.diagnose`` finds. A table that does not apply to the model is empty.

    It pickles without its model, which only :meth:`plot_binding` and :meth:`plot_slices` need.
    """

    warnings: tuple[str, ...]
    """Each says what to do."""
    draws: pd.DataFrame
    """For each parameter: mean, sd, skewness, R-hat and effective sizes."""
    parameters: pd.DataFrame
    """The classical estimate and error, the share of its variance due to simulation, and the error over the prior's."""
    statistics: pd.DataFrame
    """The fit of each statistic. ``z`` is its discrepancy over the sd that remains after estimation."""
    sensitivity: pd.DataFrame
    """By how many standard errors each estimate moves when a discrepancy rises by its ``sd``."""
    failures: int
    """Evaluations that gave no finite result."""
    fit: Fit | None
    """The classical estimate that the checks used."""
    _facts: dict[str, str]
    _problem: Problem | None
    _samples: dict[str, pd.DataFrame]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_problem": None}  # a model holds functions that pickle cannot write

    @property
    def _live_problem(self) -> Problem:
        if self._problem is None:
            raise InputError("This plot evaluates the model, which a pickled diagnosis lacks. Call pmi.diagnose again.")
        return self._problem

    def summary(self) -> Summary:
        """The tables and the warnings, as text that notebooks show as HTML.

        Returns
        -------
        Summary
            A string that also has an HTML form.
        """
        tables = {"Draws": self.draws, "Classical estimate": self.parameters, "Statistics": self.statistics}
        if not self.sensitivity.empty:
            leading = pd.DataFrame([_leading(row) for _, row in self.sensitivity.iterrows()], self.sensitivity.index)
            tables["Statistics that move each estimate most, in standard errors per sd"] = leading.fillna("")
        facts = self._facts | {"Warnings": str(len(self.warnings) or "none")}
        return Summary.build(
            "Diagnosis", facts, {k: t for k, t in tables.items() if not t.empty}, self.warnings, "Warning"
        )

    def _require_statistics(self) -> None:
        if self.sensitivity.empty:
            raise InputError("This plot needs a quadratic block with continuous parameters.")

    def plot_statistics(self, ax: "Axes | None" = None) -> Figure:
        """Each statistic's discrepancy, against the range that chance would leave.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        self._require_statistics()
        return plots.statistics(self.statistics, ax)

    def plot_sensitivity(self, ax: "Axes | None" = None) -> Figure:
        """``sensitivity`` as a heat map.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        self._require_statistics()
        return plots.sensitivity(self.sensitivity, ax)

    def plot_draws(self, ax: "Axes | None" = None) -> Figure:
        """The draws, the raw ones if they were corrected, and the classical normal, each scaled to the same height.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        if not self._samples:
            raise InputError("This plot needs draws. Pass them to pmi.diagnose in place of the Fit.")
        return plots.draws(self._samples, self.fit and self.fit.params, self.fit and self.fit.std_errors, ax)

    def _lines(self, names: Sequence[str] | None, width: float) -> dict[str, tuple[Array, Array]]:
        """For each parameter, a grid and the points along it through the estimate."""
        space = self._live_problem.space
        if self.fit is None:
            raise InputError("This plot needs a point estimate, which this model does not have.")
        positions = space.boxed_positions()
        names = listed_names(names, default=positions)
        if unknown := [name for name in names if name not in positions]:
            raise InputError(f"{quoted(unknown)} cannot be moved alone. Choose among {quoted(positions)}.")
        x = space.from_natural(self.fit.params.to_numpy())
        lines = {}
        for name in names:
            j = positions[name]
            half_width = width * np.fmin(self.fit.std_errors[name], space.box.scale[j])
            down, up = (min(half_width, _EXTRA_ROOM * room[j]) for room in space.box.room(x))
            grid = np.union1d(np.linspace(x[j] - down, x[j] + up, _GRID_POINTS), x[j])
            lines[name] = grid, np.where(np.arange(space.size) == j, grid[:, None], x)
        return lines

    def plot_binding(self, parameters: Sequence[str] | None = None, statistics: Sequence[str] | None = None) -> Figure:
        """The model's statistics as each parameter moves alone, against the data's.

        By default it shows the six statistics to which the estimates are most sensitive.

        Parameters
        ----------
        parameters
            The names of the parameters to move; by default all.
        statistics
            The names of the statistics to show.

        Returns
        -------
        Figure
            The figure.
        """
        self._require_statistics()
        table = self.statistics
        criterion = self._live_problem.criterion(priors=False).with_fixed_weights()
        factors = criterion.standard_errors
        table = table.assign(observed=table["observed"].fillna(0.0) if "observed" in table else 0.0)
        if statistics is None:
            statistics = table.index[np.sort(np.argsort(-self.sensitivity.abs().max().to_numpy())[:_STATISTICS_SHOWN])]
        if unknown := [name for name in statistics if name not in table.index]:
            raise InputError(f"There is no statistic {quoted(unknown)}; the model has {quoted(table.index)}.")
        curves = {
            name: table["observed"] - pd.DataFrame(criterion.standardized(points) * factors, grid, table.index)
            for name, (grid, points) in self._lines(parameters, _BINDING_WIDTH).items()
        }
        return plots.binding(curves, table.loc[list(statistics)], self.parameters["estimate"])

    def plot_slices(self, parameters: Sequence[str] | None = None, ax: "Axes | None" = None) -> Figure:
        """The criterion as each parameter moves alone. Kinks, steps and flat stretches show here.

        Parameters
        ----------
        parameters
            The names of the parameters to move; by default all.
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        objective = self._live_problem.criterion(priors=False).objective()
        curves = {}
        for name, (grid, points) in self._lines(parameters, _SLICE_WIDTH).items():
            values = 2 * objective.evaluate(points)
            curve = pd.Series(values - values[np.abs(grid - self.parameters["estimate"][name]).argmin()], grid)
            curves[name] = curve.replace(np.inf, np.nan)
        return plots.slices(curves, ax)


def _leading(sensitivities: pd.Series) -> dict[str, str]:
    """The three largest, by rank. A parameter without a standard error has none."""
    names = sensitivities.abs().dropna().nlargest(3).index
    ranked = zip(["first", "second", "third"], names, strict=False)
    return {rank: f"{name} {sensitivities[name]:+.2f}" for rank, name in ranked}


def diagnose(idata: InferenceData | Fit, *, model: Model | None = None) -> Diagnosis:
    """Check draws, or a ``Fit``, against their model. The report prints as text, and as HTML in a notebook.

    It covers convergence, the fit of each statistic, the J test, identification, sensitivity, simulation noise, failed
    evaluations, and whether the draws agree with the classical estimate. It costs about one local search.

    Parameters
    ----------
    idata
        Draws, or a ``Fit``.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    Diagnosis
        The report, with its tables, warnings and plots.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Uniform("mean", -5, 5)
    ...     block = MinimumDistance("m", [mean, mean], observed=[1.0, 1.1], covariance=[0.01, 0.01], nobs=100)
    ...     report = pmi.diagnose(pmi.fit())
    >>> report.warnings
    ()
    """
    caller = "pmi.diagnose"
    posterior = None if isinstance(idata, Fit) else posterior_of(idata, caller)
    problem = Problem(model, caller, quadratic=False)
    space = problem.space
    groups = to_groups(idata) if is_inference_data(idata) else {}
    check_same_target(problem, groups.get("constant_data"))
    facts = {
        b.name: b.describe() for b in [*problem.blocks, *problem.likelihoods, *problem.inequalities, *problem.penalties]
    }
    failures = int(idata.failures if posterior is None else posterior.attrs.get("failed_evaluations", problem.failures))
    points = points_at(space, idata, None, caller)
    classical = None
    draws, statistics = pd.DataFrame(), pd.DataFrame()
    samples = {}
    with collected_warnings() as warnings:
        problem.warn_of_shared_data()
        if problem.inequalities:
            facts["Intervals"] = "The draws only locate a set. For intervals use pmi.identified_set."
            statistics = _slack(problem, points)
        elif not space.discrete:
            classical = analyse(problem, points, _intervals_of(idata, posterior))
            facts["J test"] = str(classical.fit.j_test)
            statistics = classical.statistics
    if posterior is not None:
        corrected = "quasi_posterior" in groups
        by_label = (
            {"raw draws": groups["quasi_posterior"], "corrected draws": posterior}
            if corrected
            else {"draws": posterior}
        )
        samples = {label: _table_of(space, group) for label, group in by_label.items()}
        draws = describe_draws(list(samples.values())[-1], posterior.sizes["chain"])
        facts["Sampler"] = describe_sampler(posterior)
        warnings += judge_chains(draws, groups)
        warnings += judge_spread(problem, draws, classical, corrected)
        if classical is None:
            warnings += predictive.concerns(problem, posterior)
    facts["Failures"] = f"{failures} evaluations gave no finite result"
    if failures and len(points) > 1 and not space.discrete:
        warnings += judge_failures(problem, points)
    empty = pd.DataFrame()
    return Diagnosis(
        warnings=tuple(dict.fromkeys([*warnings, *(classical.warnings if classical else [])])),
        draws=draws,
        parameters=classical.parameters if classical else empty,
        statistics=statistics,
        sensitivity=classical.sensitivity if classical else empty,
        failures=failures,
        fit=classical.fit if classical else None,
        _facts=facts,
        _problem=problem,
        _samples=samples,
    )


def _intervals_of(result: InferenceData | Fit, posterior: xr.Dataset | None) -> Intervals:
    calibrated = (
        result.calibration is not None if posterior is None else posterior.attrs.get("intervals") == "calibrated"
    )
    return "calibrated" if calibrated else "asymptotic"


def _slack(problem: Problem, points: Array) -> pd.DataFrame:
    """The range of each inequality's t statistic over the draws. One that stays high never binds."""
    tables = []
    for block in problem.inequalities:
        t = problem.space.function([block.tensor("t")], batched=True)(evenly_spaced(points, _INEQUALITY_DRAWS))[0]
        tables.append(pd.DataFrame({"least t": t.min(axis=0), "largest t": t.max(axis=0)}, block.statistics))
    return pd.concat(tables)


def _table_of(space: Space, draws: xr.Dataset) -> pd.DataFrame:
    points = points_of(space, draws, "pmi.diagnose").reshape(-1, space.size)
    return pd.DataFrame(space.natural(points), columns=space.labels)
