"""The quasi-posterior on unconstrained coordinates z: its density, and its modes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_indirect._blocks.survey.recorded import histories
from pymc_indirect._fitting.density import Density
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._numerics.emulation.mixture import Mixture
from pymc_indirect._numerics.optimize.estimate import settle
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.tolerances import APPROXIMATE, HOPELESS
from pymc_indirect._runtime.pool import survives_fork
from pymc_indirect._sampling.emulator.target import Mode, Target
from pymc_indirect._typing import Array

# Descents in a search for modes. A missed mode is never sampled, so there are more than in a fit. Those of a costly
# block come on top of its first step's, and a likelihood's cost more.
_DESCENTS = 12
_COSTLY_DESCENTS = 8
_LIKELIHOOD_DESCENTS = 4

_MOST_MODES = 16
_NEGLIGIBLE_LOG_MASS = 20
"""A mode this far below the heaviest is dropped. The margin is wide, because the Laplace approximation is rough."""

_NORMAL_10_TO_90 = 2.56
"""The distance between those percentiles of a standard normal."""

_SMALLEST_SCALE = 1e-12
_NUDGE = 1e-5 * np.pi
_LARGEST_RESIDUAL = 1e100
"""Its square still does not overflow."""

_PRIOR_PRECISION_SHARE = 0.1
"""This share of the prior's precision is added at each mode, so that even a flat direction has a finite spread."""


class Posterior:
    """Under a budget it is emulated, unless it is to be ``exact``."""

    def __init__(self, problem: Problem, *, exact: bool = False) -> None:
        self.problem = problem
        self.space = space = problem.space
        criterion = problem.criterion(priors=True, jacobian=True)
        self.criterion = criterion.exact() if exact else criterion
        self.mode_at_wall = False
        """Whether the search for a likelihood's mode ended where the model stops having a solution."""
        self._map = space.unconstrained
        low, middle, high = np.quantile(self._map.forward(space.prior_sample), [0.1, 0.5, 0.9], axis=0)
        self._scale = np.maximum((high - low) / _NORMAL_10_TO_90, _SMALLEST_SCALE)
        self._least_curvature = np.diag(_PRIOR_PRECISION_SHARE / self._scale**2)
        self.target = Target(
            residuals=self.residuals,
            rest=self.rest,
            active=problem.direct,
            prior=Mixture.single(middle, np.diag(self._scale**2)),
            bounds=np.isfinite([space.box.lower, space.box.upper]).sum(axis=0),
        )

    def exact(self) -> "Posterior":
        return Posterior(self.problem, exact=True)

    def survives_fork(self, z: Array) -> bool:
        """Whether the model can be evaluated in a forked process, as it cannot after some libraries have run."""
        x = self.points(z + _NUDGE * self._scale)[None]  # a point that no history knows
        standardized, rest = self.criterion.standardized.function, self.criterion.rest
        assert rest is not None
        seconds = max((history.cost for history in histories(self.problem.blocks)), default=0.0)
        return survives_fork(lambda: (standardized(x), rest(x)), seconds)

    def points(self, z: Array) -> Array:
        return self._map.backward(z)

    def standardized(self, z: Array) -> Array:
        x = self.points(z)
        # Far out, the map rounds to a bound itself; users' functions never see that.
        inside = self.space.box.contains(x)
        out = np.full((len(x), self.criterion.size), np.nan)
        out[inside] = self.criterion.standardized(x[inside])
        return out

    def residuals(self, z: Array) -> Array:
        return np.clip(self.standardized(z) @ self.criterion.root.T, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)

    def rest(self, z: Array) -> Array:
        """The log density of everything but the quadratic blocks."""
        return self._rest_at(self.points(z), z)

    def _rest_at(self, x: Array, z: Array) -> Array:
        assert self.criterion.rest is not None
        with np.errstate(invalid="ignore"):
            total = self._map.log_derivatives(z).sum(axis=1) - self.criterion.rest(x)
        return np.where(self.space.box.contains(x) & np.isfinite(total), total, -np.inf)

    def modes(self, rng: np.random.Generator, effort: int = 1, *, unimodal: bool = False) -> list[Mode]:
        """The local modes that might hold any mass, heaviest first. ``unimodal`` says that there is only one."""
        problem = self.problem
        if not problem.blocks:
            return self._plateau() if problem.inequalities else self._likelihood_modes(rng, effort)
        # The density is that of z, but the search moves in the space's own coordinates, which the histories know.
        exact = self.criterion.exact().objective(problem.jagged)
        objective = replace(exact, rest=lambda x: -self._rest_at(x, self._map.forward(x)))
        if problem.budgeted:
            search = problem.under_budget.search(objective, rng)
        elif unimodal:
            search = problem.survey.search(objective, rng, least=1, most=1)
        else:
            descents = _COSTLY_DESCENTS if problem.survey.costly else _DESCENTS
            search = problem.survey.search(objective, rng, least=effort * descents)
        search.refine(HOPELESS, _MOST_MODES)
        return self._heaviest(objective, search.optima)

    def _plateau(self) -> list[Mode]:
        """A set has no mode, and curvature at its edge says nothing of its size. So chains start from the prior."""
        return [Mode(self.target.prior.means[0], 0.0, np.zeros((self.space.size,) * 2), np.diag(self._scale**-2.0))]

    @cached_property
    def density(self) -> Density:
        model = self.problem.model
        return Density(self.space, [*self.space.rvs, *model.observed_RVs], model.potentials, jacobian=True)

    def _likelihood_modes(self, rng: np.random.Generator, effort: int) -> list[Mode]:
        descents = effort * _LIKELIHOOD_DESCENTS
        search = self.problem.survey.search(self.density.objective(), rng, least=descents, most=descents)
        best = search.estimate(APPROXIMATE)
        others = [one for one in best.others if one.value < best.optimum.value + _NEGLIGIBLE_LOG_MASS]
        # A descent knows the curvature only roughly, and the check measures it.
        checked = [settle(search.archive, one, APPROXIMATE).optimum for one in others]
        self.problem.jagged = best.objective.jagged
        self.mode_at_wall = best.verdict.at_wall
        return self._heaviest(best.objective, [best.optimum, *checked])

    def _heaviest(self, objective: Objective, optima: list[Optimum]) -> list[Mode]:
        modes = []
        for optimum in optima:
            z = self._map.forward(optimum.x)
            to_space = self._map.derivatives(z)
            jacobian, hessian_root = objective.root @ optimum.jacobian * to_space, optimum.hessian_root * to_space
            curvature = hessian_root.T @ hessian_root + self._least_curvature
            modes.append(Mode(z, -optimum.value, information=jacobian.T @ jacobian, curvature=curvature))
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE_LOG_MASS][:_MOST_MODES]
