"""PyMC's NUTS, suited to a costly likelihood whose mode is known and which may end at a wall."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_indirect._internals import QuadPotential
from pymc_indirect._typing import Array

# The metric is renewed after these shares of the tuning, each time from the draws since the renewal before the last.
# The rest of the tuning settles the step size.
_RENEWALS = (0.1, 0.2, 0.35, 0.55, 0.8)

_PRIOR_DRAWS = 5
"""The approximation at the mode counts for this many draws."""

_CALM_ENERGY = 10.0
"""A trajectory met a wall, and did not blow up, if its energy error and its last kick were below this."""


class FisherMetric(QuadPotential):
    """A dense metric for coordinates in which the target is about standard normal.

    For a normal target the gradients' covariance is the inverse of the draws'. The geometric mean of those two
    estimates is therefore exact from few draws, where the draws' covariance alone needs thousands in thirty dimensions.
    """

    def __init__(self, size: int, tune: int) -> None:
        super().__init__()
        self.dtype = np.dtype("float64")
        self._size = size
        self._renewals = [round(share * tune) for share in _RENEWALS]
        self.reset()

    def reset(self) -> None:
        self._draws: list[Array] = []
        self._gradients: list[Array] = []
        self._covariance = np.eye(self._size)
        self._momentum_root = np.eye(self._size)

    def update(self, sample: Array, grad: Array, tune: bool) -> None:
        if not tune:
            return
        self._draws.append(sample.copy())
        self._gradients.append(grad.copy())
        if len(self._draws) in self._renewals:
            first = [0, 0, *self._renewals][self._renewals.index(len(self._draws))]
            spread, steepness = (_shrunk(np.array(rows[first:])) for rows in (self._draws, self._gradients))
            half = _power(spread, 0.5)
            self._covariance = half @ _power(half @ steepness @ half, -0.5) @ half
            self._momentum_root = _power(self._covariance, -0.5)

    def velocity(self, x: Array, out: Array | None = None) -> Array:  # type: ignore[override]
        return np.dot(self._covariance, x, out=out)

    def energy(self, x: Array, velocity: Array | None = None) -> float:
        return float(x @ (self.velocity(x) if velocity is None else velocity)) / 2

    def velocity_energy(self, x: Array, v_out: Array) -> float:
        return self.energy(x, self.velocity(x, out=v_out))

    def random(self) -> Array:  # type: ignore[override]
        return self._momentum_root @ self.rng.standard_normal(self._size)


def _shrunk(rows: Array) -> Array:
    """The covariance, drawn towards its diagonal while the rows are few for their length."""
    count, size = rows.shape
    centred = rows - rows.mean(axis=0)
    squares = centred.T @ centred + _PRIOR_DRAWS * np.eye(size)
    covariance = squares / (count + _PRIOR_DRAWS)
    share = size / (size + count)
    return (1 - share) * covariance + share * np.diag(np.diag(covariance))


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, np.finfo(float).eps * values[-1]) ** exponent) @ vectors.T


class WalledNUTS(pm.NUTS):
    """A trajectory that steps where the density is zero ends there, as at a U-turn, and is counted in ``hit_wall``.

    Ending so leaves the target invariant. It says nothing about the accuracy of the integrator, so it is no divergence,
    and does not shorten the step.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = pm.NUTS.stats_dtypes_shapes | {"hit_wall": (bool, [])}  # type: ignore[misc]

    def _hamiltonian_step(self, start: Any, p0: Array, step_size: float) -> Any:
        result = super()._hamiltonian_step(start, p0, step_size)
        end = result.divergence_info
        result.stats["hit_wall"] = end is not None and self._is_wall(start, end, step_size)
        if not result.stats["hit_wall"]:
            return result
        steps = result.stats["tree_size"]
        return result._replace(divergence_info=None, accept_stat=result.accept_stat * steps / max(steps - 1, 1))

    def _is_wall(self, start: Any, end: Any, step_size: float) -> bool:
        if end.state_div is None or np.isfinite(end.state_div.model_logp):
            return False
        kick = self.potential.energy(step_size / 2 * end.state.q_grad)
        return bool(abs(end.state.energy - start.energy) < _CALM_ENERGY and kick < _CALM_ENERGY)
