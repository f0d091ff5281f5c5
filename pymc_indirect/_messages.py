"""Warnings, log lines, and the wording that messages share."""

import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect.errors import IndirectWarning

_MOST_ELEMENTS_SHOWN = 12
"""A larger parameter is described by its shape, so that the message stays readable."""

_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


def quoted(names: Iterable[object], last: str = "and", limit: int = 8) -> str:
    """List names as a sentence would: ``"a", "b" and "c"``. Those beyond ``limit`` are only counted.

    Parameters
    ----------
    names
        The names to list.
    last
        The word before the last one.
    limit
        The most names to show.

    Returns
    -------
    str
        The list as text.
    """
    items = [f'"{name}"' for name in names]
    if len(items) > limit:
        items = [*items[:limit], f"{len(items) - limit} more"]
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} {last} {items[-1]}"


def plural(count: int, noun: str) -> str:
    """The noun, with an s unless there is exactly one."""
    return noun if count == 1 else f"{noun}s"


def near_misses(given: Iterable[object], wanted: Iterable[object]) -> str:
    """A sentence for each given label that differs from a wanted one only in case, spaces or underscores.

    Parameters
    ----------
    given
        The labels that the user gave.
    wanted
        Those that were expected.

    Returns
    -------
    str
        The sentences, each after a space.
    """

    def plain(label: object) -> str:
        return re.sub(r"[\s_\ufeff]", "", str(label)).casefold()

    meant = {plain(label): str(label) for label in wanted}
    pairs = [(str(label), meant.get(plain(label))) for label in given]
    return "".join(f' Did you mean "{right}" by "{label}"?' for label, right in pairs if right not in (None, label))


def describe_point(names: Sequence[str], values: Iterable[ArrayLike]) -> str:
    """Write parameter values as ``name=value``, so that they can be pasted into a call.

    Parameters
    ----------
    names
        The names of the parameters.
    values
        Their values.

    Returns
    -------
    str
        The text.
    """

    def show(value: ArrayLike) -> str:
        array = np.asarray(value)
        if array.size > _MOST_ELEMENTS_SHOWN:
            return f"<array of shape {array.shape}>"
        return repr(array.tolist())

    return ", ".join(f"{name}={show(value)}" for name, value in zip(names, values, strict=True))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this package's warnings, and mute its log. Unlike ``warnings.catch_warnings`` it is thread-safe.

    Returns
    -------
    iterator
        A context manager that gives the list of messages.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def inform(message: str) -> None:
    """Log through PyMC's logger, so that its settings apply."""
    if _collected.get() is None:
        logging.getLogger("pymc.indirect").info(message)


def warn(message: str, category: type[Warning] = IndirectWarning) -> None:
    """Warn, pointing at the first frame outside this package, which is the user's own line.

    Parameters
    ----------
    message
        What is wrong, and what to do.
    category
        The class of the warning.
    """
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pymc_indirect"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
