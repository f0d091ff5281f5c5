"""What noise in per-observation moments does to an estimate, from a jackknife of the whole estimator."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_indirect._fitting.calibration.contribution import Cause, Contribution, degrees_of_freedom
from pymc_indirect._fitting.calibration.local_model import LocalBlock
from pymc_indirect._fitting.calibration.noise import Noise
from pymc_indirect._fitting.calibration.replicated_block import ReplicatedBlock
from pymc_indirect._fitting.calibration.replicates import Replicates, jackknife
from pymc_indirect._fitting.pairing import joint_estimator
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import CACHE_ELEMENTS, TINY, ceil_div
from pymc_indirect._numerics.statistics import cosines
from pymc_indirect._typing import Array

# The jackknife rarely finds anything in a sample with this many independent units for each statistic, at least so many
# degrees of freedom, and a leading bias of the weights below this share of a standard error.
_UNITS_PER_STATISTIC = 30
_AMPLE_DF = 20
_SMALL_BIAS = 0.25

_SMALL_MISFIT = 0.15
"""Nor does it under a misfit whose leading terms move the estimate by less than this share of a standard error."""

# A cause is named if there are fewer clusters or degrees of freedom than this, or if it costs this share of a variance.
_FEW = 30
_NOTABLE_SHARE = 0.1

_HALF = 0.5

_FAINT = 1e-3
"""The estimate responds linearly when this share of a group's weight is taken away."""

_LARGEST_NONLINEAR = 0.6
"""The nonlinear part of the replicates' moves is held to this share of the linear part. Estimated weights make it
large, and a jackknife counts it several times over (Efron and Stein, 1981)."""

# The noise in the jackknife's bias is at least so many times the spread of those nonlinear parts, and so many standard
# errors for each unit of leverage. Both come from simulations of instrumental variables and dynamic panels.
_NOISE_PER_SPREAD = 1.5
_NOISE_PER_LEVERAGE = 2.2

# A bias is believed as a measurement would be under a normal prior with this spread, in standard errors. Efficient
# weights from the same units are the usual cause of a large one.
_USUAL_BIAS_OF_WEIGHTS = 0.8
_USUAL_BIAS = 0.3


