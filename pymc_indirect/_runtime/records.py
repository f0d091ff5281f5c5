"""What the lines of a block's checkpoint mean. ``docs/formats.md`` describes them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_indirect._runtime.checkpoints import Checkpoint
from pymc_indirect._runtime.journal import Journal
from pymc_indirect._runtime.memory import Evaluation, Key, key_of
from pymc_indirect._typing import Array

VERSION = 2


@dataclass
class Columns:
    """The names of the statistics in some lines. A later line may give them, since a block's first call precedes it."""

    names: list[str] | None = None

    def positions(self, wanted: Sequence[str] | None) -> list[int] | slice | None:
        """Where the ``wanted`` statistics are; None if one is missing."""
        if self.names == wanted:
            return slice(None)
        if self.names is None or wanted is None or not set(wanted) <= set(self.names):
            return None
        return [self.names.index(name) for name in wanted]

    def are_among(self, others: Sequence[str] | None) -> bool:
        return set(self.names or ()) <= set(others or ())


class Line(NamedTuple):
    run: int
    columns: Columns
    evaluation: Evaluation
    """Its value is flat, and a single NaN for a failure."""


@dataclass
class Contents:
    """What has been read of one context, and not yet been taken over."""

    columns: Columns = field(default_factory=Columns)
    """Of the next line."""
    lines: list[Line] = field(default_factory=list)
    batches: list[tuple[str, Columns, Array]] = field(default_factory=list)
    """Of replications, each with its key."""
    witnesses: dict[Key, None] = field(default_factory=dict)
    failures: dict[Key, int] = field(default_factory=dict)
    """Their positions in ``lines``."""

    def add(self, line: Line) -> None:
        key = line.evaluation.key
        if (position := self.failures.pop(key, None)) is None:
            position = len(self.lines)
            self.lines.append(line)
        else:  # it was tried again, and takes the place in its run that the failure had
            earlier = self.lines[position]
            self.lines[position] = Line(
                earlier.run, line.columns, replace(line.evaluation, stage=earlier.evaluation.stage)
            )
        if not line.evaluation.works:
            self.failures[key] = position

    def remove(self, keys: set[Key]) -> None:
        lines, self.lines, self.failures = self.lines, [], {}
        for line in lines:
            if line.evaluation.key not in keys:
                self.add(line)

    def hand_over(self) -> tuple[list[Line], list[tuple[str, Columns, Array]]]:
        taken = self.lines, self.batches
        self.lines, self.batches, self.failures = [], [], {}
        return taken

    def comparable(self) -> list[Line]:
        """The lines that can test a function, the best last.

        They work and have all the statistics of the first that did, of which later runs may have kept fewer.
        """
        working = [line for line in self.lines if line.evaluation.works]
        complete = [line for line in working if line.evaluation.value.size == working[0].evaluation.value.size]
        rank = {key: position for position, key in enumerate(self.witnesses)}
        return sorted(complete, key=lambda line: rank.get(line.evaluation.key, -1))


class Records:
    """Reads and writes the journal of a ``checkpoint``, which the caller holds.

    Attributes
    ----------
    contents
        By context.
    code
        The digest of the source that the lines belong to, if it is known.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        assert checkpoint.folder is not None
        self.contents: defaultdict[float, Contents] = defaultdict(Contents)
        self.code: str | None = None
        self._checkpoint = checkpoint
        self._journal = Journal(checkpoint.folder)
        self._context = 0.0

    def read(self) -> None:
        """Take in what other runs have added."""
        for record in self._journal.read():
            self._take(record)

    def _take(self, record: dict[str, Any]) -> None:
        if record["kind"] == "code":
            self.code = record["digest"]
            return
        # In version 1, replications belong to the context of the line before them.
        context = self._context = record.get("context", self._context)
        contents = self.contents[context]
        match record["kind"]:
            case "evaluation":
                params = np.array(record["parameters"], dtype=np.float64)
                value = np.array(record["statistics"] or [np.nan], dtype=np.float64)
                seconds = np.nan if record["seconds"] is None else record["seconds"]
                evaluation = Evaluation(context, params, value, seconds, record["stage"], record["failure"])
                contents.add(Line(record["run"], contents.columns, evaluation))
            case "replications":
                contents.batches.append((record["key"], contents.columns, np.array(record["statistics"])))
            case "names" if contents.columns.names is None:
                contents.columns.names = record["names"]
            case "names":
                contents.columns = Columns(record["names"])
            case "witness":
                contents.witnesses[key_of(context, np.array(record["parameters"], dtype=np.float64))] = None
            case "withdrawn":
                contents.remove({key_of(context, np.array(row, dtype=np.float64)) for row in record["parameters"]})

    def _append(self, kind: str, **fields: Any) -> dict[str, Any]:
        record = {"kind": kind, **fields}
        with self._checkpoint.writing():
            self._journal.append(record)
        return record

    def write_code(self, digest: str | None) -> None:
        if digest is not None and digest != self.code:
            self._take(self._append("code", digest=digest))

    def write_names(self, context: float, names: list[str] | None) -> None:
        if names != self.contents[context].columns.names:
            self._take(self._append("names", context=context, names=names))

    def write_evaluation(self, evaluation: Evaluation, run: int) -> None:
        self._append(
            "evaluation",
            run=run,
            context=evaluation.context,
            parameters=evaluation.params.tolist(),
            statistics=evaluation.value.ravel().tolist() if evaluation.works else None,
            seconds=None if np.isnan(evaluation.seconds) else round(evaluation.seconds, 6),
            stage=evaluation.stage,
            failure=evaluation.failure,
        )

    def write_replications(self, context: float, key: str, batch: Array) -> None:
        self._append("replications", context=context, key=key, statistics=batch.tolist())

    def write_witness(self, evaluation: Evaluation) -> None:
        if evaluation.key not in self.contents[evaluation.context].witnesses:
            self._take(self._append("witness", context=evaluation.context, parameters=evaluation.params.tolist()))

    def write_withdrawal(self, context: float, points: Iterable[Array]) -> None:
        if rows := [params.tolist() for params in points if np.isfinite(params).all()]:
            self._take(self._append("withdrawn", context=context, parameters=rows))
