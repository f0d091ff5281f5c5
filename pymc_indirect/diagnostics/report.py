"""One report on a model's blocks and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd

from pymc_indirect._blocks.criterion import rest_of_model
from pymc_indirect._compat import is_inference_data, to_groups
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import Fit, Summarized, Summary
from pymc_indirect._graph.draws import points_at, points_of, posterior_of
from pymc_indirect._plots import diagnosis as plots
from pymc_indirect._sampling import predictive
from pymc_indirect._sampling.sandwich import check_same_target, reason_to_correct
from pymc_indirect._typing import Array, Figure, InferenceData, Model
from pymc_indirect._validation import collected_warnings, quoted
from pymc_indirect.diagnostics.classical import Classical, analyse
from pymc_indirect.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Summarized):
    """What ``pmi.diagnose`` finds. A table that does not apply to the model is empty."""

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
    _facts: dict[str, str]
    _problem: Problem
    _samples: dict[str, pd.DataFrame]

    def summary(self) -> Summary:
        tables = {"Draws": self.draws, "Classical estimate": self.parameters, "Statistics": self.statistics}
        if not self.sensitivity.empty:
            tables["Statistics that move each estimate most, in standard errors per sd"] = (
                pd.DataFrame([_leading(row) for _, row in self.sensitivity.iterrows()], self.sensitivity.index)
                .rename(columns=dict(enumerate(["first", "second", "third"])))
                .fillna("")
            )
        facts = self._facts | {"Warnings": str(len(self.warnings) or "none")}
        return Summary.build(
            "Diagnosis", facts, {k: t for k, t in tables.items() if not t.empty}, self.warnings, "Warning"
        )

    def _require_statistics(self) -> None:
        if self.sensitivity.empty:
            raise InputError("This plot needs a quadratic block with continuous parameters.")

    def plot_statistics(self) -> Figure:
        """Each statistic's discrepancy, against the range that chance would leave."""
        self._require_statistics()
        return plots.statistics(self.statistics)

    def plot_sensitivity(self) -> Figure:
        """``sensitivity`` as a heat map."""
        self._require_statistics()
        return plots.sensitivity(self.sensitivity)

    def plot_draws(self) -> Figure:
        """The draws, the raw ones if they were corrected, and the classical normal, each scaled to the same height."""
        if not self._samples:
            raise InputError("This plot needs draws. Pass them to pmi.diagnose in place of the Fit.")
        return plots.draws(self._samples, self.fit and self.fit.params, self.fit and self.fit.std_errors)

    def _lines(self, names: Sequence[str] | None, width: float) -> dict[str, tuple[Array, Array]]:
        """For each parameter, a grid and the points along it through the estimate."""
        space = self._problem.space
        if self.fit is None:
            raise InputError("This plot needs a point estimate, which this model does not have.")
        boxed = [name for name in space.names(~space.transformed) if name in space.labels]
        names = boxed if names is None else [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in boxed]:
            raise InputError(f"{quoted(unknown)} cannot be moved alone. Choose among {quoted(boxed)}.")
        x, lines = space.from_natural(self.fit.params.to_numpy()), {}
        for name in names:
            j = np.flatnonzero(~space.transformed)[boxed.index(name)]
            reach = width * np.fmin(self.fit.std_errors[name], space.box.scale[j])
            down, up = (min(reach, 1.1 * room[j]) for room in space.box.room(x))
            grid = np.union1d(np.linspace(x[j] - down, x[j] + up, 40), x[j])
            lines[name] = grid, np.where(np.arange(space.size) == j, grid[:, None], x)
        return lines

    def plot_binding(self, parameters: Sequence[str] | None = None, statistics: Sequence[str] | None = None) -> Figure:
        """The model's statistics as each parameter moves alone, against the data's.

        By default it shows the six statistics to which the estimates are most sensitive.
        """
        self._require_statistics()
        table, criterion = self.statistics, self._problem.criterion(priors=False)
        criterion = criterion.frozen([block.get("covariance") for block in self._problem.blocks])
        factors = np.concatenate([term.sd / np.sqrt(term.block.nobs) for term in criterion.terms])
        table = table.assign(observed=table["observed"].fillna(0.0) if "observed" in table else 0.0)
        if statistics is None:
            statistics = table.index[np.sort(np.argsort(-self.sensitivity.abs().max().to_numpy())[:6])]
        if unknown := [name for name in statistics if name not in table.index]:
            raise InputError(f"There is no statistic {quoted(unknown)}; the model has {quoted(table.index)}.")
        curves = {
            name: table["observed"] - pd.DataFrame(criterion.standardized(points) * factors, grid, table.index)
            for name, (grid, points) in self._lines(parameters, 4).items()
        }
        return plots.binding(curves, table.loc[list(statistics)], self.parameters["estimate"])

    def plot_slices(self, parameters: Sequence[str] | None = None) -> Figure:
        """The criterion as each parameter moves alone. Kinks, steps and flat stretches show here."""
        objective, curves = self._problem.criterion(priors=False).objective(), {}
        for name, (grid, points) in self._lines(parameters, 3).items():
            values = 2 * objective.values(points, objective.standardized(points))
            curve = pd.Series(values - values[np.abs(grid - self.parameters["estimate"][name]).argmin()], grid)
            curves[name] = curve.replace(np.inf, np.nan)
        return plots.slices(curves)


