"""The variables of ``pymc.dims`` as plain tensors, which is the only kind that can be evaluated or differentiated."""

from collections.abc import Sequence

from pytensor import tensor as pt
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors

from pymc_indirect._graph.editing import rewritten
from pymc_indirect.typing import Tensor


def has_dims(variable: Tensor) -> bool:
    return hasattr(variable.type, "dims")


def plain(variable: Tensor) -> Tensor:
    return variable.values if has_dims(variable) else variable


def with_dims_of(variable: Tensor, tensor: Tensor) -> Tensor:
    """A plain ``tensor`` as something that can take the place of ``variable`` in a graph."""
    if not has_dims(variable):
        return tensor
    from pytensor.xtensor import as_xtensor  # only users of pymc.dims should pay for this import

    return as_xtensor(tensor, dims=variable.type.dims)


def stand_in(variable: Tensor) -> Tensor:
    """A new plain input for the values of ``variable``."""
    return pt.tensor(dtype=variable.type.dtype, shape=variable.type.shape) if has_dims(variable) else variable.type()


def lowered(outputs: Sequence[Tensor]) -> list[Tensor]:
    """The same values through operations on plain tensors."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(outputs)
    return rewritten([plain(output) for output in outputs], RewriteDatabaseQuery(["lower_xtensor"]))
