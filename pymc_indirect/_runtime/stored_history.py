"""A block's stored evaluations, and the order in which a later run takes them over.

A run is a deterministic function of its evaluations. So the same script asks for the stored points in the same order,
finds each, and ends with the same result. Until it asks for them it must not see them, or it would choose others.

If it asks for a new point while stored ones are left, the settings have changed. It then adopts all the evaluations of
the earlier run, and plans again. Each evaluation has the number of its run, so that this too can be repeated.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_indirect._runtime.memory import Evaluation, Key
from pymc_indirect._runtime.records import Contents
from pymc_indirect._typing import Array

__all__ = ["Evaluation", "StoredHistory"]


class StoredHistory:
    """What a checkpoint has for the present function and its statistics. ``run`` is the one being repeated."""

    def __init__(self) -> None:
        self.run = 0
        self._runs: defaultdict[int, dict[Key, Evaluation]] = defaultdict(dict)
        self._batches: defaultdict[int, dict[str, Array]] = defaultdict(dict)
        """By how many statistics they were stored with, which their keys depend on."""

    def take_over(self, contents: Contents, names: Sequence[str] | None, shape: tuple[int, ...]) -> int:
        """Put the statistics in the order of ``names``. Returns how many evaluations lack one, and so are of no use."""
        lines, batches = contents.hand_over()
        unused = 0
        for run, columns, evaluation in lines:
            positions = columns.positions(names)
            if evaluation.works and positions is not None:
                value = evaluation.value[positions].reshape(shape)
            elif not evaluation.works and (evaluation.failure or columns.are_among(names)):
                value = np.full(shape, np.nan)
            else:  # if it failed, the cause may have been a statistic that is no longer wanted
                unused += evaluation.works
                continue
            self._runs[max(run, self.run)][evaluation.key] = replace(evaluation, value=value)
        for key, columns, batch in batches:
            if (positions := columns.positions(names)) is not None:
                self._batches[batch.shape[1]][key] = batch[:, positions]
        return unused

    def unclaimed(self, context: float) -> list[Evaluation]:
        return [one for run in self._runs.values() for one in run.values() if one.context == context]

    def claim(self, keys: Sequence[Key]) -> dict[Key, Evaluation]:
        """Those of these evaluations that the run which is being repeated made."""
        current = self._runs[self.run]
        return {key: current.pop(key) for key in keys if key in current}

    def adopt(self, context: float) -> list[Evaluation] | None:
        """What is left of the run that is being repeated; None if nothing that is valid here is left of any."""
        if not any(key[0] == context for run in self._runs.values() for key in run):
            return None
        current = self._runs.pop(self.run, {})
        adopted = [current.pop(key) for key in list(current) if key[0] == context]
        self.run += 1
        self._runs[self.run] |= current  # those of other contexts may yet be asked for
        for evaluation in adopted:
            evaluation.adopted = True
        return adopted

    def batch(self, key_for: Callable[[int], str]) -> Array | None:
        """A batch of replications, whose key is ``key_for(number of statistics)``."""
        found = (batches.get(key_for(width)) for width, batches in self._batches.items())
        return next((batch for batch in found if batch is not None), None)
