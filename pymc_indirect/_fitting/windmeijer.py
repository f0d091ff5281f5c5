"""Windmeijer's (2005) variance of a two-step GMM estimate, which allows for the first-step estimate in its weights.

A change in the moments moves the second step directly, by its response R2. It also moves the first step, by R1, and so
the weights, which move the second step by D for each unit. The variance is (R2 + D R1) Sigma (R2 + D R1)', with Sigma
at the first step. For linear moments and efficient weights this is his V2 + D V2 + V2 D' + D V1 D'. For others it is
the form of that sum which cannot be negative. Like the sandwich, it leaves out the moments' second derivatives.
"""

from dataclasses import replace

import numpy as np

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import other_potentials
from pymc_indirect._blocks.description import among_targets, has_fixed_weights, of_targets
from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._fitting.linearization import Linearization, linearize, trend_width
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._typing import Array
from pymc_indirect.errors import BudgetError, InputError

_OPTION = 'pmi.fit: intervals="windmeijer"'

_STEP = 0.05
"""Of central differences in Sigma, in unit steps. They are exact for linear moments, and wide enough for noisy ones."""

_SAME_COVARIANCE = 1e-8
"""Two ways to compute Sigma agree if no entry differs by more than this, in units of the standard deviations."""


def require_two_step_gmm(problem: Problem) -> None:
    """Refuse, before the search, a model for which the correction is not defined."""
    if not problem.blocks:
        raise InputError(
            f"{_OPTION} corrects the errors of two-step GMM, and {problem.likelihood_label} is a likelihood. Leave "
            "intervals out."
        )
    if len(problem.blocks) > 1:
        raise InputError(
            f"{_OPTION} is for one GMM block, and the model has {quoted(block.name for block in problem.blocks)}. Put "
            'all the moments in one block, or pass intervals="calibrated".'
        )
    block = problem.blocks[0]
    if problem.likelihoods or problem.model.observed_RVs:
        raise _not_alone(problem.likelihood_label)
    for penalty in problem.penalties:
        if penalty.get("strength").any():
            raise _not_alone(penalty.label)
    if block.covariance_estimator is None:
        raise InputError(
            f"{_OPTION} is for GMM whose Sigma is estimated from the rows of its moments, and that of {block.label} is "
            'not. Leave intervals out, or pass intervals="calibrated".'
        )
    if problem.given.uncertain.any():
        raise InputError(f'{_OPTION} does not allow for the errors of given values. Pass intervals="calibrated".')
    if block.quadratic_options.continuously_updated:
        raise InputError(
            f'{_OPTION} corrects for a first step, and under weights="cue" the estimate of {block.label} has none. '
            'Build it with weights="optimal", or pass intervals="calibrated".'
        )


def _not_alone(other: str) -> InputError:
    return InputError(
        f'{_OPTION} is for a GMM block alone, and {other} also moves the estimate. Pass intervals="calibrated".'
    )


def describe_correction(block: QuadraticBlock) -> str:
    """A sentence for summaries and tables."""
    if has_fixed_weights(block):
        return "Standard errors are robust one-step ones: the weights are fixed, so Windmeijer's correction is zero."
    steps = "iterated" if block.weighting == "iterated" else "two-step"
    return f"Standard errors have Windmeijer's (2005) correction for {steps} weights."


def windmeijer_covariance(problem: Problem, local: Linearization, prior_root: Array) -> Array:
    """In the space's coordinates. ``local`` is the linearisation at the estimate."""
    if local.likelihood_root.any():  # a potential that only rules values out has no curvature, and may stay
        raise _not_alone(f"the potential {quoted(one.name for one in other_potentials(problem.model))}")
    block = problem.blocks[0]
    second_step = local.sandwich(prior_root=prior_root)
    if has_fixed_weights(block):
        return second_step.covariance
    try:
        if block.weighting == "iterated":
            response, variance = _iterated_response(problem, local, second_step.response), local.variance
        else:
            response, variance = _two_step_response(problem, local, second_step.response)
    except BudgetError as error:
        calls = 2 * problem.space.size + 2
        raise BudgetError(f"{_OPTION} needs about {calls} calls beyond those of the fit. {error}") from None
    return response @ variance @ response.T


def _iterated_response(problem: Problem, local: Linearization, direct: Array) -> Array:
    """The estimate is its own first step, so its response R solves R = R2 + D R."""
    (slopes,) = _weight_slopes(problem, local, [local])
    return _at_fixed_point(direct, slopes, local)


