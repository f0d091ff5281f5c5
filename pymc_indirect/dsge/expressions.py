"""Expressions as one shared graph, with symbolic derivatives. A node is its position in the graph."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge import _tape
from pymc_indirect.dsge._tape import (
    ADD,
    ARCTAN,
    CONSTANT,
    COS,
    DIVIDE,
    ERFC,
    ERFC_SLOPE,
    EXP,
    GREATER,
    INPUT,
    LOG,
    MAXIMUM,
    MULTIPLY,
    POWER,
    SIN,
    STEPS,
    SUBTRACT,
)
from pymc_indirect.errors import EquationError

MOST_OPERATIONS = 2_000_000
"""On a graph. Abbreviations that many equations share can make a short text into far more work than its length."""


class Timed(NamedTuple):
    """A variable or a shock. ``lead`` is None inside ``steady_state()``."""

    name: str
    lead: int | None


class Graph:
    """Equal expressions are one node, and every node comes after its operands."""

    def __init__(self) -> None:
        self.nodes: list[tuple[int, Any, Any]] = []
        self.varies: list[bool] = []
        """For each node, whether it depends on a variable or a shock."""
        self.operations_left: float = MOST_OPERATIONS
        self._known: dict[Hashable, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def spend(self, operations: int) -> None:
        self.operations_left -= operations
        if self.operations_left < 0:
            raise EquationError(
                f"The model is too large: its equations and their derivatives pass the limit of {MOST_OPERATIONS} "
                "operations."
            )

    def _node(self, operation: int, a: Any, b: Any, varies: bool) -> int:
        key = operation, a, b
        if key not in self._known:
            self.spend(1)
            self._known[key] = len(self.nodes)
            self.nodes.append(key)
            self.varies.append(varies)
        return self._known[key]

    def number(self, value: float) -> int:
        return self._node(CONSTANT, value, 0, False)

    def value(self, node: int) -> float | None:
        """The number that a node is, if it is one."""
        operation, value, _ = self.nodes[node]
        return value if operation == CONSTANT else None

    def leaf(self, name: str | Timed) -> int:
        return self._node(INPUT, name, 0, isinstance(name, Timed))

    def apply(self, operation: int, a: int, b: int = 0) -> int:
        """The node of an operation: one operand if the other is the identity, and a number if both are numbers."""
        if b == self.zero and operation in (ADD, SUBTRACT):
            return a
        if b == self.one and operation in (MULTIPLY, POWER):
            return a
        if (a, operation) in ((self.zero, ADD), (self.one, MULTIPLY)):
            return b
        first, second = self.nodes[a], self.nodes[b]
        if first[0] == second[0] == CONSTANT:
            return self.number(_tape.operate(operation, first[1], second[1]))
        return self._node(operation, a, b, self.varies[a] or self.varies[b])

    def negative(self, node: int) -> int:
        return self.apply(SUBTRACT, self.zero, node)

    def reached(self, output: int | list[int], *, everything: bool = False) -> list[int]:
        """In order, the nodes behind some that depend on variables and shocks; or ``everything`` behind them."""
        found = set()
        pending = [output] if isinstance(output, int) else list(output)
        while pending:
            node = pending.pop()
            if node not in found and (everything or self.varies[node]):
                found.add(node)
                operation, *operands = self.nodes[node]
                if operation not in (INPUT, CONSTANT):
                    pending += operands
        self.spend(len(found))
        return sorted(found)

    def leaves(self, output: int | list[int], *, everything: bool = False) -> list[Any]:
        nodes = (self.nodes[node] for node in self.reached(output, everything=everything))
        return [name for operation, name, _ in nodes if operation == INPUT]

    def substitute(self, output: int, replace: Callable[[Timed], int]) -> int:
        """The expression with ``replace`` of each variable and shock in its place."""
        new: dict[int, int] = {}
        for node in self.reached(output):
            operation, a, b = self.nodes[node]
            new[node] = replace(a) if operation == INPUT else self.apply(operation, new.get(a, a), new.get(b, b))
        return new.get(output, output)

    def shifted(self, output: int, periods: int) -> int:
        """The expression so many periods later."""
        if not periods:
            return output
        return self.substitute(
            output, lambda at: self.leaf(at if at.lead is None else Timed(at.name, at.lead + periods))
        )

    def derivatives(self, output: int) -> dict[Timed, int]:
        """The derivative of a node in each variable and shock that it depends on, by reverse accumulation."""
        cotangents = defaultdict(lambda: self.zero, {output: self.one})
        found = {}
        for node in reversed(self.reached(output)):
            operation, *operands = self.nodes[node]
            if operation == INPUT:
                found[operands[0]] = cotangents[node]
            elif operation not in STEPS and cotangents[node] != self.zero:
                for side, operand in enumerate(operands):
                    if self.varies[operand]:
                        term = self.apply(MULTIPLY, cotangents[node], self._partial(node, side))
                        cotangents[operand] = self.apply(ADD, cotangents[operand], term)
        return found

    def has_steps(self, output: int) -> bool:
        return any(self.nodes[node][0] in STEPS for node in self.reached(output))

    def _partial(self, node: int, side: int) -> int:
        """The derivative of a node in its first (0) or second (1) operand."""
        operation, a, b = self.nodes[node]
        apply = self.apply
        if operation in (ADD, SUBTRACT):
            return self.number(-1.0) if side and operation == SUBTRACT else self.one
        if operation == MULTIPLY:
            return a if side else b
        if operation == DIVIDE:
            return apply(DIVIDE, self.negative(node) if side else self.one, b)
        if operation == POWER and side:
            return apply(MULTIPLY, node, apply(LOG, a))
        if operation == POWER:
            return apply(MULTIPLY, b, apply(POWER, a, apply(SUBTRACT, b, self.one)))
        if operation == MAXIMUM:  # at a tie the second counts, as in Dynare
            return apply(SUBTRACT, self.one, apply(GREATER, a, b)) if side else apply(GREATER, a, b)
        if operation == ERFC:
            return apply(MULTIPLY, self.number(ERFC_SLOPE), apply(EXP, self.negative(apply(MULTIPLY, a, a))))
        if operation == SIN:
            return apply(COS, a)
        if operation == COS:
            return self.negative(apply(SIN, a))
        if operation == ARCTAN:
            return apply(DIVIDE, self.one, apply(ADD, self.one, apply(MULTIPLY, a, a)))
        return node if operation == EXP else apply(DIVIDE, self.one, a)

    def tape(self, inputs: Mapping[str, int], aliases: Mapping[str, int]) -> tuple[Array, Array]:
        """Instructions and constants, for values at the steady state.

        A name takes its input at every date, or the value of the node that ``aliases`` gives it. Any other is zero, as
        shocks are.
        """
        rows = []
        constants = np.zeros(len(self.nodes))
        for i, (operation, a, b) in enumerate(self.nodes):
            if operation == CONSTANT:
                constants[i] = a
                a = 0
            elif operation == INPUT:
                name = a.name if isinstance(a, Timed) else a
                if name in aliases:
                    operation, a, b = ADD, aliases[name], self.zero
                else:
                    operation, a = (INPUT, inputs[name]) if name in inputs else (CONSTANT, 0)
            rows.append((operation, a, b))
        return np.array(rows, dtype=np.int64), constants
