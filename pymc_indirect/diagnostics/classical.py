"""The classical side of a diagnosis: the fit near the draws, and how its statistics bear on it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.survey.recorded import sessions
from pymc_indirect._fitting.asymptotics import build_fit
from pymc_indirect._fitting.fit import starts_generator
from pymc_indirect._fitting.linearization import Linearization, linearize
from pymc_indirect._fitting.maximum_likelihood import maximize_likelihood
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import DeltaMethod
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.draws import evenly_spaced
from pymc_indirect._messages import quoted
from pymc_indirect._numerics.constants import NORMAL_IQR
from pymc_indirect._numerics.optimize.estimate import Estimate, estimate_near
from pymc_indirect._typing import Array, Intervals

_PROBES = 20
"""The search starts from the best of about this many draws."""

_LEVEL = 0.01
"""Of the J test, and of all the statistics' z tests together. It is low, so that a warning is rare under the null."""

_MOST_NAMED = 3

_FITTED_EXACTLY = 1e-3
"""A statistic that keeps less than this share of its standard deviation after estimation tests nothing."""

_MOST_SIMULATION_SHARE = 0.21
"""Just above a fifth, the share with four replications, at which standard errors are 12% larger than they need be."""

_WEAK_RATIO = 0.7
"""With a standard error above this share of the prior's spread, the data have added little to the prior."""


@dataclass
class Classical:
    fit: Fit
    parameters: pd.DataFrame
    statistics: pd.DataFrame = field(default_factory=pd.DataFrame)
    sensitivity: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: list[str] = field(default_factory=list)


def analyse(problem: Problem, points: Array, intervals: Intervals) -> Classical:
    """The search starts from the first step and the best of ``points``."""
    probes = evenly_spaced(points, _PROBES)
    if problem.blocks:
        criterion = problem.criterion(priors=False)
        with sessions(problem.blocks, "diagnose", _PROBES):
            estimate = _estimate(problem, criterion, probes)
            local = linearize(problem, criterion, estimate)
            result, _ = build_fit(problem, criterion, estimate, priors=False, local=local, intervals=intervals)
    else:
        result, _ = maximize_likelihood(problem, 1, np.random.default_rng(0), priors=False, known=probes)
    found = Classical(result, pd.concat([result.params, result.std_errors], axis=1), warnings=list(result.notes))
    if problem.blocks:
        _sensitivity(problem, local, found)
        _judge_fit(found)
    elif result.j_test.pvalue < _LEVEL:
        found.warnings.append(f"The J test rejects (p = {result.j_test.pvalue:.2g}). Drop the moments that you doubt.")
    _judge_identification(problem, found)
    return found


def _estimate(problem: Problem, criterion: Criterion, probes: Array) -> Estimate:
    """Where evaluations are remembered, the fit's own search is repeated, which then costs none."""
    if problem.survey.costly:
        return problem.estimate(criterion, starts_generator())
    objective = criterion.objective(problem.jagged)
    probes = np.vstack([probes, problem.first_step_estimates()])
    return estimate_near(objective, probes[objective.evaluate(probes).argmin()])


def _sensitivity(problem: Problem, local: Linearization, found: Classical) -> None:
    """Andrews, Gentzkow and Shapiro's (2017) Lambda = -(G'WG)^-1 G'W, and what follows from it."""
    sd = np.sqrt(np.diag(local.variance))
    statistics = found.fit.statistics
    residual_sd = _sd_after_estimation(local)
    found.statistics = statistics.assign(
        z=local.standardized / np.where(residual_sd > _FITTED_EXACTLY * sd, residual_sd, np.nan)
    )
    response = DeltaMethod(problem.space, local.x).jacobian @ local.sandwich().response
    errors = found.fit.std_errors.replace([0, np.inf], np.nan)
    found.sensitivity = pd.DataFrame(response * sd, errors.index, statistics.index).div(errors, axis=0)
    shares = np.concatenate([np.full(len(block.statistics), block.simulation_share) for block in problem.blocks])
    if shares.any():
        simulated = np.sqrt(shares) * response
        share = found.parameters["simulation share"] = np.diag(simulated @ local.variance @ simulated.T) / errors**2
        if share.max() > _MOST_SIMULATION_SHARE:
            found.warnings.append(f"Simulation noise is up to {share.max():.0%} of the variance. Raise replications.")


def _sd_after_estimation(local: Linearization) -> Array:
    """Of each element of t. A parameter absorbs noise only in the directions that no constraint holds."""
    free = local.sandwich(held=True)
    residual_maker = np.eye(len(local.variance)) + local.jacobian @ free.response
    from_likelihood = local.jacobian @ free.inverse_hessian @ local.likelihood_root.T
    from_statistics = np.abs(np.diag(residual_maker @ local.variance @ residual_maker.T))
    return np.sqrt(from_statistics + (from_likelihood**2).sum(axis=1))


def _judge_fit(found: Classical) -> None:
    z = found.statistics["z"].abs().dropna().sort_values(ascending=False)
    test = found.fit.j_test
    missed = z[z > -special.ndtri(_LEVEL / 2 / max(len(z), 1))]
    if test.pvalue < _LEVEL or len(missed):
        verdict = (
            f"The J test rejects (p = {test.pvalue:.2g})" if test.pvalue < _LEVEL else "Some statistics are missed"
        )
        found.warnings.append(
            f"{verdict}, most of all in {quoted(missed.index[:_MOST_NAMED] if len(missed) else z.index[:1])}. "
            "Estimates then depend on the choice of statistics and weights. Extend the model, or drop what it is not "
            "meant to match."
        )


def _judge_identification(problem: Problem, found: Classical) -> None:
    space, errors = problem.space, found.fit.std_errors
    quartiles = np.quantile(space.natural(space.prior_sample), [0.25, 0.75], axis=0)
    ratio = found.parameters["error / prior sd"] = errors * NORMAL_IQR / (quartiles[1] - quartiles[0])
    weak = (ratio > _WEAK_RATIO).to_numpy() & np.isfinite(errors)
    if len(errors) == space.size:  # otherwise a simplex is involved, and coordinates do not line up with values
        weak &= space.proper
    advice = (
        "Add statistics that respond to it, fix it, or use pmi.robust_set."
        if problem.blocks
        else "Add data, or fix it."
    )
    if weak.any():
        found.warnings.append(
            f"The data say little about {quoted(errors.index[weak])} beyond its prior, so it is weakly identified. "
            f"{advice}"
        )
