"""Run a PyTensor graph on NumPy without compiling it.

The graphs around a simulator are a few dozen cheap nodes. Compiling them takes seconds, often longer than the
whole fit, and PyTensor's own Python linker spends most of its time on per-node checks. Graphs with loops are
worth compiling, and go to PyTensor's compiler.

The values are PyTensor's by construction. A graph gets its stabilising rewrites (``rewriting.py``), and each node
runs either PyTensor's own code or a NumPy function that is compared with it at the first call (``numpy_ops.py``).
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan

from pymc_indirect._compat import IfElse
from pymc_indirect._graph.batching import Unbatched, Vectorized, point_by_point
from pymc_indirect._graph.compiling import Compiled
from pymc_indirect._graph.editing import ops_behind, rebuild
from pymc_indirect._graph.named_dims import lowered, plain, stand_in, with_dims_of
from pymc_indirect._graph.program import Program
from pymc_indirect._graph.rewriting import simplified, stabilized
from pymc_indirect._numerics.constants import CACHE_ELEMENTS
from pymc_indirect._typing import Array
from pymc_indirect.typing import Tensor

_SMALLEST_ROW = 8
"""Intermediate arrays are taken to have at least this many elements for each point of a batch."""

_MOST_POINTS_PER_PRODUCT = 16
"""A wider matrix product is hardly quicker for each column, and takes more memory."""


class Evaluator:
    """A function from ``inputs`` to ``outputs`` that reads shared variables afresh at each call."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], *, rewrite: bool = True) -> None:
        """``rewrite=False`` is for a graph that has had its rewrites."""
        self._inputs, results = _on_stand_ins(inputs, outputs)
        self._shared = [v for v in ancestors(results) if isinstance(v, SharedVariable)]
        shared_inputs, results = _on_stand_ins(self._shared, results)
        self._inputs += shared_inputs
        results = simplified(lowered(results))
        self._outputs = stabilized(results, final=True) if rewrite else results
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

    def sweep(self, fixed: Sequence[Any], varying: Sequence[Sequence[Any]]) -> list[list[Array]]:
        """Call with the leading inputs ``fixed``, doing the work that depends on them alone once."""
        with np.errstate(all="ignore"):
            program = self._linked()
            if isinstance(program, Program) and len(varying) > 1:
                return program.sweep(fixed, varying, self._shared_values())
        return [self(*fixed, *values) for values in varying]

    def batched(self) -> Callable[..., list[Array]]:
        """The same function with a leading axis on every input and output."""
        ops = ops_behind(self._outputs)
        if has_loops(self._outputs) or any(isinstance(op, Unbatched) for op in ops):
            return partial(point_by_point, self)
        count = len(self._inputs) - len(self._shared)
        inputs, shared_inputs = self._inputs[:count], self._inputs[count:]
        stacked = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
        try:
            outputs = vectorize_graph(self._outputs, dict(zip(inputs, stacked, strict=True)))
        except Exception:
            return partial(point_by_point, self)  # some Op has no batched form; the loop gives the same values
        outputs = rebuild(outputs, dict(zip(shared_inputs, map(plain, self._shared), strict=True)))

        return Vectorized(
            single=self,
            vectorized=partial(Evaluator(stacked, outputs, rewrite=False).sweep, ()),
            ranks=[output.ndim for output in self._outputs],
            rows=self._chunk_size(),
            check=all(type(op).__module__.startswith(("pytensor.", "pymc.")) for op in ops),
        )

    def _chunk_size(self) -> int:
        """Points of a batch that are evaluated together. Intermediate arrays are taken to be as large as the data."""
        constants = [v.data for v in ancestors(self._outputs) if isinstance(v, Constant)]
        shapes = [np.shape(array) for array in [*constants, *self._shared_values()]]
        largest = max([_SMALLEST_ROW, *(int(np.prod(shape)) for shape in shapes)])
        if self._multiplies_tables_away():
            longest = max(length for shape in [*shapes, (1,)] for length in shape)
            return max(CACHE_ELEMENTS // largest, min(largest // longest, _MOST_POINTS_PER_PRODUCT), 1)
        return max(CACHE_ELEMENTS // largest, 1)

    def _multiplies_tables_away(self) -> bool:
        """Whether nothing that depends on the point is wider than a column, as in ``(y - X @ beta) @ Z``.

        A chunk then turns many products with a vector into one with a matrix, which is far quicker.
        """
        varying = set(self._inputs[: len(self._inputs) - len(self._shared)])
        for node in toposort(self._outputs):
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
        return all(getattr(v.type, "broadcastable", ()).count(False) <= 1 for v in varying)

    def compiled(self) -> "Evaluator":
        """The same function through PyTensor's compiler."""
        other = copy.copy(self)
        other._program = Compiled(self._inputs, self._outputs, trust_input=True)
        return other


def _on_stand_ins(variables: Sequence[Tensor], outputs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """New plain inputs, and ``outputs`` with those in the place of ``variables``."""
    inputs = [stand_in(variable) for variable in variables]
    replacements = {variable: with_dims_of(variable, new) for variable, new in zip(variables, inputs, strict=True)}
    return inputs, rebuild(outputs, replacements)


def evaluate(*outputs: Tensor) -> list[Array]:
    """The current values of tensors that depend on constants and shared variables only."""
    if all(isinstance(output, SharedVariable) for output in outputs):
        return [output.get_value() for output in outputs]
    return [np.array(value) for value in Evaluator([], outputs)()]


def has_loops(outputs: Sequence[Tensor]) -> bool:
    return any(isinstance(getattr(op, "core_op", op), Scan | IfElse) for op in ops_behind(outputs))


def _link(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    return (Compiled if has_loops(outputs) else Program)(inputs, outputs)
