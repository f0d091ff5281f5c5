"""The machinery under Monte Carlo studies and the bootstrap: change the data, estimate, record, and restore."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pymc_indirect._blocks.quadratic import quadratic_blocks
from pymc_indirect._blocks.survey.recorded import is_budgeted
from pymc_indirect._graph.state import Snapshot
from pymc_indirect._messages import collected_warnings, warn
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._runtime.checkpoints import Checkpoint, Chunk
from pymc_indirect._runtime.chunks import FEWEST_CHUNKS, run_chunks
from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.progress import progress_bar
from pymc_indirect._runtime.tasks import as_task
from pymc_indirect._studies.records import Record, records_of, to_chunk, to_table
from pymc_indirect._validation import integer_seed
from pymc_indirect.errors import IndirectError, InputError
from pymc_indirect.typing import Model

EstimatorFunction = Callable[[Any, int], Any]
"""From a replication's data and a seed to a result."""

_LARGEST_CHUNK = 5
"""Replications are slow, so few go into one task and one checkpoint file."""


class Study:
    """Maps a chunk's number to its records.

    Every replication starts from the same state of the model, so its result does not depend on which ran before it, or
    where. ``prepare(rng)`` gives the model a replication's data, and returns them.
    """

    def __init__(
        self,
        model: Model | None,
        prepare: Callable[[np.random.Generator], Any],
        estimators: Mapping[str, EstimatorFunction],
        *,
        replications: int,
        prob: float,
        seed: int,
    ) -> None:
        self.model = model
        self.prepare = prepare
        self.estimators = estimators
        self.replications = replications
        self.prob = prob
        self.seed = seed
        self._chunk_size = min(ceil_div(replications, FEWEST_CHUNKS), _LARGEST_CHUNK)
        roots = [] if model is None else [*model.named_vars.values(), *model.dim_lengths.values()]
        self._restore_data = Snapshot(ancestors(roots))
        self._coords = {} if model is None else dict(model.coords)

    def _restore(self) -> None:
        self._restore_data()
        if self.model is not None:
            self.model.coords.update(self._coords)

    def parts(self, number: int) -> range:
        return range(self.replications)[number * self._chunk_size : (number + 1) * self._chunk_size]

    def __call__(self, number: int) -> Chunk:
        return self.assemble(number, [self.run_part(replication) for replication in self.parts(number)])

    def run_part(self, replication: int) -> list[Record]:
        try:
            with as_task(), nullcontext() if self.model is None else self.model:
                return list(self._replicate(replication))
        finally:
            self._restore()

    def assemble(self, number: int, results: Sequence[Any]) -> Chunk:
        replications: list[int] = []
        records: list[Record] = []
        for replication, new in zip(self.parts(number), results, strict=True):
            if isinstance(new, Lost):
                new = [Record(label, "failure", f"The replication {new.reason}.") for label in self.estimators]
            replications += [replication] * len(new)
            records += new
        return to_chunk(replications, records)

    def has_failures(self, chunk: Chunk) -> bool:
        return bool((chunk["texts"] == "failure").any())

    def _replicate(self, replication: int) -> Iterator[Record]:
        rng = np.random.default_rng([self.seed, replication])
        seed = integer_seed(rng)
        data = failure = None
        with collected_warnings() as from_data:
            try:
                data = self.prepare(rng)
            except IndirectError as error:
                failure = str(error)
        for label, estimator in self.estimators.items():
            with collected_warnings() as from_estimator:
                records = (
                    [Record(label, "failure", failure)] if failure else self._estimate(label, estimator, data, seed)
                )
            yield from records
            for message in dict.fromkeys([*from_data, *from_estimator]):
                yield Record(label, "warning", message)

    def _estimate(self, label: str, estimator: EstimatorFunction, data: Any, seed: int) -> list[Record]:
        try:
            return list(records_of(label, estimator(data, seed), self.prob))
        except (IndirectError, np.linalg.LinAlgError) as error:
            return [Record(label, "failure", str(error))]

    def run(
        self, n_jobs: int | None, checkpoint: Checkpoint, settings: Mapping[str, Any], progressbar: bool, caller: str
    ) -> tuple[pd.DataFrame, int]:
        """The records, and how many replications ran: fewer than asked for after Ctrl-C."""
        checkpoint.open({"seed": self.seed, "replications": self.replications, "prob": self.prob, **settings})
        if self.model is not None and is_budgeted(quadratic_blocks(self.model)):
            warn(
                f"{caller}: a block has a budget, so the replications rest on its emulator and keep its shocks. Those "
                "whose estimate lies far from every evaluation fail; pmi.sample spreads the evaluations more widely."
            )
        chunks = {}
        done = 0
        try:
            with progress_bar("Replicating", self.replications, progressbar) as report:
                for number, chunk in run_chunks(
                    self, ceil_div(self.replications, self._chunk_size), n_jobs, checkpoint
                ):
                    chunks[number] = chunk
                    done += len(self.parts(number))
                    report(completed=done)
        except KeyboardInterrupt:
            if not chunks:
                raise
            warn(f"{caller} was interrupted, and kept {done} of {self.replications} replications.")

        records = to_table([chunks[number] for number in sorted(chunks)])
        if not records["kind"].isin(["estimate", "rate"]).any():
            first = records.loc[records["kind"] == "failure", "name"].tolist() or ["The estimator returned nothing."]
            raise InputError(f"{caller}: all {done} replications failed. The first said: {first[0]}")
        return records, done
