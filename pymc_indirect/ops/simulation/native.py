"""A numba simulator and a numba auxiliary as one compiled function."""

from typing import Any

import numpy as np

from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.ops.simulation.runner import Runner


def mean_statistics(runner: Runner, statistics: Statistics) -> Any:
    """A numba function from the shocks and the parameters to the mean statistics; NaN if a simulation fails."""
    assert statistics.native is not None
    if runner.simulator.vectorized:
        simulate = runner.simulator.fn
    else:
        simulate = _each_replication(runner.simulator.fn, runner.layout.shape)
    batch = statistics.native()
    size = len(statistics.names)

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
