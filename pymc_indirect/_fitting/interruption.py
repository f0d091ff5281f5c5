"""What is left of a fit after Ctrl-C: the best point so far, at no further evaluation."""

import numpy as np
import pandas as pd

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.survey.recorded import Recorded, locate
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import Note
from pymc_indirect._fitting.results import J_NULL, ChiSquareTest, Fit
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning

_NOTE = Note(
    "pmi.fit was interrupted. This is the best point so far, which need not be the optimum and has no standard errors.",
    ConvergenceWarning,
)


def interrupted_fit(problem: Problem, criterion: Criterion, optimum: Optimum | None) -> tuple[Fit, list[Note]]:
    """``optimum`` is the search's, if it had ended. Raises ``KeyboardInterrupt`` if nothing has been evaluated."""
    exact = criterion.exact()
    if optimum is None:
        batches = [*exact.standardized.recent, *_remembered(problem, exact)]
    else:
        batches = [(optimum.x[None], optimum.standardized[None])]
    if not batches:
        raise KeyboardInterrupt
    points, standardized = (np.vstack(parts) for parts in zip(*batches, strict=True))
    values = exact.objective().values(points, standardized)
    if not np.isfinite(values).any():
        raise KeyboardInterrupt
    x, t = points[values.argmin()], standardized[values.argmin()]
    errors = exact.standard_errors
    statistics = pd.DataFrame({"discrepancy": t * errors, "sd": errors}, problem.statistic_labels)
    return without_errors(problem, x, exact.distance(x, t), statistics, criterion.counts.evaluations)


def _remembered(problem: Problem, criterion: Criterion) -> list[tuple[Array, Array]]:
    space = problem.space
    estimates = problem.first_step_estimates()
    base = estimates[-1] if len(estimates) else space.initial_point
    recorded = Recorded.all_of(problem.blocks, space)
    located = [x for block in problem.blocks for x, _ in locate(block, space, base, only_adopted=False)]
    points = np.array([x for x in located if all(one.knows(x) for one in recorded)])
    return [(points, criterion.standardized(points))] if len(points) else []


def without_errors(
    problem: Problem, x: Array, criterion: float, statistics: pd.DataFrame, evaluations: int
) -> tuple[Fit, list[Note]]:
    labels = problem.space.labels
    result = Fit(
        params=pd.Series(problem.space.natural(x[None])[0], labels, name="estimate"),
        cov=pd.DataFrame(np.nan, labels, labels),
        j_test=ChiSquareTest(np.nan, 0, J_NULL, invalid="the fit was interrupted"),
        statistics=statistics,
        criterion=criterion,
        converged=False,
        evaluations=evaluations,
        failures=problem.failures,
        notes=(_NOTE.message,),
        details={block.name: block.describe() for block in [*problem.blocks, *problem.likelihoods]},
    )
    return result, [_NOTE]
