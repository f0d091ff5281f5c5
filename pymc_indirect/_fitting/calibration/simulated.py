"""The noise in the statistics of a block that matches them by simulation, measured on the data and not by the model.

The jackknife of a statistic has a bias of its own, from dependence, from the joins that leaving rows out makes, or
because the statistic is not smooth. Simulated data sets, whose variance is known, reveal it.
"""

import numpy as np
from scipy import special

from pymc_indirect._blocks.survey.recorded import is_budgeted
from pymc_indirect._fitting.calibration.contribution import NORMAL_DF, Cause, Contribution, degrees_of_freedom, total
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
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


class SimulatedSample:
    """The block at ``position``. ``deviations`` is None if it cannot leave parts of its data out."""

    def __init__(self, near: Neighbourhood, position: int) -> None:
        self.near = near
        self.position = position
        self.block = near.problem.blocks[position]
        self.span = near.spans[position]
        # Under a budget, Sigma is the first step's, and no further parameter value may be simulated.
        self._values = self.block.values_at_first_step() if is_budgeted([self.block]) else near.values(position)
        self._simulated: list[Array | None] = []
        self.deviations = self._jackknife(None)

    def _jackknife(self, simulated: int | None) -> Array | None:
        deviations = self.block.jackknife(self._values, simulated)
        return None if deviations is None else deviations * np.sqrt(self.block.nobs) / self.near.sd(self.position)

    def _controls(self, count: int) -> list[Array]:
        """Only a Sigma that comes from the model says what the variance of its data sets is."""
        while self.block.covariance_varies and len(self._simulated) < count:
            self._simulated.append(self._jackknife(len(self._simulated)))
        return [deviations for deviations in self._simulated[:count] if deviations is not None]

    def seems_noisier(self, response: Array) -> bool:
        """A first look, which costs few simulations or none."""
        if self.deviations is None:
            return False
        root = _variance_root(self.deviations @ response.T, _CONCLUSIVE_Z)
        variances = (root**2).sum(axis=0)
        expected = (1 - self.block.simulation_share) * np.diag(self.by_model(response))
        critical = special.chdtri(len(root), _SCREENING_LEVEL / len(response)) / len(root)
        suspect = variances > max(critical, _HARMFUL_RATIO) * expected
        if not suspect.any() or not (controls := self._controls(_FIRST_CONTROLS)):
            return bool(suspect.any())
        of_controls = np.mean([((one @ response.T) ** 2).sum(axis=0) for one in controls], axis=0)
        return bool((suspect & (variances > _HARMFUL_RATIO * of_controls)).any())

    def seems_persistent(self, response: Array) -> bool:
        """Whether even the long groups of the jackknife are correlated. It costs no simulation."""
        if self.deviations is None or not self.block.covariance_varies:
            return False
        groups = self.deviations @ response.T
        return bool((cosines.persistence(groups) > _CONCLUSIVE_Z / np.sqrt(len(groups))).any())

    def by_model(self, response: Array) -> Array:
        return response @ self.near.local.variance[self.span, self.span] @ response.T

    def contributions(self, response: Array) -> tuple[Contribution, Contribution]:
        """The calibrated one; and the model's, changed only where the data contradict it."""
        if self.deviations is None:
            return (Contribution.known(self.by_model(response)),) * 2
        return self._measured(response, cautious=True), self._measured(response, cautious=False)

    def _measured(self, response: Array, *, cautious: bool) -> Contribution:
        """A variance that is too small by chance is worse than one too large, so the ``cautious`` believe more."""
        assert self.deviations is not None
        by_model, share = self.by_model(response), self.block.simulation_share
        expected = (1 - share) * np.diag(by_model) + TINY
        evidence = _EVIDENT_Z if cautious else _CONCLUSIVE_Z
        simulated = self._controls(_CONTROLS)
        root, *controls = (_variance_root(one @ response.T, evidence) for one in [self.deviations, *simulated])
        ratios = (root**2).sum(axis=0) / expected + TINY
        surprise = np.log(ratios)
        noise = np.full(len(ratios), np.sqrt(2 / len(root)))
        if len(controls) > 1:
            of_controls = np.array([(one**2).sum(axis=0) for one in controls]) / expected + TINY
            ratios = ratios / of_controls.mean(axis=0)
            surprise = surprise - np.log(of_controls).mean(axis=0)
            # Groups with heavy tails make a variance noisier, in the controls as in the data.
            inverse_df = np.mean([1 / degrees_of_freedom(one @ response.T) for one in simulated], axis=0)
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


def _variance_root(groups: Array, evidence: float) -> Array:
    """Long groups are nearly independent, so their persistence counts only beyond so many standard errors."""
    rho = cosines.persistence(groups)
    return cosines.variance_root(groups, np.where(rho > evidence / np.sqrt(len(groups)), rho, 0.0), aggregated=True)
