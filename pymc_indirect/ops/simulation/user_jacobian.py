"""The Jacobian that a user gives with a simulator, checked and carried through the auxiliary."""

from typing import Any

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.errors import InputError
from pymc_indirect.ops.simulation.runner import Runner

_DATA_STEP = 1e-5
"""Central differences of the auxiliary move the data by at most this many of their standard deviations."""


def of_data(runner: Runner, noise: Any, *params: Any) -> tuple[Array | None, ...]:
    """For each parameter, the derivative of the batch with its elements on a last axis; None for a constant."""
    assert runner.simulator.jacobian is not None
    given = runner.run(runner.simulator.jacobian, noise, params)
    shape = runner.shape
    sizes = [np.size(param) for param in params]
    if isinstance(given, tuple):
        parts = given
    elif not runner.simulator.vectorized and isinstance(given[0], tuple):
        parts = tuple(None if each[0] is None else np.stack(each) for each in zip(*given, strict=True))
    else:
        parts = _split(np.asarray(given, dtype=np.float64), shape, sizes)

    fits = (part is None or np.size(part) == np.prod(shape) * size for part, size in zip(parts, sizes, strict=True))
    if len(parts) != len(params) or not all(fits):
        raise InputError(
            f"{runner.label}: for each data set the simulator's jacobian must return shape "
            f"{(*runner.layout.shape, sum(sizes))}, or a tuple with one derivative for each parameter."
        )
    return tuple(None if part is None else np.reshape(part, (*shape, -1)) for part in parts)


def _split(whole: Array, shape: tuple[int, ...], sizes: list[int]) -> tuple[Array, ...]:
    """One array for each parameter; none if the shape is wrong."""
    if whole.shape == (*shape, sum(sizes)) or (whole.shape == shape and sum(sizes) == 1):
        return tuple(np.split(whole.reshape(*shape, -1), np.cumsum(sizes)[:-1], axis=-1))
    return ()


def of_statistics(runner: Runner, statistics: Statistics, noise: Any, *params: Any) -> tuple[Array | None, ...]:
    """The user's derivative of the data, carried through the auxiliary by central differences."""
    data = runner.simulate(noise, *params)
    width = runner.layout.width
    spread = data.reshape(-1, width).std(axis=0)

    def along(direction: Array) -> Array:
        speed = np.abs(direction).reshape(-1, width).max(axis=0) / np.where(spread > 0, spread, 1)
        step = _DATA_STEP / (speed.max() or 1.0)
        change = statistics.batch(data + step * direction) - statistics.batch(data - step * direction)
        return change.mean(axis=0) / (2 * step)

    return tuple(
        None if part is None else np.column_stack([along(direction) for direction in np.moveaxis(part, -1, 0)])
        for part in of_data(runner, noise, *params)
    )
