"""The one parallel layer: a function mapped over tasks, through whichever joblib backend is active.

Under joblib's default backend, workers are forked where that is safe, as PyMC's own are. They then start at once
and inherit compiled simulators, whereas a fresh worker spends seconds importing PyMC and compiling.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any, Self

import cloudpickle
import joblib
import numba
import numpy as np

from pymc_indirect._internals import LokyBackend, ProcessPoolExecutor, get_active_backend
from pymc_indirect._runtime.tasks import as_task, inside_task
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._validation import count

# Seconds of serial work that repay starting the workers, and sending them one batch. A fresh process must import PyMC.
_FORKED_COSTS = (0.4, 0.004)
_FRESH_COSTS = (8.0, 0.04)

# The functions that forked workers find in their copy of this process, by token.
_inherited: dict[str, Callable[[Any], Any]] = {}
# Threads of one Dask worker each need their own copy, since a study changes its model.
_unpickled = threading.local()


def can_fork() -> bool:
    """Whether a forked worker can be trusted. JAX, PyTorch and GNU OpenMP hang or abort in one."""
    # Not "jax": ArviZ lists that as a lazy module wherever it is installed.
    if sys.platform != "linux" or {"jaxlib", "torch"} & sys.modules.keys() or multiprocessing.parent_process():
        return False
    try:
        return numba.threading_layer() != "omp"
    except ValueError:  # no parallel numba code has run
        return True


def lost_a_worker(error: BaseException) -> bool:
    """By name, since Dask may not be installed."""
    return any(kind.__name__ in ("BrokenProcessPool", "CancelledError", "KilledWorker") for kind in type(error).__mro__)


def _run_task(token: str, payload: Any, task: Any) -> Any:
    # A worker unpickles, and so compiles, each function once however many tasks it gets.
    if token not in _inherited and getattr(_unpickled, "token", None) != token:
        _unpickled.function = cloudpickle.loads(bytes(payload))
        _unpickled.token = token
    with one_blas_thread(), as_task():
        return (_inherited.get(token) or _unpickled.function)(task)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # a collection would touch, and so copy, every page inherited from the parent
    threading.Thread(target=watch, daemon=True).start()


class Workers:
    """Maps ``function`` over tasks, in order. It runs them here until :meth:`start` is called.

    Attributes
    ----------
    count
        The number of workers.
    local, forks
        Whether they are processes on this machine under joblib's default backend, and whether they are forked.
    start_cost, call_cost
        Rough seconds of serial work that repay starting the workers, and sending them one batch.
    """

    def __init__(self, function: Callable[[Any], Any], n_jobs: int | None) -> None:
        self.function = function
        backend, configured = get_active_backend()
        if n_jobs is None:
            n_jobs = configured or -1
        self.count: int = joblib.effective_n_jobs(n_jobs if n_jobs == -1 else count(n_jobs, "The number of workers"))
        self.local = isinstance(backend, LokyBackend)
        if inside_task():
            self.count = 1
            self.local = True
        self.forks = self.local and can_fork()
        self.start_cost, self.call_cost = _FORKED_COSTS if self.forks else _FRESH_COSTS
        self._map: Callable[[Iterable[Any]], Iterator[Any]] | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(one_blas_thread())
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    @property
    def started(self) -> bool:
        return self._map is not None

    def start(self) -> None:
        if not self.started and (self.count > 1 or not self.local):
            self._map = self._fork(uuid.uuid4().hex) if self.forks else self._joblib(uuid.uuid4().hex)

    def map(self, tasks: Iterable[Any]) -> Iterator[Any]:
        return map(self.function, tasks) if self._map is None else self._map(tasks)

    def _joblib(self, token: str) -> Callable[[Iterable[Any]], Iterator[Any]]:
        payload = cloudpickle.dumps(self.function)
        if self.local:
            # An array is memory-mapped once. Dask would scatter it to one worker, and lose it with that worker.
            payload = np.frombuffer(payload, dtype=np.uint8)
        parallel = self._stack.enter_context(joblib.Parallel(self.count, return_as="generator", batch_size=1))
        return lambda tasks: parallel(joblib.delayed(_run_task)(token, payload, task) for task in tasks)

    def _fork(self, token: str) -> Callable[[Iterable[Any]], Iterator[Any]]:
        _inherited[token] = self.function
        self._stack.callback(_inherited.pop, token, None)
        context = multiprocessing.get_context("fork")
        pool = ProcessPoolExecutor(self.count, context=context, initializer=_follow_parent, initargs=(os.getpid(),))
        self._stack.push(lambda error, *_: pool.shutdown(kill_workers=error is not None))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This process .* is multi-threaded", DeprecationWarning)
            pool.submit(int).result()  # forks all the workers

        def in_order(tasks: Iterable[Any]) -> Iterator[Any]:
            pending: deque[Any] = deque()
            for task in tasks:
                pending.append(pool.submit(_run_task, token, None, task))
                if len(pending) > 2 * self.count:  # enough to keep all busy, and no more in memory
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

        return in_order
