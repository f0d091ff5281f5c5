"""A graph as a list of NumPy calls that read and write numbered slots."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from pytensor.graph import Constant, FunctionGraph
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_indirect._graph.numpy_ops import checked, node_function
from pymc_indirect._typing import Array
from pymc_indirect.typing import Tensor

_FOLDED = (Elemwise, DimShuffle, CAReduce, MakeVector)
"""Ops that are computed once, in advance, when all their inputs are constants."""


class _Step(NamedTuple):
    function: Callable[..., Any]
    reads: list[int]
    writes: list[int]
    frees: Sequence[int]
    """Slots that no later step reads."""


class Program:
    """The first slots hold the inputs, in order."""

    def __init__(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        graph = FunctionGraph(inputs, outputs, clone=True)
        nodes = graph.toposort()
        slots = {variable: i for i, variable in enumerate(graph.inputs)}
        for variable in [*(v for node in nodes for v in (*node.inputs, *node.outputs)), *graph.outputs]:
            slots.setdefault(variable, len(slots))

        known = {variable: variable.data for variable in slots if isinstance(variable, Constant)}
        for node in nodes:
            if isinstance(node.op, _FOLDED) and all(variable in known for variable in node.inputs):
                values = [known[variable] for variable in node.inputs]
                known[node.outputs[0]] = checked(node, node_function(node), values)(*values)
        nodes = [node for node in nodes if node.outputs[0] not in known]
        self._constants = [known.get(variable) for variable in slots][len(inputs) :]
        self._results = [slots[variable] for variable in graph.outputs]

        last_reader = {slots[v]: node for node in nodes for v in node.inputs}
        self._steps = []
        for node in nodes:
            reads = [slots[v] for v in node.inputs]
            frees = [i for i in reads if last_reader[i] is node and i not in self._results]
            self._steps.append(_Step(node_function(node), reads, [slots[v] for v in node.outputs], frees))
        self._nodes = nodes
        self._unchecked = True

    def __call__(self, *values: Any) -> list[Array]:
        slots = [*values, *self._constants]
        return self._run_and_check(slots) if self._unchecked else self._run(slots, self._steps)

    def _run_and_check(self, slots: list[Any]) -> list[Array]:
        """The first run, in which every shortcut must agree with PyTensor or give way to it."""
        steps = []
        for node, step in zip(self._nodes, self._steps, strict=True):
            function = checked(node, step.function, [slots[i] for i in step.reads])
            steps.append(step._replace(function=function))
            self._run(slots, steps[-1:])
        self._steps, self._unchecked = steps, False
        return self._run(slots, [])

    def _run(self, slots: list[Any], steps: list[_Step]) -> list[Array]:
        for function, reads, writes, frees in steps:
            result = function(*[slots[i] for i in reads])
            if len(writes) == 1:
                slots[writes[0]] = result
            else:
                for i, value in zip(writes, result, strict=True):
                    slots[i] = value
            for i in frees:
                slots[i] = None
        return [slots[i] for i in self._results]

    def sweep(self, fixed: Sequence[Any], varying: Iterable[Sequence[Any]], shared: list[Any]) -> list[list[Array]]:
        """Run on the inputs (fixed, case, shared) for each case, doing the steps that no case affects only once."""
        cases = list(varying)
        if self._unchecked:
            return [self(*fixed, *cases[0], *shared), *(self.sweep(fixed, cases[1:], shared) if cases[1:] else [])]
        start, stop = len(fixed), len(fixed) + len(cases[0])
        affected = set(range(start, stop))
        once, repeated = [], []
        for step in self._steps:
            if affected.isdisjoint(step.reads):
                once.append(step._replace(frees=()))
            else:
                affected.update(step.writes)
                repeated.append(step)
        slots = [*fixed, *cases[0], *shared, *self._constants]
        self._run(slots, once)
        return [self._run([*slots[:start], *case, *slots[stop:]], repeated) for case in cases]
