"""What a user asks of a dynamic panel model: its regressors and instruments, checked."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_indirect import checks
from pymc_indirect.errors import InputError

FIRST_VALID_LAG = 2
"""The outcome's earliest lag that is uncorrelated with the differenced error."""


def term_name(column: Hashable, lag: int) -> str:
    """Such as ``y(-2)``, as in the auxiliary regressions."""
    return f"{column}(-{lag})" if lag else str(column)


@dataclass(frozen=True)
class Terms:
    outcome: Hashable
    regressors: list[tuple[Hashable, int]]
    """Pairs of column and lag."""
    instruments: dict[Hashable, tuple[int, int | None]]
    """The first and last lag, by column."""
    system: bool
    time_effects: bool
    collapse: bool

    @classmethod
    def checked(cls, outcome: Hashable, regressors: Any, instruments: Any, label: str, **switches: Any) -> "Terms":
        if not isinstance(outcome, Hashable):
            raise InputError(f"{label}: outcome must be the name of one column, not {type(outcome).__name__}.")
        for name, value in switches.items():
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{label}: {name} must be True or False, not {value!r}.")
        terms = cls(outcome, _regressors(regressors, label), _instruments(instruments, label), **switches)
        terms._check_outcome(label)
        return terms

    def _check_outcome(self, label: str) -> None:
        outcome = self.outcome
        lags = [lag for column, lag in self.regressors if column == outcome]
        remedy = f"{outcome!r}: ({FIRST_VALID_LAG}, None)"
        if 0 in lags:
            raise InputError(f'{label}: the outcome "{outcome}" cannot be its own regressor. Start its lags at 1.')
        if lags and outcome not in self.instruments:
            raise InputError(
                f'{label}: lags of the outcome "{outcome}" are correlated with the unit\'s effect and the differenced '
                f"error, so they cannot instrument themselves. Add {remedy} to instruments."
            )
        if outcome in self.instruments and (first := self.instruments[outcome][0]) < FIRST_VALID_LAG:
            raise InputError(
                f'{label}: lag {first} of the outcome "{outcome}" is correlated with the differenced error, so it is '
                f"no instrument. Start later, as in {remedy}."
            )

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys([self.outcome, *(column for column, _ in self.regressors), *self.instruments]))

    @property
    def labels(self) -> list[str]:
        return [term_name(column, lag) for column, lag in self.regressors]

    @property
    def first_period(self) -> int:
        """The first with a differenced equation, counted from zero: it has every lag, and some lagged instrument."""
        earliest_instrument = min((first for first, _ in self.instruments.values()), default=0)
        return max(1 + max(lag for _, lag in self.regressors), earliest_instrument)


def _regressors(regressors: Any, label: str) -> list[tuple[Hashable, int]]:
    example = '{"y": [1], "x": [0, 1]}'
    if not isinstance(regressors, Mapping) or not regressors:
        raise InputError(f"{label}: regressors must map at least one column to its lags, as in {example}.")
    pairs = []
    for column, given in regressors.items():
        what = f'{label}: each lag of the regressor "{column}"'
        # A bare 2 could mean that lag or all up to it.
        if not isinstance(given, Iterable) or isinstance(given, str | set):
            raise InputError(f'{label}: the lags of the regressor "{column}" must be a list, as in {example}.')
        lags = [checks.count(lag, what, 0) for lag in given]
        if not lags or len(set(lags)) < len(lags):
            raise InputError(f'{label}: the regressor "{column}" has the lags {lags}. List one or more, each once.')
        pairs += [(column, lag) for lag in lags]
    return pairs


def _instruments(instruments: Any, label: str) -> dict[Hashable, tuple[int, int | None]]:
    example = '{"y": (2, None)}'
    if not isinstance(instruments, Mapping):
        raise InputError(f"{label}: instruments must map columns to their first and last lag, as in {example}.")
    ranges = {}
    for column, given in instruments.items():
        if not isinstance(given, tuple | list) or len(given) != 2:
            hint = f" For lag {given} alone, pass ({given}, {given})." if isinstance(given, numbers.Integral) else ""
            raise InputError(
                f'{label}: the instrument "{column}" needs its first and last lag, as in {example}, not '
                f"{given!r}.{hint}"
            )
        first = checks.count(given[0], f'{label}: the first lag of the instrument "{column}"', 0)
        what = f'{label}: the last lag of the instrument "{column}", if not None,'
        ranges[column] = first, None if given[1] is None else checks.count(given[1], what, first)
    return ranges
