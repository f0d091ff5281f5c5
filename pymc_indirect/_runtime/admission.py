"""The test that a worker must pass before its results are used.

A forked worker is a copy of this process. Any other imports the user's modules for itself, so it lacks what was set in
them afterwards, and may have other code or other files. It is therefore given a task whose result is known here, the
witness. While there is none, one worker works alone, and its first result is repeated here.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.solutions import solved_anew
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

CHECK_TIMEOUTS = 5
"""A worker's first task may compile something, so its test may take this multiple of the timeout."""

_AGREEMENT = 1e-3
"""Estimates and statistics agree to this relative tolerance, whatever the machine or a solver's warm start."""

OTHER_RESULTS = "gets other results from your functions than this process does"
CAUSES = (
    "It imports your modules for itself, so it lacks whatever was set or reloaded in them afterwards, and it may see "
    "other files or versions. Put such settings in the module's file, or bind them to the function with "
    "functools.partial."
)


class ParallelMismatch(InputError):
    """A function's results depend on where it runs, or on what runs beside it."""


def refusal(fault: str = OTHER_RESULTS) -> ParallelMismatch:
    return ParallelMismatch(f"A new worker {fault}. {CAUSES}")


class Repeat(NamedTuple):
    """A task that must be done from scratch, without any solution that is remembered."""

    task: Any


def perform(function: Callable[[Any], Any], task: Any) -> Any:
    if not isinstance(task, Repeat):
        return function(task)
    with solved_anew():
        return function(task.task)


class Witness(NamedTuple):
    task: Any
    result: Any


class Admission:
    """For the workers of ``function``, each of which is known by a name that no other process has."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.witness: Witness | None = None
        self._admitted: set[str] = set()

    def works(self, result: Any) -> bool:
        """Whether a result says something about the function, which a failure does not."""
        return bool(_numbers(result).size)

    def agree(self, witness: Witness, result: Any) -> bool:
        # A task that does not even repeat itself here, such as an estimator without a seed, proves nothing.
        return _are_close(witness.result, result) or not _are_close(witness.result, self._here(witness.task))

    def _here(self, task: Any) -> Any:
        return perform(self.function, Repeat(task))

    def note(self, task: Any, result: Any) -> None:
        """A result from this process, or from a fork of it."""
        if self.witness is None and not isinstance(result, Lost) and self.works(result):
            self.witness = Witness(task, result)

    @property
    def has_admitted(self) -> bool:
        return bool(self._admitted)

    def admits(self, worker: str) -> bool:
        return worker in self._admitted

    def check_for(self, worker: str) -> Repeat | None:
        """The task that this worker must do first; None if it is admitted, or there is no witness yet."""
        return None if self.witness is None or worker in self._admitted else Repeat(self.witness.task)

    def passes(self, worker: str, result: Any) -> bool:
        """Judge a worker by its result for that task."""
        assert self.witness is not None
        if self.agree(self.witness, result):
            self._admitted.add(worker)
        return worker in self._admitted

    def confirms(self, worker: str, task: Any, result: Any) -> bool:
        """Whether the result of an ordinary task may be used. If the worker is not admitted, it is repeated here."""
        if worker in self._admitted or isinstance(result, Lost) or not self.works(result):
            return True
        own = Witness(task, self._here(task))
        self.note(*own)
        if self.agree(own, result):
            self._admitted.add(worker)
        return worker in self._admitted


def _numbers(result: Any) -> Array:
    """The finite numbers in a result, however they are nested."""
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return np.concatenate([np.empty(0), *map(_numbers, result)])
    if isinstance(result, float | np.ndarray) and (values := np.ravel(result)).dtype.kind == "f":
        return values[np.isfinite(values)]
    return np.empty(0)


def _are_close(first: Any, second: Any) -> bool:
    a, b = _numbers(first), _numbers(second)
    if a.shape != b.shape or not a.size:
        return a.shape == b.shape
    # Numbers near zero are held to the precision of the typical one.
    return bool(np.allclose(a, b, rtol=_AGREEMENT, atol=_AGREEMENT**2 * np.median(np.abs(a))))
