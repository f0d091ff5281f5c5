"""Expressions of Dynare's macro language: parsed into trees, and evaluated within a limit on the work."""

import re
from collections import ChainMap
from collections.abc import Iterator, MutableMapping
from typing import Any, NamedTuple

from pymc_indirect.dsge._mod import macro_values as values
from pymc_indirect.dsge._mod.macro_values import MacroError

MOST_STEPS = 1_000_000
"""Operations, elements and lines in the expansion of one model."""

_MOST_NESTING = 60

_TOKEN = re.compile(r'"[^"]*"|//.*|(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z_]\w*|&&|\|\||[<>=!]=|\S', re.ASCII)
_IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.ASCII)

_LEVELS = [["||"], ["&&"], ["==", "!="], ["<", ">", "<=", ">="], ["in"], [":"], ["|"], ["&"], ["+", "-"], ["*", "/"]]
_PRECEDENCE = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs}
_UNARY = len(_LEVELS)

Tree = tuple[Any, ...]
"""A kind of node, followed by its parts."""

Scope = MutableMapping[str, Any]


class Function(NamedTuple):
    arguments: list[str]
    body: Tree


class Loop(NamedTuple):
    """``names in source when condition``, of which the last part may be None."""

    names: Tree
    source: Tree
    condition: Tree | None


