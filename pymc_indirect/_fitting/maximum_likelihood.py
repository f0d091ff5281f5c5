"""Maximum likelihood with sandwich errors, for models whose blocks are all likelihoods."""

import numpy as np
import pandas as pd

from pymc_indirect._blocks.criterion import values_at
from pymc_indirect._blocks.likelihood import LikelihoodBlock
from pymc_indirect._fitting import reporting
from pymc_indirect._fitting.density import Density
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import ChiSquareTest, Fit
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted
from pymc_indirect.errors import IdentificationWarning, IndirectWarning


def maximize(
    problem: Problem, starts: int, rng: np.random.Generator, *, priors: bool, known: Array | None = None
) -> tuple[Fit, reporting.Notes]:
    space, model = problem.space, problem.model
    density = Density(space, [*space.rvs * priors, *model.observed_RVs], model.potentials)
    modes = density.modes(starts, rng, 1e-6, "pmi.fit", known)
    x, units = space.unconstrained.backward(modes[0].x), density.steps(modes[0])
    hessian = density.hessian(x, 3e-3 * units)
    robust = [block for block in problem.likelihoods if block.covariance_estimator is not None]
    scores = [_scores(problem, block, x, 3e-3 * units) for block in robust]
    names = {block.name for block in robust}
    others = [[term for term in terms if term.name not in names] for terms in (model.observed_RVs, model.potentials)]
    # Terms without scores by observation are taken to be correctly specified, so their Hessian is their information.
    information = (
        Density(space, others[0], others[1]).hessian(x, 3e-3 * units) if any(others) else np.zeros_like(hessian)
    )
    variance = information.copy()
    for block, rows in zip(robust, scores, strict=True):
        assert block.covariance_estimator is not None
        variance += len(rows) * block.covariance_estimator.estimate(rows)

    evidence, tolerance = np.vstack([*scores, linalg.root(information)]), 1e-3 if any(others) else 1e-5
    free = ~reporting.at_bound(space, x, units)
    unidentified, inverse = np.zeros(len(x), dtype=bool), np.zeros_like(hessian)
    basis, unidentified[free] = linalg.column_space(evidence[:, free], tolerance)
    if priors:
        basis = np.diag(units[free])
    curvature = basis.T @ hessian[np.ix_(free, free)] @ basis
    concave = not curvature.size or linalg.smallest_eigenvalue(curvature) > 0
    inverse[np.ix_(free, free)] = basis @ linalg.inverse(curvature) @ basis.T
    covariance = inverse @ variance @ inverse
    covariance[~free], covariance[:, ~free] = np.nan, np.nan

    errors, converged = np.where(free, np.sqrt(np.abs(np.diag(covariance))), units), modes[0].converged and concave
    rivals = [space.unconstrained.backward(mode.x) for mode in modes[1:] if mode.value - modes[0].value < 2]
    notes = reporting.notes(space, x, errors, unidentified, converged, rivals, ~free)
    beside = x + 0.02 * np.vstack([np.diag(units), -np.diag(units)])
    if not np.isfinite(density.values(beside[space.box.contains(beside)])).all():
        notes.append((reporting.FAILS_BESIDE, IndirectWarning))
    if (flat := free & ~unidentified & (errors > 100 * space.box.scale) & space.proper).any():
        note = f"The likelihood is nearly flat in {quoted(space.names(flat))}. Fix it, or use pmi.sample."
        notes.append((note, IdentificationWarning))
    notes += [(note, IndirectWarning) for b in problem.likelihoods for note in b.concerns(values_at(b, space, x))]

    terms = [values_at(block, space, x)("log likelihood") for block in problem.likelihoods]
    log_likelihood, (evaluations, failures) = float(sum(map(np.sum, terms))), map(int, density.counts)
    formula = "sandwich H^-1 J H^-1, with J from " + ", ".join(repr(b.covariance_estimator) for b in robust)
    details = {block.name: block.describe() for block in problem.likelihoods} | {
        "Optimiser": f"BFGS; {evaluations} evaluations, {failures} failed",
        "Variance": (formula if robust else "inverse Hessian") + "; H includes the priors' curvature" * priors,
        "Log likelihood": f"{log_likelihood:.4f}",
    }
    natural = reporting.Natural(space, x)
    result = Fit(
        params=pd.Series(natural.values, space.labels, name="estimate"),
        cov=natural.covariance(covariance, unidentified),
        j_test=_j_test(problem, x, int(problem.direct.sum()), plain=not priors),
        statistics=pd.DataFrame(columns=["discrepancy", "sd"], dtype=np.float64),
        criterion=-2 * log_likelihood,
        converged=converged,
        evaluations=evaluations,
        failures=failures,
        notes=tuple(note for note, _ in notes),
        details=details,
    )
    return result, notes


def _scores(problem: Problem, block: LikelihoodBlock, x: Array, steps: Array) -> Array:
    terms = problem.space.function([block.tensor("log likelihood")], batched=True)
    return differences.central(lambda points: terms(points)[0], x, terms(x[None])[0][0], steps, problem.space.box)


def _j_test(problem: Problem, x: Array, size: int, *, plain: bool) -> ChiSquareTest:
    null, block = "the model matches all statistics", problem.likelihoods[0]
    if (found := block.overidentification(values_at(block, problem.space, x))) is None:
        return ChiSquareTest(np.nan, 0, null, "this likelihood leaves no statistic over to test")
    if not plain or len(problem.model.potentials) + len(problem.model.observed_RVs) > 1:
        return ChiSquareTest(np.nan, 0, null, "other terms move the estimate")
    return ChiSquareTest(
        found[0], found[1] - size, null, None if found[1] > size else "no statistic is left over to test"
    )
