"""The calibrated error of an estimate, and the one that the asymptotic intervals are judged against."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._fitting.calibration.contribution import Cause, Contribution, total
from pymc_indirect._fitting.calibration.error_slopes import ErrorSlopes, error_slopes
from pymc_indirect._fitting.calibration.local_model import LocalBlock
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.rows import RowSample
from pymc_indirect._fitting.calibration.simulated import SimulatedSample

_REJECTED = 0.01
"""At this level of the J test, the default check pays for the whole calibration."""

_CURVED = 0.8
"""The same holds for the errors' slopes if curvature moves an end of an interval by this many standard errors."""


class Assessment:
    """Splits a model's noise into independent sources, and adds up what each contributes.

    Intervals that are ``normal`` come from the linearisation. Others, those of draws, follow a curved criterion.

    Attributes
    ----------
    others
        The blocks without rows. Those that cannot leave data out contribute the Sigma that they state.
    """

    def __init__(self, near: Neighbourhood, *, normal: bool) -> None:
        self.near = near
        self.normal = normal
        problem = near.problem
        with_rows = [i for i, block in enumerate(problem.blocks) if block.covariance_estimator is not None]
        paired = {i for group in problem.paired for i in group}
        self._groups = [*problem.paired, *([i] for i in with_rows if i not in paired)]
        self.others = [SimulatedSample(near, i) for i in range(len(problem.blocks)) if i not in with_rows]

    @cached_property
    def samples(self) -> list[RowSample]:
        """The sources that have per-observation moments."""
        return [RowSample(self.near, group) for group in self._groups]

    @property
    def without_jackknife(self) -> list[QuadraticBlock]:
        """The blocks that have data to leave out, and failed to."""
        return [other.block for other in self.others if other.deviations is None and other.block.has_jackknife]

    @cached_property
    def _in_sample(self) -> list[LocalBlock]:
        near = self.near
        blocks = {
            other.position: near.local_block(other.position, near.rough_slopes(other.position)) for other in self.others
        }
        for sample in self.samples:
            blocks |= {i: _first_replicate(block) for i, block in sample.replicated.items()}
        return [blocks[i] for i in sorted(blocks)]

    @cached_property
    def _contributions(self) -> tuple[Contribution, Contribution]:
        near, blocks = self.near, self._in_sample
        pairs = [sample.jackknifed(blocks) for sample in self.samples]
        pairs += [other.contributions(near.full_response(blocks, other.position)) for other in self.others]
        rest = Contribution.known(near.likelihood_covariance(blocks), *([Cause.MISFIT] if near.misfits else []))
        calibrated, expected = zip(*pairs, strict=True)
        return total([*calibrated, rest]), total([*expected, rest])

    @property
    def _jacobian_matters(self) -> bool:
        """Draws allow for the change in the Jacobian themselves, and a jagged criterion does not reveal it."""
        return self.normal and bool(self.others) and not self.near.problem.jagged

    @cached_property
    def error_slopes(self) -> ErrorSlopes:
        """Moments by observation need none, since their jackknife measures the noise in their variance."""
        if not self.others:
            return ErrorSlopes(by_axis=np.zeros(self.near.axes.shape), own=np.zeros(len(self.near.errors)))
        positions = [other.position for other in self.others]
        return error_slopes(self.near, positions, with_jacobian=self._jacobian_matters)

    @cached_property
    def errors_may_vary(self) -> bool:
        """A first look at the ``error_slopes``, which costs no further simulation."""
        near = self.near
        if any(other.seems_persistent(near.response[:, other.span]) for other in self.others):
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
        return None if self.jackknifed is None else self.jackknifed.with_noise(self.error_slopes.df)

    def expected(self) -> Contribution:
        """The best guess at the estimate's error. It goes to the cost of each part only where that may matter."""
        expected = self._expected_with_fixed_errors()
        return expected.with_noise(self.error_slopes.df) if self.errors_may_vary else expected

    def _expected_with_fixed_errors(self) -> Contribution:
        near = self.near
        responses = [near.response[:, other.span] for other in self.others]
        suspect = (
            near.j_pvalue < _REJECTED
            or any(sample.needs_jackknife for sample in self.samples)
            or any(other.seems_noisier(response) for other, response in zip(self.others, responses, strict=True))
        )
        if suspect and self.jackknifed is not None:
            return self._contributions[1]
        rest = near.covariance - sum(sample.asymptotic for sample in self.samples)
        return total([Contribution.known(rest), *(sample.linear for sample in self.samples)])


def _first_replicate(block: LocalBlock) -> LocalBlock:
    fields = ("t", "jacobian", "sigma", "slopes", "first_t")
    return replace(block, **{name: getattr(block, name)[:1] for name in fields})
