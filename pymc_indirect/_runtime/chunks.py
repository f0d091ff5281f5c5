"""Long runs as numbered chunks: spread over workers, kept in a checkpoint folder, and resumed."""

import time
from collections.abc import Callable, Iterator

from pymc_indirect._messages import inform
from pymc_indirect._runtime.checkpoints import Checkpoint, Chunk, agree
from pymc_indirect._runtime.workers import Workers, lost_a_worker

_MOST_RESTARTS = 3
"""Workers that die more often than this probably do so because of the task."""

FEWEST_CHUNKS = 50
"""A run is cut into at least this many chunks, so that workers stay evenly loaded and a crash loses little."""


def run_chunks(
    function: Callable[[int], Chunk],
    count: int,
    n_jobs: int | None,
    checkpoint: Checkpoint,
    verify: Callable[[int, Chunk], None] | None = None,
) -> Iterator[tuple[int, Chunk]]:
    """Every chunk once, with its number, stored ones first.

    The first stored chunk is computed again, and ``verify`` sees each of them, before anything is written.
    """
    pending = []
    seconds = None
    for number in range(count):
        chunk = checkpoint.load(number)
        if chunk is None:
            pending.append(number)
            continue
        if seconds is None:
            fresh, seconds = _timed(function, number)
            if fresh.keys() != chunk.keys() or not all(agree(fresh[key], chunk[key]) for key in fresh):
                raise checkpoint.mismatch("repeating a stored part gives other results")
        if verify:
            verify(number, chunk)
        yield number, chunk
    if len(pending) < count:
        inform(f"Resuming: {count - len(pending)} of {count} parts were in the checkpoint.")

    restarts = 0
    while pending:
        with Workers(function, n_jobs) as workers:
            # One chunk here compiles whatever forked workers then inherit, and shows whether they will pay.
            if seconds is None and workers.local and (workers.forks or n_jobs is None):
                chunk, seconds = _timed(function, pending[0])
                checkpoint.save(pending[0], chunk)
                yield pending.pop(0), chunk
            requested = n_jobs or not workers.local
            worthwhile = (seconds or 0) * len(pending) > workers.start_cost
            if pending and (requested or worthwhile):
                workers.start()
            try:
                for chunk in workers.map(list(pending)):
                    checkpoint.save(pending[0], chunk)
                    yield pending.pop(0), chunk
            except BaseException as error:
                restarts += 1
                if not lost_a_worker(error) or restarts > _MOST_RESTARTS:
                    raise
                inform("A worker was lost; its part of the run is repeated.")


def _timed(function: Callable[[int], Chunk], number: int) -> tuple[Chunk, float]:
    started = time.perf_counter()
    with Workers(function, 1):
        return function(number), time.perf_counter() - started
