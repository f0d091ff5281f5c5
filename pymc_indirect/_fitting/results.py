"""What ``pmi.fit`` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect._fitting.penalized import PenaltyEffect
from pymc_indirect._fitting.wald import Restriction, restriction_function, wald
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._validation import probability
from pymc_indirect.auxiliary import AuxiliaryFit

J_NULL = "the model matches all statistics"

_VISIBLE_BIAS = 1e-6
"""In standard errors. A smaller correction is rounding error."""


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is chi-squared with ``df`` degrees of freedom under ``null``."""

    stat: float
    df: int
    null: str
    invalid: str | None = None
    """Why the test does not apply, if it does not; ``pvalue`` is then NaN."""
    variance_df: float = np.inf
    """The degrees of freedom of a calibrated variance. If they are finite, the law is Hotelling's."""

    @property
    def pvalue(self) -> float:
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


def overidentification_test(stat: float, df: int) -> ChiSquareTest:
    """Hansen's (1982) test of the overidentifying restrictions."""
    return ChiSquareTest(stat, df, J_NULL, invalid=None if df > 0 else "no statistic is left over to test")


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarized):
    """A classical estimate with sandwich standard errors. It holds no model, and pickles."""

    params: pd.Series
    cov: pd.DataFrame
    """The covariance of the estimate. A parameter that the data do not identify has infinite variance."""
    j_test: ChiSquareTest
    statistics: pd.DataFrame
    """For each statistic: the discrepancy g and its standard deviation, and both sides where a block has them."""
    criterion: float
    """The sum over blocks of n g'Wg; or, if all are likelihoods, minus twice their log."""
    converged: bool
    evaluations: int
    failures: int
    """How many evaluations of the search gave no finite statistics."""
    notes: tuple[str, ...] = ()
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

    @property
    def std_errors(self) -> pd.Series:
        """The root of the diagonal of ``cov``, by parameter."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        """Normal confidence intervals, or t intervals if calibrated, in the columns ``lower`` and ``upper``.

        Under a penalty they take it to be centred at the truth, except for the parameters that it identifies,
        whose intervals come from the data alone.
        """
        centre, errors = self._centre, self.std_errors
        if self.penalty is not None:
            from_data_alone = centre.index.isin(self.penalty.identified) | np.isinf(errors)
            centre = centre.mask(from_data_alone, self.penalty.debiased)
            errors = errors.mask(from_data_alone, self._data_errors)
        tail = (1 + probability(prob)) / 2
        quantile = special.ndtri(tail) if self.calibration is None else special.stdtrit(self.calibration["df"], tail)
        margin = quantile * errors
        return pd.DataFrame({"lower": centre - margin, "upper": centre + margin})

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
        """
        function, null = restriction_function(restriction, self.params.index)
        estimate, cov = self._centre, self.cov
        if self.penalty is not None and correct_bias:
            estimate, cov = self.penalty.debiased, self.penalty.data_cov
        stat, df, invalid, involved = wald(function, estimate.to_numpy(), cov.to_numpy())
        variance_df = np.inf if self.calibration is None else float(self.calibration["df"][involved].min())
        return ChiSquareTest(stat, df, null, invalid, variance_df)

    def summary(self, prob: float = 0.95) -> Summary:
        """Estimates, intervals and how they were made, as text that notebooks show as HTML."""
        interval = self.conf_int(prob).add_suffix(f" {100 * prob:g}%")
        table = pd.concat([self.params.rename("estimate"), self.std_errors, interval], axis=1)
        if self.calibration is not None:
            table = pd.concat([table, self.calibration[["df", "asymptotic error"]].round({"df": 1})], axis=1)
            if (np.abs(self._centre - self.params) > _VISIBLE_BIAS * self.std_errors).any():
                table.insert(1, "bias-corrected", self._centre)
        if self.penalty is not None:
            table.loc[self.penalty.identified, "std_error"] = np.nan
            table = pd.concat([table, self._data_errors, self.penalty.share.round(3).rename("penalty's share")], axis=1)
        return Summary.build(
            "Classical estimate", {**self.details, "J test": str(self.j_test)}, {"": table}, self.notes
        )
