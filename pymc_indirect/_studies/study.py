"""The machinery under Monte Carlo studies and the bootstrap: change the data, estimate, record, and restore."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pymc_indirect._compat import is_inference_data, to_groups
from pymc_indirect._fitting.results import ChiSquareTest, Fit
from pymc_indirect._graph.draws import flat_draws
from pymc_indirect._graph.editing import Snapshot
from pymc_indirect._runtime import chunks
from pymc_indirect._runtime.workers import nested, progress
from pymc_indirect._sampling.sample import repeating
from pymc_indirect._typing import Model
from pymc_indirect._validation import collected_warnings, integer_seed, warn
from pymc_indirect.errors import IndirectError, InputError
from pymc_indirect.sets._model_test import BootstrapTest

Estimator = Callable[[Any, int], Any]

NUMBERS = ["estimate", "std_error", "lower", "upper"]
_TEXTS = ["estimator", "kind", "name"]


class Study:
    """Maps a chunk's number to records. Every replication starts from the same state of the model, so its result
    does not depend on which ran before it, or where."""

    def __init__(
        self,
        model: Model,
        prepare: Callable[[np.random.Generator], Any],
        estimators: Mapping[str, Estimator],
        prob: float,
        seed: int,
    ) -> None:
        self.model, self.prepare, self.estimators, self.prob, self.seed = model, prepare, estimators, prob, seed
        roots = [] if model is None else [*model.named_vars.values(), *model.dim_lengths.values()]
        self._restore = Snapshot(ancestors(roots))
        self._coords = {} if model is None else dict(model.coords)
        self.replications = self.size = 0

    def restore(self) -> None:
        self._restore()
        if self.model is not None:
            self.model.coords.update(self._coords)

    def __call__(self, number: int) -> chunks.Chunk:
        rows = []
        for replication in range(number * self.size, min((number + 1) * self.size, self.replications)):
            try:
                with nested(), repeating(), nullcontext() if self.model is None else self.model:
                    rows += [(replication, *record) for record in self._replicate(replication)]
            finally:
                self.restore()
        values = np.array([row[4] for row in rows], dtype=np.float64).reshape(-1, len(NUMBERS))
        texts = np.array([row[1:4] for row in rows], dtype=str).reshape(-1, len(_TEXTS))
        return {"replication": np.array([row[0] for row in rows], dtype=np.int64), "texts": texts, "values": values}

    def _replicate(self, replication: int) -> Iterator[tuple[str, str, str, list[float]]]:
        rng, blank = np.random.default_rng([self.seed, replication]), [np.nan] * len(NUMBERS)
        seed, data, failure = integer_seed(rng), None, None
        with collected_warnings() as shared:
            try:
                data = self.prepare(rng)
            except IndirectError as error:
                failure = str(error)
        for label, estimator in self.estimators.items():
            records = []
            with collected_warnings() as own:
                try:
                    records = [] if failure else list(self._records(label, estimator(data, seed)))
                except (IndirectError, np.linalg.LinAlgError) as error:
                    records = [(label, "failure", str(error), blank)]
            yield from [(label, "failure", failure, blank)] if failure else records
            yield from ((label, "warning", message, blank) for message in dict.fromkeys([*shared, *own]))

    def _records(self, label: str, result: Any) -> Iterator[tuple[str, str, str, list[float]]]:
        blank = [np.nan] * (len(NUMBERS) - 1)
        if is_inference_data(result):
            result = self._summarize(to_groups(result)["posterior"])
        if isinstance(result, Mapping):
            for key, part in result.items():
                yield from self._records(f"{label} {key}".strip(), part)
        elif isinstance(result, ChiSquareTest | BootstrapTest):
            if not np.isnan(result.pvalue):
                yield label, "rate", "rejects", [result.pvalue < 1 - self.prob, *blank]
        elif isinstance(result, numbers.Real | np.bool_):
            yield label, "rate", "mean", [float(result), *blank]
        elif isinstance(result, Fit) and not result.converged:
            yield label, "failure", "The optimiser did not converge.", [np.nan, *blank]
        elif isinstance(result, Fit):
            table = np.column_stack([result.params, result.std_errors, result.conf_int(self.prob)])
            yield from ((label, "estimate", name, row) for name, row in zip(result.params.index, table, strict=True))
            yield from self._records(f"{label} J test".strip(), result.j_test)
        elif isinstance(result, pd.Series) or (isinstance(result, pd.DataFrame) and "estimate" in result):
            frame = result.to_frame("estimate") if isinstance(result, pd.Series) else result
            table = frame.reindex(columns=NUMBERS).to_numpy(np.float64)
            yield from ((label, "estimate", str(name), row) for name, row in zip(frame.index, table, strict=True))
        else:
            raise TypeError(
                f"An estimator returned {type(result).__name__}. It must return a Fit, draws, a Series, a DataFrame "
                'with an "estimate" column, a test, a number, or a dict of these.'
            )

    def _summarize(self, posterior: Any) -> pd.DataFrame:
        draws = flat_draws(posterior)
        ends = draws.quantile([(1 - self.prob) / 2, (1 + self.prob) / 2]).to_numpy()
        return pd.DataFrame(np.column_stack([draws.mean(), draws.std(ddof=0), *ends]), draws.columns, NUMBERS)

    def run(
        self,
        replications: int,
        n_jobs: int | None,
        checkpoint: chunks.Checkpoint,
        settings: Mapping[str, Any],
        progressbar: bool,
        caller: str,
    ) -> tuple[pd.DataFrame, int]:
        """The records, and how many replications ran: fewer than asked for after Ctrl-C."""
        self.replications, self.size = replications, min(-(-replications // 50), 5)
        checkpoint.open({"seed": self.seed, "replications": replications, "prob": self.prob, **settings})
        parts, done = {}, 0
        try:
            with progress("Replicating", replications, progressbar) as report:
                for number, chunk in chunks.run(self, -(-replications // self.size), n_jobs, checkpoint):
                    parts[number] = chunk
                    done += min(self.size, replications - number * self.size)
                    report(completed=done)
        except KeyboardInterrupt:
            if not parts:
                raise
            warn(f"{caller} was interrupted, and kept {done} of {replications} replications.")
        joined = {key: np.concatenate([parts[number][key] for number in sorted(parts)]) for key in parts[min(parts)]}
        columns = dict(zip([*_TEXTS, *NUMBERS], [*joined["texts"].T, *joined["values"].T], strict=True))
        records = pd.DataFrame({"replication": joined["replication"], **columns})
        if not records["kind"].isin(["estimate", "rate"]).any():
            first = records.loc[records["kind"] == "failure", "name"].tolist() or ["The estimator returned nothing."]
            raise InputError(f"{caller}: all {done} replications failed. The first said: {first[0]}")
        return records, done
