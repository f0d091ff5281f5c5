"""Weak identification: a Jacobian that is small beside its own sampling error (Olea and Pflueger, 2013)."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.noise import Noise
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

_WEAK_SIGNAL = 9
"""With one statistic, a first-stage F below 1 plus this is weak (Staiger and Stock, 1997). With q, the bar falls as
1 / sqrt(q), as the noise in F does (Mikusheva and Sun, 2022)."""

_LOADING = 0.3
"""A weak direction involves the parameters that it moves by this share of the largest move, in standard errors."""

_OPPOSED_SHARE = 0.1
"""A Jacobian can be near zero by chance only if some rows, with this share of the others' pull, go the other way."""


def weakly_identified(near: Neighbourhood, noises: Sequence[Noise]) -> Array:
    """Marks the coordinates. Only the Jacobian of per-observation moments has a sampling error that can be measured."""
    noises = [noise.by_larger_dimension for noise in noises if noise.has_rows]
    if not noises or near.problem.jagged:
        return np.zeros(len(near.errors), dtype=bool)
    root = _steady_root(near, noises)
    weighted = root @ near.local.jacobian
    hessian = weighted.T @ weighted + near.other_hessian
    axes = near.axes @ linalg.inverse_root(near.axes.T @ hessian @ near.axes).T

    spare = max(sum(len(noise.columns) for noise in noises) - axes.shape[1], 0)

    def weak_moves(errors: list[Array]) -> Array:
        """Sampling error in the Jacobian adds the share 1 / F to the Hessian on average."""
        weighted_errors = [
            root[np.ix_(noise.columns, noise.columns)] @ one for noise, one in zip(noises, errors, strict=True)
        ]
        stacked = np.vstack([one.reshape(-1, len(axes)) for one in weighted_errors]) @ axes
        inverse_f, directions = np.linalg.eigh(stacked.T @ stacked)
        moves = axes @ directions
        bar = 1 / (1 + _WEAK_SIGNAL / np.sqrt(1 + spare))
        for i in np.flatnonzero(inverse_f > bar):
            # Error that other moves can absorb leaves the Jacobian's rank alone, as do a first stage's controls.
            others = weighted @ np.delete(moves, i, axis=1)
            for noise, one in zip(noises, weighted_errors, strict=True):
                inverse_f[i] -= np.square(one @ moves[:, i] @ others[noise.columns]).sum()
        return moves[:, inverse_f > bar]

    moves = weak_moves([noise.jacobian_errors for noise in noises])
    if moves.size and any(noise.has_partial_sums for noise in noises):
        moves = weak_moves([noise.fine_jacobian_errors for noise in noises])
    if not moves.size:
        return np.zeros(len(near.errors), dtype=bool)

    # Rows that all pull one way, as in least squares, cannot cancel, however much they differ in size.
    pulls = np.vstack([_pulls(noise, root[np.ix_(noise.columns, noise.columns)], moves) for noise in noises])
    can_cancel = -np.minimum(pulls, 0).sum(axis=0) > _OPPOSED_SHARE * np.maximum(pulls, 0).sum(axis=0)
    in_errors = np.abs(moves[:, can_cancel]) / np.maximum(near.errors, TINY)[:, None]
    return (in_errors > _LOADING * in_errors.max(axis=0)).any(axis=1)


def _steady_root(near: Neighbourhood, noises: Sequence[Noise]) -> Array:
    """A root of the weights. Those of many moments favour whatever happens to vary little, and so magnify the noise."""
    root = near.local.root.copy()
    for noise in noises:
        if noise.has_many_moments:
            share = min(noise.leverage, 1.0)
            shrunken = (1 - share) * noise.variance + share * np.diag(np.diag(noise.variance))
            root[np.ix_(noise.columns, noise.columns)] = linalg.root(noise.blocks[0].scale * linalg.inverse(shrunken))
    return root


def _pulls(noise: Noise, root: Array, moves: Array) -> Array:
    """Each row's share of the Hessian J'WJ along each of the ``moves``."""
    changes = noise.near.local.jacobian[noise.columns] @ moves
    weighted = root.T @ root @ changes
    pulls = np.tile((changes * weighted).sum(axis=0) / noise.count, (noise.count, 1))
    for k, slopes in noise.slopes():
        along = slopes @ weighted
        pulls += (along - along.mean(axis=0)) * moves[k] / np.sqrt(noise.count)
    return pulls
