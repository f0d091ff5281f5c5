"""The steady state: checked where it is given, and otherwise searched for.

Searches start from fixed points, never from an earlier result, so the same parameters always give the same one.
"""

from collections.abc import Iterator

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array
from pymc_indirect.dsge import _root_finding as root_finding
from pymc_indirect.dsge._root_finding import FAILED_RESIDUAL, Equations
from pymc_indirect.dsge._static import solve_static
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import SteadyStateError

# Residuals relative to the size of their equation's terms: what a search must reach, what the rounded numbers in a
# user's own steady state may leave, and what least squares may leave in a linear model with a unit root.
_TOLERANCE = 1e-10
_GIVEN_TOLERANCE = 1e-6
_LINEAR_TOLERANCE = 1e-9

_SMALLEST_IN_RESIDUALS = 1e-3
"""Variables count as at least this large, when residuals are measured against them."""

_DEFAULT_GUESSES = (1.0, 0.0, 0.3, 5.0)
"""Tried in turn for variables without a guess. They suit levels, logs, shares and stocks."""

# A block of equations is also started from these, and then from some seeded mixtures of all of them.
_FURTHER_GUESSES = (-1.0, 0.9, 0.05, -3.0)
_MIXTURES = 8

_METHODS = (
    root_finding.newton,
    root_finding.in_logs(root_finding.newton),
    root_finding.scaled_least_squares,
    root_finding.in_logs(root_finding.scaled_least_squares),
    root_finding.homotopy,
)

_LARGEST_WHOLE = 300
"""More variables than this are solved block by block before they are solved together."""

_EQUATIONS_SHOWN = 3


def find(system: System, known: Array) -> tuple[Array, Array]:
    """The steady state, and the tape's values there. ``known`` are the tape's inputs before it."""
    steady = np.zeros(len(system.variables))
    values = system.evaluate(known, steady)
    nodes = system.guess | system.given
    steady[list(nodes)] = values[list(nodes.values())]
    if system.linear and not system.given:
        return _linear(system, known, steady, values)
    search = _Search(system, known, steady)
    tolerance = _GIVEN_TOLERANCE if system.given else _TOLERANCE
    best, least = steady, np.inf
    for point in search.attempts():
        values = system.evaluate(known, point)
        misses = _relative_residuals(system, values, point)
        if not len(search.free):
            misses[np.abs(values[system.residuals]) < system.specification.tolerance] = 0.0
        if misses.max() < tolerance and np.isfinite(point).all():
            return point, values
        if misses.max() <= least:
            best, least = point, misses.max()
    raise _failure(system, known, best)


def is_searched(system: System) -> bool:
    """Whether the steady state may be one of several."""
    return not system.linear and len(system.given) < len(system.variables)


def _linear(system: System, known: Array, guess: Array, at_zero: Array) -> tuple[Array, Array]:
    """The guess matters only along a unit root."""
    constants = at_zero[system.residuals]
    if not np.isfinite(constants).all():
        raise _failure(system, known, np.zeros(len(guess)))
    if not constants.any() and not guess.any():
        return guess, at_zero
    static = system.static(at_zero)
    if not np.isfinite(static).all():
        raise _failure(system, known, guess)
    steady = guess - solve_static(static, static @ guess + constants)
    sizes = np.abs(static) @ np.maximum(np.abs(steady), np.abs(guess)) + np.abs(constants)
    if np.abs(static @ steady + constants).max() > _LINEAR_TOLERANCE * sizes.max():
        raise _failure(system, known, steady)
    return steady, system.evaluate(known, steady)


def _relative_residuals(system: System, values: Array, steady: Array) -> Array:
    """Each residual, relative to the size of its equation's terms."""
    terms = (
        np.abs(values[system.static_nodes]) * np.maximum(np.abs(steady), _SMALLEST_IN_RESIDUALS)[system.static_columns]
    )
    sizes = np.bincount(system.static_rows, terms, len(steady))
    relative = np.abs(values[system.residuals]) / np.maximum(sizes, TINY)
    return np.nan_to_num(np.where(np.isfinite(sizes), relative, np.nan), nan=np.inf)


