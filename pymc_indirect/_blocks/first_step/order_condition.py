"""The order condition: a block needs as many statistics as it has parameters that affect them."""

import numpy as np

from pymc_indirect._blocks.first_step.search import FirstStep
from pymc_indirect._blocks.survey.recorded import histories
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.rewriting import unwrapped
from pymc_indirect._messages import quoted, warn
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._typing import Array
from pymc_indirect.errors import IdentificationWarning, InputError
from pymc_indirect.ops.black_box import black_box_nodes
from pymc_indirect.typing import Tensor

_PROBES = 4
"""A parameter has no effect if moving it to a prior draw changes nothing at so many starting points."""

_SUSPECT_SENSITIVITY = 1.0
"""A parameter may have no effect if its prior's spread seems to move the statistics by fewer standard errors."""

_ROUNDING = 1e-13


def check_order_condition(search: FirstStep, *, alone: bool) -> None:
    """Refuse too few statistics in a block that is ``alone`` in its model, and warn of parameters without effect.

    Where there are enough statistics, that warning waits for :func:`check_effects`.
    """
    block, space = search.block, search.space
    in_graph = space.reaching([block.tensor("discrepancy")])
    if in_graph.sum() <= search.size:
        return
    effective = in_graph & ~_warn_of_ineffective(search, in_graph)
    needed = int(effective.sum())
    if arguments := _arguments(search):  # a hierarchy may feed many variables into few parameters
        needed = min(needed, sum(np.size(value) for value in space.function(arguments)(search.starts[0])))
    if needed <= search.size or not alone or block.quadratic_options.allow_underidentified:
        return
    if needed <= len(block.all_statistics):
        raise InputError(
            f"{block.label}: untargeted leaves {search.size} statistics ({quoted(block.statistics)}) for {needed} "
            f"parameters ({quoted(space.names(effective))}). Target more of them, or fix parameters."
        )
    else:
        raise InputError(
            f"{block.label} has fewer statistics than parameters: {search.size} ({quoted(block.statistics)}) "
            f"for {needed} ({quoted(space.names(effective))}). Add statistics or fix parameters. If "
            "priors or later blocks identify the rest, pass allow_underidentified=True."
        )


def check_effects(search: FirstStep, optimum: Optimum) -> None:
    """Only the parameters that the search found to matter little are tried, since starts may lie on a plateau."""
    in_graph = search.space.reaching([search.block.tensor("discrepancy")])
    if in_graph.sum() <= search.size:
        sensitivity = np.linalg.norm(optimum.jacobian, axis=0) * search.space.box.scale
        _warn_of_ineffective(search, in_graph & (sensitivity < _SUSPECT_SENSITIVITY))


def _arguments(search: FirstStep) -> list[Tensor]:
    nodes = black_box_nodes([search.block.tensor("discrepancy")])
    return [variable for node in nodes for variable in node.inputs if not is_fixed(variable)]


def _warn_of_ineffective(search: FirstStep, candidates: Array) -> Array:
    space = search.space
    ineffective = _ineffective(search, candidates)
    # Indexing into a vector of parameters is ordinary; passing one to a function that ignores part of it is not.
    wholly_ineffective = space.mask([rv for rv, span in space.slices.items() if ineffective[span].all()])
    passed_whole = space.mask([rv for rv in space.rvs if any(unwrapped(v) is rv for v in _arguments(search))])
    if names := space.names(wholly_ineffective | (ineffective & passed_whole)):
        warn(
            f"{search.block.label}: {quoted(names)} has no effect on its statistics, so the block leaves it at its "
            "prior. Check that the model uses it, or add a statistic that depends on it.",
            IdentificationWarning,
        )
    return ineffective


def _ineffective(search: FirstStep, candidates: Array) -> Array:
    """From the best starts, since at poor ones a simulator may return a constant in place of a solution."""
    space = search.space
    ineffective = candidates.copy()
    for probe, start in enumerate(search.starts[:_PROBES]):
        if not ineffective.any():
            break
        moved = np.where(np.eye(space.size, dtype=bool), space.prior_sample[probe - _PROBES], start)
        if any(history.room < ineffective.sum() for history in histories([search.block])):
            return ineffective & (probe > 0)
        before, *after = search.unscaled.standardized(np.vstack([start, moved[ineffective]]))
        ineffective[ineffective] = (np.abs(after - before) <= _ROUNDING * np.abs(before)).all(axis=1)
    return ineffective
