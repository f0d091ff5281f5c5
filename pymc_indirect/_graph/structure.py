"""Graphs that are linear in their inputs, or smooth, as their Ops prove."""

from collections.abc import Sequence

import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, IncSubtensor, Subtensor

from pymc_indirect.typing import Tensor

_CONSTANT, _LINEAR, _NONLINEAR = 0, 1, 2

_ADDING_OR_MOVING = (
    *(ps.Add, ps.Sub, ps.Neg, ps.Identity, Sum),
    *(Alloc, DimShuffle, Join, MakeVector, Reshape, SpecifyShape, ViewOp),
    *(Subtensor, AdvancedSubtensor, IncSubtensor),
)

_SMOOTH = (
    *_ADDING_OR_MOVING,
    *(ps.Mul, ps.TrueDiv, ps.Pow, ps.Sqr, ps.Sqrt, Dot),
    *(ps.Exp, ps.Expm1, ps.Log, ps.Log1p, ps.Tanh, ps.Sigmoid, ps.Softplus, ps.Erf, ps.Erfc),
)


def is_affine(output: Tensor, inputs: Sequence[Tensor]) -> bool:
    """Whether ``output`` is a constant plus a linear function of ``inputs``, in double precision throughout."""
    degrees = {variable: _LINEAR if variable.dtype == "float64" else _NONLINEAR for variable in inputs}
    for node in toposort([output]):
        of_inputs = [degrees.get(variable, _CONSTANT) for variable in node.inputs]
        if any(of_inputs):
            degrees |= dict.fromkeys(node.outputs, _degree(node, of_inputs))
    return degrees.get(output, _CONSTANT) <= _LINEAR


def is_smooth(output: Tensor, inputs: Sequence[Tensor]) -> bool:
    """Whether nothing between ``inputs`` and ``output`` can jump, as a comparison or a user's function can."""
    varying = set(inputs)
    for node in toposort([output]):
        op = _core(node)
        if varying.isdisjoint(node.inputs) or isinstance(op, Shape | Shape_i):
            continue
        if getattr(node.outputs[0], "dtype", None) != "float64" or not isinstance(op, _SMOOTH):
            return False
        varying.update(node.outputs)
    return all(variable.dtype == "float64" for variable in inputs)


def _core(node: Apply) -> object:
    return node.op.scalar_op if isinstance(node.op, Elemwise) else getattr(node.op, "core_op", node.op)


def _degree(node: Apply, of_inputs: list[int]) -> int:
    op = _core(node)
    if max(of_inputs) > _LINEAR:
        return _NONLINEAR
    if isinstance(op, Shape | Shape_i):
        return _CONSTANT
    if getattr(node.outputs[0], "dtype", None) != "float64":
        return _NONLINEAR
    if isinstance(op, _ADDING_OR_MOVING):
        return _LINEAR
    if isinstance(op, ps.Mul | Dot):
        return sum(of_inputs)
    if isinstance(op, ps.TrueDiv):
        return _NONLINEAR if of_inputs[1] else _LINEAR
    if isinstance(op, ps.Switch):
        return _NONLINEAR if of_inputs[0] else _LINEAR
    return _NONLINEAR
