"""A first-order policy as matrices: x[t] = steady state + G s[t-1] + R e[t]. They are arrays, or else tensors."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pymc_indirect._messages import near_misses, quoted
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array
from pymc_indirect._validation import listed_names
from pymc_indirect.dsge._unit_roots import UnitRoots
from pymc_indirect.dsge.routines import stable_variance
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import InputError, UnitRootError
from pymc_indirect.ops.arguments import is_tensor

Names = str | Sequence[str] | None

# The states' variance is often singular. Its root must still be smooth in the parameters, which an eigenvector is not,
# so its diagonal is raised by these shares of itself and of its largest entry.
_RELATIVE_JITTER = 1e-8
_COMMON_JITTER = 1e-14

NAMES_SHOWN = 50
"""Messages list this many of a model's names, so that the right spelling is among them."""


def smooth_root(variance: Array) -> Array:
    jitter = _RELATIVE_JITTER * variance.diagonal() + _COMMON_JITTER * variance.max() + TINY
    return np.linalg.cholesky(variance + np.diag(jitter))


class Policy:
    """The matrices that responses, moments, simulations and filters are computed from.

    Attributes
    ----------
    matrix
        (G, R), with a row for each variable.
    states
        The rows of the variables that are s.
    state_rows, transition
        Those rows of the matrix, and of G alone.
    """

    def __init__(self, system: System, matrix: Any, steady: Any) -> None:
        self.system = system
        self.matrix = matrix
        self.steady = steady
        self.symbolic = is_tensor(matrix)
        self.states = system.solver.states
        self.state_rows = matrix[self.states]
        self.transition = self.state_rows[:, : len(self.states)]

    def select(self, names: str | Sequence[str] | None, kind: str = "variable") -> tuple[list[str], Array]:
        """Some variables or shocks, by default all, and their positions."""
        known = self.system.variables if kind == "variable" else self.system.shocks
        names = listed_names(names, default=known)
        position = {name: i for i, name in enumerate(known)}
        if unknown := [name for name in names if name not in position]:
            raise InputError(
                f"The model has no {kind} {quoted(unknown)}; it has "
                f"{quoted(known, limit=NAMES_SHOWN)}.{near_misses(unknown, known)}"
            )
        return names, np.array([position[name] for name in names], dtype=int)

    @cached_property
    def unit_roots(self) -> UnitRoots | None:
        """For a policy of numbers."""
        return stable_variance(self.state_rows)[1]

    def wander(self, rows: Array) -> Array:
        """Marks the variables that are not stationary."""
        if self.unit_roots is None:
            return np.zeros(len(rows), dtype=bool)
        return self.unit_roots.wander(self.matrix[rows, : len(self.states)])

    def stationary(self, variables: str | Sequence[str] | None, wander: Array) -> Array:
        """The opposite of ``wander``. It refuses variables that were asked for by name, and a model without others."""
        if wander.all() or (wander.any() and variables is not None):
            names = compress(self.select(variables)[0], wander)
            raise UnitRootError(
                f"The solution has a unit root, in {quoted(names)}, which therefore has no mean or variance. Ask for "
                "stationary variables, such as growth rates and ratios; or at first order, pass hp_filter=."
            )
        return ~wander
