"""The steady state: checked where it is given, and otherwise found by a damped Newton method."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import SteadyStateError

# Residuals relative to the size of their equation's terms: what a search must reach, what the rounded numbers in a
# user's own steady state may leave, and what least squares may leave in a linear model with a unit root.
_TOLERANCE = 1e-10
_GIVEN_TOLERANCE = 1e-6
_LINEAR_TOLERANCE = 1e-9

# Variables count as at least this large, when residuals and when Newton steps are measured against them.
_SMALLEST_IN_RESIDUALS = 1e-3
_SMALLEST_IN_STEPS = 1e-2

_DEFAULT_GUESSES = (1.0, 0.0, 0.3, 5.0)
"""Tried in turn for variables without a guess. They suit levels, logs, shares and stocks."""

_FAILED_RESIDUAL = 1e10
"""Stands for NaN and infinity, which MINPACK cannot handle."""

_LEAST_SQUARES_EVALUATIONS = 300
_NEWTON_ITERATIONS = 60
_STEP_TOLERANCE = 1e-9
_STEP_SHARES = 0.5 ** np.arange(12)
_PSEUDO_INVERSE_CUTOFF = 1e-14
_EQUATIONS_SHOWN = 3


def find(system: System, params: Array) -> tuple[Array, Array]:
    """The steady state, and the tape's values there. Searches start from fixed points, never from an earlier result."""
    steady = np.zeros(len(system.variables))
    values = system.evaluate(params, steady)
    for i, node in (system.guess | system.given).items():
        steady[i] = values[node]
    if system.linear and not system.given:
        return _linear(system, params, values)
    free = np.array([i for i in range(len(steady)) if i not in system.given], dtype=int)
    tolerance = _GIVEN_TOLERANCE if system.given else _TOLERANCE
    best, least = steady, np.inf
    for point in _attempts(system, params, steady, free):
        values = system.evaluate(params, point)
        miss = _relative_residuals(system, values, point).max()
        if miss < tolerance:
            return point, values
        if miss <= least:
            best, least = point, miss
    raise _failure(system, params, best)


def _linear(system: System, params: Array, values: Array) -> tuple[Array, Array]:
    steady = np.zeros(len(system.variables))
    constants = values[system.residuals]
    if not np.isfinite(constants).all():
        raise _failure(system, params, steady)
    if not constants.any():
        return steady, values
    static = system.static(values)
    try:
        steady = np.linalg.solve(static, -constants)
    except np.linalg.LinAlgError:
        steady = np.linalg.lstsq(static, -constants, rcond=None)[0]
        if np.abs(static @ steady + constants).max() > _LINEAR_TOLERANCE * np.abs(constants).max():
            raise _failure(system, params, steady) from None
    return steady, system.evaluate(params, steady)


def _relative_residuals(system: System, values: Array, steady: Array) -> Array:
    """Each residual, relative to the size of its equation's terms."""
    sizes = system.static(values, absolute=True) @ np.maximum(np.abs(steady), _SMALLEST_IN_RESIDUALS)
    relative = np.abs(values[system.residuals]) / np.maximum(sizes, TINY)
    return np.nan_to_num(np.where(np.isfinite(sizes), relative, np.nan), nan=np.inf)


def _attempts(system: System, params: Array, start: Array, free: Array) -> Iterator[Array]:
    if not len(free):
        yield start
        return
    unguessed = [i for i in free if i not in system.guess]

    def at(x: Array) -> tuple[Array, Array]:
        point = start.copy()
        point[free] = x
        return point, system.evaluate(params, point)

    def residuals(x: Array) -> Array:
        return np.nan_to_num(
            at(x)[1][system.residuals], nan=_FAILED_RESIDUAL, posinf=_FAILED_RESIDUAL, neginf=-_FAILED_RESIDUAL
        )

    def jacobian(x: Array) -> Array:
        return np.nan_to_num(system.static(at(x)[1])[:, free], posinf=0.0, neginf=0.0)

    for fill in _DEFAULT_GUESSES if unguessed else _DEFAULT_GUESSES[:1]:
        start[unguessed] = fill
        if not np.isfinite(at(start[free])[1][system.residuals]).all():
            yield at(start[free])[0]
            continue
        yield at(_newton(residuals, jacobian, start[free]))[0]
        rough = optimize.leastsq(
            residuals, start[free], Dfun=jacobian, maxfev=_LEAST_SQUARES_EVALUATIONS, full_output=True
        )[0]
        yield at(_newton(residuals, jacobian, rough))[0]


def _newton(residuals: Callable[[Array], Array], jacobian: Callable[[Array], Array], x: Array) -> Array:
    """Damped by the length of the next Newton step, which unlike the residuals does not depend on their units."""
    for _ in range(_NEWTON_ITERATIONS):
        inverse = np.linalg.pinv(jacobian(x), rcond=_PSEUDO_INVERSE_CUTOFF)
        step = inverse @ residuals(x)
        scale = np.maximum(np.abs(x), _SMALLEST_IN_STEPS)
        length = np.linalg.norm(step / scale)
        if length < _STEP_TOLERANCE:
            return x - step
        for share in _STEP_SHARES:
            new = residuals(x - share * step)
            works = np.abs(new).max() < _FAILED_RESIDUAL
            if works and np.linalg.norm(inverse @ new / scale) < (1 - share / 4) * length:
                break
        else:
            break
        x = x - share * step
    return x


def _failure(system: System, params: Array, steady: Array) -> SteadyStateError:
    values = system.evaluate(params, steady)
    misses = _relative_residuals(system, values, steady)
    worst = [i for i in np.argsort(-misses, kind="stable")[:_EQUATIONS_SHOWN] if misses[i] > _TOLERANCE]
    lines = "".join(
        f"\n    residual {values[system.residuals[i]]:.3g} in line {system.equations[i].line}: {system.equations[i]}"
        for i in worst
    )
    if system.given:
        return SteadyStateError(
            "The given steady state does not solve the equations. Correct it, or pass it as guess= to have it refined."
            + lines
        )
    if system.linear:
        cause = "has a unit root with drift" if np.isfinite(misses).all() else "has a coefficient that is not finite"
        return SteadyStateError(f"There is no steady state, because the model {cause}.{lines}")
    return SteadyStateError(f"No steady state was found. Pass steady_state=, or starting values as guess=.{lines}")
