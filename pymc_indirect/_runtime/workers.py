"""The one parallel layer: a function mapped over tasks, as joblib's active configuration says.

Under joblib's default backend the workers are a ``Pool`` on this machine. Any other backend, such as Dask, gets the
tasks from ``joblib.Parallel``.
"""

import multiprocessing
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any, Self

import cloudpickle
import joblib

from pymc_indirect._internals import LokyBackend, get_active_backend
from pymc_indirect._messages import inform
from pymc_indirect._runtime import pool
from pymc_indirect._runtime.pool import Lost, Pool
from pymc_indirect._runtime.tasks import as_task, inside_task
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._validation import count
from pymc_indirect.errors import UserFunctionError

# Seconds of serial work that repay starting the workers, and sending them one batch. A fresh process must import PyMC.
# The workers of another backend are running already.
LEAST_START_COST = 0.4
_FORKED_COSTS = (LEAST_START_COST, 0.004)
_FRESH_COSTS = (8.0, 0.01)
_BACKEND_COSTS = (LEAST_START_COST, 0.02)

_MOST_RESTARTS = 5
"""A cluster that loses more workers than this within one batch is itself at fault."""

# Threads of one Dask worker each need their own copy, since a study changes its model.
_unpickled = threading.local()


def default_cores() -> int:
    """On this machine: as many as joblib's configuration allows."""
    configured = get_active_backend()[1]
    return joblib.cpu_count() if configured is None or configured < 1 else min(configured, joblib.cpu_count())


def lost_a_worker(error: BaseException) -> bool:
    """By name, since Dask may not be installed."""
    return any(kind.__name__ in ("BrokenProcessPool", "CancelledError", "KilledWorker") for kind in type(error).__mro__)


def _run_task(token: str, payload: bytes, position: int, task: Any, isolated: bool, timeout: float | None) -> Any:
    """On a worker of another backend. An ``isolated`` task gets a process of its own, which may die."""
    # A worker unpickles, and so compiles, each function once however many tasks it gets.
    if getattr(_unpickled, "token", None) != token:
        _unpickled.function = cloudpickle.loads(payload)
        _unpickled.token = token
    if isolated:
        with closing(Pool(_unpickled.function, 1, forks=pool.can_fork(), timeout=timeout)) as own:
            own.can_send = not own.forks  # Dask's workers may not start fresh processes
            return position, next(own.as_completed([task]))[1]
    with one_blas_thread(), as_task():
        return position, _unpickled.function(task)


class Workers:
    """Maps ``function`` over tasks. It runs them here until :meth:`start` is called.

    Attributes
    ----------
    count
        The number of workers.
    local, forks
        Whether they are processes on this machine under joblib's default backend, and whether they are forked.
    start_cost, call_cost
        Rough seconds of serial work that repay starting the workers, and sending them one batch.
    """

    def __init__(self, function: Callable[[Any], Any], n_jobs: int | None, timeout: float | None = None) -> None:
        self.function = function
        self.timeout = timeout
        backend, configured = get_active_backend()
        is_someones_worker = bool(backend.nesting_level or multiprocessing.parent_process())
        alone = inside_task() or (n_jobs is None and is_someones_worker)
        if n_jobs is None:
            n_jobs = configured or -1
        elif n_jobs != -1:
            n_jobs = count(n_jobs, "The number of workers")
        self.count: int = 1 if alone else joblib.effective_n_jobs(n_jobs)
        self.local = alone or isinstance(backend, LokyBackend) or type(backend).__name__ == "SequentialBackend"
        self.forks = self.local and pool.can_fork()
        costs = _FORKED_COSTS if self.forks else _FRESH_COSTS if self.local else _BACKEND_COSTS
        self.start_cost, self.call_cost = costs
        self.started = False
        self._pool: Pool | None = None
        self._isolated = timeout is not None
        self._token = uuid.uuid4().hex
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(one_blas_thread())
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def start(self, seconds: float = 0.0, *, isolated: bool = False, only_forked: bool = False) -> None:
        """``seconds`` is about how long a task takes. Tasks that are to be ``isolated`` leave even a single core.

        ``only_forked`` is for a function that relies on what a forked worker inherits.
        """
        if self.started or (self.local and self.count == 1 and not isolated):
            return
        self._isolated |= isolated
        if self.local:
            own = Pool(self.function, self.count, forks=self.forks, timeout=self.timeout, seconds=seconds)
            if only_forked:
                own.can_send = False
            if not self.forks and not isolated and not own.can_send:
                inform("Your functions cannot be pickled for workers, so they run on one core.")
                self.count = 1
                return
            self._pool = self._stack.enter_context(closing(own))
        self.started = True

    @property
    def has_forked(self) -> bool:
        """Whether the workers are forked ones, which have not had to give way to fresh ones."""
        return self._pool is not None and self._pool.forks

    def as_completed(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's position, and its result; ``Lost`` if it crashed a worker twice, or timed out."""
        if not self.started:
            return enumerate(map(self.function, tasks))
        return self._through_joblib(tasks) if self._pool is None else self._pool.as_completed(tasks)

    def map(self, tasks: Iterable[Any]) -> list[Any]:
        """The results in order, where none may be missing."""
        results = dict(self.as_completed(list(tasks)))
        for result in results.values():
            if isinstance(result, Lost):
                raise UserFunctionError(f"A worker {result.reason}, twice. Run on one core to see where it happens.")
        return [results[position] for position in range(len(results))]

    @cached_property
    def _payload(self) -> bytes:
        return cloudpickle.dumps(self.function)

    def _through_joblib(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        pending = dict(enumerate(tasks))
        for restarts in range(_MOST_RESTARTS + 1):
            calls = [
                joblib.delayed(_run_task)(self._token, self._payload, position, task, self._isolated, self.timeout)
                for position, task in pending.items()
            ]
            try:
                for position, result in joblib.Parallel(self.count, return_as="generator_unordered", batch_size=1)(
                    calls
                ):
                    del pending[position]
                    yield position, result
                return
            except BaseException as error:
                if not lost_a_worker(error) or restarts == _MOST_RESTARTS:
                    raise
                self._isolated = True
                inform("A worker was lost; its part of the run is repeated.")
