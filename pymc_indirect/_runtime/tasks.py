"""Whether code runs as one task of many: a replication of a study, or a worker's share of a batch.

Inside a task nothing starts workers or threads, or draws a progress bar, of its own. The flag is a context variable
because users' functions stand between the job that sets it and the calls that need it.
"""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_task: ContextVar[object | None] = ContextVar("task", default=None)


@contextmanager
def as_task() -> Iterator[None]:
    token = _task.set(object())
    try:
        yield
    finally:
        _task.reset(token)


def inside_task() -> bool:
    return _task.get() is not None


def current_task() -> object | None:
    """An object that stands for this task, and for no other."""
    return _task.get()


class Home:
    """Where something was made. Only there may it spend a budget or write a file, since its copies would do so too."""

    def __init__(self) -> None:
        self._place = os.getpid(), inside_task()

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_worker = inside_task() or multiprocessing.parent_process()
        self._place = (0 if is_worker else os.getpid()), False

    @property
    def is_here(self) -> bool:
        """False in a worker, and in a study's replication."""
        return self._place == (os.getpid(), inside_task())
