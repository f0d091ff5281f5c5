"""A function of one point as a function of a batch of points, which has a leading axis on every array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_indirect._graph.agreement import agree
from pymc_indirect._typing import Array
from pymc_indirect.errors import IndirectError

Function = Callable[..., list[Array]]


class Unbatched:
    """Marks Ops whose intermediate results are too large to hold for a batch of points."""


def point_by_point(single: Function, *values: Array) -> list[Array]:
    results = [single(*map(np.asarray, row)) for row in zip(*values, strict=True)]
    return [np.stack(parts) for parts in zip(*results, strict=True)]


class Vectorized:
    """Calls a vectorised graph on chunks of the batch, and falls back on a loop if that fails or disagrees.

    It fails if some intermediate shape depends on the point, as that of ``x[x > theta]`` does.

    Parameters
    ----------
    single, vectorized
        The function of one point, and that of a list of batches.
    ranks
        The outputs' numbers of dimensions at one point. An output that no input affects is repeated.
    rows
        The size of a chunk.
    check
        Whether to compare the two at the first point. That is not worth a simulation.
    """

    def __init__(
        self,
        single: Function,
        vectorized: Callable[..., list[list[Array]]],
        ranks: list[int],
        rows: int,
        *,
        check: bool,
    ) -> None:
        self._single = single
        self._vectorized = vectorized
        self._ranks = ranks
        self._rows = rows
        self._unchecked = check
        self._trusted = True

    def __call__(self, *values: Array) -> list[Array]:
        if self._trusted:
            try:
                results = self._in_chunks(values)
            except IndirectError:
                raise
            except Exception:
                # The loop raises the error again if the graph itself is at fault.
                results = point_by_point(self._single, *values)
                self._trusted = False
                return results
            if not self._unchecked or self._agrees_at_first_point(values, results):
                self._unchecked = False
                return results
            self._trusted = False
        return point_by_point(self._single, *values)

    def _agrees_at_first_point(self, values: tuple[Array, ...], results: list[Array]) -> bool:
        expected = self._single(*(np.asarray(value[0]) for value in values))
        return all(agree(result[0], one) for result, one in zip(results, expected, strict=True))

    def _in_chunks(self, values: tuple[Any, ...]) -> list[Array]:
        starts = range(0, len(values[0]), self._rows)
        chunks = [[value[start : start + self._rows] for value in values] for start in starts]
        results = []
        for chunk, outputs in zip(chunks, self._vectorized(chunks), strict=True):
            pairs = zip(outputs, self._ranks, strict=True)
            results.append(
                [np.broadcast_to(out, (len(chunk[0]), *out.shape[out.ndim - rank :])) for out, rank in pairs]
            )
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]
