"""Batches of costly evaluations, spread over workers once that pays."""

import time
from collections.abc import Callable

import numpy as np

from pymc_indirect._runtime.workers import Workers
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError


class SpreadEvaluations:
    """Evaluates batches of points, and starts the workers once the measured cost justifies them."""

    def __init__(self, workers: Workers, expected: int, report: Callable[..., None]) -> None:
        self.workers, self.expected, self.report = workers, expected, report
        self.count, self._seconds, self._serial = 0, 0.0, 0
        self._checked = False

    @property
    def cost(self) -> float:
        """Seconds for one evaluation on one core."""
        return self._seconds / max(self._serial, 1)

    def chunk(self) -> int:
        """How many points make a quarter of a second's work."""
        return self.workers.count * int(np.clip(0.25 / max(self.cost, 1e-6), 1, 150 if self.cost > 1e-4 else 2000))

    def _check(self, points: Array, values: Array) -> None:
        self._checked = True
        if not np.allclose(self.workers.function(points), values, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise InputError(
                "Your functions gave other results in parallel than alone, as they do if all calls share a scratch "
                "file. Give each call its own, or work inside `with joblib.parallel_config(n_jobs=1):` and pass "
                "cores=1 to pmi.sample."
            )

    def __call__(self, points: Array) -> Array:
        if self._serial >= 8 and self.cost * (self.expected - self.count) > self.workers.start_cost:
            self.workers.start()
        if self.workers.started and len(points) > 1 and self.cost * len(points) > self.workers.call_cost:
            values = np.vstack(list(self.workers.map(np.array_split(points, min(self.workers.count, len(points))))))
            if not self._checked:
                self._check(points[:6], values[:6])
        else:
            start = time.perf_counter()
            values = self.workers.function(points)
            self._seconds, self._serial = (self._seconds + time.perf_counter() - start, self._serial + len(points))
        self.count += len(points)
        self.report(completed=self.count, total=max(self.expected, self.count))
        return values
