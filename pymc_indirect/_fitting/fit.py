"""The classical estimate: a global search for the criterion's minimum."""

import numpy as np

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.first_step import findings
from pymc_indirect._fitting.asymptotics import describe
from pymc_indirect._fitting.maximum_likelihood import maximize
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import Fit
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.least_squares import Optimum
from pymc_indirect._typing import Model, Seed
from pymc_indirect._validation import count, integer_seed, warn
from pymc_indirect.errors import InputError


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
    problem = Problem(model, "pmi.fit", quadratic=False)
    problem.require_point_identification("pmi.fit")
    problem.space.require_continuous("pmi.fit")
    problem.warn_of_shared_data()
    rng = np.random.default_rng([0 if random_seed is None else integer_seed(random_seed), 1])
    searches = 8 if starts is None else count(starts, "pmi.fit: starts")
    if problem.blocks:
        criterion = problem.criterion(priors=priors)
        optima = (starts is None and _continued(problem, criterion)) or search(problem, criterion, searches, rng)
        result, notes = describe(problem, criterion, optima, priors=priors)
    else:
        result, notes = maximize(problem, searches, rng, priors=priors)
    for note, category in notes:
        warn(note, category)
    return result


def _continued(problem: Problem, criterion: Criterion) -> list[Optimum]:
    """The optimum next to the first step, if no global search is called for."""
    if criterion.rest is not None or not problem.continued:
        return []
    optimum = multistart.polish(criterion.objective(), findings.estimates(problem.blocks, problem.space)[0])
    return [optimum] if optimum.converged else []


def search(problem: Problem, criterion: Criterion, starts: int, rng: np.random.Generator) -> list[Optimum]:
    """The best optimum to full precision, followed by the others that were found."""
    points = findings.estimates(problem.blocks, problem.space)
    objective = criterion.objective(problem.jagged)
    if starts == 1 and len(points) == 1 and np.isfinite(objective.at(points[0])[1]):
        return [multistart.polish(objective, points[0])]
    points = np.vstack([points, findings.candidates(problem.space, rng)])
    values = objective.values(points, criterion.standardized(points))
    if not np.isfinite(values).any():  # the potentials leave little room
        points = findings.candidates(problem.space, rng, 2000)
        points = points[np.isfinite(criterion.rest(points))][:50] if criterion.rest else points[:200]
        values = objective.values(points, criterion.standardized(points))
    if not np.isfinite(values).any():
        raise InputError(
            "pmi.fit: the criterion is infinite at every starting point. Check the model's "
            "potentials and observed variables, or narrow the priors to where they are finite."
        )
    with criterion.spread():
        optima = multistart.local_optima(objective, points, values, starts)
        close = [o for o in optima[:3] if o.value <= optima[0].value + 0.05 * abs(optima[0].value) + 1e-3]
        polished = sorted((multistart.polish(objective, o.x) for o in close), key=lambda o: o.value)
    return [*polished, *optima[len(close) :]]
