"""The one parallel layer: a function mapped over tasks, through whichever joblib backend is active."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import cloudpickle
import joblib
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

from pymc_indirect._checks import count
from pymc_indirect._typing import Array

WORTH_STARTING = 8.0
"""Seconds of serial work above which workers pay for themselves; each must first import PyMC."""

_loaded: dict[str, Callable[[Any], Any]] = {}
_controller: list[ThreadpoolController] = []


def one_blas_thread() -> Any:
    """Threaded BLAS rounds differently, and is slower on small matrices than one thread."""
    if not _controller:
        _controller.append(ThreadpoolController())
    return _controller[0].limit(limits=1, user_api="blas")


def _run(token: str, payload: Array, task: Any) -> Any:
    # A worker unpickles, and so compiles, each function once however many tasks it gets.
    if token not in _loaded:
        _loaded.clear()
        _loaded[token] = cloudpickle.loads(payload.tobytes())
    with one_blas_thread():
        return _loaded[token](task)


class Workers:
    """Maps ``function`` over tasks, in order. It runs them here until :meth:`start` is called."""

    def __init__(self, function: Callable[[Any], Any], n_jobs: int | None) -> None:
        self.function = function
        self.count: int = joblib.effective_n_jobs(
            -1 if n_jobs in (None, -1) else count(n_jobs, "The number of workers")
        )
        self._parallel: Any = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(one_blas_thread())
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    @property
    def started(self) -> bool:
        return self._parallel is not None

    def start(self) -> None:
        if self.count > 1 and not self.started:
            # As an array, a large payload is memory-mapped or scattered once instead of sent with each task.
            self._payload = np.frombuffer(cloudpickle.dumps(self.function), dtype=np.uint8)
            self._token = uuid.uuid4().hex
            self._parallel = self._stack.enter_context(
                joblib.Parallel(self.count, return_as="generator", batch_size=1)
            )

    def map(self, tasks: Iterable[Any]) -> Iterator[Any]:
        if self._parallel is None:
            return map(self.function, tasks)
        return self._parallel(joblib.delayed(_run)(self._token, self._payload, task) for task in tasks)


@contextmanager
def progress(description: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    """A progress bar. The function it yields takes rich's ``advance``, ``total`` and ``description``."""
    if not show:
        yield lambda **_: None
        return
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(description, total=total)
        yield lambda **changes: bar.update(task, **changes)
