"""A digest of what users' functions read from outside their arguments.

In a notebook it is common to change a global variable and fit again. Remembered evaluations are then out of date. A
changed digest does not prove that, since the variable may be scratch space, but it is the cue to check.
"""

import dis
import inspect
import types
import zlib
from collections.abc import Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._runtime.solutions import SolvedOnce

_DEPTH = 4
"""How far helper functions, containers and objects are followed."""

_MOST_ITEMS = 200
_MOST_ELEMENTS = 10_000
"""Of a larger array only so many, evenly spaced, are read."""


def users_functions(functions: Iterable[Any]) -> Iterator[Any]:
    """The functions themselves, out of any wrappers."""
    for function in functions:
        while isinstance(function, partial):
            function = function.func
        if isinstance(function, SolvedOnce):
            yield from users_functions([function.fn, function.solutions.solve])
        else:
            yield getattr(function, "py_func", function)


def surroundings(functions: Iterable[Any]) -> list[Any]:
    functions = list(functions)
    return list(_values([*functions, *users_functions(functions)], _DEPTH + 1, named=False))


@cache
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The outer names that a function reads, and those that it assigns, such as a count of its calls."""
    read, assigned = set(), set()
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            read.add(step.argval)
        elif step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            assigned.add(step.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _names(inner)[0]
    return frozenset(read), frozenset(assigned)


def _outer_values(function: types.FunctionType) -> list[Any]:
    read, assigned = _names(function.__code__)
    found = {name: function.__globals__.get(name) for name in sorted(read)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # a name that is not bound yet
            continue
    return [value for name, value in found.items() if name not in assigned]


def _is_library(thing: Any) -> bool:
    file = getattr(inspect.getmodule(thing), "__file__", None) or ""
    return "site-packages" in file or str(getattr(thing, "__module__", "")).startswith("pymc_indirect")


def _values(value: Any, depth: int, *, named: bool) -> Iterator[Any]:
    """Integers inside containers and objects, and the contents of lists, are left out: they tend to count calls."""
    if isinstance(value, float | str | bool) or (named and isinstance(value, int)):
        yield repr(value)
    elif isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(value)
        if array.dtype.kind in "fiub":
            yield zlib.crc32(array.flat[:: max(array.size // _MOST_ELEMENTS, 1)].tobytes())
    elif depth:
        is_function = isinstance(value, types.FunctionType)
        if is_function:
            yield value.__code__
        for part in _parts(value, top=depth > _DEPTH)[:_MOST_ITEMS]:
            yield from _values(part, depth - 1, named=is_function)


def _parts(value: Any, *, top: bool) -> list[Any]:
    if isinstance(value, types.FunctionType):
        return [] if _is_library(value) else _outer_values(value)
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, tuple) or top:
        return list(value)
    is_plain_object = not isinstance(value, types.ModuleType | type) and not _is_library(type(value))
    return list(getattr(value, "__dict__", {}).values()) if is_plain_object else []
