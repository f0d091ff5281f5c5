"""A model's given values as further coordinates, and what their uncertainty adds to the variance of a block's g."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.origin import Origin, of_first_stages
from pymc_indirect._blocks.survey.recorded import Recorded, histories, is_budgeted, recorded_nodes
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.evaluator import Evaluator, evaluate
from pymc_indirect._graph.parameters import element_labels
from pymc_indirect._graph.space import PointFunction, Space, Splitter
from pymc_indirect._graph.state import cached
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._typing import Array
from pymc_indirect._weights import symmetric_matrix
from pymc_indirect.errors import BudgetError, InputError
from pymc_indirect.ops.markers import COVARIANCE_SUFFIX, given_nodes
from pymc_indirect.typing import Model, Tensor

SLOPES = "given slopes"
"""A state with the derivative of g by the block's own given values, at its first step."""

# The steps of central differences, as shares of a value's standard error and of its size. The larger is used, up to a
# standard error. Statistics with jumps need wide ones.
_STEP_IN_ERRORS, _RELATIVE_STEP = 0.02, 1e-3
_JAGGED_STEP_IN_ERRORS, _JAGGED_RELATIVE_STEP = 1.0, 0.05


@dataclass(frozen=True, eq=False)
class GivenValues:
    """The present values of some ``pmi.Given``, as one vector in the order of their names."""

    model: Model
    nodes: tuple[Any, ...]

    @classmethod
    def behind(cls, model: Model, outputs: Sequence[Tensor]) -> "GivenValues":
        def find() -> tuple[Any, ...]:
            by_name = {node.op.name: node for node in given_nodes(outputs) if is_fixed(node.inputs[0])}
            return tuple(by_name[name] for name in sorted(by_name))

        return cls(model, cached(model, ("given", *outputs), find))

    @classmethod
    def of(cls, block: Quadratic) -> "GivenValues":
        return cls.behind(block.model, [block.tensor("whole discrepancy")])

    @classmethod
    def of_model(cls, model: Model, caller: str) -> "GivenValues":
        """Refuses one that nothing uses, or that a term uses without its covariance."""
        names = [name.removesuffix(COVARIANCE_SUFFIX) for name in model.named_vars if name.endswith(COVARIANCE_SUFFIX)]
        names = [name for name in names if name in model.named_vars and is_fixed(model[name])]
        if not names:
            return cls(model, ())
        terms = [*model.potentials, *model.basic_RVs, *model.deterministics]
        given = cls.behind(model, terms)
        for name in names:
            users = [term for term in terms if model[name] in ancestors([term])]
            if not users:
                raise InputError(f'{caller}: nothing in the model uses the given "{name}". Use it, or leave it out.')
            if not all(name in cls.behind(model, [term]).names for term in users):
                raise InputError(f'{caller}: use the tensor that pmi.Given returned, and not model["{name}"].')
        return given

    def __bool__(self) -> bool:
        return bool(self.nodes)

    @property
    def names(self) -> list[str]:
        return [node.op.name for node in self.nodes]

    @cached_property
    def arrays(self) -> list[Array]:
        return [np.asarray(evaluate(node.inputs[0])[0], dtype=np.float64) for node in self.nodes]

    @cached_property
    def values(self) -> Array:
        return np.concatenate([np.empty(0), *map(np.ravel, self.arrays)])

    @cached_property
    def labels_by_name(self) -> dict[str, list[str]]:
        pairs = zip(self.names, self.arrays, strict=True)
        return {name: element_labels(self.model, name, array.shape) for name, array in pairs}

    @property
    def labels(self) -> list[str]:
        return [label for labels in self.labels_by_name.values() for label in labels]

    def positions_of(self, labels: Sequence[str]) -> list[int]:
        return [self.labels.index(label) for label in labels]

    @cached_property
    def covariance(self) -> Array:
        pairs = zip(self.nodes, self.labels_by_name.values(), strict=True)
        own = {
            node.op.name: symmetric_matrix(evaluate(node.inputs[1])[0], labels, f'Given "{node.op.name}": covariance')
            for node, labels in pairs
        }
        return of_first_stages(own, self.origins)

    @property
    def origins(self) -> dict[str, Origin]:
        """Of the values that are a fit's estimates."""
        return {node.op.name: node.op.origin for node in self.nodes if node.op.origin is not None}

    @property
    def uncertain(self) -> Array:
        """Marks the values that have a variance."""
        return np.diag(self.covariance) > 0

    def function(self, space: Space, outputs: Sequence[Tensor], *, substituted: bool = False) -> PointFunction:
        """``outputs`` at a point that holds the space's coordinates, and then these values."""

        def build() -> PointFunction:
            graphs = list(outputs) if substituted else space.substitute(outputs)
            variables = [node.inputs[0] for node in self.nodes]
            shapes = [*space.shapes, *(array.shape for array in self.arrays)]
            ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
            inputs = [*space.inputs, *variables]
            parts = [(slice(ends[i], ends[i + 1]), shapes[i], variable.dtype) for i, variable in enumerate(inputs)]
            return PointFunction(Evaluator(inputs, graphs), Splitter(parts))

        shapes = tuple(array.shape for array in self.arrays)
        return cached(self.model, (space, "with given", shapes, *self.nodes, *outputs), build)

    def slopes(self, function: Batched, wanted: Array, *, jagged: bool) -> Array:
        """Of a function of a batch of these values, by central differences; zero where they are not ``wanted``."""
        values, errors = self.values, np.sqrt(np.diag(self.covariance))
        in_errors, relative = (
            (_JAGGED_STEP_IN_ERRORS, _JAGGED_RELATIVE_STEP) if jagged else (_STEP_IN_ERRORS, _RELATIVE_STEP)
        )
        steps = relative * np.where(values == 0, errors == 0, np.abs(values))
        steps = np.where(errors > 0, np.minimum(np.maximum(in_errors * errors, steps), errors), steps)
        # A value keeps its sign, since it may be a variance. One that is zero within its error is stepped upwards.
        is_negative = values < -steps
        box = Box(np.where(is_negative, -np.inf, np.minimum(values, 0)), np.where(is_negative, 0, np.inf), steps)
        failed = np.zeros(len(values), dtype=bool)

        def noting_failures(points: Array) -> Array:
            results = function(points)
            moved, works = points != values, np.isfinite(results).all(axis=1)
            failed[moved[~works].any(axis=0) & ~moved[works].any(axis=0)] = True
            return results

        slopes = differences.central(noting_failures, values, function(values[None])[0], steps * wanted, box)
        if failed.any():
            names = quoted(label for label, fails in zip(self.labels, failed, strict=True) if fails)
            raise InputError(
                f"The model has no finite result once the given {names} moves a little, so its effect cannot be "
                "measured. Pass a value that cannot vary as a plain number, and not as pmi.Given."
            )
        return slopes


