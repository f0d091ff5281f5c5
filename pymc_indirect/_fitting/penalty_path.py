"""Estimates along a range of penalty strengths, each starting from the one before."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._blocks.penalty import Penalty
from pymc_indirect._fitting.fit import starts_generator
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._messages import quoted, warn
from pymc_indirect._numerics.optimize.estimate import Estimate, estimate_near
from pymc_indirect._numerics.optimize.search import USUAL_DESCENTS
from pymc_indirect._plots import results as plots
from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.errors import ConvergenceWarning, InputError
from pymc_indirect.typing import Figure, Model

_IMPROVEMENT = 1e-6
"""The relative fall in the criterion by which a second pass must beat the first."""


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """What ``pmi.penalty_path`` returns."""

    params: pd.DataFrame
    """A row for each strength."""
    criterion: pd.Series
    """n g'Wg, without the penalty."""
    converged: pd.Series

    def plot(self) -> Figure:
        """Each estimate, and the criterion, against the strength.

        Returns
        -------
        Figure
            The figure.
        """
        return plots.along_strengths(pd.concat([self.params, self.criterion], axis=1), None)


class PathSolver:
    """Solves one model at many strengths of one penalty, and leaves the strength as it was."""

    def __init__(self, model: Model, penalty: Penalty | str | None, starts: int, caller: str) -> None:
        self.problem = Problem(model, caller)
        self.starts = count(starts, f"{caller}: starts")
        self.problem.space.require_continuous(caller)
        self.penalty = chosen_penalty(self.problem.penalties, penalty, caller)
        self.criterion = self.problem.criterion(priors=False)

    def __call__(self, strengths: Sequence[Array]) -> list[Estimate]:
        """Global searches at both ends. If the far one beats the warm start, a second pass runs backwards."""
        objective = self.criterion.objective(self.problem.jagged)
        before = self.penalty.get("strength")

        def solve(strength: Array, near: Estimate | None) -> Estimate:
            self.penalty.set("strength", strength)
            if near and np.isfinite(objective.values(near.optimum.x[None], near.optimum.standardized[None])[0]):
                return estimate_near(objective, near.optimum.x)
            starts = (
                None if self.starts == USUAL_DESCENTS else self.starts
            )  # a costly block then builds on its first step
            return self.problem.estimate(self.criterion, starts_generator(), starts)

        try:
            path = [solve(strengths[0], None)]
            for strength in strengths[1:]:
                path.append(solve(strength, path[-1]))
            backward = None
            second_pass = reversed(range(len(path))) if self.starts > 1 else ()
            for i in second_pass:
                backward = solve(strengths[i], backward)
                forward_value = path[i].optimum.value
                if backward.optimum.value >= forward_value - _IMPROVEMENT * (1 + abs(forward_value)):
                    break
                path[i] = backward
        finally:
            self.penalty.set("strength", before)
        return path

    def params(self, path: Sequence[Estimate]) -> pd.DataFrame:
        space = self.problem.space
        return pd.DataFrame(space.natural(np.array([one.optimum.x for one in path])), columns=space.labels)


def chosen_penalty(penalties: Sequence[Penalty], penalty: Penalty | str | None, caller: str) -> Penalty:
    found = {candidate.name: candidate for candidate in penalties}
    if not found:
        raise InputError(f"{caller}: the model has no pmi.Penalty. Add one.")
    name = next(iter(found)) if penalty is None and len(found) == 1 else getattr(penalty, "name", penalty)
    if name not in found:
        raise InputError(f"{caller}: say which of {quoted(found)} to vary, with penalty=.")
    return found[name]


def grid_of(strengths: Any, caller: str) -> Array:
    grid = None if isinstance(strengths, Mapping) else np.asarray(strengths, dtype=np.float64)
    if grid is None or grid.ndim != 1 or not grid.size:
        raise InputError(f"{caller}: strengths must be a list of numbers, such as np.geomspace(1e-3, 1e3, 25).")
    return np.unique(grid)


def penalty_path(
    strengths: Sequence[float], *, penalty: Penalty | str | None = None, starts: int = 8, model: Model | None = None
) -> PenaltyPath:
    """The penalized estimate at each strength, which all of the penalty's terms share.

    Parameters
    ----------
    strengths
        The strengths to try.
    penalty
        The ``Penalty`` or its name. Needed if the model has several.
    starts
        For the global searches at the two ends, as in ``pmi.fit``.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    PenaltyPath
        The estimate at each strength.
    """
    solver = PathSolver(model, penalty, starts, "pmi.penalty_path")
    grid = grid_of(strengths, "pmi.penalty_path")
    path = solver([solver.penalty.strengths(value) for value in grid])
    index = pd.Index(grid, name="strength")
    converged = pd.Series([one.converged for one in path], index, name="converged")
    if not converged.all():
        warn(f"pmi.penalty_path: the optimiser did not converge at {list(index[~converged])}.", ConvergenceWarning)
    criterion = pd.Series([solver.criterion.distance(one.optimum.x) for one in path], index, name="criterion")
    return PenaltyPath(solver.params(path).set_axis(index), criterion, converged)
