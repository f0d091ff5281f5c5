"""Equations in Dynare's notation, read by recursive descent. Nothing is ever evaluated as Python."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

from pymc_indirect.dsge._tape import ADD, DIVIDE, EXP, LOG, MULTIPLY, POWER, SIGN, SUBTRACT
from pymc_indirect.dsge.expressions import Graph, Timed
from pymc_indirect.errors import EquationError

# Limits on the input, far beyond any published model, so that a mistake cannot exhaust the memory or the stack.
MOST_CHARACTERS = 200_000
MOST_NESTING = 100
LONGEST_LAG = 100

# How much of a statement a message shows: in all or before an error's place, and after it.
_SHOWN = 70
_SHOWN_AFTER = 40
NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_LOCAL = re.compile(rf"#\s*({NAME.pattern})\s*=")
_FUNCTIONS = ("exp", "log", "ln", "sqrt", "abs", "steady_state", "STEADY_STATE")


@dataclass
class Statement:
    text: str
    line: int
    local: bool = False
    """Whether it began with #, which lets a definition use variables."""

    def __str__(self) -> str:
        return self.text if len(self.text) < _SHOWN else f"{self.text[: _SHOWN - len(' ...')]} ..."


def statements(source: str, taken: Collection[str]) -> list[Statement]:
    """Split at newlines and semicolons, drop comments, and join a line that plainly continues the one before."""
    if len(source) > MOST_CHARACTERS:
        raise EquationError(
            f"The equations are too large: {len(source)} characters, and the limit is {MOST_CHARACTERS}."
        )
    found: list[Statement] = []
    unfinished = False
    for number, line in enumerate(source.splitlines(), 1):
        line = line.strip()
        definition = _LOCAL.match(line)
        local = definition is not None and definition[1] not in taken
        code = re.split(r"//|%|#", line.removeprefix("#") if local else line)[0]
        for position, text in enumerate(map(str.strip, code.split(";"))):
            if position > 0:  # a semicolon has ended the last statement
                unfinished = False
            if not text:
                continue
            if unfinished and _continues(found[-1].text, text):
                found[-1].text += f" {text}"
            else:
                found.append(Statement(text, number, local=local and position == 0))
            unfinished = True
    return found


def _continues(before: str, text: str) -> bool:
    """Whether two lines are one statement: an operator joins them, and together they have at most one equals sign."""
    return (before + text).count("=") <= 1 and (before[-1] in "+-*/^=(" or text[0] in "+-*/^=)")


