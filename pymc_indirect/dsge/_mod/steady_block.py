"""The ``steady_state_model`` block: the variables' values, and any parameters that it computes."""

from collections.abc import Container
from dataclasses import dataclass, field

from pymc_indirect.dsge._mod.outline import Outline
from pymc_indirect.dsge._mod.values import Lookup, Unknown, ValueParser, assignment
from pymc_indirect.dsge.expressions import Graph
from pymc_indirect.dsge.statements import NAME, Statement

Assignment = tuple[Statement, list[str], Statement | float | None]
"""A statement, the names that it sets, and their value; None if only MATLAB knows it."""


def assignments(outline: Outline) -> list[Assignment]:
    found: list[Assignment] = []
    for statement in (statement for block in outline.steady_state_model for statement in block.body):
        if statement.text.startswith("["):
            found.append((statement, NAME.findall(statement.text.partition("]")[0]), None))
        else:
            name, expression = assignment(statement)
            found.append((statement, [name], expression))
    return found


@dataclass
class SteadyBlock:
    variables: dict[str, int] = field(default_factory=dict)
    updates: dict[str, int] = field(default_factory=dict)
    """The parameters' new values."""
    circular: dict[str, Statement] = field(default_factory=dict)
    """Those among them that the block reads before it sets them, and where it sets them."""


def read_block(
    graph: Graph, outline: Outline, steps: list[Assignment], outer: Lookup, supplied: Container[str]
) -> SteadyBlock:
    """``outer`` gives the names that the block has not set. It skips a line that only MATLAB could run, if all that the
    line sets are parameters that the user has ``supplied``.
    """
    block = SteadyBlock()
    helpers: dict[str, int] = {}
    read: set[str] = set()

    def lookup(name: str) -> int | None:
        for nodes in (block.variables, block.updates, helpers):
            if name in nodes:
                return nodes[name]
        read.add(name)
        return outer(name)

    parser = ValueParser(graph, lookup)
    for statement, names, value in steps:
        try:
            if value is None:
                raise Unknown(statement, "this calls a function of MATLAB")
            node = parser.read(value) if isinstance(value, Statement) else graph.number(value)
        except Unknown:
            if all(name in supplied and outline.kind(name) == "parameters" for name in names):
                continue
            raise
        (name,) = names
        kind = outline.kind(name)
        if kind not in (None, "var", "parameters"):
            raise statement.error(f'"{name}" is no variable or parameter, and cannot be set here.')
        {None: helpers, "var": block.variables, "parameters": block.updates}[kind][name] = node
        if kind == "parameters" and name in read:
            block.circular[name] = statement
    return block
