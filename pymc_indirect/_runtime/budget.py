"""How many more evaluations of one function may be made, and by whom."""

import multiprocessing
import os
from typing import Any

import numpy as np

from pymc_indirect._runtime.spreading import POINTS_CHECKED
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._validation import count
from pymc_indirect.errors import BudgetError

REPEATS = 1 + POINTS_CHECKED
"""Calls that a budget sets aside for checking that the function repeats itself: alone, and on workers."""


class Budget:
    """``limit`` is None where there is no budget. The evaluations are counted all the same."""

    def __init__(self, label: str, limit: int | None) -> None:
        self.label = label
        self.limit = None if limit is None else count(limit, f"{label}: budget")
        self.spent = 0
        self._home = os.getpid(), inside_task()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Copies in workers would each spend the whole of what is left.
        is_worker = inside_task() or multiprocessing.parent_process()
        self._home = (0 if is_worker else os.getpid()), False

    @property
    def is_at_home(self) -> bool:
        """False in a worker, and in a study's replication."""
        return self._home == (os.getpid(), inside_task())

    @property
    def room(self) -> float:
        if self.limit is None:
            return np.inf
        return max(self.limit - REPEATS - self.spent, 0) if self.is_at_home else 0

    def set(self, limit: int) -> None:
        self.limit = count(limit, f"{self.label}: budget, which counts what has been evaluated,", max(self.spent, 1))

    def require(self, evaluations: int) -> None:
        """Raise a ``BudgetError`` unless there is room for so many."""
        if evaluations <= self.room:
            return
        if not self.is_at_home:
            raise BudgetError(
                f"{self.label}: a budget cannot be spent by workers or in a study's replications. Use pmi.fit and "
                "pmi.sample, which work from an emulator; or build the block without a budget."
            )
        raise BudgetError(
            f"{self.label}: its budget of {self.limit} evaluations is used up. Raise it with "
            "block.update(budget=...); nothing is lost. pmi.fit and pmi.sample keep within a budget, and PyMC's own "
            "samplers do not."
        )
