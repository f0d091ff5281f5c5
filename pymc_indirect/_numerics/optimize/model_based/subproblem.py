"""The minimum of a model of the objective inside an ellipsoid and a box, and on one side of any wall."""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize.model_based.quadratic_model import QuadraticModel
from pymc_indirect._numerics.optimize.model_based.separation import Plane
from pymc_indirect._typing import Array

_ITERATIONS = 8
_HALVINGS = 6
_ENOUGH = 1e-3
"""Iterations end when one adds less than this share to the decrease."""

_STIFFNESS = 1e5
"""A step is held on a wall by a penalty that is this much steeper than the model."""

_SECULAR_ITERATIONS = 30
_RADIUS_TOLERANCE = 1.02
_LEAST_EIGENVALUE = 1e-15


@dataclass(frozen=True)
class Subproblem:
    """|residual + model(s @ to_model)|^2 / 2 + gradient's + s' curvature s / 2, in the step s."""

    model: QuadraticModel
    root: Array
    """Weights the model's statistics."""
    residual: Array
    to_model: Array
    gradient: Array
    curvature: Array
    wall: Plane | None = None
    """In the model's coordinates."""

    def value(self, step: Array) -> float:
        residual = self.residual + self.root @ self.model(step @ self.to_model)
        return float(residual @ residual / 2 + step @ (self.gradient + self.curvature @ step / 2))

    def derivatives(self, step: Array) -> tuple[Array, Array]:
        """The gradient, and the Hessian; or Gauss-Newton's, where that one is not positive."""
        offset = step @ self.to_model
        residual = self.residual + self.root @ self.model(offset)
        jacobian = self.root @ self.model.jacobian(offset) @ self.to_model.T
        gradient = residual @ jacobian + self.gradient + self.curvature @ step
        gauss_newton = jacobian.T @ jacobian + self.curvature
        newton = gauss_newton + self.to_model @ self.model.hessian(residual @ self.root) @ self.to_model.T
        try:
            np.linalg.cholesky(newton)
        except np.linalg.LinAlgError:
            return gradient, gauss_newton
        return gradient, newton

    def solve(self, region: Array, low: Array, high: Array) -> tuple[Array, float]:
        """The step, with |s @ region| <= 1 and low <= s <= high, and the decrease that it promises."""
        step = np.zeros(len(low))
        value = start = self.value(step)
        for _ in range(_ITERATIONS):
            gradient, hessian = self.derivatives(step)
            move = self._within_wall(gradient - hessian @ step, hessian, region, low, high) - step
            for _ in range(_HALVINGS):
                if (new_value := self.value(step + move)) < value:
                    break
                move /= 2
            else:
                break
            step, gain, value = step + move, value - new_value, new_value
            if gain < _ENOUGH * (start - value):
                break
        return step, start - value

    def _within_wall(self, gradient: Array, hessian: Array, region: Array, low: Array, high: Array) -> Array:
        step = _in_box(gradient, hessian, region, low, high)
        if self.wall is None or step @ self.to_model @ self.wall.normal <= self.wall.distance:
            return step
        normal, axes = self.to_model @ self.wall.normal, np.linalg.inv(region)
        stiffness = _STIFFNESS * (np.linalg.norm(axes @ gradient) + np.linalg.norm(axes @ hessian @ axes.T))
        held = gradient - stiffness * self.wall.distance * normal, hessian + stiffness * np.outer(normal, normal)
        return _in_box(*held, region, low, high)


def _in_box(gradient: Array, hessian: Array, region: Array, low: Array, high: Array) -> Array:
    """The minimum of a quadratic. Coordinates that would leave the box are pinned at its edge, the farthest first."""
    step = np.zeros(len(gradient))
    free = np.ones(len(step), dtype=bool)
    while free.any():
        axes = np.linalg.inv(np.linalg.qr(region[free].T, mode="r"))
        slope = gradient[free] + hessian[free] @ np.where(free, 0.0, step)
        step[free] = axes @ _in_ball(slope @ axes, axes.T @ hessian[np.ix_(free, free)] @ axes)
        clipped = np.clip(step, low, high)
        outside = np.flatnonzero(free & (clipped != step))
        if not outside.size:
            break
        farthest = outside[np.argmin(clipped[outside] / step[outside])]
        step[farthest] = clipped[farthest]
        free[farthest] = False
    return step


def _in_ball(gradient: Array, hessian: Array) -> Array:
    """The minimum of a convex quadratic in the unit ball, by Newton's method on its damping (More, 1978)."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(values, _LEAST_EIGENVALUE * abs(values[-1]) + TINY)
    rotated = gradient @ vectors
    damping = max(float(np.max(np.abs(rotated) - values)), 0.0)
    for _ in range(_SECULAR_ITERATIONS):
        step = rotated / (values + damping)
        length = np.sqrt(step @ step)
        if length <= _RADIUS_TOLERANCE:
            break
        damping += (length - 1) * length**2 / (step @ (step / (values + damping)))
    return -vectors @ step
