"""The one parallel layer: a function mapped over tasks, as joblib's active configuration says.

Under joblib's default backend the workers are a ``Pool`` on this machine. Under Dask they are a ``Cluster``, and any
other backend gets the tasks from ``joblib.Parallel``.
"""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, Self

import cloudpickle
import joblib

from pymc_indirect._internals import LokyBackend, dask_client, get_active_backend
from pymc_indirect._messages import inform
from pymc_indirect._runtime import pool
from pymc_indirect._runtime.admission import Admission, perform
from pymc_indirect._runtime.cluster import Cluster
from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.other_backends import ThroughJoblib
from pymc_indirect._runtime.pool import Pool
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError, UserFunctionError

# Seconds of serial work that repay starting the workers, and sending them one batch. A fresh process must import PyMC.
# The workers of another backend are running already.
LEAST_START_COST = 0.4
_FORKED_COSTS = (LEAST_START_COST, 0.004)
_FRESH_COSTS = (8.0, 0.01)
_BACKEND_COSTS = (LEAST_START_COST, 0.02)

_SECONDS_BETWEEN_COUNTS = 0.2
"""The size of a cluster may change, but asking for it takes a round trip to its scheduler."""


def default_cores() -> int:
    """On this machine: as many as joblib's configuration allows."""
    configured = get_active_backend()[1]
    return joblib.cpu_count() if configured is None or configured < 1 else min(configured, joblib.cpu_count())


class Workers:
    """Maps ``function`` over tasks. It runs them here until :meth:`start` is called.

    Attributes
    ----------
    admission
        The test for workers that are not forked. By default they repeat one task, and its numbers are compared.
    local, forks
        Whether they are processes on this machine under joblib's default backend, and whether they are forked.
    start_cost, call_cost
        Rough seconds of serial work that repay starting the workers, and sending them one batch.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        n_jobs: int | None,
        timeout: float | None = None,
        admission: Admission | None = None,
    ) -> None:
        self.function = function
        self.timeout = timeout
        self.admission = admission or Admission(function)
        backend, configured = get_active_backend()
        is_someones_worker = bool(backend.nesting_level or multiprocessing.parent_process())
        alone = inside_task() or (n_jobs is None and is_someones_worker)
        if n_jobs is None:
            n_jobs = configured or -1
        elif n_jobs != -1:
            n_jobs = count(n_jobs, "The number of workers")
        self._client = None if alone else dask_client(backend)
        self._count: int = 1 if alone or self._client is not None else joblib.effective_n_jobs(n_jobs)
        self._next_count = 0.0
        self.local = alone or isinstance(backend, LokyBackend) or type(backend).__name__ == "SequentialBackend"
        self.forks = self.local and pool.can_fork()
        costs = _FORKED_COSTS if self.forks else _FRESH_COSTS if self.local else _BACKEND_COSTS
        self.start_cost, self.call_cost = costs
        self._running: Pool | Cluster | ThroughJoblib | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(one_blas_thread())
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    @property
    def count(self) -> int:
        """The number of workers, or of their threads on a cluster."""
        if self._client is not None and time.monotonic() > self._next_count:
            self._count = max(sum(self._client.nthreads().values()), 1)
            self._next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
        return self._count

    @property
    def started(self) -> bool:
        return self._running is not None

    def start(self, seconds: float = 0.0, *, isolated: bool = False, only_forked: bool = False) -> None:
        """``seconds`` is about how long a task takes. Tasks that are to be ``isolated`` leave even a single core.

        ``only_forked`` is for a function that relies on what a forked worker inherits.
        """
        if self.started or (self.local and self.count == 1 and not isolated):
            return
        isolated |= self.timeout is not None
        function = partial(perform, self.function)
        payload = b""
        if not self.forks:
            try:
                payload = cloudpickle.dumps(function)
            except Exception as error:
                if isolated or not self.local:
                    raise _cannot_be_sent(error) from error
                inform("Your functions cannot be pickled for workers, so they run on one core.")
                self._count = 1
                return

        running: Pool | Cluster | ThroughJoblib
        if self._client is not None:
            running = Cluster(self._client, payload, self.admission, isolated=isolated, timeout=self.timeout)
        elif not self.local:
            running = ThroughJoblib(self.count, payload, self.admission, isolated=isolated, timeout=self.timeout)
        else:
            running = Pool(
                function, self.count, forks=self.forks, timeout=self.timeout, seconds=seconds, admission=self.admission
            )
            if only_forked:
                running.can_send = False
        self._stack.enter_context(closing(running))
        self._running = running

    @property
    def has_forked(self) -> bool:
        """Whether the workers are forked ones, which have not had to give way to fresh ones."""
        return isinstance(self._running, Pool) and self._running.forks

    def as_completed(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's position, and its result; ``Lost`` if it crashed a worker twice, or timed out."""
        return enumerate(map(self.function, tasks)) if self._running is None else self._running.as_completed(tasks)

    def map(self, tasks: Iterable[Any]) -> list[Any]:
        """The results in order, where none may be missing."""
        results = dict(self.as_completed(list(tasks)))
        for result in results.values():
            if isinstance(result, Lost):
                raise UserFunctionError(f"A worker {result.reason}, twice. Run on one core to see where it happens.")
        return [results[position] for position in range(len(results))]


def _cannot_be_sent(error: Exception) -> InputError:
    return InputError(
        f"Your functions cannot be pickled ({error}), so they cannot go to workers, as a cluster, a timeout and the "
        "recovery from a crash all require here. Open files and connections inside the function; or give no timeout, "
        'and work inside `with joblib.parallel_config(backend="loky", n_jobs=1):`.'
    )
