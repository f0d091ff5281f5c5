"""What ``pmi.monte_carlo`` returns: bias, error and coverage, each with its Monte Carlo standard error."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from pymc_indirect._messages import quoted, warn
from pymc_indirect._plots import results as plots
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._studies.records import NUMBERS
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Figure

_MOST_NOTES = 5
"""A summary shows this many kinds of message, the most frequent ones."""


@dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo(Summarized):
    """The results of a study. With one estimator, tables have no ``estimator`` level."""

    results: pd.DataFrame
    """``estimate``, ``std_error``, ``lower`` and ``upper``, by replication, estimator and parameter."""
    table: pd.DataFrame
    """Bias, sd, RMSE and coverage among the replications that worked, and the share of ``failures``. Each has its
    Monte Carlo standard error in a column ending in ``_mcse``, and coverage has a 95% Wilson interval too."""
    rates: pd.DataFrame
    """How often tests reject at the level 1 - ``prob``, and the means of plain numbers that estimators return."""
    messages: pd.DataFrame
    """Each failure and warning, with its replication."""
    replications: int
    prob: float
    random_seed: int

    def summary(self) -> Summary:
        facts = {"Replications": f"{self.replications}, seed {self.random_seed}; {100 * self.prob:g}% intervals"}
        facts |= {str(name): f"{row['rate']:.4g} (mcse {row['rate_mcse']:.2g})" for name, row in self.rates.iterrows()}
        # Messages that differ only in their numbers are one kind.
        kinds = self.messages.groupby([self.messages["kind"], self.messages["message"].map(_without_numbers)])
        notes = sorted(kinds, key=lambda pair: -len(pair[1]))[:_MOST_NOTES]
        texts = [
            f"{rows['replication'].nunique()} replications had a {key[0]} like: {rows['message'].iloc[0]}"
            for key, rows in notes
        ]
        return Summary.build("Monte Carlo study", facts, {"": self.table}, texts)

    def plot(self) -> Figure:
        """Each interval's coverage against ``prob``."""
        if not len(table := self.table.dropna(subset="coverage")):
            raise InputError("The study has no coverage to plot: its estimators gave no intervals for the true values.")
        return plots.coverage(table, self.prob)


def _without_numbers(message: str) -> str:
    return re.sub(r"[-+\d.e]*\d", "", message)


_FIGURES = (
    ["truth"]
    + [f"{name}{suffix}" for name in ("bias", "sd", "rmse", "coverage", "failures") for suffix in ("", "_mcse")]
    + ["coverage_lower", "coverage_upper"]
)


def _mean_and_mcse(values: pd.Series) -> tuple[float, float]:
    if not len(values):
        return np.nan, np.nan
    return values.mean(), values.std() / np.sqrt(len(values))


def _figures(rows: pd.DataFrame, truth: float, replications: int) -> dict[str, float]:
    """For one estimator and one parameter."""
    worked = rows[np.isfinite(rows["estimate"])]
    errors = worked["estimate"] - truth
    figures = {"truth": truth}
    figures["bias"], figures["bias_mcse"] = _mean_and_mcse(errors)

    figures["sd"] = worked["estimate"].std()
    figures["sd_mcse"] = figures["sd"] * np.sqrt(max(worked["estimate"].kurt() + 2, 0) / 4 / max(len(worked), 1))
    mse, mse_mcse = _mean_and_mcse(errors**2)
    figures["rmse"] = np.sqrt(mse)
    figures["rmse_mcse"] = mse_mcse / (2 * np.sqrt(mse) or 1)

    intervals = worked.dropna(subset=["lower", "upper"]) if np.isfinite(truth) else worked[:0]
    covers = (intervals["lower"] <= truth) & (truth <= intervals["upper"])
    figures["coverage"], figures["coverage_mcse"] = _mean_and_mcse(covers)
    if len(covers):
        wilson = binomtest(int(covers.sum()), len(covers)).proportion_ci(method="wilson")
        figures["coverage_lower"], figures["coverage_upper"] = wilson
    figures["failures"] = failures = 1 - len(worked) / replications
    figures["failures_mcse"] = np.sqrt(failures * (1 - failures) / replications)
    return figures


def tabulate(records: pd.DataFrame, truth: pd.Series, replications: int, prob: float, seed: int) -> MonteCarlo:
    results = records[records["kind"] == "estimate"].rename(columns={"name": "parameter"})
    if len(truth) and len(results) and not truth.index.isin(results["parameter"]).any():
        warn(f"pmi.monte_carlo: truth names none of the estimates, which are {quoted(results['parameter'].unique())}.")
    figures = {
        (estimator, parameter): _figures(rows, truth.get(parameter, np.nan), replications)
        for (estimator, parameter), rows in results.groupby(["estimator", "parameter"], sort=False)
    }
    index = pd.MultiIndex.from_tuples(list(figures), names=["estimator", "parameter"])
    table = pd.DataFrame(list(figures.values()), index, _FIGURES)
    results = results.set_index(["replication", "estimator", "parameter"])[NUMBERS]
    if set(index.get_level_values("estimator")) == {""}:
        table, results = table.droplevel("estimator"), results.droplevel("estimator")

    by_estimator = records[records["kind"] == "rate"].groupby("estimator", sort=False)["estimate"]
    rates = {estimator: _mean_and_mcse(values) for estimator, values in by_estimator}
    messages = records.loc[records["kind"].isin(["failure", "warning"]), ["replication", "estimator", "kind", "name"]]
    return MonteCarlo(
        results=results,
        table=table,
        rates=pd.DataFrame.from_dict(rates, orient="index", columns=["rate", "rate_mcse"]),
        messages=messages.rename(columns={"name": "message"}).reset_index(drop=True),
        replications=replications,
        prob=prob,
        random_seed=seed,
    )
