"""Noticing that a function no longer gives its remembered results, by calling it again.

In a notebook it is common to change a setting and fit again, and nothing but the function can tell what it reads.
"""

from collections.abc import Sequence
from typing import Any

from pymc_indirect._runtime.memory import Evaluation
from pymc_indirect._runtime.public_calls import current_call
from pymc_indirect._runtime.solutions import SolvedOnce
from pymc_indirect._typing import Array


class Changes:
    """Whether a check is due. ``functions`` are the user's own.

    Attributes
    ----------
    generation
        How often they have changed.
    doubt
        A first evaluation and its repeat, which differ. They are judged once standard errors are known.
    """

    def __init__(self, functions: Sequence[Any]) -> None:
        self.generation = 0
        self.doubt: tuple[Evaluation, Array] | None = None
        self._solutions = [function.solutions for function in functions if isinstance(function, SolvedOnce)]
        self._call = current_call()
        self._checked: set[float] = set()

    def is_due(self, context: float) -> bool:
        """Once in each public call."""
        return self._call != current_call() or context not in self._checked

    def note_checked(self, context: float) -> None:
        if (call := current_call()) != self._call:
            self._call, self._checked = call, set()
        self._checked.add(context)

    def note_unchecked(self, context: float) -> None:
        """With nothing to repeat in this context, solutions from earlier calls may be those of another model."""
        if self._call != current_call():
            self._forget_solutions()
        self.note_checked(context)

    def note_changed(self, context: float) -> None:
        self.generation += 1
        self._forget_solutions()
        self.note_checked(context)

    def _forget_solutions(self) -> None:
        for solutions in self._solutions:
            solutions.forget()
