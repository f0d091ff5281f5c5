"""Symmetric matrices whose rows may be in very different units.

Ranks, roots and inverses scale to a unit diagonal first, so that they do not depend on the units.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

SINGULAR = 1e-12
"""Eigenvalues of a correlation matrix below this count as zero."""

RANK_TOLERANCE = 1e-6
"""Singular values of a Jacobian with unit columns count as zero below this; finite differences resolve no less."""

_RELATION_LOADING = 1e-4
"""A row whose entry in a unit null vector is below this is in the relation through rounding error only."""

_NULL_SPACE_LOADING = 1e-3
"""The same for a column of a Jacobian, which is less precise."""

_NNLS_ITERATIONS = 10_000


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """SciPy's, without its cost in the usual case of one block."""
    return blocks[0].copy() if len(blocks) == 1 else block_diag(*blocks)


def correlation(matrix: Array) -> tuple[Array, Array]:
    """The matrix with a unit diagonal, and the scales. Zero rows stay zero, with scale one."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.where(scales > 0, scales, 1.0)
    return matrix / scales / scales[:, None], scales


def root(matrix: Array, *, absolute: bool = False) -> Array:
    """R with R'R = ``matrix``. Negative eigenvalues count as zero, or by their ``absolute`` values."""
    unit, scales = correlation(matrix)
    values, vectors = np.linalg.eigh(unit)
    return np.sqrt(np.abs(values) if absolute else np.maximum(values, 0))[:, None] * vectors.T * scales


def inverse_root(matrix: Array) -> Array:
    """R with R'R a generalised inverse of ``matrix``. It has as many rows as the matrix has rank."""
    unit, scales = correlation(matrix)
    values, vectors = np.linalg.eigh(unit)
    keep = values > SINGULAR
    return (vectors[:, keep] / np.sqrt(values[keep])).T / scales


def inverse(matrix: Array) -> Array:
    factor = inverse_root(matrix)
    return factor.T @ factor


def symmetric_power(matrix: Array, power: float, floor: float = TINY) -> Array:
    """A power of a symmetric matrix, whose eigenvalues are first raised to at least ``floor``."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor) ** power) @ vectors.T


def congruence(source: Array, target: Array) -> Array:
    """A matrix T, as near the identity as their scales allow, with T' ``source`` T = ``target``."""
    unit, scales = correlation(source)
    mapping = symmetric_power(unit, -0.5, SINGULAR) @ symmetric_power(target / np.outer(scales, scales), 0.5, SINGULAR)
    return mapping * scales / scales[:, None]


def smallest_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(correlation(matrix)[0])[0])


def first_dependence(matrix: Array) -> list[int]:
    """Rows of a covariance that form its first exact linear relation; empty if there is none."""
    if smallest_eigenvalue(matrix) > SINGULAR:
        return []
    unit = correlation(matrix)[0]
    for size in range(1, len(unit) + 1):
        values, vectors = np.linalg.eigh(unit[:size, :size])
        if values[0] <= SINGULAR:
            break
    return np.flatnonzero(np.abs(vectors[:, 0]) > _RELATION_LOADING).tolist()


def column_space(matrix: Array, tolerance: float = RANK_TOLERANCE) -> tuple[Array, Array]:
    """Split the directions of a Jacobian into those that have an effect and those that have none.

    Returns a basis B of the first kind, such that ``matrix @ B`` has orthonormal columns, and a mask of the columns
    that are involved in the second kind.
    """
    norms = np.linalg.norm(matrix, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    # Rows of zeros make a wide matrix square, so that the decomposition includes its whole null space.
    padding = np.zeros((max(len(norms) - len(matrix), 0), len(norms)))
    _, values, directions = np.linalg.svd(np.vstack([matrix / norms, padding]), full_matrices=False)
    keep = values > tolerance
    in_null_space = np.linalg.norm(directions[~keep], axis=0) > _NULL_SPACE_LOADING
    return directions[keep].T / values[keep] / norms[:, None], in_null_space


def orthonormal_columns(matrix: Array) -> Array:
    """An orthonormal basis of the space that the columns of a Jacobian span."""
    return matrix @ column_space(matrix)[0]


def nearest_within(point: Array, normals: Array, slack: Array) -> tuple[Array, Array]:
    """The nearest u with normals @ u <= slack, and which rows bind; by Lawson and Hanson's reduction to NNLS.

    If there is no such u, the result is not finite or breaks some row.
    """
    norms = np.linalg.norm(normals, axis=1)
    excess = (normals @ point - slack) / norms
    if not (excess > 0).any():
        return point, excess > 0
    # If zero is feasible, the answer is no farther away than that.
    reachable = excess > (-np.linalg.norm(point) if (slack >= 0).all() else -np.inf)
    system = np.vstack([-(normals / norms[:, None])[reachable].T, excess[reachable] / excess.max()])
    multipliers = np.zeros(len(slack))
    multipliers[reachable] = nnls(system, np.eye(len(system))[-1], maxiter=_NNLS_ITERATIONS)[0]
    fitted = system @ multipliers[reachable]
    return point + excess.max() * fitted[:-1] / max(1 - fitted[-1], TINY), multipliers > 0
