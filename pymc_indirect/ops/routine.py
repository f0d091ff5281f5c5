"""A numerical routine with a hand-written adjoint, as an Op."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch import numba_funcify

from pymc_indirect._compat import ShapelessOp
from pymc_indirect._graph.evaluator import Unbatched
from pymc_indirect._runtime.workers import one_blas_thread
from pymc_indirect._typing import Array, Tensor
from pymc_indirect.ops import _numba
from pymc_indirect.ops.black_box import BlackBox, Tally, as_parameter

Shape = tuple[int | None, ...]


def is_tensor(value: Any) -> bool:
    """Whether ``value`` is a PyTensor variable. A DataFrame may have a column named "owner"."""
    return hasattr(value, "owner") and not hasattr(value, "iloc")


def stacked(scalars: Sequence[Any]) -> Any:
    """A float vector: a tensor if any element is one."""
    if any(map(is_tensor, scalars)):
        return pt.stack([as_parameter(value, "A scalar").astype("float64") for value in scalars])
    return np.array(scalars, dtype=np.float64)


class Routine(ABC):
    """Called on arrays it returns arrays, and on tensors, differentiable tensors. A failure is NaN, never an error."""

    differentiable = 1
    """How many of the leading outputs have a gradient. The others serve :meth:`backward`, or reports."""

    large = False
    """Whether its matrices are large enough for BLAS to start threads, even on small inputs."""

    @abstractmethod
    def shapes(self, *shapes: Shape) -> list[Shape]:
        """The outputs' static shapes, from the inputs'."""

    @abstractmethod
    def forward(self, *inputs: Array) -> Sequence[Array]:
        """The outputs. The first is all NaN after a failure."""

    @abstractmethod
    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        """Gradients in the inputs, from ``pulls``, the gradients in the differentiable outputs."""

    @contextmanager
    def quietly(self, arrays: Sequence[Array]) -> Iterator[None]:
        """No floating-point warnings; and one BLAS thread, since NumPy's and SciPy's pools stall each other."""
        threads = self.large or any(array.size > 200 for array in arrays)
        with np.errstate(all="ignore"), one_blas_thread() if threads else nullcontext():
            yield

    def __call__(self, *inputs: Any) -> list[Any]:
        if any(map(is_tensor, inputs)):
            return Forward(self)(*(as_parameter(value, type(self).__name__) for value in inputs), return_list=True)
        with self.quietly(arrays := _contiguous(inputs)):
            return list(self.forward(*arrays))


def _contiguous(values: Sequence[Any]) -> list[Array]:
    """One array type, so that numba compiles each kernel once."""
    arrays = [np.asarray(value) for value in values]
    return [
        a if a.dtype.kind != "f" or (a.dtype == float and a.flags.carray) else np.array(a, float, order="C")
        for a in arrays
    ]


class _ArrayOp(ShapelessOp, Unbatched):
    def values(self, *inputs: Any) -> tuple[Array, ...]:
        raise NotImplementedError

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        for cell, value in zip(outputs, self.values(*inputs), strict=True):
            cell[0] = value

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


class Forward(_ArrayOp):
    def __init__(self, routine: Routine) -> None:
        self.routine, self.failures = routine, Tally()

    def __str__(self) -> str:
        return type(self.routine).__name__

    def make_node(self, *inputs: Tensor) -> Apply:
        shapes = self.routine.shapes(*(variable.type.shape for variable in inputs))
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def values(self, *inputs: Any) -> tuple[Array, ...]:
        outputs = tuple(_contiguous(self.routine(*inputs)))
        # NaN in the first input is a failure that an earlier routine has counted.
        if np.isnan(outputs[0].flat[0]) and not any(np.isnan(first).all() for first in inputs[:1]):
            self.failures.cell[0] += 1
        return outputs

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        smooth = [i < self.routine.differentiable for i in range(len(node.outputs))]
        return [[flag and variable.dtype.startswith("float") for flag in smooth] for variable in node.inputs]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        pulls = [
            output.zeros_like() if isinstance(pull.type, DisconnectedType) else pull
            for output, pull in zip(outputs[: self.routine.differentiable], cotangents, strict=False)
        ]
        gradients = Backward(self.routine, len(inputs))(*inputs, *outputs, *pulls, return_list=True)
        return [
            g if v.dtype.startswith("float") else DisconnectedType()() for g, v in zip(gradients, inputs, strict=True)
        ]


class Backward(_ArrayOp):
    """Inputs: a routine's inputs, its outputs, and the gradients in those. It has no gradient of its own."""

    # PyMC differentiates once for each variable, and only equal Ops are merged.
    __props__ = ("routine", "count")

    def __init__(self, routine: Routine, count: int) -> None:
        self.routine, self.count = routine, count

    def __str__(self) -> str:
        return f"{type(self.routine).__name__}Adjoint"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=v.type.shape) for v in inputs[: self.count]])

    def values(self, *values: Any) -> tuple[Array, ...]:
        arrays, split = _contiguous(values), -self.routine.differentiable
        inputs, outputs = arrays[: self.count], arrays[self.count : split]
        if np.isnan(outputs[0].flat[0]):
            return tuple(np.zeros(value.shape) for value in inputs)
        with self.routine.quietly(inputs):
            return tuple(
                np.array(g, np.float64, order="C") for g in self.routine.backward(inputs, outputs, arrays[split:])
            )

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        raise NotImplementedError(f"{type(self.routine).__name__} has no second derivative.")


def counting_ops(outputs: Sequence[Tensor]) -> list[Any]:
    """The black boxes and routines behind ``outputs``: what is costly, and counts its failures."""
    ops = (variable.owner.op for variable in ancestors(outputs) if variable.owner)
    return list(dict.fromkeys(op for op in ops if isinstance(op, BlackBox | Forward)))


@numba_funcify.register(_ArrayOp)
def _in_object_mode(op: _ArrayOp, node: Any, **kwargs: Any) -> Any:
    ranks = tuple(output.ndim for output in node.outputs)
    if len(ranks) == 1:
        return _numba.through_python(lambda *values: op.values(*values)[0], len(node.inputs), ranks[0])
    return _numba.through_python(op.values, len(node.inputs), ranks)
