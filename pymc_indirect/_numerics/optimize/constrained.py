"""Maximise an auxiliary criterion under inequality constraints, with its Kuhn-Tucker multipliers.

SLSQP finds the maximum roughly. Newton steps on the Kuhn-Tucker conditions then make it, and the multipliers, exact.
Both work in coordinates where the curvature is about one and each constraint has a unit gradient, so the tolerances
below do not depend on the units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

Derivatives = tuple[Array, Array, Array]
"""A criterion's value, score and Hessian."""

Constraints = Callable[[Array], tuple[Array, Array]]
"""From a point to margins that must not be negative, and their Jacobian."""

_LEAST_CURVATURE = 1e-4
"""Flatter directions are scaled as if they had this curvature."""

# The search for a feasible point aims a little inside the constraints, and accepts a point a little outside.
_AIMED_MARGIN = 1e-9
_ALLOWED_VIOLATION = 1e-8
_FEASIBILITY_PRECISION = 1e-14

_RESTARTS = 4
_SLSQP_OPTIONS = {"ftol": 1e-13, "maxiter": 150}
_LOSS_AT_FAILURE = 1e10
"""SLSQP cannot handle infinity."""

_NEWTON_STEPS = 12

# A constraint may bind if its margin is below the first number, and must if it is below the second.
_NEARLY_BINDING = 1e-6
_VIOLATED = -1e-12

# The largest residual of the Kuhn-Tucker conditions: at which Newton's method stops, which is accepted after its last
# step, and beyond which it cannot be trusted to converge.
_EXACT_RESIDUAL = 1e-11
_ACCEPTABLE_RESIDUAL = 1e-6
_HOPELESS_RESIDUAL = 1e-2


class Infeasible(Exception):
    """Carries the positions of the constraints that could not be met together."""


class NotConverged(Exception):
    """No point met the Kuhn-Tucker conditions."""


class Maximum(NamedTuple):
    x: Array
    multipliers: Array
    binding: Array


def _axes(hessian: Array) -> Array:
    """Columns along which the curvature is about one, whatever the units."""
    unit, scales = linalg.correlation(np.nan_to_num(hessian))
    values, vectors = np.linalg.eigh(unit)
    return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) / scales[:, None]


def feasible_point(constraints: Constraints, x: Array) -> Array:
    """``x``, or else a point near it that meets the constraints."""
    margins, jacobian = constraints(x)
    if (margins >= 0).all():
        return x
    units = np.where(x == 0, 1.0, np.abs(x))
    norms = np.linalg.norm(jacobian * units, axis=1) + TINY
    inside = {"type": "ineq", "fun": lambda u: constraints(x + u * units)[0] / norms - _AIMED_MARGIN}
    nearest = minimize(lambda u: u @ u, 0 * x, method="SLSQP", constraints=inside, tol=_FEASIBILITY_PRECISION)
    found = x + units * nearest.x
    margins = constraints(found)[0] / norms
    if not (margins >= -_ALLOWED_VIOLATION).all():
        raise Infeasible(np.flatnonzero(~(margins > _ALLOWED_VIOLATION)))
    return found


def maximize(function: Callable[[Array], Derivatives], constraints: Constraints, x: Array) -> Maximum:
    """The maximum near a feasible ``x``."""
    for _ in range(_RESTARTS):
        x = _slsqp(function, constraints, x)
        maximum = _solve_kuhn_tucker(function, constraints, x)
        if maximum is not None:
            return maximum
    raise NotConverged


def _slsqp(function: Callable[[Array], Derivatives], constraints: Constraints, x: Array) -> Array:
    start_value, _, hessian = function(x)
    axes = _axes(hessian)
    norms = np.linalg.norm(constraints(x)[1] @ axes, axis=1) + TINY

    def loss(u: Array) -> tuple[float, Array]:
        value, score, _ = function(x + axes @ u)
        if not np.isfinite(value + score.sum()):
            return _LOSS_AT_FAILURE, 0 * u
        return float(start_value - value), -score @ axes

    inside = {
        "type": "ineq",
        "fun": lambda u: constraints(x + axes @ u)[0] / norms,
        "jac": lambda u: constraints(x + axes @ u)[1] @ axes / norms[:, None],
    }
    listed = [inside] if len(norms) else []
    result = minimize(loss, 0 * x, jac=True, method="SLSQP", constraints=listed, options=dict(_SLSQP_OPTIONS))
    return x + axes @ result.x


def _solve_kuhn_tucker(function: Callable[[Array], Derivatives], constraints: Constraints, x: Array) -> Maximum | None:
    """Newton steps on the Kuhn-Tucker conditions. None if they cannot be made to hold near ``x``."""
    for step in range(1, _NEWTON_STEPS + 1):
        _, score, hessian = function(x)
        margins, jacobian = constraints(x)
        if not np.isfinite(hessian.sum() + score.sum() + margins.sum()):
            return None
        axes = _axes(hessian)
        norms = np.linalg.norm(jacobian @ axes, axis=1) + TINY
        margins = margins / norms
        jacobian = jacobian @ axes / norms[:, None]
        score = score @ axes

        multipliers = np.zeros(len(margins))
        near = margins < _NEARLY_BINDING
        if near.any():
            multipliers[near] = nnls(jacobian[near].T, -score)[0]
        binding = (multipliers > 0) | (margins < _VIOLATED)
        residual = max(np.abs(score + multipliers @ jacobian).max(), np.abs(margins[binding]).max(initial=0.0))
        if residual < (_ACCEPTABLE_RESIDUAL if step == _NEWTON_STEPS else _EXACT_RESIDUAL):
            return Maximum(x, multipliers / norms, binding)
        if residual > _HOPELESS_RESIDUAL:
            return None

        held = jacobian[binding]
        system = np.block([[axes.T @ hessian @ axes, held.T], [held, np.zeros((len(held), len(held)))]])
        solution = np.linalg.lstsq(system, -np.concatenate([score, margins[binding]]))[0]
        x = x + axes @ solution[: len(x)]
    return None
