"""Finite-difference steps for black boxes, and the check on users' Jacobians."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._graph.editing import cached, is_fixed
from pymc_indirect._graph.evaluator import unwrapped
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.optimize.least_squares import Optimum
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted
from pymc_indirect.errors import InputError
from pymc_indirect.ops.black_box import black_box_nodes

if TYPE_CHECKING:
    from pymc_indirect._blocks.quadratic import QuadraticBlock


def _nodes(block: "QuadraticBlock") -> list[Any]:
    outputs = block._criterion_tensors(block._continuous)
    return cached(block.model, ("black boxes", *outputs), lambda: black_box_nodes(outputs))


def tune(block: "QuadraticBlock", criterion: Criterion, optimum: Optimum, jagged: bool) -> None:
    """Give each black box steps on the scale of its parameters."""
    if not (nodes := _nodes(block)):
        return
    space, x = criterion.space, optimum.x
    units = criterion.units(x, optimum.standardized, None if jagged else optimum.slope)
    for node in nodes:
        op = node.op
        pairs = zip(node.inputs[op.data_count : op.argument_count], node.inputs[op.argument_count :], strict=True)
        for param, table in pairs:
            if is_fixed(param):
                continue
            function = space.function([param])
            centre = np.asarray(function(x)[0], dtype=np.float64)
            changes = [np.abs(function(x + step)[0] - centre) for step in np.diag(space.box.inward(x, units))]
            unit = np.nan_to_num(np.max(changes, axis=0)).ravel()
            unit = np.where(unit > 0, unit, 1e-2 * np.maximum(np.abs(centre).ravel(), 1e-2))
            lower, upper = space.bounds_of(unwrapped(param), centre.size)
            largest = np.minimum(unit * (1.0 if jagged else 1e-5), (upper - lower) / 4)
            table.set_value(np.array([largest, largest * (1.0 if jagged else 1e-3), lower, upper]))


def check_jacobian(block: "QuadraticBlock", criterion: Criterion, optimum: Optimum) -> None:
    if not any(node.op.jacobian for node in _nodes(block)) or (exact := criterion.exact_jacobian()) is None:
        return
    x, t, space = optimum.x, optimum.standardized, criterion.space
    units: Array = criterion.units(x, t)
    numeric = differences.central(criterion.standardized, x, t, 1e-4 * units, space.box)
    wrong = np.linalg.norm(exact(x) - numeric, axis=0) > 0.01 * np.linalg.norm(numeric, axis=0) + 1e-6 / units
    if wrong.any():
        raise InputError(
            f"{block.label}: the given jacobian disagrees with finite differences for "
            f"{quoted(space.names(wrong))}. Correct it, or leave it out."
        )
