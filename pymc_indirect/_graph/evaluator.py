"""Run a PyTensor graph on NumPy without compiling it.

The graphs around a simulator are a few dozen cheap nodes. Compiling them takes seconds, often longer than the
whole fit, and PyTensor's own Python linker spends most of its time on per-node checks. Graphs with loops are
worth compiling, and go to ``pytensor.function``.
"""

import copy
import importlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor import tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import SpecifyShape

from pymc_indirect._compat import IfElse, inline_ofg_node
from pymc_indirect._graph.editing import rebuild
from pymc_indirect._typing import Array, Tensor

_FOLDED = (Elemwise, DimShuffle, CAReduce, MakeVector)


class Transparent:
    """Marks Ops whose value is their first input."""


class Unbatched:
    """Marks Ops whose intermediate results are too large to hold for a batch of points."""


def unwrapped(variable: Tensor) -> Tensor:
    while variable.owner and isinstance(variable.owner.op, Transparent):
        variable = variable.owner.inputs[0]
    return variable


def plain(outputs: Sequence[Tensor]) -> list[Tensor]:
    """The same values without marker Ops or nested graphs, and with -inf for invalid parameters."""

    def visit(node: Any, inputs: list[Tensor]) -> list[Tensor] | None:
        if isinstance(node.op, Transparent):
            return inputs[:1]
        if (
            isinstance(node.op, SpecifyShape)
            and inputs[0].type == node.outputs[0].type
            and None not in inputs[0].type.shape
        ):
            return inputs[:1]
        if isinstance(node.op, CheckParameterValue):
            valid = pt.all([pt.all(condition) for condition in inputs[1:]])
            return [pt.switch(valid, inputs[0], -np.inf)]
        if isinstance(node.op, OpFromGraph):
            return plain(inline_ofg_node(node.clone_with_new_inputs(inputs, strict=False)))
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
        results = plain(rebuild(outputs, dict(zip(inputs, self._inputs, strict=True))))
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

    def __call__(self, *values: Any) -> list[Array]:
        with np.errstate(all="ignore"):
            if self._program is None:
                self._program = _link(self._inputs, self._outputs)
            return self._program(*values, *[v.container.storage[0] for v in self._shared])

    def sweep(self, fixed: Sequence[Any], varying: Iterable[Sequence[Any]]) -> list[list[Array]]:
        """Call with the leading inputs ``fixed``, doing the work that depends on them alone once."""
        with np.errstate(all="ignore"):
            if self._program is None:
                self._program = _link(self._inputs, self._outputs)
            if not isinstance(self._program, _Program):
                return [self(*fixed, *values) for values in varying]
            return self._program.sweep(fixed, varying, [v.container.storage[0] for v in self._shared])

    def compiled(self) -> "Evaluator":
        """The same function through PyTensor's compiler."""
        other = copy.copy(self)
        other._program = _compile(self._inputs, self._outputs)
        other._program.trust_input = True
        return other

    def batched(self) -> Callable[..., list[Array]]:
        """The same function with a leading axis on every input and output."""
        return _Batched(self)


