"""Cuts a file into commands, as Dynare does: its own end at a semicolon, and any other line is MATLAB."""

import re
from bisect import bisect_right
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from itertools import accumulate

from pymc_indirect.dsge._mod import vocabulary
from pymc_indirect.dsge._mod.files import Line
from pymc_indirect.dsge.statements import NAME, Statement
from pymc_indirect.errors import EquationError

MATLAB = "(MATLAB)"
ASSIGNMENT = "(assignment)"
"""The keywords of a line of MATLAB, and of a statement that starts with a declared name."""

_SPACE = re.compile(r"(?:\s+|;|(?://|%)[^\n]*)*+")
_IN_STATEMENT = re.compile(r"""'[^'\n]*'|"[^"\n]*"|\$[^$]*\$|(?://|%)[^\n]*|/\*|;""")
_IN_MATLAB = re.compile(r"""(?<![\w)\]}.'])'[^'\n]*'|"[^"\n]*"|\.\.\.[^\n]*\n|(?://|%)[^\n]*|/\*|[][{}\n]""")
_VERBATIM_END = re.compile(r"end\s*;", re.IGNORECASE)
_IN_OPTIONS = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[][(),]""")
_NOT_NEWLINE = re.compile(r"[^\n]")


@dataclass
class Command:
    keyword: str
    """In lower case."""
    statement: Statement
    """The whole of it, or the first line of a block."""
    body: list[Statement] = field(default_factory=list)

    def options(self) -> tuple[dict[str, Statement], Statement]:
        """What stands in parentheses after the keyword, by name; and the text after that."""
        rest = self.statement.part(len(self.keyword))
        if not rest.text.startswith("("):
            return {}, rest
        items, end = split_at_commas(rest, 1)
        named = {item.text.partition("=")[0].strip().lower(): item for item in items if item.text}
        return {name: item.part(item.text.find("=") + 1 or len(item.text)) for name, item in named.items()}, rest.part(
            end
        )


def split_at_commas(statement: Statement, start: int = 0) -> tuple[list[Statement], int]:
    """The pieces from ``start`` to the end, or to a bracket that none of them opened; and the position after it."""
    pieces = []
    depth = 0
    for match in _IN_OPTIONS.finditer(statement.text, start):
        depth += (match[0] in "([") - (match[0] in ")]")
        if depth < 0 or (depth == 0 and match[0] == ","):
            pieces.append(statement.part(start, match.start()))
            start = match.end()
        if depth < 0:
            return pieces, start
    return [*pieces, statement.part(start)], len(statement.text)


class Scanner:
    """``declared`` holds the names that have been declared so far, and is read afresh for each command."""

    def __init__(self, lines: list[Line], declared: Container[str]) -> None:
        self._text = "\n".join(line.text for line in lines) + "\n"
        self._starts = list(accumulate((len(line.text) + 1 for line in lines), initial=0))
        self._places = [(line.number, line.file) for line in lines]
        self._declared = declared
        self._position = 0

    def place(self, position: int) -> str:
        number, file = self._places[min(bisect_right(self._starts, position), len(self._places)) - 1]
        return f"line {number} of {file}"

    def _statement(self, start: int, text: str) -> Statement:
        return Statement(text, self.place(start), place_at=lambda at: self.place(start + at)).part(0)

    def _error(self, position: int, problem: str) -> EquationError:
        return self._statement(position, self._text[position : position + 200].partition("\n")[0]).error(problem)

    def _comment_end(self, start: int) -> int:
        if (end := self._text.find("*/", start + len("/*"))) < 0:
            raise self._error(start, "this comment never ends.")
        return end + len("*/")

    def _skip_space(self) -> bool:
        """False at the end of the text."""
        while True:
            space = _SPACE.match(self._text, self._position)
            self._position = space.end() if space else self._position
            if not self._text.startswith("/*", self._position):
                return self._position < len(self._text)
            self._position = self._comment_end(self._position)

    def commands(self) -> Iterator[Command]:
        while self._skip_space():
            word = match[0] if (match := NAME.match(self._text, self._position)) else ""
            keyword = word.lower()
            if word in self._declared:
                yield Command(ASSIGNMENT, self._until_semicolon())
            elif keyword == "verbatim":
                yield from self._verbatim(self._until_semicolon())
            elif keyword in vocabulary.BLOCKS:
                yield self._block(keyword)
            elif keyword in vocabulary.STATEMENTS:
                yield Command(keyword, self._until_semicolon())
            else:
                yield Command(MATLAB, self._matlab_line())

    def _block(self, keyword: str) -> Command:
        command = Command(keyword, self._until_semicolon())
        while self._skip_space():
            statement = self._until_semicolon()
            if statement.text.lower() == "end":
                return command
            command.body.append(statement)
        raise command.statement.error('this block has no "end;".')

    def _verbatim(self, opening: Statement) -> Iterator[Command]:
        while self._skip_space():
            if end := _VERBATIM_END.match(self._text, self._position):
                self._position = end.end()
                return
            yield Command(MATLAB, self._matlab_line())
        raise opening.error('this block has no "end;".')

    def _until_semicolon(self) -> Statement:
        start = self._position
        text, found = self._read(_IN_STATEMENT, ";")
        if not found:
            raise self._error(start, "this statement does not end with a semicolon.")
        return self._statement(start, text)

    def _matlab_line(self) -> Statement:
        start = self._position
        return self._statement(start, self._read(_IN_MATLAB, "\n")[0])

    def _read(self, landmarks: re.Pattern[str], terminator: str) -> tuple[str, bool]:
        """The text up to a terminator outside brackets, with comments blanked; and whether there was one."""
        parts = []
        depth = 0
        while match := landmarks.search(self._text, self._position):
            parts.append(self._text[self._position : match.start()])
            self._position = self._comment_end(match.start()) if match[0] == "/*" else match.end()
            piece = self._text[match.start() : self._position]
            if piece == terminator and depth <= 0:
                return "".join(parts), True
            depth += (piece in ("[", "{")) - (piece in ("]", "}"))
            if piece.startswith("..."):
                piece = " " * len(piece)
            parts.append(_NOT_NEWLINE.sub(" ", piece) if piece[0] in "/%" else piece)
        parts.append(self._text[self._position :])
        self._position = len(self._text)
        return "".join(parts), False
