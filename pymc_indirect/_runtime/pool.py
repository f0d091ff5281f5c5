"""Worker processes on this machine, whose crashes, hangs and deadlocks cost one task and not the run.

joblib's own pool cannot say which task killed a worker, or end one task. So each worker here has one task at a time.

Workers are forked where the system can, since fresh ones take seconds to start. A library that has started threads may
deadlock or abort in a forked process, and no list of such libraries is complete. So forked workers are watched, and
fresh ones take over if they stand still, or die before any has finished a task. Fresh ones must be admitted.
"""

import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from multiprocessing.connection import wait
from typing import Any

import cloudpickle

from pymc_indirect._messages import inform
from pymc_indirect._runtime.admission import CHECK_TIMEOUTS, Admission, refusal
from pymc_indirect._runtime.lost import Lost, timed_out
from pymc_indirect._runtime.processes import ForkedProcess, FreshProcess, Process, describe_exit

_POLL_SECONDS = 0.2

# A forked worker stands still if it has used no processor time for some seconds plus a multiple of the longest task. A
# deadlock may also spin, so until some forked worker has finished a task, a far longer run counts too.
# Neither holds while it waits for an external program.
_IDLE_SECONDS, _IDLE_MULTIPLE = 3.0, 3.0
_SPINNING_SECONDS, _SPINNING_MULTIPLE = 60.0, 30.0

_ATTEMPTS = 2


def can_fork() -> bool:
    """macOS has fork too, but its system libraries abort at random after it."""
    return sys.platform == "linux"


@dataclass
class _Slot:
    process: Process
    task: int | None = None
    loading: bool = False
    checking: bool = False
    """Whether it is taking the test for its admission, before its task."""
    started: float = 0.0
    last_active: float = 0.0
    cpu_seconds: float = 0.0


