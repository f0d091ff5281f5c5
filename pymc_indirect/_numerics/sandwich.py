"""The variance of an extremum estimator, H^-1 M H^-1 (Hansen, 1982; White, 1982).

With J the Jacobian of the statistics, R the root of their weights and V their variance, H = J'R'R J + C'C and
M = J'R'R V R'R J + S'S. C is a root of the Hessian of all other terms, and S one of the variance of their score.
"""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._typing import Array

_PSEUDO_INVERSE_CUTOFF = 1e-15
"""Callers remove unidentified directions beforehand, so nothing but rounding error is cut."""


@dataclass(frozen=True)
class Sandwich:
    covariance: Array
    inverse_hessian: Array
    response: Array
    """The change in the estimate for a change in the statistics."""

    def along(self, directions: Array) -> "Sandwich":
        """In the original coordinates, if this one is in moves along the columns of ``directions``."""
        return Sandwich(
            covariance=directions @ self.covariance @ directions.T,
            inverse_hessian=directions @ self.inverse_hessian @ directions.T,
            response=directions @ self.response,
        )


def sandwich(
    *,
    hessian_root: Array,
    score_root: Array,
    jacobian: Array | None = None,
    root: Array | None = None,
    variance: Array | None = None,
    negative_hessian: Array | None = None,
) -> Sandwich:
    """Through a pseudo-inverse of H's root, since forming H would square a poor scaling of the weights.

    A likelihood has no ``jacobian``. ``negative_hessian`` is a part of H that no root can hold, as a penalty may have.
    """
    size = hessian_root.shape[1]
    if jacobian is None or root is None or variance is None:
        jacobian, root, variance = np.empty((0, size)), np.empty((0, 0)), np.empty((0, 0))
    solve = np.linalg.pinv(np.vstack([root @ jacobian, hessian_root]), rcond=_PSEUDO_INVERSE_CUTOFF)
    inverse_hessian = solve @ solve.T
    if negative_hessian is not None:
        adjustment = np.linalg.pinv(np.eye(size) + inverse_hessian @ negative_hessian)
        solve, inverse_hessian = adjustment @ solve, adjustment @ inverse_hessian
    response = -solve[:, : len(root)] @ root
    from_scores = inverse_hessian @ score_root.T
    return Sandwich(response @ variance @ response.T + from_scores @ from_scores.T, inverse_hessian, response)
