"""From the optimum of quadratic blocks to a ``Fit``: standard errors, the J test, and notes on what to distrust."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import Criterion, rest_of_model
from pymc_indirect._blocks.description import GROUPS, has_fixed_weights, of_targets
from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._blocks.survey.recorded import is_budgeted
from pymc_indirect._fitting import reporting
from pymc_indirect._fitting.calibration.fits import with_intervals
from pymc_indirect._fitting.given_noise import GivenResponse, origin_of, with_given
from pymc_indirect._fitting.linearization import Linearization, hessian_root, linearize
from pymc_indirect._fitting.pairing import why_not_invertible
from pymc_indirect._fitting.penalty_analysis import analyse_penalty
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import DeltaMethod, Note
from pymc_indirect._fitting.results import CORRECTION, J_NULL, ChiSquareTest, Fit, overidentification_test
from pymc_indirect._fitting.search_notes import search_details, search_notes
from pymc_indirect._fitting.untargeted import with_untargeted
from pymc_indirect._fitting.windmeijer import describe_correction, windmeijer_covariance
from pymc_indirect._fitting.worst_case import CAVEAT, UnknownCorrelations, WorstCaseErrors
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.estimate import Estimate
from pymc_indirect._runtime.evaluations import Counts
from pymc_indirect._typing import Array, FitIntervals
from pymc_indirect.auxiliary.estimated import AuxiliaryFit
from pymc_indirect.errors import ConvergenceWarning, InputError

# Exactly identified statistics count as unmatched beyond so many standard errors. Jumps alone may leave nearly one.
_UNSOLVED = 0.1
_JAGGED_UNSOLVED = 1.5
_UNSOLVED_LEVEL = 1e-3


def build_fit(
    problem: Problem,
    criterion: Criterion,
    estimate: Estimate,
    *,
    priors: bool,
    local: Linearization | None = None,
    intervals: FitIntervals | None = None,
) -> tuple[Fit, list[Note]]:
    """The fit at an estimate. ``local`` is the linearisation there, if it is known.

    With None for ``intervals`` they are asymptotic and not checked, and the blocks' own tests are left out.
    """
    space, best = problem.space, estimate.optimum
    local = local or linearize(problem, criterion, estimate)
    prior_terms = rest_of_model(space, priors=priors, likelihood=False, penalties=False)
    prior_root = hessian_root(prior_terms, space.box, best.x)
    found = local.sandwich(prior_root=prior_root)
    covariance = windmeijer_covariance(problem, local, prior_root) if intervals == "windmeijer" else found.covariance
    errors = np.sqrt(np.abs(np.diag(covariance)))
    _, unidentified = local.column_space(local.likelihood_root)
    without_variance = unidentified
    delta = DeltaMethod(space, best.x)
    distance = local.criterion.distance(best.x, local.standardized)

    penalized = None
    if any(penalty.get("strength").any() for penalty in problem.penalties):
        penalized = analyse_penalty(problem, local, delta, prior_root, unidentified)
        without_variance = unidentified | penalized.at_kink
        unidentified = penalized.unidentified

    notes = _notes(problem, local, estimate, errors, unidentified)
    auxiliary = tuple(fit for block in problem.blocks for fit in block.auxiliary_fits())
    details = _details(problem, local, estimate, auxiliary, priors, intervals)
    if penalized is not None:
        notes = [*penalized.leading_notes, *notes, *penalized.trailing_notes]
        details["Criterion"] = f"n g'Wg = {distance:.5g}; with the penalty {penalized.effect.criterion:.5g}"
        details["Regime"] = penalized.effect.describe()

    counts = _counts(problem, local)
    result = Fit(
        params=pd.Series(delta.values, space.labels, name="estimate"),
        cov=delta.covariance(covariance, without_variance),
        penalty=None if penalized is None else penalized.effect,
        auxiliary=auxiliary,
        j_test=j_test(problem, local, distance),
        statistics=_statistics(problem, local),
        criterion=float(distance),
        converged=estimate.converged,
        missed_chance=estimate.missed_chance,
        evaluations=counts.evaluations,
        failures=counts.failures,
        emulated=problem.budgeted,
        nobs={block.name: int(block.nobs) for block in problem.blocks},
        notes=tuple(note.message for note in notes),
        details=details,
    )
    if intervals is not None:
        corrected = errors if intervals == "windmeijer" and not has_fixed_weights(problem.blocks[0]) else None
        result, on_intervals = with_intervals(
            result, problem, local, prior_root, calibrated=intervals == "calibrated", errors=corrected
        )
        result = with_untargeted(result, problem, local, found)
        result, notes = replace(result, _origin=origin_of(problem, local, found)), notes + on_intervals
    if problem.given:
        result = with_given(result, problem, best.x, GivenResponse.of_blocks(problem, local, found, priors=priors))
    result = _with_worst_case(result, local, delta.jacobian, found.response)
    return result if intervals is None else with_specification(result, problem), notes


def _with_worst_case(result: Fit, local: Linearization, to_natural: Array, response: Array) -> Fit:
    unknown = UnknownCorrelations.in_statistics(local.criterion, local.variances.of_data)
    if not unknown:
        return result
    if result.penalty is not None:
        raise InputError(
            "pmi.fit: a penalty's intervals need the whole covariance of the statistics, which a WorstCase lacks. "
            "Drop the penalty, or state the correlations."
        )
    kept = WorstCaseErrors(unknown.through(to_natural @ response), result.cov)
    term, *others = local.criterion.terms
    if not others:
        slopes = local.criterion.standard_errors[:, None] * local.jacobian @ np.linalg.pinv(to_natural)
        sigma = local.variances.of_data * np.outer(term.sd, term.sd)
        groups = term.block.get(GROUPS)[term.statistics]
        kept = replace(kept, jacobian=pd.DataFrame(slopes, term.block.statistics), sigma=sigma, groups=groups)
    cov = pd.DataFrame(kept.in_estimate.widened(result.cov.to_numpy()), result.cov.index, result.cov.columns)
    result = replace(result, cov=cov, details={**result.details, CORRECTION: CAVEAT}, _worst_case=kept)
    if result.given is not None:
        result = replace(result, given=replace(result.given, variances=result.std_errors**2))
    return result


def with_specification(result: Fit, problem: Problem) -> Fit:
    """The fit with the blocks' own counts and tests. They may rest on its covariance, so they come last."""
    found: dict[str, Any] = {}
    for block in problem.blocks:
        prefix = f"{block.name}: " if len(problem.blocks) > 1 else ""
        found |= {prefix + name: entry for name, entry in block.specification(result).items()}
    return replace(result, specification=found or None)


