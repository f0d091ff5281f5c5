"""A penalty's bias, and its share of the precision, from the linearised criterion (Blasques and Duplinskiy, 2018)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._fitting.linearization import Linearization
from pymc_indirect._fitting.penalized import PenaltyEffect
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import DeltaMethod, Note
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array
from pymc_indirect.errors import IdentificationWarning

# At a corner of the penalty its curvature depends on the step: over a tenth of this many standard errors it is more
# than five times as large.
_KINK_STEP = 1e-2
_KINK_RATIO = 5


@dataclass(frozen=True)
class PenaltyAnalysis:
    effect: PenaltyEffect
    unidentified: Array
    """Marks the coordinates that neither the data nor the penalty identify."""
    at_kink: Array
    """Marks those at a corner of the penalty, where the variance formula fails."""
    leading_notes: list[Note]
    trailing_notes: list[Note]


def analyse_penalty(
    problem: Problem, local: Linearization, delta: DeltaMethod, prior_root: Array, unidentified_by_data: Array
) -> PenaltyAnalysis:
    space = problem.space
    active = [penalty for penalty in problem.penalties if penalty.get("strength").any()]
    roots = [local.jacobian, local.likelihood_root, prior_root, linalg.root(local.penalty_hessian)]
    _, unidentified = linalg.column_space(np.vstack(roots))
    penalized, plain = local.sandwich(prior_root=prior_root), local.sandwich(with_penalty=False)
    covariance, inverse_hessian = penalized.covariance, penalized.inverse_hessian
    data_covariance, data_inverse_hessian = plain.covariance, plain.inverse_hessian

    variance, data_variance = (
        np.diag(delta.jacobian @ cov @ delta.jacobian.T) for cov in (covariance, data_covariance)
    )
    share = 1 - np.sqrt(np.abs(variance) / np.maximum(data_variance, TINY))
    share[delta.affected_by(unidentified_by_data)] = 1.0
    share[delta.affected_by(unidentified)] = 0.0

    # At the optimum this is minus the penalty's gradient, and unlike that it exists at a kink.
    data_gradient = _data_gradient(problem, local)
    other_hessian = local.penalty_hessian + prior_root.T @ prior_root
    penalty_value = sum(float(values_at_point(penalty, space, local.x)("value")) for penalty in active)
    effect = PenaltyEffect(
        criterion=local.criterion.distance(local.x, local.standardized) + penalty_value,
        cov=delta.covariance(covariance, unidentified),
        share=pd.Series(share, space.labels, name="share"),
        debiased=pd.Series(
            delta.values - delta.jacobian @ data_inverse_hessian @ data_gradient, space.labels, name="debiased"
        ),
        data_cov=delta.covariance(data_covariance, unidentified_by_data),
        decay=min(penalty.decay for penalty in active),
        _estimate=delta.values,
        _bias=delta.jacobian @ inverse_hessian @ data_gradient,
        _bias_jacobian=-delta.jacobian @ inverse_hessian @ other_hessian @ np.linalg.pinv(delta.jacobian),
    )
    return PenaltyAnalysis(
        effect=effect,
        unidentified=unidentified,
        at_kink=_at_kink(problem, local, data_inverse_hessian),
        leading_notes=_identification_notes(effect),
        trailing_notes=_bias_notes(effect, delta.values),
    )


def _data_gradient(problem: Problem, local: Linearization) -> Array:
    gradient = local.jacobian.T @ local.root.T @ local.root @ local.standardized
    if (likelihood := problem.likelihood_terms()) is not None:
        precisions = np.linalg.norm(local.likelihood_root, axis=0)
        gradient = gradient + differences.gradient_and_hessian(likelihood, local.x, problem.space.box, precisions)[0]
    return gradient


def _at_kink(problem: Problem, local: Linearization, data_inverse_hessian: Array) -> Array:
    penalties, box = problem.penalty_terms(), problem.space.box
    assert penalties is not None
    steps = _KINK_STEP * np.minimum(1 / np.maximum(np.linalg.norm(local.jacobian, axis=0), TINY), box.scale)
    wide, narrow = (np.diag(differences.quadratic_model(penalties, local.x, h, box)[1]) for h in (steps, steps / 10))
    outweighs_data = narrow * np.diag(data_inverse_hessian) > 1
    return (narrow > _KINK_RATIO * np.abs(wide)) & outweighs_data


def _identification_notes(effect: PenaltyEffect) -> list[Note]:
    if not effect.identified:
        return []
    message = (
        f"The penalty, rather than the data, identifies {quoted(effect.identified)}. The small variance there "
        "repeats the penalty's centre and is no evidence, so intervals use the data alone."
    )
    return [Note(message, IdentificationWarning)]


def _bias_notes(effect: PenaltyEffect, estimate: Array) -> list[Note]:
    far = (effect.debiased - estimate).abs() > 2 * np.sqrt(np.diag(effect.data_cov))
    moved = [name for name in far.index[far] if name not in effect.identified]
    if not moved:
        return []
    message = (
        f"The penalty moves {quoted(moved)} by more than two of the data's standard errors, yet the interval takes "
        "its centre to be right. Use wald_test, or fit.penalty.debiased with the data-only error."
    )
    return [Note(message)]
