"""The variance of t: the blocks' own, what they have in common, and what the errors in given values add."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_indirect._blocks.criterion import Criterion, covariance_at
from pymc_indirect._blocks.given_values import SLOPES, GivenValues, measure_slopes
from pymc_indirect._blocks.origin import between_parts
from pymc_indirect._blocks.shared_sample import added_variance, covariance_with_given, joint_covariance
from pymc_indirect._blocks.survey.recorded import is_budgeted
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array


@dataclass(frozen=True)
class Variance:
    of_data: Array
    """At the true given values."""
    given_slopes: Array
    """The derivatives of t by the model's given values. They are zero for those without a variance."""
    with_given: Array
    """The covariance of the data's error in t with those values."""
    of_given: Array
    """What they add."""

    @property
    def total(self) -> Array:
        return self.of_data + self.of_given


def variance_of_t(problem: Problem, criterion: Criterion, x: Array, sigmas: Sequence[Array] | None = None) -> Variance:
    """At ``x``. ``sigmas`` are the blocks' own, if they are known."""
    terms, space, given = criterion.terms, problem.space, problem.given
    sigmas = sigmas or [covariance_at(term.block, space, x, whole=term.whole) for term in terms]
    of_data = linalg.block_diagonal(sigmas)
    for group in problem.paired:
        blocks = [terms[i].block for i in group]
        starts = np.cumsum([0, *(len(block.all_statistics) for block in blocks)])
        kept = np.concatenate([start + terms[i].statistics for start, i in zip(starts, group, strict=False)])
        joint = joint_covariance(blocks, space, x)[np.ix_(kept, kept)]
        own = [(1 - terms[i].block.simulation_share) * sigmas[i] for i in group]
        positions = np.r_[tuple(criterion.slices[i] for i in group)]
        of_data[np.ix_(positions, positions)] += between_parts(own, joint)
    sd = np.concatenate([term.sd for term in terms])
    of_data = of_data / np.outer(sd, sd)
    if not given.uncertain.any():
        nothing = np.zeros((len(sd), len(given.values)))
        return Variance(of_data, given_slopes=nothing, with_given=nothing, of_given=np.zeros_like(of_data))

    pairs = zip(terms, sigmas, strict=True)
    cross = [covariance_with_given(term.block, space, x, given, sigma, term.statistics) for term, sigma in pairs]
    with_given = np.vstack(cross) / sd[:, None]
    slopes = given_slopes(problem, criterion, x, uncertain=True)
    return Variance(of_data, slopes, with_given, of_given=added_variance(slopes, given.covariance, with_given))


def given_slopes(problem: Problem, criterion: Criterion, x: Array, *, uncertain: bool) -> Array:
    """Of t at ``x``, by the given values that are ``uncertain``, or by the others. A budget keeps the first step's."""
    slopes = np.zeros((criterion.size, len(problem.given.values)))
    for term, span in zip(criterion.terms, criterion.slices, strict=True):
        own = GivenValues.of(term.block)
        wanted = own.uncertain == uncertain
        if not wanted.any():
            continue
        if is_budgeted([term.block]):
            of_g = term.block.get(SLOPES) * wanted
        else:
            of_g = measure_slopes(term.block, problem.space, x, wanted, jagged=problem.jagged)
        factors = np.sqrt(term.block.nobs) / term.sd
        slopes[span, problem.given.positions_of(own.labels)] = factors[:, None] * of_g[term.statistics]
    return slopes
