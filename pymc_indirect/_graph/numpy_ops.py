"""The NumPy function that computes one node of a graph. An Op that is not known here runs its own ``perform``."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor import tensor as pt
from pytensor.graph import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum


def numpy_function(node: Apply) -> Callable[..., Any]:
    op = node.op
    if isinstance(op, DimShuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order) + (0,) * len(op.drop)
        axes = (*op.shuffle, *op.drop)
        return lambda x: np.asarray(x).transpose(axes)[index]
    if isinstance(op, Dot):
        return np.dot
    if isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, Elemwise) and (function := _elementwise(op.scalar_op, node, node.outputs[0].dtype)):
        return function

    if isinstance(op, Blockwise) and not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None)):
        return _looped(node)

    is_tensor = [isinstance(variable.type, pt.TensorType) for variable in node.inputs]

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(x) if t else x for x, t in zip(inputs, is_tensor, strict=True)], storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def _looped(node: Apply) -> Callable[..., Any]:
    """A core Op over batch dimensions. PyTensor's own loop would compile it."""
    depth = node.op.batch_ndim(node)
    core = node.op.core_op.make_node(*(pt.tensor(dtype=v.dtype, shape=v.type.shape[depth:]) for v in node.inputs))
    function = numpy_function(core)

    def loop(*inputs: Any) -> Any:
        batch = np.broadcast_shapes(*(np.shape(x)[:depth] for x in inputs))
        full = [np.broadcast_to(x, batch + np.shape(x)[depth:]) for x in inputs]
        results = [function(*[x[at] for x in full]) for at in np.ndindex(batch)]
        columns = zip(*results, strict=True) if len(core.outputs) > 1 else [results]
        outputs = [np.reshape(column, batch + np.shape(column[0])) for column in columns]
        return outputs if len(outputs) > 1 else outputs[0]

    return loop


def _elementwise(scalar: Any, node: Apply, dtype: str) -> Callable[..., Any] | None:
    """The NumPy function for a scalar Op, where NumPy is sure to choose the same dtype."""
    if isinstance(scalar, ps.Cast):
        return lambda x: np.asarray(x, dtype=dtype)
    if isinstance(scalar, ps.Second):
        return lambda x, y: y if np.shape(x) == np.shape(y) else np.broadcast_to(y, np.broadcast(x, y).shape)
    if isinstance(scalar, ps.Switch):
        return lambda condition, x, y: np.asarray(np.where(condition, x, y), dtype=dtype)
    in_double_precision = dtype == "float64" and any(v.dtype == dtype for v in node.inputs[:2])
    if dtype != "bool" and not in_double_precision:
        return None
    if isinstance(scalar, ps.Pow):
        # NumPy's quick paths for squares and roots need a scalar exponent.
        return lambda x, y: x ** np.ravel(y)[0] if np.size(y) == 1 and np.asarray(x).dtype == dtype else np.power(x, y)
    if isinstance(scalar, ps.math.Softplus):
        return partial(np.logaddexp, 0.0)
    if getattr(scalar, "nfunc_spec", None) is None:
        return None
    path, arity, _ = scalar.nfunc_spec
    module, _, name = path.rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), name)
    if len(node.inputs) == arity:
        return function

    def fold(first: Any, *others: Any) -> Any:
        for other in others:
            first = function(first, other)
        return first

    return fold if isinstance(scalar, ps.Add | ps.Mul) else None
