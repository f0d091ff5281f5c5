"""Exact draws from a model's priors times its potentials."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor

_BATCH = 20_000
_LARGEST_BATCH = 5 * _BATCH

# The pilot run ends once it would have accepted this many draws, which gives the acceptance rate to a tenth.
_PILOT_ACCEPTANCES = 100
_PILOT_BATCHES = 100


class ConstrainedPrior:
    """Rejection sampling. It holds no model, so it can go to workers.

    The ceiling comes from a pilot run. A draw that exceeds it keeps the excess as a weight, so the result is exact
    for any potential; under plain constraints every weight is one.
    """

    def __init__(self, space: Space, potentials: Sequence[Tensor], caller: str) -> None:
        if not space.proper.all():
            raise InputError(
                f"{caller}: the prior of {quoted(space.names(~space.proper))} cannot be drawn from. Give it a proper "
                "one, such as a Uniform."
            )
        self._prior = space.prior
        self._box = space.box
        self._potential = space.log_density([], potentials, jacobian=False) if potentials else None
        self._fallback = space.split(space.initial_point[None])
        rng = np.random.default_rng(0)
        logs = np.empty(0)
        for batch in range(1, _PILOT_BATCHES + 1):
            new = self._propose(_BATCH, rng)[1]
            logs = np.concatenate([logs, new[np.isfinite(new)]])
            self._ceiling = logs.max(initial=-np.inf)
            kept = np.exp(logs - self._ceiling).sum()
            self.acceptance = kept / (batch * _BATCH)
            if kept >= _PILOT_ACCEPTANCES:
                return
        raise InputError(
            f"{caller}: the model's potentials and constraints leave {self.acceptance:.2g} of the prior draws, too few "
            "to sample. Narrow the priors to the region that they allow."
        )

    def _propose(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        fallback = [np.broadcast_to(value, (count, *value.shape[1:])) for value in self._fallback]
        points = np.hstack([value.reshape(count, -1) for value in self._prior.draw(fallback, rng)[0]], dtype=np.float64)
        # A transform is a constraint too: a draw that is not ordered, say, has no coordinates.
        logs = np.where(self._box.contains(points), 0.0, -np.inf)
        if self._potential is not None and (inside := np.isfinite(logs)).any():
            logs[inside] = np.nan_to_num(self._potential(points[inside])[0], nan=-np.inf, neginf=-np.inf)
        return points, logs

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points, and their weights."""
        points, weights = [], []
        missing = count
        while missing > 0:
            batch, logs = self._propose(min(int(np.ceil(missing / self.acceptance)), _LARGEST_BATCH), rng)
            keep = -rng.standard_exponential(len(batch)) < logs - self._ceiling
            points.append(batch[keep])
            weights.append(np.exp(np.maximum(logs[keep] - self._ceiling, 0)))
            missing -= int(keep.sum())
        return np.vstack(points)[:count], np.concatenate(weights)[:count]
