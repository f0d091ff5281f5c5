"""How the errors in a model's given values reach its statistics and its estimate."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import other_potentials
from pymc_indirect._blocks.description import of_targets
from pymc_indirect._blocks.given_values import GivenValues
from pymc_indirect._blocks.origin import Origin
from pymc_indirect._fitting.given_effect import GivenEffect
from pymc_indirect._fitting.linearization import Linearization
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import DeltaMethod
from pymc_indirect._fitting.results import Fit
from pymc_indirect._fitting.variance import given_slopes
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.sandwich import Sandwich
from pymc_indirect._typing import Array

_SCORE_STEP = 0.02
"""Of the coordinates, in standard errors, for the change in a log density's gradient with the given values."""


def slopes_of_score(problem: Problem, x: Array, errors: Array, *, priors: bool) -> Array:
    """The derivative, by the given values, of the gradient of the log density without the quadratic blocks."""
    space, model, given = problem.space, problem.model, problem.given
    rvs, potentials = [*(space.rvs if priors else []), *model.observed_RVs], other_potentials(model)
    reached = GivenValues.behind(model, [*rvs, *potentials])
    if not reached:
        return np.zeros((space.size, len(given.values)))
    density = given.function(space, [space.log_density_graph(rvs, potentials, False)], substituted=True)
    steps = (1.0 if problem.jagged else _SCORE_STEP) * np.fmin(errors, space.box.scale)

    def gradient(values: Array) -> Array:
        def of_points(points: Array) -> Array:
            return np.array([density(np.concatenate([point, values])) for point in points])

        if not np.isfinite(centre := of_points(x[None])[0]).all():
            return np.full(space.size, np.nan)
        return differences.central(of_points, x, centre, steps, space.box)[0]

    wanted = np.isin(given.labels, reached.labels)
    return given.slopes(lambda batch: np.array([gradient(values) for values in batch]), wanted, jagged=problem.jagged)


@dataclass(frozen=True)
class GivenResponse:
    """The change in an estimate's coordinates for a change in the given values."""

    through_statistics: Array
    """Its variance is in that of t already."""
    through_score: Array
    """By way of likelihoods, potentials and priors."""
    with_data: Array
    """The covariance of the data's own effect on the estimate with the given values, if they are from one sample."""

    @classmethod
    def of_likelihood(cls, problem: Problem, x: Array, inverse_hessian: Array, *, priors: bool) -> "GivenResponse":
        errors = np.sqrt(np.abs(np.diag(inverse_hessian)))
        through_score = inverse_hessian @ slopes_of_score(problem, x, errors, priors=priors)
        return cls(np.zeros_like(through_score), through_score, with_data=np.zeros_like(through_score))

    @classmethod
    def of_blocks(cls, problem: Problem, local: Linearization, found: Sandwich, *, priors: bool) -> "GivenResponse":
        slopes = local.variances.given_slopes + given_slopes(problem, local.criterion, local.x, uncertain=False)
        return replace(
            cls.of_likelihood(problem, local.x, found.inverse_hessian, priors=priors),
            through_statistics=found.response @ slopes,
            with_data=found.response @ local.variances.with_given,
        )

    @property
    def total(self) -> Array:
        return self.through_statistics + self.through_score


def with_given(result: Fit, problem: Problem, x: Array, response: GivenResponse) -> Fit:
    """The fit with its ``given``, and with the part of their variance that does not come through the statistics."""
    given = problem.given
    to_natural = DeltaMethod(problem.space, x).jacobian
    total, counted, with_data = (
        to_natural @ one for one in (response.total, response.through_statistics, response.with_data)
    )
    rest = total - counted
    added = total @ given.covariance @ total.T - counted @ given.covariance @ counted.T
    added += with_data @ rest.T + rest @ with_data.T
    has_estimate = np.isfinite(np.diag(result.cov))[:, None]

    def table(matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(np.where(has_estimate, matrix, np.nan), result.params.index, given.labels)

    cov = result.cov + added
    effect = GivenEffect(
        values=pd.Series(given.values, given.labels, name="value"),
        cov=pd.DataFrame(given.covariance, given.labels, given.labels),
        sensitivity=table(total),
        cross_cov=table(total @ given.covariance + with_data),
        params=result.params,
        variances=pd.Series(np.diag(cov), cov.index),
    )
    result = replace(result, cov=cov, given=effect, details={**result.details, "Given": _describe(problem)})
    if result.penalty is None:
        return result
    return replace(result, penalty=replace(result.penalty, data_cov=result.penalty.data_cov + added))


def origin_of(problem: Problem, local: Linearization, found: Sandwich) -> Origin:
    """What a later stage needs to know of this fit's samples. Only a named one is worth keeping by row."""
    block, *others = problem.blocks
    samples = tuple((one.sample_name, one.nobs) for one in problem.blocks)
    earlier = [sample for origin in problem.given.origins.values() for sample in origin.samples]
    samples += tuple((name, size) for name, size in earlier if name is not None)
    is_alone = not (others or len(local.likelihood_root) or problem.given.uncertain.any())
    if not is_alone or block.sample_name is None or block.covariance_estimator is None:
        return Origin(samples)
    rows = of_targets(block, block.contributions_at(values_at_point(block, problem.space, local.x)))
    response = DeltaMethod(problem.space, local.x).jacobian @ found.response / local.criterion.terms[0].sd
    return Origin(samples, rows @ response.T / np.sqrt(len(rows)), block.row_labels(), block.covariance_estimator)


def _describe(problem: Problem) -> str:
    given = problem.given
    labels = np.array(given.labels, dtype=object)
    parts = []
    if given.uncertain.any():
        parts.append(f"the errors allow for the uncertainty of {quoted(labels[given.uncertain])}")
    if not given.uncertain.all():
        parts.append(f"{quoted(labels[~given.uncertain])} taken as known")
    return "; ".join(parts)
