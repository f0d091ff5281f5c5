"""When a batch of points is worth sending to workers, judged from the measured cost of an evaluation."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._runtime.admission import Admission, ParallelMismatch, Witness
from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.progress import Report, report_nothing
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._runtime.tolerance import agree_to_rounding
from pymc_indirect._runtime.workers import LEAST_START_COST, Workers
from pymc_indirect._typing import Array

POINTS_CHECKED = 2
"""So many points of the first batch that workers share are repeated alone."""

Agreement = Callable[[Array, Array, Array], bool]
"""From a point and two results there, to whether they count as the same."""

_MEMORY = 0.97
"""The weight that each new point leaves to earlier timings, since costs differ between regions."""

_SLOW_SECONDS = 0.01
"""An evaluation that takes this long is a task of its own, so that it is kept as soon as it ends."""

# A chunk is about a quarter of a second's work, so that progress shows and Ctrl-C loses little. For quick functions
# the overhead of a chunk matters more, so theirs may be larger. For slow ones, several for each worker keep all busy.
_CHUNK_SECONDS = 0.25
_QUICK_SECONDS = 1e-4
_SMALLEST_CHUNK = 4
_LARGEST_CHUNK = 150
_LARGEST_QUICK_CHUNK = 2000


@dataclass
class Experience:
    """What is known of a function from its calls so far."""

    calls: int = 0
    compared: int = 0
    """The calls that were spent on comparing workers' results with those of a call alone."""
    points: float = 0.0
    seconds: float = 0.0
    agrees_in_parallel: bool = False
    crashes: bool = False

    def add(self, points: int, seconds: float) -> None:
        self.calls += 1
        if self.calls > 1:  # the first may have compiled something
            kept = _MEMORY**points
            self.points = kept * self.points + points
            self.seconds = kept * self.seconds + seconds

    @property
    def cost(self) -> float:
        """Seconds for one evaluation on one core."""
        return self.seconds / max(self.points, 1)


class Finished(NamedTuple):
    """Some points of a batch."""

    rows: Array
    values: Array | Lost
    seconds: float
    """For each point."""


def _timed(function: Callable[[Array], Array], points: Array) -> tuple[Array, float]:
    started = time.perf_counter()
    return function(points), time.perf_counter() - started


class PointAdmission(Admission):
    """For workers that evaluate ``function`` on rows of points, and say how long it took."""

    def __init__(self, function: Callable[[Array], Array], agreement: Agreement | None = None) -> None:
        super().__init__(partial(_timed, function))
        self.agreement = agreement or (lambda point, first, second: agree_to_rounding(first, second))

    def works(self, result: Any) -> bool:
        return bool(np.isfinite(result[0]).any())

    def agree(self, witness: Witness, result: Any) -> bool:
        return all(map(self.agreement, witness.task, witness.result[0], result[0]))

    def rely_on(self, point: Array, value: Array) -> None:
        """Make an evaluation that is known to be true the witness."""
        self.witness = Witness(point[None], (value.reshape(1, -1), 0.0))


