"""One worker process, forked or fresh, which runs one task at a time and can be killed together with its children."""

import atexit
import gc
import os
import signal
import sys
import threading
import traceback
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, NoReturn

import cloudpickle
import psutil

from pymc_indirect._internals import get_context
from pymc_indirect._runtime.guardians import Guardian
from pymc_indirect._runtime.tasks import as_task
from pymc_indirect._runtime.threads import one_blas_thread

_SPARE_SECONDS = 300
"""A fresh worker took seconds to start, so it waits this long for another job."""

_spare: list["FreshProcess"] = []

_forking: dict[int, threading.Lock] = {}
"""By process. A fork by another thread would inherit a new worker's pipes, and so hide its death."""


def _serve(connection: Any, function: Callable[[Any], Any] | None) -> NoReturn:
    """A worker's life. Each message is a function to keep or a task to run, and gets one answer."""
    try:
        _set_apart()
        with one_blas_thread(), as_task():
            while function is not None or connection.poll(_SPARE_SECONDS):
                message = connection.recv_bytes()
                try:
                    kind, content = cloudpickle.loads(message)
                    if kind == "task":
                        assert function is not None
                        answer = cloudpickle.dumps(("result", function(content)))
                    else:
                        function = content
                        answer = cloudpickle.dumps(("ready", None))
                except BaseException as error:
                    answer = _pickled_error(error)
                _flush_output()
                connection.send_bytes(answer)
    finally:
        os._exit(0)  # a forked worker must not unwind its parent's stack


def _set_apart() -> None:
    """Leave Ctrl-C to the parent."""
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)  # so that any external program is killed together with the worker
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # a collection would touch, and so copy, every page inherited from the parent


def _kill_group(pid: int) -> None:
    if hasattr(os, "killpg"):
        with suppress(OSError):  # it has no group yet, or has ended
            os.killpg(pid, signal.SIGKILL)
    with suppress(OSError):
        os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def _flush_output() -> None:
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:
            with suppress(OSError, ValueError):
                stream.flush()


def _pickled_error(error: BaseException) -> bytes:
    """With its cause, or as much of the two as survives pickling."""
    text = "".join(traceback.format_exception(error))
    for pair in [(error, error.__cause__), (error, RuntimeError(text))]:
        with suppress(Exception):
            pickled = cloudpickle.dumps(("error", pair))
            cloudpickle.loads(pickled)
            return pickled
    return cloudpickle.dumps(("error", (RuntimeError(text), None)))


class Process:
    """The parent's end of a worker."""

    forked = False
    is_reused = False
    """Whether it has served an earlier job, and so may have imported modules that have changed since."""

    def __init__(self, connection: Any, pid: int) -> None:
        self.connection = connection
        self.pid = pid
        self.name = uuid.uuid4().hex
        self._guardian = Guardian(pid)

    def send(self, kind: str, content: Any) -> None:
        with suppress(OSError):  # a death shows when the answer is read
            self.connection.send_bytes(cloudpickle.dumps((kind, content)))

    def receive(self) -> tuple[str, Any]:
        """The kind of answer and its content; ``"died"`` if there will be none."""
        try:
            return cloudpickle.loads(self.connection.recv_bytes())
        except (EOFError, OSError):
            return "died", None

    def kill(self) -> int:
        """Returns the exit code, which is negative after a signal."""
        _kill_group(self.pid)
        self._guardian.dismiss()
        self.connection.close()
        return self._wait()

    def _wait(self) -> int:
        raise NotImplementedError

    def release(self) -> None:
        """The job is over, and the worker is idle."""
        self.kill()

    def cpu_seconds(self) -> float | None:
        """The processor time that it and its finished children have used, where the system tells."""
        try:
            times = psutil.Process(self.pid).cpu_times()
        except psutil.Error:
            return None
        return times.user + times.system + times.children_user + times.children_system

    def runs_a_program(self) -> bool:
        try:
            return any(child.status() != psutil.STATUS_ZOMBIE for child in psutil.Process(self.pid).children())
        except psutil.Error:  # one of them has just ended
            return True


class ForkedProcess(Process):
    """It starts at once, and inherits the function with whatever has been compiled."""

    forked = True

    def __init__(self, function: Callable[[Any], Any]) -> None:
        with _forking.setdefault(os.getpid(), threading.Lock()):
            super().__init__(*self._fork(function))

    @staticmethod
    def _fork(function: Callable[[Any], Any]) -> tuple[Any, int]:
        connection, other_end = Pipe()
        _flush_output()
        with warnings.catch_warnings():
            # Python and JAX warn of any fork among threads. The pool finds out whether this one does harm.
            warnings.simplefilter("ignore")
            pid = os.fork()
        if not pid:
            connection.close()
            _serve(other_end, function)
        other_end.close()
        return connection, pid

    def _wait(self) -> int:
        try:
            return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        except ChildProcessError:
            return 0


class FreshProcess(Process):
    """A new interpreter, which spends seconds importing PyMC. It does not import the user's script."""

    def __init__(self) -> None:
        self._parent = os.getpid()
        connection, other_end = Pipe()
        self._process = get_context("loky").Process(target=_serve, args=(other_end, None))
        self._process.start()
        other_end.close()
        super().__init__(connection, self._process.pid)

    @classmethod
    def take(cls) -> "FreshProcess":
        """A spare one, if there is any."""
        for process in [process for process in _spare if process._parent == os.getpid()]:
            _spare.remove(process)
            if process._process.is_alive():
                process._guardian = Guardian(process.pid)
                return process
        return cls()

    def _wait(self) -> int:
        self._process.join()
        return self._process.exitcode

    def release(self) -> None:
        self.send("function", None)
        if self.receive()[0] == "ready":
            self.is_reused = True
            _spare.append(self)
            self._guardian.dismiss()  # an idle worker ends by itself, and its process id may then be given to another
        else:
            self.kill()


@atexit.register
def _end_spare_processes() -> None:
    for process in _spare:
        if process._parent == os.getpid():
            process.kill()


def describe_exit(code: int) -> str:
    with suppress(ValueError):
        return f"crashed with {signal.Signals(-code).name}"
    return f"ended its process with code {code}"
