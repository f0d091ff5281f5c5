"""A folder that keeps the finished chunks of a long run, and the means to tell whether it belongs to that run."""

import ast
import hashlib
import inspect
import json
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pymc_indirect._messages import quoted, warn
from pymc_indirect._runtime import storage
from pymc_indirect._runtime.surroundings import users_functions
from pymc_indirect._typing import Array, PathLike, Seed
from pymc_indirect._validation import integer_seed
from pymc_indirect.errors import CheckpointMismatchError, FileFormatError

Chunk = dict[str, Array]

_RUNNING = ".running"

_MACHINE_ROUNDING = 1e-6
"""Results of one computation on two machines agree to this relative tolerance."""


class Checkpoint:
    """A folder with ``manifest.npz`` and one file for each finished chunk. With no folder it keeps nothing."""

    def __init__(self, folder: PathLike | None, kind: str) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        self.kind = f"{kind} checkpoint"
        self.manifest: dict[str, Any] | None = None
        if self.folder is None or not self.folder.exists():
            return
        if (self.folder / "manifest.npz").exists():
            self.manifest = storage.read(self.folder / "manifest.npz", self.kind)[0]
        elif not self.folder.is_dir() or any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise FileFormatError(f"{folder} exists and is not a checkpoint. Name a new or an empty folder.")

    def seed(self, random_seed: Seed) -> int:
        """Without a seed, a resumed run takes the one it started with."""
        if random_seed is None and self.manifest is not None:
            random_seed = self.manifest["settings"]["seed"]
        return integer_seed(random_seed)

    def open(self, settings: Mapping[str, Any]) -> None:
        """Start the folder, or refuse one that was made with other settings."""
        settings = json.loads(json.dumps(settings))
        if self.manifest is not None:
            # Source code is not always at hand, so a missing digest proves nothing.
            stored = self.manifest["settings"]
            comparable = [name for name, value in settings.items() if None not in (value, stored.get(name))]
            if changed := [name for name in comparable if settings[name] != stored[name]]:
                raise self.mismatch(f"{quoted(changed)} changed")
        elif self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            storage.write(self.folder / "manifest.npz", self.kind, {"settings": settings}, {})

    def mismatch(self, what: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"The checkpoint {self.folder} belongs to another model or other settings: {what}. Restore them, or name "
            "a new folder. Nothing in it was touched."
        )

    @property
    def died_in_users_code(self) -> bool:
        """Whether the last run ended there without an exception. It was killed, or that code crashed it."""
        return self.folder is not None and (self.folder / _RUNNING).exists()

    @contextmanager
    def running_users_code(self) -> Iterator[None]:
        if self.folder is None:
            yield
            return
        (self.folder / _RUNNING).touch()
        try:
            yield
        finally:
            (self.folder / _RUNNING).unlink(missing_ok=True)

    def load(self, number: int) -> Chunk | None:
        if self.folder is None or not (path := self.folder / f"chunk-{number:06d}.npz").exists():
            return None
        try:
            return storage.read(path, f"{self.kind} chunk")[1]
        except FileFormatError as error:
            warn(f"{error} Its part of the run is repeated.")
            return None

    def save(self, number: int, chunk: Chunk) -> None:
        if self.folder is not None:
            storage.write(self.folder / f"chunk-{number:06d}.npz", f"{self.kind} chunk", {}, chunk)


def code_digest(*functions: Any) -> str | None:
    """Changes with the users' functions' code, but not with their comments. None if some source is not at hand."""
    digest = hashlib.sha256()
    for function in users_functions(functions):
        # This package's own code may change between releases; what it computes is checked instead.
        if inspect.isfunction(function) and not (function.__module__ or "").startswith("pymc_indirect"):
            if function.__name__ == "<lambda>":
                continue  # its source comes with the rest of its line
            try:
                digest.update(ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function)))).encode())
            except (OSError, SyntaxError):
                return None
    return digest.hexdigest()


def agree(a: Array, b: Array) -> bool:
    """Whether two tables are equal but for the rounding by which machines differ."""
    if a.shape != b.shape:
        return False
    if a.dtype.kind == "U":
        return True  # messages quote rounded numbers, and their wording may change between releases
    if a.dtype.kind != "f" or not a.size:
        return np.array_equal(a, b)
    typical = np.median(np.abs(np.nan_to_num(a)), axis=0)
    with np.errstate(invalid="ignore"):
        close = np.abs(a - b) <= _MACHINE_ROUNDING * (np.abs(a) + typical)
    return bool((close | (a == b) | (np.isnan(a) & np.isnan(b))).all())
