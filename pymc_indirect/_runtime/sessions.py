"""The workers of one function, kept for the length of a step such as a fit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.memory import Evaluation
from pymc_indirect._runtime.progress import Report, progress_lines
from pymc_indirect._runtime.spreading import Experience, PointAdmission, Spreading
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._runtime.workers import LEAST_START_COST
from pymc_indirect._typing import Array
from pymc_indirect._validation import positive

_NO_STAGE = "other"


class Sessions:
    """At most one session runs at a time, and steps within it join it."""

    def __init__(self, label: str, timeout: float | None) -> None:
        self.label = label
        self.timeout = None if timeout is None else positive(timeout, f"{label}: timeout")
        self.experience = Experience()
        self.spreading: Spreading | None = None
        self.stage = _NO_STAGE
        self._pid = 0
        self._admission: PointAdmission | None = None
        self._workers_context = np.nan

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "spreading": None, "_admission": None, "_workers_context": np.nan}

    def distrust_workers(self) -> None:
        """Start and admit them anew at the next batch, since the function or its context has changed."""
        self._workers_context = np.nan

    @property
    def running(self) -> Spreading | None:
        """A forked copy must not use its parent's workers."""
        return self.spreading if self._pid == os.getpid() else None

    @property
    def isolates(self) -> bool:
        """Whether even a single evaluation must go to a worker, because it may crash."""
        return self.experience.crashes or (self.spreading is not None and self.spreading.isolated)

    @contextmanager
    def open(
        self, function: VectorFunction, stage: str, expected: int, n_jobs: int | None, report: Report | None
    ) -> Iterator[Spreading]:
        if function.context != self._workers_context:  # workers may be started before the first batch says which
            self.distrust_workers()
        report = report or progress_lines(f"{self.label}, {stage}")
        spreading = Spreading(
            function,
            expected,
            n_jobs=n_jobs,
            report=report,
            timeout=self.timeout,
            experience=self.experience,
            admission=self._admission,
        )
        self.spreading, self.stage, self._pid = spreading, stage, os.getpid()
        try:
            with spreading:
                yield spreading
        finally:
            self.spreading, self.stage = None, _NO_STAGE

    def would_share(self, points: int) -> bool:
        """Whether a batch of this size may be worth sending to workers."""
        if (running := self.running) is not None:
            return not self.experience.points or running.uses_workers(points)
        return self.experience.cost * points > LEAST_START_COST

    def count_one(self, seconds: float) -> None:
        """Take note of an evaluation that was made directly."""
        self.experience.add(1, seconds)
        if (running := self.running) is not None:
            running.advance(1)

    def evaluate(
        self, function: VectorFunction, params: Array, witness: Evaluation | None, *, may_crash: bool
    ) -> Iterator[tuple[int, Array | Lost, float]]:
        """In the running session: each row's position, result and seconds, as it finishes."""
        spreading = self.running
        assert spreading is not None
        if self._workers_context != function.context:  # workers hold the other arguments as they were
            spreading.restart()
            spreading.admission = self._admission = PointAdmission(function, function.agree)
            self._workers_context = function.context
        if witness is not None and spreading.admission.witness is None:
            spreading.admission.rely_on(witness.params, witness.value)
        suspects_crash = may_crash and not spreading.isolated
        spreading.isolated |= suspects_crash
        for rows, values, seconds in spreading.as_completed(params, singly=True):
            for position, row in enumerate(rows):
                yield row, values if isinstance(values, Lost) else values[position], seconds
        if suspects_crash:
            spreading.isolated = self.experience.crashes
