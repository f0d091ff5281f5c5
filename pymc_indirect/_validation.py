"""Validation of scalar options, and the wording that messages share."""

import logging
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymc_indirect._typing import Seed
from pymc_indirect.errors import IndirectWarning, InputError

_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


def count(value: Any, what: str, minimum: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def positive(value: Any, what: str) -> float:
    """Return ``value`` as a float, if it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{what} must be a positive, finite number, not {value!r}.")
    return float(value)


def probability(value: Any, what: str = "prob") -> float:
    """Return ``value`` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def choice(value: Any, what: str, allowed: Iterable[str]) -> str:
    """Return ``value``, if it is one of the ``allowed`` names."""
    names = list(allowed)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{what} must be {quoted(names, 'or', limit=20)}, not {value!r}.")
    return value


def integer_seed(seed: Seed) -> int:
    """Reduce any kind of seed to one integer that can be stored with the results."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**31))
    if count(seed, "random_seed", 0) >= 2**63:
        return int(np.random.default_rng(seed).integers(2**63))
    return int(seed)


def quoted(names: Iterable[Any], last: str = "and", limit: int = 8) -> str:
    """List names as a sentence would: ``"a", "b" and "c"``."""
    items = [f'"{name}"' for name in names]
    if len(items) > limit:
        items = [*items[:limit], f"{len(items) - limit} more"]
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def describe_point(names: Sequence[str], values: Iterable[Any]) -> str:
    """Write parameter values so that they can be pasted into a call."""

    def show(value: Any) -> str:
        array = np.asarray(value)
        return repr(array.tolist()) if array.size <= 12 else f"<array of shape {array.shape}>"

    return ", ".join(f"{name}={show(value)}" for name, value in zip(names, values, strict=True))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this package's warnings, and mute its log. Unlike ``warnings.catch_warnings`` it is thread-safe."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def inform(message: str) -> None:
    """Log through PyMC's logger, so that its settings apply."""
    if _collector.get() is None:
        logging.getLogger("pymc.indirect").info(message)


def warn(message: str, category: type[Warning] = IndirectWarning) -> None:
    """Warn, pointing at the first frame outside this package."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pymc_indirect"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
