"""The many batches of replications behind a simulated covariance: remembered, shared among workers, and stored."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.progress import progress_lines
from pymc_indirect._runtime.resumption import Resumption
from pymc_indirect._runtime.spreading import Experience, PointAdmission, Spreading
from pymc_indirect._runtime.tolerance import agree_to_rounding, replications_agree
from pymc_indirect._typing import Array

_MOST_BYTES = 16 * 2**20
_BYTES_OF_AN_ENTRY = 400


def _flat(function: Callable[[int], Array], streams: Array) -> Array:
    return np.array([function(int(stream)).ravel() for stream in streams[:, 0]])


class RememberedReplications:
    def __init__(self, resumption: Resumption | None, timeout: float | None) -> None:
        self._resumption = resumption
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
        digest_for = cache(partial(_digest, inputs, shape[0]))

        def key(stream: int, width: int = shape[1]) -> str:
            return f"{digest_for(width)}-{stream}"

        def known(stream: int) -> Array | None:
            stored = None if self._resumption is None else self._resumption.batch(partial(key, stream))
            return self._batches.get(key(stream)) if stored is None else stored

        found = {stream: batch for stream in streams if (batch := known(stream)) is not None}

        def agree(stream: Array, first: Array, second: Array) -> bool:
            batches = first.reshape(shape), second.reshape(shape)
            return agree_to_rounding(first, second) or replications_agree(*batches, list(found.values()))

        unkept: list[int] = []

        def keep() -> None:
            for stream in unkept:
                self._keep(key(stream), found[stream])
            unkept.clear()

        missing = np.array([[stream] for stream in streams if stream not in found]).reshape(-1, 1)
        flat = partial(_flat, function)
        with Spreading(
            flat,
            len(missing),
            report=progress_lines(f"{label}, simulating the covariance"),
            timeout=self._timeout,
            experience=self._experience,
            admission=PointAdmission(flat, agree),
        ) as spreading:
            for rows, values, _ in spreading.as_completed(missing):
                for position, stream in enumerate(missing[rows, 0].tolist()):
                    found[stream] = (
                        np.full(shape, np.nan) if isinstance(values, Lost) else values[position].reshape(shape)
                    )
                    unkept.append(stream)
                # A batch cannot be withdrawn, so it is kept only once workers are known not to disturb each other.
                if self._experience.agrees_in_parallel or not spreading.is_parallel:
                    keep()
        keep()
        return np.vstack([found[stream] for stream in streams])

    def _keep(self, key: str, batch: Array) -> None:
        self._batches[key] = batch
        while len(self._batches) * (batch.nbytes + _BYTES_OF_AN_ENTRY) > _MOST_BYTES:
            self._batches.popitem(last=False)
        if self._resumption is not None:
            self._resumption.save_batch(key, batch)


def _digest(inputs: Sequence[ArrayLike], replications: int, width: int) -> str:
    digest = hashlib.sha256(repr((replications, width)).encode())
    for value in inputs:
        digest.update(np.asarray(value, dtype=np.float64).tobytes())
    return digest.hexdigest()[:24]
