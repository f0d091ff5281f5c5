"""Statistics that were left out of the criterion, and their test (Bazdresch, Kahn and Whited, 2018).

With the estimate's response R to the targets, the untargeted discrepancy at the estimate is t_U + J_U R t_T. Its
variance so allows for the estimation, and for the correlation of the two kinds of statistic.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import Criterion, Term
from pymc_indirect._fitting.linearization import Linearization, jacobian_at
from pymc_indirect._fitting.pairing import why_not_invertible
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import ChiSquareTest, Fit
from pymc_indirect._fitting.variance import variance_of_t
from pymc_indirect._fitting.worst_case import UnknownCorrelations
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.sandwich import Sandwich
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

_NULL = "the model matches the untargeted statistics"

_DETERMINED = 1e-8
"""A combination of untargeted statistics with less variance, in units of their own, follows from the targets."""

# Under a budget, evaluations within so many standard errors of the estimate count fully for the slopes.
_NEAR = 0.05
_JAGGED_NEAR = 1.5


def with_untargeted(result: Fit, problem: Problem, local: Linearization, found: Sandwich) -> Fit:
    """``found`` is the sandwich of the estimate, at which ``local`` is the linearisation."""
    blocks, x = problem.blocks, local.x
    is_target = np.concatenate([np.isin(block.all_statistics, block.statistics) for block in blocks])
    if is_target.all() or problem.survey.is_frozen:
        return result
    if is_target.sum() < problem.direct.sum() <= len(is_target) and local.criterion.rest is None:
        raise InputError(
            f"untargeted leaves {is_target.sum()} statistics for {problem.direct.sum()} parameters. Target more of "
            "them, or fix parameters."
        )
    whole = Criterion(problem.space, [Term.of_all_statistics(block) for block in blocks])
    t = whole.standardized(x[None])[0]
    if problem.budgeted:
        slopes = _from_history(problem, local, whole, t)[~is_target]
    else:
        unit_steps = local.criterion.objective().unit_steps(x, local.standardized, local.jacobian, measure=False)
        slopes = jacobian_at(problem, whole, x, t, unit_steps)[~is_target]

    to_residuals = np.eye(len(t))[~is_target]
    to_residuals[:, is_target] = slopes @ found.response
    from_likelihoods = found.covariance - found.response @ local.variance @ found.response.T
    parts = variance_of_t(problem, whole, x)
    unknown = UnknownCorrelations.in_statistics(whole, parts.of_data).through(to_residuals)
    variance = to_residuals @ parts.total @ to_residuals.T + slopes @ from_likelihoods @ slopes.T

    errors = whole.standard_errors[~is_target]
    table = pd.DataFrame(_sides(problem, x), problem.all_statistic_labels).loc[~is_target]
    table["discrepancy"] = t[~is_target] * errors
    table["sd"] = np.sqrt(np.abs(np.diag(variance)) + unknown.added_variances) * errors
    return replace(result, untargeted=table, untargeted_test=_test(problem, t[~is_target], unknown.bound(variance)))


def _test(problem: Problem, residuals: Array, variance: Array) -> ChiSquareTest:
    if reason := why_not_invertible(problem.blocks, problem.paired, len(residuals)):
        return ChiSquareTest(np.nan, len(residuals), _NULL, invalid=reason)
    values, vectors = np.linalg.eigh(variance)
    is_free = values > _DETERMINED
    stat = float(((residuals @ vectors[:, is_free]) ** 2 / values[is_free]).sum())
    invalid = None if is_free.any() else "the untargeted statistics follow from the targets"
    return ChiSquareTest(stat, int(is_free.sum()), _NULL, invalid)


def _sides(problem: Problem, x: Array) -> dict[str, Array]:
    sides = {}
    for key in ("observed", "implied"):
        if any(block.has(key) for block in problem.blocks):
            parts = [
                values_at_point(block, problem.space, x)(key)
                if block.has(key)
                else np.full(len(block.all_statistics), np.nan)
                for block in problem.blocks
            ]
            sides[key] = np.concatenate(parts)
    return sides


def _from_history(problem: Problem, local: Linearization, whole: Criterion, t: Array) -> Array:
    """The slopes of a local regression on the evaluations so far, which costs no further one."""
    points = problem.survey.known()[0]
    changes = whole.standardized(points) - t
    works = np.isfinite(changes).all(axis=1)
    moves = (points - local.x)[works]
    distances = np.linalg.norm(moves @ local.information_root.T, axis=1)
    # A point's error, which curvature causes, grows with the square of its distance.
    weights = 1 / (distances**2 + (_JAGGED_NEAR if problem.jagged else _NEAR) ** 2)[:, None]
    directions, _ = linalg.column_space(weights * moves)
    return (directions @ (weights * moves @ directions).T @ (weights * changes[works])).T
