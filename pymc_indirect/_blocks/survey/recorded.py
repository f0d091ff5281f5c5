"""The functions with a history behind a block's discrepancy, seen from a space's coordinates."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._graph.rewriting import unwrapped
from pymc_indirect._graph.space import PointFunction, Space
from pymc_indirect._graph.state import cached
from pymc_indirect._runtime.history import History
from pymc_indirect._runtime.progress import Report
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._runtime.stored_history import Evaluation
from pymc_indirect._typing import Array
from pymc_indirect.ops.black_box import black_box_nodes

# The map from coordinates to parameters is inverted by Newton's method, from the nearest of some prior draws.
_INVERSION_STARTS = 200
_INVERSION_ITERATIONS = 12
_INVERSION_STEP = 1e-7


def recorded_nodes(block: Quadratic) -> list[Any]:
    g = block.tensor("discrepancy")
    return cached(block.model, ("recorded", g), lambda: [node for node in black_box_nodes([g]) if node.op.history])


def histories(blocks: Sequence[Quadratic]) -> list[History]:
    return list(dict.fromkeys(node.op.history for block in blocks for node in recorded_nodes(block)))


def is_budgeted(blocks: Sequence[Quadratic]) -> bool:
    return any(history.budget is not None for history in histories(blocks))


@contextmanager
def sessions(
    blocks: Sequence[Quadratic], stage: str, expected: int, n_jobs: int | None = None, report: Report | None = None
) -> Iterator[list[Spreading]]:
    """Keep each history's workers for one step. Only the first uses ``report``."""
    with ExitStack() as stack:
        yield [
            stack.enter_context(history.session(stage, expected, n_jobs, None if position else report))
            for position, history in enumerate(histories(blocks))
        ]


@dataclass(frozen=True)
class Recorded:
    """One such function. It holds no model."""

    history: History
    arguments: PointFunction

    @classmethod
    def all_of(cls, blocks: Sequence[Quadratic], space: Space) -> list["Recorded"]:
        nodes = [node for block in blocks for node in recorded_nodes(block)]
        return [cls(node.op.history, space.function(node.inputs[: node.op.argument_count])) for node in nodes]

    def fetch(self, points: Array) -> None:
        """Evaluate a batch at once, if that pays. The graph then finds each result in the history."""
        if len(points) and self.history.wants_batches(len(points)):
            self.history.fetch([self.arguments(x) for x in points], points)

    def knows(self, x: Array) -> bool:
        return self.history.lookup(self.arguments(x)) is not None

    def context(self, x: Array) -> float:
        self.history.function.split(self.arguments(x))
        return self.history.function.context


def locate(block: Quadratic, space: Space, base: Array, *, only_adopted: bool) -> list[tuple[Array, Evaluation]]:
    """A block's evaluations that are still valid, each with a point inside the box that leads to it.

    ``base`` supplies the coordinates that the function does not see.
    """
    located = []
    for node, recorded in zip(recorded_nodes(block), Recorded.all_of([block], space), strict=True):
        evaluations = [
            one for one in recorded.history.valid(recorded.arguments(base)) if one.adopted or not only_adopted
        ]
        params = [node.inputs[i] for i in recorded.history.function.varying]
        unplaced = [one for one in evaluations if not _leads_to(recorded, space, one.point, one)]
        guesses = _inverted(space, params, np.array([one.params for one in unplaced]), base) if unplaced else base[:0]
        found = {
            id(one): x if _leads_to(recorded, space, x, one) else None for one, x in zip(unplaced, guesses, strict=True)
        }
        located += [(x, one) for one in evaluations if (x := found.get(id(one), one.point)) is not None]
    return located


def _leads_to(recorded: Recorded, space: Space, x: Array | None, evaluation: Evaluation) -> bool:
    if x is None or len(x) != space.size or not space.box.contains(x):
        return False
    return recorded.history.lookup(recorded.arguments(x)) is evaluation


def _inverted(space: Space, params: Sequence[Any], targets: Array, base: Array) -> Array:
    """For each row of ``targets``, coordinates at which the ``params`` come as near to it as they can."""
    variables = [unwrapped(param) for param in params]
    points = np.tile(base, (len(targets), 1))
    if all(rv in space.slices and not space.transforms[rv] for rv in variables):
        points[:, np.r_[tuple(space.slices[rv] for rv in variables)]] = targets
        return points

    function = space.function(params, batched=True)

    def flat(points: Array) -> Array:
        return np.hstack([value.reshape(len(points), -1) for value in function(points)], dtype=np.float64)

    seen = np.flatnonzero(space.reaching(params))
    starts = space.prior_sample[:_INVERSION_STARTS]
    at_starts = np.nan_to_num(flat(starts))
    spread = at_starts.std(axis=0) + _INVERSION_STEP
    points[:, seen] = starts[cdist(targets / spread, at_starts / spread).argmin(axis=1)][:, seen]
    for _ in range(_INVERSION_ITERATIONS):
        values = flat(points)
        steps = space.box.inward(points, _INVERSION_STEP * space.box.scale)
        columns = [(flat(points + steps * (np.arange(space.size) == j)) - values) / steps[:, [j]] for j in seen]
        jacobians = np.nan_to_num(np.stack(columns, axis=-1)) / spread[:, None] * space.box.scale[seen]
        misses = np.nan_to_num(targets - values) / spread
        moves = (np.linalg.pinv(jacobians) @ misses[:, :, None])[:, :, 0] * space.box.scale[seen]
        down, up = space.box.room(points)
        points[:, seen] += np.clip(moves, -down[:, seen], up[:, seen])
    return points
