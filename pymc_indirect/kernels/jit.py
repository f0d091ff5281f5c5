"""How numba compiles the glue around users' functions."""

import numba

# Unless told otherwise a function inherits its caller's fast-math flags, and PyTensor's let LLVM fold away the
# tests for NaN by which failures are found.
strict_jit = numba.njit(fastmath=False)
