"""The evaluations that a search of some blocks' criterion starts from.

Under a budget they are all that the histories hold. Without one they are the first step's alone, and later ones only
spare calls. A fit or a sample then does not depend on what was run before it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from pymc_indirect._blocks.base import Block
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.first_step.findings import first_step_estimates, own_space, positions_by_name
from pymc_indirect._blocks.survey.allowance import Allowance
from pymc_indirect._blocks.survey.recorded import Recorded, histories, locate, recorded_nodes
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.starts import starting_points
from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._numerics.optimize.model_based.archive import Archive
from pymc_indirect._numerics.optimize.model_based.exploration import Exploration
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect._runtime.history import Adopted
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

Result = TypeVar("Result")

SAMPLING_STAGES = ("sample", "robust set")
"""Evaluations made in these stages were asked for by an emulator, and not by a search."""

_POINTS = "first_step_points"
_CONTEXT = "first_step_context"
CUT_SHORT = "first_step_cut_short"
"""A state that says whether a budget ended the first step early, so that a larger one should continue it."""


def declare_survey(block: Block) -> None:
    block.state(_POINTS, np.empty((0, 0)), derived=False, record=False, watch=False)
    block.state(_CONTEXT, 0.0, derived=False, record=False, watch=False)
    block.state(CUT_SHORT, False, derived=False, record=False, watch=False)


def can_be_surveyed(blocks: Sequence[Quadratic], space: Space) -> bool:
    """Whether some block has a history, and nothing calls for a search with derivatives or in whole numbers."""
    nodes = [node for block in blocks for node in recorded_nodes(block)]
    if any(node.op.history.budget is not None for node in nodes):
        return True
    is_plain = not space.discrete and not any(block.quadratic_options.continuously_updated for block in blocks)
    return is_plain and any(node.op.jacobian is None for node in nodes)


class Survey:
    """Of ``blocks``, in the coordinates of ``space``."""

    def __init__(self, blocks: Sequence[Quadratic], space: Space) -> None:
        self.blocks = list(blocks)
        self.space = space
        self.histories = histories(blocks)
        self.active = space.reaching([block.tensor("discrepancy") for block in blocks])
        budgets = [history.budget for history in self.histories if history.budget is not None]
        self.budgeted = bool(budgets)
        self.allowance = Allowance(int(self.active.sum()), min(budgets, default=np.inf))

    @property
    def room(self) -> float:
        return min(history.room for history in self.histories)

    @property
    def spent(self) -> int:
        return max(history.spent for history in self.histories)

    def planned(self, step: Callable[[], Result]) -> Result:
        """Run ``step``, and run it again from its start whenever a checkpoint's evaluations become known."""
        before = [history.plans_again for history in self.histories]
        try:
            for history in self.histories:
                history.plans_again = True
            while True:
                try:
                    return step()
                except Adopted:
                    continue
        finally:
            for history, flag in zip(self.histories, before, strict=True):
                history.plans_again = flag

    def known(self, *, with_adopted: bool = False) -> tuple[Array, Array]:
        """The points to start from, and a mask of those that an emulator asked for."""
        space = self.space
        estimates = first_step_estimates(self.blocks, space)
        base = estimates[-1] if len(estimates) else space.initial_point
        sampled: dict[bytes, bool] = {}
        if not self.budgeted:
            sampled = {x.tobytes(): False for block in self.blocks for x in self._of_first_step(block, base)}
        if self.budgeted or with_adopted:
            limited = [one for one in Recorded.all_of(self.blocks, space) if one.history.budget is not None]
            for block in self.blocks:
                for x, evaluation in locate(block, space, base, only_adopted=not self.budgeted):
                    if len(self.histories) == 1 or all(one.knows(x) for one in limited):
                        sampled.setdefault(x.tobytes(), evaluation.stage in SAMPLING_STAGES)
        points = np.frombuffer(b"".join(sampled), dtype=np.float64).reshape(-1, space.size).copy()
        return points, np.array(list(sampled.values()), dtype=bool)

    def _context(self, block: Quadratic) -> float:
        own = own_space(block)
        return checksum([one.context(own.initial_point) for one in Recorded.all_of([block], own)])

    def _of_first_step(self, block: Quadratic, base: Array) -> Array:
        stored = block.get(_POINTS)
        try:
            is_valid = (
                len(stored) and stored.shape[1] == own_space(block).size and block.get(_CONTEXT) == self._context(block)
            )
        except InputError:  # pm.do has fixed all of its parameters
            is_valid = False
        if not is_valid:
            return np.empty((0, self.space.size))
        points = np.tile(base, (len(stored), 1))
        points[:, positions_by_name(self.space, own_space(block))] = stored
        return points[self.space.box.contains(points)]

    def keep_as_first_step(self, points: Array) -> None:
        block = self.blocks[0]
        block.set(_POINTS, points[:, positions_by_name(self.space, own_space(block))])
        block.set(_CONTEXT, self._context(block))

    def new_starts(self, count: int, rng: np.random.Generator, *, initial: bool) -> Array:
        """So many starting points, if there is room. With ``initial``, the first is the initial point."""
        draws = starting_points(self.space, rng, count)
        first, others = draws[: int(initial)], draws[1:]
        # Where the priors are diffuse, further points of a modest size come last, and some of each kind are wanted.
        spaced = np.linspace(0, len(others) - 1, count - len(first)).astype(int)
        return np.vstack([first, others[spaced]])[: int(min(count, self.room))]

    def explore(self, exploration: Exploration, starts: int, sampled: int, least: int = 0) -> None:
        """Look for other optima, as far as the allowance goes. The ``sampled`` points do not count against it."""
        exploration.explore(starts, sampled + self.allowance.exploration(jagged=exploration.jagged), least=least)

    def more_starts(self, rng: np.random.Generator) -> Callable[[], Array]:
        return partial(self.new_starts, self.allowance.starts, rng, initial=False)

    def archive(self, objective: Objective, points: Array, room: float | None = None) -> Archive:
        """Of ``points``, which are evaluated if need be. It may grow by ``room``, or by all that is left."""
        archive = Archive(objective, points, self.active)
        archive.limit = len(archive) + (self.room if room is None else min(room, self.room))
        return archive