class Reestimation:
    """For a :class:`Noise` that has rows."""

    def __init__(self, noise: Noise) -> None:
        self.noise = noise
        self.near = noise.near

    @property
    def too_persistent(self) -> Array:
        """Marks the coordinates whose moments wander too slowly for even a few cosines."""
        noise = self.noise
        if not noise.dependence.serial:
            return np.zeros(len(noise.response), dtype=bool)
        return np.array(
            [cosines.affordable(noise.dependence.length, rho) < cosines.FEWEST for rho in noise.persistence]
        )

    @cached_property
    def first_look(self) -> Contribution:
        """What the asymptotic covariance would be without its own bias, and how noisy it is."""
        noise, dependence = self.noise, self.noise.dependence
        zeros = np.zeros(len(noise.response))
        if not dependence.serial:
            ways = {noise, noise.by_larger_dimension}
            df = np.min([degrees_of_freedom(way.dependence.unit_sums(noise.influence)) for way in ways], axis=0)
            few = df.min() < _FEW or dependence.effective_units < _FEW
            cause = Cause.CLUSTERS if dependence.clustered else Cause.FEW_OBSERVATIONS
            return Contribution(noise.asymptotic, df, zeros, frozenset([cause] if few else []))
        setting = joint_estimator(noise.blocks).tune(noise.terms)
        found, df = dependence.kernel_quality(setting, noise.persistence)
        df = np.minimum(df, degrees_of_freedom(noise.influence))
        covariance = noise.asymptotic / np.sqrt(np.outer(found, found))
        cause = Cause.SERIAL if found.min() < 1 - _NOTABLE_SHARE else Cause.FEW_OBSERVATIONS
        notable = cause is Cause.SERIAL or df.min() < _FEW
        return Contribution(covariance, df, zeros, frozenset([cause] if notable else []))

    @property
    def is_suspect(self) -> bool:
        """Whether the sample is small for its statistics or its misfit. This costs no further evaluation."""
        noise, df = self.noise, self.first_look.df
        units = df.max() if noise.dependence.serial else noise.dependence.effective_units
        if not noise.spare:
            is_small = not noise.dependence.serial and min(units, df.min()) < _AMPLE_DF
            return is_small or self._misfit_matters()
        if units < _UNITS_PER_STATISTIC * len(noise.columns) or df.min() < _AMPLE_DF:
            return True
        return bool((np.abs(self._bias_of_weights()) > _SMALL_BIAS * self.near.errors).any()) or self._misfit_matters()

    def _bias_of_weights(self) -> Array:
        """The leading bias from estimating efficient weights on the same rows (Newey and Smith, 2004)."""
        noise = self.noise
        left_over = np.eye(len(noise.columns)) + self.near.local.jacobian[noise.columns] @ noise.response
        whitened = linalg.inverse_root(noise.variance) @ left_over
        # Its rank is that of the spare statistics, which are usually few.
        _, values, directions = np.linalg.svd(whitened, full_matrices=False)
        columns = (directions.T * values)[:, values > linalg.RANK_TOLERANCE * values.max(initial=0.0)]
        chunks = np.array_split(noise.terms, ceil_div(noise.terms.size, CACHE_ELEMENTS))
        leverages = np.concatenate([((chunk @ columns) ** 2).sum(axis=1) for chunk in chunks])
        return leverages @ noise.influence / noise.count

    def _misfit_matters(self) -> bool:
        """A misfit multiplies the errors in the Jacobian and in the weights, and the moments' curvature."""
        noise, near = self.noise, self.near
        if not near.is_rejected:
            return False
        multipliers = near.local.root.T @ near.local.root @ near.local.standardized
        own = multipliers[noise.columns]
        through_jacobian = own @ noise.jacobian_errors @ linalg.inverse(near.hessian)
        share_of_weights = np.linalg.norm(noise.terms @ own) / noise.count / noise.blocks[0].scale
        actual, linear = near.at_interval_ends
        bend = (actual - linear) @ multipliers / np.maximum(((linear @ near.local.root.T) ** 2).sum(axis=-1), TINY)
        shares = [np.linalg.norm(through_jacobian, axis=0) / np.maximum(near.errors, TINY), share_of_weights, 2 * bend]
        return not all((np.abs(share) < _SMALL_MISFIT).all() for share in shares)

    @cached_property
    def _replicated(self) -> dict[int, LocalBlock]:
        """The blocks in each replicate, by position."""
        noise = self.noise
        edges = np.cumsum([0, *(len(block.statistics) for block in noise.blocks)])
        parts = {}
        for j, position in enumerate(noise.positions):
            columns = slice(edges[j], edges[j + 1])
            parts[position] = columns, ReplicatedBlock(self.near, position, noise.terms[:, columns], self._replicates)
        for k, derivatives in noise.slopes():
            for columns, part in parts.values():
                part.add_derivatives(k, derivatives[:, columns])
        return {position: part.local_block() for position, (_, part) in parts.items()}

    @cached_property
    def _replicates(self) -> Replicates:
        return self.noise.replicates(len(self.noise.response))

    @property
    def _share_left_out(self) -> float:
        """Of each group. Where Sigma would be singular without it, some of its weight stays."""
        noise = self.noise
        fewest_kept = noise.independent_units - ceil_div(noise.independent_units, self._replicates.count - 1)
        return _HALF if noise.leverage and fewest_kept <= len(noise.columns) else 1.0

    @property
    def local_blocks(self) -> dict[int, LocalBlock]:
        """The blocks in the sample itself, by position."""
        return {position: block.in_sample() for position, block in self._replicated.items()}

    def _terms_and_bias(self, blocks: list[LocalBlock]) -> tuple[Array, Array, Array]:
        """The jackknife's terms and bias, each as far as it is reliable; and the bias as it was measured."""

        def moves(share: float) -> Array:
            replicated = {position: block.partly(share) for position, block in self._replicated.items()}
            return self.near.moves([replicated.get(i, block) for i, block in enumerate(blocks)]) / share

        terms, bias = jackknife(moves(self._share_left_out))
        linear = jackknife(moves(_FAINT))[0]
        error, spread = np.linalg.norm(linear, axis=0) + TINY, np.linalg.norm(terms - linear, axis=0) + TINY
        if self.noise.leverage:
            terms = linear + (terms - linear) * np.minimum(_LARGEST_NONLINEAR * error / spread, 1.0)
        bias_noise = np.maximum(_NOISE_PER_SPREAD * spread / error, _NOISE_PER_LEVERAGE * self.noise.leverage)
        usual = _USUAL_BIAS_OF_WEIGHTS if self.noise.leverage else _USUAL_BIAS
        return terms, bias / (1 + (bias_noise / usual) ** 2), bias

    def contributions(self, blocks: list[LocalBlock]) -> tuple[Contribution, Contribution]:
        """The calibrated one; and the first look with what the jackknife adds to it, which is less noisy.

        ``blocks`` are all the model's, in the sample itself.
        """
        own = self._contributions(blocks)
        if self.noise.by_larger_dimension is self.noise:
            return own
        # Uneven clusters in the other dimension must count as they would without this one.
        floor, _ = Reestimation(self.noise.by_larger_dimension).contributions(blocks)
        return own[0].at_least(floor), own[1].at_least(floor)

    def _contributions(self, blocks: list[LocalBlock]) -> tuple[Contribution, Contribution]:
        noise, dependence, first_look = self.noise, self.noise.dependence, self.first_look
        terms, bias, measured_bias = self._terms_and_bias(blocks)
        linear_terms, _ = jackknife(noise.count * self._replicates.change_of_mean(noise.influence)[1:])
        inflation = np.sqrt(((terms**2).sum(axis=0) + TINY) / ((linear_terms**2).sum(axis=0) + TINY))

        if dependence.serial:
            # Cosines measure the linear part with less bias than blocks do.
            root = cosines.variance_root(dependence.in_time_order(noise.influence), noise.persistence)
            terms = terms * np.linalg.norm(root, axis=0) / np.maximum(np.linalg.norm(linear_terms, axis=0), TINY)
            df = np.minimum(len(root), degrees_of_freedom(noise.influence))
            # A persistent series can have heavy tails from block to block that its single rows do not show.
            df = np.minimum(df, degrees_of_freedom(terms))
        elif len(terms) < noise.independent_units:
            # Merging units adds noise, which the linear part shares and so reveals.
            sums = dependence.unit_sums(noise.influence)
            terms = terms @ linalg.congruence(linear_terms.T @ linear_terms, sums.T @ sums)
            df = np.minimum(first_look.df, np.maximum(degrees_of_freedom(terms), first_look.df / inflation**4))
        else:
            df = degrees_of_freedom(terms)

        # Leaving out the units of one dimension does not show what the other one adds.
        terms = np.vstack([terms, inflation * dependence.root_between_units(noise.influence)])

        causes = set(first_look.causes)
        notable = (inflation**2 > 1 + _NOTABLE_SHARE) | (bias**2 > _NOTABLE_SHARE * np.diag(noise.asymptotic))
        if notable.any() and noise.spare:
            # With many moments the J test rejects true models too.
            causes.add(Cause.MISFIT if self.near.misfits and not noise.has_many_moments else Cause.MANY_MOMENTS)
        calibrated = Contribution(terms.T @ terms, df, bias, frozenset(causes), doubtful_bias=measured_bias - bias)
        if not dependence.serial:
            return calibrated, calibrated
        expected = first_look.covariance * np.outer(inflation, inflation)
        return calibrated, replace(calibrated, covariance=expected, df=first_look.df)
