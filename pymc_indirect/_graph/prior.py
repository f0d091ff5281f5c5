"""Batches of prior draws, without compiling a forward sampler."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_indirect._graph.editing import rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.named_dims import lowered, stand_in, with_dims_of
from pymc_indirect._internals import change_dist_size
from pymc_indirect._typing import Array
from pymc_indirect.typing import Tensor


def _batch_of_draws(variable: Tensor, parents: list[Tensor], count: Tensor) -> tuple[Tensor, list[Tensor]] | None:
    """A batch of draws and the batches of parents that it takes. None if draws must be made one at a time."""
    if not parents:
        try:
            return change_dist_size(variable, (count,), expand=True), []
        except (NotImplementedError, MissingInputError):  # as for LKJCorr, whose size must be a constant in PyMC 6
            return None
    if not isinstance(variable.owner.op, RandomVariable):
        return None  # a derived distribution cannot be vectorised over its parents
    stacked = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in parents]
    try:
        return vectorize_graph(variable, dict(zip(parents, stacked, strict=True))), stacked
    except ValueError:  # PyTensor extends a given size only if the first parameter is batched
        return None


class _Conditional:
    """One variable's prior and transform, given batches of values of the variables before it."""

    def __init__(self, rv: Tensor, earlier: Sequence[Tensor], transform: Any) -> None:
        reached = set(ancestors(rv.owner.inputs, blockers=earlier))
        self.parents = [i for i, other in enumerate(earlier) if other in reached]
        inputs = [stand_in(earlier[i]) for i in self.parents]
        pairs = zip(self.parents, inputs, strict=True)
        (variable,) = rebuild([rv], {earlier[i]: with_dims_of(earlier[i], value) for i, value in pairs})

        self._forward = self._backward = None
        if transform is not None:
            value = variable.type()
            free = transform.forward(value, *variable.owner.inputs)
            self._forward = Evaluator([value, *inputs], [free]).batched()
            value = free.type()
            natural = transform.backward(value, *variable.owner.inputs)
            self._backward = Evaluator([value, *inputs], [natural]).batched()

        count = pt.lscalar()
        (variable,) = lowered([variable])
        batch = _batch_of_draws(variable, inputs, count)
        self._row_by_row = batch is None
        variable, inputs = batch or (variable, inputs)
        roots = [v for v in ancestors([variable]) if isinstance(v, SharedVariable)]
        generators = [v for v in roots if isinstance(v.type, RandomType)]
        self.data = [v for v in roots if v not in generators]
        self._generators = len(generators)
        # Draws only start searches and scale steps, and one that overflows is replaced.
        self._draw = Evaluator([count, *inputs, *generators], [variable], rewrite=False)

    def draw(self, count: int, parents: list[Array], rng: np.random.Generator) -> Array:
        size = np.asarray(count)
        if not self._row_by_row:
            return self._draw(size, *parents, *rng.spawn(self._generators))[0]
        rows = [[np.asarray(parent[i]) for parent in parents] for i in range(count)]
        return np.stack([self._draw(size, *row, *rng.spawn(self._generators))[0] for row in rows])

    def forward(self, value: Array, parents: list[Array]) -> Array:
        return value if self._forward is None else self._forward(value, *parents)[0]

    def backward(self, value: Array, parents: list[Array]) -> Array:
        return value if self._backward is None else self._backward(value, *parents)[0]


class PriorSampler:
    """Draws free variables in order, and moves between their values and their coordinates."""

    def __init__(self, rvs: Sequence[Tensor], transforms: Mapping[Tensor, Any]) -> None:
        self._steps = [_Conditional(rv, rvs[:i], transforms[rv]) for i, rv in enumerate(rvs)]

    def data(self) -> list[Array]:
        """The shared values that the priors depend on."""
        return [variable.get_value(borrow=True) for step in self._steps for variable in step.data]

    def draw(self, fallback: Sequence[Array], rng: np.random.Generator) -> tuple[list[Array], list[bool]]:
        """Coordinates of draws, and which variables could be drawn. The others take ``fallback``."""
        values: list[Array] = []
        drawn = []
        for step, default in zip(self._steps, fallback, strict=True):
            parents = [values[i] for i in step.parents]
            try:
                values.append(step.draw(len(default), parents, rng))
                drawn.append(True)
            except (NotImplementedError, ValueError):  # no random method, or a parent that rules it out
                values.append(step.backward(default, parents))
                drawn.append(False)
        return self.to_coordinates(values), drawn

    def to_coordinates(self, values: Sequence[Array]) -> list[Array]:
        pairs = zip(self._steps, values, strict=True)
        return [step.forward(value, [values[i] for i in step.parents]) for step, value in pairs]
