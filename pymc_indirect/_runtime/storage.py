"""Files: NumPy arrays and a JSON header in one .npz archive, written atomically and read without pickle."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pymc_indirect._typing import Array, PathLike
from pymc_indirect.errors import FileFormatError

VERSION = 1
"""Of every kind of file that has no version of its own. :func:`read` keeps opening the earlier ones."""

_DAMAGE = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError)
"""What reading a damaged archive raises. A flipped flag can make a member look encrypted, which is a RuntimeError."""


def write(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array], version: int = VERSION
) -> None:
    """Whatever happens, ``path`` holds either its old content or the whole of the new."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")
    text = json.dumps({"format": f"pymc-indirect {kind}", "version": version, **header})
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr("header.json", text)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            archive.close()
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike, kind: str, latest: int = VERSION) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of a file of this ``kind``, whose version is at most ``latest``."""
    foreign = FileFormatError(f"{path} is not a pymc-indirect {kind}. Check the path.")
    with Path(path).expanduser().open("rb") as file:
        if file.read(2) not in (b"PK", b"P", b""):  # how a ZIP archive starts, even a truncated one
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
                header = json.loads(archive.read("header.json")) if "header.json" in names else None
                if not isinstance(header, dict) or header.get("format") != f"pymc-indirect {kind}":
                    raise foreign
                if not isinstance(version := header.get("version"), int) or version > latest:
                    raise FileFormatError(
                        f"{path} has format version {version}, and this release reads up to {latest}. Upgrade "
                        "pymc-indirect."
                    )
                # NumPy would parse a damaged array's header before the checksum at its end is tested.
                if (damaged := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(f"the checksum of {damaged} is wrong")
                arrays = {}
                for name in (name for name in names if name.endswith(".npy")):
                    with archive.open(name) as member:
                        arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
                return header, arrays
        except FileFormatError:
            raise
        except _DAMAGE as error:
            raise FileFormatError(
                f"{path} is truncated or damaged ({error}). Restore it from a copy, or make it again."
            ) from error
