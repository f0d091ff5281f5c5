"""Long runs as numbered chunks: spread over workers, kept in a checkpoint folder, and resumed."""

import ast
import hashlib
import inspect
import json
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pymc_indirect._runtime import storage
from pymc_indirect._runtime.workers import Workers, lost_a_worker
from pymc_indirect._typing import Array, Seed
from pymc_indirect._validation import inform, integer_seed, quoted, warn
from pymc_indirect.errors import CheckpointMismatchError, FileFormatError

Chunk = dict[str, Array]

_RESTARTS = 3


class Checkpoint:
    """A folder with ``manifest.npz`` and one file for each finished chunk. With no folder it keeps nothing."""

    def __init__(self, folder: storage.PathLike | None, kind: str) -> None:
        self.folder, self.kind = None if folder is None else Path(folder), f"{kind} checkpoint"
        self.manifest: dict[str, Any] | None = None
        if self.folder is None or not self.folder.exists():
            return
        if (self.folder / "manifest.npz").exists():
            self.manifest = storage.read(self.folder / "manifest.npz", self.kind)[0]
        elif not self.folder.is_dir() or any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise FileFormatError(f"{folder} exists and is not a checkpoint. Name a new or an empty folder.")

    def setting(self, name: str, default: Any) -> Any:
        return default if self.manifest is None else self.manifest["settings"][name]

    def seed(self, random_seed: Seed) -> int:
        """Without a seed, a resumed run takes the one it started with."""
        return integer_seed(self.setting("seed", None) if random_seed is None else random_seed)

    def open(self, settings: Mapping[str, Any]) -> None:
        """Start the folder, or refuse one that was made with other settings."""
        settings = json.loads(json.dumps(settings))
        if self.manifest is not None:
            # Source code is not always at hand, so a missing digest proves nothing.
            stored = self.manifest["settings"]
            if changed := [k for k, v in settings.items() if None not in (v, stored.get(k)) and v != stored[k]]:
                raise self.mismatch(f"{quoted(changed)} changed")
        elif self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            storage.write(self.folder / "manifest.npz", self.kind, {"settings": settings}, {})

    def mismatch(self, what: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"The checkpoint {self.folder} belongs to another model or other settings: {what}. Restore them, or name "
            "a new folder. Nothing in it was touched."
        )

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
    for function in functions:
        while isinstance(function, partial):
            function = function.func
        function = getattr(function, "py_func", function)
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
    """Equal but for the rounding by which machines differ."""
    if a.shape != b.shape or a.dtype.kind != "f" or not a.size:
        return a.shape == b.shape and (a.dtype.kind == "U" or np.array_equal(a, b))
    typical = np.median(np.abs(np.nan_to_num(a)), axis=0)
    with np.errstate(invalid="ignore"):
        return bool(((np.abs(a - b) <= 1e-6 * (np.abs(a) + typical)) | (a == b) | (np.isnan(a) & np.isnan(b))).all())


def run(
    function: Callable[[int], Chunk],
    count: int,
    n_jobs: int | None,
    checkpoint: Checkpoint,
    verify: Callable[[int, Chunk], None] | None = None,
) -> Iterator[tuple[int, Chunk]]:
    """Every chunk once, stored ones first. ``verify`` sees those before anything is written."""
    pending, seconds = [], None
    for number in range(count):
        if (chunk := checkpoint.load(number)) is None:
            pending.append(number)
            continue
        if seconds is None:
            fresh, seconds = _timed(function, number)
            if fresh.keys() != chunk.keys() or not all(agree(fresh[key], chunk[key]) for key in fresh):
                raise checkpoint.mismatch("repeating a stored part gives other results")
        if verify:
            verify(number, chunk)
        yield number, chunk
    if len(pending) < count:
        inform(f"Resuming: {count - len(pending)} of {count} parts were in the checkpoint.")
    restarts = 0
    while pending:
        with Workers(function, n_jobs) as workers:
            # One chunk here compiles whatever forked workers then inherit, and shows whether they will pay.
            if seconds is None and workers.local and (workers.forks or n_jobs is None):
                chunk, seconds = _timed(function, pending[0])
                checkpoint.save(pending[0], chunk)
                yield pending.pop(0), chunk
            if pending and (n_jobs or not workers.local or (seconds or 0) * len(pending) > workers.start_cost):
                workers.start()
            try:
                for chunk in workers.map(list(pending)):
                    checkpoint.save(pending[0], chunk)
                    yield pending.pop(0), chunk
            except BaseException as error:
                if not lost_a_worker(error) or (restarts := restarts + 1) > _RESTARTS:
                    raise
                inform("A worker was lost; its part of the run is repeated.")


def _timed(function: Callable[[int], Chunk], number: int) -> tuple[Chunk, float]:
    started = time.perf_counter()
    with Workers(function, 1):
        return function(number), time.perf_counter() - started
