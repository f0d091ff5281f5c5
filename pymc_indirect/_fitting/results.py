"""What ``pmi.fit`` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect._blocks.origin import Origin
from pymc_indirect._fitting.delta_method import Uncertainty, delta_method
from pymc_indirect._fitting.derived import SUMMARY_DIGITS, Derived
from pymc_indirect._fitting.given_effect import GivenEffect
from pymc_indirect._fitting.intervals import Intervals
from pymc_indirect._fitting.penalized import PenaltyEffect
from pymc_indirect._fitting.support import Support
from pymc_indirect._fitting.wald import Restriction, restriction_function, wald
from pymc_indirect._fitting.worst_case import WorstCaseErrors
from pymc_indirect._messages import quoted, warn
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._tables import (
    Table,
    aligned,
    cell,
    first_column,
    number_format,
    pvalue_cell,
    star_levels,
    star_notes,
)
from pymc_indirect._validation import count
from pymc_indirect.auxiliary import AuxiliaryFit
from pymc_indirect.errors import InputError

J_NULL = "the model matches all statistics"

CONSTRAINTS = "Constraints"
"""The key, among a fit's details, of those that bind."""

CORRECTION = "Correction"
"""The key of the sentence on Windmeijer's correction, which a fit has if that was asked for."""

_CALIBRATED = "Standard errors, p-values and intervals are calibrated, with t quantiles."

