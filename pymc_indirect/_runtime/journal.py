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
    """Each line is a JSON object, a tab, and the CRC-32 of the object's text. None is ever changed or removed."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._known_bytes = 0

    def read(self) -> Iterator[dict[str, Any]]:
        """The intact lines that this object has neither read nor written yet.

        A last line without its end is what a crash leaves, and is no cause for a warning.
        """
        if not self.path.exists() or self.path.stat().st_size <= self._known_bytes:
            return
        damaged = 0
        with self.path.open("rb") as file:
            file.seek(self._known_bytes)
            for line in file:
                text, _, checksum = line.rstrip().removesuffix(_TORN).rpartition(b"\t")
                if text and checksum == _checksum(text):
                    yield json.loads(text)
                elif line.endswith(b"\n") and line.strip() and not line.rstrip().endswith(_TORN):
                    damaged += 1
                self._known_bytes += len(line)
        if damaged:
            warn(
                f"{self.path} has {damaged} damaged {plural(damaged, 'line')}. Those evaluations are repeated if "
                "needed."
            )

    def append(self, record: Mapping[str, Any]) -> None:
        text = json.dumps(record, allow_nan=False).encode()
        line = text + b"\t" + _checksum(text) + b"\n"
        with self.path.open("a+b") as file:
            if size := file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    line = _TORN + b"\n" + line
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
        if size == self._known_bytes:
            self._known_bytes += len(line)


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)
