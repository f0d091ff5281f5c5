"""The one parallel layer: a function mapped over tasks, through whichever joblib backend is active.

Under joblib's default backend, workers are forked where that is safe, as PyMC's own are. They then start at once
and inherit compiled simulators, whereas a fresh worker spends seconds importing PyMC and compiling.
"""

import gc
import importlib.util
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
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, Self

import cloudpickle
import joblib
import numba
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from joblib.parallel import LokyBackend, get_active_backend
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

from pymc_indirect._typing import Array
from pymc_indirect._validation import count

_inherited: dict[str, Callable[[Any], Any]] = {}
# Threads of one Dask worker each need their own copy, since a study changes its model.
_unpickled = threading.local()
_nested = ContextVar("nested", default=False)


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded BLAS rounds differently, and is slower on small matrices than one thread."""
    threaded = [(library, n) for library in _blas_libraries() if (n := library.get_num_threads()) != 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, threads in threaded:
            library.set_num_threads(threads)


def can_fork() -> bool:
    """Whether a forked worker can be trusted. JAX, PyTorch and GNU OpenMP hang or abort in one."""
    if sys.platform != "linux" or {"jax", "torch"} & sys.modules.keys() or multiprocessing.parent_process():
        return False
    try:
        return numba.threading_layer() != "omp"
    except ValueError:  # no parallel numba code has run
        return True


@contextmanager
def nested() -> Iterator[None]:
    """Inside a task of a parallel job, nothing starts workers or draws progress bars of its own."""
    token = _nested.set(True)
    try:
        yield
    finally:
        _nested.reset(token)


def on_threads(kernel: Callable[..., Any], *batches: Array, seconds: float) -> Any:
    """``kernel`` on shares of the batches' leading axis, if it has about enough ``seconds`` of work to repay threads.

    The threads end with the call, which keeps forking safe; numba's own thread pools do not.
    """
    if seconds < 1.5e-3 or _nested.get() or (shares := min(len(batches[0]), _cores(), int(seconds / 7e-4))) < 2:
        return kernel(*batches)
    first, *others = zip(*(np.array_split(batch, shares) for batch in batches), strict=True)
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(copy_context().run, kernel, *share) for share in others]
        parts = [kernel(*first), *(future.result() for future in futures)]
    return (
        tuple(map(np.concatenate, zip(*parts, strict=True))) if isinstance(parts[0], tuple) else np.concatenate(parts)
    )


@cache
def _cores() -> int:
    return joblib.cpu_count()


def lost_a_worker(error: BaseException) -> bool:
    """By name, since Dask may not be installed."""
    return any(kind.__name__ in ("BrokenProcessPool", "CancelledError", "KilledWorker") for kind in type(error).__mro__)


def _run(token: str, payload: Any, task: Any) -> Any:
    # A worker unpickles, and so compiles, each function once however many tasks it gets.
    if token not in _inherited and getattr(_unpickled, "token", None) != token:
        _unpickled.function, _unpickled.token = cloudpickle.loads(bytes(payload)), token
    with one_blas_thread(), nested():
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
        if _nested.get():
            self.count, self.local = 1, True
        self.forks = self.local and can_fork()
        self.start_cost, self.call_cost = (0.4, 0.004) if self.forks else (8.0, 0.04)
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
        return lambda tasks: parallel(joblib.delayed(_run)(token, payload, task) for task in tasks)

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
                pending.append(pool.submit(_run, token, None, task))
                if len(pending) > 2 * self.count:  # enough to keep all busy, and no more in memory
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

        return in_order


@contextmanager
def progress(description: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    """A progress bar. The function it yields takes rich's ``advance``, ``completed``, ``total`` and ``description``."""
    console = Console(stderr=True)
    # In a notebook without ipywidgets, rich would warn at each redraw.
    if not show or _nested.get() or (console.is_jupyter and not importlib.util.find_spec("ipywidgets")):
        yield lambda **_: None
        return
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    # No drawing thread and no captured output: a forked worker would inherit their locks.
    plain = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    with Progress(*columns, console=console, **plain) as bar:  # type: ignore[arg-type]
        task, drawn = bar.add_task(description, total=total), 0.0

        def report(**changes: Any) -> None:
            nonlocal drawn
            due = time.monotonic() > drawn + 0.25
            bar.update(task, refresh=due, **changes)
            drawn = time.monotonic() if due else drawn

        yield report
