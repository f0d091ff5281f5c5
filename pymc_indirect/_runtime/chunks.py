"""Long runs as numbered chunks: spread over workers, kept in a checkpoint folder, and resumed."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from pymc_indirect._messages import inform
from pymc_indirect._runtime.admission import Admission
from pymc_indirect._runtime.checkpoints import Checkpoint, Chunk, agree
from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.workers import Workers

FEWEST_CHUNKS = 50
"""A run is cut into at least this many chunks, so that workers stay evenly loaded and a crash loses little."""


class Job(Protocol):
    def __call__(self, number: int) -> Chunk: ...

    def parts(self, number: int) -> Sequence[Any]:
        """The smallest tasks that a chunk can be cut into, if it crashes its worker."""

    def run_part(self, part: Any) -> Any: ...

    def assemble(self, number: int, results: Sequence[Any]) -> Chunk:
        """The chunk from its parts' results, of which each that is ``Lost`` counts as a failure."""

    def has_failures(self, chunk: Chunk) -> bool: ...


class _Part(NamedTuple):
    part: Any


def _perform(job: Job, task: int | _Part) -> Any:
    return job.run_part(task.part) if isinstance(task, _Part) else job(task)


def run_chunks(
    job: Job, count: int, n_jobs: int | None, checkpoint: Checkpoint, verify: Callable[[int, Chunk], None] | None = None
) -> Iterator[tuple[int, Chunk]]:
    """Every chunk once, with its number, stored ones first.

    The first stored chunk is computed again, and ``verify(number, chunk)`` sees each, before anything is written.
    """
    with checkpoint.held():
        yield from _run_chunks(job, count, n_jobs, checkpoint, verify)


def _run_chunks(
    job: Job, count: int, n_jobs: int | None, checkpoint: Checkpoint, verify: Callable[[int, Chunk], None] | None
) -> Iterator[tuple[int, Chunk]]:
    admission = Admission(partial(_perform, job))
    pending = []
    seconds = None
    for number in range(count):
        chunk = checkpoint.load(number)
        if chunk is None:
            pending.append(number)
            continue
        if seconds is None:
            fresh, seconds = _timed(job, admission, number, isolated=job.has_failures(chunk))
            if fresh.keys() != chunk.keys() or not all(agree(fresh[key], chunk[key]) for key in fresh):
                raise checkpoint.mismatch("repeating a stored part gives other results")
        if verify:
            verify(number, chunk)
        yield number, chunk
    if len(pending) < count:
        inform(f"Resuming: {count - len(pending)} of {count} parts were in the checkpoint.")
    if not pending:
        return

    isolated = checkpoint.died_in_users_code
    with Workers(admission.function, n_jobs, admission=admission) as workers:
        # One chunk here compiles whatever forked workers then inherit, and shows whether they will pay.
        if seconds is None and workers.local and (workers.forks or n_jobs is None) and not isolated:
            with checkpoint.running_users_code():
                chunk, seconds = _timed(job, admission, pending[0])
            checkpoint.save(pending[0], chunk)
            yield pending.pop(0), chunk
        requested = n_jobs or not workers.local
        worthwhile = (seconds or 0) * len(pending) > workers.start_cost
        if requested or worthwhile or isolated:
            workers.start(seconds or 0.0, isolated=isolated)
        with checkpoint.running_users_code():
            for number, chunk in _completed(job, workers, pending):
                checkpoint.save(number, chunk)
                yield number, chunk


def _completed(job: Job, workers: Workers, numbers: list[int]) -> Iterator[tuple[int, Chunk]]:
    if numbers and workers.started and not workers.has_forked and workers.admission.witness is None:
        # Every new worker repeats the first task that works, so that should be a small one.
        list(workers.as_completed([_Part(job.parts(numbers[0])[0])]))
    lost = []
    for position, chunk in workers.as_completed(numbers):
        if isinstance(chunk, Lost):
            lost.append(numbers[position])
        else:
            yield numbers[position], chunk
    for number in sorted(lost):
        with Workers(workers.function, workers.count, admission=workers.admission) as careful:
            careful.start(isolated=True, only_forked=workers.has_forked)
            results = dict(careful.as_completed([_Part(part) for part in job.parts(number)]))
        yield number, job.assemble(number, [results[position] for position in sorted(results)])


def _timed(job: Job, admission: Admission, number: int, *, isolated: bool = False) -> tuple[Chunk, float]:
    started = time.perf_counter()
    with Workers(admission.function, 1, admission=admission) as workers:
        if isolated:
            workers.start(isolated=True)
        ((_, chunk),) = _completed(job, workers, [number])
    return chunk, time.perf_counter() - started
