"""The Jacobian that a user gives with a simulator, checked and carried through the auxiliary."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

if TYPE_CHECKING:
    from pymc_indirect.ops.simulation.binding import Binding


def of_data(binding: "Binding", noise: Any, *params: Any) -> tuple[Array | None, ...]:
    simulator, shape = binding.simulator, (binding.replications, *binding.layout.shape)
    raw = simulator._call(simulator.jacobian, binding._noise(noise), binding.replications, params, binding._size)
    sizes = [np.size(param) for param in params]
    if not simulator.vectorized and isinstance(raw[0], tuple):
        raw = tuple(None if parts[0] is None else np.stack(parts) for parts in zip(*raw, strict=True))
    if not isinstance(raw, tuple):
        whole = np.asarray(raw, dtype=np.float64)
        fits = whole.shape == (*shape, sum(sizes)) or (whole.shape == shape and sum(sizes) == 1)
        raw = tuple(np.split(whole.reshape(*shape, -1), np.cumsum(sizes)[:-1], axis=-1)) if fits else ()
    if len(raw) != len(params) or any(
        part is not None and np.size(part) != np.prod(shape) * size for part, size in zip(raw, sizes, strict=True)
    ):
        raise InputError(
            f"{binding.label}: for each data set the simulator's jacobian must return shape "
            f"{(*binding.layout.shape, sum(sizes))}, or a tuple with one derivative for each parameter."
        )
    return tuple(None if part is None else np.reshape(part, (*shape, -1)) for part in raw)


def of_statistics(binding: "Binding", noise: Any, *params: Any) -> tuple[Array | None, ...]:
    """The user's derivative of the data, carried through the auxiliary by central differences."""
    data, batch = binding.simulate(noise, *params), binding.statistics.batch
    spread = data.reshape(-1, binding.layout.width).std(axis=0)

    def along(direction: Array) -> Array:
        speed = np.abs(direction).reshape(-1, binding.layout.width).max(axis=0) / np.where(spread > 0, spread, 1)
        step = 1e-5 / (speed.max() or 1.0)
        return (batch(data + step * direction) - batch(data - step * direction)).mean(axis=0) / (2 * step)

    return tuple(
        None if part is None else np.column_stack([along(d) for d in np.moveaxis(part, -1, 0)])
        for part in of_data(binding, noise, *params)
    )
