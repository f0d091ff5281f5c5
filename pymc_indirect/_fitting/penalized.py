"""What a penalty does to an estimate (Blasques and Duplinskiy, 2018, Theorems 3 and 4)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

REGIMES = {
    1: "standard asymptotics",
    2: "asymptotic bias",
    3: "different asymptotic variance",
    4: "asymptotic bias and different variance",
}
DOMINANT = 0.6
"""A penalty that removes this share of a parameter's standard error counts as what identifies it."""

# Smaller shares, and smaller biases in standard errors or absolutely, are the error of finite differences.
_NEGLIGIBLE_SHARE = 1e-6
_NEGLIGIBLE_BIAS = 1e-4
_ROUNDING = 1e-12

_ROOT_N_DECAY = 0.5
"""A penalty that decays faster than n^-1/2 leaves no asymptotic bias."""


@dataclass(frozen=True, eq=False)
class PenaltyEffect:
    """The penalty's part in a fit. H = A + (Hessian of pi_n) / 2."""

    criterion: float
    """n (g'Wg + pi_n) at the estimate. ``Fit.criterion`` is the same without the penalty."""
    cov: pd.DataFrame
    """H^-1 B H^-1 / n for all parameters, even where it is no evidence because the penalty alone holds them."""
    share: pd.Series
    """How much of each standard error the penalty removes. For one parameter, that is the penalty's share of H."""
    debiased: pd.Series
    """The estimate less its bias: one Gauss-Newton step of the criterion without the penalty."""
    data_cov: pd.DataFrame
    """A^-1 B A^-1 / n, the variance of ``debiased``; infinite for what the data do not identify."""
    decay: float
    """The slowest among the penalties."""
    _estimate: Array
    _bias: Array
    _bias_jacobian: Array

    @property
    def identified(self) -> list[str]:
        """The parameters that the penalty, rather than the data, identifies."""
        return list(self.share.index[self.share >= DOMINANT])

    def bias(self, null: Mapping[str, float] | pd.Series) -> pd.Series:
        """-H^-1 (gradient of pi_n) / 2 if ``null`` is true. Parameters that it leaves out take ``debiased``.

        The gradient is extrapolated from the estimate, which is exact for a quadratic penalty.

        Parameters
        ----------
        null
            The values taken as true, by parameter.

        Returns
        -------
        Series
            The bias of each estimate.
        """
        if unknown := [name for name in dict(null) if name not in self.debiased.index]:
            raise InputError(f"There is no parameter {quoted(unknown)}; the fit has {quoted(self.debiased.index)}.")
        true = pd.Series({**self.debiased, **dict(null)}, dtype=np.float64)
        return pd.Series(self._bias + self._bias_jacobian @ (true.to_numpy() - self._estimate), true.index, name="bias")

    def regime(self, null: Mapping[str, float] | pd.Series | None = None) -> int:
        """Which limit law applies, from 1 to 4, as in Theorem 3 of Blasques and Duplinskiy (2018).

        Parameters
        ----------
        null
            The values taken as true. Without them, the penalty is not taken to be centred at the truth.

        Returns
        -------
        int
            1 for the usual law, 2 for a bias, 3 for another variance, and 4 for both.
        """
        curved = self.decay <= 0 and bool(np.abs(self.share).max() > _NEGLIGIBLE_SHARE)
        errors = np.sqrt(np.diag(self.cov))
        centred = null is not None and bool((np.abs(self.bias(null)) <= _NEGLIGIBLE_BIAS * errors + _ROUNDING).all())
        biased = self.decay <= _ROOT_N_DECAY and not centred
        if curved:
            return 4 if biased else 3
        return 2 if biased else 1

    def describe(self) -> str:
        """The regime in words, for summaries.

        Returns
        -------
        str
            The description.
        """
        regime = self.regime()
        text = f"{regime} of Blasques and Duplinskiy's four: {REGIMES[regime]}"
        if regime in (2, 4):
            text += f". If the penalty is centred at the true values there is no bias, which is regime {regime - 1}"
        if self.decay < _ROOT_N_DECAY:
            text += ". Otherwise the bias outgrows the standard errors as n rises"
        return text
