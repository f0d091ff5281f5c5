"""What runs on the workers of Dask, or of another joblib backend."""

import os
import threading
import uuid
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from pymc_indirect._runtime import pool
from pymc_indirect._runtime.tasks import as_task
from pymc_indirect._runtime.threads import one_blas_thread

_INTERPRETER = uuid.uuid4().hex


class Introduction(NamedTuple):
    name: str
    """No other process has it, not even one that takes over this worker's address."""
    forks: bool


def introduce() -> Introduction:
    return Introduction(f"{_INTERPRETER}-{os.getpid()}", pool.can_fork())


class Installed:
    """A pickled function on one worker, which unpickles and so compiles it once, however many tasks it gets."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._of_thread = threading.local()  # each thread needs its own copy, since a study changes its model

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return Installed, (self._payload,)

    def _function(self) -> Callable[[Any], Any]:
        if not hasattr(self._of_thread, "function"):
            self._of_thread.function = cloudpickle.loads(self._payload)
        return self._of_thread.function

    def load(self) -> None:
        """Ahead of the first task, whose timeout should not include the import of the user's modules."""
        self._function()

    def run(self, task: Any, isolated: bool, timeout: float | None) -> Any:
        """An ``isolated`` task runs in a forked process, which may crash or be ended while the worker lives on."""
        if not (isolated and pool.can_fork()):  # Dask's workers may not start fresh processes
            with one_blas_thread(), as_task():
                return self._function()(task)
        if not hasattr(self._of_thread, "child"):
            self._of_thread.child = pool.Pool(self._function(), 1, forks=True)
            self._of_thread.child.can_send = False
            weakref.finalize(self, self._of_thread.child.close)
        self._of_thread.child.timeout = timeout
        ((_, result),) = self._of_thread.child.as_completed([task])
        return result
