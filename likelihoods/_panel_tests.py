"""Specification tests of a dynamic panel, from its equations."""

import numpy as np

from pymc_indirect import ChiSquareTest, NormalTest
from pymc_indirect.typing import Array

from ._panel_equations import Equations, independent_columns
from ._panel_one_step import matrix_root, response


def serial_test(
    equations: Equations, weights: Array, coefficients: Array, covariance: Array, order: int, null: str
) -> NormalTest:
    """The test of Arellano and Bond (1991), for an estimate under ``weights`` that has this ``covariance``."""
    structure = equations.structure
    residuals = equations.residuals(coefficients)
    residuals[:, structure.differenced :] = 0.0
    lagged = np.zeros_like(residuals)
    lagged[:, order : structure.differenced] = residuals[:, : max(structure.differenced - order, 0)]
    products = (residuals * lagged).sum(axis=1)
    if not products.any():
        return NormalTest(np.nan, null, f"no unit has two differenced equations {order} periods apart")

    # The sum of the products varies by itself, through the estimate, and by the covariance of the two.
    slopes = np.einsum("ie,iek->k", lagged, equations.regressors)
    with_moments = products @ structure.products(equations.entries, residuals) / len(products)
    with_estimate = response(equations.zx, matrix_root(weights)) @ with_moments
    variance = products @ products - 2 * slopes @ with_estimate + slopes @ covariance @ slopes
    if not variance > 0:
        return NormalTest(np.nan, null, "the estimate of its variance is not positive")
    return NormalTest(float(products.sum() / np.sqrt(variance)), null)


def difference_test(equations: Equations, sigma: Array, doubted: Array, null: str) -> ChiSquareTest:
    """Hansen's statistic less its value without the ``doubted`` instruments. Under one Sigma it cannot be negative."""
    count = int(doubted.sum())
    if not count:
        return ChiSquareTest(np.nan, 0, null, "there are no such instruments")
    with_all, all_df, _ = _hansen(equations, sigma, np.ones_like(doubted))
    without, df, rank = _hansen(equations, sigma, ~doubted)
    # A coefficient that only the doubted instruments identify uses one of them up, and leaves the rest to be tested.
    if not rank or all_df <= df:
        return ChiSquareTest(np.nan, count, null, "the coefficients are not identified without these instruments")
    return ChiSquareTest(max(with_all - without, 0.0), all_df - df, null)


def _hansen(equations: Equations, sigma: Array, used: Array) -> tuple[float, int, int]:
    """The least criterion under efficient weights, its degrees of freedom, and how many coefficients it identifies."""
    whiten = matrix_root(sigma[np.ix_(used, used)], inverse=True)
    zy, zx = whiten @ equations.zy[used], whiten @ equations.zx[used]
    basis = np.linalg.qr(zx[:, independent_columns(zx)])[0]
    misfit = zy - basis @ (basis.T @ zy)
    return len(equations.outcome) * float(misfit @ misfit), len(whiten) - basis.shape[1], basis.shape[1]
