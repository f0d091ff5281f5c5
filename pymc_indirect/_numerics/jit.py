"""How numba compiles the kernels, and the glue around users' functions."""

from collections.abc import Callable
from typing import Any

import numba


def _cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that keeps compiled code on disk, where there is a folder that it may write to."""

    def compile_kernel(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # a read-only installation, and no writable home
            return numba.njit(nogil=True, error_model="numpy", **options)(function)

    return compile_kernel


# Unless told otherwise a function inherits its caller's fast-math flags, and PyTensor's let LLVM fold away the
# tests for NaN by which failures are found.
strict_jit = numba.njit(fastmath=False)

# Reassociation lets sums use SIMD; the other fast-math flags would lose NaNs.
kernel = _cached(fastmath={"reassoc", "contract"})

# For loops of a few elements, setting up SIMD costs more than it saves.
short_loops = _cached(fastmath=False)

# A recursion cannot use SIMD, but gains from fused multiply-adds.
recursion = _cached(fastmath={"contract"})
