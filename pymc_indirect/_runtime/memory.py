"""The evaluations of one function that are held in memory."""

import math
from collections import Counter, OrderedDict
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pymc_indirect._typing import Array

Key = tuple[float, bytes]

_ROUNDED_BITS = 10
"""Parameter values are the same if they agree but for so many last bits, as they do after a map and its inverse."""

# Without a budget the oldest evaluations are forgotten beyond this many, or fewer if they take this many bytes.
_MOST_REMEMBERED = 20_000
_FEWEST_REMEMBERED = 4096
_MOST_BYTES = 32 * 2**20

_QUICK_SECONDS = 1e-3


def key_of(context: float, params: Array) -> Key:
    bits = (params + 0.0).view(np.int64)  # the sum turns -0 into 0
    return context, ((bits + (1 << (_ROUNDED_BITS - 1))) >> _ROUNDED_BITS).tobytes()


@dataclass(slots=True)
class Evaluation:
    context: float
    """A checksum of the function's other arguments, such as the shocks."""
    params: Array
    value: Array
    """All NaN for a failure."""
    seconds: float
    stage: str
    failure: str = ""
    """How the process ended, if it crashed or timed out."""
    adopted: bool = False
    point: Array | None = None
    """The coordinates of the model's variables that led here, if they are known."""

    @property
    def key(self) -> Key:
        return key_of(self.context, self.params)

    @property
    def works(self) -> bool:
        return not math.isnan(self.value.item(0))


class Memory:
    """Evaluations by their key, oldest first.

    Attributes
    ----------
    witnesses
        By context, the evaluation that is repeated to see whether the others are still true. It is the latest that
        works, until one is chosen.
    """

    def __init__(self) -> None:
        self.rows: OrderedDict[Key, Evaluation] = OrderedDict()
        self.witnesses: dict[float, Evaluation] = {}
        self._chosen: set[float] = set()
        self._sizes: Counter[float] = Counter()

    def add(self, evaluation: Evaluation, key: Key, *, may_forget: bool) -> None:
        self._sizes[key[0]] += key not in self.rows
        self.rows[key] = evaluation
        if key[0] not in self._chosen and evaluation.works:
            self.witnesses[key[0]] = evaluation
        if may_forget and len(self.rows) > _FEWEST_REMEMBERED:
            capacity = min(max(_MOST_BYTES // evaluation.value.nbytes, _FEWEST_REMEMBERED), _MOST_REMEMBERED)
            while len(self.rows) > capacity:
                self._forget(next(iter(self.rows)))

    def _forget(self, key: Key) -> None:
        context = self.rows.pop(key).context
        self._sizes[context] -= 1
        if not self._sizes[context]:
            del self._sizes[context]
            self.witnesses.pop(context, None)
            self._chosen.discard(context)

    def choose_witness(self, evaluation: Evaluation) -> None:
        self.witnesses[evaluation.context] = evaluation
        self._chosen.add(evaluation.context)

    def in_context(self, context: float) -> list[Evaluation]:
        return [one for one in self.rows.values() if one.context == context]

    def latest(self, count: int) -> list[Evaluation]:
        return list(islice(reversed(self.rows.values()), count))[::-1]

    def forget_if_quick(self, stage: str) -> None:
        for key in [key for key, one in self.rows.items() if one.stage == stage and one.seconds < _QUICK_SECONDS]:
            self._forget(key)
