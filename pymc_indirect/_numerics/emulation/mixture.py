"""Mixtures of multivariate Student t distributions: proposals whose density is known exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

_DF = 7.0
"""Degrees of freedom: tails heavy enough to cover a near-normal target, at a small loss of efficiency."""

_JITTER = 1e-12
"""Relative to the diagonal. It lets a singular covariance be factored."""

_EM_ITERATIONS = 12
"""A proposal needs only a rough fit."""

_OVERALL_SHARE = 0.003
"""This trace of the overall covariance keeps a small component from collapsing."""


def _points_per_component(size: int) -> int:
    return 10 * size + size**2


def log_sum_exp(values: Array) -> Array:
    """Over the leading axis. SciPy's version costs more than the sums here do."""
    top = np.nan_to_num(values.max(axis=0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(values - top).sum(axis=0))


def cholesky(covariance: Array) -> Array:
    return np.linalg.cholesky(covariance + _JITTER * np.diag(np.diag(covariance)) + TINY * np.eye(len(covariance)))


@dataclass(frozen=True)
class Mixture:
    weights: Array
    means: Array
    factors: Array
    """Lower Cholesky factors of the scale matrices."""

    @classmethod
    def single(cls, mean: Array, covariance: Array) -> "Mixture":
        return cls(np.ones(1), mean[None], cholesky(covariance)[None])

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        weights = np.concatenate([share * part.weights for share, part in parts])
        means = np.vstack([part.means for _, part in parts])
        factors = np.vstack([part.factors for _, part in parts])
        return cls(weights / weights.sum(), means, factors)

    def widened(self, factor: float) -> "Mixture":
        return Mixture(self.weights, self.means, self.factors * factor)

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.factors)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        picks = rng.choice(len(self.weights), size=count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1])) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            noise[picks == k] = mean + noise[picks == k] @ factor.T
        return noise

    def distances(self, points: Array) -> Array:
        """Squared Mahalanobis distances, of shape (components, points)."""
        columns = np.ascontiguousarray(points.T)
        out = np.empty((len(self.means), len(points)))
        for row, mean, inverse in zip(out, self.means, self._inverses, strict=True):
            white = inverse @ (columns - mean[:, None])
            np.einsum("ij,ij->j", white, white, out=row)
        return out

    def _log_constants(self) -> Array:
        return np.log(self.weights) - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)

    def log_density(self, points: Array) -> Array:
        size = self.means.shape[1]
        normaliser = gammaln((_DF + size) / 2) - gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)
        kernels = -(_DF + size) / 2 * np.log(1 + self.distances(points) / _DF)
        return normaliser + log_sum_exp(self._log_constants()[:, None] + kernels)

    @classmethod
    def fit(cls, points: Array, components: int, rng: np.random.Generator) -> "Mixture":
        """Gaussian EM. The t tails then make each component somewhat wider than its points."""
        count, size = points.shape
        overall = np.atleast_2d(np.cov(points.T))
        components = max(1, min(components, count // _points_per_component(size)))
        means = points[rng.choice(count, components, replace=False)]
        mixture = cls(np.full(components, 1 / components), means, np.tile(cholesky(overall / 2), (components, 1, 1)))
        for _ in range(_EM_ITERATIONS if components > 1 else 1):
            logs = mixture._log_constants()[:, None] - mixture.distances(points) / 2
            shares = np.exp(logs - log_sum_exp(logs))
            shares = shares[shares.sum(axis=1) > min(size + 1, count / 2)]  # components with too few points go
            totals = shares.sum(axis=1)
            means = shares @ points / totals[:, None]
            factors = []
            for share, total, mean in zip(shares, totals, means, strict=True):
                centred = points - mean
                factors.append(cholesky(((centred.T * share) @ centred + _OVERALL_SHARE * overall) / total))
            mixture = cls(totals / totals.sum(), means, np.array(factors))
        return mixture
