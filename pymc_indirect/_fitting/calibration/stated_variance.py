"""A block's stated Sigma, such as a simulator's, set against the noise that its data show.

The jackknife of a statistic has a bias of its own, from dependence, from the joins that leaving rows out makes, or
because the statistic is not smooth. Simulated data sets, whose variance is known, reveal it.
"""

import numpy as np
from scipy import special

from pymc_indirect._fitting.calibration.contribution import NORMAL_DF, Cause, Contribution, degrees_of_freedom, total
from pymc_indirect._fitting.calibration.local_model import LocalBlock
from pymc_indirect._fitting.calibration.noise import Noise, influence
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.statistics import cosines
from pymc_indirect._typing import Array

# Simulated data sets that are jackknifed like the observed one, and those that a first look makes do with.
_CONTROLS = 10
_FIRST_CONTROLS = 3

# The data may vary more than the model says if their variance is this many times as large, and significantly so at the
# first level. They do if it also differs from those of the controls at the second. Both are over all parameters.
_HARMFUL_RATIO = 1.3
_SCREENING_LEVEL = 0.03
_CONTRADICTION_LEVEL = 0.03

_EVIDENTLY_NOISIER = 1.35
"""Controls that scatter this many times as much as normal ones would show that the statistics have heavy tails."""

# The groups' autocorrelation widens an interval beyond the first number of its standard errors, and supports a warning
# beyond the second.
_EVIDENT_Z = 1.5
_CONCLUSIVE_Z = 2.7


class StatedVariance:
    """For the :class:`Noise` of one block without rows. If that has no terms, the block is taken at its word."""

    def __init__(self, noise: Noise) -> None:
        self.noise = noise
        self.near = noise.near
        (self.position,), (self.block,) = noise.positions, noise.blocks

    @property
    def first_look(self) -> Contribution:
        return Contribution.known(self.noise.asymptotic)

    @property
    def is_suspect(self) -> bool:
        """Whether the model is rejected, or the data seem noisier than it says. It costs few simulations or none."""
        noise = self.noise
        if self.near.is_rejected or not noise.count:
            return self.near.is_rejected
        root = self._variance_root(noise.influence, _CONCLUSIVE_Z)
        variances = (root**2).sum(axis=0)
        expected = (1 - self.block.simulation_share) * np.diag(noise.asymptotic)
        critical = special.chdtri(len(root), _SCREENING_LEVEL / len(noise.response)) / len(root)
        suspect = variances > max(critical, _HARMFUL_RATIO) * expected
        if not suspect.any() or not (controls := noise.simulated_terms(_FIRST_CONTROLS)):
            return bool(suspect.any())
        of_controls = np.mean([(influence(terms, noise.response) ** 2).sum(axis=0) for terms in controls], axis=0)
        return bool((suspect & (variances > _HARMFUL_RATIO * of_controls)).any())

    @property
    def seems_persistent(self) -> bool:
        """Whether even the long groups of the jackknife are correlated. It costs no simulation."""
        if not self.noise.count or not self.block.covariance_varies:
            return False
        return bool((self.noise.persistence > _CONCLUSIVE_Z / np.sqrt(self.noise.count)).any())

    @property
    def local_blocks(self) -> dict[int, LocalBlock]:
        return {self.position: self.near.local_block(self.position, self.near.rough_slopes(self.position))}

    def contributions(self, blocks: list[LocalBlock]) -> tuple[Contribution, Contribution]:
        """The calibrated one; and the stated one, changed only where the data contradict it."""
        response = self.near.full_response(blocks, self.position)
        if not self.noise.count:
            return (Contribution.known(response @ self.noise.variance @ response.T),) * 2
        return self._measured(response, cautious=True), self._measured(response, cautious=False)

    def _measured(self, response: Array, *, cautious: bool) -> Contribution:
        """A variance that is too small by chance is worse than one too large, so the ``cautious`` believe more."""
        by_model, share = response @ self.noise.variance @ response.T, self.block.simulation_share
        expected = (1 - share) * np.diag(by_model) + TINY
        evidence = _EVIDENT_Z if cautious else _CONCLUSIVE_Z
        simulated = [influence(terms, response) for terms in self.noise.simulated_terms(_CONTROLS)]
        observed = influence(self.noise.terms, response)
        root, *controls = (self._variance_root(one, evidence) for one in [observed, *simulated])
        ratios = (root**2).sum(axis=0) / expected + TINY
        surprise = np.log(ratios)
        noise = np.full(len(ratios), np.sqrt(2 / len(root)))
        if len(controls) > 1:
            of_controls = np.array([(one**2).sum(axis=0) for one in controls]) / expected + TINY
            ratios = ratios / of_controls.mean(axis=0)
            surprise = surprise - np.log(of_controls).mean(axis=0)
            # Groups with heavy tails make a variance noisier, in the controls as in the data.
            inverse_df = np.mean([1 / degrees_of_freedom(one) for one in simulated], axis=0)
            noise = np.maximum(noise, np.sqrt(2 * inverse_df))
            spread = np.log(of_controls).std(axis=0, ddof=1)
            noise = np.where(spread > _EVIDENTLY_NOISIER * noise, spread, noise)

        contradicts = np.abs(surprise) > -special.ndtri(_CONTRADICTION_LEVEL / max(len(ratios), 2)) * noise
        ratios = np.where(contradicts | (cautious & (ratios > 1)), ratios, 1.0)
        df = np.where(contradicts, np.minimum(2 / noise**2, len(root)), NORMAL_DF)
        # Where the data's own variance is used, so are their correlations.
        source = root.T @ root if contradicts.any() and len(root) > len(ratios) else by_model
        scales = np.sqrt(ratios * expected / np.maximum(np.diag(source), TINY))
        causes = frozenset([Cause.SIMULATOR] if (ratios > _HARMFUL_RATIO).any() else [])
        of_data = Contribution(source * np.outer(scales, scales), df, np.zeros(len(ratios)), causes)
        return total([of_data, Contribution.known(share * by_model)])

    def _variance_root(self, groups: Array, evidence: float) -> Array:
        """Long groups are nearly independent, so their persistence counts only beyond so many standard errors."""
        rho = cosines.persistence(groups)
        is_evident = (rho > evidence / np.sqrt(len(groups))) & self.block.jackknife_is_serial
        return cosines.variance_root(groups, np.where(is_evident, rho, 0.0), aggregated=True)
