"""Variances under unknown correlations between groups of statistics (Cocci and Plagborg-Møller, 2021).

If the groups' errors have the variances V_g, that of their sum is at most the sum of V_g / p_g, for any shares p that
add up to one. For one quantity, shares in proportion to the groups' standard deviations attain the bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.description import GROUPS
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

CAVEAT = "Standard errors are the largest that any correlation between the groups of statistics allows."

_LEVEL = 0.05
"""Of two valid bounds on the J statistic's law, the one with the smaller critical value at this level is used."""

_WEIGHT_ITERATIONS = 500

_LEAST_SHARE = 1e-4
"""The best weights drop some groups. This share of a weight keeps the other parameters identified."""


@dataclass(frozen=True, eq=False)
class UnknownCorrelations:
    """For each block that has them, a matrix for each group that takes standard normals to its error in some vector."""

    parts: Sequence[Sequence[Array]]

    @classmethod
    def in_statistics(cls, criterion: Criterion, variance: Array) -> "UnknownCorrelations":
        """In t, whose ``variance`` has zeros between the groups."""
        parts = []
        for term, span in zip(criterion.terms, criterion.slices, strict=True):
            if term.block.has(GROUPS):
                groups, positions = term.block.get(GROUPS)[term.statistics], np.arange(span.start, span.stop)
                members = [positions[groups == group] for group in np.unique(groups)]
                parts.append([np.eye(len(variance))[:, at] @ linalg.root(variance[np.ix_(at, at)]).T for at in members])
        return cls(parts)

    def __bool__(self) -> bool:
        return bool(self.parts)

    def through(self, matrix: Array) -> "UnknownCorrelations":
        """In that matrix times the vector. Any further columns are for values that these errors do not reach."""
        return replace(self, parts=[[matrix[:, : len(one)] @ one for one in block] for block in self.parts])

    @property
    def added_variances(self) -> Array | float:
        """What the least favourable correlation adds to each element's variance, beyond none."""
        deviations = [np.array([np.linalg.norm(one, axis=1) for one in block]) for block in self.parts]
        return sum(block.sum(axis=0) ** 2 - (block**2).sum(axis=0) for block in deviations)

    def widened(self, covariance: Array) -> Array:
        """With the worst variances. It keeps its correlations, so it is no bound for a combination of the elements."""
        with np.errstate(invalid="ignore"):
            factors = np.sqrt(1 + np.nan_to_num(self.added_variances / np.maximum(np.diag(covariance), TINY)))
        return covariance * np.outer(factors, factors)

    def bound(self, covariance: Array) -> Array:
        """A matrix above the covariance under every correlation. ``covariance`` is that under none."""
        whiten = linalg.inverse_root(covariance) if self else covariance
        for block in self.parts:
            sizes = np.array([np.linalg.norm(whiten @ one) for one in block]) + TINY
            covariance = covariance + sum(
                (sizes.sum() / size - 1) * one @ one.T for size, one in zip(sizes, block, strict=True)
            )
        return covariance

    def conservative(self, stat: float, df: int, size: int) -> tuple[float, int]:
        """A J statistic of ``size`` statistics, scaled so that a chi-squared law bounds its tail, and that law's df.

        The second bound is that of Székely and Bakirov (2003) for a quadratic form of which only the mean is known.
        """
        groups = max(map(len, self.parts))
        mean = min(size, groups * df)
        if df < 1 or groups * special.chdtri(df, _LEVEL) <= mean * special.chdtri(1, _LEVEL):
            return stat / groups, df
        return stat / mean, 1


@dataclass(frozen=True, eq=False)
class WorstCaseErrors:
    """What a fit keeps of them."""

    in_estimate: UnknownCorrelations
    uncorrelated: pd.DataFrame
    """The estimate's covariance if the groups were."""
    jacobian: pd.DataFrame | None = None
    """For a lone block: that of g by the parameters, with the statistics' names."""
    sigma: Array | None = None
    groups: Array | None = None

    def in_quantities(self, jacobian: Array) -> UnknownCorrelations:
        """For functions with these slopes by the parameters, and then by any given values."""
        return self.in_estimate.through(np.nan_to_num(jacobian))

    def best_weights(self, position: int) -> pd.DataFrame:
        """For one parameter. Each round takes the efficient weights for the bound, and then the bound's best shares."""
        assert self.jacobian is not None and self.sigma is not None and self.groups is not None
        jacobian, inverse = self.jacobian.to_numpy(), linalg.inverse(self.sigma)
        same_group = self.groups[:, None] == self.groups
        shares = np.ones(len(jacobian))
        for _ in range(_WEIGHT_ITERATIONS):
            weighted = shares[:, None] * inverse @ jacobian
            response = weighted @ linalg.inverse(jacobian.T @ weighted)[:, position]
            deviations = np.sqrt(np.abs(same_group @ (response * (self.sigma @ response))))
            shares = np.maximum(deviations / max(deviations.max(), TINY), _LEAST_SHARE)
        return pd.DataFrame(shares[:, None] * inverse, self.jacobian.index, self.jacobian.index)
