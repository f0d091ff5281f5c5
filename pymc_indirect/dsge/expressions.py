"""Expressions as one shared graph, with symbolic derivatives. A node is its position in the graph."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge._tape import ADD, CONSTANT, DIVIDE, EXP, INPUT, LOG, MULTIPLY, POWER, SIGN, SUBTRACT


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
        self._known: dict[Hashable, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def _node(self, operation: int, a: Any, b: Any, varies: bool) -> int:
        if (operation, a, b) not in self._known:
            self._known[operation, a, b] = len(self.nodes)
            self.nodes.append((operation, a, b))
            self.varies.append(varies)
        return self._known[operation, a, b]

    def number(self, value: float) -> int:
        return self._node(CONSTANT, value, 0, False)

    def leaf(self, name: str | Timed) -> int:
        return self._node(INPUT, name, 0, isinstance(name, Timed))

    def apply(self, operation: int, a: int, b: int = 0) -> int:
        """The node of an operation, which is an operand itself if the other is that operation's identity."""
        if b == self.zero and operation in (ADD, SUBTRACT):
            return a
        if b == self.one and operation in (MULTIPLY, POWER):
            return a
        if (a, operation) in ((self.zero, ADD), (self.one, MULTIPLY)):
            return b
        return self._node(operation, a, b, self.varies[a] or self.varies[b])

    def derivatives(self, output: int) -> dict[Timed, int]:
        """The derivative of a node in each variable and shock that it depends on, by reverse accumulation."""
        reached = set()
        pending = [output]
        while pending:
            node = pending.pop()
            if node not in reached and self.varies[node]:
                reached.add(node)
                operation, *operands = self.nodes[node]
                if operation != INPUT:
                    pending += operands

        cotangents = defaultdict(lambda: self.zero, {output: self.one})
        found = {}
        for node in sorted(reached, reverse=True):
            operation, *operands = self.nodes[node]
            if operation == INPUT:
                found[operands[0]] = cotangents[node]
                continue
            for side, operand in enumerate(operands):
                if self.varies[operand] and operation != SIGN:
                    term = self.apply(MULTIPLY, cotangents[node], self._partial(node, side))
                    cotangents[operand] = self.apply(ADD, cotangents[operand], term)
        return found

    def _partial(self, node: int, side: int) -> int:
        """The derivative of a node in its first (0) or second (1) operand."""
        operation, a, b = self.nodes[node]
        apply = self.apply
        if operation in (ADD, SUBTRACT):
            return self.number(-1.0) if side and operation == SUBTRACT else self.one
        if operation == MULTIPLY:
            return a if side else b
        if operation == DIVIDE:
            return apply(DIVIDE, apply(SUBTRACT, self.zero, node) if side else self.one, b)
        if operation == POWER and side:
            return apply(MULTIPLY, node, apply(LOG, a))
        if operation == POWER:
            return apply(MULTIPLY, b, apply(POWER, a, apply(SUBTRACT, b, self.one)))
        return node if operation == EXP else apply(DIVIDE, self.one, a)

    def tape(self, inputs: Mapping[str, int]) -> tuple[Array, Array]:
        """Instructions and constants. A name takes its input at every date; one without an input, a shock, is zero."""
        rows = []
        constants = np.zeros(len(self.nodes))
        for i, (operation, a, b) in enumerate(self.nodes):
            if operation == CONSTANT:
                constants[i] = a
                a = 0
            elif operation == INPUT:
                name = a.name if isinstance(a, Timed) else a
                operation, a = (INPUT, inputs[name]) if name in inputs else (CONSTANT, 0)
            rows.append((operation, a, b))
        return np.array(rows, dtype=np.int64), constants
