"""One chain of the emulator sampler: learn where the mass is, and propose from there with a known density.

An emulator fitted only at the mode misses long tails, and no correction restores a region that was never proposed. So
it is grown from the prior through tempered densities, as in sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).
Each round fits the emulator, draws particles from the density that it implies, and simulates at some of them.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pymc_indirect._numerics.emulation.mixture import Mixture, cholesky
from pymc_indirect._numerics.emulation.surrogate import Emulator
from pymc_indirect._sampling.emulator.target import Mode, Target, separate
from pymc_indirect._sampling.emulator.tempering import effective_share, temper, thinned_draws
from pymc_indirect._typing import Array

_POWERS = (0.1, 0.3, 0.6)
"""The quasi-likelihood is raised to each of these on the way from the prior to the target."""

_FIRST_DESIGN_POWER = 0.3
"""The first simulations near the modes are spread as at this power."""

# Rounds at the target end when fresh points keep this effective share; or when two rounds in a row have gained little
# and the share is usable.
_MOST_ROUNDS = 10
_GOOD_SHARE = 0.93
_USABLE_SHARE = 0.3
_LEAST_GAIN = 0.03

# For a curved density, particles are drawn again up to so many times. The mixture fitted to them must then keep this
# effective share.
_MOST_CURVED_ROUNDS = 6
_FAITHFUL_SHARE = 0.7

_MOSTLY_WORKS = 0.7
"""If more than this share of fresh points work, the failures do not count against the emulator."""

_PROBE_WIDTH = 1.5
"""Probes spread this much wider than the particles."""

# Tempering starts from a blend of the last fit, the Laplace approximations and the prior, with these shares.
_REFERENCE_SHARES = (0.7, 0.2, 0.1)

# A small share of the proposals is defensive (Hesterberg, 1995), which bounds the weights where the emulator is wrong.
# It blends a widened fit, tempered Laplace approximations and the prior. Candidates come from the fit and that blend.
_DEFENSIVE_SHARE = 0.03
_DEFENCE_SHARES = (0.5, 0.2, 0.3)
_DEFENCE_WIDTH = 2.0
_DEFENCE_POWER = 0.5
_ENVELOPE_SHARES = (0.8, 0.2)

_COMPONENTS = 5
"""Of the mixture that is fitted to the particles, over all regions; each has at least two."""

_LEAST_REGION_SHARE = 0.01
"""A region keeps this share of the mixture even without particles, since the emulator may underrate it."""


def points_per_round(size: int) -> int:
    """For one region: the terms of a quadratic in ``size`` coordinates, and a linear margin."""
    return 12 + 8 * size + size**2 // 2


def largest_batch(evaluations: int, regions: int) -> int:
    """The nominal size of a round that makes at most so many evaluations, its probes included."""
    return min(6 * evaluations // 7, evaluations - 2 * regions)


def _particle_count(size: int, regions: int) -> int:
    """Enough to estimate each region's covariance. Particles cost no simulations."""
    return 200 + 100 * size + 300 * regions


def _fewest_particles(size: int) -> int:
    """A region with fewer distinct particles has no reliable covariance."""
    return 5 * (size + 1)


def _blend(shares: Sequence[float], *parts: Mixture) -> Mixture:
    return Mixture.blend(list(zip(shares, parts, strict=True)))


def _equal_blend(parts: Iterable[Mixture]) -> Mixture:
    return Mixture.blend([(1.0, part) for part in parts])


class EmulatorFailure(Exception):
    """The emulator cannot describe the target."""


