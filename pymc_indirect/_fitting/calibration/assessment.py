"""The calibrated error of an estimate, and the one that the asymptotic intervals are judged against."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._fitting.calibration.contribution import Cause, Contribution, total
from pymc_indirect._fitting.calibration.error_slopes import ErrorSlopes, error_slopes
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.noise import Noise
from pymc_indirect._fitting.calibration.reestimation import Reestimation
from pymc_indirect._fitting.calibration.stated_variance import StatedVariance
from pymc_indirect._fitting.calibration.weakness import weakly_identified
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

_CURVED = 0.8
"""The default check pays for the errors' slopes if curvature moves an interval's end by so many standard errors."""

_ROUNDING = 1e-9


class Assessment:
    """Splits a model's noise into independent sources, and adds up what each contributes.

    Intervals that are ``normal`` come from the linearisation. Others, those of draws, follow a curved criterion.

    Attributes
    ----------
    noises
        The sources.
    with_rows, stated
        How each is judged: those with rows by re-estimation, and the others against the Sigma that they state.
    """

    def __init__(self, near: Neighbourhood, *, normal: bool) -> None:
        self.near = near
        self.normal = normal
        self.noises = Noise.all_of(near)
        self.with_rows = [Reestimation(noise) for noise in self.noises if noise.has_rows]
        self.stated = [StatedVariance(noise) for noise in self.noises if not noise.has_rows]
        self._sources: list[Reestimation | StatedVariance] = [*self.with_rows, *self.stated]

    @property
    def without_jackknife(self) -> list[QuadraticBlock]:
        """The blocks that have data to leave out, and failed to."""
        return [source.block for source in self.stated if not source.noise.count and source.block.has_jackknife]

    @cached_property
    def _contributions(self) -> tuple[Contribution, Contribution]:
        near = self.near
        by_position = {position: block for source in self._sources for position, block in source.local_blocks.items()}
        blocks = [by_position[position] for position in sorted(by_position)]
        rest = Contribution.known(near.likelihood_covariance(blocks), *([Cause.MISFIT] if self._misfits else []))
        calibrated, expected = zip(*(source.contributions(blocks) for source in self._sources), strict=True)
        return self._with_shared(total([*calibrated, rest])), self._with_shared(total([*expected, rest]))

    @property
    def _from_likelihoods(self) -> Array:
        near = self.near
        return near.covariance - near.response @ near.local.variance @ near.response.T

    def _with_shared(self, own: Contribution) -> Contribution:
        """With what given values add, and the covariances between sources on one sample, as they are asymptotically.

        Where those take variance away, they take the same share of the sources' calibrated variance.
        """
        near = self.near
        apart = self._from_likelihoods + sum(noise.asymptotic for noise in self.noises)
        shared = near.covariance - apart
        if (np.abs(np.diag(shared)) <= _ROUNDING * near.errors**2).all():
            return own
        if (np.diag(shared) >= 0).all():
            return total([own, Contribution.known(shared)])
        factors = np.sqrt(np.diag(own.covariance) / np.maximum(np.diag(apart), TINY))
        return replace(own, covariance=near.covariance * np.outer(factors, factors))

    @property
    def _misfits(self) -> bool:
        """With many moments the J test rejects true models too."""
        return self.near.misfits and not any(noise.has_many_moments for noise in self.noises)

    @property
    def _jacobian_matters(self) -> bool:
        """Draws allow for the change in the Jacobian themselves, and a jagged criterion does not reveal it."""
        return self.normal and bool(self.stated) and not self.near.problem.jagged

    @cached_property
    def error_slopes(self) -> ErrorSlopes:
        """Moments by observation need none, since their jackknife measures the noise in their variance."""
        if not self.stated:
            return ErrorSlopes(by_axis=np.zeros(self.near.axes.shape), own=np.zeros(len(self.near.errors)))
        positions = [source.position for source in self.stated]
        return error_slopes(self.near, positions, with_jacobian=self._jacobian_matters)

    @cached_property
    def errors_may_vary(self) -> bool:
        """A first look at the ``error_slopes``, which costs no further simulation."""
        near = self.near
        if any(source.seems_persistent for source in self.stated):
            return True
        if not self._jacobian_matters:
            return False
        actual, linear = near.at_interval_ends
        shifts = ((actual - linear) * near.response).sum(axis=-1)
        return bool((np.abs(shifts) > _CURVED * near.errors).any())

    @cached_property
    def jackknifed(self) -> Contribution | None:
        """The calibrated bias and covariance. None if some replicate has no estimate."""
        try:
            with np.errstate(all="ignore"):
                calibrated, _ = self._contributions
        except np.linalg.LinAlgError:
            return None
        return calibrated if np.isfinite(calibrated.covariance).all() and np.isfinite(calibrated.bias).all() else None

    @cached_property
    def calibrated(self) -> Contribution | None:
        """The same, with degrees of freedom that allow for the ``error_slopes``, which cost evaluations."""
        if self.jackknifed is None:
            return None
        # A weakly identified estimate has no expansion from which a bias would follow.
        found = replace(self.jackknifed, bias=np.where(self.weak, 0.0, self.jackknifed.bias))
        return found.with_noise(self.error_slopes.df)

    @cached_property
    def weak(self) -> Array:
        """Marks the coordinates whose Jacobian is small beside its own noise."""
        return weakly_identified(self.near, self.noises)

    def expected(self) -> Contribution:
        """The best guess at the estimate's error. It goes to the cost of each part only where that may matter."""
        expected = self._expected_with_fixed_errors()
        return expected.with_noise(self.error_slopes.df) if self.errors_may_vary else expected

    def _expected_with_fixed_errors(self) -> Contribution:
        if any(source.is_suspect for source in self._sources) and self.jackknifed is not None:
            return self._contributions[1]
        parts = [Contribution.known(self._from_likelihoods), *(source.first_look for source in self._sources)]
        return self._with_shared(total(parts))
