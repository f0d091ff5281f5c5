"""Graphs of per-observation moments, rearranged so that the whole (n, q) table need not be formed.

Each rule is an identity of the Ops involved. A model's named variables are never looked into, so that ``pm.do`` still
reaches every graph through them.
"""

from collections.abc import Collection
from typing import Any

import pytensor.scalar as ps
from pytensor import tensor as pt
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_indirect import checks
from pymc_indirect.typing import Model, Tensor


class _NotRowwise(Exception):
    """Some step that depends on the parameters needs all the rows at once."""


def _node_behind(tensor: Tensor, named: Collection[Tensor]) -> Any:
    """The node that computes a tensor, if a rule may look into it."""
    return None if tensor in named or tensor.owner is None or len(tensor.owner.outputs) > 1 else tensor.owner


def _joined(node: Any) -> tuple[int | None, list[Tensor]]:
    """The axis of a Join, or None if it is not constant, and its parts. Earlier PyTensors keep the axis as an input."""
    if hasattr(node.op, "axis"):
        return node.op.axis, node.inputs
    axis, *parts = node.inputs
    return int(axis.data) % parts[0].ndim if hasattr(axis, "data") else None, parts


def weighted_sum(weights: Tensor, rows: Tensor, model: Model) -> Tensor:
    """``weights @ rows``. For instruments Z times a residual u, that is ``(weights * u) @ Z``."""
    return _weighted_sum(weights, rows, set(model.named_vars.values()))


def _weighted_sum(weights: Tensor, rows: Tensor, named: Collection[Tensor]) -> Tensor:
    node = _node_behind(rows, named)
    if node is None or rows.ndim != 2:
        return pt.dot(weights, rows)
    if isinstance(node.op, Join):
        axis, parts = _joined(node)
        if axis == 1:
            return pt.concatenate([_weighted_sum(weights, part, named) for part in parts])
    if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Mul) and len(node.inputs) == 2:
        for column, table in (node.inputs, node.inputs[::-1]):
            if column.type.broadcastable[1] and not any(table.type.broadcastable):
                return _weighted_sum(weights * column[:, 0], table, named)
    return pt.dot(weights, rows)


def some_rows(rows: Tensor, positions: Tensor, model: Model) -> Tensor | None:
    """``rows[positions]``, computed from those rows of the data alone; None if the graph does not allow that."""
    try:
        return _Selection(positions, set(model.named_vars.values())).of(rows, 0)
    except (_NotRowwise, RecursionError):
        return None


class _Selection:
    def __init__(self, positions: Tensor, named: Collection[Tensor]) -> None:
        self._positions = positions
        self._named = named
        self._done: dict[tuple[Tensor, int], Tensor] = {}

    def of(self, tensor: Tensor, axis: int) -> Tensor:
        """The tensor at the positions along ``axis``."""
        if (tensor, axis) not in self._done:
            self._done[tensor, axis] = self._select(tensor, axis)
        return self._done[tensor, axis]

    def _select(self, tensor: Tensor, axis: int) -> Tensor:
        if tensor.type.broadcastable[axis]:
            return tensor
        if not checks.depends_on_parameters(tensor):
            return pt.take(tensor, self._positions, axis=axis)
        node = _node_behind(tensor, self._named)
        if node is None:
            raise _NotRowwise
        op, first = node.op, node.inputs[0]
        if isinstance(op, Elemwise):
            return op(*(self.of(one, axis) for one in node.inputs))
        if isinstance(op, DimShuffle):
            return op(self.of(first, op.new_order[axis]))
        if isinstance(op, CAReduce) and op.axis is not None:
            kept = [one for one in range(first.ndim) if one not in op.axis]
            return op(self.of(first, kept[axis]))
        if isinstance(op, Join):
            along, parts = _joined(node)
            if along not in (None, axis):
                return pt.concatenate([self.of(part, axis) for part in parts], axis=along)
        if isinstance(getattr(op, "core_op", op), Dot) and all(one.ndim == tensor.ndim > 1 for one in node.inputs):
            return self._of_product(op, first, node.inputs[1], axis)
        if axis == 0 and _looks_up_by_row(node):
            return first[self.of(node.inputs[1], 0)]
        raise _NotRowwise

    def _of_product(self, op: Dot | Blockwise, left: Tensor, right: Tensor, axis: int) -> Tensor:
        """The last two axes of a matrix product come from one factor each, and any others from both."""
        if axis != left.ndim - 1:
            left = self.of(left, axis)
        if axis != right.ndim - 2:
            right = self.of(right, axis)
        return op(left, right)


def _looks_up_by_row(node: Any) -> bool:
    """Whether it is like ``effects[group]``, with a whole number for each row."""
    if not isinstance(node.op, AdvancedSubtensor) or len(node.inputs) != 2:
        return False
    index = node.inputs[1]
    is_first_axis = tuple(getattr(node.op, "idx_list", (0,))) == (0,)
    return is_first_axis and getattr(index, "ndim", None) == 1 and index.dtype.startswith(("int", "uint"))
