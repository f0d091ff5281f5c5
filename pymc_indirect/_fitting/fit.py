"""The classical estimate: a global search for the criterion's minimum."""

import numpy as np

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.survey.recorded import sessions
from pymc_indirect._fitting.asymptotics import build_fit
from pymc_indirect._fitting.calibration.fits import wants_calibration
from pymc_indirect._fitting.interruption import interrupted_fit
from pymc_indirect._fitting.maximum_likelihood import maximize_likelihood
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.starts import starting_points
from pymc_indirect._messages import warn
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.model_based.rescue import with_rescue
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._typing import Intervals, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model

# If potentials rule out every start, many more are drawn. The cheap terms screen them, so that few are simulated.
_RESCUE_DRAWS = 2000
_SCREENED_STARTS = 50
_UNSCREENED_STARTS = 200

# Rough optima may be ranked wrongly, so up to three are polished: those within a share, or a constant, of the best.
_MOST_POLISHED = 3
_RELATIVE_TIE = 0.05
_ABSOLUTE_TIE = 1e-3

_EVALUATIONS_PER_COORDINATE = 15
"""About what a fit adds to the first step of a block with a history."""


def fit(
    *,
    priors: bool = False,
    model: Model | None = None,
    random_seed: Seed = None,
    starts: int | None = None,
    intervals: Intervals = "asymptotic",
) -> Fit:
    """Minimise the blocks' criterion, together with any ordinary likelihood and potentials.

    For one quadratic block the estimate minimises n g'Wg, and has the variance A^-1 B A^-1 / n, where G is the Jacobian
    of g, A = G'WG and B = G'W Sigma W G (Hansen, 1982). Likelihood blocks alone are fitted by maximum likelihood.

    Parameters
    ----------
    priors
        Priors always give bounds and starting values. With True they also act as penalties.
    model
        By default the one in context.
    random_seed
        For the starting values. Without it the same ones are used each time.
    starts
        The least number of local searches; more are run when they disagree. The default is 8, except in a refit of
        a lone block on new data whose earlier search found one optimum and whose new first step fits well. A block with
        a simulator builds on its first step's search instead, and under a budget ignores this.
    intervals
        ``"asymptotic"`` intervals are checked, and a ``CoverageWarning`` says if they are likely to be too short.
        ``"calibrated"`` ones allow for estimated weights, many moments, a misfit, few clusters, serial correlation, and
        data that vary more than a simulator's. The errors and Wald tests follow them.

    Returns
    -------
    Fit
        Estimates, their covariance and the J test. Each of its ``notes`` is also given as a warning. After Ctrl-C it
        holds the best point so far, without errors.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Uniform("mean", -5, 5)
    ...     block = MinimumDistance("m", [mean, mean], observed=[1.0, 2.0], covariance=[1.0, 1.0], nobs=100)
    ...     result = pmi.fit()
    >>> print(f"{result.params['mean']:.2f} ({result.std_errors['mean']:.2f}), J = {result.j_test.stat:.2f}")
    1.50 (0.71), J = 0.50
    """
    problem = Problem(model, "pmi.fit", quadratic=False)
    problem.require_point_identification("pmi.fit")
    wants_calibration(intervals, problem, "pmi.fit")
    return fit_problem(problem, priors=priors, random_seed=random_seed, starts=starts, intervals=intervals)


def fit_problem(
    problem: Problem,
    *,
    priors: bool,
    random_seed: Seed = None,
    starts: int | None = None,
    intervals: Intervals | None = None,
) -> Fit:
    """With None for ``intervals`` they are asymptotic and not checked, for callers that make their own."""
    problem.space.require_continuous("pmi.fit")
    problem.warn_of_shared_data()
    rng = starts_generator(0 if random_seed is None else integer_seed(random_seed))
    searches = multistart.DEFAULT_STARTS if starts is None else count(starts, "pmi.fit: starts")
    if problem.blocks:
        criterion = problem.criterion(priors=priors)
        with sessions(problem.blocks, "fit", _EVALUATIONS_PER_COORDINATE * (problem.space.size + 1)):
            optima = []
            try:
                optima = _warm_start(problem, criterion) if starts is None else []
                optima = optima or global_search(problem, criterion, searches, rng, insist=starts is not None)
                result, notes = build_fit(problem, criterion, optima, priors=priors, intervals=intervals)
            except KeyboardInterrupt:
                if inside_task():
                    raise
                result, notes = interrupted_fit(problem, criterion, optima)
    else:
        result, notes = maximize_likelihood(problem, searches, rng, priors=priors)
    for note in notes:
        warn(note.message, note.category)
    return result


def starts_generator(seed: int = 0) -> np.random.Generator:
    """A stream apart from the first step's, so that a fit tries other starting points."""
    return np.random.default_rng([seed, 1])


def _warm_start(problem: Problem, criterion: Criterion) -> list[Optimum]:
    """The optimum next to the first step's; none if a global search is called for."""
    if criterion.rest is not None or not problem.warm_started:
        return []
    optimum = multistart.polish(criterion.objective(), problem.first_step_estimates()[0])
    return [optimum] if optimum.converged else []


def global_search(
    problem: Problem, criterion: Criterion, starts: int, rng: np.random.Generator, *, insist: bool = False
) -> list[Optimum]:
    """The best optimum to full precision, followed by the others that were found.

    Blocks with a history have searched globally already, so they get so many new ``starts`` only if the caller insists.
    """
    if problem.economical is not None and (starts > 1 or problem.budgeted):
        return problem.economical.optima(criterion, rng, descents=starts if insist else 0)
    points = problem.first_step_estimates()
    objective = criterion.objective(problem.jagged)
    if starts == 1 and len(points) == 1 and np.isfinite(objective.at(points[0])[1]):
        return [multistart.polish(objective, points[0])]

    points = np.vstack([points, starting_points(problem.space, rng)])
    values = objective.evaluate(points)
    if not np.isfinite(values).any():
        points = starting_points(problem.space, rng, _RESCUE_DRAWS)
        if criterion.rest is None:
            points = points[:_UNSCREENED_STARTS]
        else:
            points = points[np.isfinite(criterion.rest(points))][:_SCREENED_STARTS]
        values = objective.evaluate(points)
    if not np.isfinite(values).any():
        raise InputError(
            "pmi.fit: the criterion is infinite at every starting point. Check the model's "
            "potentials and observed variables, or narrow the priors to where they are finite."
        )

    with criterion.searching():
        optima = with_rescue(
            objective, points, multistart.local_optima(objective, points, values, starts), problem.direct
        )
        tied = optima[0].value + _RELATIVE_TIE * abs(optima[0].value) + _ABSOLUTE_TIE
        close = [optimum for optimum in optima[:_MOST_POLISHED] if optimum.value <= tied]
        polished = multistart.best_first(multistart.polish(objective, optimum.x) for optimum in close)
    return [*polished, *optima[len(close) :]]
