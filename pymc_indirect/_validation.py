"""Checks on scalar options. Each error starts with ``what``, and gives the allowed values and the one received."""

import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from pymc_indirect._messages import quoted
from pymc_indirect._typing import Seed
from pymc_indirect.errors import InputError


def count(value: object, what: str, minimum: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``minimum``.

    Parameters
    ----------
    value
        The value to check.
    what
        How error messages name the value.
    minimum
        The least value allowed.

    Returns
    -------
    int
        The value.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def positive(value: object, what: str) -> float:
    """Return ``value`` as a float, if it is positive and finite.

    Parameters
    ----------
    value
        The value to check.
    what
        How error messages name the value.

    Returns
    -------
    float
        The value.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{what} must be a positive, finite number, not {value!r}.")
    return float(value)


def probability(value: object, what: str = "prob") -> float:
    """Return ``value`` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def choice(value: object, what: str, allowed: Iterable[str]) -> str:
    """Return ``value``, if it is one of the ``allowed`` names.

    Parameters
    ----------
    value
        The value to check.
    what
        How error messages name the value.
    allowed
        The names that may be chosen.

    Returns
    -------
    str
        The value.
    """
    names = list(allowed)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{what} must be {quoted(names, 'or', limit=len(names))}, not {value!r}.")
    return value


def integer_seed(seed: Seed) -> int:
    """Reduce any kind of seed to one integer that can be stored with the results, as an int64.

    Parameters
    ----------
    seed
        An integer, a generator, or None for a fresh seed.

    Returns
    -------
    int
        The seed.
    """
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**31))
    if count(seed, "random_seed", 0) > np.iinfo(np.int64).max:
        return int(np.random.default_rng(seed).integers(2**63))
    return int(seed)


def listed_names(names: str | Iterable[str] | None, default: Iterable[str]) -> list[str]:
    """One name, several, or None for the ``default`` ones, as a list."""
    if names is None:
        return list(default)
    return [names] if isinstance(names, str) else list(names)


@contextmanager
def naming(what: str) -> Iterator[None]:
    """Start the message of any ``InputError`` with ``what``."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{what}: {error}") from error.__cause__
