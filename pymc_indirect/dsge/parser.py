"""Expressions in Dynare's notation, read by recursive descent. Nothing is ever evaluated as Python."""

import re
from collections.abc import Callable, Mapping
from typing import NoReturn

from pymc_indirect.dsge._tape import ADD, DIVIDE, MULTIPLY, POWER, SUBTRACT
from pymc_indirect.dsge.expressions import Graph, Timed
from pymc_indirect.dsge.functions import EQUALITIES, FUNCTIONS, INEQUALITIES, Function
from pymc_indirect.dsge.statements import NAME, Statement
from pymc_indirect.errors import EquationError

# Limits far beyond any published model, so that a mistake cannot exhaust the stack or the memory.
MOST_NESTING = 100
LONGEST_LAG = 100

# How much of a line a message shows before an error's place, and after it.
_SHOWN_BEFORE = 70
_SHOWN_AFTER = 40

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_LEAD = re.compile("[0-9]{1,3}")
_HINTS = {"=": 'too many "="', ")": 'this ")" closes nothing', "[": "write leads and lags as x(+1), x(-1)"}


class Parser:
    """Reads statements into a graph. A subclass says what names mean.

    Attributes
    ----------
    expectations
        For each ``EXPECTATION``, the name of an added variable and the node that it equals.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.expectations: dict[str, int] = {}
        self.statement = Statement("", "")
        self._tokens: list[tuple[str, int]] = []  # each with its position, the next one last
        self._depth = 0

    def takes_lead(self, name: str) -> bool:
        """Whether parentheses after this name hold a date, and not a function's arguments."""
        raise NotImplementedError

    def resolve(self, name: str, lead: int, at: int) -> int:
        """The node of a name, which stands at position ``at`` in the statement."""
        raise NotImplementedError

    def unknown_function(self, name: str, at: int) -> NoReturn:
        self.fail(
            f'"{name}" is no variable, shock or function. List it among the variables, or write * before "("; the '
            f"functions are {', '.join(FUNCTIONS)}, steady_state and expectation",
            at,
        )

    def read(self, statement: Statement, *, equation: bool = False, skip: int = 0) -> int:
        """An expression; or the residual of an equation, whose right side is zero if it has none."""
        outer = self.statement, self._tokens, self._depth
        tokens = [*((match[0], match.start()) for match in TOKEN.finditer(statement.text)), ("", len(statement.text))]
        self.statement, self._tokens = statement, tokens[min(skip, len(tokens) - 1) :][::-1]
        try:
            node = self._expression()
            if equation and self._accept("="):
                node = self.graph.apply(SUBTRACT, node, self._expression())
            if word := self._next:
                self.fail(_HINTS.get(word, f'expected an operator before "{word}"'))
        finally:
            self.statement, self._tokens, self._depth = outer
        return node

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        statement = self.statement
        at = self._tokens[-1][1] if at is None else at
        line_start = statement.text.rfind("\n", 0, at) + 1
        start = max(line_start, at - _SHOWN_BEFORE)
        shown = statement.text[start : at + _SHOWN_AFTER].partition("\n")[0].replace("\t", " ")
        place = f"{statement.place}, column {at + 1}" if statement.place_at is None else statement.place_at(at)
        raise EquationError(f"Syntax error in {place}: {problem}.\n    {shown}\n    {' ' * (at - start)}^")

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def _accept(self, *words: str) -> str:
        return self._tokens.pop()[0] if self._next in words else ""

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            self.fail(f'expected "{word}"')

    def _expression(self) -> int:
        self._depth += 1
        if self._depth > MOST_NESTING:
            self.fail(f"the expression is nested deeper than the limit of {MOST_NESTING} levels")
        node = self._compared(self._sum(), INEQUALITIES, self._sum)
        node = self._compared(node, EQUALITIES, lambda: self._compared(self._sum(), INEQUALITIES, self._sum))
        self._depth -= 1
        return node

    def _compared(self, node: int, comparisons: Mapping[str, Function], operand: Callable[[], int]) -> int:
        while sign := self._accept(*comparisons):
            node = comparisons[sign](self.graph, node, operand())
        return node

    def _sum(self) -> int:
        node = self._product()
        while sign := self._accept("+", "-"):
            node = self.graph.apply(ADD if sign == "+" else SUBTRACT, node, self._product())
        return node

    def _product(self) -> int:
        node = self._signed()
        while sign := self._accept("*", "/"):
            node = self.graph.apply(MULTIPLY if sign == "*" else DIVIDE, node, self._signed())
        return node

    def _is_negative(self) -> bool:
        negative = False
        while sign := self._accept("+", "-"):
            negative ^= sign == "-"
        return negative

    def _signed(self) -> int:
        negative = self._is_negative()
        node = self._atom()
        if self._accept("^", "**"):
            exponent = self.graph.negative(self._atom()) if self._is_negative() else self._atom()
            if self._next in ("^", "**"):
                self.fail("programs disagree on a^b^c, so add parentheses")
            node = self.graph.apply(POWER, node, exponent)
        return self.graph.negative(node) if negative else node

    def _atom(self) -> int:
        word, at = self._tokens[-1]
        if self._accept("("):
            node = self._expression()
            self._expect(")")
            return node
        if _NUMBER.fullmatch(word):
            self._tokens.pop()
            return self.graph.number(float(word.lower().replace("d", "e")))
        if not NAME.fullmatch(word):
            self.fail(f'expected a name, a number or "(", and found {repr(word) if word else "the end"}')
        self._tokens.pop()
        if not self._accept("("):
            return self.resolve(word, 0, at)
        if self.takes_lead(word):
            return self.resolve(word, self._lead(), at)

        name = word.lower()
        if name not in (*FUNCTIONS, "steady_state", "expectation"):
            self.unknown_function(word, at)
        date = 0
        if name == "expectation":
            date = self._lead()
            self._expect("(")
        arguments = [self._expression()]
        while self._accept(","):
            arguments.append(self._expression())
        self._expect(")")
        return self._call(name, arguments, date, at)

    def _lead(self) -> int:
        sign = self._accept("+", "-")
        if not _LEAD.fullmatch(self._next) or int(self._next) > LONGEST_LAG:
            self.fail(f"expected a lead or lag, such as +1 or -2, within the limit of {LONGEST_LAG} periods")
        lead = int(sign + self._tokens.pop()[0])
        self._expect(")")
        return lead

    def _call(self, name: str, arguments: list[int], date: int, at: int) -> int:
        graph = self.graph
        function, counts = FUNCTIONS.get(name, (None, (1,)))
        if len(arguments) not in counts:
            self.fail(f"{name} takes {' or '.join(map(str, counts))} arguments, not {len(arguments)}", at)
        if function is not None:
            return function(graph, *arguments)
        if name == "steady_state":
            return graph.substitute(arguments[0], lambda variable: graph.leaf(Timed(variable.name, None)))
        if date > 0:
            self.fail("an expectation is formed today or earlier, as in EXPECTATION(-1)(x)", at)
        if not graph.varies[arguments[0]]:
            return arguments[0]
        # What was expected then is a lag of what is expected today.
        expected = graph.shifted(arguments[0], -date)
        added = f"expectation {expected}"
        self.expectations[added] = expected
        return graph.leaf(Timed(added, date))
