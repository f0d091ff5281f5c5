"""Maximise an auxiliary criterion: under inequality constraints, or freely on a batch of data sets."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, nnls

from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array

Derivatives = tuple[Array, Array, Array]
Constraints = Callable[[Array], tuple[Array, Array]]
"""From a point to values that must not be negative, and their Jacobian."""


class Infeasible(Exception):
    """Carries the positions of the constraints that could not be met together."""


class NotConverged(Exception):
    pass


def _axes(hessian: Array) -> Array:
    """Columns along which the curvature is about one, whatever the units."""
    unit, scales = linalg.correlation(np.nan_to_num(hessian))
    values, vectors = np.linalg.eigh(unit)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-4)) / scales[:, None]


def feasible_point(constraints: Constraints, x: Array) -> Array:
    """``x``, or else a point near it that meets the constraints."""
    if (constraints(x)[0] >= 0).all():
        return x
    units = np.where(x == 0, 1.0, np.abs(x))
    norms = np.linalg.norm(constraints(x)[1] * units, axis=1) + 1e-300
    inside = {"type": "ineq", "fun": lambda u: constraints(x + u * units)[0] / norms - 1e-9}
    found = x + units * minimize(lambda u: u @ u, 0 * x, method="SLSQP", constraints=inside, tol=1e-14).x
    if not ((values := constraints(found)[0] / norms) >= -1e-8).all():
        raise Infeasible(np.flatnonzero(~(values > 1e-8)))
    return found


def maximize(
    function: Callable[[Array], Derivatives], constraints: Constraints, x: Array
) -> tuple[Array, Array, Array]:
    """The maximum near a feasible ``x``, its Kuhn-Tucker multipliers, and which constraints bind."""
    for _ in range(4):
        x = _climb(function, constraints, x)
        if (solution := _settle(function, constraints, x)) is not None:
            return solution
    raise NotConverged


def _climb(function: Callable[[Array], Derivatives], constraints: Constraints, x: Array) -> Array:
    top, _, hessian = function(x)
    axes = _axes(hessian)
    norms = np.linalg.norm(constraints(x)[1] @ axes, axis=1) + 1e-300

    def loss(u: Array) -> tuple[float, Array]:
        value, score, _ = function(x + axes @ u)
        return (float(top - value), -score @ axes) if np.isfinite(value + score.sum()) else (1e10, 0 * u)

    inside = {
        "type": "ineq",
        "fun": lambda u: constraints(x + axes @ u)[0] / norms,
        "jac": lambda u: constraints(x + axes @ u)[1] @ axes / norms[:, None],
    }
    options = {"ftol": 1e-13, "maxiter": 150}
    return (
        x
        + axes
        @ minimize(loss, 0 * x, jac=True, method="SLSQP", constraints=[inside] * bool(len(norms)), options=options).x
    )


def _settle(
    function: Callable[[Array], Derivatives], constraints: Constraints, x: Array
) -> tuple[Array, Array, Array] | None:
    """Newton steps on the Kuhn-Tucker conditions, which SLSQP meets only roughly. None if they do not hold."""
    for step in range(12):
        _, score, hessian = function(x)
        values, jacobian = constraints(x)
        if not np.isfinite(hessian.sum() + score.sum() + values.sum()):
            return None
        axes = _axes(hessian)
        norms = np.linalg.norm(jacobian @ axes, axis=1) + 1e-300
        values, jacobian, score = values / norms, jacobian @ axes / norms[:, None], score @ axes
        multipliers, near = np.zeros(len(values)), values < 1e-6
        if near.any():
            multipliers[near] = nnls(jacobian[near].T, -score)[0]
        binding = (multipliers > 0) | (values < -1e-12)
        error = max(np.abs(score + multipliers @ jacobian).max(), np.abs(values[binding]).max(initial=0.0))
        if error < 1e-11 or (step == 11 and error < 1e-6):
            return x, multipliers / norms, binding
        if error > 1e-2:
            return None
        held = jacobian[binding]
        system = np.block([[axes.T @ hessian @ axes, held.T], [held, np.zeros((len(held), len(held)))]])
        x = x + axes @ np.linalg.lstsq(system, -np.concatenate([score, values[binding]]))[0][: len(x)]
    return None


def newton(function: Callable[[Array, Array], Derivatives], data: Array, start: Array) -> Array:
    """The free maximum for each data set, all from ``start``; NaN where there is none."""
    x, out = np.tile(start, (len(data), 1)), np.full((len(data), len(start)), np.nan)
    rows, (value, score, hessian) = np.arange(len(data)), function(data, x)
    for _ in range(100):
        usable = np.isfinite(value + score.sum(axis=1) + hessian.sum(axis=(1, 2)))
        rows, x, value, score, hessian = (part[usable] for part in (rows, x, value, score, hessian))
        scales = np.sqrt(np.abs(np.einsum("sii->si", hessian))) + 1e-150
        curvature, vectors = np.linalg.eigh(-hessian / scales[:, :, None] / scales[:, None])
        along = np.einsum("sij,si->sj", vectors, score / scales) / np.maximum(np.abs(curvature), 1e-10)
        steps = np.einsum("sij,sj->si", vectors, along) / scales
        # A flattening criterion, as under separation, also promises no gain; but its steps stay long.
        done = (np.einsum("si,si->s", steps, score) < 1e-14) & (
            np.abs(steps) <= 1e-4 * (np.abs(x) + 1e-3 * np.abs(start)) + 1e-9
        ).all(axis=1)
        good = done & (curvature[:, 0] > 1e-10)
        out[rows[good]] = (x + steps)[good]
        rows, x, value, steps = (part[~done] for part in (rows, x, value, steps))
        if not len(rows):
            break
        for _ in range(40):
            new_value, score, hessian = function(data[rows], x + steps)
            if not (worse := ~(new_value >= value - 1e-12 * (1 + np.abs(value)))).any():
                break
            steps[worse] /= 2
        x, value = x + steps, np.where(worse, np.nan, new_value)
    return out
