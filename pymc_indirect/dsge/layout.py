"""The equations' derivatives, placed in a Jacobian with one lead and one lag."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge._qz import Solver
from pymc_indirect.dsge.expressions import Timed
from pymc_indirect.errors import EquationError

MOST_VARIABLES = 1000
"""The solver uses dense matrices, whose cost grows with the cube of this."""

# The groups of the Jacobian's columns. The first three are also a variable's lead.
_LAG, _CURRENT, _LEAD, _SHOCK = -1, 0, 1, 2

# An added variable's equation has the constant derivatives one and minus one, which stand in place of a node.
_PLUS_ONE, _MINUS_ONE = -2, -1


def check_size(size: int) -> None:
    if size > MOST_VARIABLES:
        raise EquationError(
            f"The model is too large: the limit is {MOST_VARIABLES} variables, counting one more for each period of a "
            f"lead or lag beyond the first, and it has at least {size}."
        )


class Layout:
    """Adds a variable for each farther lead or lag, and for each lagged shock.

    ``derivatives`` has the nodes of one equation for each of the ``variables``.

    Attributes
    ----------
    dates
        What each variable, added or not, stands for.
    cells, nodes
        The flat positions in the Jacobian that are not constant, and their nodes.
    """

    def __init__(self, variables: Sequence[str], shocks: Sequence[str], derivatives: Sequence[Mapping[Timed, int]]):
        check_size(len(variables))
        self._rows = {Timed(name, 0): i for i, name in enumerate(variables)}
        self._variables = set(variables)
        self._shocks = {name: i for i, name in enumerate(shocks)}
        # Entries are (row, group, variable or shock, node).
        self._entries: list[tuple[int, int, int, int]] = []
        for i, row in enumerate(derivatives):
            for at, node in row.items():
                if self.moves(at):
                    self._entries.append((i, *self._place(at), node))

        rows, groups, targets, nodes = np.array(self._entries, dtype=int).reshape(-1, 4).T
        self.dates = list(self._rows)
        forward = np.unique(targets[groups == _LEAD])
        # The solver needs at least one state, so without any the first variable is one, with no effect.
        states = np.unique(targets[groups == _LAG]) if (groups == _LAG).any() else np.zeros(1, dtype=int)
        self.solver = Solver(len(self.dates), forward, states)
        columns = self._columns(groups, targets)
        self._blank = np.zeros((len(self.dates), self.solver.lags.stop + len(shocks)))
        constant = nodes < 0
        self._blank[rows[constant], columns[constant]] = np.where(nodes[constant] == _MINUS_ONE, -1.0, 1.0)
        self.cells = (rows * self._blank.shape[1] + columns)[~constant]
        self.nodes = nodes[~constant]

    def moves(self, at: Timed) -> bool:
        """A future shock has no effect at first order, and steady_state(x) does not move."""
        return at.lead is not None and (at.name in self._variables or at.lead <= 0)

    def _place(self, at: Timed) -> tuple[int, int]:
        assert at.lead is not None
        if not at.lead:
            return (_CURRENT, self._rows[at]) if at.name in self._variables else (_SHOCK, self._shocks[at.name])
        step = _LEAD if at.lead > 0 else _LAG
        for lead in range(0, at.lead, step):
            if (nearer := Timed(at.name, lead)) not in self._rows:
                source = (step, self._rows[Timed(at.name, lead - step)]) if lead else self._place(nearer)
                check_size(len(self._rows) + 1)
                row = self._rows[nearer] = len(self._rows)
                self._entries += [(row, _CURRENT, row, _PLUS_ONE), (row, *source, _MINUS_ONE)]
        return step, self._rows[Timed(at.name, at.lead - step)]

    def _columns(self, groups: Array, targets: Array) -> Array:
        solver = self.solver
        return np.select(
            [groups == _LEAD, groups == _CURRENT, groups == _LAG],
            [
                solver.forward.searchsorted(targets),
                solver.current.start + targets,
                solver.lags.start + solver.states.searchsorted(targets),
            ],
            solver.lags.stop + targets,
        )

    def columns(self, dates: Sequence[Timed]) -> Array:
        """The Jacobian's column for each of some variables and shocks that the equations have."""
        return self._columns(*np.array([self._place(at) for at in dates], dtype=int).reshape(-1, 2).T)

    def jacobian(self, values: Array) -> Array:
        jacobian = self._blank.copy()
        jacobian.ravel()[self.cells] = values[self.nodes]
        return jacobian
