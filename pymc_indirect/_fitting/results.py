"""What ``pmi.fit`` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect._blocks.shared_sample import Origin
from pymc_indirect._fitting.given_effect import GivenEffect
from pymc_indirect._fitting.penalized import PenaltyEffect
from pymc_indirect._fitting.wald import Restriction, restriction_function, wald
from pymc_indirect._messages import quoted
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._tables import Table, aligned, cell, first_column, number_format, pvalue_cell
from pymc_indirect._validation import count, probability
from pymc_indirect.auxiliary import AuxiliaryFit
from pymc_indirect.errors import InputError

J_NULL = "the model matches all statistics"

CONSTRAINTS = "Constraints"
"""The key, among a fit's details, of those that bind."""

CORRECTION = "Correction"
"""The key of the sentence on Windmeijer's correction, which a fit has if that was asked for."""

_SUMMARY_DIGITS = 4

_NORMAL_DF = 1e4
"""More degrees of freedom than this are shown as infinite."""

_VISIBLE_BIAS = 1e-6
"""In standard errors. A smaller correction is rounding error."""


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is chi-squared with ``df`` degrees of freedom under ``null``."""

    stat: float
    """The test statistic."""
    df: int
    """Its degrees of freedom."""
    null: str
    """The hypothesis, in words."""
    invalid: str | None = None
    """Why the test does not apply, if it does not; ``pvalue`` is then NaN."""
    variance_df: float = np.inf
    """The degrees of freedom of a calibrated variance. If they are finite, the law is Hotelling's."""

    @property
    def pvalue(self) -> float:
        """The chance of a statistic at least this large, if the null is true."""
        if self.invalid:
            return np.nan
        if np.isinf(self.variance_df):
            return float(special.chdtrc(self.df, self.stat))
        denominator_df = max(self.variance_df - self.df + 1, 1)
        return float(special.fdtrc(self.df, denominator_df, self.stat * denominator_df / (self.variance_df * self.df)))

    def __str__(self) -> str:
        if self.invalid:
            return f"does not apply: {self.invalid}"
        df = self.df if np.isinf(self.variance_df) else f"{self.df} and {self.variance_df:.3g}"
        return f"{self.stat:.4g} on {df} df, p = {self.pvalue:.3g} (null: {self.null})"


@dataclass(frozen=True)
class NormalTest:
    """A test whose statistic is standard normal under ``null``."""

    stat: float
    """The z statistic."""
    null: str
    """The hypothesis, in words."""
    invalid: str | None = None
    """Why the test does not apply, if it does not; ``pvalue`` is then NaN."""

    @property
    def pvalue(self) -> float:
        """The chance of a statistic at least this far from zero, on either side, if the null is true."""
        return np.nan if self.invalid else float(2 * special.ndtr(-abs(self.stat)))

    def __str__(self) -> str:
        if self.invalid:
            return f"does not apply: {self.invalid}"
        return f"z = {self.stat:.4g}, p = {self.pvalue:.3g} (null: {self.null})"


