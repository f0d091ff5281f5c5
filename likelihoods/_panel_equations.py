"""The equations of a dynamic panel, stacked for each unit: the differenced ones, then any in levels.

An equation that lacks its outcome or a regressor is a row of zeros, and a missing instrument is zero. Most instruments
belong to one equation, so a unit's matrix Z of equations by instruments is kept as a list of its entries.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect import checks
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Array

from ._panel_data import Panel, difference
from ._panel_instruments import Instrument, instruments_of
from ._panel_terms import Terms

INTERCEPT = "intercept"

FEWER_INSTRUMENTS = (
    "Give the instruments a last lag, as in (2, 4), and pass collapse=True if you have not. "
    "Each time effect is an instrument too."
)

_COLLINEAR = 1e-9
"""A column is a combination of others if less than this share of its length is left. Rounding leaves far less."""


@dataclass(frozen=True)
class Structure:
    """What stays the same when a block gets new data."""

    differenced: int
    """How many of the equations are differences."""
    time_effects: tuple[str, ...]
    instruments: tuple[str, ...]
    columns: tuple[Hashable, ...]
    """For each instrument, the column of the data that it comes from; None for a time effect."""
    in_levels: tuple[bool, ...]
    """For each instrument."""
    equation_of_entry: tuple[int, ...]
    instrument_of_entry: tuple[int, ...]

    @cached_property
    def summing(self) -> Array:
        """The matrix that adds up the entries of each instrument."""
        return np.eye(len(self.instruments))[list(self.instrument_of_entry)]

    def products(self, entries: Any, values: Any) -> Any:
        """Z'v for each unit, where v has a value for each equation. They may be arrays or tensors."""
        return (entries * values[:, np.array(self.equation_of_entry)]) @ self.summing


@dataclass(frozen=True)
class Equations:
    structure: Structure
    outcome: Array
    """Of shape (units, equations)."""
    regressors: Array
    """Of shape (units, equations, coefficients), with any time effects last."""
    entries: Array
    """Of the instruments, of shape (units, entries)."""

    def residuals(self, coefficients: Array) -> Array:
        return self.outcome - self.regressors @ coefficients

    def rows(self, coefficients: Array) -> Array:
        """Each unit's moments."""
        return self.structure.products(self.entries, self.residuals(coefficients))

    @cached_property
    def zy(self) -> Array:
        """The mean moments are ``zy - zx @ coefficients``."""
        return self.structure.products(self.entries, self.outcome).mean(axis=0)

    @cached_property
    def zx(self) -> Array:
        columns = np.moveaxis(self.regressors, 2, 0)
        return np.column_stack([self.structure.products(self.entries, column).mean(axis=0) for column in columns])


@dataclass(frozen=True)
class Sample:
    """What a summary says about the data."""

    units: pd.Index
    """Those with at least one equation, in the order of the rows of moments."""
    observations: int
    """The number of differenced equations."""
    dropped: str
    """Phrases on what was left out, each after a semicolon."""

    def same_as(self, other: "Sample") -> bool:
        return self.units.equals(other.units) and (self.observations, self.dropped) == (
            other.observations,
            other.dropped,
        )


def build_equations(panel: Panel, terms: Terms, label: str) -> tuple[Equations, Sample, Array]:
    """Also the moments' covariance Z'HZ / n if errors are independent with unit variance, and there are no effects."""
    stack = _Stack(panel, terms, label)
    time_effects = stack.time_effects() if terms.time_effects else {}
    regressors = np.stack([*stack.regressors, *map(stack.stacked, time_effects.values())], axis=2)
    _check_regressors(regressors, len(time_effects), terms, label)

    candidates = [*stack.time_instruments(time_effects), *instruments_of(panel, terms)]
    filled = [instrument for instrument in candidates if stack.entries([instrument]).any()]
    if len(filled) >= len(stack.outcome):
        raise InputError(
            f"{label} has {len(filled)} instruments for {len(stack.outcome)} units, so their covariance cannot be "
            f"estimated, and Hansen's test has no power. {FEWER_INSTRUMENTS}"
        )
    root = stack.covariance_root(filled)
    independent = independent_columns(root)
    kept = [instrument for instrument, keep in zip(filled, independent, strict=True) if keep]
    if len(kept) < regressors.shape[2]:
        raise InputError(
            f"{label} has {len(kept)} usable instruments for {regressors.shape[2]} coefficients. Add instruments or "
            "lags of them, or drop regressors."
        )

    dropped = ""
    names = {instrument.name for instrument in filled}
    if empty := [instrument.name for instrument in candidates if instrument.name not in names]:
        dropped += f"; instruments dropped as zero or missing throughout: {checks.quoted(empty)}"
    if redundant := [instrument.name for instrument, keep in zip(filled, independent, strict=True) if not keep]:
        dropped += f"; instruments dropped as collinear: {checks.quoted(redundant)}"
        checks.warn(
            f"{label}: {len(redundant)} of the instruments are combinations of the others, and are dropped: "
            f"{checks.quoted(redundant)}. That changes no estimate. The usual causes are a period with few units, "
            "and a column that is the same for all units or in all periods."
        )
    if not stack.used.all():
        dropped += f"; units without a complete equation: {np.sum(~stack.used)}"

    equations = Equations(stack.structure(kept, list(time_effects)), stack.outcome, regressors, stack.entries(kept))
    sample = Sample(panel.units[stack.used], int(stack.complete[:, : stack.differenced].sum()), dropped)
    return equations, sample, root[:, independent].T @ root[:, independent] / len(stack.outcome)


