"""When a batch of points is worth sending to workers, judged from the measured cost of an evaluation."""

import time

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._runtime.progress import Report
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

_POINTS_BEFORE_DECIDING = 8
"""The cost is trusted after this many evaluations."""

_POINTS_CHECKED = 6
_AGREEMENT = 1e-6
"""So many of the first points that workers evaluate are repeated here, and must agree to this tolerance."""

# A chunk is about a quarter of a second's work, so that progress shows and Ctrl-C loses little. For quick functions
# the overhead of a chunk matters more, so theirs may be larger.
_CHUNK_SECONDS = 0.25
_QUICK_SECONDS = 1e-4
_LARGEST_CHUNK = 150
_LARGEST_QUICK_CHUNK = 2000


class Spreading:
    """Evaluates batches of points, and starts the workers once the measured cost justifies them."""

    def __init__(self, workers: Workers, expected: int, report: Report) -> None:
        self.workers = workers
        self.expected = expected
        self.report = report
        self.count = 0
        self._timed_points = 0
        self._timed_seconds = 0.0
        self._checked = False

    @property
    def cost(self) -> float:
        """Seconds for one evaluation on one core."""
        return self._timed_seconds / max(self._timed_points, 1)

    def chunk(self) -> int:
        """How many points to evaluate between two reports of progress."""
        largest = _LARGEST_CHUNK if self.cost > _QUICK_SECONDS else _LARGEST_QUICK_CHUNK
        return self.workers.count * int(np.clip(_CHUNK_SECONDS / max(self.cost, TINY), 1, largest))

    def __call__(self, points: Array) -> Array:
        workers = self.workers
        seconds_left = self.cost * (self.expected - self.count)
        if self._timed_points >= _POINTS_BEFORE_DECIDING and seconds_left > workers.start_cost:
            workers.start()
        if workers.started and len(points) > 1 and self.cost * len(points) > workers.call_cost:
            values = self._on_workers(points)
        else:
            values = self._timed(points)
        self.count += len(points)
        self.report(completed=self.count, total=max(self.expected, self.count))
        return values

    def _timed(self, points: Array) -> Array:
        started = time.perf_counter()
        values = self.workers.function(points)
        self._timed_seconds += time.perf_counter() - started
        self._timed_points += len(points)
        return values

    def _on_workers(self, points: Array) -> Array:
        shares = np.array_split(points, min(self.workers.count, len(points)))
        values = np.vstack(list(self.workers.map(shares)))
        if self._checked:
            return values
        self._checked = True
        here = self.workers.function(points[:_POINTS_CHECKED])
        if not np.allclose(here, values[:_POINTS_CHECKED], rtol=_AGREEMENT, atol=_AGREEMENT, equal_nan=True):
            raise InputError(
                "Your functions gave other results in parallel than alone, as they do if all calls share a scratch "
                "file. Give each call its own, or work inside `with joblib.parallel_config(n_jobs=1):` and pass "
                "cores=1 to pmi.sample."
            )
        return values
