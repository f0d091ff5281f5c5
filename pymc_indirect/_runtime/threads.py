"""Threads for compiled kernels, and the limit on those of BLAS."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._typing import Array

# Starting a thread costs about a tenth of a millisecond, so a call, and each thread's share of it, must take longer.
_SHORTEST_THREADED_CALL = 1.5e-3
_SHORTEST_SHARE = 7e-4


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded BLAS rounds differently, and is slower on small matrices than one thread."""
    threaded = [(library, n) for library in _blas_libraries() if (n := library.get_num_threads()) != 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, threads in threaded:
            library.set_num_threads(threads)


@cache
def _cores() -> int:
    return joblib.cpu_count()


def on_threads(kernel: Callable[..., Any], *batches: Array, seconds: float) -> Any:
    """``kernel`` on shares of the batches' leading axis, if about ``seconds`` of work are enough to repay threads.

    The kernel returns an array or a tuple of arrays. The threads end with the call, which keeps forking safe; numba's
    own thread pools do not.
    """
    if seconds < _SHORTEST_THREADED_CALL or inside_task():
        return kernel(*batches)
    threads = min(len(batches[0]), _cores(), int(seconds / _SHORTEST_SHARE))
    if threads < 2:
        return kernel(*batches)

    first, *others = zip(*(np.array_split(batch, threads) for batch in batches), strict=True)
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(copy_context().run, kernel, *share) for share in others]
        parts = [kernel(*first), *(future.result() for future in futures)]
    if isinstance(parts[0], tuple):
        return tuple(np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return np.concatenate(parts)
