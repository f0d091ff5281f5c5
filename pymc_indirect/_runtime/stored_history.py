"""A block's evaluations in a checkpoint folder, and how a later run takes them over.

A run is a deterministic function of its evaluations. So the same script asks for the stored points in the same order,
finds each, and ends with the same result. Until it asks for them it must not see them, or it would choose others.

If it asks for a new point while stored ones are left, the settings have changed. It then adopts all the evaluations of
the earlier run, and plans again. Each evaluation has the number of its run, so that this too can be repeated.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_indirect._messages import inform, warn
from pymc_indirect._runtime.checkpoints import Checkpoint, code_digest
from pymc_indirect._runtime.journal import Journal
from pymc_indirect._runtime.memory import Evaluation, Key, key_of
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._typing import Array, PathLike, Seed

_PROBES_OF_NEW_CODE = 4
"""A checkpoint is checked by repeating one evaluation, or so many if the code has changed."""


class StoredHistory:
    """``functions`` are the user's, whose code is compared with the stored run's."""

    def __init__(self, folder: PathLike, functions: Sequence[Any]) -> None:
        self.checkpoint = Checkpoint(folder, "evaluations")
        assert self.checkpoint.folder is not None
        self.checkpoint.folder = self.checkpoint.folder.resolve()
        self.journal = Journal(self.checkpoint.folder)
        self.may_crash = self.checkpoint.died_in_users_code
        self.code = code_digest(*functions)
        self.stored_code: str | None = None
        self.replications: dict[str, Array] = {}
        self._seed: int | None = None
        self._runs: list[dict[Key, Evaluation]] = [{}]
        self._run = 0
        self._verified: set[float] = set()

    def seed(self, random_seed: Seed = None) -> int:
        """Without a seed, a resumed run takes the one it started with."""
        if self._seed is None:
            self._seed = self.checkpoint.seed(random_seed)
        return self._seed

    def open(self, shape: tuple[int, ...]) -> None:
        manifest = self.checkpoint.manifest
        self.checkpoint.open({"seed": self.seed() if manifest is None else None, "shape": shape})
        for record in self.journal.read():
            if record["kind"] == "code":
                self.stored_code = record["digest"]
            elif record["kind"] == "replications":
                self.replications[record["key"]] = np.array(record["statistics"])
            else:
                self._load(record, shape)

    def _load(self, record: dict[str, Any], shape: tuple[int, ...]) -> None:
        params = np.array(record["parameters"], dtype=np.float64)
        value = np.full(shape, np.nan) if record["statistics"] is None else np.reshape(record["statistics"], shape)
        seconds = np.nan if record["seconds"] is None else record["seconds"]
        self._runs += [{} for _ in range(record["run"] + 1 - len(self._runs))]
        evaluation = Evaluation(record["context"], params, value, seconds, record["stage"], record["failure"])
        self._runs[record["run"]][key_of(evaluation.context, params)] = evaluation

    def unclaimed(self, context: float) -> list[Evaluation]:
        return [one for run in self._runs for one in run.values() if one.context == context]

    def verify(self, function: VectorFunction, label: str) -> bool:
        """Refuse a function that does not repeat its stored evaluations. False if there are none to compare."""
        if function.context in self._verified:
            return True
        works = [one for one in self.unclaimed(function.context) if not np.isnan(one.value).any()]
        if not works:
            return False
        is_new_code = None not in (self.code, self.stored_code) and self.code != self.stored_code
        # The last comes first, since the first is the initial point, where many changes have no effect.
        positions = np.linspace(len(works) - 1, 0, _PROBES_OF_NEW_CODE if is_new_code else 1).astype(int)
        for position in dict.fromkeys(positions.tolist()):
            stored = works[position]
            is_comparable = len(stored.params) == function.size
            if not is_comparable or not function.repeats(stored.params, stored.value.ravel()):
                raise self.checkpoint.mismatch("the simulator gives other results at a stored point")
        if is_new_code:
            warn(
                f"{label}: the simulator's code has changed since {self.checkpoint.folder} was written. It repeats the "
                "stored results where it was tried, so they are used. If it differs elsewhere, name a new folder."
            )
            self.note_code()
        inform(f"{label}: resuming with {len(self.unclaimed(function.context))} stored evaluations.")
        self._verified.add(function.context)
        return True

    def claim(self, key: Key) -> Evaluation | None:
        return self._runs[self._run].pop(key, None)

    def adopt(self, context: float) -> list[Evaluation] | None:
        """What is left of the run that is being repeated; None if nothing that is valid here is left of any."""
        if not any(one.context == context for run in self._runs for one in run.values()):
            return None
        current = self._runs[self._run]
        adopted = [current.pop(key) for key in list(current) if key[0] == context]
        self._run += 1
        if self._run == len(self._runs):
            self._runs.append({})
        self._runs[self._run] |= current  # those of other contexts may yet be asked for
        current.clear()
        for evaluation in adopted:
            evaluation.adopted = True
        return adopted

    def note_code(self) -> None:
        """Record that the stored evaluations are those of the present code."""
        if self.code is not None and self.code != self.stored_code:
            self.journal.append({"kind": "code", "digest": self.code})
            self.stored_code = self.code

    def save(self, evaluation: Evaluation) -> None:
        if not np.isfinite(evaluation.params).all():
            return
        self.note_code()
        self.journal.append(
            {
                "kind": "evaluation",
                "run": self._run,
                "context": evaluation.context,
                "parameters": evaluation.params.tolist(),
                "statistics": None if np.isnan(evaluation.value).any() else evaluation.value.ravel().tolist(),
                "seconds": None if np.isnan(evaluation.seconds) else round(evaluation.seconds, 6),
                "stage": evaluation.stage,
                "failure": evaluation.failure,
            }
        )

    def save_replications(self, key: str, statistics: Array) -> None:
        if np.isfinite(statistics).all():
            self.journal.append({"kind": "replications", "key": key, "statistics": statistics.tolist()})