class Spreading:
    """Evaluates batches of points, and starts workers once their cost and the ``expected`` number justify it.

    Attributes
    ----------
    count
        The points evaluated so far.
    isolated
        Whether every evaluation must run in another process, because it may crash or must be timed.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        expected: int,
        *,
        n_jobs: int | None = None,
        report: Report = report_nothing,
        timeout: float | None = None,
        experience: Experience | None = None,
        admission: PointAdmission | None = None,
    ) -> None:
        self.function = function
        self.expected = expected
        self.report = report
        self.experience = experience or Experience()
        self.admission = admission or PointAdmission(function)
        self.count = 0
        self.isolated = timeout is not None or self.experience.crashes
        self._n_jobs = n_jobs
        self._timeout = timeout
        self._stack = ExitStack()
        self._threads = ExitStack()

    def __enter__(self) -> Self:
        self._threads.enter_context(one_blas_thread())  # as on workers, so that results do not depend on where they ran
        return self

    def __exit__(self, *error: Any) -> None:
        with self._threads:
            self.restart()

    def restart(self) -> None:
        """End the workers. New ones start when they are needed."""
        self._stack.close()
        vars(self).pop("workers", None)

    @cached_property
    def workers(self) -> Workers:
        return self._stack.enter_context(Workers(self.admission.function, self._n_jobs, self._timeout, self.admission))

    @property
    def cost(self) -> float:
        return self.experience.cost

    @property
    def is_parallel(self) -> bool:
        """Whether several workers have been started."""
        return "workers" in vars(self) and self.workers.started and self.workers.count > 1

    def chunk(self) -> int:
        """How many points to evaluate between two reports of progress."""
        largest = _LARGEST_CHUNK if self.cost > _QUICK_SECONDS else _LARGEST_QUICK_CHUNK
        return self.workers.count * int(np.clip(_CHUNK_SECONDS / max(self.cost, TINY), _SMALLEST_CHUNK, largest))

    def advance(self, points: int) -> None:
        self.count += points
        self.report(completed=self.count, total=max(self.expected, self.count))

    def uses_workers(self, points: int) -> bool:
        """Whether a batch of this size would go to workers. They are started if so."""
        seconds = self.cost * points
        seconds_left = max(self.cost * (self.expected - self.count), seconds)
        if self.isolated:
            self.workers.start(self.cost, isolated=True)
            return True
        if "workers" not in vars(self) and seconds_left < LEAST_START_COST:
            return False
        workers = self.workers
        if seconds > workers.call_cost and seconds_left > workers.start_cost:
            workers.start(max(self.cost, min(seconds, _CHUNK_SECONDS)))
        return workers.started and seconds > workers.call_cost

    def as_completed(self, points: Array, *, singly: bool = False) -> Iterator[Finished]:
        """The points' values. With ``singly``, each evaluation that runs here is passed on as soon as it ends."""
        rows = np.arange(len(points))
        while len(rows) and not self.uses_workers(len(rows)):
            size = 1 if singly or not self.experience.points or self.cost > _SLOW_SECONDS else len(rows)
            values, seconds = _timed(self.function, points[rows[:size]])
            self.experience.add(size, seconds)
            self.admission.note(points[rows[:1]], (values[:1], seconds))
            yield Finished(rows[:size], values, seconds / size)
            self.advance(size)
            rows = rows[size:]
        if not len(rows):
            return

        one_a_task = self.isolated or self.cost > _SLOW_SECONDS
        shares = np.array_split(rows, len(rows) if one_a_task else min(self.workers.count, len(rows)))
        together: dict[int, Array] = {}
        for finished in self._on_workers(points, shares):
            if not isinstance(finished.values, Lost):
                together[int(finished.rows[0])] = finished.values[0]
            yield finished
            self.advance(len(finished.rows))
        if not self.experience.agrees_in_parallel and len(together) > 1 and self.is_parallel:
            self._compare(points, together)

    def _on_workers(self, points: Array, shares: list[Array]) -> Iterator[Finished]:
        suspects: list[Array] = []
        for position, result in self.workers.as_completed([points[share] for share in shares]):
            share = shares[position]
            if not isinstance(result, Lost):
                self.experience.add(len(share), result[1])
                yield Finished(share, result[0], result[1] / len(share))
            elif len(share) > 1:
                suspects += np.split(share, len(share))
            else:
                self.isolated = self.experience.crashes = True
                yield Finished(share, result, np.nan)
        if suspects:
            yield from self._on_workers(points, suspects)

    def _compare(self, points: Array, together: dict[int, Array]) -> None:
        self.experience.agrees_in_parallel = True
        middle = max(len(together) - POINTS_CHECKED, 0) // 2  # these surely ran beside others
        for row in sorted(together)[middle : middle + POINTS_CHECKED]:
            alone = self.function(points[[row]])[0]
            self.experience.compared += 1
            if not self.admission.agreement(points[row], alone, together[row]):
                self.experience.agrees_in_parallel = False
                raise ParallelMismatch(
                    "Your functions gave other results in parallel than alone, as they do if all calls share a scratch "
                    "file. Give each call its own, or work inside `with joblib.parallel_config(n_jobs=1):` and pass "
                    "cores=1 to pmi.sample."
                )