class _Batched:
    def __init__(self, single: Evaluator) -> None:
        self._single = single
        count = len(single._inputs) - len(single._shared)
        inputs = single._inputs[:count]
        stacked = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
        self._ranks = [output.ndim for output in single._outputs]
        self._vectorized: Evaluator | None = None
        self._rows = 8
        ops = [v.owner.op for v in ancestors(single._outputs) if v.owner]
        if not has_loops(single._outputs) and not any(isinstance(op, Unbatched) for op in ops):
            try:
                outputs = vectorize_graph(single._outputs, dict(zip(inputs, stacked, strict=True)))
            except (NotImplementedError, TypeError, ValueError):
                return  # some Op has no batched form; the loop gives the same values
            outputs = rebuild(outputs, dict(zip(single._inputs[count:], single._shared, strict=True)))
            self._vectorized = Evaluator(stacked, outputs, rewrite=False)
            sizes = [np.size(v.data) for v in ancestors(outputs) if isinstance(v, Constant)]
            sizes += [np.size(v.get_value(borrow=True)) for v in single._shared]
            self._rows = max(1, 2**15 // max([8, *sizes]))  # keeps intermediate arrays in cache

    def __call__(self, *values: Array) -> list[Array]:
        if self._vectorized is None:
            results = [self._single(*map(np.asarray, row)) for row in zip(*values, strict=True)]
            return [np.stack(parts) for parts in zip(*results, strict=True)]
        results = []
        for start in range(0, len(values[0]), self._rows):
            chunk = [value[start : start + self._rows] for value in values]
            outputs = zip(self._vectorized(*chunk), self._ranks, strict=True)
            results.append([np.broadcast_to(o, (len(chunk[0]), *o.shape[o.ndim - r :])) for o, r in outputs])
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def evaluate(*outputs: Tensor) -> list[Array]:
    """The current values of tensors that depend on constants and shared variables only."""
    if all(isinstance(output, SharedVariable) for output in outputs):
        return [output.get_value() for output in outputs]
    return [np.array(value) for value in Evaluator([], outputs, rewrite=False)()]


def has_loops(outputs: Sequence[Tensor]) -> bool:
    ops = [v.owner.op for v in ancestors(outputs) if v.owner]
    return any(isinstance(getattr(op, "core_op", op), Scan | IfElse) for op in ops)


def _compile(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    return pytensor.function(inputs, outputs, on_unused_input="ignore", accept_inplace=True)


def _link(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    return (_compile if has_loops(outputs) else _Program)(inputs, outputs)


class _Program:
    """A graph as a list of NumPy calls that read and write numbered slots."""

    def __init__(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        nodes = FunctionGraph(inputs, outputs, clone=True)
        slots = {variable: i for i, variable in enumerate(nodes.inputs)}
        order = nodes.toposort()
        for variable in [*(v for node in order for v in (*node.inputs, *node.outputs)), *nodes.outputs]:
            slots.setdefault(variable, len(slots))
        known = {variable: variable.data for variable in slots if isinstance(variable, Constant)}
        for node in order:
            if isinstance(node.op, _FOLDED) and all(variable in known for variable in node.inputs):
                known[node.outputs[0]] = _implementation(node)(*[known[variable] for variable in node.inputs])
        order = [node for node in order if node.outputs[0] not in known]
        self._constants = [known.get(variable) for variable in slots][len(inputs) :]
        self._results = [slots[variable] for variable in nodes.outputs]
        last_use = {slots[v]: node for node in order for v in node.inputs}
        self._steps = []
        for node in order:
            reads = [slots[v] for v in node.inputs]
            spent = [i for i in reads if last_use[i] is node and i not in self._results]
            self._steps.append((_implementation(node), reads, [slots[v] for v in node.outputs], spent))

    def __call__(self, *values: Any) -> list[Array]:
        return self._run([*values, *self._constants], self._steps)

    def _run(self, slots: list[Any], steps: list[Any]) -> list[Array]:
        for function, reads, writes, spent in steps:
            result = function(*[slots[i] for i in reads])
            if len(writes) == 1:
                slots[writes[0]] = result
            else:
                for i, value in zip(writes, result, strict=True):
                    slots[i] = value
            for i in spent:
                slots[i] = None
        return [slots[i] for i in self._results]

    def sweep(self, fixed: Sequence[Any], varying: Iterable[Sequence[Any]], shared: list[Any]) -> list[Any]:
        cases = list(varying)
        span = slice(len(fixed), len(fixed) + len(cases[0]))
        moving = set(range(span.start, span.stop))
        once, repeated = [], []
        for step in self._steps:
            if moving.isdisjoint(step[1]):
                once.append((*step[:3], ()))
            else:
                moving.update(step[2])
                repeated.append(step)
        slots = [*fixed, *cases[0], *shared, *self._constants]
        self._run(slots, once)
        return [self._run([*slots[: span.start], *case, *slots[span.stop :]], repeated) for case in cases]


def _implementation(node: Any) -> Callable[..., Any]:
    op, kind = node.op, node.outputs[0].type
    if isinstance(op, DimShuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order) + (0,) * len(op.drop)
        axes = (*op.shuffle, *op.drop)
        return lambda x: np.asarray(x).transpose(axes)[index]
    if isinstance(op, Dot):
        return np.dot
    if isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, Elemwise) and (function := _elementwise(op.scalar_op, node, kind.dtype)):
        return function

    if isinstance(op, Blockwise) and not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None)):
        return _looped(node)

    is_tensor = [isinstance(variable.type, pt.TensorType) for variable in node.inputs]

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(x) if t else x for x, t in zip(inputs, is_tensor, strict=True)], storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def _looped(node: Any) -> Callable[..., Any]:
    """A core Op over batch dimensions. PyTensor's own loop would compile it."""
    op, depth = node.op, node.op.batch_ndim(node)
    core = op._create_dummy_core_node(node.inputs)
    function = _implementation(core)

    def loop(*inputs: Any) -> Any:
        batch = np.broadcast_shapes(*(np.shape(x)[:depth] for x in inputs))
        full = [np.broadcast_to(x, batch + np.shape(x)[depth:]) for x in inputs]
        results = [function(*[x[at] for x in full]) for at in np.ndindex(batch)]
        columns = zip(*results, strict=True) if len(core.outputs) > 1 else [results]
        outputs = [np.reshape(column, batch + np.shape(column[0])) for column in columns]
        return outputs if len(outputs) > 1 else outputs[0]

    return loop


def _elementwise(scalar: Any, node: Any, dtype: str) -> Callable[..., Any] | None:
    """The NumPy function for a scalar Op, where NumPy is sure to choose the same dtype."""
    if isinstance(scalar, ps.Cast):
        return lambda x: np.asarray(x, dtype=dtype)
    if isinstance(scalar, ps.Second):
        return lambda x, y: y if np.shape(x) == np.shape(y) else np.broadcast_to(y, np.broadcast(x, y).shape)
    if isinstance(scalar, ps.Switch):
        return lambda condition, x, y: np.asarray(np.where(condition, x, y), dtype=dtype)
    if dtype != "bool" and not (dtype == "float64" and any(v.dtype == dtype for v in node.inputs[:2])):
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
