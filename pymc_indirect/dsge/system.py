"""A model as numbers: its static equations, and its Jacobian with one lead and one lag."""

from functools import cached_property

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge import _tape as tape
from pymc_indirect.dsge._static import solve_static
from pymc_indirect.dsge._tape import SUBTRACT
from pymc_indirect.dsge.curvature import Curvature
from pymc_indirect.dsge.expressions import Timed
from pymc_indirect.dsge.layout import Layout
from pymc_indirect.dsge.specification import Specification
from pymc_indirect.errors import EquationError


class System:
    """The tape's inputs are the parameters, what any steady-state function returns, and then the steady state.

    Attributes
    ----------
    equations, residuals
        The static equations, which the steady state solves, and their nodes.
    given, guess
        Nodes for the steady state, by the variable's position.
    """

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        graph = specification.graph
        self.variables, self.shocks = specification.variables, specification.shocks
        self.parameters, self.derived = specification.parameters, specification.derived
        self.function = specification.function
        position = {name: i for i, name in enumerate(self.variables)}
        self.given = {position[name]: node for name, node in specification.given.items()}
        self.guess = {position[name]: node for name, node in specification.guess.items()}
        self.free = np.array([i for i in range(len(self.variables)) if i not in self.given], dtype=int)

        added = specification.expectations
        dynamic = [node for _, node in specification.equations]
        dynamic += [graph.apply(SUBTRACT, graph.leaf(Timed(name, 0)), node) for name, node in added.items()]
        derivatives = {node: graph.derivatives(node) for node in dynamic}
        for equation in specification.equations:
            if all(at.name not in position and at.name not in added for at in derivatives[equation.residual]):
                raise EquationError(f"The equation in {equation.statement.place} has no variable: {equation.statement}")
        self.layout = Layout([*self.variables, *added], self.shocks, [derivatives[node] for node in dynamic])
        self.solver = self.layout.solver
        self._dynamic = dynamic

        self.equations = specification.static_equations or specification.equations
        residuals = [self._realized(node) for _, node in self.equations]
        rows = [derivatives.get(node) or graph.derivatives(node) for node in residuals]
        self.residuals = np.array(residuals, dtype=int)
        is_curved = any(graph.varies[node] for row in rows for node in row.values())
        self.linear = not is_curved and not any(map(graph.has_steps, residuals))
        static = [
            (i, position[at.name], node)
            for i, row in enumerate(rows)
            for at, node in row.items()
            if at.name in position
        ]
        self.static_rows, self.static_columns, self.static_nodes = np.array(static, dtype=int).reshape(-1, 3).T
        self._static_cells = self.static_rows * len(self.variables) + self.static_columns

        root = specification.shock_root or {}
        self._root_cells = tuple(np.array(list(root), dtype=int).reshape(-1, 2).T)
        self._root_nodes = np.array(list(root.values()), dtype=int)
        returned = [] if self.function is None else map(self.function.input_name, self.function.outputs)
        self._inputs = {name: i for i, name in enumerate([*self.parameters, *returned, *self.variables])}
        self._tape, self._constants = graph.tape(self._inputs, added)

    def _realized(self, node: int) -> int:
        """In a steady state, what is expected happens."""
        graph, added = self.specification.graph, self.specification.expectations
        while added and any(at.name in added for at in graph.leaves(node)):
            node = graph.substitute(node, lambda at: added.get(at.name) or graph.leaf(at))
        return node

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.specification, self._dynamic, self._inputs)

    def known(self, params: Array) -> Array:
        """The tape's inputs before the steady state."""
        return params if self.function is None else np.concatenate([params, self.function(params)])

    def evaluate(self, known: Array, steady: Array) -> Array:
        return tape.evaluate(self._tape, self._constants, np.concatenate([known, steady]))

    def static(self, values: Array, *, absolute: bool = False) -> Array:
        """The Jacobian of the equations when each variable has one value at all dates."""
        size = len(self.variables)
        derivatives = values[self.static_nodes]
        return np.bincount(self._static_cells, np.abs(derivatives) if absolute else derivatives, size**2).reshape(
            size, size
        )

    def shock_root(self, values: Array) -> Array:
        """L, where the equations' shocks are L times the independent ones."""
        if self.specification.shock_root is None:
            return np.eye(len(self.shocks))
        root = np.zeros((len(self.shocks), len(self.shocks)))
        root[self._root_cells] = values[self._root_nodes]
        return root

    def jacobian(self, values: Array) -> Array:
        """In the independent shocks."""
        jacobian = self.layout.jacobian(values)
        if self.specification.shock_root is not None:
            shocks = self.solver.lags.stop
            jacobian[:, shocks:] = jacobian[:, shocks:] @ self.shock_root(values)
        return jacobian

    def gradient(self, params: Array, values: Array, jacobian_grad: Array, steady_grad: Array) -> Array:
        """The gradient in the parameters. The steady state moves as it is given, or so that the equations hold."""
        root_grad = np.empty(0)
        if self.specification.shock_root is not None:
            shocks = self.solver.lags.stop
            root_grad = (self.layout.jacobian(values)[:, shocks:].T @ jacobian_grad[:, shocks:])[self._root_cells]
            jacobian_grad = np.hstack(
                [jacobian_grad[:, :shocks], jacobian_grad[:, shocks:] @ self.shock_root(values).T]
            )

        def reverse(nodes: Array, weights: Array) -> Array:
            return tape.reverse(self._tape, values, nodes, weights, len(self._inputs))

        cells_grad = jacobian_grad.ravel()[self.layout.cells]
        total = reverse(np.concatenate([self.layout.nodes, self._root_nodes]), np.concatenate([cells_grad, root_grad]))
        of_steady = total[-len(self.variables) :]
        of_steady += steady_grad
        if of_steady[self.free].any():
            total += reverse(self.residuals, solve_static(self.static(values)[:, self.free].T, -of_steady[self.free]))
        if self.given:
            total += reverse(np.array(list(self.given.values())), of_steady[list(self.given)])

        count = len(self.parameters)
        if self.function is None:
            return total[:count]
        return total[:count] + self.function.jacobian(params) @ total[count : -len(self.variables)]
