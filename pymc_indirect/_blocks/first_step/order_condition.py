"""The order condition: a block needs as many statistics as it has parameters that affect them."""

import numpy as np

from pymc_indirect._blocks.first_step.search import Search
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.rewriting import unwrapped
from pymc_indirect._messages import quoted, warn
from pymc_indirect._typing import Array
from pymc_indirect.errors import IdentificationWarning, InputError
from pymc_indirect.ops.black_box import black_box_nodes

_PROBES = 4
"""A parameter has no effect if moving it to a prior draw changes nothing at so many starting points."""

_ROUNDING = 1e-13


def check_order_condition(search: Search, *, alone: bool) -> None:
    """Warn of parameters without effect, and refuse too few statistics in a block that is ``alone`` in its model."""
    block, space = search.block, search.space
    discrepancy = [block.tensor("discrepancy")]
    in_graph = space.reaching(discrepancy)
    ineffective = _ineffective(search, in_graph)

    # Indexing into a vector of parameters is ordinary; passing one to a function that ignores part of it is not.
    arguments = [v for node in black_box_nodes(discrepancy) for v in node.inputs if not is_fixed(v)]
    wholly_ineffective = space.mask([rv for rv, span in space.slices.items() if ineffective[span].all()])
    passed_whole = space.mask([rv for rv in space.rvs if any(unwrapped(v) is rv for v in arguments)])
    if names := space.names(wholly_ineffective | (ineffective & passed_whole)):
        warn(
            f"{block.label}: {quoted(names)} has no effect on its statistics, so the block leaves it at its "
            "prior. Check that the model uses it, or add a statistic that depends on it.",
            IdentificationWarning,
        )

    effective = in_graph & ~ineffective
    needed = int(effective.sum())
    if arguments:  # a hierarchy may feed many variables into few parameters
        needed = min(needed, sum(np.size(value) for value in space.function(arguments)(search.starts[0])))
    if needed > search.size and alone and not block.quadratic_options.allow_underidentified:
        raise InputError(
            f"{block.label} has fewer statistics than parameters: {search.size} ({quoted(block.statistics)}) "
            f"for {needed} ({quoted(space.names(effective))}). Add statistics or fix parameters. If "
            "priors or later blocks identify the rest, pass allow_underidentified=True."
        )


def _ineffective(search: Search, candidates: Array) -> Array:
    space = search.space
    ineffective = candidates.copy()
    probes = zip(search.starts[:_PROBES], search.at_starts, space.prior_sample[-_PROBES:], strict=False)
    for x, before, prior_draw in probes:
        moved = np.where(np.eye(space.size, dtype=bool), prior_draw, x)[ineffective]
        change = np.abs(search.criterion.standardized(moved) - before)
        ineffective[ineffective] = (change <= _ROUNDING * np.abs(before)).all(axis=1)
    return ineffective