class Pool:
    """Up to ``count`` workers. ``seconds`` is about the longest that a task should take, if that is known."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        count: int,
        *,
        forks: bool,
        timeout: float | None = None,
        seconds: float = 0.0,
        admission: Admission | None = None,
    ) -> None:
        self.function = function
        self.count = count
        self.forks = forks
        self.timeout = timeout
        self.seconds = seconds
        self._admission = admission
        self._fork_works = False
        self._slots: list[_Slot] = []

    @cached_property
    def can_send(self) -> bool:
        """Whether fresh workers can be given the function."""
        try:
            cloudpickle.dumps(self.function)
        except Exception:
            return False
        return True

    def close(self) -> None:
        """Busy workers are killed, and not waited for."""
        while self._slots:
            slot = self._slots.pop()
            if slot.task is None:
                slot.process.release()
            else:
                slot.process.kill()

    def as_completed(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's position, and its result or ``Lost``."""
        waiting = deque(range(len(tasks)))
        crashes: Counter[int] = Counter()
        try:
            while busy := self._assign(tasks, waiting):
                answered = wait([slot.process.connection for slot in busy], _POLL_SECONDS)
                for slot in busy:
                    task = slot.task
                    assert task is not None
                    kind, content = slot.process.receive() if slot.process.connection in answered else self._watch(slot)
                    if kind == "result" and not self._is_trusted(slot, tasks[task], content):
                        kind, content = "error", (refusal(), None)
                    is_on_trial = slot.loading or slot.checking
                    if kind == "ready" or (kind == "result" and is_on_trial):
                        self._start(slot, task, tasks[task])
                    elif kind == "result":
                        self._finish(slot)
                        yield task, content
                    elif kind == "error" and self._may_be_outdated(slot):
                        self._slots.remove(slot)
                        slot.process.kill()
                        waiting.appendleft(task)
                    elif kind == "error":
                        raise content[0] from content[1]
                    elif kind != "running":
                        crashes[task] += kind == "died" or is_on_trial
                        if (lost := self._give_up(slot, kind, crashes[task])) is None:
                            waiting.appendleft(task)
                        else:
                            yield task, lost
        except BaseException:
            self.close()
            raise

    def _assign(self, tasks: Sequence[Any], waiting: deque[int]) -> list[_Slot]:
        """Give waiting tasks to idle workers, or to new ones. Returns the busy workers."""
        for slot in self._slots:
            if slot.task is None and waiting:
                task = waiting.popleft()
                self._start(slot, task, tasks[task])
        has_no_witness = self._admission is not None and self._admission.witness is None
        while waiting and len(self._slots) < (1 if has_no_witness and not self.forks else self.count):
            task = waiting.popleft()
            if self.forks:
                self._slots.append(_Slot(ForkedProcess(self.function)))
                self._start(self._slots[-1], task, tasks[task])
            else:
                self._slots.append(_Slot(FreshProcess.take(), task, loading=True))
        for slot in self._slots:  # only now, since sending may wait for a process to start
            if slot.loading and not slot.started:
                slot.started = time.monotonic()
                slot.process.send("function", self.function)
        return [slot for slot in self._slots if slot.task is not None]

    def _start(self, slot: _Slot, task: int, content: Any) -> None:
        slot.task = task
        slot.loading = False
        slot.started = slot.last_active = time.monotonic()
        check = None
        if self._admission is not None and not slot.process.forked:
            check = self._admission.check_for(slot.process.name)
        slot.checking = check is not None
        slot.process.send("task", check if slot.checking else content)

    def _is_trusted(self, slot: _Slot, task: Any, result: Any) -> bool:
        if self._admission is None:
            return True
        if slot.process.forked:
            self._admission.note(task, result)
            return True
        if slot.checking:
            return self._admission.passes(slot.process.name, result)
        return self._admission.confirms(slot.process.name, task, result)

    def _may_be_outdated(self, slot: _Slot) -> bool:
        """Whether a new worker might do better, since this one may have code from before a reload."""
        is_admitted = self._admission is None or self._admission.admits(slot.process.name)
        return slot.process.is_reused and (slot.loading or not is_admitted)

    def _finish(self, slot: _Slot) -> None:
        slot.task = None
        self.seconds = max(self.seconds, time.monotonic() - slot.started)
        self._fork_works |= slot.process.forked

    def _watch(self, slot: _Slot) -> tuple[str, Any]:
        """Whether a worker that has not answered is still ``"running"``, has ``"timed out"`` or has ``"stalled"``."""
        now = time.monotonic()
        running = now - slot.started
        if slot.loading or running < _POLL_SECONDS or slot.process.connection.poll():
            return "running", None
        idle = 0.0
        if slot.process.forked and (cpu_seconds := slot.process.cpu_seconds()) is not None:
            if cpu_seconds > slot.cpu_seconds:
                slot.cpu_seconds, slot.last_active = cpu_seconds, now
            idle = now - slot.last_active

        is_suspect = slot.process.forked and not self._fork_works
        is_late = self.timeout is not None and running > self.timeout * (CHECK_TIMEOUTS if slot.checking else 1)
        stands_still = idle > _IDLE_SECONDS + _IDLE_MULTIPLE * self.seconds
        spins = is_suspect and self.seconds > 0 and running > _SPINNING_SECONDS + _SPINNING_MULTIPLE * self.seconds
        may_be_deadlock = stands_still or spins or (is_late and is_suspect and idle > running / 2)
        if may_be_deadlock and slot.process.runs_a_program():
            slot.last_active = now
        elif may_be_deadlock and self.can_send:
            return "stalled", None
        return "timed out" if is_late else "running", None

    def _give_up(self, slot: _Slot, kind: str, crashes: int) -> Lost | None:
        """End a worker that has failed its task. Returns None if the task is to be repeated."""
        self._slots.remove(slot)
        code = slot.process.kill()
        if kind == "timed out" and not slot.checking:
            assert self.timeout is not None
            return timed_out(self.timeout)
        blames_fork = slot.process.forked and (kind == "stalled" or (crashes >= _ATTEMPTS and not self._fork_works))
        if blames_fork and self.can_send:
            if self.forks:
                inform(
                    "A forked worker stood still or crashed. In case a library's threads are the cause, and not the "
                    "function, its task is repeated in a fresh worker."
                )
            self.forks = False
            return None
        if slot.loading and crashes >= _ATTEMPTS:
            raise RuntimeError(f"A worker {describe_exit(code)} while starting. Use joblib.parallel_config(n_jobs=1).")
        if slot.checking and crashes >= _ATTEMPTS:
            raise refusal("crashes or hangs in a task that works in this process")
        if crashes >= _ATTEMPTS:
            return Lost(describe_exit(code))
        inform(f"A worker {describe_exit(code)}; its part of the run is repeated.")
        return None


def survives_fork(function: Callable[[], object], seconds: float) -> bool:
    """Whether ``function``, which should take about ``seconds``, comes to an end in a forked process."""
    if not can_fork():
        return False

    def attempt(_: None) -> None:
        function()

    pool = Pool(attempt, 1, forks=True, timeout=_IDLE_SECONDS + _IDLE_MULTIPLE * seconds)
    pool.can_send = False  # there is no point in a fresh worker
    try:
        return not isinstance(next(pool.as_completed([None]))[1], Lost)
    finally:
        pool.close()
