"""Calls of a user's function of named parameter values, whose results are named quantities."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._messages import describe_point, near_misses, quoted
from pymc_indirect._runtime.evaluations import call_user
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._typing import Array
from pymc_indirect.errors import IndirectError, InputError, UserFunctionError

_UNNAMED = "value"


class Quantities:
    """``fn`` as a function of flat points. Inside a ``with`` block it keeps its workers from one batch to the next.

    Attributes
    ----------
    labels
        The names of the quantities, from the first call.
    calls
        How many points have been evaluated.
    """

    def __init__(self, fn: Callable[[pd.Series], Any], names: pd.Index, n_jobs: int | None, caller: str) -> None:
        if not callable(fn):
            raise InputError(
                f"{caller}: fn must be a function of the parameters, such as lambda p: p['a'] / p['b'], not "
                f"{type(fn).__name__}."
            )
        self._names = names
        self._caller = caller
        self._workers = Workers(partial(_evaluate, fn, names, caller), n_jobs)
        self._wants_workers = n_jobs is not None and n_jobs != 1
        self._seconds = 0.0
        self.labels: list[str] = []
        self.calls = 0

    def __enter__(self) -> Self:
        self._workers.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._workers.__exit__(*error)

    def first(self, point: Array) -> Array:
        """The first call. It runs here, so that a mistake shows before more is spent, and tells what a call costs."""
        start = time.perf_counter()
        result = self._workers.function(point)
        self._seconds = time.perf_counter() - start
        self._workers.admission.note(point, result)
        self.labels = list(result)
        self.calls += 1
        if not result:
            raise InputError(f"{self._caller}: fn returned nothing. Return numbers, a dict or a Series.")
        return self._in_order(result, point)

    def __call__(self, points: Array) -> Array:
        """A row of quantities for each point."""
        if len(points) > 1 and (self._wants_workers or self._seconds * len(points) > self._workers.start_cost):
            self._workers.start(self._seconds)
        results = self._workers.map(points) if len(points) else []
        self.calls += len(points)
        rows = [self._in_order(result, point) for result, point in zip(results, points, strict=True)]
        return np.reshape(rows, (len(points), len(self.labels)))

    def place(self, point: Array) -> str:
        return describe_point(list(self._names), point)

    def _in_order(self, result: dict[str, float], point: Array) -> Array:
        if list(result) == [_UNNAMED] and np.isnan(result[_UNNAMED]):  # no solution, so none of the quantities
            return np.full(len(self.labels), np.nan)
        if result.keys() != set(self.labels):
            raise InputError(
                f"{self._caller}: fn first returned {quoted(self.labels)}, but {quoted(result)} at "
                f"{self.place(point)}. Return the same quantities each time."
            )
        return np.array([result[label] for label in self.labels])


def _evaluate(fn: Callable[[pd.Series], Any], names: pd.Index, caller: str, point: Array) -> dict[str, float]:
    def call() -> Any:
        try:
            return fn(pd.Series(point, names, copy=True))
        except IndirectError as error:  # such as a DSGE model without a solution
            place = describe_point(list(names), point)
            raise UserFunctionError(
                f"{caller}: your function raised {type(error).__name__} at {place}: {error}"
            ) from error

    try:
        result = call_user(call, caller, list(names), list(point))
    except UserFunctionError as error:
        cause = error.__cause__
        if isinstance(cause, KeyError) and cause.args and not any(cause.args[0] == name for name in names):
            hint = f"Its argument has {quoted(names, limit=len(names))}.{near_misses(cause.args[:1], names)}"
            raise UserFunctionError(f"{str(error).splitlines()[0]}\n{hint}") from cause
        raise
    pairs = list(_labelled(result, None, caller))
    quantities = dict(pairs)
    if len(quantities) < len(pairs):
        raise InputError(f"{caller}: fn returns several quantities under one name. Give each its own.")
    return quantities


def _labelled(result: Any, name: str | None, caller: str) -> Iterator[tuple[str, float]]:
    """Each number in a result, with a label such as ``welfare[young]``."""
    if isinstance(result, Mapping):
        for key, part in result.items():
            yield from _labelled(part, _element(name, key), caller)
        return
    try:
        if np.iscomplexobj(result):
            raise TypeError("they are complex")
        values = np.asarray(result, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{caller}: fn must return real numbers, or a dict or a Series of them, but its result"
            f"{'' if name is None else ' ' + quoted([name])} is a {type(result).__name__} ({error})."
        ) from None
    if not values.ndim:
        yield _UNNAMED if name is None else name, float(values)
        return
    axes: list[Any] = [range(size) for size in values.shape]
    if isinstance(result, pd.Series | pd.DataFrame):
        axes = result.axes
    elif isinstance(result, xr.DataArray):
        axes = [result[dim].values.tolist() for dim in result.dims]
    elif name is None:
        name = _UNNAMED
    for place, value in zip(itertools.product(*axes), values.ravel().tolist(), strict=True):
        yield _element(name, place), value


def _element(name: str | None, key: Any) -> str:
    text = ", ".join(_element(None, part) for part in key) if isinstance(key, tuple) else str(key)
    return text if name is None else f"{name}[{text}]"
