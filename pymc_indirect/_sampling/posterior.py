"""The quasi-posterior on unconstrained coordinates z: its density, and its modes."""

from functools import cached_property

import numpy as np

from pymc_indirect._blocks.survey.recorded import histories
from pymc_indirect._fitting.density import Density, hessian_of
from pymc_indirect._fitting.maximum_likelihood import DERIVATIVE_STEP
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.starts import starting_points
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.emulation.mixture import Mixture
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect._runtime.pool import survives_fork
from pymc_indirect._sampling.emulator.target import Mode, Target
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

# Descents in a search for modes. A missed mode is never sampled, so there are more than in a fit; a likelihood's
# descents cost more.
_DESCENTS = 12
_LIKELIHOOD_DESCENTS = 4
_MODE_TOLERANCE = 1e-3

# Where evaluations are remembered, the first step's search counts, and these are added to it. Its optima are candidates
# unless their log density is this far below the best. Each is moved so many standard errors inside its bounds.
_NEW_DESCENTS = 8
_HOPELESS_LOG_DENSITY = 60
_INSIDE = 0.2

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


def _candidate_count(size: int) -> int:
    return 30 + 10 * size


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
        self._box = Box(np.full(space.size, -np.inf), np.full(space.size, np.inf), self._scale)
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
        assert self.criterion.rest is not None
        x = self.points(z)
        total = self._map.log_derivatives(z).sum(axis=1) - self.criterion.rest(x)
        return np.where(self.space.box.contains(x) & np.isfinite(total), total, -np.inf)

    def modes(self, rng: np.random.Generator, effort: int = 1, *, unimodal: bool = False) -> list[Mode]:
        """The local modes that might hold any mass, heaviest first. ``unimodal`` says that there is only one."""
        if not self.problem.blocks:
            return self._plateau() if self.problem.inequalities else self._likelihood_modes(rng, effort)
        candidates, descents = self._candidates(rng, effort, unimodal=unimodal)
        z = self._map.forward(candidates)
        objective = Objective(
            self.standardized, self.criterion.root, self._box, rest=lambda z: -self.rest(z), jagged=self.problem.jagged
        )
        values = objective.evaluate(z)
        if not np.isfinite(values).any():
            raise InputError(
                f"pmi.sample: the model has zero density at all {len(z)} starting points. Check its potentials and "
                "observed variables, or narrow the priors to where they are finite."
            )
        modes = []
        for optimum in multistart.local_optima(objective, z, values, descents):
            jacobian = self.criterion.root @ optimum.jacobian
            curvature = optimum.hessian_root.T @ optimum.hessian_root + self._least_curvature
            modes.append(Mode(optimum.x, -optimum.value, information=jacobian.T @ jacobian, curvature=curvature))
        return _heaviest(modes)

    def _candidates(self, rng: np.random.Generator, effort: int, *, unimodal: bool) -> tuple[Array, int]:
        """Points from which to descend to the modes, and how many descents to make."""
        problem, economical = self.problem, self.problem.economical
        if economical is None or (not problem.budgeted and (effort > 1 or unimodal)):
            draws = starting_points(self.space, rng, effort * _candidate_count(self.space.size))
            return np.vstack([problem.first_step_estimates(), draws]), 1 if unimodal else effort * _DESCENTS

        optima = economical.optima(self.criterion, rng, descents=_NEW_DESCENTS, precise=False)
        box = self.space.box
        points = []
        for optimum in optima:
            # An optimum at a bound is infinitely far out on the unconstrained scale, where there is no mass.
            errors = 1 / np.maximum(np.linalg.norm(self.criterion.root @ optimum.jacobian, axis=0), 1 / box.scale)
            if optimum.value < optima[0].value + _HOPELESS_LOG_DENSITY:
                points.append(np.clip(optimum.x, box.lower + _INSIDE * errors, box.upper - _INSIDE * errors))
        return np.array(points), len(points)

    def _plateau(self) -> list[Mode]:
        """A set has no mode, and curvature at its edge says nothing of its size. So chains start from the prior."""
        return [Mode(self.target.prior.means[0], 0.0, np.zeros((self.space.size,) * 2), np.diag(self._scale**-2.0))]

    @cached_property
    def density(self) -> Density:
        model = self.problem.model
        return Density(self.space, [*self.space.rvs, *model.observed_RVs], model.potentials, jacobian=True)

    def _likelihood_modes(self, rng: np.random.Generator, effort: int) -> list[Mode]:
        density, size = self.density, self.space.size
        descents = density.modes(_LIKELIHOOD_DESCENTS * effort, rng, _MODE_TOLERANCE, "pmi.sample")
        self.mode_at_wall = not descents[0].converged and density.counts.failures > 0
        modes = []
        for descent in descents:
            if descent.value >= descents[0].value + _NEGLIGIBLE_LOG_MASS:
                continue
            steps = DERIVATIVE_STEP * np.minimum(np.sqrt(np.abs(np.diag(descent.inverse_hessian))), self._scale)
            root = linalg.root(np.nan_to_num(hessian_of(density.unconstrained, descent.x, steps, self._box)))
            curvature = root.T @ root + self._least_curvature
            modes.append(Mode(descent.x, -descent.value, information=np.zeros((size, size)), curvature=curvature))
        return _heaviest(modes)


def _heaviest(modes: list[Mode]) -> list[Mode]:
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE_LOG_MASS][:_MOST_MODES]
