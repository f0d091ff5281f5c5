"""One run at a time holds a checkpoint's folder. The system frees the lock when the process ends, however it does."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from pymc_indirect._messages import inform
from pymc_indirect.errors import InputError

_FILE_NAME = ".lock"

_WAIT_SECONDS = 2.0
"""The forked workers of a run that has just been killed take a moment to let go."""


@dataclass
class _Hold:
    lock: BaseFileLock
    holder: object
    thread: int
    depth: int = 0


_holds: dict[tuple[int, Path], _Hold] = {}
"""By process and folder."""

_guards: dict[int, threading.Lock] = {}
"""By process, since a fork may inherit one that is taken."""


@contextmanager
def held(folder: Path, holder: object) -> Iterator[None]:
    """Hold ``folder``. The same ``holder``, or the same thread, may do so again meanwhile."""
    key = os.getpid(), folder
    guard = _guards.setdefault(os.getpid(), threading.Lock())
    with guard:
        hold = _holds.get(key)
        if hold is None:
            hold = _holds[key] = _Hold(_acquired(folder), holder, threading.get_ident())
        elif hold.holder is not holder and hold.thread != threading.get_ident():
            raise _in_use(folder)
        hold.depth += 1
    try:
        yield
    finally:
        with guard:
            hold.depth -= 1
            if not hold.depth:
                _holds.pop(key).lock.release()


def _acquired(folder: Path) -> BaseFileLock:
    lock = FileLock(folder / _FILE_NAME, thread_local=False)
    try:
        lock.acquire(timeout=_WAIT_SECONDS)
    except Timeout:
        raise _in_use(folder) from None
    except (OSError, NotImplementedError) as error:  # a folder that can only be read, or a file system without locks
        inform(f"The checkpoint {folder} cannot be locked ({error}), so make sure that no other run writes to it.")
    return lock


def _in_use(folder: Path) -> InputError:
    return InputError(
        f"The checkpoint {folder} is in use by another run. Wait for that to end, or give each run a folder of its own."
    )
