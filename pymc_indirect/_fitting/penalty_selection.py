"""Choose a penalty's strength by a criterion outside the estimator's own (Blasques and Duplinskiy, section 4.4)."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_indirect._blocks.penalty import Penalty
from pymc_indirect._fitting.penalty_path import PathSolver, grid_of
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._messages import collected_warnings, warn
from pymc_indirect._plots import results as plots
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Figure, Model

_LARGEST_GRID = 400
"""With more combinations of strengths than this, one term is searched at a time."""


Candidate = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class StrengthSelection:
    """What ``pmi.select_strength`` and ``pmi.cross_validate_strength`` return."""

    strength: float | dict[str, float]
    """The best one, ready for ``Penalty.update``."""
    scores: pd.Series
    """The score, or the root mean squared forecast error, of each candidate that was tried."""

    def plot(self, ax: "Axes | None" = None) -> Figure:
        """The scores against the strength; with one a term, along each term from the best.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        if not isinstance(self.strength, dict):
            return plots.along_strengths(self.scores.to_frame(), {self.scores.name: self.strength}, ax=ax)
        if ax is not None:
            raise InputError("This plot has a panel for each term of the penalty, so it cannot go into one ax.")
        tried = self.scores.index.to_frame()
        best = pd.Series(self.strength)
        slices = {}
        for term in best.index:
            own = (tried.drop(columns=term) == best.drop(term)).all(axis=1).to_numpy()
            slices[term] = pd.Series(self.scores.to_numpy()[own], tried[term].to_numpy()[own])
        return plots.along_strengths(pd.DataFrame(slices), self.strength, str(self.scores.name))


def select_strength(
    strengths: Sequence[float] | Mapping[str, Sequence[float]],
    score: Callable[[pd.Series], float],
    *,
    penalty: Penalty | str | None = None,
    starts: int = 8,
    model: Model | None = None,
) -> StrengthSelection:
    """The strength whose estimate has the highest in-sample ``score(params)``, such as a log likelihood.

    The score must use more of the data than the block does: the block's own criterion always prefers no penalty.

    Parameters
    ----------
    strengths
        Candidates that the terms share, or a dict of candidates for each term. Up to 400 combinations are all
        tried; beyond that, one term at a time until none improves.
    score
        A function from a Series of estimates to a number, of which more is better.
    penalty
        The ``Penalty`` or its name, if the model has several.
    starts
        The number of starting points in a global search.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    StrengthSelection
        The best strength, and each candidate's score.
    """
    caller = "pmi.select_strength"
    solver = PathSolver(model, penalty, starts, caller)

    def losses(candidates: list[Any]) -> Array:
        estimates = solver.params(solver([solver.penalty.strengths(candidate) for candidate in candidates]))
        return -np.array([float(score(params)) for _, params in estimates.iterrows()])

    strength, tried = _minimize(strengths, losses, caller)
    return StrengthSelection(strength, (-tried).rename("score"))


def cross_validate_strength(
    strengths: Sequence[float] | Mapping[str, Sequence[float]],
    forecast_errors: Callable[[pd.Series, Any, Any], ArrayLike],
    *,
    data: Array | pd.Series | pd.DataFrame,
    holdout: int,
    folds: int = 1,
    window: int | None = None,
    build: Callable[[Any], Model] | None = None,
    penalty: Penalty | str | None = None,
    starts: int = 8,
    n_jobs: int | None = None,
    model: Model | None = None,
) -> StrengthSelection:
    """The strength with the smallest root mean squared forecast error on rows that the estimate has not seen.

    Parameters
    ----------
    strengths
        As in :func:`select_strength`.
    forecast_errors
        ``forecast_errors(params, train, test)`` returns the errors on ``test``.
    data, holdout, folds
        The last ``folds`` stretches of ``holdout`` rows are tested, each after estimating on the rows before it.
    window
        Estimate on only this many rows before each stretch. By default all.
    build
        ``build(train)`` returns a model with its block and penalty; fix its seeds. Without it, the current model's
        block gets ``update(observed=train)``, which suits GMM, and indirect inference on ``window`` rows. A penalty
        that depends on the data needs ``build``, or it sees the test rows.
    penalty
        The ``Penalty`` or its name, if the model has several.
    starts
        The number of starting points in a global search.
    n_jobs
        Workers for the folds. The result does not depend on it.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    StrengthSelection
        The best strength, and each candidate's error.
    """
    caller = "pmi.cross_validate_strength"
    holdout = count(holdout, f"{caller}: holdout")
    folds = count(folds, f"{caller}: folds")
    first = len(data) - holdout * folds
    if first < (2 if window is None else count(window, f"{caller}: window", 2)):
        raise InputError(
            f"{caller}: {folds} folds of {holdout} rows leave {max(first, 0)} rows to estimate on. Use fewer."
        )
    rows = getattr(data, "iloc", data)
    edges = range(first, len(data), holdout)
    splits = [(rows[0 if window is None else edge - window : edge], rows[edge : edge + holdout]) for edge in edges]
    current = None
    if build is None:
        problem = Problem(model, caller)
        if len(problem.blocks) > 1:
            raise InputError(f"{caller}: the model has several blocks, so pass build=.")
        current = problem.model
    fold = _Fold(splits, forecast_errors, build=build, model=current, penalty=penalty, starts=starts)
    with Workers(fold, 1 if folds == 1 else n_jobs) as workers:
        if workers.forks or n_jobs or not workers.local:
            workers.start()

        def losses(candidates: list[Any]) -> Array:
            squares, counts, messages = zip(*workers.map((k, candidates) for k in range(folds)), strict=True)
            for message in dict.fromkeys(itertools.chain(*messages)):
                warn(f"{caller}, in a fold: {message}")
            return np.sqrt(sum(squares) / sum(counts))

        strength, tried = _minimize(strengths, losses, caller)
    return StrengthSelection(strength, tried.rename("forecast RMSE"))


