"""Ways to solve a model's static equations. Each returns its best point, which the caller judges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

from pymc_indirect._typing import Array
from pymc_indirect.dsge._static import solve_static

FAILED_RESIDUAL = 1e10
"""Stands for NaN and infinity, which MINPACK cannot handle."""

_SMALLEST_IN_STEPS = 1e-2
"""Variables count as at least this large, when steps are measured against them."""

_LEAST_SQUARES_EVALUATIONS = 300
_NEWTON_ITERATIONS = 60
_STEP_TOLERANCE = 1e-9
_STEP_SHARES = 0.5 ** np.arange(12)
_PSEUDO_INVERSE_CUTOFF = 1e-14

# A homotopy follows its path by steps of arc length, in scaled variables, with a few corrections at each.
_PATH_STEPS = 150
_PATH_STEP_LIMITS = (1e-5, 1.0)
_CORRECTIONS = 5
_PATH_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Equations:
    """Residuals that are not finite are ``FAILED_RESIDUAL``."""

    residuals: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]

    def works_at(self, x: Array) -> bool:
        return bool(np.abs(self.residuals(x)).max() < FAILED_RESIDUAL)

    def scaled(self, x: Array) -> "Equations":
        """With each equation divided by the size of its terms at ``x``, so that their units do not matter."""
        sizes = np.abs(self.jacobian(x)) @ np.maximum(np.abs(x), _SMALLEST_IN_STEPS)
        sizes = np.where(sizes > 0, sizes, 1.0)

        def residuals(x: Array) -> Array:
            values = self.residuals(x)
            return np.where(np.abs(values) < FAILED_RESIDUAL, values / sizes, FAILED_RESIDUAL)

        return Equations(residuals, lambda x: self.jacobian(x) / sizes[:, None])


Method = Callable[[Equations, Array], Array]


def newton(equations: Equations, x: Array) -> Array:
    """Damped by the length of the next Newton step, which unlike the residuals does not depend on their units."""
    for _ in range(_NEWTON_ITERATIONS):
        inverse = np.linalg.pinv(equations.jacobian(x), rcond=_PSEUDO_INVERSE_CUTOFF)
        step = inverse @ equations.residuals(x)
        scale = np.maximum(np.abs(x), _SMALLEST_IN_STEPS)
        length = np.linalg.norm(step / scale)
        if length < _STEP_TOLERANCE:
            return x - step
        for share in _STEP_SHARES:
            new = equations.residuals(x - share * step)
            works = np.abs(new).max() < FAILED_RESIDUAL
            if works and np.linalg.norm(inverse @ new / scale) < (1 - share / 4) * length:
                break
        else:
            break
        x = x - share * step
    return x


def least_squares(equations: Equations, x: Array) -> Array:
    options = {"Dfun": equations.jacobian, "maxfev": _LEAST_SQUARES_EVALUATIONS, "full_output": True}
    return newton(equations, optimize.leastsq(equations.residuals, x, **options)[0])


def scaled_least_squares(equations: Equations, x: Array) -> Array:
    return least_squares(equations.scaled(x), x)


def in_logs(method: Method) -> Method:
    """The same on the logs of the variables that start positive, in which products and powers are linear."""

    def solve(equations: Equations, x: Array) -> Array:
        positive = x > 0

        def levels(z: Array) -> Array:
            return np.where(positive, np.exp(z), z)

        def jacobian(z: Array) -> Array:
            return np.nan_to_num(
                equations.jacobian(levels(z)) * np.where(positive, levels(z), 1.0), posinf=0.0, neginf=0.0
            )

        logged = Equations(lambda z: equations.residuals(levels(z)), jacobian)
        return newton(equations, levels(method(logged, np.where(positive, np.log(np.abs(x)), x))))

    return solve


def homotopy(equations: Equations, x: Array) -> Array:
    """Follow the solutions of F(x) = s F(start) from s = 1 to 0, by arc length, so that the path may turn."""
    equations = equations.scaled(x)
    first = equations.residuals(x)
    if len(first) != len(x):
        return x
    smallest, largest = _PATH_STEP_LIMITS
    point, length = np.append(x, 1.0), largest / 10
    heading = -np.eye(len(point))[-1]

    def bordered(point: Array, scale: Array, heading: Array) -> Array:
        return np.vstack([np.column_stack([equations.jacobian(point[:-1]), -first]) * scale, heading])

    for _ in range(_PATH_STEPS):
        scale = np.maximum(np.abs(point), 1.0)
        tangent = solve_static(bordered(point, scale, heading), np.eye(len(point))[-1])
        tangent /= np.linalg.norm(tangent)
        if not np.isfinite(tangent).all():
            break
        new = point + length * tangent * scale
        for _ in range(_CORRECTIONS):
            misses = np.append(equations.residuals(new[:-1]) - new[-1] * first, 0.0)
            correction = solve_static(bordered(new, scale, tangent), misses)
            new = new - correction * scale
            if not _PATH_TOLERANCE < np.linalg.norm(correction) < length:
                break
        if np.linalg.norm(correction) <= _PATH_TOLERANCE and equations.works_at(new[:-1]):
            if new[-1] <= 0:
                return newton(equations, (point + (new - point) * point[-1] / (point[-1] - new[-1]))[:-1])
            point, heading, length = new, tangent, min(2 * length, largest)
        elif (length := length / 3) < smallest:
            break
    return newton(equations, point[:-1])


def recursive_blocks(rows: Array, columns: Array, shape: tuple[int, int]) -> Iterator[tuple[Array, Array]]:
    """Groups of equations and variables that can be solved one after another (Dulmage and Mendelsohn, 1958).

    ``rows`` and ``columns`` say which equation has which variable. Those that no variable is matched with are left out.
    """
    pattern = sparse.csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), shape)
    equation_of = csgraph.maximum_bipartite_matching(pattern, perm_type="row")
    matched = np.flatnonzero(equation_of >= 0)
    needs = pattern[equation_of[matched]][:, matched]
    count, block_of = csgraph.connected_components(needs, connection="strong")
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for later, earlier in zip(*(block_of[side].tolist() for side in needs.nonzero()), strict=True):
        if later != earlier:
            sorter.add(later, earlier)
    for block in sorter.static_order():
        members = matched[block_of == block]
        yield equation_of[members], members
