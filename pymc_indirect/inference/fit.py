"""The classical estimate: minimise the criterion, then linearise it for standard errors and the J test."""

import numpy as np
import pandas as pd

from pymc_indirect._checks import count, integer_seed, quoted, warn
from pymc_indirect._engine import findings
from pymc_indirect._engine.criterion import Criterion, values_at
from pymc_indirect._typing import Array, Model, Seed
from pymc_indirect.errors import ConvergenceWarning, IdentificationWarning, IndirectWarning, InputError
from pymc_indirect.inference.problem import Linearization, Problem, statistic_labels
from pymc_indirect.inference.results import ChiSquareTest, Fit
from pymc_indirect.kernels import differences, linalg, multistart
from pymc_indirect.kernels.least_squares import Optimum

# Slopes come from finite differences, so smaller singular values cannot be told from zero.
RANK_TOLERANCE = 1e-6

Notes = list[tuple[str, type[Warning] | None]]


def fit(*, priors: bool = False, model: Model = None, random_seed: Seed = None, starts: int | None = None) -> Fit:
    """Minimise the blocks' criterion, together with any ordinary likelihood and potentials.

    Parameters
    ----------
    priors
        Priors always give bounds and starting values. With True they also act as penalties.
    random_seed
        For the starting values. Without it the same ones are used each time.
    starts
        The least number of local searches; more are run when they disagree. The default is 8, except in a refit of
        a lone block on new data whose earlier search found one optimum and whose new first step fits well.
    """
    problem = Problem(model, "pmi.fit")
    problem.space.require_continuous("pmi.fit")
    problem.warn_of_shared_data()
    criterion = problem.criterion(priors=priors)
    seed = 0 if random_seed is None else integer_seed(random_seed)
    optima = _continued(problem, criterion) if starts is None else []
    if not optima:
        starts = 8 if starts is None else count(starts, "pmi.fit: starts")
        optima = search(problem, criterion, starts, np.random.default_rng([seed, 1]))
    result, notes = describe(problem, criterion, optima, priors=priors)
    for note, category in notes:
        if category is not None:
            warn(note, category)
    return result


def _continued(problem: Problem, criterion: Criterion) -> list[Optimum]:
    """The optimum next to the first step, if no global search is called for."""
    if len(problem.blocks) > 1 or criterion.rest is not None or not findings.Findings.of(problem.blocks[0]).continued:
        return []
    optimum = multistart.polish(criterion.objective(), findings.estimates(problem.blocks, problem.space)[0])
    return [optimum] if optimum.converged else []


def search(problem: Problem, criterion: Criterion, starts: int, rng: np.random.Generator) -> list[Optimum]:
    """The best optimum to full precision, followed by the others that were found."""
    points = findings.estimates(problem.blocks, problem.space)
    if starts > 1 or not len(points):
        points = np.vstack([points, findings.candidates(problem.space, rng)])
    objective = criterion.objective(problem.jagged)
    values = objective.values(points, criterion.standardized(points))
    if not np.isfinite(values).any():
        raise InputError(
            f"pmi.fit: the criterion is infinite at all {len(points)} starting points. Check the model's "
            "potentials and observed variables, or narrow the priors to where they are finite."
        )
    optima = multistart.local_optima(objective, points, values, starts)
    close = [o for o in optima[:3] if o.value <= optima[0].value + 0.05 * abs(optima[0].value) + 1e-3]
    polished = sorted((multistart.polish(objective, o.x) for o in close), key=lambda o: o.value)
    return [*polished, *optima[len(close) :]]


def describe(problem: Problem, criterion: Criterion, optima: list[Optimum], *, priors: bool) -> tuple[Fit, Notes]:
    space, best = problem.space, optima[0]
    local = problem.linearize(criterion, best.x, near=best)
    bend = problem.bend(criterion.rest, criterion, best.x) if priors else local.likelihood
    unidentified = linalg.column_space(np.vstack([local.slope, local.likelihood]), RANK_TOLERANCE)[1]
    covariance = _sandwich(local, bend)

    # Constraints other than bounds were transformed away; the delta method brings them back.
    labels, steps = space.labels, 1e-6 * np.maximum(np.abs(best.x), 1e-3)
    values = space.natural(best.x[None])[0]
    delta = np.eye(space.size)
    if any(space.transforms.values()):
        delta = differences.central(space.natural, best.x, values, steps, space.box)
    cov = delta @ covariance @ delta.T
    unknown = (delta[:, unidentified] != 0).any(axis=1)
    cov[unknown], cov[:, unknown] = np.nan, np.nan
    cov[unknown, unknown] = np.inf

    notes = _notes(problem, local, optima, np.sqrt(np.diag(covariance)), unidentified)
    pairs = zip(local.criterion.terms, local.criterion.function.slices, strict=True)
    distance = sum(np.sum((term.root() @ local.standardized[span]) ** 2) / term.scale for term, span in pairs)
    evaluations, failures = map(int, criterion.counts)
    method = "wide-step Gauss-Newton, then Nelder-Mead (jagged criterion)" if problem.jagged else "Levenberg-Marquardt"
    details = {block.name: block.describe() for block in problem.blocks} | {
        "Optimiser": f"{method}; {evaluations} evaluations, {failures} failed",
        "Variance": _formula(problem, local, priors),
    }
    result = Fit(
        params=pd.Series(values, labels, name="estimate"),
        cov=pd.DataFrame(cov, labels, labels),
        j_test=_j_test(problem, local, distance, plain=criterion.rest is None),
        statistics=_statistics(problem, local),
        criterion=float(distance),
        converged=best.converged,
        evaluations=evaluations,
        failures=failures,
        notes=tuple(note for note, _ in notes),
        details=details,
    )
    return result, notes


