"""A dynamic panel's estimate under fixed weights, in closed form. Checks, tests and the priors' scale rest on it."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect import checks
from pymc_indirect.errors import InputError, SingularCovarianceError
from pymc_indirect.typing import Array

from ._panel_equations import FEWER_INSTRUMENTS, Equations, independent_columns

_EXACT_FIT = 1e-11
"""Residuals below this share of the outcome's size are rounding error."""

_SINGULAR = 1e-12
"""Eigenvalues of a correlation matrix below this count as zero."""


def matrix_root(matrix: Array, *, inverse: bool = False) -> Array:
    """R with R'R the matrix or its inverse, whatever the units of its rows. R has as many rows as it has rank."""
    scales = np.sqrt(np.diag(matrix))
    scales = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    roots, vectors = np.sqrt(values[values > _SINGULAR]), vectors[:, values > _SINGULAR]
    return (vectors / roots).T / scales if inverse else (vectors * roots).T * scales


def response(zx: Array, weights_root: Array) -> Array:
    """(X'Z W Z'X)^-1 X'Z W, which turns the mean of Z'y into the estimate."""
    weighted = weights_root @ zx
    norms = np.linalg.norm(weighted, axis=0)
    return np.linalg.pinv(weighted / norms) @ weights_root / norms[:, None]


def estimate_under(equations: Equations, weights: Array) -> tuple[Array, Array]:
    """The coefficients that minimise the criterion, and their robust covariance."""
    to_estimate = response(equations.zx, matrix_root(weights))
    coefficients = to_estimate @ equations.zy
    influence = equations.rows(coefficients) @ to_estimate.T / len(equations.outcome)
    return coefficients, influence.T @ influence


def one_step_weights(equations: Equations, covariance: Array, regressors: Sequence[str], label: str) -> Array:
    """The inverse of ``covariance``, which is Z'HZ / n, if the instruments identify the coefficients."""
    remedy = "; or, if a column is far from zero, subtract a constant from it"
    checks.independent(covariance, equations.structure.instruments, label, remedy)
    root = matrix_root(covariance, inverse=True)
    identified = independent_columns(root @ equations.zx)
    if not identified.all():
        names = np.array([*regressors, *equations.structure.time_effects])
        raise InputError(
            f"{label}: the instruments do not identify the coefficient of {checks.quoted(names[~identified])}. Add "
            "instruments that predict it, or drop it."
        )
    return root.T @ root


def check_moments(equations: Equations, weights: Array, covariance: Array, label: str, *, efficient: bool) -> None:
    """Refuse moments that do not vary at the one-step estimate; and for ``efficient`` weights, a singular Sigma."""
    names = np.array(equations.structure.instruments)
    rows = equations.rows(estimate_under(equations, weights)[0])
    sigma = rows.T @ rows / len(rows)
    residual_sizes = np.sqrt(np.diag(sigma) / np.diag(covariance))
    if (is_exact := residual_sizes <= _EXACT_FIT * np.abs(equations.outcome).max()).any():
        raise SingularCovarianceError(
            f"{label}: the equations of the instruments {checks.quoted(names[is_exact])} fit exactly, so their "
            "variance is unknown. Drop any period that has a single unit, and any regressor that defines the outcome."
        )
    if efficient and (rank := len(matrix_root(sigma))) < len(names):
        raise SingularCovarianceError(
            f"{label}: the covariance of the {len(names)} moments has rank {rank}, as when some periods have few "
            f"units, so there are no two-step weights. {FEWER_INSTRUMENTS} Or drop those periods, or pass steps=1."
        )