def overidentification_test(stat: float, df: int) -> ChiSquareTest:
    """Hansen's (1982) test of the overidentifying restrictions."""
    return ChiSquareTest(stat, df, J_NULL, invalid=None if df > 0 else "no statistic is left over to test")


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarized):
    """A classical estimate with sandwich standard errors. It holds no model, and pickles."""

    params: pd.Series
    """The estimate, by parameter. Elements of a vector are labelled as in ``beta[educ]``."""
    cov: pd.DataFrame
    """The covariance of the estimate. A parameter that the data do not identify has infinite variance."""
    j_test: ChiSquareTest
    """Hansen's test of whether the model can match all the statistics at once."""
    statistics: pd.DataFrame
    """For each statistic: the discrepancy g and its standard deviation, and both sides where a block has them."""
    criterion: float
    """The sum over blocks of n g'Wg; or, if all are likelihoods, minus twice their log."""
    converged: bool
    """Whether the estimate passed the check: it is an exact, feasible evaluation, and the Newton step that is left is
    below 0.005 standard errors, or would gain no more than a jagged criterion's noise. ``details`` has the figures."""
    evaluations: int
    """How many parameter values it tried."""
    failures: int
    """How many evaluations of the search gave no finite statistics."""
    notes: tuple[str, ...] = ()
    """The warnings that the fit gave."""
    details: Mapping[str, str] = field(default_factory=dict)
    """How the fit was made: blocks, seeds, optimiser and variance formula."""
    replicates: pd.DataFrame | None = None
    """After ``pmi.bootstrap``, the estimate from each bootstrap sample."""
    penalty: PenaltyEffect | None = None
    """With a ``pmi.Penalty``: its bias, its regime, and which parameters rest on it."""
    auxiliary: tuple[AuxiliaryFit, ...] = ()
    """The blocks' estimated auxiliary models: constrained and FUNC estimates, multipliers, and what binds."""
    calibration: pd.DataFrame | None = None
    """Under ``intervals="calibrated"``: the ``bias-corrected`` estimate at which intervals and tests are centred, their
    degrees of freedom ``df``, and the ``asymptotic error``."""

    emulated: bool = False
    """Whether a block has a budget, so that the errors and the checks on them rest on an emulator."""
    nobs: Mapping[str, int] | None = None
    """The sample size of each block."""
    missed_chance: float = np.nan
    """The chance that the search missed an optimum whose criterion is lower by more than 4, from how often its
    descents agree. It is NaN after a search that was only local."""
    specification: Mapping[str, float | ChiSquareTest | NormalTest] | None = None
    """By name, the counts and tests that the blocks report themselves, such as a dynamic panel's tests of serial
    correlation. None if they have none."""

    given: GivenEffect | None = None
    """With a ``pmi.Given``: the given values, how the estimates move with them, and their share of each variance."""

    untargeted: pd.DataFrame | None = None
    """As ``statistics``, for those that stayed out of the criterion. Their ``sd`` allows for the estimation."""
    untargeted_test: ChiSquareTest = ChiSquareTest(np.nan, 0, "", invalid="no statistic is untargeted")
    """The joint test that the model matches those too."""
    _origin: Origin | None = None

    @property
    def given_sensitivity(self) -> pd.DataFrame:
        """The derivative of each estimate, in the rows, by each ``pmi.Given`` value, in the columns."""
        return pd.DataFrame(index=self.params.index, dtype=float) if self.given is None else self.given.sensitivity

    @property
    def std_errors(self) -> pd.Series:
        """The root of the diagonal of ``cov``, by parameter."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        """Normal confidence intervals, or t intervals if calibrated, in the columns ``lower`` and ``upper``.

        Under a penalty they take it to be centred at the truth, except for the parameters that it identifies,
        whose intervals come from the data alone.

        Parameters
        ----------
        prob
            The probability that an interval or a set should cover.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with a row for each parameter.
        """
        centre, errors = self._basis_of_intervals()
        tail = (1 + probability(prob)) / 2
        quantile = special.ndtri(tail) if self.calibration is None else special.stdtrit(self.calibration["df"], tail)
        margin = quantile * errors
        return pd.DataFrame({"lower": centre - margin, "upper": centre + margin})

    def _basis_of_intervals(self) -> tuple[pd.Series, pd.Series]:
        """Their centres and standard errors."""
        centre, errors = self._centre, self.std_errors
        if self.penalty is not None:
            from_data_alone = centre.index.isin(self.penalty.identified) | np.isinf(errors)
            centre = centre.mask(from_data_alone, self.penalty.debiased)
            errors = errors.mask(from_data_alone, self._data_errors)
        return centre, errors

    @property
    def _centre(self) -> pd.Series:
        return self.params if self.calibration is None else self.calibration["bias-corrected"]

    @property
    def _data_errors(self) -> pd.Series:
        assert self.penalty is not None
        return pd.Series(np.sqrt(np.diag(self.penalty.data_cov)), self.params.index, name="data-only error")

    def wald_test(self, restriction: Restriction, *, correct_bias: bool = True) -> ChiSquareTest:
        """Test restrictions on the parameters.

        Parameters
        ----------
        restriction
            A dict of values by name, or a function that takes a Series like ``params`` and returns the numbers that
            are zero under the null, such as ``lambda p: p["a"] * p["b"] - 1``.
        correct_bias
            Whether to remove a penalty's bias under the null. The test then holds however the penalty is centred.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and its p-value.
        """
        function, null = restriction_function(restriction, self.params.index)
        estimate, cov = self._centre, self.cov
        if self.penalty is not None and correct_bias:
            estimate, cov = self.penalty.debiased, self.penalty.data_cov
        stat, df, invalid, involved = wald(function, estimate.to_numpy(), cov.to_numpy())
        variance_df = np.inf if self.calibration is None else float(self.calibration["df"][involved].min())
        return ChiSquareTest(stat, df, null, invalid, variance_df)

    def summary(self, prob: float = 0.95) -> Summary:
        """Estimates, intervals and how they were made, as text that notebooks show as HTML.

        Parameters
        ----------
        prob
            The probability that an interval or a set should cover.

        Returns
        -------
        Summary
            A string that also has an HTML form.
        """
        extra = {}
        if self.calibration is not None:
            extra["asymptotic error"] = self.calibration["asymptotic error"]
        if self.penalty is not None:
            extra["data-only error"] = self._data_errors
        cells, explanations = self._cells(prob, _SUMMARY_DIGITS, extra)
        if self.calibration is not None:
            cells["df"] = [f"{df:.1f}" if df < _NORMAL_DF else "inf" for df in self.calibration["df"]]
        if self.penalty is not None:
            cells["penalty's share"] = [cell(share, ".3f") for share in self.penalty.share]
        facts = {**self.details, "J test": str(self.j_test)}
        for name, entry in (self.specification or {}).items():
            facts[name] = f"{entry:.4g}" if isinstance(entry, float) else str(entry)
        return Summary.build("Classical estimate", facts, {"": aligned(cells)}, [*self.notes, *explanations])

    def to_table(self, prob: float = 0.95, *, digits: int = 3) -> Table:
        """The estimates with their standard errors, tests of zero and intervals; and the model's counts and tests.

        Parameters
        ----------
        prob
            The probability that an interval or a set should cover.
        digits
            The number of decimals. A row gets more if its standard error would keep fewer than two digits.

        Returns
        -------
        Table
            It prints as text, and has ``to_html`` and ``to_latex``.
        """
        cells, notes = self._cells(prob, count(digits, "digits", 0), {})
        if self.calibration is not None:
            notes.append("Standard errors, p-values and intervals are calibrated by a jackknife, with t quantiles.")
        return Table(cells, first_column(self._facts(), cells.columns), notes + self._caveats())

    def _caveats(self) -> list[str]:
        """What a reader of the standard errors must know."""
        caveats = ["Standard errors rest on an emulator of the model."] if self.emulated else []
        return caveats + [self.details[key] for key in (CORRECTION, CONSTRAINTS) if key in self.details]

    def statistics_table(self, *, digits: int = 3) -> Table:
        """The matched statistics in the data and in the model, and how far apart they are.

        Parameters
        ----------
        digits
            The number of decimals. A row gets more if its standard error would keep fewer than two digits.

        Returns
        -------
        Table
            A row for each statistic.

        Raises
        ------
        InputError
            If the fit is of a likelihood.
        """
        if self.statistics.empty:
            raise InputError("This fit matches no statistics, since it maximises a likelihood.")
        headings = {"observed": "data", "implied": "model", "discrepancy": "difference", "sd": "std. error"}
        numbers = self.statistics[[name for name in headings if name in self.statistics]].dropna(axis=1, how="all")
        rows = []
        for _, row in numbers.iterrows():
            form = number_format(row["sd"], count(digits, "digits", 0))
            rows.append(
                [*(cell(value, form) for value in row), cell(row["discrepancy"] / (row["sd"] or np.nan), "z.2f")]
            )
        cells = pd.DataFrame(rows, numbers.index, [*(headings[name] for name in numbers), "ratio"])
        note = "The standard error is that of the difference at known parameters, and the ratio is of these two."
        return Table(cells, first_column(self._facts(), cells.columns), [note])

    def _facts(self) -> dict[str, str]:
        sizes = self.nobs or {}  # given moments without a sample size count as one observation
        facts = {"n" if len(sizes) == 1 else f"n, {name}": str(size) for name, size in sizes.items() if size > 1}
        if not (test := self.j_test).invalid:
            facts |= {"J statistic": f"{test.stat:.2f}", "df": str(test.df), "p-value": pvalue_cell(test.pvalue)}
        for name, entry in (self.specification or {}).items():
            facts |= _footer_rows(name, entry)
        return facts

    def _cells(self, prob: float, digits: int, extra: Mapping[str, pd.Series]) -> tuple[pd.DataFrame, list[str]]:
        """The formatted estimates, and sentences that explain any interval which is not centred at its estimate."""
        centre, errors = self._basis_of_intervals()
        columns, notes = {"estimate": self.params}, []
        is_moved = np.abs(centre - self.params) > _VISIBLE_BIAS * errors
        if self.penalty is not None and len(
            held := centre.index[is_moved | centre.index.isin(self.penalty.identified)]
        ):
            columns["interval's centre"] = centre
            notes.append(
                f"The penalty holds the estimate of {quoted(held)} in place, so its spread says nothing about the "
                "truth. The standard error, test and interval there are those of the data alone, and may exclude the "
                "estimate."
            )
        elif is_moved.any():
            columns["bias-corrected"] = centre
            notes.append("Tests and intervals are centred at the bias-corrected estimate.")
        columns["std. error"] = errors
        ends = self.conf_int(prob).add_suffix(f" {100 * prob:g}%")
        z = centre / errors.where(np.isfinite(errors) & (errors > 0))
        tails = special.ndtr(-z.abs()) if self.calibration is None else special.stdtr(self.calibration["df"], -z.abs())
        forms = [number_format(error, digits) for error in errors]

        def formatted(named: Mapping[str, pd.Series]) -> dict[str, list[str]]:
            return {name: list(map(cell, values, forms)) for name, values in named.items()}

        tests = {"z": [cell(value, "z.2f") for value in z], "p": [pvalue_cell(2 * tail) for tail in tails]}
        return pd.DataFrame(formatted(columns) | tests | formatted({**ends, **extra}), self.params.index), notes


def _footer_rows(name: str, entry: float | ChiSquareTest | NormalTest) -> dict[str, str]:
    """A number, or a test if it applies, as rows below a table."""
    if not isinstance(entry, ChiSquareTest | NormalTest):
        return {name: f"{entry:.2f}" if isinstance(entry, float) else str(entry)}
    if entry.invalid:
        return {}
    if isinstance(entry, NormalTest):
        rows = {f"{name}, z": f"{entry.stat:z.2f}"}
    else:
        rows = {name: f"{entry.stat:.2f}", f"{name}, df": str(entry.df)}
    return rows | {f"{name}, p-value": pvalue_cell(entry.pvalue)}
