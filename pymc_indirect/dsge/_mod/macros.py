"""Dynare's macro processor: from a file's lines to those of the model, each with the place that it came from."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from pymc_indirect._messages import warn
from pymc_indirect.dsge._mod import macro_values as values
from pymc_indirect.dsge._mod.files import Files, Line
from pymc_indirect.dsge._mod.macro_expressions import Evaluator, Function, MacroParser, Tree
from pymc_indirect.dsge._mod.macro_values import MacroError
from pymc_indirect.errors import EquationError, InputError

MOST_CHARACTERS = 1_000_000
"""After the expansion."""

_MOST_NESTING = 40
"""Of conditions, loops and included files."""

_DIRECTIVE = re.compile(r"\s*@#\s*(\w*)(.*)", re.DOTALL)
_CONTINUED = re.compile(r"\\\\\s*(//.*)?$")
_SUBSTITUTION = re.compile(r"@\{([^{}]*)\}")
_COMMENT = re.compile(r"//|%")
_OPENS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}


@dataclass
class _Directive:
    """One that opens a block has a body. The branches of a condition follow it, each with a body of its own."""

    line: Line
    word: str
    text: str
    body: list["Line | _Directive"] = field(default_factory=list)
    branches: list["_Directive"] = field(default_factory=list)


def _structured(lines: list[Line]) -> list[Line | _Directive]:
    top: list[Line | _Directive] = []
    opened: list[_Directive] = []
    remaining = iter(lines)
    for line in remaining:
        body = (opened[-1].branches or opened)[-1].body if opened else top
        if not (match := _DIRECTIVE.match(line.text)):
            body.append(line)
            continue
        parts = [match[2]]
        while "\\\\" in parts[-1] and (cut := _CONTINUED.search(parts[-1])):
            parts[-1:] = parts[-1][: cut.start()], next(remaining, line._replace(text="")).text
        directive = _Directive(line, match[1].lower(), " ".join(parts))
        expected = _OPENS[opened[-1].word] if opened else None
        if directive.word in ("else", "elseif") and expected == "endif":
            opened[-1].branches.append(directive)
        elif directive.word == expected:
            opened.pop()
        else:
            body.append(directive)
            opened += [directive] if directive.word in _OPENS else []
    if opened:
        raise opened[-1].line.error(f"this @#{opened[-1].word} has no @#{_OPENS[opened[-1].word]}.")
    return top


@contextmanager
def _at(line: Line) -> Iterator[None]:
    try:
        yield
    except MacroError as error:
        raise line.error(f"{error}.") from None


class Processor:
    """Expands the file at ``path``. ``defines`` are set before its first line, as by Dynare's -D."""

    def __init__(self, path: Path, defines: Mapping[str, Any]) -> None:
        self.lines: list[Line] = []
        self.error: EquationError | None = None
        """What ended the expansion early. It matters only if the model needs the lines after it."""
        try:
            self._defines = {str(name): values.from_python(value) for name, value in defines.items()}
        except (TypeError, ValueError, MacroError) as error:
            raise InputError(
                f"read_mod: defines must hold numbers, bools, strings or lists of them ({error})."
            ) from None
        self._scope = dict(self._defines)
        self._folders = [path.parent]
        self._files = Files()
        self._evaluate = Evaluator()
        self._parsed = lru_cache(maxsize=None)(lambda text: MacroParser(text).whole())
        self._structures: dict[Path, list[Line | _Directive]] = {}
        self._characters = 0
        structure = self._structure(path)
        try:
            self._run(structure, 0)
        except EquationError as error:
            self.error = error

    def _structure(self, path: Path) -> list[Line | _Directive]:
        if path not in self._structures:
            self._structures[path] = _structured(self._files.lines(path))
        return self._structures[path]

    def _value(self, text: str) -> Any:
        tree: Tree = self._parsed(text)
        return self._evaluate(tree, self._scope)

    def _run(self, body: list[Line | _Directive], depth: int) -> None:
        for item in body:
            line = item if isinstance(item, Line) else item.line
            with _at(line):
                self._evaluate.spend(1 + len(line.text) // 100)
                if isinstance(item, Line):
                    self._emit(item)
                elif depth >= _MOST_NESTING:
                    raise MacroError(
                        f"conditions, loops and included files are nested deeper than the limit of {_MOST_NESTING}"
                    )
                else:
                    self._obey(item, depth + 1)

    def _emit(self, line: Line) -> None:
        comment = _COMMENT.search(line.text) if "@{" in line.text else None

        def substitute(match: re.Match[str]) -> str:
            try:
                return values.text_of(self._value(match[1]))
            except MacroError:
                if comment is None or comment.start() > match.start():
                    raise
                return ""

        text = _SUBSTITUTION.sub(substitute, line.text) if "@{" in line.text else line.text
        self._characters += len(text) + 1
        if self._characters > MOST_CHARACTERS:
            raise MacroError(f"the model is too large, and passes the limit of {MOST_CHARACTERS} characters")
        self.lines.append(line._replace(text=text))

    def _obey(self, directive: _Directive, depth: int) -> None:
        word, text = directive.word, directive.text
        if word == "define":
            self._define(directive)
        elif word == "for":
            parser = MacroParser(text)
            loop = parser.loop()
            parser.finish()
            for _ in self._evaluate.iterate(loop, self._scope):
                self._run(directive.body, depth)
        elif word in _OPENS:
            chosen = next((branch for branch in [directive, *directive.branches] if self._holds(branch)), None)
            self._run(chosen.body if chosen else [], depth)
        elif word == "include":
            self._run(self._structure(self._find(values.text_of(self._value(text)))), depth)
        elif word == "includepath":
            self._folders = list(dict.fromkeys([*self._folders, self._folders[0] / values.text_of(self._value(text))]))
            self._evaluate.spend(len(self._folders))
        elif word == "error":
            raise MacroError(f"the file says: {values.text_of(self._value(text))}")
        elif word not in ("echo", "echomacrovars", "line"):
            raise MacroError(f"@#{word} is no directive, or closes nothing")

    def _holds(self, branch: _Directive) -> bool:
        with _at(branch.line):
            self._evaluate.spend(1)
            if branch.word in ("ifdef", "ifndef"):
                return (MacroParser(branch.text).name() in self._scope) == (branch.word == "ifdef")
            return branch.word == "else" or values.truth(self._value(branch.text))

    def _define(self, directive: _Directive) -> None:
        parser = MacroParser(directive.text)
        name = parser.name()
        if parser.accept("("):
            arguments = []
            while not parser.accept(")"):
                arguments.append(parser.name())
                parser.accept(",")
            parser.expect("=")
            self._scope[name] = Function(arguments, parser.whole())
            return
        if not parser.at_end:
            parser.expect("=")
        before = self._scope.get(name)
        self._scope[name] = self._value(directive.text.partition("=")[2]) if "=" in directive.text else True
        if name in self._defines and before is self._defines.pop(name) and not values.equal(before, self._scope[name]):
            warn(
                f'read_mod: {directive.line.place} defines "{name}" itself, which overrides defines=, as in Dynare. '
                "Put that line inside @#ifndef."
            )

    def _find(self, name: str) -> Path:
        self._evaluate.spend(10 * len(self._folders))
        for folder in self._folders:
            for spelling in (name, name.replace("\\", "/")):
                with suppress(OSError, ValueError):
                    if (path := (folder / spelling).resolve()).is_file():
                        return path
        raise MacroError(f'there is no file "{name[:100]}" beside the model, or on its @#includepath')
