"""The ``model`` block: tags, local names, and the changes of variables that the declarations ask for."""

from collections.abc import Callable
from functools import reduce

from pymc_indirect.dsge._mod.outline import Outline, refusal
from pymc_indirect.dsge._mod.scanner import split_at_commas
from pymc_indirect.dsge._mod.values import assignment
from pymc_indirect.dsge._tape import ADD, DIVIDE, EXP, MULTIPLY, SUBTRACT
from pymc_indirect.dsge.expressions import Graph, Timed
from pymc_indirect.dsge.parser import Parser
from pymc_indirect.dsge.specification import Equation
from pymc_indirect.dsge.statements import Statement

_TRENDS = {"trend_var": ("growth_factor", MULTIPLY, DIVIDE), "log_trend_var": ("log_growth_factor", ADD, SUBTRACT)}
_DEFLATORS = {"deflator": MULTIPLY, "log_deflator": ADD}


class ModelParser(Parser):
    """``parameter`` gives a parameter's node, and ``level`` that of a shock's steady state.

    A variable with a deflator becomes itself times that, and a trend is one today. With ``loglinear`` a variable's name
    stands for its log.
    """

    def __init__(
        self,
        graph: Graph,
        outline: Outline,
        parameter: Callable[[str], int],
        level: Callable[[str], int],
        *,
        loglinear: bool,
    ) -> None:
        super().__init__(graph)
        self._outline = outline
        self._parameter = parameter
        self._level = level
        self._loglinear = loglinear
        self._locals: dict[str, int] = {}
        self._dated: dict[tuple[str, int], int | None] = {}
        self._offset = 0
        """The date at which a deflator or a growth factor is being read."""
        self._in_declaration = False

    def takes_lead(self, name: str) -> bool:
        return self._outline.kind(name) not in (None, "model_local_variable")

    def resolve(self, name: str, lead: int, at: int) -> int:
        kind = self._outline.kind(name)
        if name in self._locals:
            return self._locals[name]
        if kind in (None, "model_local_variable"):
            self.fail(f'"{name}" is not declared, or is used before its # definition', at)
        if kind == "parameters":
            return self._parameter(name)
        date = lead + self._offset - (name in self._outline.predetermined and not self._in_declaration)
        if (name, date) not in self._dated:
            self._dated[name, date] = None
            self._dated[name, date] = self._at_date(name, kind, date)
        if (node := self._dated[name, date]) is None:
            self.fail(f'the trend of "{name}" is defined in terms of itself', at)
        return node

    def _at_date(self, name: str, kind: str, date: int) -> int:
        graph, declaration = self.graph, self._outline.declared[name]
        if kind == "varexo_det":
            return self._level(name)
        if kind == "varexo":
            return graph.apply(ADD, graph.leaf(Timed(name, date)), self._level(name))
        if kind in _TRENDS:
            option, forward, backward = _TRENDS[kind]
            if option not in declaration.options:
                raise declaration.statement.error(f"this trend needs the option {option}.")
            dates = range(1, date + 1) if date > 0 else range(date + 1, 1)
            factors = [self._read_at(declaration.options[option], one) for one in dates]
            today = graph.one if forward == MULTIPLY else graph.zero
            return reduce(
                lambda total, factor: graph.apply(forward if date > 0 else backward, total, factor), factors, today
            )

        node = graph.leaf(Timed(name, date))
        if self._loglinear:
            node = graph.apply(EXP, node)
        for option, operation in _DEFLATORS.items():
            if option in declaration.options:
                node = graph.apply(operation, node, self._read_at(declaration.options[option], date))
        return node

    def _read_at(self, expression: Statement, date: int) -> int:
        outer = self._offset, self._in_declaration
        self._offset, self._in_declaration = date, True
        try:
            return self.read(expression)
        finally:
            self._offset, self._in_declaration = outer

    def equations(self) -> tuple[list[Equation], list[Equation] | None]:
        """The dynamic ones; and the static ones, if tags make them others."""
        dynamic, static = [], []
        has_two_kinds = False
        for statement in (statement for block in self._outline.model for statement in block.body):
            tags, statement = _without_tags(statement)
            if statement.text.startswith("#"):
                name, expression = assignment(statement.part(1))
                if name in self._locals or self._outline.kind(name) not in (None, "model_local_variable"):
                    raise statement.error(f'"{name}" already has a meaning.')
                self._locals[name] = self.read(expression)
                continue
            equation = Equation(Statement(str(statement), statement.place), self.read(statement, equation=True))
            dynamic += [] if "static" in tags else [equation]
            static += [] if "dynamic" in tags else [equation]
            has_two_kinds |= "static" in tags or "dynamic" in tags
        return dynamic, static if has_two_kinds else None


def _without_tags(statement: Statement) -> tuple[set[str], Statement]:
    if not statement.text.startswith("["):
        return set(), statement
    items, end = split_at_commas(statement, 1)
    tags = {item.text.partition("=")[0].strip().lower() for item in items}
    if tags & {"bind", "relax"}:
        raise refusal(statement, "the tags bind and relax are for OccBin")
    return tags, statement.part(end)
