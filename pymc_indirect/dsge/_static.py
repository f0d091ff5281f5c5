"""Linear equations in the steady state, which a unit root makes singular."""

import numpy as np
from scipy.linalg import lapack

from pymc_indirect._typing import Array

_SINGULAR = 1e-13
"""The reciprocal condition number, after scaling, below which a direction counts as free."""

_NEARLY_SINGULAR = 1e-10
"""The same at a point that a search has found, which is exact only to its tolerance."""


def _equilibrated(matrix: Array) -> tuple[Array, Array, Array]:
    """With rows and columns scaled to a largest entry of one, and those scales."""
    rows = np.abs(matrix).max(axis=1, initial=0.0)
    rows = np.where(rows > 0, rows, 1.0)
    columns = np.abs(matrix / rows[:, None]).max(axis=0, initial=0.0)
    columns = np.where(columns > 0, columns, 1.0)
    return matrix / rows[:, None] / columns, rows, columns


def solve_static(matrix: Array, constants: Array) -> Array:
    """The solution; or a short one of least squares, if the matrix is singular or not square."""
    scaled, rows, columns = _equilibrated(matrix)
    if matrix.shape[0] == matrix.shape[1]:
        factor, pivots, zero_pivot = lapack.dgetrf(scaled)
        if not zero_pivot and lapack.dgecon(factor, np.abs(scaled).sum(axis=0).max())[0] > _SINGULAR:
            return lapack.dgetrs(factor, pivots, constants / rows)[0] / columns
    return np.linalg.lstsq(scaled, constants / rows, rcond=_SINGULAR)[0] / columns


def is_singular(matrix: Array) -> bool:
    values = np.linalg.svd(_equilibrated(matrix)[0], compute_uv=False)
    return bool(values[-1] <= _NEARLY_SINGULAR * values[0])
