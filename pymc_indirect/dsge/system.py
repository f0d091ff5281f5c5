"""A parsed model as numbers: its static equations, and its Jacobian with one lead and one lag."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.dsge import _tape as tape
from pymc_indirect.dsge._qz import Solver
from pymc_indirect.dsge.expressions import Timed
from pymc_indirect.dsge.parser import Parser, Statement, statements
from pymc_indirect.errors import EquationError

MOST_VARIABLES = 500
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


class System:
    """The tape's inputs are the parameters, then the steady state."""

    def __init__(self, source: str, variables: Sequence[str], shocks: Sequence[str], steady_state: Any, guess: Any):
        self.variables, self.shocks = list(variables), list(shocks)
        parser = Parser(variables, shocks)
        parsed = parser.model(source)
        self.equations = [statement for statement, _ in parsed]
        self.residuals = np.array([node for _, node in parsed], dtype=int)
        self.derived = {name: node for name, node in parser.defined.items() if not parser.graph.varies[node]}
        self._check_counts()
        derivatives = [parser.graph.derivatives(node) for _, node in parsed]
        self._check_use(derivatives)
        self.linear = not any(parser.graph.varies[node] for row in derivatives for node in row.values())
        self.given = self._values(parser, steady_state, "steady_state")
        self.guess = self._values(parser, guess, "guess")
        self.parameters = list(parser.parameters)
        self._tape, self._constants = parser.graph.tape({n: i for i, n in enumerate([*self.parameters, *variables])})
        position = {name: i for i, name in enumerate(variables)}
        static = [
            (i * len(variables) + position[at.name], node)
            for i, row in enumerate(derivatives)
            for at, node in row.items()
            if at.name in position
        ]
        self._static_cells, self._static_nodes = np.array(static).T
        self._lay_out(derivatives, position)

    def _check_counts(self) -> None:
        if len(self.equations) != len(self.variables):
            heads = [s.text.split("=")[0].strip() for s in self.equations]
            strays = [head for head in heads if head.isidentifier() and head not in self.variables]
            hint = f" Is {quoted(strays, 'or')} missing from variables?" if strays else ""
            raise EquationError(
                f"The model has {len(self.equations)} equations for {len(self.variables)} variables "
                f"({quoted(self.variables)}); it needs one equation a variable.{hint}"
            )

    def _check_use(self, derivatives: list[dict[Timed, int]]) -> None:
        used = {at.name for row in derivatives for at in row if at.lead is not None}
        if unused := [name for name in [*self.variables, *self.shocks] if name not in used]:
            raise EquationError(f"{quoted(unused)} appears in no equation. Check its spelling, or leave it out.")
        for statement, row in zip(self.equations, derivatives, strict=True):
            if all(at.name in self.shocks for at in row):
                raise EquationError(f"The equation in line {statement.line} has no variable: {statement}")

    def _values(self, parser: Parser, given: Any, what: str) -> dict[int, int]:
        """Nodes by the variable's position. Each entry may use the parameters and the entries before it."""
        if isinstance(given, str):
            given = {s.text.partition("=")[0].strip(): s.text.partition("=")[2] for s in statements(given, ())}
        if given is not None and not (isinstance(given, Mapping) or hasattr(given, "iloc")):
            raise EquationError(
                f'{what} must map variables to numbers or expressions, such as {{"r": "1/beta - 1"}}, not {given!r}.'
            )
        nodes = {}
        # While the entries are read, a variable's name stands for its own earlier entry.
        timed, defined = parser.timed, dict(parser.defined)
        parser.timed = set()
        for name, value in dict({} if given is None else given).items():
            if name not in self.variables:
                raise EquationError(
                    f'{what} names "{name}", which is no variable. Define helpers among the equations instead.'
                )
            if not isinstance(value, str | numbers.Real):
                raise EquationError(f'{what}["{name}"] must be a number or an expression in a string, not {value!r}.')
            node = parser.read(Statement(value, 0)) if isinstance(value, str) else parser.graph.number(float(value))
            if (early := timed & parser.parameters.keys()) or parser.graph.varies[node]:
                raise EquationError(f'{what}["{name}"] uses {quoted(sorted(early)) or "a variable"} before its entry.')
            nodes[self.variables.index(name)] = parser.defined[name] = node
        parser.timed, parser.defined = timed, defined
        return nodes

    def _lay_out(self, derivatives: list[dict[Timed, int]], position: dict[str, int]) -> None:
        """Add a variable for each farther lead or lag and each lagged shock, and place the derivatives."""
        columns = {Timed(name, 0): i for name, i in position.items()}
        self.names = list(position)
        # Entries are (row, group, variable or shock, node).
        entries: list[tuple[int, int, int, int]] = []

        def place(at: Timed) -> tuple[int, int]:
            assert at.lead is not None
            if not at.lead:
                return (_CURRENT, position[at.name]) if at.name in position else (_SHOCK, self.shocks.index(at.name))
            step = _LEAD if at.lead > 0 else _LAG
            if (nearer := Timed(at.name, at.lead - step)) not in columns:
                source = place(nearer)
                check_size(len(columns) + 1)
                row = columns[nearer] = len(columns)
                self.names.append(at.name)
                entries.extend([(row, _CURRENT, row, _PLUS_ONE), (row, *source, _MINUS_ONE)])
            return step, columns[nearer]

        for i, row in enumerate(derivatives):
            for at, node in row.items():
                # A future shock has no effect at first order, and steady_state(x) does not move.
                if at.lead is not None and (at.name in position or at.lead <= 0):
                    entries.append((i, *place(at), node))
        rows, groups, targets, nodes = np.array(entries).T
        size = len(columns)
        forward = np.unique(targets[groups == _LEAD])
        # The solver needs at least one state, so without any the first variable is one, with no effect.
        states = np.unique(targets[groups == _LAG]) if (groups == _LAG).any() else np.zeros(1, dtype=int)
        self.solver = solver = Solver(size, forward, states)
        cells = np.select(
            [groups == _LEAD, groups == _CURRENT, groups == _LAG],
            [
                np.searchsorted(forward, targets),
                len(forward) + targets,
                solver.lags.start + states.searchsorted(targets),
            ],
            solver.lags.stop + targets,
        )
        self._blank = np.zeros((size, solver.lags.stop + len(self.shocks)))
        constant = nodes < 0
        self._blank[rows[constant], cells[constant]] = np.where(nodes[constant] == _MINUS_ONE, -1.0, 1.0)
        self._cells = (rows * self._blank.shape[1] + cells)[~constant]
        self._nodes = nodes[~constant]

    def evaluate(self, params: Array, steady: Array) -> Array:
        return tape.evaluate(self._tape, self._constants, np.concatenate([params, steady]))

    def static(self, values: Array, *, absolute: bool = False) -> Array:
        """The Jacobian of the equations when each variable has one value at all dates."""
        size = len(self.variables)
        derivatives = values[self._static_nodes]
        return np.bincount(self._static_cells, np.abs(derivatives) if absolute else derivatives, size**2).reshape(
            size, size
        )

    def jacobian(self, values: Array) -> Array:
        jacobian = self._blank.copy()
        jacobian.ravel()[self._cells] = values[self._nodes]
        return jacobian

    def gradient(self, values: Array, jacobian_grad: Array, steady_grad: Array) -> Array:
        """The gradient in the parameters, with the steady state moving so that the static equations hold."""
        count = len(self.parameters)
        size = count + len(self.variables)
        direct = tape.reverse(self._tape, values, self._nodes, jacobian_grad.ravel()[self._cells], size)
        total = direct[count:] + steady_grad
        if not total.any():
            return direct[:count]
        try:
            weights = np.linalg.solve(self.static(values).T, -total)
        except np.linalg.LinAlgError:  # a unit root leaves the steady state free in some direction
            weights = np.linalg.lstsq(self.static(values).T, -total, rcond=None)[0]
        return (direct + tape.reverse(self._tape, values, self.residuals, weights, size))[:count]
