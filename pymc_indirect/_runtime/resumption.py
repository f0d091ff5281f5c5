"""A history's use of its checkpoint: what it takes from it, and what it adds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_indirect._runtime.memory import Evaluation, Key
from pymc_indirect._runtime.spreading import ParallelMismatch
from pymc_indirect._runtime.stored_history import StoredHistory
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._typing import PathLike, Seed
from pymc_indirect._validation import integer_seed


class Resumption:
    """Without a ``folder`` it has nothing, and keeps nothing."""

    def __init__(self, label: str, folder: PathLike | None, functions: Sequence[Any]) -> None:
        self.label = label
        self.stored = None if folder is None else StoredHistory(folder, functions)
        self._seeds_given = 0

    def seed(self, random_seed: Seed) -> int:
        return integer_seed(random_seed) if self.stored is None else self.stored.seed(random_seed)

    def next_seed(self) -> int | None:
        if self.stored is None:
            return None
        self._seeds_given += 1
        return integer_seed(np.random.default_rng([self.stored.seed(), self._seeds_given]))

    @property
    def may_crash(self) -> bool:
        return self.stored is not None and self.stored.may_crash

    def verify(self, function: VectorFunction) -> bool:
        return self.stored is not None and self.stored.verify(function, self.label)

    def claim(self, keys: Sequence[Key]) -> dict[Key, Evaluation]:
        """Those of these evaluations that the run which is being repeated made."""
        claimed = {} if self.stored is None else {key: self.stored.claim(key) for key in keys}
        return {key: one for key, one in claimed.items() if one is not None}

    def claim_stage(self, context: float, stage: str) -> dict[Key, Evaluation]:
        unclaimed = [] if self.stored is None else self.stored.unclaimed(context)
        return self.claim([one.key for one in unclaimed if one.stage == stage])

    def adopt(self, context: float) -> list[Evaluation] | None:
        return None if self.stored is None else self.stored.adopt(context)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Around a batch. One that workers have got wrong is taken back."""
        if self.stored is None:
            yield
            return
        size_before = self.stored.journal.size
        try:
            with self.stored.checkpoint.running_users_code():
                yield
        except ParallelMismatch:
            self.stored.journal.cut_back(size_before)
            raise
        self.stored.may_crash = False

    def save(self, evaluation: Evaluation) -> None:
        if self.stored is not None:
            self.stored.save(evaluation)
