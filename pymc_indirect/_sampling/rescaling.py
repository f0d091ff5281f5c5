"""The linear map that gives quasi-posterior draws the estimator's variance.

With H the blocks' curvature, M the variance of their score and P the precision of everything else, the draws
have variance V = (H + P)^-1 and their centre has variance V (M + P) V. Without P this is equation 7 of
Kormilitsina and Nekipelov (2016). Where H and M vanish it is V, so a prior keeps its spread.
"""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics.linalg import symmetric_power
from pymc_indirect._typing import Array

# A direction in which the blocks supply less than this share of the precision is left as it is.
_UNINFORMED = 0.005

_LEAST_SINGULAR_VALUE = 1e-14


@dataclass(frozen=True)
class Geometry:
    """Coordinates u in which V is the identity, restricted to the directions that the blocks inform."""

    to_u: Array
    from_u: Array
    variance: Array
    """The eigenvalues of the corrected variance, along the axes of u."""
    raw: Array
    """V."""

    @classmethod
    def of(cls, weighted_jacobian: Array, score_root: Array, other_root: Array) -> "Geometry":
        """H = J'J, M = J' L L' J and P = C'C for J = ``weighted_jacobian``, L = ``score_root``, C = ``other_root``."""
        system = np.vstack([weighted_jacobian, other_root])
        norms = np.linalg.norm(system, axis=0)
        left, values, right = np.linalg.svd(system / norms, full_matrices=False)
        values = np.maximum(values, _LEAST_SINGULAR_VALUE)
        whiten = (right.T * values) * norms[:, None]
        colour = (right / values[:, None]) / norms
        data = left[: len(weighted_jacobian)]
        shares, axes = np.linalg.eigh(data.T @ data)
        axes, shares = axes[:, shares > _UNINFORMED], shares[shares > _UNINFORMED]
        score = score_root.T @ data @ axes
        # 1 - shares would lose a small prior term to rounding.
        other = left[len(weighted_jacobian) :] @ axes
        _, spreads, rotation = np.linalg.svd(np.vstack([score, other]), full_matrices=False)
        axes = axes @ rotation.T
        return cls(to_u=whiten @ axes, from_u=axes.T @ colour, variance=spreads**2, raw=colour.T @ colour)


def rescale(points: Array, geometry: Geometry, optimum: Array) -> Array:
    """Give ``points`` the corrected variance.

    V is known from the Jacobian, and the draws' own covariance is used only to standardise them: equation 7 would
    square its Monte Carlo error, and leak it from wide directions into narrow ones. Spread beyond V, from long
    tails, is kept. Draws shrink towards ``optimum``, since the mean of a far wider cloud is too crude a centre.
    """
    if not len(geometry.variance):
        return points
    u = (points - optimum) @ geometry.to_u
    mean = u.mean(axis=0)
    covariance = np.atleast_2d(np.cov(u.T))
    values, vectors = np.linalg.eigh(covariance)
    shrink = np.minimum(np.sqrt(geometry.variance), 1.0)
    excess = (vectors * np.maximum(values - 1, 0)) @ vectors.T * np.outer(shrink, shrink)
    spread = np.sqrt(geometry.variance + np.diag(excess))
    target = (np.diag(geometry.variance) + excess) / np.outer(spread, spread)
    standard = (u - mean) @ symmetric_power(covariance, -0.5)
    corrected = shrink * mean + standard @ symmetric_power(target, 0.5) * spread
    return points + (corrected - u) @ geometry.from_u
