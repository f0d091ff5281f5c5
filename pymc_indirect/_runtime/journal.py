"""The file in which a block's checkpoint keeps its evaluations: one line each, appended as it finishes."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pymc_indirect._messages import plural, warn

FILE_NAME = "evaluations.txt"

_TORN = b" (cut short)"
"""Ends a line that a crash left unfinished."""


class Journal:
    """Each line is a JSON object, a tab, and the CRC-32 of the object's text."""

    def __init__(self, folder: Path) -> None:
        self.path = folder.resolve() / FILE_NAME  # a simulator may change the working directory

    def read(self) -> Iterator[dict[str, Any]]:
        """The intact lines. A last line without its end is what a crash leaves, and is no cause for a warning."""
        if not self.path.exists():
            return
        damaged = 0
        with self.path.open("rb") as file:
            for line in file:
                text, _, checksum = line.rstrip().rpartition(b"\t")
                if text and checksum == _checksum(text):
                    yield json.loads(text)
                elif line.endswith(b"\n") and line.strip() and not line.rstrip().endswith(_TORN):
                    damaged += 1
        if damaged:
            warn(
                f"{self.path} has {damaged} damaged {plural(damaged, 'line')}. Those evaluations are repeated if "
                "needed."
            )

    def append(self, record: Mapping[str, Any]) -> None:
        text = json.dumps(record, allow_nan=False).encode()
        line = text + b"\t" + _checksum(text) + b"\n"
        with self.path.open("a+b", buffering=0) as file:
            if file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    line = _TORN + b"\n" + line
            file.write(line)
            os.fsync(file.fileno())

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def cut_back(self, size: int) -> None:
        """Withdraw what was appended since the file had this size."""
        if self.path.exists():
            os.truncate(self.path, size)


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)