def _sandwich(local: Linearization, bend: Array) -> Array:
    """H^-1 M H^-1, through a pseudo-inverse of H's root: forming H would square a poor scaling of W."""
    basis = linalg.column_space(np.vstack([local.slope, bend]), RANK_TOLERANCE)[0]
    solve = basis @ np.linalg.pinv(np.vstack([local.root @ local.slope, bend]) @ basis, rcond=1e-15)
    from_statistics = solve[:, : len(local.root)] @ local.root
    from_likelihood = solve @ solve.T @ local.likelihood.T
    return from_statistics @ local.variance @ from_statistics.T + from_likelihood @ from_likelihood.T


def _j_test(problem: Problem, local: Linearization, distance: float, *, plain: bool) -> ChiSquareTest:
    null = "the model matches all statistics"
    terms = local.criterion.terms
    # An efficient block's own Sigma is the inverse of its weights.
    whiten = linalg.block_diagonal(
        [
            term.root() / np.sqrt(term.scale) if term.block.efficient else linalg.inverse_root(local.variance[s, s])
            for term, s in zip(terms, local.criterion.function.slices, strict=True)
        ]
    )
    if problem.coupled:
        whiten, plain = linalg.inverse_root(local.variance), False
    slope, residual = whiten @ local.slope, whiten @ local.standardized
    explained = slope @ linalg.column_space(slope, RANK_TOLERANCE)[0]
    df = len(whiten) - explained.shape[1]
    if plain and all(t.block.efficient and t.scale == terms[0].scale for t in terms):
        stat = distance
    else:
        # The part of g that no change of parameters removes has the same law at any consistent estimate.
        stat = float(np.sum((residual - explained @ (explained.T @ residual)) ** 2))
    return ChiSquareTest(float(stat), df, null, None if df else "no statistic is left over to test")


def _notes(problem: Problem, local: Linearization, optima: list[Optimum], errors: Array, unidentified: Array) -> Notes:
    space, best, notes = problem.space, optima[0], Notes()
    if unidentified.any():
        note = (
            f"The data do not identify {quoted(space.names(unidentified))}: other values fit equally well, so the "
            "standard error is infinite. Add statistics, or fix a parameter."
        )
        notes.append((note, IdentificationWarning))
    if not best.converged:
        note = "The optimiser stopped before it converged. Narrow the priors, or raise starts=."
        notes.append((note, ConvergenceWarning))
    gap = np.minimum(best.x - space.box.lower, space.box.upper - best.x)
    if (at_bound := (gap < np.minimum(0.01 * errors, 1e-3 * space.box.scale)) & ~unidentified).any():
        note = (
            f"The estimate of {quoted(space.names(at_bound))} is at a bound of its prior, where normal intervals and "
            "the J test do not hold. Widen the prior, or use pmi.sample."
        )
        notes.append((note, IndirectWarning))
    steps = 0.02 * np.diag(np.minimum(np.where(unidentified, 0.0, errors), space.box.scale))
    beside = np.vstack([best.x + steps, best.x - steps])
    beside = beside[space.box.contains(beside)]
    if local.criterion.counts[1] and np.isnan(local.criterion.standardized(beside)).any():
        note = "The model fails right beside the estimate, which acts as a bound: normal intervals do not hold there."
        notes.append((note, IndirectWarning))
    size = np.linalg.norm(local.root @ linalg.root(local.variance).T) ** 2 / len(local.root)
    for other in optima[1:]:
        apart = np.abs(other.x - best.x) > 3 * errors
        if other.value - best.value < 2 * size and (apart & ~unidentified).any():
            values = ", ".join(
                f"{n} = {v:.4g}" for n, v in zip(space.labels, space.natural(other.x[None])[0], strict=True)
            )
            note = (
                f"Another optimum fits about as well, at {values}. The intervals leave it out; pmi.sample covers both."
            )
            notes.append((note, IdentificationWarning))
            break
    return notes


def _formula(problem: Problem, local: Linearization, priors: bool) -> str:
    formula = "sandwich A^-1 B A^-1 / n, with Sigma at the estimate"
    if problem.jagged:
        formula += " and G from a regression slope"
    if problem.coupled:
        formula += "; Sigma is joint across GMM blocks with the same number of rows"
    if len(problem.blocks) - sum(len(group) - 1 for group in problem.coupled) > 1 or len(local.likelihood):
        formula += f"; {'other ' * bool(problem.coupled)}blocks and likelihood terms count as independent"
    return formula + "; A includes the priors' curvature" * priors


def _statistics(problem: Problem, local: Linearization) -> pd.DataFrame:
    factors = np.concatenate([term.sd / np.sqrt(term.block.nobs) for term in local.criterion.terms])
    columns = {}
    for key in ("observed", "implied"):
        if any(key in block._tensors for block in problem.blocks):
            columns[key] = np.concatenate(
                [
                    values_at(b, problem.space, local.x)(key)
                    if key in b._tensors
                    else np.full(len(b.statistics), np.nan)
                    for b in problem.blocks
                ]
            )
    columns |= {"discrepancy": local.standardized * factors, "sd": np.sqrt(np.diag(local.variance)) * factors}
    return pd.DataFrame(columns, index=statistic_labels(problem.blocks))
