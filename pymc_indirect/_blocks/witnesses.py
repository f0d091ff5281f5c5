"""A block's part in checking its costly functions: which evaluation each must repeat, and how closely."""

from functools import partial
from typing import Any

import numpy as np

from pymc_indirect._blocks.criterion import first_step_covariance
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.first_step.findings import own_space
from pymc_indirect._blocks.survey.recorded import Recorded, recorded_nodes
from pymc_indirect._blocks.yardstick import Yardstick
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.state import cached
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._runtime.memory import Evaluation
from pymc_indirect._typing import Array
from pymc_indirect.data._labels import has_labels

_CANDIDATES = 50
"""A witness is chosen among so many of the latest evaluations."""

_REACH = 10.0
"""Beyond so many standard errors from the estimate, an evaluation says little about the model there."""

_MOVED = 0.05
"""A parameter differs from its estimate if it does by so many of its standard errors."""


def check_functions(block: Quadratic) -> None:
    """Let each function repeat an evaluation. The history of one that has changed starts a new generation."""
    for node in recorded_nodes(block):
        history = node.op.history
        names, context = cached(block.model, ("checked", node), partial(_prepare, block, node))
        history.function.names = names
        history.function.yardstick = Yardstick(block, node)
        if np.isnan(history.function.context):  # it has never been given arguments
            space = own_space(block)
            history.function.split(space.function(node.inputs[: node.op.argument_count])(space.initial_point))
        elif context is not None:
            history.function.enter(context())
        history.has_changed()


def _prepare(block: Quadratic, node: Any) -> tuple[list[str] | None, Evaluator | None]:
    """The names of the function's results, and a function for its arguments that do not vary. Either may be None."""
    is_labelled = _gives_statistics(block, node) and has_labels(block.all_statistics)
    arguments = node.inputs[: node.op.argument_count]
    others = [one for i, one in enumerate(arguments) if i not in node.op.history.function.varying]
    context = Evaluator([], others) if others and all(map(is_fixed, others)) else None
    return list(block.all_statistics) if is_labelled else None, context


def _gives_statistics(block: Quadratic, node: Any) -> bool:
    return bool(node.op.shape == (len(block.all_statistics),))


def choose_witnesses(block: Quadratic, space: Space, x: Array) -> None:
    """After a first step that ended at ``x``, tell each history which of its evaluations matters."""
    if not (nodes := recorded_nodes(block)):
        return
    errors = np.sqrt(np.fmax(first_step_covariance(block, whole=True).diagonal(), 0) / block.get("nobs"))
    for node, recorded in zip(nodes, Recorded.all_of([block], space), strict=True):
        history, arguments = recorded.history, recorded.arguments(x)
        estimate = history.function.split(arguments)
        known = [*history.latest(_CANDIDATES), history.lookup(arguments)]
        context = history.function.context
        if candidates := [one for one in known if one is not None and one.context == context and one.works]:
            history._rely_on(_beside(estimate, candidates, errors if _gives_statistics(block, node) else None))


def _beside(estimate: Array, candidates: list[Evaluation], errors: Array | None) -> Evaluation:
    """An evaluation in which as many parameters as possible differ from the estimate, about a standard error from it.

    At the estimate itself a parameter may be on a bound of zero, which would hide any change to its part of the model.
    """
    moves = np.abs(np.array([one.params for one in candidates]) - estimate)
    nearest = (moves / (moves.max(axis=0) + TINY)).sum(axis=1).argmin()
    if errors is None:
        return candidates[nearest]
    values = np.array([one.value for one in candidates])
    with np.errstate(all="ignore"):
        distances = np.fmax.reduce(np.abs(values - values[nearest]) / errors, axis=1)
        is_far = distances > _REACH
        distances[nearest] = np.inf
        # A parameter's standard error is about the farthest that it moves for one of the statistics'.
        spreads = np.fmax.reduce(moves / distances[:, None], axis=0)
        moved = (moves > _MOVED * spreads).sum(axis=1)
        return candidates[np.lexsort((np.abs(np.log(distances)), -moved, is_far))[0]]
