"""A numba simulator and a numba auxiliary as one compiled function."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array

if TYPE_CHECKING:
    from pymc_indirect.ops.simulation.binding import Binding


def mean_statistics(binding: "Binding") -> Any:
    assert binding.statistics.native is not None
    if binding.simulator.vectorized:
        simulate = binding.simulator.fn
    else:
        simulate = _each_replication(binding.simulator.fn, binding.layout.shape)
    batch, size = binding.statistics.native(), len(binding.statistics.names)

    @strict_jit
    def mean(shocks: Array, *params: Any) -> Array:
        data = np.ascontiguousarray(simulate(shocks, *params)).astype(np.float64)
        if not np.isfinite(data.sum()):
            return np.full(size, np.nan)
        return batch(data).sum(axis=0) / len(data)

    return mean


def _each_replication(fn: Any, shape: tuple[int, ...]) -> Any:
    @strict_jit
    def simulate(shocks: Array, *params: Any) -> Array:
        data = np.empty((len(shocks), *shape))
        flat = data.reshape(len(shocks), -1)
        for s in range(len(shocks)):
            one = fn(shocks[s], *params).ravel()
            for i in range(flat.shape[1]):
                flat[s, i] = one[i] if one.size == flat.shape[1] else np.nan
        return data

    return simulate
