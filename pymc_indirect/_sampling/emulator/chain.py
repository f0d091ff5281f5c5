"""One chain of the emulator sampler: learn where the mass is, propose from there, and correct exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pymc_indirect._numerics import linalg
from pymc_indirect._sampling.emulator.mixture import Mixture, cholesky
from pymc_indirect._sampling.emulator.surrogate import Emulator
from pymc_indirect._sampling.emulator.tempering import effective_share, temper, thinned_draws
from pymc_indirect._typing import Array

_POWERS = (0.1, 0.3, 0.6)
_DEFENCE = 0.03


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


@dataclass(frozen=True)
class Mode:
    point: Array
    log_density: float
    information: Array
    """The Gauss-Newton curvature of the residuals."""
    curvature: Array
    """That of the rest, made positive definite."""

    def laplace(self, power: float = 1.0) -> Mixture:
        precision, scales = linalg.correlation(power * self.information + self.curvature)
        covariance = np.linalg.inv(precision + 1e-13 * np.eye(len(scales))) / scales / scales[:, None]
        return Mixture.single(self.point, (covariance + covariance.T) / 2)

    @property
    def log_mass(self) -> float:
        return self.log_density + float(np.log(np.diag(self.laplace().factors[0])).sum())


def separate(modes: Sequence[Mode], distance: float = 6.0) -> list[Mode]:
    """The modes that lie at least ``distance`` standard deviations from each earlier one that is kept."""
    kept: list[Mode] = []
    for mode in modes:
        gaps = [max(a.laplace().distances(b.point[None])[0, 0] for a, b in [(mode, k), (k, mode)]) for k in kept]
        if min(gaps, default=np.inf) > distance**2:
            kept.append(mode)
    return kept


class EmulatorFailure(Exception):
    """The emulator cannot describe the target."""


class Chain:
    """Grows an emulator of its own. Chains share the modes and nothing else, so R-hat can expose a failure."""

    _detail = 2
    """How finely the final proposal is fitted."""

    def __init__(self, target: Target, modes: Sequence[Mode], rng: np.random.Generator) -> None:
        self.target, self.modes, self.rng = target, list(modes), rng
        self._anchors = separate(modes)
        size = int(target.active.sum())
        self._batch = (12 + 8 * size + size**2 // 2) * len(self._anchors)
        self._particles = max(200 + 100 * len(target.active) + 300 * len(self._anchors), self._batch)
        self._regions = Mixture.blend([(1.0, mode.laplace(_POWERS[0])) for mode in self._anchors])
        self._fitted = self._regions
        # Fixed for good: a region that followed its particles could swallow its neighbour's mode.
        self._cells = self._marginal(Mixture.blend([(1.0, mode.laplace()) for mode in self._anchors]))
        self.accuracy = 0.0
        """The effective share of the weights in the latest trial on fresh points."""
        self._explore()

    def _explore(self) -> None:
        wide = self.target.prior.draw(self._batch // len(self._anchors), self.rng)
        self._points = np.vstack([wide, self._laplace(0.3).draw(self._batch, self.rng)])
        self._residuals = self.target.residuals(self._points)
        self._proposed = np.zeros(len(self._points), dtype=bool)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "target": None}  # whoever receives a chain already has the target

    def _laplace(self, power: float) -> Mixture:
        return Mixture.blend([(1.0, mode.laplace(power)) for mode in self.modes])

    def learn(self, points: Array, residuals: Array) -> None:
        self._points, self._residuals = (np.vstack([self._points, points]), np.vstack([self._residuals, residuals]))
        self._proposed = np.concatenate([self._proposed, np.ones(len(points), dtype=bool)])

    def train(self, *, from_prior: bool = True) -> None:
        """Temper up to the target, then add points there until fresh ones stop showing an improvement."""
        for power in _POWERS if from_prior else ():
            self._round(power)
        history: list[float] = []
        while len(history) < 10:
            history.append(self._round(1.0))
            stalled = len(history) > 2 and max(history[-2:]) < max(history[:-2]) + 0.03 and history[-1] > 0.3
            if history[-1] > 0.93 or stalled:
                break
        self.accuracy = history[-1]

    def _round(self, power: float) -> float:
        particles = self._adapt(power)
        points = particles[self.rng.choice(len(particles), 2 * self._batch // 3, replace=False)]
        emulated = self._emulated(points)
        # A few wider points show the emulator the edge of the region, which its own draws never test.
        probes = self._regions.widened(1.5).draw(max(self._batch // 6, 2 * len(self._anchors)), self.rng)
        probes = np.vstack([probes, self._least_known(particles, points, self._batch // 3)])
        residuals = self.target.residuals(np.vstack([points, probes]))
        self.learn(np.vstack([points, probes]), residuals)
        log_weights = self.target.log_density(points, residuals[: len(points)]) - emulated
        works = np.isfinite(log_weights)
        return effective_share(log_weights[works] if works.mean() > 0.7 else log_weights)

    def _least_known(self, particles: Array, pending: Array, count: int) -> Array:
        """The particles farthest from every evaluation. They lie in tails, which random picks leave unlearned."""
        active, regions = self.target.active, self._marginal(self._regions)
        cell = self._cells.distances(particles[:, active]).argmin(axis=0)
        known, chosen = np.vstack([self._points, pending])[:, active], []
        for k, whiten in enumerate(np.linalg.inv(regions.factors)):
            own = np.flatnonzero(cell == k)
            white = particles[own][:, active] @ whiten.T
            gaps = KDTree(known @ whiten.T).query(white)[0]
            for _ in range(min(count // len(self._anchors), len(own))):
                farthest = gaps.argmax()
                chosen.append(own[farthest])
                gaps = np.minimum(gaps, np.linalg.norm(white - white[farthest], axis=1))
        return particles[np.array(chosen, dtype=int)]

    def _emulated(self, points: Array) -> Array:
        total = self.target.rest(points) + self._emulator.log_likelihood(points[:, self.target.active])
        return np.where(np.isnan(total), -np.inf, total)

    def _refit(self, power: float) -> None:
        if np.isnan(self._residuals[:, 0]).all():
            raise EmulatorFailure("every simulation near the mode failed")
        points, regions = self._points[:, self.target.active], self._marginal(self._regions)
        self._emulator = Emulator(
            points, self._residuals, self._proposed, self._cells, regions, power, self.target.bounds[self.target.active]
        )

    def _marginal(self, mixture: Mixture) -> Mixture:
        active = self.target.active
        factors = np.array([cholesky(factor[active] @ factor[active].T) for factor in mixture.factors])
        return Mixture(mixture.weights, mixture.means[:, active], factors)

    def _adapt(self, power: float, detail: int = 1) -> Array:
        """Refit the emulator, draw from the density it implies, and fit the regions to those draws."""
        self._refit(power)
        reference = Mixture.blend([(0.7, self._fitted), (0.2, self._laplace(power)), (0.1, self.target.prior)])
        particles = temper(self._emulated, reference, detail * self._particles, self.rng, detail**2)
        if particles is None:
            raise EmulatorFailure("its density is zero wherever it looked")
        nearest = self._cells.distances(particles[:, self.target.active]).argmin(axis=0)
        regions, parts = [], []
        for k, anchor in enumerate(self._anchors):
            own = particles[nearest == k]
            if len(np.unique(own[:, 0])) > 5 * particles.shape[1] + 5:
                regions.append(Mixture.single(own.mean(axis=0), np.atleast_2d(np.cov(own.T))))
                parts.append(Mixture.fit(own, max(2, 5 * detail // len(self._anchors)), self.rng))
            else:
                regions.append(anchor.laplace(power))
                parts.append(regions[-1])
        shares = np.bincount(nearest, minlength=len(parts)) / len(nearest) + 0.01
        self._regions = Mixture.blend([(1.0, region) for region in regions])
        self._fitted = Mixture.blend(list(zip(shares, parts, strict=True)))
        return particles

    def propose(self, count: int) -> tuple[Array, Array]:
        """Independent proposals, and their exact log density up to a constant."""
        particles = self._adapt(1.0, self._detail)
        wide = self._fitted.widened(2.0)
        defence = Mixture.blend([(0.5, wide), (0.2, self._laplace(0.5)), (0.3, self.target.prior)])
        envelope = Mixture.blend([(0.8, self._fitted), (0.2, defence)])
        return thinned_draws(self._emulated, particles, envelope, defence, _DEFENCE, count, self.rng)


class ExactChain(Chain):
    """For a criterion so cheap that it can stand in for its own emulator."""

    _detail = 1

    def _explore(self) -> None:
        self.accuracy = 1.0

    def learn(self, points: Array, residuals: Array) -> None:
        self._adapt(1.0)

    def train(self, *, from_prior: bool = True) -> None:
        pass

    def _refit(self, power: float) -> None:
        pass

    def _emulated(self, points: Array) -> Array:
        return self.target.log_density(points, self.target.residuals(points))
