"""The lines of a .mod file and of those that it includes, whatever their encoding."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from pymc_indirect.dsge.statements import plain_text
from pymc_indirect.errors import EquationError

MOST_BYTES = 2_000_000
"""Of all the files that one model reads."""

_LINE_END = re.compile(r"\r\n|\r|\n")
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_DOS_END_OF_FILE = "\x1a"


class Line(NamedTuple):
    text: str
    file: str
    number: int

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.file}"

    def error(self, problem: str) -> EquationError:
        return EquationError(f"Line {self.number} of {self.file}: {problem}\n    {self.text.strip()[:100]}")


class Files:
    """Reads each file once, within one limit for all."""

    def __init__(self) -> None:
        self._bytes_left = MOST_BYTES
        self._lines: dict[Path, list[Line]] = {}

    def lines(self, path: Path) -> list[Line]:
        if path not in self._lines:
            with path.open("rb") as file:
                content = file.read(self._bytes_left + 1)
            self._bytes_left -= len(content)
            if self._bytes_left < 0:
                raise EquationError(
                    f"{path.name} is too large from line 1: the limit is {MOST_BYTES} bytes in all files."
                )
            text = plain_text(_decoded(content)).rstrip(_DOS_END_OF_FILE)
            self._lines[path] = [Line(line, path.name, i) for i, line in enumerate(_LINE_END.split(text), 1)]
        return self._lines[path]


def _decoded(content: bytes) -> str:
    """Dynare's own syntax is ASCII, so a wrong guess at a code page can only touch comments and long names."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    for encoding, high_bytes in [("utf-16-le", content[1::2]), ("utf-16-be", content[::2])]:
        if 2 * high_bytes.count(0) > len(high_bytes):
            return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
