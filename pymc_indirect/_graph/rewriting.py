"""What happens to a graph before it is evaluated or differentiated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor import tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_indirect._compat import inline_ofg_node
from pymc_indirect._graph.editing import rebuild, rewritten
from pymc_indirect._graph.named_dims import lowered
from pymc_indirect._internals import CheckParameterValue
from pymc_indirect.typing import Tensor

_BEFORE_GRADIENT = RewriteDatabaseQuery(["canonicalize", "stabilize"])
"""The stages that PyMC applies to a log density before it takes the gradient."""

_BEFORE_EVALUATION = RewriteDatabaseQuery(["fast_run"], exclude=["BlasOpt", "cxx_only"], position_cutoff=2.1)
"""Those of a compilation, up to "specialize", which finishes some stabilisations. Without the earlier stages that infer
shapes, it may never end. The later ones only serve a backend."""

_PLAIN_SCALAR_OPS = (
    *(ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Sqr, ps.Abs, ps.Sign, ps.Cast, ps.Second, ps.Identity, ps.Switch),
    *(ps.LogicalComparison, ps.FixedLogicalComparison, ps.AND, ps.OR, ps.Invert),
)

_PLAIN_MODULES = (
    *(f"pytensor.tensor.{name}" for name in ("basic", "elemwise", "extra_ops", "math", "shape", "subtensor")),
    "pymc_indirect.",
)
"""Apart from elementwise ones, their Ops only move, add and multiply numbers, or are opaque to rewrites."""


class Transparent:
    """Marks Ops whose value is their first input."""


def unwrapped(variable: Tensor) -> Tensor:
    while variable.owner and isinstance(variable.owner.op, Transparent):
        variable = variable.owner.inputs[0]
    return variable


def simplified(outputs: Sequence[Tensor]) -> list[Tensor]:
    """The same values without marker Ops or nested graphs, and with -inf for invalid parameters."""

    def visit(node: Any, inputs: list[Tensor]) -> list[Tensor] | None:
        if isinstance(node.op, Transparent):
            return inputs[:1]
        if isinstance(node.op, SpecifyShape):
            already_known = inputs[0].type == node.outputs[0].type and None not in inputs[0].type.shape
            return inputs[:1] if already_known else None
        if isinstance(node.op, CheckParameterValue):
            valid = pt.all([pt.all(condition) for condition in inputs[1:]])
            return [pt.switch(valid, inputs[0], -np.inf)]
        if isinstance(node.op, OpFromGraph):
            return simplified(inline_ofg_node(node.clone_with_new_inputs(inputs, strict=False)))
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Reciprocal):
            return [1 / inputs[0]]  # NumPy's reciprocal of an integer is an integer
        if isinstance(node.op, Elemwise) and not isinstance(node.op.scalar_op, ps.Cast):
            dtype = node.outputs[0].dtype
            if dtype.startswith("float") and all(v.dtype in ("int8", "uint8", "bool") for v in inputs):
                return node.op(*(v.astype(dtype) for v in inputs), return_list=True)  # NumPy would use half precision
        return None

    return rebuild(outputs, visit=visit)


def stabilized(outputs: Sequence[Tensor], *, final: bool = False) -> list[Tensor]:
    """The graph that PyMC would differentiate or, if ``final``, evaluate: exp(u) / (1 + exp(u)) does not overflow.

    Rewriting takes tenths of a second, so a graph of nothing but sums, products and indexing is left as it is.
    """
    outputs = lowered(outputs)
    constant: set[Tensor] = set()
    for node in toposort(outputs):
        varies = [not isinstance(variable, Constant) and variable not in constant for variable in node.inputs]
        if not any(varies):
            constant.update(node.outputs)
        elif not _is_plain(node, varies):
            return rebuild(rewritten(outputs, _BEFORE_EVALUATION if final else _BEFORE_GRADIENT), visit=_unfused)
    return outputs


def _unfused(node: Any, inputs: list[Tensor]) -> list[Tensor] | None:
    """A rewrite turns x**4 into one fused Op, which would run element by element in Python. This takes it apart."""
    fused = getattr(node.op, "scalar_op", None)
    if not isinstance(node.op, Elemwise) or not isinstance(fused, ps.Composite) or len(inputs) > 1:
        return None
    tensors = {fused.inputs[0]: inputs[0]}
    for step in toposort(fused.outputs):
        if not all(scalar in tensors for scalar in step.inputs):
            return None
        results = Elemwise(step.op)(*(tensors[scalar] for scalar in step.inputs), return_list=True)
        tensors.update(zip(step.outputs, results, strict=True))
    return [tensors[scalar] for scalar in fused.outputs]


def _is_plain(node: Apply, varies: list[bool]) -> bool:
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, Elemwise):
        return isinstance(op, CAReduce | CheckAndRaise) or type(op).__module__.startswith(_PLAIN_MODULES)
    if isinstance(op.scalar_op, ps.TrueDiv | ps.Pow):
        return not varies[1]
    return isinstance(op.scalar_op, _PLAIN_SCALAR_OPS)
