"""Maximum likelihood, for models without a quadratic block.

The variance is White's (1982) sandwich H^-1 J H^-1, with H the Hessian and J the variance of the summed scores.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import rest_of_model
from pymc_indirect._blocks.likelihood import LikelihoodBlock
from pymc_indirect._blocks.origin import Origin
from pymc_indirect._fitting import reporting
from pymc_indirect._fitting.density import Density
from pymc_indirect._fitting.given_noise import GivenResponse, with_given
from pymc_indirect._fitting.interruption import without_errors
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import DeltaMethod, Note
from pymc_indirect._fitting.results import J_NULL, ChiSquareTest, Fit, overidentification_test
from pymc_indirect._fitting.search_notes import search_details, search_notes
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.estimate import Estimate
from pymc_indirect._numerics.optimize.search import Search
from pymc_indirect._numerics.optimize.walls import free_directions
from pymc_indirect._numerics.sandwich import sandwich
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._typing import Array
from pymc_indirect.covariance import Estimator

# The rank of the scores is known more precisely than that of a Hessian, whose root has half as many correct digits.
_SCORE_RANK_TOLERANCE = 1e-5
_HESSIAN_RANK_TOLERANCE = 1e-3


def maximize_likelihood(
    problem: Problem, starts: int | None, rng: np.random.Generator, *, priors: bool, known: Array | None = None
) -> tuple[Fit, list[Note]]:
    """The search is global, unless it starts from the best of some ``known`` points."""
    space, model = problem.space, problem.model
    density = Density(space, [*(space.rvs if priors else []), *model.observed_RVs], model.potentials)
    try:
        estimate = _search(problem, density, starts, rng, known).estimate()
    except KeyboardInterrupt:
        if inside_task() or known is not None or density.best is None:
            raise
        value, x = density.best
        return without_errors(problem, x, 2 * value, pd.DataFrame(), density.counts.evaluations)
    problem.jagged = estimate.objective.jagged
    x = estimate.optimum.x
    deviations = 1 / np.maximum(np.linalg.norm(estimate.optimum.hessian_root, axis=0), 1 / space.box.scale)
    covariance, inverse_hessian, unidentified = _covariance(problem, estimate, deviations, priors)
    errors = np.sqrt(np.abs(np.diag(covariance)))

    notes = reporting.identification_notes(problem, errors, unidentified)
    notes += search_notes(problem, estimate, np.where(np.isnan(errors), deviations, errors), unidentified)
    notes += reporting.likelihood_notes(problem, x)

    terms = [values_at_point(block, space, x)("log likelihood") for block in problem.likelihoods]
    log_likelihood = float(sum(map(np.sum, terms))) if terms else _plain_log_likelihood(problem, estimate, priors)
    counts = density.counts
    details = {block.name: block.describe() for block in problem.likelihoods}
    details |= search_details(problem, estimate, counts)
    details["Variance"] = _variance_formula(problem, priors)
    details["Log likelihood"] = f"{log_likelihood:.4f}"
    delta = DeltaMethod(space, x)
    result = Fit(
        params=pd.Series(delta.values, space.labels, name="estimate"),
        cov=delta.covariance(covariance, unidentified),
        j_test=_j_test(problem, estimate, priors),
        statistics=pd.DataFrame(columns=["discrepancy", "sd"], dtype=np.float64),
        criterion=-2 * log_likelihood,
        converged=estimate.converged,
        missed_chance=estimate.missed_chance,
        evaluations=counts.evaluations,
        failures=counts.failures,
        notes=tuple(note.message for note in notes),
        details=details,
        nobs={block.name: np.size(term) for block, term in zip(problem.likelihoods, terms, strict=True)},
    )
    if problem.given:
        result = with_given(result, problem, x, GivenResponse.of_likelihood(problem, x, inverse_hessian, priors=priors))
    return replace(result, _origin=Origin(tuple((None, size) for size in (result.nobs or {}).values()))), notes


def _search(
    problem: Problem, density: Density, starts: int | None, rng: np.random.Generator, known: Array | None
) -> Search:
    if known is None:
        return problem.survey.search(density.objective(), rng, least=starts)
    search = Search(Archive(density.objective(), known), test_jumps=True)
    search.descend_from_best()
    return search


def _plain_log_likelihood(problem: Problem, estimate: Estimate, priors: bool) -> float:
    """That of all the potentials and observed variables."""
    prior_terms = rest_of_model(problem.space, priors=priors, likelihood=False, penalties=False)
    return float(prior_terms(estimate.optimum.x[None])[0] if prior_terms else 0.0) - estimate.optimum.value


def _estimators(problem: Problem) -> list[tuple[LikelihoodBlock, Estimator]]:
    """The blocks whose scores' variance is estimated from their observations, each with its estimator."""
    return [(block, block.covariance_estimator) for block in problem.likelihoods if block.covariance_estimator]