class Parser:
    """Reads statements into a graph. Names that are no variable, shock or definition become ``parameters``."""

    def __init__(self, variables: Collection[str], shocks: Collection[str]) -> None:
        self.graph = Graph()
        self.timed = {*variables, *shocks}
        self.parameters: dict[str, None] = {}
        self.defined: dict[str, int] = {}
        self._definitions: dict[str, Statement | None] = {}  # None once it is being read
        self._statement = Statement("", 0)
        self._tokens: list[tuple[str, int]] = []  # each with its column, the next one last
        self._depth = 0

    def model(self, source: str) -> list[tuple[Statement, int]]:
        """The equations, each with its residual. ``name = expression`` without variables is a definition instead."""
        equations = []
        for statement in statements(source, self.timed):
            words = _TOKEN.findall(statement.text)
            named = NAME.fullmatch(words[0]) and words[1:2] == ["="]
            if not (named and (statement.local or self.timed.isdisjoint(words))):
                equations.append(statement)
            elif words[0] in self._definitions:
                raise EquationError(f'"{words[0]}" is defined a second time in line {statement.line}: {statement}')
            else:
                self._definitions[words[0]] = statement
        for name in self._definitions:
            self._definition(name)
        return [(statement, self.read(statement, equation=True)) for statement in equations]

    def read(self, statement: Statement, *, equation: bool = False, skip: int = 0) -> int:
        """An expression; or the residual of an equation, whose right side is zero if it has none."""
        outer = self._statement, self._tokens
        tokens = [*((match[0], match.start()) for match in _TOKEN.finditer(statement.text)), ("", len(statement.text))]
        self._statement, self._tokens = statement, tokens[skip:][::-1]
        node = self._sum()
        if equation and self._accept("="):
            node = self.graph.apply(SUBTRACT, node, self._sum())
        if word := self._next:
            hints = {"=": 'too many "="', ")": 'this ")" closes nothing', "[": "write leads and lags as x(+1), x(-1)"}
            self._fail(hints.get(word, f'expected an operator before "{word}"'))
        self._statement, self._tokens = outer
        return node

    def _definition(self, name: str) -> int:
        if name not in self.defined:
            statement = self._definitions[name]
            self._definitions[name] = None
            if statement is None:
                self._fail(f'"{name}" is defined in terms of itself')
            self.defined[name] = self.read(statement, skip=2)
        return self.defined[name]

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def _accept(self, *words: str) -> str:
        return self._tokens.pop()[0] if self._next in words else ""

    def _fail(self, problem: str, at: int | None = None) -> NoReturn:
        at = self._tokens[-1][1] if at is None else at
        start = max(0, at - _SHOWN)
        where = f"line {self._statement.line}" if self._statement.line else "the steady state"
        shown = self._statement.text[start : at + _SHOWN_AFTER].replace("\t", " ")
        raise EquationError(
            f"Syntax error in {where}, column {at + 1}: {problem}.\n    {shown}\n    {' ' * (at - start)}^"
        )

    def _sum(self) -> int:
        self._depth += 1
        if self._depth > MOST_NESTING:
            self._fail(f"the expression is nested deeper than the limit of {MOST_NESTING} levels")
        node = self._product()
        while sign := self._accept("+", "-"):
            node = self.graph.apply(ADD if sign == "+" else SUBTRACT, node, self._product())
        self._depth -= 1
        return node

    def _product(self) -> int:
        node = self._signed()
        while sign := self._accept("*", "/"):
            node = self.graph.apply(MULTIPLY if sign == "*" else DIVIDE, node, self._signed())
        return node

    def _signed(self, *, exponent: bool = False) -> int:
        negative = False
        while sign := self._accept("+", "-"):
            negative ^= sign == "-"
        node = self._atom()
        if exponent and self._next in ("^", "**"):
            self._fail("programs disagree on a^b^c, so add parentheses")
        if self._accept("^", "**"):
            node = self.graph.apply(POWER, node, self._signed(exponent=True))
        return self.graph.apply(SUBTRACT, self.graph.zero, node) if negative else node

    def _closed(self, node: int) -> int:
        if not self._accept(")"):
            self._fail('expected ")"')
        return node

    def _atom(self) -> int:
        word, at = self._tokens[-1]
        if self._accept("("):
            return self._closed(self._sum())
        if _NUMBER.fullmatch(word):
            return self.graph.number(float(self._tokens.pop()[0]))
        if not NAME.fullmatch(word):
            self._fail(f'expected a name, a number or "(", and found {repr(word) if word else "the end"}')
        self._tokens.pop()
        if word in self.timed:
            return self.graph.leaf(Timed(word, self._closed(self._lead()) if self._accept("(") else 0))
        if self._accept("("):
            return self._closed(self._call(word, at))
        if word in self.defined or word in self._definitions:
            return self._definition(word)
        self.parameters[word] = None
        return self.graph.leaf(word)

    def _lead(self) -> int:
        sign = self._accept("+", "-")
        if not re.fullmatch("[0-9]{1,3}", self._next) or int(self._next) > LONGEST_LAG:
            self._fail(f"expected a lead or lag, such as +1 or -2, within the limit of {LONGEST_LAG} periods")
        return int(sign + self._tokens.pop()[0])

    def _call(self, name: str, at: int) -> int:
        apply = self.graph.apply
        if name not in _FUNCTIONS:
            self._fail(
                f'"{name}" is no variable, shock or function. List it in variables, or write * before "("; the '
                f"functions are {', '.join(_FUNCTIONS[:-1])}",
                at,
            )
        if name.lower() == "steady_state":
            if self._next not in self.timed:
                self._fail("steady_state() takes the name of one variable")
            return self.graph.leaf(Timed(self._tokens.pop()[0], None))
        argument = self._sum()
        if name == "sqrt":
            return apply(POWER, argument, self.graph.number(0.5))
        if name == "abs":
            return apply(MULTIPLY, argument, apply(SIGN, argument))
        return apply(EXP if name == "exp" else LOG, argument)
