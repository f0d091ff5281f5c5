"""Tasks through ``joblib.Parallel``, for a backend that is neither the default one nor Dask."""

import threading
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import joblib

from pymc_indirect._messages import inform
from pymc_indirect._runtime.admission import Admission, Repeat, refusal
from pymc_indirect._runtime.cluster import lost_a_worker
from pymc_indirect._runtime.cluster_side import Installed, introduce
from pymc_indirect._runtime.lost import Lost

_MOST_RESTARTS = 5
"""A backend that loses more workers than this within one batch is itself at fault."""

_latest = threading.local()
"""The function that a worker was given last."""


class _Job(NamedTuple):
    token: str
    payload: bytes
    check: Repeat | None
    isolated: bool
    timeout: float | None


def _run(job: _Job, position: int, task: Any) -> tuple[str, Any, int, Any]:
    """The worker's name, its result for the check if there is one, and the task's position and result."""
    if getattr(_latest, "token", None) != job.token:
        _latest.token, _latest.function, _latest.checked = job.token, Installed(job.payload), None
    if job.check is not None and _latest.checked is None:
        _latest.checked = _latest.function.run(job.check, job.isolated, None)
    return introduce().name, _latest.checked, position, _latest.function.run(task, job.isolated, job.timeout)


class ThroughJoblib:
    """``payload`` is the pickled function, which travels with every task since joblib chooses the worker."""

    def __init__(
        self, count: int, payload: bytes, admission: Admission, *, isolated: bool, timeout: float | None
    ) -> None:
        self._count = count
        self._admission = admission
        self._job = _Job(uuid.uuid4().hex, payload, None, isolated, timeout)

    def close(self) -> None:
        """The backend's workers are joblib's to end."""

    def as_completed(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        pending = dict(enumerate(tasks))
        restarts = 0
        while pending:
            try:
                yield from self._round(pending)
            except BaseException as error:
                restarts += 1
                if not lost_a_worker(error) or restarts > _MOST_RESTARTS:
                    raise
                self._job = self._job._replace(isolated=True)
                inform("A worker was lost; its part of the run is repeated.")

    def _round(self, pending: dict[int, Any]) -> Iterator[tuple[int, Any]]:
        """All the pending tasks, or only one while there is no witness. Those that finish are taken out."""
        admission, witness = self._admission, self._admission.witness
        job = self._job._replace(check=None if witness is None else Repeat(witness.task))
        positions = list(pending)[: 1 if witness is None else None]
        calls = [joblib.delayed(_run)(job, position, pending[position]) for position in positions]
        parallel = joblib.Parallel(self._count, return_as="generator_unordered", batch_size=1)
        for worker, checked, position, result in parallel(calls):
            is_due = admission.check_for(worker) is not None
            if is_due and (isinstance(checked, Lost) or not admission.passes(worker, checked)):
                raise refusal()
            if not admission.confirms(worker, pending.pop(position), result):
                raise refusal()
            yield position, result