@dataclass
class _Fold:
    """Maps a fold's number and some strengths to their sums of squared errors, their counts, and any warnings."""

    splits: list[tuple[Any, Any]]
    errors: Callable[..., Any]
    build: Callable[[Any], Model] | None
    model: Model
    penalty: Penalty | str | None
    starts: int

    def __call__(self, task: tuple[int, list[Any]]) -> tuple[Array, Array, list[str]]:
        caller = "pmi.cross_validate_strength"
        number, candidates = task
        train, test = self.splits[number]
        with collected_warnings() as messages, ExitStack() as stack:
            if self.build is None:
                model = self.model
                block = Problem(model, caller).blocks[0]
                stack.callback(block.snapshot())
                block.update(observed=train)  # type: ignore[call-arg]
            else:
                model = _detached(self.build, train)
            solver = PathSolver(model, getattr(self.penalty, "name", self.penalty), self.starts, caller)
            estimates = solver.params(solver([solver.penalty.strengths(candidate) for candidate in candidates]))
        errors = [np.asarray(self.errors(params, train, test), np.float64) for _, params in estimates.iterrows()]
        return np.array([(e**2).sum() for e in errors]), np.array([e.size for e in errors]), messages


def _detached(build: Callable[[Any], Model], train: Any) -> Model:
    """A model made inside another becomes part of it, so this one is made inside an empty one."""
    with pm.Model(model=None):
        model = build(train)
    if not isinstance(model, pm.Model):
        raise InputError(f"pmi.cross_validate_strength: build must return the model, not {type(model).__name__}.")
    return model


def _minimize(strengths: Any, losses: Callable[[list[Any]], Array], caller: str) -> tuple[Any, pd.Series]:
    """The strength with the least loss, and the losses of all that were tried."""
    shared = not isinstance(strengths, Mapping)
    grids = {
        term: grid_of(grid, caller).tolist()
        for term, grid in ({"strength": strengths} if shared else strengths).items()
    }
    tried: dict[Candidate, float] = {}

    def decode(candidate: Candidate) -> Any:
        return candidate[0] if shared else dict(zip(grids, candidate, strict=True))

    def best_of(candidates: list[Candidate]) -> Candidate:
        if new := [candidate for candidate in candidates if candidate not in tried]:
            tried.update(zip(new, losses([decode(candidate) for candidate in new]), strict=True))
        if not (usable := [candidate for candidate in candidates if np.isfinite(tried[candidate])]):
            raise InputError(f"{caller}: your criterion is NaN or infinite at every candidate.")
        return min(usable, key=lambda candidate: (tried[candidate], candidate))

    if shared or np.prod([float(len(grid)) for grid in grids.values()]) <= _LARGEST_GRID:
        best = best_of(list(itertools.product(*grids.values())))
    else:
        best = tuple(grid[len(grid) // 2] for grid in grids.values())
        previous = None
        while best != previous:
            previous = best
            for i, grid in enumerate(grids.values()):
                best = best_of([(*best[:i], value, *best[i + 1 :]) for value in grid])
    index = pd.MultiIndex.from_tuples(list(tried), names=list(grids))
    return decode(best), pd.Series(list(tried.values()), index.get_level_values(0) if shared else index).sort_index()
