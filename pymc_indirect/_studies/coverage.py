"""``pmi.check_coverage``: whether a result's intervals cover for its own model and sample size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_indirect._fitting.fit import fit
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import CORRECTION, Fit
from pymc_indirect._graph.draws import points_at, posterior_of
from pymc_indirect._messages import quoted
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._sampling.sample import sample
from pymc_indirect._studies.monte_carlo import monte_carlo
from pymc_indirect._studies.new_data import own_simulation
from pymc_indirect._studies.results import MonteCarlo
from pymc_indirect._typing import FitIntervals, Intervals, PathLike, Seed
from pymc_indirect.typing import Axes, InferenceData, Model

_TOLERATED_MISSES = 2
"""Intervals pass if they are shown to miss at most this many times as often as they claim: 10% at the 95% level."""


@dataclass(frozen=True, repr=False, eq=False)
class CoverageCheck(Summarized):
    """What ``pmi.check_coverage`` finds."""

    table: pd.DataFrame
    """By kind of interval and parameter: the ``coverage``, its 95% Wilson interval ``lower`` to ``upper``, the share of
    data sets that were ``warned`` of, the ``median width``, and a ``verdict``."""
    study: MonteCarlo
    """The study behind it."""

    def summary(self) -> Summary:
        """The table and its verdicts, as text that notebooks show as HTML.

        Returns
        -------
        Summary
            A string that also has an HTML form.
        """
        study = self.study
        facts = {"Data sets": f"{study.replications}, seed {study.random_seed}; {100 * study.prob:g}% intervals"}
        notes = []
        for kind, rows in self.table.groupby(level="intervals", sort=False):
            verdicts = rows["verdict"].droplevel("intervals")
            if len(short := verdicts.index[verdicts == "too short"]):
                notes.append(f"The {kind} intervals of {quoted(short)} cover less often than they claim.")
            if len(unclear := verdicts.index[verdicts == "unclear"]):
                notes.append(f"More replications are needed to judge the {kind} intervals of {quoted(unclear)}.")
        return Summary.build("Coverage at the estimate", facts, {"": self.table}, notes)

    def plot(self, ax: "Axes | None" = None) -> Figure:
        """Each interval's coverage against the level that it claims.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        return self.study.plot(ax)


def check_coverage(
    result: Fit | InferenceData,
    replications: int = 400,
    *,
    prob: float = 0.95,
    priors: bool = False,
    data: Callable[[np.random.Generator], Any] | None = None,
    n_jobs: int | None = None,
    random_seed: Seed = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
    model: Model | None = None,
) -> CoverageCheck:
    """Simulate data sets at the estimate, estimate each again, and count how often the intervals cover.

    For a ``Fit`` of quadratic blocks, both asymptotic and calibrated intervals are tried, and Windmeijer's if the fit
    has them. For draws, it samples again with their kind of interval. The data come from the model, so this cannot
    show what a wrong model does to coverage.

    Parameters
    ----------
    result
        A ``Fit`` or draws, from this model.
    replications
        The number of data sets.
    prob
        The probability that an interval or a set should cover.
    priors
        As given to ``pmi.fit``.
    data
        For a model that cannot simulate: ``data(rng)`` makes one data set at the estimate. This and the remaining
        arguments are those of :func:`monte_carlo`.
    n_jobs
        The number of workers. By default it is all cores, or what ``joblib.parallel_config`` says.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    checkpoint
        A folder that keeps finished work, from which the same call resumes.
    progressbar
        Whether to show progress.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    CoverageCheck
        The coverage of each interval, with a verdict.
    """
    caller = "pmi.check_coverage"
    problem = Problem(model, caller, quadratic=False)
    problem.require_point_identification(caller)
    estimators: dict[str, Any]
    if isinstance(result, Fit):
        truth = result.params
        kinds: list[FitIntervals] = ["asymptotic", "calibrated"] if problem.blocks else ["asymptotic"]
        if CORRECTION in result.details:
            kinds.append("windmeijer")
        estimators = {kind: partial(_fit, kind, priors) for kind in kinds}
    else:
        kind = posterior_of(result, caller).attrs.get("intervals", "asymptotic")
        space = problem.space
        truth = pd.Series(space.natural(points_at(space, result, 0, caller))[0], space.labels)
        estimators = {kind: partial(_sample, kind)}

    study = monte_carlo(
        truth,
        replications,
        estimator=estimators,
        data=data or own_simulation(problem.model, truth, caller),
        prob=prob,
        n_jobs=n_jobs,
        random_seed=random_seed,
        checkpoint=checkpoint,
        progressbar=progressbar,
        model=problem.model,
    )
    return CoverageCheck(_table(study), study)


def _fit(intervals: FitIntervals, priors: bool, data: Any, seed: int) -> Fit:
    return fit(intervals=intervals, priors=priors)


def _sample(intervals: Intervals, data: Any, seed: int) -> InferenceData:
    return sample(intervals=intervals, repeated=True, random_seed=seed)


def _table(study: MonteCarlo) -> pd.DataFrame:
    figures = study.table.dropna(subset="coverage")
    table = figures[["coverage", "coverage_lower", "coverage_upper"]].set_axis(["coverage", "lower", "upper"], axis=1)
    warned = study.messages.query("kind == 'warning'").groupby("estimator")["replication"].nunique()
    widths = (study.results["upper"] - study.results["lower"]).groupby(["estimator", "parameter"]).median()
    table["warned"] = (
        warned.reindex(table.index.get_level_values("estimator"), fill_value=0).to_numpy() / study.replications
    )
    table["median width"] = widths
    enough = 1 - _TOLERATED_MISSES * (1 - study.prob)
    conditions = [table["lower"] >= enough, table["upper"] < study.prob]
    table["verdict"] = np.select(conditions, ["covers", "too short"], "unclear")
    return table.rename_axis(["intervals", "parameter"])
