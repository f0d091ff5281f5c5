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
    def of(cls, weighted_slope: Array, score_root: Array, other_root: Array) -> "Geometry":
        """H = J'J, M = J' L L' J and P = C'C for J = ``weighted_slope``, L = ``score_root``, C = ``other_root``."""
        system = np.vstack([weighted_slope, other_root])
        norms = np.linalg.norm(system, axis=0)
        left, values, right = np.linalg.svd(system / norms, full_matrices=False)
        values = np.maximum(values, 1e-14)
        whiten, colour = (right.T * values) * norms[:, None], (right / values[:, None]) / norms
        data = left[: len(weighted_slope)]
        shares, axes = np.linalg.eigh(data.T @ data)
        axes, shares = axes[:, shares > _UNINFORMED], shares[shares > _UNINFORMED]
        score = score_root.T @ data @ axes
        # 1 - shares would lose a small prior term to rounding.
        other = left[len(weighted_slope) :] @ axes
        _, spreads, turn = np.linalg.svd(np.vstack([score, other]), full_matrices=False)
        axes = axes @ turn.T
        return cls(whiten @ axes, axes.T @ colour, spreads**2, colour.T @ colour)


def rescale(points: Array, geometry: Geometry, optimum: Array) -> Array:
    """Give ``points`` the corrected variance.

    V is known from the slope, and the draws' own covariance is used only to standardise them: equation 7 would
    square its Monte Carlo error, and leak it from wide directions into narrow ones. Spread beyond V, from long
    tails, is kept. Draws shrink towards ``optimum``, since the mean of a far wider cloud is too crude a centre.
    """
    if not len(geometry.variance):
        return points
    u = (points - optimum) @ geometry.to_u
    mean, covariance = u.mean(axis=0), np.atleast_2d(np.cov(u.T))
    values, vectors = np.linalg.eigh(covariance)
    shrink = np.minimum(np.sqrt(geometry.variance), 1.0)
    excess = (vectors * np.maximum(values - 1, 0)) @ vectors.T * np.outer(shrink, shrink)
    spread = np.sqrt(geometry.variance + np.diag(excess))
    target = (np.diag(geometry.variance) + excess) / np.outer(spread, spread)
    standard = (u - mean) @ symmetric_power(covariance, -0.5)
    return points + (shrink * mean + standard @ symmetric_power(target, 0.5) * spread - u) @ geometry.from_u


def reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Fold points back into a box. A spread far wider than the box becomes uniform on it."""
    out = points.copy()
    for j in np.flatnonzero(((points <= lower) | (points >= upper)).any(axis=0)):
        x, low, high = points[:, j], lower[j], upper[j]
        if np.isfinite(high - low):
            folded = high - np.abs((x - low) % (2 * (high - low)) - (high - low))
        else:
            folded = low + np.abs(x - low) if np.isfinite(low) else high - np.abs(high - x)
        out[:, j] = np.clip(folded, np.nextafter(low, high), np.nextafter(high, low))
    return out
