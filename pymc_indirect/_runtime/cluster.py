"""Tasks on the workers of a ``distributed.Client``, whose coming, going and freezing cost time and never the run.

Each task is pinned to one worker that has a free thread. So it is always known where a task is, and since when, and a
worker gets none before it has the function and is admitted. Every request that could wait for ever on a frozen worker
is made by a thread of its own, which reports to the one loop that decides.
"""

import queue
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from pymc_indirect._messages import inform, warn
from pymc_indirect._runtime.admission import CAUSES, CHECK_TIMEOUTS, OTHER_RESULTS, Admission, refusal
from pymc_indirect._runtime.cluster_side import Installed, Introduction, introduce
from pymc_indirect._runtime.lost import Lost, timed_out
from pymc_indirect.errors import UserFunctionError

_POLL_SECONDS = 0.2

_GRACE_SECONDS = 3.0
"""A worker ends a task at its timeout by itself. One that has not said so this much later is taken to be frozen."""

# A copy of the function should arrive within some seconds, plus the time that a slow network needs.
_TRANSFER_SECONDS = 5.0
_SLOW_BYTES_A_SECOND = 2**20

_MOST_LOSSES = 5
"""After its first loss a task runs in a process of its own, so later ones are rarely its fault. So many are."""

_SECONDS_BEFORE_NOTICE = 60.0
"""Jobs may wait for hours in a cluster's queue, so a run without workers says so and waits too."""


def lost_a_worker(error: BaseException) -> bool:
    """By name, since Dask may not be installed."""
    names = ("BrokenProcessPool", "CancelledError", "KilledWorker", "NoValidWorkerError")
    return any(kind.__name__ in names for kind in type(error).__mro__)


@dataclass(eq=False)
class _Request:
    """Something that a worker has been asked to do."""

    kind: str
    """``"install"``, ``"check"`` or ``"task"``."""
    deadline: float
    position: int | None = None
    """Of a task in the present batch. None once its answer is no longer wanted."""
    is_overdue: bool = False


@dataclass(eq=False)
class _Worker:
    address: str
    threads: int
    setbacks: int
    """The cluster's count of them when it joined."""
    introduction: Introduction = field(default=Introduction("", forks=False))
    installed: Any = None
    """The future of its :class:`Installed` function."""
    requests: list[_Request] = field(default_factory=list)
    futures: set[Any] = field(default_factory=set)
    is_refused: bool = False

    @property
    def is_free(self) -> bool:
        is_held_up = any(request.kind != "task" or request.is_overdue for request in self.requests)
        return not self.is_refused and not is_held_up and len(self.requests) < self.threads


class _Answer(NamedTuple):
    worker: _Worker
    request: _Request
    result: Any
    error: BaseException | None


