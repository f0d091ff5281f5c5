"""The function that computes one node of a graph: a NumPy function where one is known, and otherwise PyTensor's own."""

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor import tensor as pt
from pytensor.graph import Apply
from pytensor.graph.utils import MethodNotDefined
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import DenseTensorType
from scipy import special

from pymc_indirect._graph.agreement import agree
from pymc_indirect._graph.compiling import Compiled
from pymc_indirect._typing import Array
from pymc_indirect.typing import Tensor

_CHECKED_CORNER = 4
"""A shortcut is checked on this many elements along each axis, since PyTensor may loop in Python."""


def node_function(node: Apply) -> Callable[..., Any]:
    """A function of the node's inputs. The result is one array, or a list if the node has several outputs."""
    op = node.op
    if isinstance(op, Blockwise) and not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None)):
        return _looped(node)
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ScalarLoop):
        return _compiled(node)  # a series, as in the gradient of betainc, takes milliseconds an element in Python
    return _shortcut(node) or _own_code(node)


def checked(node: Apply, function: Callable[..., Any], inputs: Sequence[Any]) -> Callable[..., Any]:
    """``function``, unless it is a shortcut that disagrees with PyTensor on these inputs. Then PyTensor's own code."""
    if _shortcut(node) is None:
        return function
    inputs = [np.asarray(x)[(slice(_CHECKED_CORNER),) * np.ndim(x)] for x in inputs]
    own = _own_code(node)
    try:
        expected = own(*inputs)
    except (ValueError, ArithmeticError):
        return function  # NumPy broadcasts where PyTensor refuses to, and gives inf where Python raises
    return function if agree(function(*inputs), expected) else own


def _shortcut(node: Apply) -> Callable[..., Any] | None:
    op = node.op
    if not all(map(_is_dense, node.inputs)):
        return None
    if isinstance(op, DimShuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order) + (0,) * len(op.drop)
        axes = (*op.shuffle, *op.drop)
        return lambda x: np.asarray(x).transpose(axes)[index]
    if isinstance(op, Dot):
        return np.dot
    if isinstance(op, Blockwise) and isinstance(op.core_op, Dot) and [len(core) for core in op.inputs_sig] == [2, 2]:
        return _matrix_product
    if isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, Elemwise):
        return _elementwise(op.scalar_op, node, node.outputs[0].dtype)
    return None


def _matrix_product(left: Array, right: Array) -> Array:
    """Where one factor serves a whole batch, a single product reads it once. NumPy would read it for each member."""
    if left.ndim == 2 or not left.size or not right.size:
        return left @ right
    if np.prod(right.shape[:-2]) == 1:
        product = left.reshape(-1, left.shape[-1]) @ right.reshape(right.shape[-2:])
        return product.reshape(*left.shape[:-1], -1)
    if np.prod(left.shape[:-2]) == 1:
        return _matrix_product(right.mT, left.mT).mT
    return left @ right


def _is_dense(variable: Tensor) -> bool:
    return isinstance(variable.type, DenseTensorType)


def _own_code(node: Apply) -> Callable[..., Any]:
    """The Op's ``perform``; or the compiled node, for an Op that has none."""
    is_dense = [_is_dense(variable) for variable in node.inputs]
    compiled: list[Callable[..., Any]] = []

    def perform(*inputs: Any) -> Any:
        arrays = [np.asarray(x) if dense else x for x, dense in zip(inputs, is_dense, strict=True)]
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        if not compiled:
            try:
                node.op.perform(node, arrays, storage)
                return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]
            except (MethodNotDefined, NotImplementedError):
                if isinstance(node.op, RandomVariable):
                    raise  # a distribution that cannot be drawn from
            compiled.append(_compiled(node))
        return compiled[0](*arrays)

    return perform


def _compiled(node: Apply) -> Callable[..., Any]:
    inputs = [variable.type() for variable in node.inputs]
    outputs = node.clone_with_new_inputs(inputs).outputs
    return Compiled(inputs, outputs if len(outputs) > 1 else outputs[0])


def _looped(node: Apply) -> Callable[..., Any]:
    """A core Op over batch dimensions. PyTensor's own loop would compile it."""
    depth = node.op.batch_ndim(node)
    core = node.op.core_op.make_node(*(pt.tensor(dtype=v.dtype, shape=v.type.shape[depth:]) for v in node.inputs))
    function = node_function(core)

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
    if isinstance(scalar, ps.Clip):
        return lambda x, low, high: np.asarray(np.where(x < low, low, np.where(x > high, high, x)), dtype=dtype)
    if isinstance(scalar, ps.Identity):
        return np.asarray
    if isinstance(scalar, ps.Add | ps.Mul) and len(node.inputs) > 2:
        return partial(_fold, np.add if isinstance(scalar, ps.Add) else np.multiply, dtype)
    if isinstance(scalar, ps.math.Softplus):
        return partial(np.logaddexp, 0.0, dtype=dtype)
    in_double_precision = dtype == "float64" and any(v.dtype == dtype for v in node.inputs[:2])
    if dtype != "bool" and not in_double_precision:
        return None
    if isinstance(scalar, ps.Pow):
        # NumPy's quick paths for squares and roots need a scalar exponent.
        return lambda x, y: x ** np.ravel(y)[0] if np.size(y) == 1 and np.asarray(x).dtype == dtype else np.power(x, y)
    if isinstance(scalar, ps.math.Log1mexp):
        return lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))
    if isinstance(scalar, ps.math.TriGamma):
        return partial(special.polygamma, 1)
    if getattr(scalar, "nfunc_spec", None) is None:
        return None
    path, arity, _ = scalar.nfunc_spec
    module, _, name = path.rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), name)
    return function if len(node.inputs) == arity else None


def _fold(function: np.ufunc, dtype: str, first: Any, *others: Any) -> Any:
    for other in others:
        first = function(first, other, dtype=dtype)
    return first
