"""The classical side of a diagnosis: the fit near the draws, and how its statistics bear on it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect._blocks.first_step import findings
from pymc_indirect._fitting import asymptotics, reporting
from pymc_indirect._fitting.maximum_likelihood import maximize
from pymc_indirect._fitting.problem import Linearization, Problem
from pymc_indirect._fitting.results import Fit
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted


@dataclass
class Classical:
    fit: Fit
    parameters: pd.DataFrame
    statistics: pd.DataFrame = field(default_factory=pd.DataFrame)
    sensitivity: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: list[str] = field(default_factory=list)


def analyse(problem: Problem, points: Array) -> Classical:
    """The search starts from the first step and the best of ``points``, and from nowhere else."""
    space, probes = problem.space, points[:: max(len(points) // 20, 1)]
    if problem.blocks:
        criterion = problem.criterion(priors=False)
        objective, probes = (
            criterion.objective(problem.jagged),
            np.vstack([probes, findings.estimates(problem.blocks, space)]),
        )
        best = multistart.polish(objective, probes[objective.values(probes, criterion.standardized(probes)).argmin()])
        local = problem.linearize(criterion, best.x, near=best)
        result = asymptotics.describe(problem, criterion, [best], priors=False, local=local)[0]
    else:
        result = maximize(problem, 1, np.random.default_rng(0), priors=False, known=probes)[0]
    found = Classical(result, pd.concat([result.params, result.std_errors], axis=1), warnings=list(result.notes))
    if problem.blocks:
        _sensitivity(problem, local, found)
        _judge_fit(found)
    elif result.j_test.pvalue < 0.01:
        found.warnings.append(f"The J test rejects (p = {result.j_test.pvalue:.2g}). Drop the moments that you doubt.")
    _judge_identification(problem, local if problem.blocks else None, found)
    return found


def _sensitivity(problem: Problem, local: Linearization, found: Classical) -> None:
    """Andrews, Gentzkow and Shapiro's (2017) Lambda = -(G'WG)^-1 G'W, and what follows from it."""
    inverse = asymptotics.sandwich_parts(local, local.likelihood, local.penalty)[1]
    response = -inverse @ local.slope.T @ local.root.T @ local.root
    left = np.eye(len(local.variance)) + local.slope @ response
    sd, statistics = np.sqrt(np.diag(local.variance)), found.fit.statistics
    from_likelihood = local.slope @ inverse @ local.likelihood.T
    residual_sd = np.sqrt(np.abs(np.diag(left @ local.variance @ left.T)) + (from_likelihood**2).sum(axis=1))
    # A statistic that the parameters always fit exactly tests nothing.
    found.statistics = statistics.assign(z=local.standardized / np.where(residual_sd > 1e-3 * sd, residual_sd, np.nan))
    response = reporting.Natural(problem.space, local.x).slope @ response
    errors = found.fit.std_errors.replace([0, np.inf], np.nan)
    found.sensitivity = pd.DataFrame(response * sd, errors.index, statistics.index).div(errors, axis=0)
    shares = np.concatenate([np.full(len(block.statistics), block.simulation_share) for block in problem.blocks])
    if shares.any():
        simulated = np.sqrt(shares) * response
        share = found.parameters["simulation share"] = np.diag(simulated @ local.variance @ simulated.T) / errors**2
        if share.max() > 0.21:
            found.warnings.append(f"Simulation noise is up to {share.max():.0%} of the variance. Raise replications.")


def _judge_fit(found: Classical) -> None:
    z, test = found.statistics["z"].abs().dropna().sort_values(ascending=False), found.fit.j_test
    missed = z[z > -special.ndtri(0.005 / max(len(z), 1))]
    if test.pvalue < 0.01 or len(missed):
        verdict = f"The J test rejects (p = {test.pvalue:.2g})" if test.pvalue < 0.01 else "Some statistics are missed"
        found.warnings.append(
            f"{verdict}, most of all in {quoted(missed.index[:3] if len(missed) else z.index[:1])}. Estimates then "
            "depend on the choice of statistics and weights. Extend the model, or drop what it is not meant to match."
        )


def _judge_identification(problem: Problem, local: Linearization | None, found: Classical) -> None:
    space, errors = problem.space, found.fit.std_errors
    quartiles = np.quantile(space.natural(space.sample), [0.25, 0.75], axis=0)
    ratio = found.parameters["error / prior sd"] = errors * 1.349 / (quartiles[1] - quartiles[0])
    weak = (ratio > 0.7).to_numpy() & np.isfinite(errors) & (len(errors) != space.size or space.proper)
    flat = np.zeros(len(errors), dtype=bool) if local is None else _flat(problem, local) & np.isfinite(errors)
    advice = "Add statistics that respond to it, fix it, or use pmi.robust_set." if local else "Add data, or fix it."
    if weak.any():
        found.warnings.append(
            f"The data say little about {quoted(errors.index[weak])} beyond its prior, so it is weakly identified. "
            f"{advice}"
        )
    if (flat := flat & ~weak).any():
        found.warnings.append(
            f"The fit hardly worsens at one end of the interval for {quoted(errors.index[flat])}, so it is weakly "
            f"identified and that interval is too short. {advice}"
        )


def _flat(problem: Problem, local: Linearization) -> Array:
    """Marks parameters for which a step of two standard errors moves the statistics by less than one."""
    space, whiten = problem.space, linalg.inverse_root(local.variance)
    covariance = asymptotics.sandwich_parts(local, local.likelihood, local.penalty)[0]
    steps = 2 * covariance / np.sqrt(np.maximum(np.diag(covariance), 1e-300))[:, None]
    flat = np.zeros(space.size, dtype=bool)
    for side in (steps, -steps):
        if (inside := space.box.contains(local.x + side)).any():
            moved = (local.criterion.standardized(local.x + side[inside]) - local.standardized) @ whiten.T
            linear = side[inside] @ local.slope.T @ whiten.T
            flat[inside] |= np.linalg.norm(moved, axis=1) < 0.5 * np.linalg.norm(linear, axis=1)
    return reporting.Natural(space, local.x).touched(flat)
