"""A folder that keeps the finished chunks of a long run, and the means to tell whether it belongs to that run."""

import ast
import hashlib
import inspect
import json
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from pymc_indirect._messages import quoted, warn
from pymc_indirect._runtime import locks, storage
from pymc_indirect._runtime.solutions import users_functions
from pymc_indirect._typing import Array, PathLike, Seed
from pymc_indirect._validation import integer_seed
from pymc_indirect.errors import CheckpointMismatchError, FileFormatError, IndirectError

Chunk = dict[str, Array]

_MANIFEST = "manifest.npz"
_RUNNING = ".running"

_MACHINE_ROUNDING = 1e-6
"""Results of one computation on two machines agree to this relative tolerance."""


class _WriteError(IndirectError, OSError):
    """A checkpoint cannot be written."""


class Checkpoint:
    """A folder with ``manifest.npz`` and one file for each finished chunk. With no folder it keeps nothing."""

    def __init__(self, folder: PathLike | None, kind: str, version: int = storage.VERSION) -> None:
        # Resolved, since a simulator may change the working directory.
        self.folder = None if folder is None else Path(folder).expanduser().resolve()
        self.kind = f"{kind} checkpoint"
        self.version = version
        self.manifest: dict[str, Any] | None = None
        self._read_manifest()

    def _read_manifest(self) -> None:
        if self.folder is None or not self.folder.exists():
            return
        # Listed first, since another run may be starting the folder, and writes its manifest before anything else.
        is_empty = self.folder.is_dir() and all(path.name.startswith(".") for path in self.folder.iterdir())
        if (self.folder / _MANIFEST).exists():
            self.manifest = storage.read(self.folder / _MANIFEST, self.kind, self.version)[0]
        elif not is_empty:
            raise FileFormatError(f"{self.folder} exists and is not a checkpoint. Name a new or an empty folder.")

    def _write_manifest(self, settings: Mapping[str, Any]) -> None:
        assert self.folder is not None
        storage.write(self.folder / _MANIFEST, self.kind, {"settings": settings}, {}, self.version)
        self.manifest = {"version": self.version, "settings": settings}

    def held(self) -> AbstractContextManager[None]:
        """Keep other runs out of the folder."""
        return nullcontext() if self.folder is None else locks.held(self.folder, self)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Around anything that is added. A folder of an earlier version first becomes one of this."""
        try:
            if self.manifest is not None and self.manifest["version"] < self.version:
                self._write_manifest(self.manifest["settings"])
            yield
        except OSError as error:
            raise _WriteError(
                f"The checkpoint {self.folder} cannot be written ({error}). What it holds is safe. Make room on its "
                "disk, or copy the folder to a place that can be written and name the copy; then run again."
            ) from error

    def seed(self, random_seed: Seed) -> int:
        """Without a seed, a resumed run takes the one it started with."""
        if random_seed is None and self.manifest is not None:
            random_seed = self.manifest["settings"]["seed"]
        return integer_seed(random_seed)

    def open(self, settings: Mapping[str, Any], *, compare: bool = True) -> None:
        """Start the folder, or with ``compare`` refuse one that was made with other settings."""
        if self.folder is None:
            return
        settings = json.loads(json.dumps(settings))
        if not self.folder.exists():
            with self.writing():
                self.folder.mkdir(parents=True, exist_ok=True)
        with self.held():
            self._read_manifest()
            if self.manifest is None:
                with self.writing():
                    self._write_manifest(settings)
            elif compare:
                # Source code is not always at hand, so a missing digest proves nothing.
                stored = self.manifest["settings"]
                comparable = [name for name, value in settings.items() if None not in (value, stored.get(name))]
                if changed := [name for name in comparable if settings[name] != stored[name]]:
                    raise self.mismatch(f"{quoted(changed)} changed")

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
        with self.writing():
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
            with self.writing():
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
