"""The statistics of a data set with their covariance, and the text file that holds them."""

import json
import numbers
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._results import Summarized, Summary
from pymc_indirect._typing import PathLike
from pymc_indirect._weights import symmetric_matrix
from pymc_indirect.errors import FileFormatError, InputError

_FORMAT = "pymc-indirect measurement"
_VERSION = 1


@dataclass(frozen=True, repr=False, eq=False)
class Measurement(Summarized):
    """What :func:`measure` returns. It holds no row of the data.

    ``SimulatedMoments`` and ``MinimumDistance`` take its three parts as ``observed``, ``covariance`` and ``nobs``.
    """

    values: pd.Series
    """The statistics, by name."""
    covariance: pd.DataFrame
    """The covariance of the statistics themselves, not multiplied by n."""
    nobs: int
    """n, the length of the data's leading axis."""
    details: Mapping[str, str] = field(default_factory=dict)
    """How the covariance was estimated."""
    notes: tuple[str, ...] = ()
    """Reasons to distrust the covariance."""

    @property
    def std_errors(self) -> pd.Series:
        """The root of the diagonal of ``covariance``."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index, name="std_error")

    def summary(self) -> Summary:
        """The statistics with their standard errors, as text that notebooks show as HTML.

        Returns
        -------
        Summary
            A string that also has an HTML form.
        """
        table = pd.DataFrame({"value": self.values, "std. error": self.std_errors})
        return Summary.build("Measured statistics", {"n": str(self.nobs), **self.details}, {"": table}, self.notes)

    def save(self, path: PathLike) -> None:
        """Write a JSON file that a person can check: a line for each statistic, and for each row of the covariance.

        Parameters
        ----------
        path
            The file. One that exists is replaced.
        """
        path = Path(path).expanduser()
        if not path.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")
        names = self.values.index
        matrix = self.covariance.loc[names, names].to_numpy().tolist()
        rows = [dict(zip(map(str, names), row, strict=True)) for row in matrix]
        head: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "nobs": int(self.nobs)}
        head |= {"details": dict(self.details), "notes": list(self.notes)}
        members = _members(head)
        for key, entries in {"values": self.values.tolist(), "covariance": rows}.items():
            lines = ",\n    ".join(_members(dict(zip(map(str, names), entries, strict=True))))
            members.append(f'"{key}": {{\n    {lines}\n  }}')
        partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            partial.write_text("{\n  " + ",\n  ".join(members) + "\n}\n", encoding="ascii")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: PathLike) -> "Measurement":
        """Read a file that :meth:`save` wrote.

        Parameters
        ----------
        path
            The file.

        Returns
        -------
        Measurement
            With every number exactly as it was.

        Raises
        ------
        FileFormatError
            If the file is truncated, damaged, of another kind, or from a later release.
        """
        content = _read(path)
        try:
            return cls(*_statistics(content), _sample_size(content), *_remarks(content))
        except InputError as error:
            raise FileFormatError(f"{path} is damaged: {error} Restore it from a copy, or make it again.") from None


def _members(entries: Mapping[str, Any]) -> list[str]:
    return [f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries.items()]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = pd.Index([key for key, _ in pairs])
    if keys.has_duplicates:
        raise ValueError(f'"{keys[keys.duplicated()][0]}" appears twice')
    return dict(pairs)


def _read(path: PathLike) -> dict[str, Any]:
    raw = Path(path).expanduser().read_bytes()
    foreign = FileFormatError(f"{path} is not a {_FORMAT}. Check the path.")
    try:
        content = json.loads(raw, object_pairs_hook=_without_repeats)  # from bytes, it finds any Unicode encoding
    except (ValueError, RecursionError) as error:
        if raw.strip() and _FORMAT.encode() not in raw.replace(b"\0", b""):
            raise foreign from None
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}). It must be JSON, in UTF-8. Restore it from a copy, or make "
            "it again."
        ) from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise foreign
    version = content.get("version")
    if not _is_number(version):
        raise FileFormatError(f'{path} is damaged: "version" is {version!r}. Numbers must be written without quotes.')
    if version not in range(1, _VERSION + 1):
        raise FileFormatError(
            f"{path} has version {version!r}, and this release reads up to {_VERSION}. Upgrade pymc-indirect."
        )
    return content


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def _statistics(content: dict[str, Any]) -> tuple[pd.Series, pd.DataFrame]:
    values, rows = content.get("values"), content.get("covariance")
    if not isinstance(values, dict) or not isinstance(rows, dict) or not values or values.keys() != rows.keys():
        raise InputError('"values" and "covariance" must name the same statistics.')
    for name, row in rows.items():
        if not _is_number(values[name]):
            raise InputError(f'the value of "{name}" is {values[name]!r}, which is no finite number.')
        if not isinstance(row, dict) or row.keys() != values.keys() or not all(map(_is_number, row.values())):
            raise InputError(f'the covariance of "{name}" must have a finite number for each statistic.')
    names = list(values)
    matrix = np.array([[rows[row][column] for column in names] for row in names], dtype=np.float64)
    symmetric_matrix(matrix, names, "its covariance")
    return pd.Series(values, dtype=np.float64), pd.DataFrame(matrix, names, names)


def _sample_size(content: dict[str, Any]) -> int:
    nobs: Any = content.get("nobs")
    if not _is_number(nobs) or nobs < 1 or nobs != int(nobs):
        raise InputError(f'"nobs" must be a whole number of at least 1, not {nobs!r}.')
    return int(nobs)


def _remarks(content: dict[str, Any]) -> tuple[dict[str, str], tuple[str, ...]]:
    details, notes = content.get("details", {}), content.get("notes", [])
    if not isinstance(details, dict) or not isinstance(notes, list):
        raise InputError('"details" must be an object, and "notes" a list.')
    return {key: str(text) for key, text in details.items()}, tuple(map(str, notes))