class Chain:
    """Grows an emulator of its own. Chains share the modes and nothing else, so R-hat can expose a failure."""

    _final_detail = 2
    """The final proposal is fitted with this many times the particles and components of a round."""

    def __init__(self, target: Target, modes: Sequence[Mode], rng: np.random.Generator) -> None:
        self.target = target
        self.modes = list(modes)
        self.rng = rng
        self._centres = separate(modes)
        self._batch = points_per_round(int(target.active.sum())) * len(self._centres)
        self._particles = max(_particle_count(len(target.active), len(self._centres)), self._batch)
        self._regions = _equal_blend(mode.laplace(_POWERS[0]) for mode in self._centres)
        self._fitted = self._regions
        # Fixed for good: a region that followed its particles could swallow its neighbour's mode.
        self._cells = self._marginal(_equal_blend(mode.laplace() for mode in self._centres))
        self.accuracy = 0.0
        """The effective share of the weights in the latest trial on fresh points."""
        self._first_design()

    def _first_design(self) -> None:
        from_prior = self.target.prior.draw(self._batch // len(self._centres), self.rng)
        near_modes = self._laplace(_FIRST_DESIGN_POWER).draw(self._batch, self.rng)
        self._points = np.vstack([from_prior, near_modes])
        self._residuals = self.target.residuals(self._points)
        self._proposed = np.zeros(len(self._points), dtype=bool)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "target": None}  # whoever receives a chain already has the target

    def _laplace(self, power: float) -> Mixture:
        return _equal_blend(mode.laplace(power) for mode in self.modes)

    def learn(self, points: Array, residuals: Array) -> None:
        self._points = np.vstack([self._points, points])
        self._residuals = np.vstack([self._residuals, residuals])
        self._proposed = np.concatenate([self._proposed, np.ones(len(points), dtype=bool)])

    def train(self, *, from_prior: bool = True) -> None:
        """Temper up to the target, then add points there until fresh ones stop showing an improvement."""
        if from_prior:
            for power in _POWERS:
                self._round(power)
        shares: list[float] = []
        for _ in range(_MOST_ROUNDS):
            self.accuracy = self._round(1.0)
            shares.append(self.accuracy)
            stalled = len(shares) > 2 and max(shares[-2:]) < max(shares[:-2]) + _LEAST_GAIN
            if self.accuracy > _GOOD_SHARE or (stalled and self.accuracy > _USABLE_SHARE):
                break

    def _round(self, power: float) -> float:
        """Simulate at new points, and return the effective share of those among them that test the emulator."""
        particles = self._adapt(power)
        trials = particles[self.rng.choice(len(particles), 2 * self._batch // 3, replace=False)]
        emulated = self._emulated(trials)
        # A few wider points show the emulator the edge of the region, which its own draws never test.
        probes = self._regions.widened(_PROBE_WIDTH).draw(max(self._batch // 6, 2 * len(self._centres)), self.rng)
        points = np.vstack([trials, probes, self._least_known(particles, trials, self._batch // 3)])
        residuals = self.target.residuals(points)
        self.learn(points, residuals)

        log_weights = self.target.log_density(trials, residuals[: len(trials)]) - emulated
        self.last_trial = trials, log_weights
        works = np.isfinite(log_weights)
        return effective_share(log_weights[works] if works.mean() > _MOSTLY_WORKS else log_weights)

    def _least_known(self, particles: Array, pending: Array, count: int) -> Array:
        """The particles farthest from every evaluation. They lie in tails, which random picks leave unlearned."""
        active = self.target.active
        cell = self._cell_of(particles)
        known = np.vstack([self._points, pending])[:, active]
        chosen = []
        for k, whiten in enumerate(np.linalg.inv(self._marginal(self._regions).factors)):
            members = np.flatnonzero(cell == k)
            white = particles[members][:, active] @ whiten.T
            gaps, _ = KDTree(known @ whiten.T).query(white)
            for _ in range(min(count // len(self._centres), len(members))):
                farthest = gaps.argmax()
                chosen.append(members[farthest])
                gaps = np.minimum(gaps, np.linalg.norm(white - white[farthest], axis=1))
        return particles[np.array(chosen, dtype=int)]

    def _cell_of(self, points: Array) -> Array:
        return self._cells.distances(points[:, self.target.active]).argmin(axis=0)

    def _emulated(self, points: Array) -> Array:
        total = self.target.rest(points) + self._emulator.log_likelihood(points[:, self.target.active])
        return np.where(np.isnan(total), -np.inf, total)

    def _refit(self, power: float) -> None:
        self._emulator = self._fit_emulator(power)

    def _fit_emulator(self, power: float, to_parameters: Callable[[Array], Array] | None = None) -> Emulator:
        if np.isnan(self._residuals[:, 0]).all():
            raise EmulatorFailure("every simulation near the mode failed")
        return Emulator(
            self._points[:, self.target.active],
            self._residuals,
            proposed=self._proposed,
            cells=self._cells,
            regions=self._marginal(self._regions),
            power=power,
            bounds=self.target.bounds[self.target.active],
            to_parameters=to_parameters,
        )

    def _marginal(self, mixture: Mixture) -> Mixture:
        active = self.target.active
        factors = np.array([cholesky(factor[active] @ factor[active].T) for factor in mixture.factors])
        return Mixture(mixture.weights, mixture.means[:, active], factors)

    def _adapt(self, power: float, detail: int = 1) -> Array:
        """Refit the emulator, draw particles from the density it implies, and fit the regions to them."""
        self._refit(power)
        reference = _blend(_REFERENCE_SHARES, self._fitted, self._laplace(power), self.target.prior)
        particles = temper(self._emulated, reference, detail * self._particles, self.rng, effort=detail**2)
        if particles is None:
            raise EmulatorFailure("its density is zero wherever it looked")

        cell = self._cell_of(particles)
        components = max(2, _COMPONENTS * detail // len(self._centres))
        regions, fits = [], []
        for k, centre in enumerate(self._centres):
            members = particles[cell == k]
            if len(np.unique(members[:, 0])) > _fewest_particles(particles.shape[1]):
                regions.append(Mixture.single(members.mean(axis=0), np.atleast_2d(np.cov(members.T))))
                fits.append(Mixture.fit(members, components, self.rng))
            else:
                regions.append(centre.laplace(power))
                fits.append(regions[-1])
        shares = np.bincount(cell, minlength=len(fits)) / len(cell) + _LEAST_REGION_SHARE
        self._regions = _equal_blend(regions)
        self._fitted = _blend(shares.tolist(), *fits)
        self.last_particles = particles
        return particles

    def propose(self, count: int) -> tuple[Array, Array]:
        """Independent proposals, and their exact log density up to a constant."""
        return self.proposals(self._adapt(1.0, self._final_detail), count)

    def proposals(self, particles: Array, count: int) -> tuple[Array, Array]:
        """The same, after the chain has been adapted to these ``particles``."""
        widened = self._fitted.widened(_DEFENCE_WIDTH)
        defence = _blend(_DEFENCE_SHARES, widened, self._laplace(_DEFENCE_POWER), self.target.prior)
        envelope = _blend(_ENVELOPE_SHARES, self._fitted, defence)
        return thinned_draws(self._emulated, particles, envelope, defence, _DEFENSIVE_SHARE, count, self.rng)


class ExactChain(Chain):
    """For a criterion so cheap that it can stand in for its own emulator."""

    _final_detail = 1

    def _first_design(self) -> None:
        self.accuracy = 1.0

    def learn(self, points: Array, residuals: Array) -> None:
        self._adapt(1.0)

    def train(self, *, from_prior: bool = True) -> None:
        pass

    def _refit(self, power: float) -> None:
        pass

    def _emulated(self, points: Array) -> Array:
        return self.target.log_density(points, self.target.residuals(points))


class CurvedChain(ExactChain):
    """For a cheap criterion whose density is far from normal, so that the first particles may miss its far ends.

    Each round starts from the mixture fitted to the last, and so reaches further along a ridge.
    """

    _final_detail = 2

    def train(self, *, from_prior: bool = True) -> None:
        for _ in range(_MOST_CURVED_ROUNDS):
            self._adapt(1.0, self._final_detail)
            self.accuracy = self.target.share_kept_by(self._fitted, self.rng)
            if self.accuracy > _GOOD_SHARE:
                return
        if self.accuracy < _FAITHFUL_SHARE:
            raise EmulatorFailure("its proposals do not follow the shape of the density")