class _Search:
    """For the variables that are not given, from ``start``."""

    def __init__(self, system: System, known: Array, start: Array) -> None:
        self.system = system
        self.known = known
        self.start = start
        self.free = system.free
        self.unguessed = np.array([i for i in self.free if i not in system.guess], dtype=int)

    def attempts(self) -> Iterator[Array]:
        """Candidates, the cheap ones first."""
        if not len(self.free):
            yield self.start
            return
        stages = [self._together, self._by_blocks]
        for stage in stages[:: 1 if len(self.free) <= _LARGEST_WHOLE else -1]:
            yield from stage()

    def _filled(self, value: float) -> Array:
        point = self.start.copy()
        point[self.unguessed] = value
        return point

    def _equations(self, point: Array, rows: Array, columns: Array) -> Equations:
        """Some equations in some variables, with the others as at ``point``."""
        system = self.system
        row_of, column_of = np.full((2, len(point)), -1)
        row_of[rows], column_of[columns] = np.arange(len(rows)), np.arange(len(columns))
        inside = (row_of[system.static_rows] >= 0) & (column_of[system.static_columns] >= 0)
        cells = row_of[system.static_rows[inside]] * len(columns) + column_of[system.static_columns[inside]]

        def values(x: Array) -> Array:
            return system.evaluate(self.known, _replaced(point, columns, x))

        def residuals(x: Array) -> Array:
            found = values(x)[system.residuals[rows]]
            return np.where(np.isfinite(found), found, FAILED_RESIDUAL)

        def jacobian(x: Array) -> Array:
            flat = np.bincount(cells, values(x)[system.static_nodes[inside]], len(rows) * len(columns))
            return np.where(np.isfinite(flat), flat, 0.0).reshape(len(rows), len(columns))

        return Equations(residuals, jacobian)

    def _together(self) -> Iterator[Array]:
        for fill in _DEFAULT_GUESSES if len(self.unguessed) else _DEFAULT_GUESSES[:1]:
            point = self._filled(fill)
            equations = self._equations(point, np.arange(len(point)), self.free)
            if not equations.works_at(point[self.free]):
                yield point
                continue
            for method in (root_finding.newton, root_finding.least_squares):
                yield _replaced(point, self.free, method(equations, point[self.free]))

    def _by_blocks(self) -> Iterator[Array]:
        """Exogenous processes and great ratios come first, which leaves a small core with far fewer ways to fail."""
        system = self.system
        point = self._filled(_DEFAULT_GUESSES[0])
        is_free = np.isin(system.static_columns, self.free)
        rows, columns = system.static_rows[is_free], system.static_columns[is_free]
        for equations, variables in root_finding.recursive_blocks(rows, columns, (len(point), len(point))):
            point = self._solved_block(point, equations, variables)
        yield point
        # A unit root, or an equation that is left over, ties the blocks together after all.
        whole = self._equations(point, np.arange(len(point)), self.free)
        if whole.works_at(point[self.free]):
            yield from (_replaced(point, self.free, method(whole, point[self.free])) for method in _METHODS)

    def _solved_block(self, point: Array, rows: Array, columns: Array) -> Array:
        """``point`` with the block's solution, or with its best attempt."""
        equations = self._equations(point, rows, columns)
        best, least = point, np.inf
        for start in self._block_starts(point[columns]):
            if not equations.works_at(start):
                continue
            for method in _METHODS:
                try:
                    trial = _replaced(point, columns, method(equations, start))
                except np.linalg.LinAlgError:
                    continue
                miss = _relative_residuals(self.system, self.system.evaluate(self.known, trial), trial)[rows].max()
                if miss < _TOLERANCE:
                    return trial
                if miss < least:
                    best, least = trial, miss
        return best

    @staticmethod
    def _block_starts(guess: Array) -> Iterator[Array]:
        yield guess
        values = [*_DEFAULT_GUESSES, *_FURTHER_GUESSES]
        yield from (np.full(len(guess), value) for value in values if (guess != value).any())
        if len(guess) > 1:
            rng = np.random.default_rng(0)
            positive = [value for value in values if value > 0]
            yield from (rng.choice(positive, len(guess)) * rng.uniform(0.8, 1.0, len(guess)) for _ in range(_MIXTURES))


def _replaced(point: Array, positions: Array, values: Array) -> Array:
    new = point.copy()
    new[positions] = values
    return new


def _failure(system: System, known: Array, steady: Array) -> SteadyStateError:
    values = system.evaluate(known, steady)
    misses = _relative_residuals(system, values, steady)
    worst = [i for i in np.argsort(-misses, kind="stable")[:_EQUATIONS_SHOWN] if misses[i] > _TOLERANCE]
    lines = "".join(f"\n    residual {values[system.residuals[i]]:.3g} in {system.equations[i]}" for i in worst)
    if system.given:
        return SteadyStateError(
            "The given steady state does not solve the equations. Correct it, or give it as a guess to have it refined."
            + lines
        )
    if system.linear:
        cause = "has a unit root with drift" if np.isfinite(misses).all() else "has a coefficient that is not finite"
        return SteadyStateError(f"There is no steady state, because the model {cause}.{lines}")
    return SteadyStateError(
        f"No steady state was found. Pass steady_state=, or starting values as guess= or in an initval block.{lines}"
    )
