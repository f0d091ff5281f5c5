"""A ``Fit`` with its intervals checked or calibrated."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_indirect._fitting.calibration.assessment import Assessment
from pymc_indirect._fitting.calibration.contribution import NORMAL_DF, Contribution
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.verdicts import judge
from pymc_indirect._fitting.linearization import Linearization
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import DeltaMethod, Note
from pymc_indirect._fitting.results import Fit
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array
from pymc_indirect._validation import choice
from pymc_indirect.errors import InputError


def wants_calibration(intervals: str, problem: Problem, caller: str) -> bool:
    if choice(intervals, f"{caller}: intervals", ("asymptotic", "calibrated")) == "asymptotic":
        return False
    if problem.inequalities:
        raise InputError(f'{caller}: the draws only locate a set. Pass intervals="calibrated" to pmi.identified_set.')
    if not problem.blocks:
        raise InputError(
            f'{caller}: intervals="calibrated" works on quadratic blocks, and {problem.likelihood_label} is a '
            "likelihood. pmi.check_coverage and pmi.monte_carlo measure how its intervals cover."
        )
    return True


def without_interval(near: Neighbourhood) -> Array:
    """Marks the coordinates that the data do not identify, or that the estimator holds still."""
    _, unidentified = near.local.column_space(near.local.likelihood_root)
    return unidentified | ~near.axes.any(axis=1)


def usable_bias(near: Neighbourhood, calibrated: Contribution) -> Array:
    """The bias to remove: none at a constraint, and never so much that the estimate would cross a bound."""
    x, box = near.local.x, near.problem.space.box
    down, up = box.room(x)
    return np.where(near.local.constrained, 0.0, np.clip(calibrated.bias, -up, down))


def with_intervals(
    result: Fit,
    problem: Problem,
    local: Linearization,
    prior_root: Array,
    *,
    calibrated: bool,
    errors: Array | None = None,
) -> tuple[Fit, list[Note]]:
    """The fit, calibrated if that is asked for, and the notes on its intervals, which it then has too.

    ``errors`` are those of the coordinates, if the fit reports others than the asymptotic ones.
    """
    near = Neighbourhood(problem, local, result.j_test.pvalue, prior_root)
    if not near.axes.size:
        return result, []
    assessment = Assessment(near, normal=True)
    ignored = without_interval(near) | local.constrained
    notes = judge(assessment, ignored, calibrated=calibrated, errors=errors)
    result = replace(result, notes=(*result.notes, *(note.message for note in notes)))
    if not calibrated or assessment.calibrated is None:
        return result, notes

    found = assessment.calibrated
    delta = DeltaMethod(problem.space, local.x)
    calibration = {
        "bias-corrected": problem.space.natural((local.x - usable_bias(near, found))[None])[0],
        "df": np.where(delta.jacobian != 0, found.df, NORMAL_DF).min(axis=1),
        "asymptotic error": result.std_errors,
    }
    cov = _keeping_gaps(delta.jacobian @ found.covariance @ delta.jacobian.T, result.cov)
    method = "calibrated, by a jackknife of the whole estimator, with t quantiles"
    if not any(noise.count for noise in assessment.noises):
        method = "calibrated for any misfit, with t quantiles; there are no rows for a jackknife"
    details = {**result.details, "Variance": method}
    result = replace(result, cov=cov, calibration=pd.DataFrame(calibration, result.params.index), details=details)
    if result.penalty is not None:
        data_cov = _data_covariance(
            Neighbourhood(problem, local, near.j_pvalue, prior_root, with_penalty=False), result
        )
        result = replace(result, penalty=replace(result.penalty, data_cov=data_cov))
    return result, notes


def _keeping_gaps(matrix: Array, asymptotic: pd.DataFrame) -> pd.DataFrame:
    """A parameter without an asymptotic variance has no calibrated one."""
    return asymptotic.mask(np.isfinite(asymptotic), matrix)


def _data_covariance(unpenalized: Neighbourhood, result: Fit) -> pd.DataFrame:
    """A penalty's covariance from the data alone, widened as much as calibration widens the unpenalised errors."""
    assert result.penalty is not None
    found = Assessment(unpenalized, normal=True).jackknifed if unpenalized.axes.size else None
    if found is None:
        return result.penalty.data_cov
    jacobian = DeltaMethod(unpenalized.problem.space, unpenalized.local.x).jacobian
    new, old = (np.diag(jacobian @ matrix @ jacobian.T) + TINY for matrix in (found.covariance, unpenalized.covariance))
    factors = np.sqrt(new / old)
    return result.penalty.data_cov * np.outer(factors, factors)
