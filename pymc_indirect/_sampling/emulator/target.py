"""The density that the emulator sampler draws from, and its modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.emulation.mixture import Mixture
from pymc_indirect._sampling.emulator.tempering import effective_share
from pymc_indirect._typing import Array

SEPARATE_REGIONS = 6.0
"""Modes this many standard deviations apart get emulators of their own."""

# A mode matters if it is this many standard deviations from the others, and its log mass is within this of the largest.
_SEPARATE_MODES = 5.0
_HEAVY_LOG_MASS = 6

_TRIAL_DRAWS = 400
"""Enough to tell a proposal that fits from one that does not."""

_NECK_DEPTH = 15
"""A bounded parameter is at its very bound if its coordinate is so many of the prior's spreads from the middle."""

_JITTER = 1e-13
"""Keeps a precision matrix with a unit diagonal invertible."""


@dataclass(frozen=True)
class Target:
    """The log density -|residuals|^2 / 2 + rest, on unconstrained coordinates."""

    residuals: Callable[[Array], Array]
    """Costly. A failure is a row of NaN."""
    rest: Callable[[Array], Array]
    active: Array
    """Marks the coordinates that the residuals depend on."""
    prior: Mixture
    bounds: Array
    """How many bounds each parameter has. Its coordinate is a log for one, and a logit for two."""

    def log_density(self, points: Array, residuals: Array) -> Array:
        total = self.rest(points) - 0.5 * (residuals**2).sum(axis=1)
        return np.where(np.isnan(total), -np.inf, total)

    def is_in_neck(self, mode: "Mode") -> bool:
        """Whether a mode is the tip of a funnel, where a scale is zero and the density has no limit, but no mass."""
        depths = np.abs(mode.point - self.prior.means[0]) / np.diag(self.prior.factors[0])
        return bool(((self.bounds > 0) & ~self.active & (depths > _NECK_DEPTH)).any())

    def share_kept_by(self, proposal: Mixture, rng: np.random.Generator) -> float:
        """The effective share of a proposal's draws under importance weights; one if it is this density."""
        points = proposal.draw(_TRIAL_DRAWS, rng)
        return effective_share(self.log_density(points, self.residuals(points)) - proposal.log_density(points))


@dataclass(frozen=True)
class Mode:
    point: Array
    log_density: float
    information: Array
    """The Gauss-Newton curvature of the residuals."""
    curvature: Array
    """That of the rest, made positive definite."""

    def laplace(self, power: float = 1.0) -> Mixture:
        """The Laplace approximation, with the quasi-likelihood raised to ``power``."""
        precision, scales = linalg.correlation(power * self.information + self.curvature)
        covariance = np.linalg.inv(precision + _JITTER * np.eye(len(scales))) / scales / scales[:, None]
        return Mixture.single(self.point, (covariance + covariance.T) / 2)

    def squared_distance(self, other: "Mode") -> float:
        """To another mode, in this one's standard deviations."""
        return float(self.laplace().distances(other.point[None])[0, 0])

    @property
    def log_mass(self) -> float:
        """Of the Laplace approximation, up to a constant that all modes share."""
        return self.log_density + float(np.log(np.diag(self.laplace().factors[0])).sum())


def separate(modes: Sequence[Mode], distance: float = SEPARATE_REGIONS) -> list[Mode]:
    """The modes that lie at least ``distance`` standard deviations from each earlier one that is kept."""
    kept: list[Mode] = []
    for mode in modes:
        squares = [max(mode.squared_distance(other), other.squared_distance(mode)) for other in kept]
        if min(squares, default=np.inf) > distance**2:
            kept.append(mode)
    return kept


def heavy_modes(modes: Sequence[Mode]) -> list[Mode]:
    return [mode for mode in separate(modes, _SEPARATE_MODES) if mode.log_mass > modes[0].log_mass - _HEAVY_LOG_MASS]