class MacroParser:
    """For the text of one directive, or of one ``@{...}``."""

    def __init__(self, text: str) -> None:
        self._tokens = ["", *reversed([token for token in _TOKEN.findall(text) if not token.startswith("//")])]
        self._depth = 0

    @property
    def at_end(self) -> bool:
        return not self._tokens[-1]

    def accept(self, *words: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in words else ""

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise MacroError(f'expected "{word}", and found {self._found}')

    @property
    def _found(self) -> str:
        return repr(self._tokens[-1][:30]) if self._tokens[-1] else "the end"

    def finish(self) -> None:
        if not self.at_end:
            raise MacroError(f"expected the end of the line, and found {self._found}")

    def name(self) -> str:
        if not _IDENTIFIER.fullmatch(self._tokens[-1]):
            raise MacroError(f"expected a name, and found {self._found}")
        return self._tokens.pop()

    def whole(self) -> Tree:
        tree = self.expression()
        self.finish()
        return tree

    def loop(self) -> Loop:
        names = self.expression(_PRECEDENCE["in"] + 1)
        self.expect("in")
        return Loop(names, self.expression(), self.expression() if self.accept("when") else None)

    def expression(self, lowest: int = 0) -> Tree:
        """By precedence climbing. A chain of operators is one node, so that its length does not count as depth."""
        self._depth += 1
        if self._depth > _MOST_NESTING:
            raise MacroError(f"the expression is nested deeper than the limit of {_MOST_NESTING} levels")
        first, chain = self._unary(), []
        while (level := _PRECEDENCE.get(self._tokens[-1], -1)) >= lowest:
            sign, operand = self._tokens.pop(), self.expression(level + 1)
            if sign == ":":
                operand = (
                    "tuple",
                    [operand, self.expression(level + 1)] if self.accept(":") else [("value", 1.0), operand],
                )
            chain.append((sign, operand))
        self._depth -= 1
        return ("chain", first, chain) if chain else first

    def _unary(self) -> Tree:
        if sign := self.accept("-", "+", "!"):
            return "unary", sign, self.expression(_UNARY)
        if self._tokens[-3:-2] == [")"] and self._tokens[-1] == "(" and self._tokens[-2] in values.CASTS:
            _, kind, _ = (self._tokens.pop() for _ in range(3))
            return "cast", kind, self.expression(_UNARY)
        atom = self._atom()
        return ("chain", atom, [("^", self.expression(_UNARY))]) if self.accept("^") else atom

    def _items(self, closing: str) -> list[Tree]:
        items = []
        while not self.accept(closing):
            items.append(self.expression())
            if self._tokens[-1] != closing:
                self.expect(",")
        return items

    def _atom(self) -> Tree:
        word = self._tokens[-1]
        if self.accept("("):
            if self.accept(")"):
                return "tuple", []
            first = self.expression()
            if self.accept(","):
                return "tuple", [first, *self._items(")")]
            self.expect(")")
            return first
        if self.accept("["):
            return self._array()
        if len(word) > 1 and word[0] == '"':
            return "value", self._tokens.pop()[1:-1]
        if word.lstrip(".")[:1].isdecimal() and word.isascii():
            return "value", float(self._tokens.pop().lower().replace("d", "e"))
        name = self.name()
        if name in ("true", "false"):
            return "value", name == "true"
        if self.accept("("):
            return "call", name, self._items(")")
        return ("index", ("name", name), self._items("]")) if self.accept("[") else ("name", name)

    def _array(self) -> Tree:
        if self.accept("]"):
            return "array", []
        first = self.expression()
        if self.accept("for"):
            tree: Tree = "comprehension", first, self.loop()
        elif self.accept("when") and first[0] == "chain" and first[2][-1][0] == "in":
            tree = "comprehension", first[1], Loop(first[1], first[2][-1][1], self.expression())
        else:
            if self._tokens[-1] != "]":
                self.expect(",")
            return "array", [first, *self._items("]")]
        self.expect("]")
        return tree


class Evaluator:
    def __init__(self) -> None:
        self._steps_left = MOST_STEPS
        self._depth = 0

    def spend(self, steps: int) -> None:
        self._steps_left -= steps
        if self._steps_left < 0:
            raise MacroError(f"the expansion is too large, and passes the limit of {MOST_STEPS} steps")

    def __call__(self, tree: Tree, scope: Scope) -> Any:
        self._depth += 1
        try:
            if self._depth > _MOST_NESTING:
                raise MacroError(
                    f"functions and expressions are nested deeper than the limit of {_MOST_NESTING} levels"
                )
            value = getattr(self, f"_{tree[0]}")(scope, *tree[1:])
        except (ArithmeticError, ValueError, TypeError) as error:
            raise MacroError(f"the expression has no value ({error})") from None
        finally:
            self._depth -= 1
        self.spend(values.weight(value))
        return value

    def iterate(self, loop: Loop, scope: Scope) -> Iterator[None]:
        """Yields once for each turn, with the loop's names set in ``scope``."""
        source = self(loop.source, scope)
        if not isinstance(source, list):
            raise MacroError("a loop needs an array, such as 1:3")
        targets = loop.names[1] if loop.names[0] == "tuple" else [loop.names]
        if any(target[0] != "name" for target in targets):
            raise MacroError('a loop needs a name, or a tuple of names, before "in"')
        for item in source:
            parts = item if loop.names[0] == "tuple" and isinstance(item, tuple) else (item,)
            if len(parts) != len(targets):
                raise MacroError(f"the loop has {len(targets)} names, but an element has {len(parts)} parts")
            scope.update(zip((name for _, name in targets), parts, strict=True))
            self.spend(len(parts))
            if loop.condition is None or values.truth(self(loop.condition, scope)):
                yield

    def _value(self, scope: Scope, value: Any) -> Any:
        return value

    def _name(self, scope: Scope, name: str) -> Any:
        if name not in scope or isinstance(scope[name], Function):
            raise MacroError(f'the macro variable "{name}" is not defined. Pass it in defines=')
        return scope[name]

    def _tuple(self, scope: Scope, items: list[Tree]) -> tuple[Any, ...]:
        return tuple(self(item, scope) for item in items)

    def _array(self, scope: Scope, items: list[Tree]) -> list[Any]:
        return [self(item, scope) for item in items]

    def _index(self, scope: Scope, sequence: Tree, indices: list[Tree]) -> Any:
        return values.indexed(self(sequence, scope), self._array(scope, indices))

    def _cast(self, scope: Scope, kind: str, operand: Tree) -> Any:
        return values.CASTS[kind](self(operand, scope))

    def _unary(self, scope: Scope, sign: str, operand: Tree) -> Any:
        value = self(operand, scope)
        if sign == "!":
            return not values.truth(value)
        return -values.number(value) if sign == "-" else values.number(value)

    def _chain(self, scope: Scope, first: Tree, chain: list[tuple[str, Tree]]) -> Any:
        value = self(first, scope)
        for sign, operand in chain:
            if sign == "&&":
                value = values.truth(value) and values.truth(self(operand, scope))
            elif sign == "||":
                value = values.truth(value) or values.truth(self(operand, scope))
            elif sign == ":":
                value = values.span(value, *self(operand, scope))
            else:
                value = values.operate(sign, value, self(operand, scope))
            self.spend(values.weight(value))
        return value

    def _comprehension(self, scope: Scope, item: Tree, loop: Loop) -> list[Any]:
        inner = ChainMap({}, scope)
        return [self(item, inner) for _ in self.iterate(loop, inner)]

    def _call(self, scope: Scope, name: str, arguments: list[Tree]) -> Any:
        if name == "defined" and len(arguments) == 1 and arguments[0][0] == "name":
            return arguments[0][1] in scope
        given = self._array(scope, arguments)
        if isinstance(function := scope.get(name), Function):
            return self(function.body, ChainMap(dict(zip(function.arguments, given, strict=True)), scope))
        if name not in values.FUNCTIONS:
            raise MacroError(f'the macro function "{name}" is not defined')
        return values.FUNCTIONS[name](*given)
