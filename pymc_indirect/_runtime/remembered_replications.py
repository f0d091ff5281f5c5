"""The many batches of replications behind a simulated covariance: remembered, shared among workers, and stored."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect._runtime.pool import Lost
from pymc_indirect._runtime.progress import progress_lines
from pymc_indirect._runtime.spreading import Experience, Spreading
from pymc_indirect._runtime.stored_history import StoredHistory
from pymc_indirect._typing import Array

_MOST_BYTES = 16 * 2**20
_BYTES_OF_AN_ENTRY = 400


def _flat(function: Callable[[int], Array], streams: Array) -> Array:
    return np.array([function(int(stream)).ravel() for stream in streams[:, 0]])


class RememberedReplications:
    def __init__(self, stored: StoredHistory | None, timeout: float | None) -> None:
        self._stored = stored
        self._timeout = timeout
        self._batches: OrderedDict[str, Array] = OrderedDict()
        self._experience = Experience()

    def __call__(
        self,
        function: Callable[[int], Array],
        streams: range,
        shape: tuple[int, int],
        inputs: Sequence[ArrayLike],
        label: str,
    ) -> Array:
        """``function(stream)``, which has this ``shape`` and depends on ``inputs``, stacked over the streams."""
        digest = hashlib.sha256(repr(shape).encode())
        for value in inputs:
            digest.update(np.asarray(value, dtype=np.float64).tobytes())
        keys = {stream: f"{digest.hexdigest()[:24]}-{stream}" for stream in streams}
        on_disk = {} if self._stored is None else self._stored.replications
        known = {stream: on_disk.get(key, self._batches.get(key)) for stream, key in keys.items()}
        found = {stream: batch for stream, batch in known.items() if batch is not None}

        missing = np.array([[stream] for stream in streams if stream not in found]).reshape(-1, 1)
        report = progress_lines(f"{label}, simulating the covariance")
        options = {"report": report, "timeout": self._timeout, "experience": self._experience}
        with Spreading(partial(_flat, function), len(missing), **options) as spreading:  # type: ignore[arg-type]
            for rows, values, _ in spreading.as_completed(missing):
                for position, stream in enumerate(missing[rows, 0].tolist()):
                    found[stream] = (
                        np.full(shape, np.nan) if isinstance(values, Lost) else values[position].reshape(shape)
                    )
                    self._keep(keys[stream], found[stream])
        return np.vstack([found[stream] for stream in streams])

    def _keep(self, key: str, batch: Array) -> None:
        self._batches[key] = batch
        while len(self._batches) * (batch.nbytes + _BYTES_OF_AN_ENTRY) > _MOST_BYTES:
            self._batches.popitem(last=False)
        if self._stored is not None:
            self._stored.save_replications(key, batch)