_NORMAL_DF = 1e4
"""More degrees of freedom than this are shown as infinite."""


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
    deterministics: Derived | None = None
    """The model's Deterministics, as :meth:`derive` gives them. ``details`` names any that are left out: those with
    more than 50 elements, and those that need a simulator, other code of yours, or a loop."""
    untargeted: pd.DataFrame | None = None
    """As ``statistics``, for those that stayed out of the criterion. Their ``sd`` allows for the estimation."""
    untargeted_test: ChiSquareTest = ChiSquareTest(np.nan, 0, "", invalid="no statistic is untargeted")
    """The joint test that the model matches those too."""
    _support: Support | None = None
    _origin: Origin | None = None
    _worst_case: WorstCaseErrors | None = None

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
        return self._intervals.ends(prob)

    @property
    def _intervals(self) -> Intervals:
        centre, errors = self._centre, self.std_errors
        if self.penalty is not None:
            from_data_alone = centre.index.isin(self.penalty.identified) | np.isinf(errors)
            centre = centre.mask(from_data_alone, self.penalty.debiased)
            errors = errors.mask(from_data_alone, self._data_errors)
        df = None if self.calibration is None else self.calibration["df"]
        return Intervals(centre, errors, df, None if self.penalty is None else tuple(self.penalty.identified))

    @property
    def _centre(self) -> pd.Series:
        return self.params if self.calibration is None else self.calibration["bias-corrected"]

    @property
    def _data_errors(self) -> pd.Series:
        assert self.penalty is not None
        return pd.Series(np.sqrt(np.diag(self.penalty.data_cov)), self.params.index, name="data-only error")

    @property
    def _plain_cov(self) -> pd.DataFrame:
        """The covariance to carry over to functions of the estimate, each of which has a worst case of its own."""
        return self.cov if self._worst_case is None else self._worst_case.uncorrelated

    @property
    def _bounding_cov(self) -> pd.DataFrame:
        """A covariance that is large enough for every function of the estimate."""
        if self._worst_case is None:
            return self.cov
        bound = self._worst_case.in_estimate.bound(self._plain_cov.to_numpy())
        return pd.DataFrame(bound, self.cov.index, self.cov.columns)

    def worst_case_weights(self, parameter: str) -> pd.DataFrame:
        """The weights that make one parameter's error smallest, under a ``pmi.covariance.WorstCase``.

        Parameters
        ----------
        parameter
            Its label in ``params``.

        Returns
        -------
        DataFrame
            A matrix to pass to ``block.update(weights=...)`` before a new fit.

        Raises
        ------
        InputError
            If the fit is not of one block with such a covariance, or has no such parameter.
        """
        if self._worst_case is None or self._worst_case.jacobian is None:
            raise InputError("worst_case_weights needs the fit of one block whose covariance is a WorstCase.")
        if parameter not in self.params.index:
            raise InputError(
                f'worst_case_weights: there is no parameter "{parameter}"; the fit has {quoted(self.params.index)}.'
            )
        return self._worst_case.best_weights(self.params.index.get_loc(parameter))

    def _with_given(self, estimate: pd.Series, cov: pd.DataFrame) -> tuple[pd.Series, Any]:
        """An estimate followed by the given values, and their joint covariance."""
        if self.given is None:
            return estimate, cov.to_numpy()
        labels = self.given.values.index
        across = self.given.cross_cov.loc[estimate.index, labels].to_numpy()
        joint = np.block([[cov.to_numpy(), across], [across.T, self.given.cov.loc[labels, labels].to_numpy()]])
        return pd.concat([estimate, self.given.values]), joint

    def _uncertainty(self) -> Uncertainty:
        values, cov = self._with_given(self.params, self._plain_cov)
        caveats = ([] if self.calibration is None else [_CALIBRATED]) + self._caveats()
        if not self.converged:
            caveats.append("The fit did not converge.")
        return Uncertainty(
            values=values,
            cov=cov,
            intervals=self._intervals,
            support=self._support or Support.unbounded(len(self.params)),
            caveats=tuple(caveats),
            debiased=None if self.penalty is None else self.penalty.debiased.to_numpy(),
            data_cov=None if self.penalty is None else self.penalty.data_cov.to_numpy(),
            worst_case=self._worst_case,
            origin=self._origin,
        )

    def derive(self, fn: Callable[[pd.Series], Any], *, n_jobs: int | None = None) -> Derived:
        """Counterfactuals, elasticities or welfare, with errors and intervals of this fit's own kind.

        Their covariance is J V J', where V is that of the parameters and given values, and J has the function's slopes.
        For k of those it is called at most 2k + 1 times: at the estimate, and about a standard error away, within the
        priors' support. So it may be as costly and as rough as a simulator. A ``CoverageWarning`` says if it is too
        curved for this method; :func:`derive` then does better, from draws.

        Parameters
        ----------
        fn
            Takes a Series with ``params`` and any given values, by name. It returns numbers, or a dict or a Series of
            them. If it simulates, it must use the same shocks at every call.
        n_jobs
            The number of workers. By default all cores share the calls, if they take long enough to repay it.

        Returns
        -------
        Derived
            It has ``params``, ``std_errors``, ``cov``, ``conf_int`` and ``to_table``, as a fit does.

        Raises
        ------
        UserFunctionError
            If the function raises. The message has the parameter values.

        Examples
        --------
        >>> with pm.Model():
        ...     rho = pm.Uniform("rho", 0, 1)
        ...     block = MinimumDistance("m", [rho], observed=[0.5], covariance=[0.01**2], nobs=100)
        ...     result = pmi.fit()
        >>> effect = result.derive(lambda p: {"long run": 1 / (1 - p["rho"])})
        >>> print(f"{effect.params['long run']:.2f} ({effect.std_errors['long run']:.2f})")
        2.00 (0.04)
        """
        derived, warnings = delta_method(self._uncertainty(), fn, n_jobs, "derive")
        for message, category in warnings.items():
            warn(message, category)
        return derived

    def wald_test(self, restriction: Restriction, *, correct_bias: bool = True) -> ChiSquareTest:
        """Test restrictions on the parameters.

        Parameters
        ----------
        restriction
            A dict of values by name, or a function that takes a Series with ``params`` and any given values, and
            returns the numbers that are zero under the null, such as ``lambda p: p["a"] * p["b"] - 1``.
        correct_bias
            Whether to remove a penalty's bias under the null. The test then holds however the penalty is centred.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and its p-value.
        """
        estimate, cov = self._centre, self._plain_cov
        if self.penalty is not None and correct_bias:
            estimate, cov = self.penalty.debiased, self.penalty.data_cov
        values, joint = self._with_given(estimate, cov)
        function, null = restriction_function(restriction, values.index)
        stat, df, invalid, involved = wald(function, values.to_numpy(), joint, self._worst_case)
        size = len(self.params)
        if self.penalty is not None and correct_bias and np.diag(joint)[size:][involved[size:]].any():
            invalid = (
                "how uncertain given values covary with the debiased estimate is not known; pass correct_bias=False"
            )
            stat = np.nan
        variance_df = np.inf
        if self.calibration is not None:
            variance_df = float(self.calibration["df"].to_numpy()[involved[:size]].min(initial=np.inf))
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
        cells, explanations = self._intervals.cells(self.params, prob, SUMMARY_DIGITS, extra)
        if self.calibration is not None:
            cells["df"] = [f"{df:.1f}" if df < _NORMAL_DF else "inf" for df in self.calibration["df"]]
        if self.penalty is not None:
            cells["penalty's share"] = [cell(share, ".3f") for share in self.penalty.share]
        facts = {**self.details, "J test": str(self.j_test)}
        if self.untargeted is not None:
            facts["Untargeted test"] = str(self.untargeted_test)
        for name, entry in (self.specification or {}).items():
            facts[name] = f"{entry:.4g}" if isinstance(entry, float) else str(entry)
        tables, notes = {"": aligned(cells)}, [*self.notes, *explanations]
        if self.deterministics is not None:
            derived, remarks = self.deterministics._cells(prob, SUMMARY_DIGITS)
            tables["Deterministics"] = aligned(derived)
            notes += [f"Deterministics: {remark}" for remark in remarks if remark not in explanations]
        if self.given is not None:
            tables["Given values"] = aligned(self.given.to_table().cells)
        return Summary.build("Classical estimate", facts, tables, notes)

    def to_table(self, prob: float = 0.95, *, digits: int = 3, stars: bool | Sequence[float] = False) -> Table:
        """The estimates with their standard errors, tests of zero and intervals; and the model's counts and tests.

        Parameters
        ----------
        prob
            The probability that an interval or a set should cover.
        digits
            The number of decimals. A row gets more if its standard error would keep fewer than two digits.
        stars
            Whether to mark p-values below 0.1, 0.05 and 0.01 with one, two and three stars; or other levels for them.

        Returns
        -------
        Table
            It prints as text, and has ``to_html`` and ``to_latex``.
        """
        levels = star_levels(stars)
        cells, notes = self._intervals.cells(self.params, prob, count(digits, "digits", 0), levels=levels)
        if self.calibration is not None:
            notes.append(_CALIBRATED)
        return Table(cells, first_column(self._facts(), cells.columns), notes + self._caveats() + star_notes(levels))

    def _caveats(self) -> list[str]:
        """What a reader of the standard errors must know."""
        caveats = ["Standard errors rest on an emulator of the model."] if self.emulated else []
        if self.given is not None and (uncertain := self.given.values.index[np.diag(self.given.cov) > 0]).size:
            caveats.append(f"Standard errors allow for the uncertainty of {quoted(uncertain)}.")
        return caveats + [self.details[key] for key in (CORRECTION, CONSTRAINTS) if key in self.details]

    def statistics_table(self, *, digits: int = 3) -> Table:
        """The statistics in the data and in the model, and how far apart they are. Untargeted ones come last.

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
        both = self.statistics if self.untargeted is None else pd.concat([self.statistics, self.untargeted])
        numbers = both[[name for name in headings if name in both]].dropna(axis=1, how="all")
        rows = []
        for _, row in numbers.iterrows():
            form = number_format(row["sd"], count(digits, "digits", 0))
            rows.append(
                [*(cell(value, form) for value in row), cell(row["discrepancy"] / (row["sd"] or np.nan), "z.2f")]
            )
        cells = pd.DataFrame(rows, numbers.index, [*(headings[name] for name in numbers), "ratio"])
        notes = ["The standard error is that of the difference at known parameters, and the ratio is of these two."]
        if self.untargeted is not None:
            cells["targeted"] = ["yes"] * len(self.statistics) + ["no"] * len(self.untargeted)
            notes.append("For an untargeted statistic, it also allows for the estimation of the parameters.")
        return Table(cells, first_column(self._facts(), cells.columns), notes)

    def _facts(self) -> dict[str, str]:
        sizes = self.nobs or {}  # given moments without a sample size count as one observation
        facts = {"n" if len(sizes) == 1 else f"n, {name}": str(size) for name, size in sizes.items() if size > 1}
        if not (test := self.j_test).invalid:
            facts |= {"J statistic": f"{test.stat:.2f}", "df": str(test.df), "p-value": pvalue_cell(test.pvalue)}
        facts |= _footer_rows("untargeted", self.untargeted_test)
        for name, entry in (self.specification or {}).items():
            facts |= _footer_rows(name, entry)
        return facts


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
