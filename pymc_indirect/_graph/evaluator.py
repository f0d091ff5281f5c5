"""Run a PyTensor graph on NumPy without compiling it.

The graphs around a simulator are a few dozen cheap nodes. Compiling them takes seconds, often longer than the
whole fit, and PyTensor's own Python linker spends most of its time on per-node checks. Graphs with loops are
worth compiling, and go to ``pytensor.function``.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor import tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_indirect._compat import IfElse, inline_ofg_node
from pymc_indirect._graph.editing import ops_behind, rebuild
from pymc_indirect._graph.program import Program
from pymc_indirect._internals import CheckParameterValue
from pymc_indirect._numerics.constants import CACHE_ELEMENTS
from pymc_indirect._typing import Array
from pymc_indirect.typing import Tensor

_SMALLEST_ROW = 8
"""Intermediate arrays are taken to have at least this many elements for each point of a batch."""


class Transparent:
    """Marks Ops whose value is their first input."""


class Unbatched:
    """Marks Ops whose intermediate results are too large to hold for a batch of points."""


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


class Evaluator:
    """A function from ``inputs`` to ``outputs`` that reads shared variables afresh at each call."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], *, rewrite: bool = True) -> None:
        self._inputs = [variable.type() for variable in inputs]
        results = simplified(rebuild(outputs, dict(zip(inputs, self._inputs, strict=True))))
        self._shared = [v for v in ancestors(results) if isinstance(v, SharedVariable)]
        self._inputs += [variable.type() for variable in self._shared]
        results = rebuild(results, dict(zip(self._shared, self._inputs[len(inputs) :], strict=True)))
        if rewrite:
            graph = FunctionGraph(self._inputs, results, clone=True)
            with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
                # PyMC's log densities count on these rewrites for their numerical stability.
                rewrite_graph(graph, include=("canonicalize", "stabilize"))
            self._inputs, results = graph.inputs, graph.outputs
        self._outputs = list(results)
        self._program: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_program": None}

    def _linked(self) -> Any:
        if self._program is None:
            self._program = _link(self._inputs, self._outputs)
        return self._program

    def _shared_values(self) -> list[Array]:
        return [variable.get_value(borrow=True) for variable in self._shared]

    def __call__(self, *values: Any) -> list[Array]:
        with np.errstate(all="ignore"):
            return self._linked()(*values, *self._shared_values())

    def sweep(self, fixed: Sequence[Any], varying: Iterable[Sequence[Any]]) -> list[list[Array]]:
        """Call with the leading inputs ``fixed``, doing the work that depends on them alone once."""
        with np.errstate(all="ignore"):
            program = self._linked()
            if isinstance(program, Program):
                return program.sweep(fixed, varying, self._shared_values())
        return [self(*fixed, *values) for values in varying]

    def batched(self) -> Callable[..., list[Array]]:
        """The same function with a leading axis on every input and output."""
        if has_loops(self._outputs) or any(isinstance(op, Unbatched) for op in ops_behind(self._outputs)):
            return partial(_point_by_point, self)
        count = len(self._inputs) - len(self._shared)
        inputs, stand_ins = self._inputs[:count], self._inputs[count:]
        stacked = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
        try:
            outputs = vectorize_graph(self._outputs, dict(zip(inputs, stacked, strict=True)))
        except (NotImplementedError, TypeError, ValueError):
            return partial(_point_by_point, self)  # some Op has no batched form; the loop gives the same values
        outputs = rebuild(outputs, dict(zip(stand_ins, self._shared, strict=True)))

        constants = [v.data for v in ancestors(outputs) if isinstance(v, Constant)]
        row_size = max([_SMALLEST_ROW, *map(np.size, [*constants, *self._shared_values()])])
        ranks = [output.ndim for output in self._outputs]
        return partial(
            _in_chunks, Evaluator(stacked, outputs, rewrite=False), ranks, max(1, CACHE_ELEMENTS // row_size)
        )

    def compiled(self) -> "Evaluator":
        """The same function through PyTensor's compiler."""
        other = copy.copy(self)
        other._program = _compile(self._inputs, self._outputs)
        other._program.trust_input = True
        return other


def _point_by_point(single: Evaluator, *values: Array) -> list[Array]:
    results = [single(*map(np.asarray, row)) for row in zip(*values, strict=True)]
    return [np.stack(parts) for parts in zip(*results, strict=True)]


def _in_chunks(vectorized: Evaluator, ranks: list[int], rows: int, *values: Array) -> list[Array]:
    """``ranks`` are the outputs' numbers of dimensions at one point. One that no input affects is repeated."""
    results = []
    for start in range(0, len(values[0]), rows):
        chunk = [value[start : start + rows] for value in values]
        outputs = zip(vectorized(*chunk), ranks, strict=True)
        results.append([np.broadcast_to(out, (len(chunk[0]), *out.shape[out.ndim - rank :])) for out, rank in outputs])
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def evaluate(*outputs: Tensor) -> list[Array]:
    """The current values of tensors that depend on constants and shared variables only."""
    if all(isinstance(output, SharedVariable) for output in outputs):
        return [output.get_value() for output in outputs]
    return [np.array(value) for value in Evaluator([], outputs, rewrite=False)()]


def has_loops(outputs: Sequence[Tensor]) -> bool:
    return any(isinstance(getattr(op, "core_op", op), Scan | IfElse) for op in ops_behind(outputs))


def _compile(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    return pytensor.function(inputs, outputs, on_unused_input="ignore", accept_inplace=True)


def _link(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    return (_compile if has_loops(outputs) else Program)(inputs, outputs)
