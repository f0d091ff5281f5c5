"""Maximum likelihood, for models whose blocks are all likelihoods.

The variance is White's (1982) sandwich H^-1 J H^-1, with H the Hessian and J the variance of the summed scores.
"""

import numpy as np
import pandas as pd

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.likelihood import LikelihoodBlock
from pymc_indirect._fitting import reporting
from pymc_indirect._fitting.density import Density
from pymc_indirect._fitting.interruption import without_errors
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import DeltaMethod, Note
from pymc_indirect._fitting.results import J_NULL, ChiSquareTest, Fit, overidentification_test
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._typing import Array
from pymc_indirect.covariance import Estimator
from pymc_indirect.errors import IdentificationWarning

_TOLERANCE = 1e-6
"""Of the estimate, in standard errors."""

DERIVATIVE_STEP = 3e-3
"""Scores and Hessians are differences over this share of a standard deviation."""

# The rank of the scores is known more precisely than that of a Hessian, whose root has half as many correct digits.
_SCORE_RANK_TOLERANCE = 1e-5
_HESSIAN_RANK_TOLERANCE = 1e-3

_FLAT_RATIO = 100
"""A standard error this many times the prior's spread means that the likelihood is nearly flat."""


def maximize_likelihood(
    problem: Problem, starts: int, rng: np.random.Generator, *, priors: bool, known: Array | None = None
) -> tuple[Fit, list[Note]]:
    """Descents start from ``known`` points, or else from prior draws."""
    space, model = problem.space, problem.model
    density = Density(space, [*(space.rvs if priors else []), *model.observed_RVs], model.potentials)
    try:
        best, *other_modes = density.modes(starts, rng, _TOLERANCE, "pmi.fit", known)
    except KeyboardInterrupt:
        if inside_task() or known is not None or density.best is None:
            raise
        value, x = density.best
        return without_errors(problem, x, 2 * value, pd.DataFrame(), density.counts.evaluations)
    x = space.unconstrained.backward(best.x)
    deviations = density.steps(best)
    on_bound = reporting.at_bound(space, x, deviations)
    covariance, unidentified, concave = _sandwich(problem, density, x, deviations, ~on_bound, priors)
    errors = np.where(on_bound, deviations, np.sqrt(np.abs(np.diag(covariance))))
    converged = best.converged and concave

    competing = [mode.x for mode in other_modes if mode.value - best.value < reporting.COMPETING_GAP]
    notes = reporting.optimum_notes(
        space,
        x,
        errors,
        unidentified=unidentified,
        on_bound=on_bound,
        converged=converged,
        competing=[space.unconstrained.backward(z) for z in competing],
    )
    if not np.isfinite(density.values(reporting.points_beside(space, x, deviations))).all():
        notes.append(reporting.FAILS_BESIDE)
    flat = ~on_bound & ~unidentified & space.proper & (errors > _FLAT_RATIO * space.box.scale)
    if flat.any():
        message = f"The likelihood is nearly flat in {quoted(space.names(flat))}. Fix it, or use pmi.sample."
        notes.append(Note(message, IdentificationWarning))
    notes += reporting.likelihood_notes(problem, x)

    terms = [values_at_point(block, space, x)("log likelihood") for block in problem.likelihoods]
    log_likelihood = float(sum(map(np.sum, terms)))
    counts = density.counts
    details = {block.name: block.describe() for block in problem.likelihoods}
    details["Optimiser"] = f"BFGS; {counts.evaluations} evaluations, {counts.failures} failed"
    details["Variance"] = _variance_formula(problem, priors)
    details["Log likelihood"] = f"{log_likelihood:.4f}"
    delta = DeltaMethod(space, x)
    result = Fit(
        params=pd.Series(delta.values, space.labels, name="estimate"),
        cov=delta.covariance(covariance, unidentified),
        j_test=_j_test(problem, x, priors),
        statistics=pd.DataFrame(columns=["discrepancy", "sd"], dtype=np.float64),
        criterion=-2 * log_likelihood,
        converged=converged,
        evaluations=counts.evaluations,
        failures=counts.failures,
        notes=tuple(note.message for note in notes),
        details=details,
        nobs={block.name: np.size(term) for block, term in zip(problem.likelihoods, terms, strict=True)},
    )
    return result, notes


