"""How numba compiles the kernels, and the glue around users' functions."""

import numba

# Unless told otherwise a function inherits its caller's fast-math flags, and PyTensor's let LLVM fold away the
# tests for NaN by which failures are found.
strict_jit = numba.njit(fastmath=False)

# Reassociation lets sums use SIMD; the other fast-math flags would lose NaNs.
kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})

# For loops of a few elements, setting up SIMD costs more than it saves.
short_loops = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=False)


# A recursion cannot use SIMD, but gains from fused multiply-adds.
recursion = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
