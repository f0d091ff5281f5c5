"""Whether code runs as one task of many: a replication of a study, or a worker's share of a batch.

Inside a task nothing starts workers or threads, or draws a progress bar, of its own. The flag is a context variable
because users' functions stand between the job that sets it and the calls that need it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_inside_task = ContextVar("inside_task", default=False)


@contextmanager
def as_task() -> Iterator[None]:
    token = _inside_task.set(True)
    try:
        yield
    finally:
        _inside_task.reset(token)


def inside_task() -> bool:
    return _inside_task.get()
