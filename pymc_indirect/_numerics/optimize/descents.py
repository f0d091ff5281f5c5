"""The local descents behind one interface, and the choice of the one that suits an objective."""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import Unconstrained
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.coordinate_descent import coordinate_descent, near_kink
from pymc_indirect._numerics.optimize.least_squares import levenberg_marquardt
from pymc_indirect._numerics.optimize.model_based.trust_region import TrustRegion
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.quasi_newton import bfgs
from pymc_indirect._numerics.optimize.tolerances import FULL_PRECISION, HOPELESS
from pymc_indirect._typing import Array

# Iterations of Levenberg-Marquardt: in one go, and more for a polish that is not held up by a kink.
_ITERATIONS = 40
_POLISH_ITERATIONS = 300


class Descent(Protocol):
    """From a row of an archive. It can be run again, to a finer tolerance."""

    name: str
    rough_tolerance: float
    """In standard errors: enough to tell which optimum it leads to."""

    def __init__(self, archive: Archive, start: int, *, local: bool = False) -> None:
        """A ``local`` one must stay in its own basin, and not leap to where the archive suggests. Most do so anyway."""

    def run(self, tolerance: float, known: Sequence[Optimum] = (), until: float = np.inf) -> Optimum:
        """Descend to within ``tolerance`` standard errors of an optimum, or ``until`` the archive has that size.

        If the descent comes into the basin of a ``known`` optimum, it may return that optimum itself.
        """

    def move_to(self, optimum: Optimum) -> None:
        """Go on from a point that the check has reached."""


def descent_for(objective: Objective) -> type[Descent]:
    if objective.costly or objective.jagged:
        return TrustRegion
    return QuasiNewton if objective.is_likelihood else LeastSquares


def descent_from(archive: Archive, optimum: Optimum) -> Descent:
    descent = descent_for(archive.objective)(archive, archive.row_of(optimum))
    descent.move_to(optimum)
    return descent


class LeastSquares:
    name = "Levenberg-Marquardt"

    rough_tolerance = 0.03

    def __init__(self, archive: Archive, start: int, *, local: bool = False) -> None:
        self.archive = archive
        self._x = archive.points[start]

    def run(self, tolerance: float, known: Sequence[Optimum] = (), until: float = np.inf) -> Optimum:
        objective = self.archive.objective
        if tolerance < self.rough_tolerance:
            found = polish(objective, self._x, tolerance)
        else:
            found = levenberg_marquardt(objective, self._x, tolerance=tolerance, known=known, iterations=_ITERATIONS)
        self._x = found.x
        return found

    def move_to(self, optimum: Optimum) -> None:
        self._x = optimum.x


def polish(objective: Objective, x: Array, tolerance: float = FULL_PRECISION) -> Optimum:
    """The optimum of a smooth objective that lies close to ``x``."""
    descend = partial(levenberg_marquardt, objective, tolerance=tolerance, near=True)
    optimum = descend(x, iterations=_ITERATIONS)
    if near_kink(objective, optimum.x):
        return coordinate_descent(objective, optimum, tolerance)
    return optimum if optimum.at_rest or optimum.blocked else descend(optimum.x, iterations=_POLISH_ITERATIONS)


class QuasiNewton:
    """BFGS, on coordinates without bounds."""

    name = "BFGS"

    rough_tolerance = 0.01

    def __init__(self, archive: Archive, start: int, *, local: bool = False) -> None:
        self.archive = archive
        box = archive.objective.box
        self._map = Unconstrained(box.lower, box.upper)
        self._z = self._map.forward(archive.points[start])
        self._inverse_hessian: Array | None = None
        # A long step on the logit scale lands where the gradient has vanished.
        self._step_limit = np.where(self._map.unbounded, box.scale, 1.0)

    def run(self, tolerance: float, known: Sequence[Optimum] = (), until: float = np.inf) -> Optimum:
        objective = self.archive.objective
        assert objective.rest_with_gradient is not None
        function = self._map.composed(objective.rest_with_gradient)
        goal = known[0].value + HOPELESS if known else np.inf
        end = bfgs(function, self._z, self._step_limit, tolerance, self._inverse_hessian, goal)
        self._z, self._inverse_hessian = end.x, end.inverse_hessian
        return Optimum(
            x=objective.box.off_bounds(self._map.backward(end.x)),
            value=end.value,
            standardized=np.empty(0),
            jacobian=np.empty((0, len(end.x))),
            hessian_root=linalg.inverse_root(end.inverse_hessian) / self._map.derivatives(end.x),
            at_rest=end.at_rest,
            blocked=end.blocked,
        )

    def move_to(self, optimum: Optimum) -> None:
        self._z = self._map.forward(optimum.x)
        root = np.vstack([optimum.hessian_root * self._map.derivatives(self._z), np.diag(1 / self._step_limit)])
        self._inverse_hessian = linalg.inverse(root.T @ root)
