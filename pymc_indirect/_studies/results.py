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
from pymc_indirect._tables import Table, aligned, cell, first_column, number_format
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Figure

_SUMMARY_DIGITS = 4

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
    """The number of data sets."""
    prob: float
    """The level that the intervals claim."""
    random_seed: int
    """The seed that repeats the study."""
    tests: tuple[str, ...] = ()
    """The rows of ``rates`` that are rejections, and not means."""

    def summary(self) -> Summary:
        """The study's figures and its most frequent warnings, as text that notebooks show as HTML.

        Returns
        -------
        Summary
            A string that also has an HTML form.
        """
        facts = {"Replications": f"{self.replications}, seed {self.random_seed}; {100 * self.prob:g}% intervals"}
        for name, (rate, mcse) in self.rates.iterrows():
            if name in self.tests:
                level = f"{100 * (1 - self.prob):g}%"
                facts[name] = f"rejects at {level} in {rate:.1%} of the data sets (Monte Carlo error {mcse:.1%})"
            else:
                facts[str(name)] = f"has the mean {rate:.4g} (Monte Carlo error {mcse:.2g})"
        # Messages that differ only in their numbers are one kind.
        kinds = self.messages.groupby([self.messages["kind"], self.messages["message"].map(_without_numbers)])
        notes = sorted(kinds, key=lambda pair: -len(pair[1]))[:_MOST_NOTES]
        texts = [
            f"{rows['replication'].nunique()} replications had a {key[0]} like: {rows['message'].iloc[0]}"
            for key, rows in notes
        ]
        return Summary.build("Monte Carlo study", facts, {"": aligned(self._cells(_SUMMARY_DIGITS))}, texts)

    def to_table(self, *, digits: int = 3) -> Table:
        """Bias, spread and coverage by parameter; and how often the tests reject.

        Parameters
        ----------
        digits
            The number of decimals. A row gets more if its standard error would keep fewer than two digits.

        Returns
        -------
        Table
            It prints as text, and has ``to_html`` and ``to_latex``.
        """
        cells = self._cells(count(digits, "digits", 0))
        facts = {"Data sets": str(self.replications)}
        for name, rate in self.rates["rate"].items():
            facts |= (
                {f"{name} rejects, %": f"{100 * rate:.1f}"} if name in self.tests else {f"{name}, mean": f"{rate:.3g}"}
            )
        note = (
            f"Intervals claim {100 * self.prob:g}%, and tests have the level {100 * (1 - self.prob):g}%. "
            "Each MC error is the Monte Carlo standard error of the figure to its left."
        )
        return Table(cells, first_column(facts, cells.columns), [note])

    def _cells(self, digits: int) -> pd.DataFrame:
        rows = []
        for _, row in self.table.iterrows():
            form = number_format(row["sd"], digits)
            sizes = [cell(row[name], form) for name in ("truth", "bias", "bias_mcse", "sd", "rmse")]
            rows.append(sizes + [cell(100 * row[name], ".1f") for name in ("coverage", "coverage_mcse", "failures")])
        headings = ["truth", "bias", "MC error", "sd", "RMSE", "covers, %", "MC error, %", "fails, %"]
        return pd.DataFrame(rows, self.table.index, headings)

    def plot(self, ax: "Axes | None" = None) -> Figure:
        """Each interval's coverage against ``prob``.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        if not len(table := self.table.dropna(subset="coverage")):
            raise InputError("The study has no coverage to plot: its estimators gave no intervals for the true values.")
        return plots.coverage(table, self.prob, ax)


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
        tests=tuple(records.loc[(records["kind"] == "rate") & (records["name"] == "rejects"), "estimator"].unique()),
    )
