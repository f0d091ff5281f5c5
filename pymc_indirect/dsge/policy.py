"""A first-order policy as matrices: x[t] = steady state + G s[t-1] + R e[t]. They are arrays, or else tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_indirect._messages import near_misses, quoted
from pymc_indirect._typing import Array
from pymc_indirect._validation import listed_names
from pymc_indirect.dsge.routines import state_variance
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import InputError, UnitRootError
from pymc_indirect.ops.arguments import is_tensor

NAMES_SHOWN = 50
"""Messages list this many of a model's names, so that the right spelling is among them."""

_EIGENVECTOR_ROUNDING = 1e-6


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
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"The model has no {kind} {quoted(unknown)}; it has "
                f"{quoted(known, limit=NAMES_SHOWN)}.{near_misses(unknown, known)}"
            )
        return names, np.array([known.index(name) for name in names], dtype=int)

    def describe_unit_root(self) -> str:
        roots, vectors = np.linalg.eig(self.transition)
        weights = np.abs(vectors[:, np.abs(roots).argmax()])
        involved = self.states[weights > _EIGENVECTOR_ROUNDING * weights.max()]
        return f"The solution has a unit root, in {quoted(dict.fromkeys(self.system.names[i] for i in involved))}."

    def require_stationarity(self) -> None:
        if np.isnan(state_variance(self.state_rows)).any():
            raise UnitRootError(
                f"{self.describe_unit_root()} It has no stationary distribution. Write the model in differences or "
                "ratios."
            )
