"""From an optimum to a ``Fit``: standard errors, the J test, and notes on what to distrust."""

import numpy as np
import pandas as pd

from pymc_indirect._blocks.criterion import Criterion, rest_of_model, values_at
from pymc_indirect._fitting import reporting
from pymc_indirect._fitting.penalized import PenaltyEffect
from pymc_indirect._fitting.problem import Linearization, Problem, statistic_labels
from pymc_indirect._fitting.reporting import Notes
from pymc_indirect._fitting.results import ChiSquareTest, Fit
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.optimize.least_squares import Objective, Optimum, rest_model
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted
from pymc_indirect.errors import IdentificationWarning, IndirectWarning

# Slopes come from finite differences, so smaller singular values cannot be told from zero.
RANK_TOLERANCE = 1e-6


def describe(
    problem: Problem, criterion: Criterion, optima: list[Optimum], *, priors: bool, local: Linearization | None = None
) -> tuple[Fit, Notes]:
    space, best = problem.space, optima[0]
    local = local or problem.linearize(criterion, best.x, near=best)
    prior = problem.bend(rest_of_model(space, priors=priors, likelihood=False, penalties=False), criterion, best.x)
    unidentified = linalg.column_space(np.vstack([local.slope, local.likelihood]), RANK_TOLERANCE)[1]
    covariance, inverse = sandwich_parts(local, np.vstack([local.likelihood, prior]), local.penalty)

    natural = reporting.Natural(space, best.x)
    labels, values, delta, labelled = space.labels, natural.values, natural.slope, natural.covariance
    distance, effect, unknown = local.criterion.distance(best.x, local.standardized), None, unidentified
    if active := [penalty for penalty in problem.penalties if penalty.get("strength").any()]:
        stacked = np.vstack([local.slope, local.likelihood, prior, linalg.root(local.penalty)])
        unidentified = linalg.column_space(stacked, RANK_TOLERANCE)[1]
        data_covariance, data_inverse = sandwich_parts(local, local.likelihood, 0 * local.penalty)
        pull = _data_gradient(problem, local)  # at the optimum, minus the penalty's; and it exists at a kink
        own, alone = (np.diag(delta @ matrix @ delta.T) for matrix in (covariance, data_covariance))
        share = np.where(natural.touched(unknown), 1.0, 1 - np.sqrt(np.abs(own) / np.maximum(alone, 1e-300)))
        effect = PenaltyEffect(
            criterion=distance + sum(float(space.function([p.tensor("value")])(best.x)[0]) for p in active),
            cov=labelled(covariance, unidentified),
            share=pd.Series(np.where(natural.touched(unidentified), 0.0, share), labels, name="share"),
            debiased=pd.Series(values - delta @ data_inverse @ pull, labels, name="debiased"),
            data_cov=labelled(data_covariance, unknown),
            decay=min(penalty.decay for penalty in active),
            _estimate=values,
            _pull=delta @ inverse @ pull,
            _pull_slope=-delta @ inverse @ (local.penalty + prior.T @ prior) @ np.linalg.pinv(delta),
        )
        unknown = unknown | _at_kink(problem, local, data_inverse)

    notes = _notes(problem, local, optima, np.sqrt(np.abs(np.diag(covariance))), unidentified)
    if effect is not None and (moved := _overruled(effect, values)):
        note = (
            f"The penalty moves {quoted(moved)} by more than two of the data's standard errors, yet the interval takes "
            "its centre to be right. Use wald_test, or fit.penalty.debiased with the data-only error."
        )
        notes.append((note, IndirectWarning))
    if effect is not None and effect.identified:
        note = (
            f"The penalty, rather than the data, identifies {quoted(effect.identified)}. The small variance there "
            "repeats the penalty's centre and is no evidence, so intervals use the data alone."
        )
        notes.insert(0, (note, IdentificationWarning))
    evaluations, failures = map(int, criterion.counts)
    method = "wide-step Gauss-Newton, then Nelder-Mead (jagged criterion)" if problem.jagged else "Levenberg-Marquardt"
    details = (
        {block.name: block.describe() for block in [*problem.blocks, *problem.likelihoods]}
        | {p.name: p.describe() for p in problem.penalties}
        | {
            "Optimiser": f"{method}; {evaluations} evaluations, {failures} failed",
            "Variance": _formula(problem, local, priors),
        }
    )
    auxiliary = tuple(fit for block in problem.blocks for fit in block.auxiliary_fits())
    details |= {
        f"Auxiliary {i + 1}" if len(auxiliary) > 1 else "Auxiliary": repr(fit) for i, fit in enumerate(auxiliary)
    }
    if effect is not None:
        details["Criterion"] = f"n g'Wg = {distance:.5g}; with the penalty {effect.criterion:.5g}"
        details["Regime"] = effect.describe()
    result = Fit(
        params=pd.Series(values, labels, name="estimate"),
        cov=labelled(covariance, unknown),
        penalty=effect,
        auxiliary=auxiliary,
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


def sandwich_parts(local: Linearization, bend: Array, penalty: Array) -> tuple[Array, Array]:
    """H^-1 M H^-1 and H^-1, through a pseudo-inverse of H's root: forming H would square a poor scaling of W."""
    positive = linalg.root(penalty) if penalty.any() else penalty[:0]
    bend = np.vstack([bend, positive])
    basis = linalg.column_space(np.vstack([local.slope, bend]), RANK_TOLERANCE)[0]
    solve = basis @ np.linalg.pinv(np.vstack([local.root @ local.slope, bend]) @ basis, rcond=1e-15)
    inverse = solve @ solve.T
    if penalty.any():  # a root cannot hold the penalty's negative curvature
        adjust = np.linalg.pinv(np.eye(len(penalty)) + inverse @ (penalty - positive.T @ positive))
        solve, inverse = adjust @ solve, adjust @ inverse
    from_statistics, from_likelihood = solve[:, : len(local.root)] @ local.root, inverse @ local.likelihood.T
    return from_statistics @ local.variance @ from_statistics.T + from_likelihood @ from_likelihood.T, inverse


def _data_gradient(problem: Problem, local: Linearization) -> Array:
    gradient = local.slope.T @ local.root.T @ local.root @ local.standardized
    if (likelihood := rest_of_model(problem.space, priors=False, penalties=False)) is not None:
        objective = Objective(local.criterion.standardized, local.root, problem.space.box, likelihood)
        gradient = gradient + rest_model(objective, local.x, local.likelihood)[0]
    return gradient


def _overruled(effect: PenaltyEffect, values: Array) -> list[str]:
    far = (effect.debiased - values).abs() > 2 * np.sqrt(np.diag(effect.data_cov))
    return [name for name in far.index[far] if name not in effect.identified]


def _at_kink(problem: Problem, local: Linearization, data_inverse: Array) -> Array:
    """Marks coordinates at a corner of the penalty, where Theorem 3 fails: there curvature depends on the step."""
    function, box = rest_of_model(problem.space, priors=False, likelihood=False), problem.space.box
    assert function is not None
    steps = 1e-2 * np.minimum(1 / np.maximum(np.linalg.norm(local.slope, axis=0), 1e-300), box.scale)
    wide, narrow = (np.diag(differences.quadratic_model(function, local.x, h, box)[1]) for h in (steps, steps / 10))
    return (narrow > 5 * np.abs(wide)) & (narrow * np.diag(data_inverse) > 1)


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
    space, best = problem.space, optima[0]
    size = np.linalg.norm(local.root @ linalg.root(local.variance).T) ** 2 / len(local.root)
    rivals = [other.x for other in optima[1:] if other.value - best.value < 2 * size]
    bound = reporting.at_bound(space, best.x, errors)
    notes = reporting.notes(space, best.x, errors, unidentified, best.converged, rivals, bound)
    steps = 0.02 * np.diag(np.minimum(np.where(unidentified, 0.0, errors), space.box.scale))
    beside = np.vstack([best.x + steps, best.x - steps])
    if local.criterion.counts[1] and np.isnan(local.criterion.standardized(beside[space.box.contains(beside)])).any():
        notes.append((reporting.FAILS_BESIDE, IndirectWarning))
    return notes + [(n, IndirectWarning) for b in problem.likelihoods for n in b.concerns(values_at(b, space, best.x))]


def _formula(problem: Problem, local: Linearization, priors: bool) -> str:
    formula = "sandwich A^-1 B A^-1 / n, with Sigma at the estimate"
    if problem.penalties:
        formula = "sandwich H^-1 B H^-1 / n, with H = A + (Hessian of the penalty) / 2 and Sigma at the estimate"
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