class _Stack:
    """Turns arrays of units by periods into arrays of the ``used`` units by equations."""

    def __init__(self, panel: Panel, terms: Terms, label: str) -> None:
        self._panel = panel
        self._system = terms.system
        self._first = terms.first_period
        self.differenced = max(len(panel.periods) - self._first, 0)
        variables = [panel.values[terms.outcome], *(panel.lag(column, lag) for column, lag in terms.regressors)]
        complete = np.all([np.isfinite(self._in_equations(values)) for values in variables], axis=0)
        if not complete[:, : self.differenced].any():
            raise InputError(
                f"{label}: no unit has a complete differenced equation. These lags need {self._first + 1} periods, and "
                f"the data span {len(panel.periods)}. Use shorter lags, and check the data for NaN and gaps."
            )
        self.used = complete.any(axis=1)
        self.complete = complete[self.used]
        self.outcome, *self.regressors = map(self.stacked, variables)

    def _in_equations(self, values: Array) -> Array:
        differences = difference(values)[:, self._first :]
        return np.hstack([differences, values[:, self._first - 1 :]]) if self._system else differences

    def stacked(self, values: Array) -> Array:
        return np.where(self.complete, self._in_equations(values)[self.used], 0.0)

    def _equations_of(self, instrument: Instrument) -> Array:
        first_of_levels = self._first - 1
        start = self.differenced - first_of_levels if instrument.in_levels else -self._first
        return start + np.array(instrument.periods)

    def entries(self, instruments: Sequence[Instrument]) -> Array:
        parts = [np.empty((len(self.complete), 0))]
        for instrument in instruments:
            values = instrument.values[:, instrument.periods][self.used]
            parts.append(np.where(self.complete[:, self._equations_of(instrument)], np.nan_to_num(values), 0.0))
        return np.hstack(parts)

    def structure(self, instruments: Sequence[Instrument], time_effects: Sequence[str]) -> Structure:
        return Structure(
            differenced=self.differenced,
            time_effects=tuple(time_effects),
            instruments=tuple(instrument.name for instrument in instruments),
            columns=tuple(instrument.column for instrument in instruments),
            in_levels=tuple(instrument.in_levels for instrument in instruments),
            equation_of_entry=tuple(int(e) for instrument in instruments for e in self._equations_of(instrument)),
            instrument_of_entry=tuple(j for j, instrument in enumerate(instruments) for _ in instrument.periods),
        )

    def time_effects(self) -> dict[str, Array]:
        """The indicators that the equations identify. The earliest period is the base, and in levels the intercept."""
        names = [INTERCEPT, *self._panel.periods]
        indicators = np.vstack([np.ones(len(names) - 1), np.eye(len(names) - 1)])
        design = self._in_equations(indicators)[:, self.complete.any(axis=0)].T
        latest_first = [0, *range(len(names) - 1, 0, -1)]
        kept = sorted(np.array(latest_first)[independent_columns(design[:, latest_first])])
        return {names[j]: np.broadcast_to(indicators[j], (len(self.used), len(names) - 1)) for j in kept}

    def time_instruments(self, time_effects: dict[str, Array]) -> list[Instrument]:
        """In a system they belong to the levels alone, which imply their moments in differences."""
        end = len(self._panel.periods)
        if self._system:
            periods = range(self._first - 1, end)
            return [Instrument(f"levels: time {name}", None, True, periods, one) for name, one in time_effects.items()]
        periods = range(self._first, end)
        return [
            Instrument(f"diff time {name}", None, False, periods, difference(one)) for name, one in time_effects.items()
        ]

    def covariance_root(self, instruments: Sequence[Instrument]) -> Array:
        """R with R'R = Z'HZ. Unlike that product, it tells columns that are collinear from those that nearly are."""
        structure, entries = self.structure(instruments, []), self.entries(instruments)
        root = np.empty((0, len(instruments)))
        # The moments are linear in each period's error, and H is the sum of the outer products of those loadings.
        for loadings in self._in_equations(np.eye(len(self._panel.periods))) if instruments else ():
            if loadings.any():
                root = _triangle(np.vstack([root, structure.products(entries, loadings[None])]))
        return root


def _triangle(matrix: Array) -> Array:
    """R of the QR decomposition: few rows, whose columns have the same lengths and angles."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def independent_columns(matrix: Array) -> Array:
    """Marks the columns that are no combination of those before them."""
    basis = np.empty((len(matrix), 0))
    independent = np.zeros(matrix.shape[1], dtype=bool)
    for j, column in enumerate(matrix.T):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)  # a second pass removes the rounding error of the first
        if np.linalg.norm(left) > _COLLINEAR * np.linalg.norm(column):
            independent[j] = True
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return independent


def _check_regressors(regressors: Array, time_effects: int, terms: Terms, label: str) -> None:
    design = regressors.reshape(-1, regressors.shape[2])
    # Time effects go first, so that a relation is blamed on a regressor.
    independent = independent_columns(_triangle(np.roll(design, time_effects, axis=1)))[time_effects:]
    is_zero = ~design[:, : len(terms.labels)].any(axis=0)
    if is_zero.any() and not terms.system:
        raise InputError(
            f"{label}: {checks.quoted(np.array(terms.labels)[is_zero])} never changes within a unit, so differencing "
            "removes it. Drop it, or pass system=True."
        )
    if not independent.all():
        others = "the time effects and the regressors" if time_effects else "the regressors"
        raise InputError(
            f"{label}: {checks.quoted(np.array(terms.labels)[~independent])} is a combination of {others} before it, "
            "so its coefficient is not identified. Drop it."
        )
