"""Statements and their places in the text, and how typed equations are cut into them."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from pymc_indirect.errors import EquationError

MOST_CHARACTERS = 200_000
"""Of typed text. It is far beyond any published model, and keeps a mistake from exhausting the memory."""

_SHOWN = 70
"""How much of a statement a message shows."""

NAME = re.compile(r"[^\W\d]\w*")
_LOCAL = re.compile(rf"#\s*({NAME.pattern})\s*=(?!=)")
_LINE_COMMENT = re.compile(r"//|%|#")
_ASSIGNMENT = re.compile(r"(?<![<>=!])=(?!=)")
_FRAME = re.compile(r"(model)\s*(\([\w\s,=]*\))?|(end)", re.IGNORECASE)
_TAGS = re.compile(r"""\[\s*\w+\s*=\s*(?:'[^'\n]*'|"[^"\n]*")(?:\s*,\s*\w+\s*=\s*(?:'[^'\n]*'|"[^"\n]*"))*\s*\]""")
_COMMENT_OR_TAGS = re.compile(rf"{_TAGS.pattern}|/\*|(?://|%)[^\n]*")

# What word processors and PDFs make of plain signs.
_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\ufeff\u200b\u200c\u200d\u2060\u00ad", "")
    | dict.fromkeys("\u2018\u2019", "'")
    | {"\u02c6": "^", "\u2215": "/", "\u00a0": " "}
)


def plain_text(text: str) -> str:
    return text.translate(_PLAIN_SIGNS)


@dataclass
class Statement:
    text: str
    place: str
    """Such as "line 3"."""
    local: bool = False
    """Whether it began with #, which lets a definition use variables."""
    place_at: Callable[[int], str] | None = None
    """The place of a position in the text, if the statement keeps its line breaks."""

    def __str__(self) -> str:
        text = " ".join(self.text[: 10 * _SHOWN].split())
        return text if len(text) < _SHOWN else f"{text[: _SHOWN - len(' ...')]} ..."

    def part(self, start: int, stop: int | None = None) -> "Statement":
        """A piece of it, without the spaces around."""
        piece = self.text[start:stop]
        start += len(piece) - len(piece.lstrip())
        place_at = self.place_at
        if place_at is None:
            return Statement(piece.strip(), self.place)
        return Statement(piece.strip(), place_at(start), place_at=lambda at: place_at(start + at))

    def error(self, problem: str) -> EquationError:
        return EquationError(f"{self.place[0].upper()}{self.place[1:]}: {problem}\n    {self}")


def check_length(characters: int, what: str) -> None:
    if characters > MOST_CHARACTERS:
        raise EquationError(f"{what} too large: {characters} characters, and the limit is {MOST_CHARACTERS}.")


def statements(source: str, taken: Collection[str]) -> list[Statement]:
    """Split at newlines and semicolons, drop comments, and join a line that plainly continues the one before.

    Names that are ``taken`` start no definition.
    """
    check_length(len(source), "The equations are")
    found: list[tuple[list[str], int, bool]] = []
    signs = 0  # the equals signs of the last statement
    for number, line in enumerate(_without_comments(plain_text(source)).splitlines(), 1):
        may_continue = bool(found) and signs >= 0
        for text, local, is_ended in _pieces(line, taken):
            frame = _FRAME.fullmatch(text)
            if text and not (frame and (frame[1] or frame[3]) not in taken):
                own_signs = len(_ASSIGNMENT.findall(text))
                if may_continue and not local and signs + own_signs <= 1 and _joins(found[-1][0][-1], text):
                    found[-1][0].append(text)
                    signs += own_signs
                else:
                    found.append(([text], number, local))
                    signs = own_signs
            if is_ended:
                may_continue = False
                signs = -1
    return [Statement(" ".join(parts), f"line {number}", local) for parts, number, local in found]


def _without_comments(source: str) -> str:
    """Tags go too. Line breaks stay."""
    kept = []
    position = 0
    while match := _COMMENT_OR_TAGS.search(source, position):
        end = match.end()
        if match[0] == "/*":
            end = source.find("*/", end) + len("*/")
            if end < match.end():
                raise EquationError(f"The comment in line {source.count(chr(10), 0, match.start()) + 1} never ends.")
        kept += [source[position : match.start()], " ", "\n" * source.count("\n", match.start(), end)]
        position = end
    return "".join(kept) + source[position:]


def _pieces(line: str, taken: Collection[str]) -> list[tuple[str, bool, bool]]:
    """A line's statements, each with whether it is an abbreviation, and whether a semicolon ends it."""
    pieces = []
    parts = line.split(";")
    for position, part in enumerate(map(str.strip, parts)):
        is_ended = position < len(parts) - 1
        definition = _LOCAL.match(part)
        # After a statement, "# a = 1" is a remark unless it too ends with a semicolon.
        local = definition is not None and definition[1] not in taken and (not position or is_ended)
        code, *comment = _LINE_COMMENT.split(part.removeprefix("#") if local else part, maxsplit=1)
        pieces.append((code.strip(), local, is_ended and not comment))
        if comment:
            break
    return pieces


def _joins(before: str, text: str) -> bool:
    """Whether an operator shows that two lines are one statement."""
    return before[-1] in "+-*/^=(," or text[0] in "+-*/^=),"
