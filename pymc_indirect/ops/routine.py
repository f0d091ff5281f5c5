"""A numerical routine with a hand-written adjoint, as an Op."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.link.numba.dispatch import numba_funcify

from pymc_indirect._compat import ShapelessOp
from pymc_indirect._graph.batching import Unbatched
from pymc_indirect._graph.editing import is_float, ops_behind
from pymc_indirect._runtime.evaluations import SharedCount
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._typing import Array
from pymc_indirect.ops import _numba
from pymc_indirect.ops.arguments import as_parameter, is_tensor
from pymc_indirect.ops.black_box import BlackBox
from pymc_indirect.typing import Tensor

Shape = tuple[int | None, ...]

_SMALLEST_THREADED_ARRAY = 200
"""BLAS never starts threads on smaller arrays, so limiting them would only cost time."""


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
    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        """Gradients in the inputs, from the ``cotangents`` of the differentiable outputs."""

    @contextmanager
    def quietly(self, arrays: Sequence[Array]) -> Iterator[None]:
        """No floating-point warnings; and one BLAS thread, since NumPy's and SciPy's pools stall each other."""
        may_thread = self.large or any(array.size > _SMALLEST_THREADED_ARRAY for array in arrays)
        with np.errstate(all="ignore"), one_blas_thread() if may_thread else nullcontext():
            yield

    def __call__(self, *inputs: Any) -> list[Any]:
        if any(map(is_tensor, inputs)):
            return Forward(self)(*(as_parameter(value, type(self).__name__) for value in inputs), return_list=True)
        arrays = _contiguous(inputs)
        with self.quietly(arrays):
            return list(self.forward(*arrays))


def _contiguous(values: Sequence[Any]) -> list[Array]:
    """Floats as contiguous, writeable float64 arrays, so that numba compiles each kernel for one type only."""
    arrays = []
    for array in map(np.asarray, values):
        needs_copy = array.dtype.kind == "f" and not (array.dtype == np.float64 and array.flags.carray)
        arrays.append(np.array(array, np.float64, order="C") if needs_copy else array)
    return arrays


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
        self.routine = routine
        self.failures = SharedCount()

    def __str__(self) -> str:
        return type(self.routine).__name__

    def make_node(self, *inputs: Tensor) -> Apply:
        shapes = self.routine.shapes(*(variable.type.shape for variable in inputs))
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def values(self, *inputs: Any) -> tuple[Array, ...]:
        outputs = tuple(_contiguous(self.routine(*inputs)))
        # NaN in the first input is a failure that an earlier routine has counted.
        if np.isnan(outputs[0].flat[0]) and not any(np.isnan(first).all() for first in inputs[:1]):
            self.failures.add()
        return outputs

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        smooth = [i < self.routine.differentiable for i in range(len(node.outputs))]
        return [[flag and is_float(variable) for flag in smooth] for variable in node.inputs]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        connected = [
            output.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[: self.routine.differentiable], cotangents, strict=False)
        ]
        gradients = Backward(self.routine, len(inputs))(*inputs, *outputs, *connected, return_list=True)
        return [g if is_float(v) else DisconnectedType()() for g, v in zip(gradients, inputs, strict=True)]


class Backward(_ArrayOp):
    """Inputs: a routine's inputs, its outputs, and the gradients in those. It has no gradient of its own."""

    # PyMC differentiates once for each variable, and only equal Ops are merged.
    __props__ = ("routine", "count")

    def __init__(self, routine: Routine, count: int) -> None:
        self.routine = routine
        self.count = count

    def __str__(self) -> str:
        return f"{type(self.routine).__name__}Adjoint"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=v.type.shape) for v in inputs[: self.count]])

    def values(self, *values: Any) -> tuple[Array, ...]:
        arrays = _contiguous(values)
        first_cotangent = len(arrays) - self.routine.differentiable
        inputs, outputs, cotangents = (
            arrays[: self.count],
            arrays[self.count : first_cotangent],
            arrays[first_cotangent:],
        )
        if np.isnan(outputs[0].flat[0]):
            return tuple(np.zeros(value.shape) for value in inputs)
        with self.routine.quietly(inputs):
            gradients = self.routine.backward(inputs, outputs, cotangents)
        return tuple(np.array(gradient, np.float64, order="C") for gradient in gradients)

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        raise NotImplementedError(f"{type(self.routine).__name__} has no second derivative.")


def costly_ops(outputs: Sequence[Tensor]) -> list[BlackBox | Forward]:
    """The black boxes and routines behind ``outputs``."""
    return [op for op in ops_behind(outputs) if isinstance(op, BlackBox | Forward)]


def count_failures(outputs: Sequence[Tensor]) -> int:
    """Their evaluations without a finite result so far. A simulator or a solution that is shared counts once."""
    return sum(map(int, {op.failures for op in costly_ops(outputs)}))


@numba_funcify.register(_ArrayOp)
def _in_object_mode(op: _ArrayOp, node: Any, **kwargs: Any) -> Any:
    ranks = tuple(output.ndim for output in node.outputs)
    if len(ranks) == 1:
        return _numba.through_python(lambda *values: op.values(*values)[0], len(node.inputs), ranks[0])
    return _numba.through_python(op.values, len(node.inputs), ranks)
