"""The classical estimate: a global search for the criterion's minimum."""

from dataclasses import replace
from typing import get_args

import numpy as np

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.survey.recorded import sessions
from pymc_indirect._fitting.asymptotics import build_fit
from pymc_indirect._fitting.calibration.fits import wants_calibration
from pymc_indirect._fitting.deterministics import with_deterministics
from pymc_indirect._fitting.interruption import interrupted_fit
from pymc_indirect._fitting.maximum_likelihood import maximize_likelihood
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import Fit
from pymc_indirect._fitting.support import Support
from pymc_indirect._fitting.windmeijer import require_two_step_gmm
from pymc_indirect._messages import warn
from pymc_indirect._numerics.optimize.estimate import Estimate, estimate_near
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._typing import FitIntervals, Seed
from pymc_indirect._validation import choice, count, integer_seed
from pymc_indirect.typing import Model

_EVALUATIONS_PER_COORDINATE = 15
"""About what a fit adds to the first step of a block with a history."""


def fit(
    *,
    priors: bool = False,
    model: Model | None = None,
    random_seed: Seed = None,
    starts: int | None = None,
    intervals: FitIntervals = "asymptotic",
) -> Fit:
    """Minimise the blocks' criterion, together with any ordinary likelihood and potentials.

    For one quadratic block the estimate minimises n g'Wg, and has the variance A^-1 B A^-1 / n, where G is the Jacobian
    of g, A = G'WG and B = G'W Sigma W G (Hansen, 1982). Without a quadratic block it is the maximum likelihood
    estimate, of likelihood blocks, potentials or observed variables.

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
        a simulator or NumPy moments builds on its first step's search instead, and under a budget ignores this.
    intervals
        ``"asymptotic"`` intervals are checked, and a ``CoverageWarning`` says if they are likely to be too short.
        ``"calibrated"`` ones allow for estimated weights, many moments, a misfit, few clusters, serial correlation, and
        data that vary more than a simulator's. ``"windmeijer"`` gives one two-step GMM block the errors of Windmeijer
        (2005), with normal quantiles; under fixed weights they are the robust one-step errors. The errors and Wald
        tests follow the choice.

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
    if choice(intervals, "pmi.fit: intervals", get_args(FitIntervals)) == "windmeijer":
        require_two_step_gmm(problem)
    else:
        wants_calibration(intervals, problem, "pmi.fit")
    result = fit_problem(problem, priors=priors, random_seed=random_seed, starts=starts, intervals=intervals)
    return with_deterministics(result, problem.model)


def fit_problem(
    problem: Problem,
    *,
    priors: bool,
    random_seed: Seed = None,
    starts: int | None = None,
    intervals: FitIntervals | None = None,
) -> Fit:
    """With None for ``intervals`` they are asymptotic and not checked, for callers that make their own."""
    problem.space.require_continuous("pmi.fit")
    problem.warn_of_shared_data()
    rng = starts_generator(0 if random_seed is None else integer_seed(random_seed))
    starts = None if starts is None else count(starts, "pmi.fit: starts")
    if problem.blocks:
        criterion = problem.criterion(priors=priors)
        with sessions(problem.blocks, "fit", _EVALUATIONS_PER_COORDINATE * (problem.space.size + 1)):
            estimate = None
            try:
                estimate = _warm_start(problem, criterion) if starts is None else None
                estimate = estimate or problem.estimate(criterion, rng, starts)
                result, notes = build_fit(problem, criterion, estimate, priors=priors, intervals=intervals)
            except KeyboardInterrupt:
                if inside_task():
                    raise
                result, notes = interrupted_fit(problem, criterion, estimate.optimum if estimate else None)
    else:
        result, notes = maximize_likelihood(problem, starts, rng, priors=priors)
    for note in notes:
        warn(note.message, note.category)
    return replace(result, _support=Support.of(problem.space))


def starts_generator(seed: int = 0) -> np.random.Generator:
    """A stream apart from the first step's, so that a fit tries other starting points."""
    return np.random.default_rng([seed, 1])


def _warm_start(problem: Problem, criterion: Criterion) -> Estimate | None:
    """The optimum next to the first step's; None if a global search is called for."""
    if criterion.rest is not None or not problem.warm_started:
        return None
    estimate = estimate_near(criterion.objective(), problem.first_step_estimates()[0])
    return estimate if estimate.converged and not estimate.objective.jagged else None
