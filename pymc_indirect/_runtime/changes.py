"""Noticing that a function no longer gives its remembered results."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pymc_indirect._runtime.memory import Memory
from pymc_indirect._runtime.solutions import SolvedOnce
from pymc_indirect._runtime.surroundings import surroundings
from pymc_indirect._runtime.vector_function import VectorFunction


class Changes:
    """``functions`` are the user's own. ``generation`` counts how often they have changed."""

    def __init__(self, functions: Sequence[Any]) -> None:
        self.generation = 0
        self._functions = list(functions)
        self._surroundings: list[Any] | None = surroundings(functions)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_surroundings": None}

    @contextmanager
    def ignoring_own(self) -> Iterator[None]:
        """What the function itself changes meanwhile is scratch space."""
        was_unchanged = self._surroundings == surroundings(self._functions)
        try:
            yield
        finally:
            if was_unchanged:
                self._surroundings = surroundings(self._functions)

    def found(self, function: VectorFunction, memory: Memory) -> bool:
        """Whether the function has changed. It stays so until :meth:`accept` is called."""
        function.reread()
        if self._surroundings is not None and self._surroundings != surroundings(self._functions):
            for one in self._functions:
                if isinstance(one, SolvedOnce):
                    one.solutions.forget()
            working = [one for one in memory.in_context(function.context) if one.works]
            if working and not function.repeats(working[-1].params, working[-1].value.ravel()):
                return True
        self._surroundings = surroundings(self._functions)
        return False

    def accept(self) -> None:
        self.generation += 1
        self._surroundings = surroundings(self._functions)