class Cluster:
    """``payload`` is the pickled function. With ``isolated``, tasks may crash or must be timed."""

    def __init__(
        self, client: Any, payload: bytes, admission: Admission, *, isolated: bool, timeout: float | None
    ) -> None:
        self._client = client
        self._payload = payload
        self._admission = admission
        self._isolated = isolated
        self._timeout = timeout
        self._workers: dict[str, _Worker] = {}
        self._answers: queue.SimpleQueue[_Answer] = queue.SimpleQueue()
        self._scattered: Any = None
        self._scattering = threading.Lock()
        self._demand: Any = None
        self._next_roll_call = 0.0
        self._tasks: Sequence[Any] = []
        self._waiting: deque[int] = deque()
        self._losses: Counter[int] = Counter()
        self._setbacks = 0
        """How often in a row the workers that replaced lost ones were themselves lost before their first task."""
        self._refusal: BaseException | None = None
        self._unreported: list[str] = []

    def close(self) -> None:
        """Cancel what is pending, and free the function's copies."""
        for worker in list(self._workers.values()):
            self._remove(worker)
        self._scattered = self._demand = None

    def as_completed(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's position, and its result or ``Lost``."""
        self._tasks, self._waiting, self._losses = tasks, deque(range(len(tasks))), Counter()
        notice_due = time.monotonic() + _SECONDS_BEFORE_NOTICE
        try:
            while self._waiting or self._running():
                yield from self._roll_call()
                self._assign()
                with suppress(queue.Empty):
                    answer = self._answers.get(timeout=_POLL_SECONDS)
                    yield from self._receive(answer)
                self._report_refusals()
                if self._answers.empty():  # an answer may only have waited for this process
                    yield from self._enforce_deadlines()
                if self._running():
                    notice_due = time.monotonic() + _SECONDS_BEFORE_NOTICE
                elif self._waiting and time.monotonic() > notice_due:
                    inform("No worker of the cluster is ready. The run goes on as soon as one is.")
                    notice_due = float("inf")
        finally:
            for request in self._running():
                request.position = None

    def _running(self) -> list[_Request]:
        return [one for worker in self._workers.values() for one in worker.requests if one.position is not None]

    def _roll_call(self) -> Iterator[tuple[int, Lost]]:
        """Take on workers that have joined, and repeat the tasks of those that have left."""
        if time.monotonic() < self._next_roll_call:
            return
        present = self._client.nthreads()
        self._next_roll_call = time.monotonic() + _POLL_SECONDS
        for worker in [worker for address, worker in self._workers.items() if address not in present]:
            yield from self._lose(worker)
        for address in present.keys() - self._workers.keys():
            worker = self._workers[address] = _Worker(address, present[address], self._setbacks)
            self._ask(worker, _Request("install", float("inf")), partial(self._install, worker))
        if present:
            self._demand = None
        elif self._demand is None:  # an adaptive cluster starts a worker only for a task that any may take
            self._demand = self._client.submit(introduce, pure=False)

    def _assign(self) -> None:
        for worker in self._workers.values():
            while self._waiting and worker.is_free:
                if (check := self._admission.check_for(worker.introduction.name)) is not None:
                    timeout = None if self._timeout is None else CHECK_TIMEOUTS * self._timeout
                    self._start(worker, "check", check, timeout)
                elif self._admission.witness is None and self._running():
                    return
                else:
                    position = self._waiting.popleft()
                    self._start(worker, "task", self._tasks[position], self._timeout, position)

    def _start(self, worker: _Worker, kind: str, task: Any, timeout: float | None, position: int | None = None) -> None:
        deadline = float("inf") if timeout is None else time.monotonic() + timeout + _GRACE_SECONDS
        # Dask would search a bare task for keys and futures.
        run = partial(Installed.run, task=task, isolated=self._isolated, timeout=timeout)
        self._ask(worker, _Request(kind, deadline, position), partial(self._call, worker, run, worker.installed))

    def _ask(self, worker: _Worker, request: _Request, action: Callable[[], Any]) -> None:
        def wait_for_answer() -> None:
            try:
                self._answers.put(_Answer(worker, request, action(), None))
            except BaseException as error:
                self._answers.put(_Answer(worker, request, None, error))

        worker.requests.append(request)
        threading.Thread(target=wait_for_answer, daemon=True).start()

    def _submit(self, worker: _Worker, function: Callable[..., Any], *arguments: Any) -> Any:
        key = f"pymc-indirect-{uuid.uuid4().hex}"
        future = self._client.submit(function, *arguments, key=key, workers=[worker.address], allow_other_workers=False)
        worker.futures.add(future)
        if self._workers.get(worker.address) is not worker:  # it was removed meanwhile
            future.cancel()
        return future

    def _call(self, worker: _Worker, function: Callable[..., Any], *arguments: Any) -> Any:
        future = self._submit(worker, function, *arguments)
        try:
            return future.result()
        finally:
            worker.futures.discard(future)

    def _install(self, worker: _Worker) -> None:
        """The function is scattered once, and workers get it from each other. One that cannot gets its own copy."""
        worker.introduction = self._call(worker, introduce)
        patience = _TRANSFER_SECONDS + len(self._payload) / _SLOW_BYTES_A_SECOND
        if self._scattering.acquire(timeout=patience):
            try:
                if not _is_finished(self._scattered):
                    self._scatter_to(worker)
            finally:
                self._scattering.release()
        if _is_finished(shared := self._scattered):
            worker.installed = self._submit(worker, Installed, shared)
            with suppress(Exception):
                worker.installed.exception(timeout=patience)  # waits, and leaves the result where it is
        if not _is_finished(worker.installed):
            worker.installed = self._submit(worker, Installed, self._scatter_to(worker))
        self._call(worker, Installed.load, worker.installed)

    def _scatter_to(self, worker: _Worker) -> Any:
        try:
            (self._scattered,) = self._client.scatter([self._payload], [worker.address], direct=False, hash=False)
        except (OSError, KeyError) as error:  # what Dask raises if the worker has just left
            raise _Unreachable from error
        return self._scattered

    def _receive(self, answer: _Answer) -> Iterator[tuple[int, Any]]:
        worker, request, result, error = answer
        if self._workers.get(worker.address) is not worker:
            return
        if error is not None and (isinstance(error, _Unreachable) or lost_a_worker(error)):
            yield from self._lose(worker)  # if it is still there, the next roll call takes it on again
            return
        worker.requests.remove(request)
        name = worker.introduction.name
        if error is not None and request.kind != "task":
            self._refuse(worker, f"raised {error!r}", error)
        elif request.kind == "check" and isinstance(result, Lost):
            self._refuse(worker, f"{result.reason}, in a task that works here", None)
        elif request.kind == "check" and not self._admission.passes(name, result):
            self._refuse(worker, OTHER_RESULTS, None)
        elif request.position is not None:
            if error is not None:
                raise error
            if self._admission.confirms(name, self._tasks[request.position], result):
                self._setbacks = 0
                yield request.position, result
            else:
                self._waiting.appendleft(request.position)
                self._refuse(worker, OTHER_RESULTS, None)

    def _refuse(self, worker: _Worker, fault: str, error: BaseException | None) -> None:
        worker.is_refused = True
        self._refusal = error or refusal(fault)
        self._unreported.append(f"The worker {worker.address} is left out, because it {fault}. {CAUSES}")

    def _report_refusals(self) -> None:
        """A bad machine is left out once a good one is at work. If all are bad, the fault is not theirs."""
        workers = self._workers.values()
        if self._refusal is not None and workers and all(worker.is_refused for worker in workers):
            raise self._refusal
        while self._unreported and self._admission.has_admitted:
            warn(self._unreported.pop(0))

    def _enforce_deadlines(self) -> Iterator[tuple[int, Lost]]:
        """A worker that is overdue gets nothing more until it answers."""
        now = time.monotonic()
        for worker in self._workers.values():
            for request in worker.requests:
                if request.is_overdue or now < request.deadline:
                    continue
                request.is_overdue = True
                position, request.position = request.position, None
                if position is None:
                    continue
                assert self._timeout is not None
                if worker.introduction.forks:
                    inform(f"The worker {worker.address} does not answer; its part of the run is repeated.")
                    yield from self._repeat(position, timed_out(self._timeout))
                else:  # it has no means to end the task
                    yield position, timed_out(self._timeout)

    def _lose(self, worker: _Worker) -> Iterator[tuple[int, Lost]]:
        self._remove(worker)
        if worker.setbacks == self._setbacks and any(request.kind != "task" for request in worker.requests):
            self._setbacks += 1
            if self._setbacks == _MOST_LOSSES:
                raise UserFunctionError(
                    "The cluster's workers keep dying while they load or first try your functions. See their logs; "
                    "they may need more memory."
                )
        for request in worker.requests:
            if request.position is not None:
                self._isolated = True
                inform("A worker was lost; its part of the run is repeated.")
                yield from self._repeat(request.position, Lost("crashed its worker"))

    def _repeat(self, position: int, otherwise: Lost) -> Iterator[tuple[int, Lost]]:
        self._losses[position] += 1
        if self._losses[position] < _MOST_LOSSES:
            self._waiting.appendleft(position)
        else:
            yield position, otherwise

    def _remove(self, worker: _Worker) -> None:
        del self._workers[worker.address]
        if futures := list(worker.futures):
            self._client.cancel(futures)


class _Unreachable(Exception):
    """Data could not be sent to a worker."""


def _is_finished(future: Any) -> bool:
    return future is not None and future.status == "finished"
