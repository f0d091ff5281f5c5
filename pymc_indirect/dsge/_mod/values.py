"""Expressions in names whose nodes are known: numbers in a calibration, and formulas in a steady state."""

import math
from collections.abc import Callable
from typing import NoReturn

from pymc_indirect.dsge.expressions import Graph
from pymc_indirect.dsge.parser import Parser
from pymc_indirect.dsge.statements import NAME, Statement

_CONSTANTS = {
    "pi": math.pi,
    "eps": math.ulp(1.0),
    "inf": math.inf,
    "Inf": math.inf,
    "nan": math.nan,
    "NaN": math.nan,
    "true": 1.0,
    "false": 0.0,
}


class Unknown(Exception):
    """A value that only MATLAB could give. ``statement`` is where that was first found."""

    def __init__(self, statement: Statement, reason: str) -> None:
        self.statement = statement
        self.reason = reason


Lookup = Callable[[str], int | None]


class ValueParser(Parser):
    """``lookup`` gives a name's node, or None, or raises :class:`Unknown`."""

    def __init__(self, graph: Graph, lookup: Lookup) -> None:
        super().__init__(graph)
        self._lookup = lookup

    def takes_lead(self, name: str) -> bool:
        return False

    def resolve(self, name: str, lead: int, at: int) -> int:
        if (node := self._lookup(name)) is not None:
            return node
        if name not in _CONSTANTS:
            raise Unknown(self.statement, f'"{name}" has no value here')
        return self.graph.number(_CONSTANTS[name])

    def unknown_function(self, name: str, at: int) -> NoReturn:
        raise Unknown(self.statement, f'"{name}" is a function or an array of MATLAB')


def assignment(statement: Statement) -> tuple[str, Statement]:
    """The two sides of ``name = expression``."""
    name, equals, _ = statement.text.partition("=")
    if not equals or not NAME.fullmatch(name.strip()):
        raise statement.error("expected name = expression.")
    return name.strip(), statement.part(len(name) + 1)