def _leading(row: pd.Series) -> list[str]:
    return [f"{name} {row[name]:+.2f}" for name in row.abs().dropna().nlargest(3).index]


def diagnose(idata: InferenceData | Fit, *, model: Model = None) -> Diagnosis:
    """Check draws, or a ``Fit``, against their model. The report prints as text, and as HTML in a notebook.

    It covers convergence, the fit of each statistic, the J test, identification, sensitivity, simulation noise, failed
    evaluations, and whether the draws agree with the classical estimate. It costs about one local search.
    """
    caller = "pmi.diagnose"
    posterior = None if isinstance(idata, Fit) else posterior_of(idata, caller)
    problem = Problem(model, caller, quadratic=False)
    space, groups = problem.space, to_groups(idata) if is_inference_data(idata) else {}
    check_same_target(problem, groups.get("constant_data"))
    facts = {
        b.name: b.describe() for b in [*problem.blocks, *problem.likelihoods, *problem.inequalities, *problem.penalties]
    }
    failures = int(idata.failures if posterior is None else posterior.attrs.get("failed_evaluations", problem.failures))
    points, classical = points_at(space, idata, None, caller), None
    draws, statistics, samples = pd.DataFrame(), pd.DataFrame(), {}
    with collected_warnings() as warnings:
        problem.warn_of_shared_data()
        if problem.inequalities:
            facts["Intervals"] = "The draws only locate a set. For intervals use pmi.identified_set."
            statistics = _slack(problem, points)
        elif not space.discrete:
            classical = analyse(problem, points)
            facts["J test"], statistics = str(classical.fit.j_test), classical.statistics
    if posterior is not None:
        named = {
            "raw draws": "quasi_posterior",
            "corrected draws" if "quasi_posterior" in groups else "draws": "posterior",
        }
        samples = {
            label: pd.DataFrame(
                space.natural(points_of(space, groups[name], caller).reshape(-1, space.size)), columns=space.labels
            )
            for label, name in named.items()
            if name in groups
        }
        draws = _describe(list(samples.values())[-1], posterior.sizes["chain"])
        facts["Sampler"] = _sampler(posterior)
        warnings += _judge_chains(draws, groups) + _judge_spread(problem, draws, classical, "quasi_posterior" in groups)
        warnings += [] if classical else predictive.concerns(problem, posterior)
    facts["Failures"] = f"{failures} evaluations gave no finite result"
    if failures and len(points) > 1 and not space.discrete:
        warnings += _judge_failures(problem, points)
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