def measure_slopes(block: Quadratic, space: Space, x: Array, wanted: Array, *, jagged: bool) -> Array:
    """Of the block's whole g at ``x``, by its own given values. Two evaluations for each go through its history."""
    given = GivenValues.of(block)
    g = given.function(space, [block.tensor("whole discrepancy")])
    recorded = [
        Recorded(node.op.history, given.function(space, node.inputs[: node.op.argument_count]))
        for node in recorded_nodes(block)
    ]

    def at_values(values: Array) -> Array:
        points = np.hstack([np.tile(x, (len(values), 1)), values])
        for one in recorded:
            one.fetch(points)
        return np.array([g(point)[0] for point in points])

    return given.slopes(at_values, wanted, jagged=jagged)


def calls_for_slopes(block: Quadratic) -> int:
    return 2 * len(GivenValues.of(block).values)


def keep_slopes(block: Quadratic, space: Space, x: Array, *, jagged: bool) -> None:
    """At a first step. A budget pays for them only here, and one that is used up keeps the earlier ones."""
    given = GivenValues.of(block)
    if not given:
        return
    wanted = given.uncertain | is_budgeted([block])
    try:
        block.set(SLOPES, measure_slopes(block, space, x, wanted, jagged=jagged))
    except BudgetError:
        if block.get(SLOPES).shape[1] != len(wanted):
            budget = min(history.budget for history in histories([block]) if history.budget is not None)
            raise BudgetError(
                f"{block.label}: its budget of {budget} leaves too few calls to measure the effect of "
                f"{quoted(given.names)}, which takes {calls_for_slopes(block)}. Raise it."
            ) from None
