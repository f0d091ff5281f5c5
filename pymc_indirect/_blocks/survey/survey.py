"""The global search of a model's objective: what it starts from, and how long it may go on.

Blocks with a history offer it their evaluations. Under a budget those are all that the histories hold. Without one they
are the first step's alone, and later ones only spare calls, so that a result does not depend on what was run before it.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from pymc_indirect._blocks.base import Block
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.first_step.findings import first_step_estimates, own_space, positions_by_name
from pymc_indirect._blocks.given_values import GivenValues
from pymc_indirect._blocks.survey.allowance import Allowance
from pymc_indirect._blocks.survey.recorded import Recorded, histories, locate, recorded_nodes
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.starts import starting_points
from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.estimate import check_cost
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect._numerics.optimize.search import USUAL_DESCENTS, Effort, Search, Tally
from pymc_indirect._runtime.history import Adopted
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

Result = TypeVar("Result")

SAMPLING_STAGES = ("sample", "robust set")
"""Evaluations made in these stages were asked for by an emulator, and not by a search."""

# Starting points are drawn, up to so many times, until so many of them work; under a budget, until one does.
_PRIOR_ROUNDS = 30
_COSTLY_PRIOR_ROUNDS = 10
_FEWEST_WORKING = 4

_SCREENED_DRAWS = 2000
"""If potentials rule out some starting points, so many draws are screened by them for others."""

_FINISHING_UNITS = 2
"""Evaluations for each coordinate that a search leaves for its last descent, besides those for the check."""

_WALL_UNITS = 18
"""In their place, what it leaves for the check to measure a wall."""

_POINTS = "first_step_points"
_OPTIMA = "first_step_optima"
_CONTEXT = "first_step_context"
CUT_SHORT = "first_step_cut_short"
"""A state that says whether a budget ended the first step early, so that a larger one should continue it."""


def declare_survey(block: Block) -> None:
    block.state(_POINTS, np.empty((0, 0)), derived=False, record=False, watch=False)
    block.state(_OPTIMA, np.empty((0, 0)), derived=False, record=False, watch=False)
    block.state(_CONTEXT, 0.0, derived=False, record=False, watch=False)
    block.state(CUT_SHORT, False, derived=False, record=False, watch=False)


class Survey:
    """Of a model with these quadratic ``blocks``, in the coordinates of ``space``.

    Attributes
    ----------
    costly
        Whether some block has a history, and nothing calls for a search with derivatives or in whole numbers.
    """

    def __init__(self, blocks: Sequence[Quadratic], space: Space) -> None:
        self.blocks = list(blocks)
        self.space = space
        self.histories = histories(blocks)
        active = space.reaching([block.tensor("discrepancy") for block in blocks])
        budgets = [history.budget for history in self.histories if history.budget is not None]
        self.budgeted = bool(budgets)
        self.allowance = Allowance(int(active.sum()) or space.size, min(budgets, default=np.inf))
        lacks_jacobian = any(node.op.jacobian is None for block in blocks for node in recorded_nodes(block))
        self.costly = self.budgeted or (lacks_jacobian and not space.discrete)
        self._sampled = 0

    def of_coordinates(self, active: Array) -> "Survey":
        """For a search that moves only the marked coordinates."""
        survey = copy.copy(self)
        survey.allowance = replace(self.allowance, size=int(active.sum()))
        return survey

    @property
    def room(self) -> float:
        return min((history.room for history in self.histories), default=np.inf)

    @property
    def is_frozen(self) -> bool:
        """Whether a budget belongs to another process or task, as it does in the replications of a study."""
        return any(history.budget is not None and not history._budget.home.is_here for history in self.histories)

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
        base = self._base()
        sampled: dict[bytes, bool] = {}
        if not self.budgeted:
            sampled = {x.tobytes(): False for block in self.blocks for x in self._of_first_step(block, _POINTS)[0]}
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
        contexts = [one.context(own.initial_point) for one in Recorded.all_of([block], own)]
        return checksum([*contexts, *GivenValues.of(block).arrays])

    def _base(self) -> Array:
        """Supplies the coordinates that a block does not see."""
        estimates = first_step_estimates(self.blocks, self.space)
        return estimates[-1] if len(estimates) else self.space.initial_point

    def _of_first_step(self, block: Quadratic, key: str) -> Tally:
        """Stored points, if they still hold. Each is stored with a count in a last column."""
        stored = block.get(key)
        try:
            fits = len(stored) and stored.shape[1] == own_space(block).size + 1
            is_valid = fits and block.get(_CONTEXT) == self._context(block)
        except InputError:  # pm.do has fixed all of its parameters
            is_valid = False
        if not is_valid:
            return Tally(np.empty((0, self.space.size)), np.empty(0))
        points = np.tile(self._base(), (len(stored), 1))
        points[:, positions_by_name(self.space, own_space(block))] = stored[:, :-1]
        inside = self.space.box.contains(points)
        return Tally(points[inside], stored[inside, -1])

    def keep_as_first_step(self, points: Array, tally: Tally) -> None:
        """The points that its search evaluated, and the optima that it found."""
        if not self.costly:
            return
        block = self.blocks[0]
        own = positions_by_name(self.space, own_space(block))
        optima, arrivals = tally
        block.set(_POINTS, np.column_stack([points[:, own], np.ones(len(points))]))
        block.set(_OPTIMA, np.column_stack([optima[:, own], arrivals]))
        block.set(_CONTEXT, self._context(block))

    def forget_optima(self) -> None:
        """After a first step on new data that made no global search."""
        self.blocks[0].set(_OPTIMA, np.empty((0, 0)))

    def earlier_optima(self) -> Tally | None:
        """What the last global search of a lone, costly block has found."""
        return self._of_first_step(self.blocks[0], _OPTIMA) if self.costly and len(self.blocks) == 1 else None

    def objective(self, objective: Objective) -> Objective:
        """The same, marked as costly if the blocks are."""
        return replace(objective, costly=True) if self.costly else objective

    def drawing(self, objective: Objective, rng: np.random.Generator) -> Callable[[], Array]:
        return partial(self._new_starts, objective, rng, initial=False)

    def _new_starts(self, objective: Objective, rng: np.random.Generator, *, initial: bool) -> Array:
        """With ``initial``, the first is the initial point."""
        count = self.allowance.starts if objective.costly else None
        points = starting_points(self.space, rng, count)
        first, others = points[: int(initial)], points[1:]
        if count is not None:
            # Where the priors are diffuse, further points of a modest size come last, and some of each kind are wanted.
            others = others[np.linspace(0, len(others) - 1, count - len(first)).astype(int)]
        points = np.vstack([first, others])
        if not objective.rules_out(points).any():
            return points
        candidates = np.vstack([points, self.space.draw(_SCREENED_DRAWS, rng)])
        return candidates[~objective.rules_out(candidates)][: len(points)]

    def archive(
        self, objective: Objective, rng: np.random.Generator, *, room: float = np.inf, with_adopted: bool = False
    ) -> Archive:
        """Of the known points, and enough starting points that work. It may grow by ``room``, or by what is left."""
        points, sampled = (
            self.known(with_adopted=with_adopted) if self.costly else (np.empty((0, self.space.size)), np.empty(0))
        )
        self._sampled = int(np.sum(sampled))
        archive = Archive(objective, points)
        archive.limit = len(archive) + min(room, self.room)
        archive.starts = list(range(min(len(archive), self.allowance.starts)))
        for number in range(_COSTLY_PRIOR_ROUNDS if objective.costly else _PRIOR_ROUNDS):
            has_enough = np.isfinite(archive.values).sum() >= (1 if self.budgeted else _FEWEST_WORKING)
            if has_enough and (number or len(archive) > _FEWEST_WORKING):
                break
            rows = archive.add(self._new_starts(objective, rng, initial=not number))
            archive.starts = sorted({*archive.starts, *rows.tolist()})
        return archive

    def explore(self, search: Search, earlier: Tally | None, least: int | None = None, most: int | None = None) -> None:
        """Look for other optima, with at ``least`` so many new descents, and otherwise as far as the allowance goes."""
        if earlier is not None:
            search.resume(earlier)
        objective, archive = search.objective, search.archive
        if not objective.costly:
            search.explore(Effort(least or USUAL_DESCENTS, most=most))
            return
        reserve = _FINISHING_UNITS
        if self.budgeted and search.best.blocked:  # along a wall the last descent costs far more, so it comes first
            search.finish()
            reserve = _WALL_UNITS
        # Points that an emulator asked for do not count against the allowance.
        end = archive.limit - check_cost(archive) - reserve * archive.jacobian_cost
        effort = Effort(
            least=0 if self.budgeted else least or 0,
            usual_size=min(self._sampled + self.allowance.exploration(jagged=objective.jagged), end),
            largest_size=min(self._sampled + self.allowance.exploration_in_doubt, end),
            most=most,
        )
        search.explore(effort)

    def search(
        self, objective: Objective, rng: np.random.Generator, *, least: int | None = None, most: int | None = None
    ) -> Search:
        """A global search that builds on the first steps. A likelihood has had none, and is tested for jumps."""
        objective = self.objective(objective)
        archive = self.archive(objective, rng)
        archive.add(first_step_estimates(self.blocks, self.space))
        if not np.isfinite(archive.values).any():
            raise InputError(
                f"The model has zero density at all {len(archive)} starting points that were tried. Check its "
                "potentials and observed variables, or narrow the priors to where it works."
            )
        search = Search(archive, self.drawing(objective, rng), test_jumps=objective.is_likelihood)
        search.descend_from_best()
        self.explore(search, self.earlier_optima(), least, most)
        return search
