"""One fresh data set for each of many rows of parameters, as a reference table needs.

For a quick simulator, seeding and checking each data set would cost more than simulating it. So shocks are drawn for
many rows at once, and plain arrays are taken as they come.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_indirect._numerics.constants import CACHE_ELEMENTS
from pymc_indirect._runtime.replications import draw_noise
from pymc_indirect._typing import Array
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.runner import Runner, is_numeric_array
from pymc_indirect.simulator import RowwiseSimulator


def statistics_by_row(
    runner: Runner, matching: Matching, rows: Sequence[Sequence[Any]], rng: np.random.Generator
) -> Array:
    statistics = np.empty((len(rows), len(matching.statistics.names)))
    step = max(1, CACHE_ELEMENTS // int(np.prod(runner.layout.shape)))
    current = list(rows[0])  # follows the loops, so that an error names the row at which it happened

    def fill() -> None:
        for start in range(0, len(rows), step):
            data = _simulate(runner, rows[start : start + step], rng, current)
            statistics[start : start + step] = matching.of_simulated(data)

    runner.evaluations.guarded(fill, current)
    return statistics


def _simulate(runner: Runner, rows: Sequence[Sequence[Any]], rng: np.random.Generator, current: list[Any]) -> Array:
    simulator = runner.simulator
    if not isinstance(simulator.shocks, tuple) or runner.compiled is not None:
        data = np.empty((len(rows), *runner.layout.shape))
        for i, row in enumerate(rows):
            current[:] = row
            data[i] = runner.simulate(draw_noise(simulator.shocks, rng, 1), *row)
        return data

    shocks = draw_noise(simulator.shocks, rng, len(rows))
    if isinstance(simulator, RowwiseSimulator) and not _has_arrays(rows[0]):
        data = runner.evaluations.simulate(simulator.fn, shocks, *np.array(rows).T, batches=len(rows))
        return np.ascontiguousarray(data)
    return runner.evaluations.simulate(_row_by_row, runner, shocks, rows, current, batches=len(rows))


def _row_by_row(runner: Runner, shocks: Array, rows: Sequence[Sequence[Any]], current: list[Any]) -> Array:
    fn, vectorized = runner.simulator.fn, runner.simulator.vectorized
    expected = runner.shape if vectorized else runner.layout.shape
    needs_copies = _has_arrays(rows[0])  # the simulator may work in place
    data = np.empty((len(rows), *runner.layout.shape))
    for i, row in enumerate(rows):
        current[:] = row
        result = fn(shocks[i : i + 1] if vectorized else shocks[i], *(copy.deepcopy(row) if needs_copies else row))
        if type(result) is np.ndarray and is_numeric_array(result, expected):
            data[i] = result
        else:
            data[i] = runner.stack(result if vectorized else [result])
    return data


def _has_arrays(row: Sequence[Any]) -> bool:
    return any(isinstance(value, np.ndarray) for value in row)
