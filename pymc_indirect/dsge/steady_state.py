"""The steady state: checked where it is given, and otherwise found by Newton's method."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from pymc_indirect._typing import Array
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import SteadyStateError


def find(system: System, params: Array) -> tuple[Array, Array]:
    """The steady state, and the tape's values there. Searches start from fixed points, never from an earlier result."""
    steady = np.zeros(len(system.variables))
    values = system.run(params, steady)
    for i, node in (system.guess | system.given).items():
        steady[i] = values[node]
    if system.linear and not system.given:
        return _linear(system, params, values)
    free = np.array([i for i in range(len(steady)) if i not in system.given], dtype=int)
    best, least = steady, np.inf
    for point in _attempts(system, params, steady, free):
        values = system.run(params, point)
        if (miss := _misses(system, values, point).max()) < (1e-6 if system.given else 1e-10):
            return point, values
        best, least = (point, miss) if miss <= least else (best, least)
    raise _failure(system, params, best)


def _linear(system: System, params: Array, values: Array) -> tuple[Array, Array]:
    steady, constants = np.zeros(len(system.variables)), values[system.residuals]
    if not np.isfinite(constants).all():
        raise _failure(system, params, steady)
    if not constants.any():
        return steady, values
    static = system.static(values)
    try:
        steady = np.linalg.solve(static, -constants)
    except np.linalg.LinAlgError:
        steady = np.linalg.lstsq(static, -constants, rcond=None)[0]
        if np.abs(static @ steady + constants).max() > 1e-9 * np.abs(constants).max():
            raise _failure(system, params, steady) from None
    return steady, system.run(params, steady)


def _misses(system: System, values: Array, steady: Array) -> Array:
    """Each residual, relative to the size of its equation's terms."""
    sizes = system.static(values, absolute=True) @ np.maximum(np.abs(steady), 1e-3)
    return np.nan_to_num(np.abs(values[system.residuals]) / np.maximum(sizes, 1e-300) + 0 * sizes, nan=np.inf)


def _attempts(system: System, params: Array, start: Array, free: Array) -> Iterator[Array]:
    if not len(free):
        yield start
        return
    unguessed = [i for i in free if i not in system.guess]

    def at(x: Array) -> tuple[Array, Array]:
        point = start.copy()
        point[free] = x
        return point, system.run(params, point)

    def residuals(x: Array) -> Array:
        return np.nan_to_num(at(x)[1][system.residuals], nan=1e10, posinf=1e10, neginf=-1e10)

    def slope(x: Array) -> Array:
        return np.nan_to_num(system.static(at(x)[1])[:, free], posinf=0.0, neginf=0.0)

    for fill in (1.0, 0.0, 0.3, 5.0) if unguessed else (0.0,):
        start[unguessed] = fill
        if not np.isfinite(at(start[free])[1][system.residuals]).all():
            yield at(start[free])[0]
            continue
        yield at(_newton(residuals, slope, start[free]))[0]
        rough = optimize.leastsq(residuals, start[free], Dfun=slope, maxfev=300, full_output=True)[0]
        yield at(_newton(residuals, slope, rough))[0]


def _newton(residuals: Callable[[Array], Array], slope: Callable[[Array], Array], x: Array) -> Array:
    """Damped by the length of the next Newton step, which unlike the residuals does not depend on their units."""
    for _ in range(60):
        inverse = np.linalg.pinv(slope(x), rcond=1e-14)
        step, scale = inverse @ residuals(x), np.maximum(np.abs(x), 1e-2)
        if (length := np.linalg.norm(step / scale)) < 1e-9:
            return x - step
        for damping in 0.5 ** np.arange(12):
            new = residuals(x - damping * step)
            if np.abs(new).max() < 1e10 and np.linalg.norm(inverse @ new / scale) < (1 - damping / 4) * length:
                break
        else:
            break
        x = x - damping * step
    return x


def _failure(system: System, params: Array, steady: Array) -> SteadyStateError:
    values = system.run(params, steady)
    misses = _misses(system, values, steady)
    worst = [i for i in np.argsort(-misses, kind="stable")[:3] if misses[i] > 1e-10]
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