def _estimators(problem: Problem) -> list[tuple[LikelihoodBlock, Estimator]]:
    """The blocks whose scores' variance is estimated from their observations, each with its estimator."""
    return [(block, block.covariance_estimator) for block in problem.likelihoods if block.covariance_estimator]


def _sandwich(
    problem: Problem, density: Density, x: Array, deviations: Array, free: Array, priors: bool
) -> tuple[Array, Array, bool]:
    """The covariance of the ``free`` coordinates, NaN for the others; which are unidentified; and if H is definite."""
    space, model = problem.space, problem.model
    steps = DERIVATIVE_STEP * deviations
    hessian = density.hessian(x, steps)

    # Terms without scores by observation are taken to be correctly specified, so their Hessian is their information.
    with_scores = {block.name for block, _ in _estimators(problem)}
    other_rvs = [rv for rv in model.observed_RVs if rv.name not in with_scores]
    other_potentials = [potential for potential in model.potentials if potential.name not in with_scores]
    information = np.zeros_like(hessian)
    rank_tolerance = _SCORE_RANK_TOLERANCE
    if other_rvs or other_potentials:
        information = Density(space, other_rvs, other_potentials).hessian(x, steps)
        rank_tolerance = _HESSIAN_RANK_TOLERANCE

    score_variance = information.copy()
    scores = []
    for block, estimator in _estimators(problem):
        scores.append(_scores(space, block, x, steps))
        score_variance += len(scores[-1]) * estimator.estimate(scores[-1])

    unidentified = np.zeros(len(x), dtype=bool)
    evidence = np.vstack([*scores, linalg.root(information)])
    basis, unidentified[free] = linalg.column_space(evidence[:, free], rank_tolerance)
    if priors:
        basis = np.diag(deviations[free])  # priors give every direction some curvature
    curvature = basis.T @ hessian[np.ix_(free, free)] @ basis
    inverse_hessian = np.zeros_like(hessian)
    inverse_hessian[np.ix_(free, free)] = basis @ linalg.inverse(curvature) @ basis.T
    covariance = inverse_hessian @ score_variance @ inverse_hessian
    covariance[~free] = np.nan
    covariance[:, ~free] = np.nan
    return covariance, unidentified, not curvature.size or linalg.smallest_eigenvalue(curvature) > 0


def _scores(space: Space, block: LikelihoodBlock, x: Array, steps: Array) -> Array:
    terms = space.function([block.tensor("log likelihood")], batched=True)
    return differences.central(lambda points: terms(points)[0], x, terms(x[None])[0][0], steps, space.box)


def _variance_formula(problem: Problem, priors: bool) -> str:
    estimators = ", ".join(repr(estimator) for _, estimator in _estimators(problem))
    formula = f"sandwich H^-1 J H^-1, with J from {estimators}" if estimators else "inverse Hessian"
    return f"{formula}; H includes the priors' curvature" if priors else formula


def _j_test(problem: Problem, x: Array, priors: bool) -> ChiSquareTest:
    block = problem.likelihoods[0]
    found = block.overidentification(values_at_point(block, problem.space, x))
    if found is None:
        return ChiSquareTest(np.nan, 0, J_NULL, invalid="this likelihood leaves no statistic over to test")
    if priors or len(problem.model.potentials) + len(problem.model.observed_RVs) > 1:
        return ChiSquareTest(np.nan, 0, J_NULL, invalid="other terms move the estimate")
    stat, moments = found
    return overidentification_test(stat, moments - int(problem.direct.sum()))