def _slack(problem: Problem, points: Array) -> pd.DataFrame:
    """The range of each inequality's t statistic over the draws. One that stays high never binds."""
    tables = []
    for block in problem.inequalities:
        t = problem.space.function([block.tensor("t")], batched=True)(points[:: max(len(points) // 300, 1)])[0]
        tables.append(pd.DataFrame({"least t": t.min(axis=0), "largest t": t.max(axis=0)}, block.statistics))
    return pd.concat(tables)


def _sampler(posterior: Any) -> str:
    attrs = posterior.attrs
    method = attrs.get("sampling_method") or attrs.get("inference_library", "unknown")
    cost = f"; {attrs['evaluations']} evaluations" if "evaluations" in attrs else ""
    size = f"{posterior.sizes['chain']} chains of {posterior.sizes['draw']} draws"
    return f"{method}, {size}{cost}; sandwich {attrs.get('sandwich', 'not applied')}"


def _describe(sample: pd.DataFrame, chains: int) -> pd.DataFrame:
    table = pd.DataFrame(
        {"mean": sample.mean(), "sd": sample.std(), "skewness": sample.skew(), "kurtosis": sample.kurt()}
    )
    columns = [column.to_numpy().reshape(chains, -1) for _, column in sample.items()]
    with np.errstate(all="ignore"):
        table["r_hat"] = [float(az.rhat(column)) if chains > 1 else np.nan for column in columns]
        table["ess_bulk"] = [float(az.ess(column)) for column in columns]
        table["ess_tail"] = [float(az.ess(column, method="tail", prob=(0.05, 0.95))) for column in columns]
    return table.round({"ess_bulk": 0, "ess_tail": 0})


def _judge_chains(draws: pd.DataFrame, groups: dict[str, Any]) -> list[str]:
    found, stats = [], groups.get("sample_stats", {})
    if len(names := draws.index[draws["r_hat"] > 1.01]):
        found.append(
            f"The chains disagree about {quoted(names)} (R-hat above 1.01). Draw more, and look for other modes."
        )
    if len(names := draws.index[~(draws[["ess_bulk", "ess_tail"]].min(axis=1) >= 400) & (draws["sd"] > 0)]):
        found.append(f"The effective size of {quoted(names)} is under 400, too few for an interval. Draw more.")
    if len(names := draws.index[~(draws["sd"] > 0)]):
        found.append(f"The sampler never moved {quoted(names)}. Use pmi.sample, or another method.")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        found.append(f'{count} trajectories diverged, so a region may be missed. Compare with method="metropolis".')
    return found


def _judge_spread(problem: Problem, draws: pd.DataFrame, classical: Classical | None, corrected: bool) -> list[str]:
    if (reason := reason_to_correct(problem)) and not corrected:
        return [f"The draws' spread is not the estimator's, because {reason}. Apply pmi.sandwich."]
    if classical is None:
        return []
    found, fit = [], classical.fit
    # A uniform law has the excess kurtosis -1.2, and two separate modes go below it.
    if len(names := draws.index[(draws["skewness"].abs() > 1) | ~draws["kurtosis"].between(-1, 4)]):
        found.append(
            f"The draws of {quoted(names)} are far from normal, so the classical interval is unreliable. Report "
            "quantiles of the draws, and look at plot_draws()."
        )
    ratio, shift = draws["sd"] / fit.std_errors, (draws["mean"] - fit.params).abs() / fit.std_errors
    apart = (~ratio.between(0.7, 1 / 0.7) | (shift > 1)) & np.isfinite(fit.std_errors)
    if apart.any():
        worst = np.log(ratio[apart]).abs().idxmax()
        advice = (
            "Check whether the prior or a bound is the cause"
            + ", and if not trust the sandwich errors of pmi.fit" * (not problem.blocks)
        )
        found.append(
            f'The draws of {quoted(draws.index[apart])} disagree with the classical estimate: for "{worst}" their sd '
            f"is {ratio[worst]:.2f} times the standard error, and their mean {shift[worst]:.1f} errors away. {advice}."
        )
    return found


def _judge_failures(problem: Problem, points: Array) -> list[str]:
    """Failures far out in the prior are harmless. Those among the draws' own scatter cut the intervals."""
    space, mean = problem.space, points.mean(axis=0)
    probes = mean - 1.2 * (points[:: max(len(points) // 60, 1)] - mean)
    if not len(probes := probes[space.box.contains(probes)]):
        return []
    failed = np.isnan(problem.criterion(priors=False).standardized(probes)[:, 0])
    if problem.likelihoods and (rest := rest_of_model(space, priors=False, penalties=False)):
        failed |= ~np.isfinite(rest(probes))
    if failed.mean() < 0.03:
        return []
    return [
        f"The model fails at {failed.mean():.0%} of points tried near the draws, which cuts them off like a prior "
        f"bound. If those values are not truly impossible, mend the simulator or the solution there."
    ]
