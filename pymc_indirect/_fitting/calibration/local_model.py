"""The whole estimator, first step included, on moments that are linear in the parameters.

Arrays have a leading axis of replicates, which may have length one. Replicate 0 is the sample itself. Parameters are
moves from the estimate, in coordinates whose asymptotic covariance is the identity. Each replicate solves the
estimating equations for the value that they have in replicate 0, so the sample gives back its own estimate exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pymc_indirect._typing import Array

_STEP = 1e-4
"""Of the differences for equations whose weights move with the parameters."""

_MOST_DIFFERENCED = 8
"""With more parameters, all replicates take those differences from the sample. They only steer Newton's method."""

_ITERATIONS = 6

# Iterations end when steps are the first share of the largest move. A replicate has settled at the second.
_TOLERANCE = 1e-2
_SETTLED = 0.05

_RIDGE = 1e-10
"""Holds a block's first step still along the parameters that it does not see."""

_REPLICATED = ("t", "jacobian", "sigma", "slopes", "first_t")

Weighting = Literal["fixed", "two-step", "iterated", "cue"]
Equations = Callable[[Array], tuple[Array, Array]]
"""From moves to the equations' values, and their derivative with the weights held still."""


@dataclass(frozen=True)
class LocalBlock:
    """One block's standardised discrepancy t, and how its weights come about."""

    t: Array
    jacobian: Array
    weights: Array
    """In the sample, with the block's scale."""
    weighting: Weighting
    sigma: Array
    """The variance of t where the weights were computed."""
    slopes: Array
    """Its derivatives, with the parameters on the second axis."""
    to_weights: Callable[[Array], Array]
    first_t: Array
    """t where the weights were computed."""
    first_weights: Array | None
    """None for inverse variances."""
    curvature: Array | float = 0.0
    """Under continuous updating, what the variance's second derivatives add to the criterion's Hessian."""

    def sigma_at(self, moves: Array) -> Array:
        return self.sigma + _along(moves, self.slopes)

    def in_sample(self) -> "LocalBlock":
        """Replicate 0 alone."""
        return replace(self, **{name: getattr(self, name)[:1] for name in _REPLICATED})

    def partly(self, share: float) -> "LocalBlock":
        """With each replicate moved from the sample by only this share of its change."""
        fields = {name: getattr(self, name) for name in _REPLICATED}
        return self if share == 1 else replace(self, **{name: x[0] + share * (x - x[0]) for name, x in fields.items()})

    def first_step(self, count: int) -> Array:
        """The moves of the first-step estimate."""
        size = self.jacobian.shape[-1]
        variances, variance_slopes = (np.diagonal(one, axis1=-2, axis2=-1) for one in (self.sigma, self.slopes))

        def equations(moves: Array) -> tuple[Array, Array]:
            if self.first_weights is None:
                weighted = self.jacobian / (variances + _along(moves, variance_slopes))[:, :, None]
            else:
                weighted = self.first_weights @ self.jacobian
            hessian = weighted.mT @ self.jacobian
            ridge = _RIDGE * np.trace(hessian[0]) * np.eye(size)
            return _times(weighted.mT, self.first_t + _times(self.jacobian, moves)) + moves @ ridge, hessian + ridge

        def through_weights() -> Array:
            return -(self.jacobian * (self.first_t / variances**2)[:, :, None]).mT @ variance_slopes.mT

        return _solve(equations, count, size, through_weights if self.first_weights is None else None)[0]


def _along(moves: Array, slopes: Array) -> Array:
    """Each replicate's change for its move. The slopes have the parameters on their second axis."""
    if len(slopes) == 1:
        return np.tensordot(moves, slopes[0], 1)
    return np.einsum("hk,hk...->h...", moves, slopes)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def reestimate(blocks: Sequence[LocalBlock], curvature: Array) -> tuple[Array, Array]:
    """Each replicate's move but the sample's own, and the derivative of the sample's estimating equations.

    ``curvature`` is the Hessian of whatever the linear moments leave out.
    """
    count = max(len(block.t) for block in blocks)
    other_curvature = curvature
    curvature = curvature + sum(block.curvature for block in blocks)
    held: list[Array | None] = []
    for block in blocks:
        if block.weighting == "two-step":
            held.append(block.to_weights(block.sigma_at(block.first_step(count))))
        else:
            held.append(block.weights if block.weighting == "fixed" else None)

    def equations(moves: Array) -> tuple[Array, Array]:
        value, hessian = moves @ curvature, curvature[None]
        for block, fixed in zip(blocks, held, strict=True):
            weights = block.to_weights(block.sigma_at(moves)) if fixed is None else fixed
            t = block.t + _times(block.jacobian, moves)
            weighted = _times(weights, t)
            value = value + _times(block.jacobian.mT, weighted)
            hessian = hessian + block.jacobian.mT @ weights @ block.jacobian
            if block.weighting == "cue":
                solved = _divide(block.sigma_at(moves), t)[:, :, None]
                value = value - _times((block.slopes @ solved[:, None])[..., 0], weighted) / 2
        return value, hessian

    def through_weights() -> Array:
        if count > 1 and len(curvature) > _MOST_DIFFERENCED:
            in_sample = [block.in_sample() for block in blocks]
            return reestimate(in_sample, other_curvature)[1] - equations(np.zeros((count, len(curvature))))[1][0]
        still = np.zeros((count, len(curvature)))
        value, hessian = equations(still)
        changes = [equations(still + step)[0] - value for step in _STEP * np.eye(len(curvature))]
        return np.stack(changes, axis=-1) / _STEP - hessian

    weights_move = any(fixed is None for fixed in held)
    moves, hessian = _solve(equations, count, len(curvature), through_weights if weights_move else None)
    return moves[1:], hessian[0]


def _solve(
    equations: Equations, count: int, size: int, through_weights: Callable[[], Array] | None
) -> tuple[Array, Array]:
    """The moves, and the equations' derivatives. Newton's method keeps the derivative of its first iteration.

    If the weights follow the parameters, ``through_weights`` gives what that adds to it.
    """
    moves = np.zeros((count, size))
    value, hessian = equations(moves)
    target = value[0]
    with_still_weights = -_divide(hessian, value - target)
    if through_weights is None:
        return with_still_weights, hessian

    hessian = hessian + through_weights()
    for _ in range(_ITERATIONS):
        step = _divide(hessian, value - target)
        moves = moves - step
        if np.abs(step).max() <= _TOLERANCE * np.abs(moves).max():
            return moves, hessian
        value, _ = equations(moves)
    # Far from the sample, a variance that is linear in the parameters may leave the equations without a root.
    settled = np.abs(step).max(axis=1) <= _SETTLED * np.abs(with_still_weights).max()
    return np.where(settled[:, None], moves, with_still_weights), hessian


def _divide(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
