"""A block's discrepancy g as a numerical function of points, with its Jacobian.

Linear moments are g = a + B x. Their cross products a and B are formed once for each data set, and after that an
evaluation costs nothing for each row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedInputError, NullTypeGradError
from pytensor.graph.traversal import ancestors

from pymc_indirect._blocks.description import SOME_ROWS, SUM_OF_SOME_ROWS, Quadratic
from pymc_indirect._graph.editing import is_shared_array, pushforward
from pymc_indirect._graph.evaluator import Evaluator, has_loops
from pymc_indirect._graph.rewriting import simplified, stabilized
from pymc_indirect._graph.space import PointFunction, Space
from pymc_indirect._graph.state import cached
from pymc_indirect._graph.structure import is_affine, is_smooth
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._typing import Array
from pymc_indirect.ops.black_box import black_box_nodes
from pymc_indirect.typing import Tensor

_SMALLEST_VECTORIZED_BATCH = 24
"""Fewer points do not repay building a graph over a batch of them."""

_HUGE_STEP = 2.0**200
"""A linear function has the same slope over any step. Over this one, its constant is lost in rounding."""


@dataclass(frozen=True)
class CrossProducts:
    intercept: Array
    slopes: Array

    def __call__(self, points: Array) -> Array:
        return self.intercept + points @ self.slopes.T


def discrepancy_function(block: Quadratic, space: Space, g: Tensor) -> Batched:
    """``g`` at a batch of points. It holds no model, so it can go to workers."""
    linear = cross_products(block, space) if g is block.tensor("discrepancy") else None
    return linear or _from_graph(block, space, g)


def _from_graph(block: Quadratic, space: Space, g: Tensor) -> Batched:
    return partial(_at_points, space.function([g]), vectorizes=not block.costly)


def _at_points(function: PointFunction, points: Array, *, vectorizes: bool) -> Array:
    if vectorizes and len(points) >= _SMALLEST_VECTORIZED_BATCH:
        return function.batched(points)[0]
    return np.array([function(x)[0] for x in points])


def discrepancy_of_rows(block: Quadratic, space: Space, rows: Array) -> Batched:
    """g from these rows alone, for a block that has ``SUM_OF_SOME_ROWS``."""
    function = space.function([block.tensor(SUM_OF_SOME_ROWS)])

    def of_rows(points: Array) -> Array:
        block.set(SOME_ROWS, rows)
        # Each call gathers the rows from the data, so a batch is worth its graph at once.
        sums = function.batched(points)[0] if len(points) > 1 else np.array([function(x)[0] for x in points])
        return sums * block.nobs / len(rows)

    return of_rows


def cross_products(block: Quadratic, space: Space) -> CrossProducts | None:
    """For the present data; None unless the graph proves g to be linear."""
    g = block.tensor("discrepancy")
    data = cached(block.model, (space, "data if linear", g), partial(_data_if_linear, space, g))
    if data is None:
        return None
    values = [variable.get_value(borrow=True) for variable in data]
    formed = _formed(block)
    if space not in formed or any(old is not new for old, new in zip(formed[space][0], values, strict=True)):
        formed[space] = values, _form(block, space)
    return formed[space][1]


def forget_cross_products(block: Quadratic) -> None:
    """New arrays are noticed without this, and arrays that were edited in place are not."""
    _formed(block).clear()


def _formed(block: Quadratic) -> dict[Space, tuple[list[Array], CrossProducts | None]]:
    return cached(block.model, ("cross products", block.tensor("discrepancy")), dict)


def _data_if_linear(space: Space, discrepancy: Tensor) -> list[Any] | None:
    (g,) = simplified(space.substitute([discrepancy]))
    return (
        [variable for variable in ancestors([g]) if is_shared_array(variable)] if is_affine(g, space.inputs) else None
    )


def _form(block: Quadratic, space: Space) -> CrossProducts | None:
    with np.errstate(all="ignore"):
        values = _from_graph(block, space, block.tensor("discrepancy"))(
            _HUGE_STEP * np.eye(space.size + 1, space.size, -1)
        )
        slopes = (values[1:] - values[0]).T / _HUGE_STEP
    return CrossProducts(values[0], slopes) if np.isfinite(slopes).all() else None


def cannot_jump(space: Space, g: Tensor) -> bool:
    def prove() -> bool:
        return is_smooth(simplified(space.substitute([g]))[0], space.inputs)

    return cached(space.model, (space, "smooth", g), prove)


def discrepancy_jacobian(block: Quadratic, space: Space, g: Tensor) -> Callable[[Array], Array] | None:
    """The exact Jacobian of g at a point, if there is one."""
    if g is block.tensor("discrepancy") and (linear := cross_products(block, space)) is not None:
        return lambda x: linear.slopes
    tangent = cached(space.model, (space, "tangent", g), partial(_tangent, space, g))
    if tangent is None:
        return None
    directions = np.eye(space.size)
    if block.costly or space.size < _SMALLEST_VECTORIZED_BATCH:
        cases = [space.split(row) for row in directions]
        return lambda x: np.array([outputs[0] for outputs in tangent.sweep(space.split(x), cases)]).T
    batched = cached(space.model, (space, "batched tangent", g), tangent.batched)
    return lambda x: batched(*space.split(np.tile(x, (space.size, 1))), *space.split(directions))[0].T


def _tangent(space: Space, discrepancy: Tensor) -> Evaluator | None:
    """The directional derivative of g. Forward mode keeps memory at that of g, whatever its length."""
    (g,) = stabilized(simplified(space.substitute([discrepancy])))
    if has_loops([g]) or any(node.op.jacobian is None for node in black_box_nodes([g])):
        return None
    directions = [variable.type() for variable in space.inputs]
    try:
        change = pushforward(g, space.inputs, directions)
    except (NotImplementedError, NullTypeGradError, DisconnectedInputError):
        return None
    return Evaluator([*space.inputs, *directions], [change])