def _covariance(problem: Problem, estimate: Estimate, deviations: Array, priors: bool) -> tuple[Array, Array, Array]:
    """Along the constraints that bind, and NaN for what they hold; the inverse Hessian; and what is unidentified."""
    x, expansion = estimate.optimum.x, estimate.verdict.expansion
    if expansion is None:
        return np.full((len(x), len(x)), np.nan), np.zeros((len(x), len(x))), np.zeros(len(x), dtype=bool)
    hessian = expansion.rest_hessian
    free = free_directions(estimate.verdict.binding, deviations)

    # Terms without scores by observation are taken to be correctly specified, so their Hessian is their information.
    information = _information_without_scores(problem, x, hessian, deviations, priors)
    evidence = [linalg.root(free.T @ information @ free, absolute=problem.jagged)]
    score_roots = list(evidence)
    for block, estimator in _estimators(problem):
        steps = deviations if problem.jagged else differences.CURVATURE_STEP * deviations
        scores = _scores(problem.space, block, x, steps) @ free
        evidence.append(scores)
        score_roots.append(linalg.root(len(scores) * estimator.estimate(scores)))

    rank_tolerance = _HESSIAN_RANK_TOLERANCE if information.any() else _SCORE_RANK_TOLERANCE
    identified, lacks_effect = linalg.column_space(np.vstack(evidence), rank_tolerance)
    if priors:  # they give every direction some curvature
        identified = np.eye(free.shape[1])
    directions = free @ identified
    found = sandwich(
        hessian_root=linalg.root(directions.T @ hessian @ directions, absolute=True),
        score_root=np.vstack(score_roots) @ identified,
    ).along(directions)
    covariance = found.covariance
    held = ~free.any(axis=1)
    covariance[held] = np.nan
    covariance[:, held] = np.nan
    return covariance, found.inverse_hessian, np.asarray(free[:, lacks_effect].any(axis=1))


def _information_without_scores(problem: Problem, x: Array, hessian: Array, deviations: Array, priors: bool) -> Array:
    """``hessian`` is that of the whole objective."""
    space, model = problem.space, problem.model

    def hessian_of(density: Density) -> Array:
        with_gradient = density.objective().rest_with_gradient
        return differences.gradient_and_hessian(density.values, x, space.box, 1 / deviations, with_gradient)[1]

    with_scores = {block.name for block, _ in _estimators(problem)}
    if not with_scores:
        return hessian - hessian_of(Density(space, space.rvs, [])) if priors else hessian
    rvs = [rv for rv in model.observed_RVs if rv.name not in with_scores]
    potentials = [potential for potential in model.potentials if potential.name not in with_scores]
    return hessian_of(Density(space, rvs, potentials)) if rvs or potentials else np.zeros_like(hessian)


def _scores(space: Space, block: LikelihoodBlock, x: Array, steps: Array) -> Array:
    terms = space.function([block.tensor("log likelihood")], batched=True)
    return differences.central(lambda points: terms(points)[0], x, terms(x[None])[0][0], steps, space.box)


def _variance_formula(problem: Problem, priors: bool) -> str:
    estimators = ", ".join(repr(estimator) for _, estimator in _estimators(problem))
    formula = f"sandwich H^-1 J H^-1, with J from {estimators}" if estimators else "inverse Hessian"
    if problem.jagged:
        formula += "; the Hessian is that of a quadratic regression, and leaves out the noise of any simulations"
    return f"{formula}; H includes the priors' curvature" if priors else formula


def _j_test(problem: Problem, estimate: Estimate, priors: bool) -> ChiSquareTest:
    x, found = estimate.optimum.x, None
    if problem.likelihoods:
        block = problem.likelihoods[0]
        found = block.overidentification(values_at_point(block, problem.space, x))
    if found is None:
        return ChiSquareTest(np.nan, 0, J_NULL, invalid="this likelihood leaves no statistic over to test")
    if priors or len(problem.model.potentials) + len(problem.model.observed_RVs) > 1:
        return ChiSquareTest(np.nan, 0, J_NULL, invalid="other terms move the estimate")
    stat, moments = found
    return overidentification_test(stat, moments - int(problem.direct.sum()) + len(estimate.verdict.binding))