def j_test(problem: Problem, local: Linearization, distance: float) -> ChiSquareTest:
    if reason := why_not_invertible(problem.blocks, problem.paired):
        df = len(local.standardized) - linalg.orthonormal_columns(local.jacobian @ local.free).shape[1]
        return ChiSquareTest(np.nan, df, J_NULL, invalid=reason)
    terms = local.criterion.terms
    if problem.missed_by_weights:
        whiten = linalg.inverse_root(local.variance)
    else:
        # An efficient block's own Sigma is the inverse of its weights.
        roots = [
            term.root() / np.sqrt(term.scale)
            if term.block.efficient
            else linalg.inverse_root(local.variance[span, span])
            for term, span in zip(terms, local.criterion.slices, strict=True)
        ]
        whiten = linalg.block_diagonal(roots)
    # A constraint that binds removes none of the misfit, so it adds a degree of freedom (Cox and Shi, 2023).
    removable = linalg.orthonormal_columns(whiten @ local.jacobian @ local.free)
    df = len(whiten) - removable.shape[1]

    efficient = all(term.block.efficient and term.scale == terms[0].scale for term in terms)
    if efficient and not problem.missed_by_weights and local.criterion.rest is None:
        return overidentification_test(distance, df)
    # The part of g that no change of parameters removes has the same law at any consistent estimate.
    residual = whiten @ local.standardized
    stat = float(np.sum((residual - removable @ (removable.T @ residual)) ** 2))
    if unknown := UnknownCorrelations.in_statistics(local.criterion, local.variances.of_data):
        test = overidentification_test(*unknown.conservative(stat, df, len(whiten)))
        return replace(test, null=f"{J_NULL}; scaled to be conservative under any correlation")
    return overidentification_test(stat, df)


def _notes(
    problem: Problem, local: Linearization, estimate: Estimate, errors: Array, unidentified: Array
) -> list[Note]:
    notes = reporting.identification_notes(problem, errors, unidentified)
    notes += search_notes(problem, estimate, errors, unidentified)
    notes += _unsolved_notes(problem, local, estimate)
    return notes + reporting.likelihood_notes(problem, local.x)


