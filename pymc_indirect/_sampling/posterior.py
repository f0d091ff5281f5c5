"""The quasi-posterior on unconstrained coordinates: its density, and its modes."""

from functools import cached_property

import numpy as np

from pymc_indirect._blocks.first_step import findings
from pymc_indirect._fitting.density import Density, hessian_of
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.differences import Box
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.least_squares import Objective
from pymc_indirect._sampling.emulator.chain import Mode, Target
from pymc_indirect._sampling.emulator.mixture import Mixture
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

_STARTS = 12
_MOST_MODES = 16


class Posterior:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = problem, problem.space
        self.criterion = problem.criterion(priors=True, jacobian=True)
        self.walled = False
        """Whether the search for a likelihood's mode ended where the model stops having a solution."""
        self._map = self.space.unconstrained
        low, middle, high = np.quantile(self._map.forward(self.space.sample), [0.1, 0.5, 0.9], axis=0)
        self._scale = np.maximum((high - low) / 2.56, 1e-12)
        self._box = Box(np.full(len(middle), -np.inf), np.full(len(middle), np.inf), self._scale)
        prior = Mixture.single(middle, np.diag(self._scale**2))
        bounds = np.isfinite([self.space.box.lower, self.space.box.upper]).sum(axis=0)
        self.target = Target(self.residuals, self.rest, problem.direct, prior, bounds)

    def points(self, z: Array) -> Array:
        return self._map.backward(z)

    def standardized(self, z: Array) -> Array:
        x = self.points(z)
        # Far out, the map rounds to a bound itself; users' functions never see that.
        inside = self.space.box.contains(x)
        out = np.full((len(x), self.criterion.function.size), np.nan)
        out[inside] = self.criterion.standardized(x[inside])
        return out

    def residuals(self, z: Array) -> Array:
        return np.clip(self.standardized(z) @ self.criterion.root.T, -1e100, 1e100)

    def rest(self, z: Array) -> Array:
        assert self.criterion.rest is not None
        x = self.points(z)
        total = self._map.log_slopes(z).sum(axis=1) - self.criterion.rest(x)
        return np.where(self.space.box.contains(x) & np.isfinite(total), total, -np.inf)

    def modes(self, rng: np.random.Generator, effort: int = 1, *, known: bool = False) -> list[Mode]:
        """The local modes that might hold any mass, heaviest first. ``known`` says that there is only one."""
        if not self.problem.blocks:
            return self._plateau() if self.problem.inequalities else self._likelihood_modes(rng, effort)
        space, size = self.space, self.space.size
        starts = findings.estimates(self.problem.blocks, space)
        z = self._map.forward(np.vstack([starts, findings.candidates(space, rng, effort * (30 + 10 * size))]))
        objective = Objective(
            self.standardized, self.criterion.root, self._box, lambda z: -self.rest(z), None, self.problem.jagged
        )
        values = objective.values(z, self.standardized(z))
        if not np.isfinite(values).any():
            raise InputError(
                f"pmi.sample: the model has zero density at all {len(z)} starting points. Check its potentials and "
                "observed variables, or narrow the priors to where they are finite."
            )
        modes = []
        for optimum in multistart.local_optima(objective, z, values, 1 if known else effort * _STARTS):
            slope = self.criterion.root @ optimum.slope
            curvature = optimum.bend.T @ optimum.bend + np.diag(0.1 / self._scale**2)
            modes.append(Mode(optimum.x, -optimum.value, slope.T @ slope, curvature))
        return _heaviest(modes)

    def _plateau(self) -> list[Mode]:
        """A set has no mode, and curvature at its edge says nothing of its size. So chains start from the prior."""
        return [Mode(self.target.prior.means[0], 0.0, np.zeros((self.space.size,) * 2), np.diag(self._scale**-2.0))]

    @cached_property
    def density(self) -> Density:
        model = self.problem.model
        return Density(self.space, [*self.space.rvs, *model.observed_RVs], model.potentials, jacobian=True)

    def _likelihood_modes(self, rng: np.random.Generator, effort: int) -> list[Mode]:
        density, size, modes = self.density, self.space.size, []
        descents = density.modes(4 * effort, rng, 1e-3, "pmi.sample")
        self.walled = bool(not descents[0].converged and density.counts[1])
        for descent in (d for d in descents if d.value < descents[0].value + 20):
            steps = 0.003 * np.minimum(np.sqrt(np.abs(np.diag(descent.inverse))), self._scale)
            root = linalg.root(np.nan_to_num(hessian_of(density.unconstrained, descent.x, steps, self._box)))
            curvature = root.T @ root + np.diag(0.1 / self._scale**2)
            modes.append(Mode(descent.x, -descent.value, np.zeros((size, size)), curvature))
        return _heaviest(modes)


def _heaviest(modes: list[Mode]) -> list[Mode]:
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 20][:_MOST_MODES]
