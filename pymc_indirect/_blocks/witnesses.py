"""A block's part in checking its costly functions: which evaluation each must repeat, and how closely."""

from typing import Any

import numpy as np

from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.first_step.findings import first_step_estimates, own_space
from pymc_indirect._blocks.survey.recorded import Recorded, recorded_nodes
from pymc_indirect._blocks.yardstick import Yardstick
from pymc_indirect._runtime.memory import Evaluation
from pymc_indirect._typing import Array
from pymc_indirect.data._labels import has_labels
from pymc_indirect.errors import InputError

_CANDIDATES = 100
"""A witness is chosen among so many of the latest evaluations."""

_REACH = 1.5
"""Its statistics are within so many standard errors of those at the estimate."""

_MOVED = 1e-3
"""A parameter has moved from the estimate if it has by this share of its largest move within that reach."""


def check_functions(block: Quadratic) -> None:
    """Let each function repeat an evaluation. The history of one that has changed starts a new generation."""
    if not (nodes := recorded_nodes(block)):
        return
    try:
        space = own_space(block)
    except InputError:  # pm.do has fixed all of its parameters
        return
    for node, recorded in zip(nodes, Recorded.all_of([block], space), strict=True):
        function = recorded.history.function
        function.yardstick = Yardstick(block, node)
        is_labelled = _gives_statistics(block, node) and has_labels(block.statistics)
        function.names = list(block.statistics) if is_labelled else None
        function.split(recorded.arguments(space.initial_point))
        recorded.history.has_changed()


def _gives_statistics(block: Quadratic, node: Any) -> bool:
    return bool(node.op.shape == (len(block.statistics),))


def choose_witnesses(block: Quadratic) -> None:
    """After a first step, tell each history which of its evaluations matters."""
    if not (nodes := recorded_nodes(block)):
        return
    space = own_space(block)
    x = next(iter(first_step_estimates([block], space)), space.initial_point)
    errors = np.sqrt(np.abs(np.diag(block.get("covariance"))) / block.get("nobs"))
    for node, recorded in zip(nodes, Recorded.all_of([block], space), strict=True):
        history, arguments = recorded.history, recorded.arguments(x)
        estimate = history.function.split(arguments)
        known = [*history.latest(_CANDIDATES), history.lookup(arguments)]
        context = history.function.context
        if candidates := [one for one in known if one is not None and one.context == context and one.works]:
            history._rely_on(_beside(estimate, candidates, errors if _gives_statistics(block, node) else None))


def _beside(estimate: Array, candidates: list[Evaluation], errors: Array | None) -> Evaluation:
    """An evaluation near the estimate, in which as many parameters as possible differ from it.

    At the estimate itself a parameter may be on a bound of zero, which would hide any change to its part of the model.
    """
    moves = np.abs(np.array([one.params for one in candidates]) - estimate)
    with np.errstate(all="ignore"):
        nearest = int(np.nansum(moves / moves.max(axis=0), axis=1).argmin())
        if errors is None:
            return candidates[nearest]
        values = np.array([one.value for one in candidates])
        distances = np.nan_to_num(np.abs(values - values[nearest]) / errors).max(axis=1)
    near = np.flatnonzero(distances <= _REACH)
    moved = (moves[near] > _MOVED * moves[near].max(axis=0)).sum(axis=1)
    return candidates[near[np.lexsort((distances[near], moved))[-1]]]