def _counts(problem: Problem, local: Linearization) -> Counts:
    """Under a budget, all that has been spent; otherwise what this fit asked for."""
    if not problem.budgeted:
        return local.criterion.counts
    return Counts(problem.survey.spent, problem.failures)


def _unsolved_notes(problem: Problem, local: Linearization, estimate: Estimate) -> list[Note]:
    """With no statistic to spare, the estimate should match them all, and no J test says if it does not."""
    is_exactly_identified = len(local.standardized) <= problem.direct.sum() and local.criterion.rest is None
    if not is_exactly_identified or not estimate.converged or local.binding:
        return []
    miss = float(np.linalg.norm(linalg.inverse_root(local.variance) @ local.standardized))
    limit = _JAGGED_UNSOLVED if problem.jagged else _UNSOLVED
    if spare := len(local.standardized) - local.column_space(local.likelihood_root)[0].shape[1]:
        limit = np.sqrt(chdtri(spare, _UNSOLVED_LEVEL))  # unidentified parameters leave statistics to spare
    if miss < limit:
        return []
    worst = problem.statistic_labels[int(np.abs(local.standardized).argmax())]
    message = (
        f"There are no more statistics than parameters, yet the best values found leave them unmatched by {miss:.3g} "
        f'standard errors, most of all "{worst}". Either the model cannot match the data, or the search failed; the '
        "standard errors do not hold. Extend the model, or narrow the priors."
    )
    return [Note(message, ConvergenceWarning)]


def _details(
    problem: Problem,
    local: Linearization,
    estimate: Estimate,
    auxiliary: Sequence[AuxiliaryFit],
    priors: bool,
    intervals: FitIntervals | None,
) -> dict[str, str]:
    details = {block.name: block.describe() for block in [*problem.blocks, *problem.likelihoods, *problem.penalties]}
    details |= search_details(problem, estimate, _counts(problem, local))
    if problem.budgeted:
        budget = problem.survey.allowance.budget
        details["Budget"] = f"{budget} evaluations; the errors and their checks rest on an emulator"
    details["Variance"] = _variance_formula(problem, local, priors, intervals)
    if intervals == "windmeijer":
        details[CORRECTION] = describe_correction(problem.blocks[0])
    for number, fit in enumerate(auxiliary, 1):
        details[f"Auxiliary {number}" if len(auxiliary) > 1 else "Auxiliary"] = repr(fit)
    return details


def _variance_formula(problem: Problem, local: Linearization, priors: bool, intervals: FitIntervals | None) -> str:
    formula = "sandwich A^-1 B A^-1 / n, with Sigma at the estimate"
    if intervals == "windmeijer" and not has_fixed_weights(problem.blocks[0]):
        formula = "Windmeijer's: the sandwich with Sigma as in the weights, and the effect of their estimation"
    elif problem.penalties:
        formula = "sandwich H^-1 B H^-1 / n, with H = A + (Hessian of the penalty) / 2 and Sigma at the estimate"
    if problem.budgeted:
        formula = formula.replace("the estimate", "the first step's estimate")
    if problem.jagged:
        formula += " and G from a regression slope"
    if problem.paired:
        formula += "; Sigma is joint across blocks that are paired row by row"
    independent_groups = len(problem.blocks) - sum(len(group) - 1 for group in problem.paired)
    if independent_groups > 1 or len(local.likelihood_root):
        formula += f"; {'other blocks' if problem.paired else 'blocks'} and likelihood terms count as independent"
    if priors:
        formula += "; A includes the priors' curvature"
    return formula


def _statistics(problem: Problem, local: Linearization) -> pd.DataFrame:
    discrepancy = local.standardized * local.criterion.standard_errors

    def side(block: QuadraticBlock, key: str, span: slice) -> Array:
        if not block.has(key):
            return np.full(len(block.statistics), np.nan)
        if key == "implied" and is_budgeted([block]):  # in a study the estimate is the emulator's
            return side(block, "observed", span) - discrepancy[span]
        return of_targets(block, values_at_point(block, problem.space, local.x)(key))

    columns = {}
    for key in ("observed", "implied"):
        if any(block.has(key) for block in problem.blocks):
            spans = zip(problem.blocks, local.criterion.slices, strict=True)
            columns[key] = np.concatenate([side(block, key, span) for block, span in spans])
    columns["discrepancy"] = discrepancy
    columns["sd"] = np.sqrt(np.diag(local.variance)) * local.criterion.standard_errors
    return pd.DataFrame(columns, index=problem.statistic_labels)
