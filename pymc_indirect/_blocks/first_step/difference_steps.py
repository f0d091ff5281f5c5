"""Finite-difference steps for black boxes, and the check on users' Jacobians."""

import numpy as np
from pytensor.graph import Apply

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.description import Quadratic, criterion_tensors
from pymc_indirect._blocks.first_step.search import FirstStep
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.rewriting import unwrapped
from pymc_indirect._graph.space import PointFunction
from pymc_indirect._graph.state import cached
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.ops.black_box import black_box_nodes

_SHORTENING_AT_BOUND = 1e-3
"""Near a bound, the step on a smooth function may shrink to this share of its usual length."""

_FALLBACK_UNIT = 1e-2
"""For an argument that no coordinate moves at the estimate, the unit step is this share of its size, or of this."""

# A user's Jacobian is compared with central differences over this share of a unit step. Each column must agree to a
# share of its length, or to so many standard errors over a unit step.
_CHECK_STEP = 1e-4
_RELATIVE_TOLERANCE = 0.01
_ABSOLUTE_TOLERANCE = 1e-6


def _black_boxes(block: Quadratic) -> list[Apply]:
    outputs = criterion_tensors(block, continuous=block.quadratic_options.continuously_updated)
    return cached(block.model, ("black boxes", *outputs), lambda: black_box_nodes(outputs))


def tune(search: FirstStep, optimum: Optimum) -> None:
    """Give each black box steps on the scale of its parameters. On a jagged criterion they are whole unit steps."""
    nodes = _black_boxes(search.block)
    if not nodes:
        return
    space, x, jagged = search.space, optimum.x, search.jagged
    moves = np.diag(space.box.inward(x, search.unit_steps(optimum)))
    for node in nodes:
        params = node.inputs[node.op.data_count : node.op.argument_count]
        tables = node.inputs[node.op.argument_count :]
        for param, table in zip(params, tables, strict=True):
            if is_fixed(param):
                continue
            unit = _unit_steps_of(space.function([param]), x, moves)
            lower, upper = space.bounds_of(unwrapped(param), unit.size)
            largest = np.minimum(unit if jagged else unit * differences.FORWARD_STEP, (upper - lower) / 4)
            smallest = largest if jagged else largest * _SHORTENING_AT_BOUND
            table.set_value(differences.step_table(largest, smallest, lower, upper))


def _unit_steps_of(argument: PointFunction, x: Array, moves: Array) -> Array:
    """How far each element of a black box's argument goes when a coordinate makes its unit step."""
    centre = np.asarray(argument(x)[0], dtype=np.float64)
    changes = [np.abs(argument(x + move)[0] - centre) for move in moves]
    unit = np.nan_to_num(np.max(changes, axis=0)).ravel()
    return np.where(unit > 0, unit, _FALLBACK_UNIT * np.maximum(np.abs(centre).ravel(), _FALLBACK_UNIT))


def check_user_jacobian(block: Quadratic, criterion: Criterion, optimum: Optimum) -> None:
    if not any(node.op.jacobian for node in _black_boxes(block)):
        return
    exact = criterion.exact_jacobian()
    if exact is None:
        return
    x, t = optimum.x, optimum.standardized
    unit_steps = criterion.objective().unit_steps(x, t)
    numeric = differences.central(criterion.standardized, x, t, _CHECK_STEP * unit_steps, criterion.space.box)
    allowed = _RELATIVE_TOLERANCE * np.linalg.norm(numeric, axis=0) + _ABSOLUTE_TOLERANCE / unit_steps
    wrong = np.linalg.norm(exact(x) - numeric, axis=0) > allowed
    if wrong.any():
        raise InputError(
            f"{block.label}: the given jacobian disagrees with finite differences for "
            f"{quoted(criterion.space.names(wrong))}. Correct it, or leave it out."
        )
