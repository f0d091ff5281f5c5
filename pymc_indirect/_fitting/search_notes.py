"""What a fit says of its search: what the check found, which constraints bind, and what may have been missed."""

import numpy as np

from pymc_indirect._blocks.criterion import other_potentials
from pymc_indirect._blocks.survey.allowance import FIT_UNITS, JAGGED_FIT_UNITS
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import Note
from pymc_indirect._fitting.results import CONSTRAINTS
from pymc_indirect._messages import quoted
from pymc_indirect._numerics.optimize.estimate import Estimate
from pymc_indirect._numerics.optimize.tolerances import AS_GOOD, SEPARATE_OPTIMA
from pymc_indirect._numerics.optimize.walls import Constraint
from pymc_indirect._runtime.evaluations import Counts
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning, CoverageWarning, IdentificationWarning
from pymc_indirect.ops.markers import block_kind
from pymc_indirect.ops.routine import costly_ops

_MORE_STARTS_FACTOR = 4
"""A warning recommends this many times the starts that the search has made."""


def search_details(problem: Problem, estimate: Estimate, counts: Counts) -> dict[str, str]:
    details = {"Optimiser": f"{estimate.method}; {counts.evaluations} evaluations, {counts.failures} failed"}
    if estimate.is_closed_form:
        details["Search"] = "none; the moments are linear in the parameters, so there is one optimum"
    elif np.isnan(estimate.missed_chance):
        details["Search"] = "local, from an earlier estimate"
    else:
        details["Search"] = (
            f"{estimate.agreeing} of {estimate.starts} starts lead to this optimum; the chance of a clearly better one "
            f"is about {estimate.missed_chance:.1g}"
        )
        if estimate.shortcut:
            details["Search"] += f"; explored {estimate.shortcut}"
    details["Check"] = f"{'passed' if estimate.converged else 'not passed'}: {_what_was_checked(estimate)}"
    if binding := estimate.verdict.binding:
        names = "; ".join(_describe(problem, constraint) for constraint in binding)
        details[CONSTRAINTS] = f"The estimate is held by {names}. {_treatment(problem)}"
    return details


def _what_was_checked(estimate: Estimate) -> str:
    verdict = estimate.verdict
    if np.isnan(verdict.step_left) or verdict.expansion is None:
        return "the estimate is an exact evaluation, but the step that is left could not be measured"
    along = " along the constraints" if verdict.binding else ""
    if estimate.objective.jagged:
        return (
            f"the estimate is an exact evaluation; the criterion could fall by {2 * verdict.gain_left:.2g}{along}, "
            f"and its noise is {2 * verdict.expansion.noise:.2g}"
        )
    return f"the estimate is an exact evaluation; the Newton step{along} is {verdict.step_left:.1g} standard errors"


def _describe(problem: Problem, constraint: Constraint) -> str:
    space, model = problem.space, problem.model
    names = quoted(space.names(constraint.involved))
    if constraint.outside is None:
        return f"a bound of the prior of {names}"
    potentials = [one for one in other_potentials(model) if block_kind(one) != "likelihood" and not costly_ops([one])]
    outside = constraint.outside[None]
    violated = [one.name for one in potentials if not np.isfinite(space.log_density([], [one], False)(outside)[0][0])]
    if violated:
        return f"the potential {quoted(violated)}, which restricts {names}"
    return f"the edge of the region in which the model has a solution, which restricts {names}"


def _treatment(problem: Problem) -> str:
    if problem.blocks:
        return "The J test counts that as a further restriction, and the standard errors do not allow for it."
    return "The standard errors take that as an equality, and leave out the chance that it does not bind."


def search_notes(problem: Problem, estimate: Estimate, errors: Array, unidentified: Array) -> list[Note]:
    """``errors`` are the coordinates' standard errors, and ``unidentified`` marks those that have none."""
    notes = [Note(message, ConvergenceWarning) for message in _doubts(problem, estimate)]
    notes += _constraint_notes(problem, estimate, unidentified)
    space, best = problem.space, estimate.optimum
    for other in estimate.others:
        is_separate = ((np.abs(other.x - best.x) > SEPARATE_OPTIMA * errors) & ~unidentified).any()
        if is_separate and other.value < best.value + AS_GOOD * estimate.objective.unit:
            values = zip(space.labels, space.natural(other.x[None])[0], strict=True)
            place = ", ".join(f"{label} = {value:.4g}" for label, value in values)
            message = (
                f"Another optimum fits about as well, at {place}. The intervals leave it out; pmi.sample covers both."
            )
            return [*notes, Note(message, IdentificationWarning)]
    return notes


def _doubts(problem: Problem, estimate: Estimate) -> list[str]:
    agreement = f"only {estimate.agreeing} of {estimate.starts} starts led to this one"
    if problem.budgeted and (shortfall := _shortfall_of_budget(problem, estimate, agreement)):
        return [f"{shortfall}. {problem.survey.allowance.advice(JAGGED_FIT_UNITS if problem.jagged else FIT_UNITS)}"]
    if not estimate.converged:
        return [
            f"The optimiser stopped before it converged: {_what_was_checked(estimate)}. The criterion may fall without "
            "end, or be too irregular here. Give the priors bounds within which the model works."
        ]
    if estimate.in_doubt:
        return [
            f"The criterion has several optima, and a better one may have been missed: {agreement}. Pass "
            f"starts={_MORE_STARTS_FACTOR * estimate.starts}, or narrow the priors."
        ]
    return []


def _shortfall_of_budget(problem: Problem, estimate: Estimate, agreement: str) -> str | None:
    if not estimate.converged and np.isnan(estimate.verdict.step_left):
        return "The budget ran out before the optimiser converged, so the estimate is only the best point evaluated"
    if not problem.survey.allowance.allows_global_search:
        return "The budget is too small to look for other optima, of which one may be better"
    if estimate.in_doubt:
        return f"The budget ended the search too early to rule out a better optimum: {agreement}"
    return None


def _constraint_notes(problem: Problem, estimate: Estimate, unidentified: Array) -> list[Note]:
    binding = [one for one in estimate.verdict.binding if (one.involved & ~unidentified).any()]
    consequence = f"where normal intervals do not hold. {_treatment(problem)}"
    messages = []
    if bounds := [one.involved for one in binding if one.is_bound]:
        names = quoted(problem.space.names(np.any(bounds, axis=0)))
        messages.append(
            f"The estimate of {names} is at a bound of its prior, {consequence} Widen the prior, or use pmi.sample."
        )
    if walls := dict.fromkeys(_describe(problem, one) for one in binding if not one.is_bound):
        messages.append(
            f"A constraint binds: the estimate is held by {' and by '.join(walls)}, {consequence} The draws of "
            "pmi.sample respect the constraint."
        )
    return [Note(message, CoverageWarning) for message in messages]