def _two_step_response(problem: Problem, local: Linearization, direct: Array) -> tuple[Array, Array]:
    """R2 + D R1, and the variance of t at the first step."""
    block = problem.blocks[0]
    first = _first_step(problem, local)
    first_response = first.sandwich().response
    if block.has("first_weights"):
        (slopes,) = _weight_slopes(problem, first, [local])
    else:  # the default first step weights by the inverse variances at its own estimate
        slopes, own_slopes = _weight_slopes(problem, first, [local, first])
        first_response = _at_fixed_point(first_response, own_slopes, first)
    return direct + direct @ slopes @ first_response, first.variance


def _at_fixed_point(direct: Array, slopes: Array, step: Linearization) -> Array:
    """(I - D)^-1 R for D = R ``slopes``, solved in unit steps so that the parameters' units do not matter."""
    units = _unit_steps(step)[:, None]
    feedback = (direct / units) @ (slopes * units.T)
    return units * np.linalg.solve(np.eye(len(feedback)) - feedback, direct / units)


def _first_step(problem: Problem, local: Linearization) -> Linearization:
    """The linearisation at the first-step estimate, under its weights. Its t has the units of ``local``."""
    block, (x,) = problem.blocks[0], problem.first_step_estimates()
    if block.has("first_weights"):
        weights = block.get("first_weights")
    else:
        weights = linalg.inverse(
            among_targets(block, block.covariance_at(values_at_point(block, problem.space, x), rough=True))
        )
    term = replace(local.criterion.terms[0], weights=weights)
    return linearize(problem, local.criterion.with_terms([term]), x)


def _unit_steps(step: Linearization) -> Array:
    """The change in each coordinate that moves t by one, up to the spread of its prior."""
    return 1 / np.maximum(np.linalg.norm(step.jacobian, axis=0), 1 / step.criterion.space.box.scale)


def _weight_slopes(problem: Problem, at: Linearization, steps: list[Linearization]) -> list[Array]:
    """For the last step, and perhaps the first: the change in its t that acts as moving its weights from ``at`` does.

    With W = S^-1, column j of each (q, k) result is -(dS / dx_j) W t. Only the products of S with W t are differenced.
    """
    block, space = problem.blocks[0], problem.space
    sd = at.criterion.terms[0].sd
    weighted = [step.criterion.terms[0].weights @ (step.standardized * sd) for step in steps]
    inverse_weights = _InverseWeights(
        block, of_targets(block, block.contributions_at(values_at_point(block, space, at.x)))
    )

    def products(x: Array) -> Array:
        rows = of_targets(block, block.contributions_at(values_at_point(block, space, x)))
        if not np.isfinite(rows).all():
            return np.full(len(steps) * len(sd), np.nan)
        of_last_step = inverse_weights.times(rows, weighted[0])
        of_first_step = [np.mean(rows**2, axis=0) * vector for vector in weighted[1:]]
        return np.concatenate([product / sd for product in [of_last_step, *of_first_step]])

    def at_points(points: Array) -> Array:
        return np.array([products(x) for x in points])

    width = trend_width(problem) if problem.jagged else _STEP
    slopes = differences.central(at_points, at.x, products(at.x), width * _unit_steps(at), space.box)
    return np.split(-slopes, len(steps))


class _InverseWeights:
    """The matrix that a block inverts for W, as a function of the rows of its moments near ``rows``.

    A bandwidth or a block length that the data choose stays as it is at ``rows``, since it may change by jumps.
    """

    def __init__(self, block: QuadraticBlock, rows: Array) -> None:
        assert block.covariance_estimator is not None
        self._block = block
        self._estimator = block.covariance_estimator
        self._setting = self._estimator.tune(rows)
        # Prewhitening, or a user's own estimator, may do more than smooth the rows.
        sigma = self._estimator.estimate(rows)
        scales = linalg.correlation(sigma)[1]
        difference = (self._smoothed(rows, rows) - sigma) / np.outer(scales, scales)
        self._only_smooths = bool(np.abs(difference).max() < _SAME_COVARIANCE)

    def _smoothed(self, rows: Array, columns: Array) -> Array:
        return rows.T @ self._estimator.smooth(columns, self._setting) / len(rows)

    def times(self, rows: Array, vector: Array) -> Array:
        if self._only_smooths and self._block.efficient:
            return self._smoothed(rows, rows @ vector[:, None])[:, 0]
        sigma = self._smoothed(rows, rows) if self._only_smooths else self._estimator.estimate(rows)
        if (shrink := self._block.quadratic_options.shrink) is not None:
            sigma = shrink(sigma)
        return np.diag(sigma) * vector if self._block.weighting == "diagonal" else sigma @ vector
