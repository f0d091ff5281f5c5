"""The noise in a sample of per-observation moments, which one block has or several share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_indirect._fitting.calibration.contribution import Cause, Contribution, degrees_of_freedom
from pymc_indirect._fitting.calibration.local_model import LocalBlock
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.replicated_block import ReplicatedBlock
from pymc_indirect._fitting.calibration.replicates import Replicates, jackknife
from pymc_indirect._fitting.pairing import joint_estimator
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY, ceil_div
from pymc_indirect._numerics.statistics import cosines
from pymc_indirect._typing import Array
from pymc_indirect.covariance._dependence import Dependence

# The jackknife rarely finds anything in a sample with this many independent units for each statistic, at least so many
# degrees of freedom, and a leading bias of the weights below this share of a standard error.
_UNITS_PER_STATISTIC = 30
_AMPLE_DF = 20
_SMALL_BIAS = 0.25

# A cause is named if there are fewer clusters or degrees of freedom than this, or if it costs this share of a variance.
_FEW = 30
_NOTABLE_SHARE = 0.1

_SKETCH = 16
"""The Jacobian's noise is measured on at most this many combinations of the statistics."""

_MOST_KEPT = 10**7
"""Elements of the rows' derivatives."""


class RowSample:
    """The blocks at ``positions``, whose rows are the same observations."""

    def __init__(self, near: Neighbourhood, positions: Sequence[int]) -> None:
        self.near = near
        self.positions = list(positions)
        self.blocks = [near.problem.blocks[i] for i in positions]
        self.columns = np.r_[tuple(near.spans[i] for i in positions)]
        self.rows = self._rows_at(near.local.x)
        self.count = len(self.rows)
        self._kept_slopes: dict[int, Array] = {}
        self.estimator = joint_estimator(self.blocks)
        self.dependence = Dependence.of(self.estimator, self.count)
        self.response = near.response[:, self.columns]
        self.variance = near.local.variance[np.ix_(self.columns, self.columns)]
        self.asymptotic = self.response @ self.variance @ self.response.T
        self.influence = (self.rows - self.rows.mean(axis=0)) @ self.response.T / np.sqrt(self.count)

    def _rows_at(self, x: Array) -> Array:
        """Scaled so that their sum over sqrt(n) is t."""
        near = self.near
        pairs = zip(self.positions, self.blocks, strict=True)
        return np.hstack([block.contributions_at(near.values(i, x)) / near.sd(i) for i, block in pairs])

    def slopes(self) -> Iterator[tuple[int, Array]]:
        """The rows' derivatives, one coordinate at a time. Small ones are kept, and large ones evaluated again."""
        near = self.near
        for k in np.flatnonzero(near.unit_steps * np.abs(near.local.jacobian[self.columns]).sum(axis=0)).tolist():
            slopes = self._kept_slopes.get(k)
            if slopes is None:
                start, end = near.stencil(k)
                before = self.rows if start is near.local.x else self._rows_at(start)
                slopes = (self._rows_at(end) - before) / (end[k] - start[k])
            if slopes.size * len(near.unit_steps) <= _MOST_KEPT:
                self._kept_slopes[k] = slopes
            if np.isfinite(slopes).all():
                yield k, slopes

    @cached_property
    def _setting(self) -> float:
        return self.estimator.tune(self.rows)

    @cached_property
    def _persistence(self) -> Array:
        return cosines.persistence(self.dependence.in_time_order(self.influence))

    @property
    def too_persistent(self) -> Array:
        """Marks the coordinates whose moments wander too slowly for even a few cosines."""
        if not self.dependence.serial:
            return np.zeros(len(self.asymptotic), dtype=bool)
        return np.array([cosines.affordable(self.count, rho) < cosines.FEWEST for rho in self._persistence])

    @cached_property
    def linear(self) -> Contribution:
        """What the asymptotic covariance would be without its own bias, and how noisy it is."""
        zeros = np.zeros(len(self.asymptotic))
        if not self.dependence.serial:
            df = degrees_of_freedom(self.dependence.unit_sums(self.influence))
            few = df.min() < _FEW or self.dependence.effective_units < _FEW
            cause = Cause.CLUSTERS if self.dependence.clustered else Cause.FEW_OBSERVATIONS
            return Contribution(self.asymptotic, df, zeros, frozenset([cause] if few else []))
        found, df = self.dependence.kernel_quality(self._setting, self._persistence)
        df = np.minimum(df, degrees_of_freedom(self.influence))
        covariance = self.asymptotic / np.sqrt(np.outer(found, found))
        cause = Cause.SERIAL if found.min() < 1 - _NOTABLE_SHARE else Cause.FEW_OBSERVATIONS
        notable = cause is Cause.SERIAL or df.min() < _FEW
        return Contribution(covariance, df, zeros, frozenset([cause] if notable else []))

    @property
    def needs_jackknife(self) -> bool:
        """Whether the sample is small for its statistics. This costs no evaluation."""
        units = self.linear.df.max() if self.dependence.serial else self.dependence.effective_units
        overidentified = len(self.columns) > self.near.axes.shape[1]
        if not overidentified:
            return not self.dependence.serial and min(units, self.linear.df.min()) < _AMPLE_DF
        if units < _UNITS_PER_STATISTIC * len(self.columns) or self.linear.df.min() < _AMPLE_DF:
            return True
        return bool((np.abs(self._bias_of_weights()) > _SMALL_BIAS * self.near.errors).any())

    def _bias_of_weights(self) -> Array:
        """The leading bias from estimating efficient weights on the same rows (Newey and Smith, 2004)."""
        jacobian = self.near.local.jacobian[self.columns]
        left_over = self.rows + self.rows @ (jacobian @ self.response).T
        leverages = ((left_over @ linalg.inverse_root(self.variance).T) ** 2).sum(axis=1)
        return leverages @ self.influence / self.count

    @cached_property
    def _replicates(self) -> Replicates:
        if self.dependence.serial:
            count = cosines.count_for(self.count, float(self._persistence.max()))
            return Replicates.of_series(self.dependence.units, count + 1, len(self.asymptotic))
        return Replicates.of_units(self.dependence.units, len(self.asymptotic))

    @cached_property
    def replicated(self) -> dict[int, LocalBlock]:
        """The blocks in each replicate, by position."""
        edges = np.cumsum([0, *(len(block.statistics) for block in self.blocks)])
        parts = {}
        for j, position in enumerate(self.positions):
            columns = slice(edges[j], edges[j + 1])
            # With too few clusters, Sigma is singular when one is left out, so the weights must stay as they are.
            invertible = self.dependence.serial or self.dependence.units.max() > edges[j + 1] - edges[j]
            part = ReplicatedBlock(self.near, position, self.rows[:, columns], self._replicates, reweighted=invertible)
            parts[position] = columns, part
        for k, derivatives in self.slopes():
            for columns, part in parts.values():
                part.add_derivatives(k, derivatives[:, columns])
        return {position: part.local_block() for position, (_, part) in parts.items()}

    def jackknifed(self, blocks: list[LocalBlock]) -> tuple[Contribution, Contribution]:
        """The calibrated contribution; and ``linear`` with what the jackknife adds to it, which is less noisy.

        ``blocks`` are all the model's, in the sample itself.
        """
        near, replicates = self.near, self._replicates
        terms, bias = jackknife(near.moves([self.replicated.get(i, block) for i, block in enumerate(blocks)]))
        linear_terms, _ = jackknife(self.count * replicates.change_of_mean(self.influence)[1:])
        inflation = np.sqrt(((terms**2).sum(axis=0) + TINY) / ((linear_terms**2).sum(axis=0) + TINY))

        if self.dependence.serial:
            # Cosines measure the linear part with less bias than blocks do.
            root = cosines.variance_root(self.dependence.in_time_order(self.influence), self._persistence)
            terms = terms * np.linalg.norm(root, axis=0) / np.maximum(np.linalg.norm(linear_terms, axis=0), TINY)
            df = np.minimum(len(root), degrees_of_freedom(self.influence))
            # A persistent series can have heavy tails from block to block that its single rows do not show.
            df = np.minimum(df, degrees_of_freedom(terms))
        elif len(terms) <= self.dependence.units.max():
            # Merging units adds noise, which the linear part shares and so reveals.
            sums = self.dependence.unit_sums(self.influence)
            terms = terms @ linalg.congruence(linear_terms.T @ linear_terms, sums.T @ sums)
            df = np.minimum(self.linear.df, np.maximum(degrees_of_freedom(terms), self.linear.df / inflation**4))
        else:
            df = degrees_of_freedom(terms)

        causes = set(self.linear.causes)
        notable = (inflation**2 > 1 + _NOTABLE_SHARE) | (bias**2 > _NOTABLE_SHARE * np.diag(self.asymptotic))
        if notable.any() and len(self.columns) > near.axes.shape[1]:
            causes.add(Cause.MISFIT if near.misfits else Cause.MANY_MOMENTS)
        calibrated = Contribution(terms.T @ terms, df, bias, frozenset(causes))
        if not self.dependence.serial:
            return calibrated, calibrated
        expected = self.linear.covariance * np.outer(inflation, inflation)
        return calibrated, replace(calibrated, covariance=expected, df=self.linear.df)

    def jacobian_noise(self) -> tuple[Array, Array]:
        """What sampling error in the Jacobian adds to the Hessian J'WJ on average; and the rows' shares of J'WJ."""
        root = self.near.local.root[np.ix_(self.columns, self.columns)]
        jacobian = self.near.local.jacobian[self.columns]
        size = jacobian.shape[1]
        weighted_jacobian = root.T @ root @ jacobian
        if len(root) > _SKETCH:  # a random projection keeps the traces that are needed, and spares memory
            root = np.random.default_rng(0).choice([-1.0, 1.0], (_SKETCH, len(root))) @ root / np.sqrt(_SKETCH)

        noise = np.zeros((size, size))
        some = slice(None, None, ceil_div(self.count * size**2, _MOST_KEPT))
        shares = np.tile(jacobian.T @ weighted_jacobian / self.count, (len(self.rows[some]), 1, 1))
        weighted = {}
        for k, slopes in self.slopes():
            centred = slopes - slopes.mean(axis=0)
            shares[:, k] += centred[some] @ weighted_jacobian / np.sqrt(self.count)
            weighted[k] = centred @ root.T
            smoothed = self.estimator.smooth(weighted[k], self._setting)
            for other, rows in weighted.items():
                noise[k, other] = noise[other, k] = np.vdot(rows, smoothed) / self.count
        return noise, shares
