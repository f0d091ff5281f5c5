"""PyTensor's compiler, for the graphs and nodes that NumPy cannot run quickly."""

from threading import RLock
from typing import Any

import pytensor

from pymc_indirect.typing import Tensor

_COMPILING = RLock()


class Compiled:
    """A compiled function that threads may share. PyTensor's own keeps its inputs and results in one storage."""

    def __init__(self, inputs: list[Tensor], outputs: list[Tensor] | Tensor, *, trust_input: bool = False) -> None:
        with _COMPILING:
            self._function = pytensor.function(inputs, outputs, on_unused_input="ignore", accept_inplace=True)
        self._function.trust_input = trust_input
        self._running = RLock()  # reentrant, since a worker may be forked in the middle of a call

    def __call__(self, *values: Any) -> Any:
        with self._running:
            return self._function(*values)
