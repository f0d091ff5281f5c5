"""Under a budget, a result that the emulator gives far from the estimate is checked where it is decided."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pymc_indirect._blocks.survey.allowance import SAMPLE_UNITS
from pymc_indirect._blocks.survey.recorded import sessions
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._messages import quoted, warn
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning, CoverageWarning

Result = TypeVar("Result")

_ROUNDS = 6

# The emulator is confirmed if it has the length of the misfit right to so many standard errors, plus a share of it.
_TOLERANCE = 0.05
_JAGGED_TOLERANCE = 0.3
_RELATIVE_TOLERANCE = 0.02


def confirmed(problem: Problem, compute: Callable[[], Result], deciding: Callable[[], Array], caller: str) -> Result:
    """``compute()``, repeated until exact evaluations at the ``deciding()`` points agree with the emulator's.

    Each check teaches the emulator. Without a budget there is none, and nothing to check.
    """
    if not problem.budgeted:
        with sessions(problem.blocks, "robust set", 0):
            return compute()
    if varying := [block.name for block in problem.blocks if block.covariance_varies]:
        warn(
            f"{caller}: under its budget, {quoted(varying)} keeps Sigma at the first-step estimate. The test is robust "
            "only if Sigma changes little with the parameters. A covariance from the data avoids this.",
            CoverageWarning,
        )
    survey = problem.survey
    with sessions(problem.blocks, "robust set", 0):
        for _ in range(_ROUNDS):
            result = compute()
            points = deciding()
            if survey.room < len(points):
                if problem.under_budget.emulation().covers(points).all():
                    return result
                break
            if not len(points) or _agrees(problem, points):
                return result
    warn(
        f"{caller}: the result rests on the emulator at parameter values where evaluations do not confirm it. "
        f"{survey.allowance.advice(SAMPLE_UNITS)}",
        ConvergenceWarning,
    )
    return result


def _agrees(problem: Problem, points: Array) -> bool:
    criterion = problem.criterion(priors=False)
    whiten = linalg.block_diagonal(
        [linalg.inverse_root(linalg.correlation(block.get("covariance"))[0]) for block in problem.blocks]
    )
    emulated = np.linalg.norm(criterion.standardized(points) @ whiten.T, axis=1)
    exact = np.linalg.norm(criterion.exact().standardized(points) @ whiten.T, axis=1)
    tolerance = _JAGGED_TOLERANCE if problem.jagged else _TOLERANCE
    return bool((np.abs(emulated - exact) < tolerance + _RELATIVE_TOLERANCE * exact).all())
