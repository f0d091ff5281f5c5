"""What one independent source of noise adds to the error of an estimate, and how such contributions add up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy import special

from pymc_indirect._numerics.constants import NORMAL_95, TINY
from pymc_indirect._typing import Array

LEAST_DF = 2.0

_HARMFUL_DF = 15
"""With fewer, normal intervals cover less than 93%."""

NORMAL_DF = 1e6
"""Degrees of freedom beyond which t is normal for every purpose."""


class Cause(Enum):
    """Why asymptotic intervals may be too short."""

    SERIAL = auto()
    CLUSTERS = auto()
    FEW_OBSERVATIONS = auto()
    MANY_MOMENTS = auto()
    MISFIT = auto()
    SIMULATOR = auto()
    NOISY_ERRORS = auto()


@dataclass(frozen=True)
class Contribution:
    """Vectors have one element for each coordinate."""

    covariance: Array
    df: Array
    """The degrees of freedom of its diagonal."""
    bias: Array
    causes: frozenset[Cause] = frozenset()
    doubtful_bias: Array | float = 0.0
    """What was measured beyond ``bias``, and is too noisy to be removed."""

    @classmethod
    def known(cls, covariance: Array, *causes: Cause) -> "Contribution":
        """A covariance without noise of its own."""
        return cls(covariance, np.full(len(covariance), NORMAL_DF), np.zeros(len(covariance)), frozenset(causes))

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def with_noise(self, df: Array) -> "Contribution":
        """The same, given that its errors have a further, independent noise with these degrees of freedom."""
        combined = np.maximum(1 / (1 / self.df + 1 / df), np.minimum(self.df, LEAST_DF))
        causes = self.causes | {Cause.NOISY_ERRORS} if (df < _HARMFUL_DF).any() else self.causes
        return replace(self, df=np.where(df < NORMAL_DF, combined, self.df), causes=causes)

    def at_least(self, other: "Contribution") -> "Contribution":
        """With errors that are no smaller than the other's, and no more degrees of freedom."""
        factors = np.maximum(other.errors / np.maximum(self.errors, TINY), 1.0)
        covariance = self.covariance * np.outer(factors, factors)
        return replace(self, covariance=covariance, df=np.minimum(self.df, other.df), causes=self.causes | other.causes)

    def coverage(self, errors: Array) -> Array:
        """How often the 95% normal intervals with these standard errors cover, if this is the whole truth."""
        margin, scale = NORMAL_95 * errors, np.maximum(self.errors, TINY)
        upper, lower = (margin - self.bias) / scale, (-margin - self.bias) / scale
        return np.where(errors > 0, special.stdtr(self.df, upper) - special.stdtr(self.df, lower), 1.0)


def total(parts: Sequence[Contribution]) -> Contribution:
    """The degrees of freedom are Satterthwaite's."""
    variances = np.array([np.diag(part.covariance) for part in parts])
    shares = variances / np.maximum(variances.sum(axis=0), TINY)
    inverse_df = (shares**2 / np.array([part.df for part in parts])).sum(axis=0)
    return Contribution(
        covariance=np.sum([part.covariance for part in parts], axis=0),
        df=1 / np.maximum(inverse_df, 1 / NORMAL_DF),
        bias=np.sum([part.bias for part in parts], axis=0),
        causes=frozenset().union(*(part.causes for part in parts)),
        doubtful_bias=sum(part.doubtful_bias for part in parts),
    )


def degrees_of_freedom(terms: Array) -> Array:
    """Those of the sum of squares of independent terms. They are fewer than the terms if a few of those dominate."""
    squares = terms**2
    squares /= np.maximum(np.einsum("ij->j", squares), TINY)
    spread = np.einsum("ij,ij->j", squares, squares) - 1 / len(terms)
    return np.clip(2 / np.maximum(spread, TINY), min(LEAST_DF, len(terms) - 1), len(terms) - 1)
