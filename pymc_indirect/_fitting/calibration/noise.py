"""The sampling noise of the blocks on one sample, as a term for each unit of the data.

Per-observation moments are such terms as they stand. Other statistics have one for each group of a jackknife.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pymc_indirect._blocks.description import SUM_OF_SOME_ROWS, of_targets
from pymc_indirect._blocks.discrepancy import discrepancy_of_rows
from pymc_indirect._blocks.shared_sample import added_variance
from pymc_indirect._blocks.survey.recorded import is_budgeted
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.replicates import Replicates
from pymc_indirect._fitting.pairing import joint_estimator
from pymc_indirect._numerics.statistics import cosines
from pymc_indirect._typing import Array
from pymc_indirect.covariance import Bootstrap
from pymc_indirect.covariance._dependence import Dependence

_MOST_KEPT = 10**7
"""Elements of the terms' derivatives."""

_MANY_MOMENTS = 0.25
"""With more statistics to spare for each independent unit, estimated weights fit the sample's accidents."""


class Noise:
    """Of the blocks at ``positions``, whose data are the same observations.

    Attributes
    ----------
    has_rows
        Whether the blocks estimate their Sigma from these very terms. If not, they state one: a model's, or the user's.
    columns, variance
        Where their statistics lie in t, and the variance that the blocks give them. With rows, it and the terms
        include any first stage on those rows.
    response
        The asymptotic change in the estimate for a change in those statistics.
    """

    def __init__(self, near: Neighbourhood, positions: Sequence[int]) -> None:
        self.near = near
        self.positions = list(positions)
        self.blocks = [near.problem.blocks[i] for i in positions]
        self.has_rows = self.blocks[0].covariance_estimator is not None
        self.columns = np.r_[tuple(near.spans[i] for i in positions)]
        self.variance = near.local.variances.of_data[np.ix_(self.columns, self.columns)]
        if self.has_rows and near.problem.given:
            slopes = np.vstack([near.shared_slopes(i) for i in positions])
            cross = near.local.variances.with_given[self.columns]
            self.variance = self.variance + added_variance(slopes, near.problem.given.covariance, cross)
        self.response = near.response[:, self.columns]
        self._kept_slopes: dict[int, Array] = {}
        self._simulated: list[Array] = []

    @classmethod
    def all_of(cls, near: Neighbourhood) -> list["Noise"]:
        """The sources of noise among a model's quadratic blocks. Only blocks with rows can be in one together."""
        blocks = near.problem.blocks
        paired = [[i for i in group if blocks[i].covariance_estimator is not None] for group in near.problem.paired]
        paired = [group for group in paired if group]
        alone = [[i] for i in range(len(near.problem.blocks)) if not any(i in group for group in paired)]
        return [cls(near, group) for group in [*paired, *alone]]

    @cached_property
    def terms(self) -> Array:
        """A row for each unit, scaled so that the error in t is their sum over the root of their number.

        There are none if a block without rows cannot leave parts of its data out.
        """
        return self._rows_at(self.near.local.x) if self.has_rows else self._jackknifed(None)

    def simulated_terms(self, count: int) -> list[Array]:
        """The same for up to so many data sets from the model, if its Sigma is the variance of those."""
        while self.blocks[0].covariance_varies and len(self._simulated) < count:
            self._simulated.append(self._jackknifed(len(self._simulated)))
        return [terms for terms in self._simulated[:count] if len(terms)]

    def _rows_at(self, x: Array) -> Array:
        parts = [self.near.rows(position, x) for position in self.positions]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _jackknifed(self, simulated: int | None) -> Array:
        (position,), (block,) = self.positions, self.blocks
        # Under a budget, Sigma is the first step's, and no further parameter value may be simulated.
        values = block.values_at_first_step() if is_budgeted([block]) else self.near.values(position)
        deviations = block.jackknife(values, simulated)
        if deviations is None:
            return np.empty((0, len(self.columns)))
        return of_targets(block, deviations) * np.sqrt(block.nobs * len(deviations)) / self.near.sd(position)

    @property
    def count(self) -> int:
        return len(self.terms)

    @cached_property
    def dependence(self) -> Dependence:
        """Which terms are independent. The groups of a jackknife are in the order of any time."""
        return Dependence.of(joint_estimator(self.blocks) if self.has_rows else Bootstrap(), self.count)

    @cached_property
    def influence(self) -> Array:
        """What each unit adds to the estimate's error."""
        return influence(self.terms, self.response)

    @cached_property
    def persistence(self) -> Array:
        """Of the influence on each coordinate, from one unit of a time series to the next."""
        return cosines.persistence(self.dependence.in_time_order(self.influence))

    @property
    def asymptotic(self) -> Array:
        """This source's part of the estimate's asymptotic covariance."""
        return self.response @ self.variance @ self.response.T

    @property
    def spare(self) -> int:
        """How many more statistics than parameters it has."""
        return max(len(self.columns) - self.near.axes.shape[1], 0)

    @cached_property
    def independent_units(self) -> int:
        return self.dependence.length if self.dependence.serial else int(self.dependence.units.max()) + 1

    @property
    def leverage(self) -> float:
        """Spare statistics for each unit, if efficient weights come from those units: each one's pull on them."""
        pairs = zip(self.positions, self.blocks, strict=True)
        is_inverted = any(block.efficient and self.near.weighting(i) != "fixed" for i, block in pairs)
        return self.spare / self.independent_units if self.has_rows and is_inverted else 0.0

    @property
    def has_many_moments(self) -> bool:
        return self.leverage > _MANY_MOMENTS

    def replicates(self, parameters: int) -> Replicates:
        """Groups of the units to leave out, enough to give the covariance of so many ``parameters``."""
        if not self.dependence.serial:
            return Replicates.of_units(self.dependence.units, parameters)
        blocks = cosines.count_for(self.dependence.length, float(self.persistence.max())) + 1
        return Replicates.of_series(self.dependence.units, blocks, parameters)

    @cached_property
    def _moving(self) -> list[int]:
        near = self.near
        return np.flatnonzero(near.unit_steps * np.abs(near.local.jacobian[self.columns]).sum(axis=0)).tolist()

    def slopes(self) -> Iterator[tuple[int, Array]]:
        """The rows' derivatives, one coordinate at a time. Small ones are kept, and large ones evaluated again."""
        near = self.near
        for k in self._moving:
            slopes = self._kept_slopes.get(k)
            if slopes is None:
                start, end = near.stencil(k)
                before = self.terms if start is near.local.x else self._rows_at(start)
                slopes = (self._rows_at(end) - before) / (end[k] - start[k])
            if slopes.size * len(near.unit_steps) <= _MOST_KEPT:
                self._kept_slopes[k] = slopes
            if np.isfinite(slopes).all():
                yield k, slopes

    @cached_property
    def jacobian_errors(self) -> Array:
        """Independent parts of the sampling error in the rows' Jacobian, with the shape (groups, columns, k).

        Of many rows they are rough, and tend to overstate the error in the direction where it is largest.
        """
        if not self.has_partial_sums:
            return self.fine_jacobian_errors
        groups = self.replicates(parameters=0)
        sums = np.zeros((groups.count - 1, len(self.columns), len(self.near.local.x)))
        points = np.array([self.near.local.x, *(self.near.stencil(k)[1] for k in self._moving)])
        for group, of_group in enumerate(sums):
            of_group[:, self._moving] = self._summed_slopes(np.flatnonzero(groups.groups == group), points)
        return groups.errors_of_mean(np.nan_to_num(sums, posinf=0.0, neginf=0.0))

    @property
    def has_partial_sums(self) -> bool:
        return all(block.has(SUM_OF_SOME_ROWS) for block in self.blocks) and not self.near.problem.jagged

    @cached_property
    def fine_jacobian_errors(self) -> Array:
        """The same from the rows' own derivatives, with as many groups as memory allows."""
        shape = len(self.columns), len(self.near.local.x)
        groups = self.replicates(parameters=shape[1])
        if not self.dependence.serial:
            groups = Replicates(self.dependence.units % max(_MOST_KEPT // (shape[0] * shape[1]), groups.count - 1))
        sums = np.zeros((groups.count - 1, *shape))
        for k, slopes in self.slopes():
            sums[:, :, k] = groups.sums(slopes)
        return groups.errors_of_mean(sums)

    @cached_property
    def by_larger_dimension(self) -> "Noise":
        """Under two-way clusters, as if only the dimension with more of them mattered; otherwise the same."""
        dependence = self.dependence.of_larger_dimension() if self.has_rows else None
        if dependence is None:
            return self
        other = Noise(self.near, self.positions)
        vars(other).update(
            terms=self.terms, influence=self.influence, dependence=dependence, _kept_slopes=self._kept_slopes
        )
        return other

    def _summed_slopes(self, rows: Array, points: Array) -> Array:
        """From the mean of those rows at the estimate and one step from it, so that no row has a derivative formed."""
        near = self.near
        steps = (points[1:] - points[0]).sum(axis=1)
        pairs = zip(self.positions, self.blocks, strict=True)
        with np.errstate(all="ignore"):
            means = np.hstack(
                [discrepancy_of_rows(block, near.problem.space, rows)(points) / near.sd(i) for i, block in pairs]
            )
            return len(rows) * (means[1:] - means[0]).T / steps


def influence(terms: Array, response: Array) -> Array:
    """What each unit adds to the error of an estimate that has this ``response`` to t."""
    added = terms @ (response.T / np.sqrt(len(terms)))
    added -= added.mean(axis=0)
    return added
