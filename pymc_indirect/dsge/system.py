"""A parsed model as numbers: its static equations, and its Jacobian with one lead and one lag."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted
from pymc_indirect.dsge import _tape as tape
from pymc_indirect.dsge._qz import Solver
from pymc_indirect.dsge.expressions import Timed
from pymc_indirect.dsge.parser import Parser, Statement, statements
from pymc_indirect.errors import EquationError

MOST_VARIABLES = 500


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
        self.equations, self.residuals = [s for s, _ in parsed], np.array([node for _, node in parsed], dtype=int)
        self.derived = {name: node for name, node in parser.defined.items() if not parser.graph.varies[node]}
        self._check_counts()
        slopes = [parser.graph.derivatives(node) for _, node in parsed]
        self._check_use(slopes)
        self.linear = not any(parser.graph.varies[node] for row in slopes for node in row.values())
        self.given, self.guess = (
            self._values(parser, steady_state, "steady_state"),
            self._values(parser, guess, "guess"),
        )
        self.parameters = list(parser.parameters)
        self._tape, self._constants = parser.graph.tape({n: i for i, n in enumerate([*self.parameters, *variables])})
        position = {name: i for i, name in enumerate(variables)}
        static = [
            (i * len(variables) + position[at.name], node)
            for i, row in enumerate(slopes)
            for at, node in row.items()
            if at.name in position
        ]
        self._static_cells, self._static_nodes = np.array(static).T
        self._lay_out(slopes, position)

    def _check_counts(self) -> None:
        if len(self.equations) != len(self.variables):
            heads = [s.text.split("=")[0].strip() for s in self.equations]
            strays = [head for head in heads if head.isidentifier() and head not in self.variables]
            raise EquationError(
                f"The model has {len(self.equations)} equations for {len(self.variables)} variables "
                f"({quoted(self.variables)}); it needs one equation a variable."
                + f" Is {quoted(strays, 'or')} missing from variables?"
                * bool(strays)
            )

    def _check_use(self, slopes: list[dict[Timed, int]]) -> None:
        used = {at.name for row in slopes for at in row if at.lead is not None}
        if unused := [name for name in [*self.variables, *self.shocks] if name not in used]:
            raise EquationError(f"{quoted(unused)} appears in no equation. Check its spelling, or leave it out.")
        for statement, row in zip(self.equations, slopes, strict=True):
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
        nodes, saved = {}, (parser.timed, dict(parser.defined))
        parser.timed = set()
        for name, value in dict({} if given is None else given).items():
            if name not in self.variables:
                raise EquationError(
                    f'{what} names "{name}", which is no variable. Define helpers among the equations instead.'
                )
            if not isinstance(value, str | numbers.Real):
                raise EquationError(f'{what}["{name}"] must be a number or an expression in a string, not {value!r}.')
            node = parser.read(Statement(value, 0)) if isinstance(value, str) else parser.graph.number(float(value))
            if (early := saved[0] & parser.parameters.keys()) or parser.graph.varies[node]:
                raise EquationError(f'{what}["{name}"] uses {quoted(sorted(early)) or "a variable"} before its entry.')
            nodes[self.variables.index(name)] = parser.defined[name] = node
        parser.timed, parser.defined = saved
        return nodes

    def _lay_out(self, slopes: list[dict[Timed, int]], position: dict[str, int]) -> None:
        """Add a variable for each farther lead or lag and each lagged shock, and place the derivatives."""
        columns = {Timed(name, 0): i for name, i in position.items()}
        self.names = list(position)
        # Entries are (row, period, column, node); period 2 stands for the shocks, and node -1 for a minus one.
        entries: list[tuple[int, int, int, int]] = []

        def place(at: Timed) -> tuple[int, int]:
            assert at.lead is not None
            if not at.lead:
                return (0, position[at.name]) if at.name in position else (2, self.shocks.index(at.name))
            step = 1 if at.lead > 0 else -1
            if (nearer := Timed(at.name, at.lead - step)) not in columns:
                source = place(nearer)
                check_size(len(columns) + 1)
                row = columns[nearer] = len(columns)
                self.names.append(at.name)
                entries.extend([(row, 0, row, -2), (row, *source, -1)])
            return step, columns[nearer]

        for i, row in enumerate(slopes):
            for at, node in row.items():
                # A future shock has no effect at first order, and steady_state(x) does not move.
                if at.lead is not None and (at.name in position or at.lead <= 0):
                    entries.append((i, *place(at), node))
        rows, periods, targets, nodes = np.array(entries).T
        size, forward = len(columns), np.unique(targets[periods == 1])
        states = np.unique(targets[periods == -1]) if (periods == -1).any() else np.zeros(1, dtype=int)
        self.solver = solver = Solver(size, forward, states)
        cells = np.select(
            [periods == 1, periods == 0, periods == -1],
            [
                np.searchsorted(forward, targets),
                len(forward) + targets,
                solver.lags.start + states.searchsorted(targets),
            ],
            solver.lags.stop + targets,
        )
        self._blank = np.zeros((size, solver.lags.stop + len(self.shocks)))
        self._blank[rows[nodes < 0], cells[nodes < 0]] = np.where(nodes[nodes < 0] == -1, -1.0, 1.0)
        self._cells, self._nodes = (rows * self._blank.shape[1] + cells)[nodes >= 0], nodes[nodes >= 0]

    def run(self, params: Array, steady: Array) -> Array:
        return tape.run(self._tape, self._constants, np.concatenate([params, steady]))

    def static(self, values: Array, *, absolute: bool = False) -> Array:
        """The Jacobian of the equations when each variable has one value at all dates."""
        size, slopes = len(self.variables), values[self._static_nodes]
        return np.bincount(self._static_cells, np.abs(slopes) if absolute else slopes, size**2).reshape(size, size)

    def jacobian(self, values: Array) -> Array:
        jacobian = self._blank.copy()
        jacobian.ravel()[self._cells] = values[self._nodes]
        return jacobian

    def gradient(self, values: Array, of_jacobian: Array, of_steady: Array) -> Array:
        """The gradient in the parameters, with the steady state moving so that the static equations hold."""
        count, size = len(self.parameters), len(self.parameters) + len(self.variables)
        direct = tape.reverse(self._tape, values, self._nodes, of_jacobian.ravel()[self._cells], size)
        if not (total := direct[count:] + of_steady).any():
            return direct[:count]
        try:
            weights = np.linalg.solve(self.static(values).T, -total)
        except np.linalg.LinAlgError:  # a unit root leaves the steady state free in some direction
            weights = np.linalg.lstsq(self.static(values).T, -total, rcond=None)[0]
        return (direct + tape.reverse(self._tape, values, self.residuals, weights, size))[:count]
