"""Tests and confidence sets that hold under weak identification (Anderson-Rubin, Stock-Wright).

S(theta) = n g' Sigma(theta)^-1 g is chi-squared at the true parameters however little the data say about them.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, special

from pymc_indirect._blocks.first_step import findings
from pymc_indirect._fitting.asymptotics import describe
from pymc_indirect._fitting.fit import search
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import ChiSquareTest
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.differences import Box
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.least_squares import Objective
from pymc_indirect._plots import results as plots
from pymc_indirect._typing import Array, Model
from pymc_indirect._validation import choice, probability, quoted
from pymc_indirect.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class RobustSet:
    """The parameter values that the S test does not reject."""

    stat: xr.DataArray
    """S on the grid, minimised over the other parameters; infinite where the model fails."""
    df: int
    prob: float
    intervals: tuple[tuple[float, float], ...] | None
    """For one parameter, the pieces of the set. An end that the grid did not close is the prior's bound."""

    @property
    def critical_value(self) -> float:
        return float(special.chdtri(self.df, 1 - self.prob))

    @property
    def accepted(self) -> xr.DataArray:
        return self.stat <= self.critical_value

    @property
    def reaches_edge(self) -> bool:
        """Whether the set touches the edge of the grid, and so may be unbounded."""
        return any(bool(self.accepted.isel({dim: [0, -1]}).any()) for dim in self.stat.dims)

    def __repr__(self) -> str:
        ranges = ", ".join(
            f"{d} in [{float(self.stat[d][0]):.4g}, {float(self.stat[d][-1]):.4g}]" for d in self.stat.dims
        )
        body = f"{int(self.accepted.sum())} of {self.stat.size} grid points"
        if not self.accepted.any():
            body = "empty, so either the model is rejected or the grid is too coarse"
        elif self.intervals:
            body = " and ".join(f"[{low:.5g}, {high:.5g}]" for low, high in self.intervals)
        edge = " It reaches the edge of that range, so it may be unbounded." * self.reaches_edge
        return f"{100 * self.prob:g}% robust confidence set ({self.df} df): {body}. Searched: {ranges}.{edge}"

    def plot(self, ax: Any = None) -> Any:
        """S against its critical value for one parameter, or the set's outline for two. Returns the axes."""
        return plots.robust_set(self.stat, self.critical_value, self.prob, ax)


def _whiten(t: Array, variance: Array) -> Array:
    """By the symmetric root, which is smooth in the parameters. A miss where there is no variance stays huge."""
    if not np.isfinite(variance).all():
        return np.full(len(t), np.nan)
    unit, scales = linalg.correlation(variance)
    return linalg.symmetric_power(unit, -0.5, linalg.SINGULAR) @ (t / scales)


class _Profile:
    """S at fixed values of some coordinates, minimised over the rest."""

    def __init__(self, model: Model, names: Sequence[str], nuisance: str, caller: str) -> None:
        self.problem = problem = Problem(model, caller)
        space = problem.space
        space.require_continuous(caller)
        plain = {space.names(row)[0]: i for i, row in enumerate(np.eye(space.size, dtype=bool))}
        plain = {name: i for name, i in plain.items() if name in space.labels and not space.transformed[i]}
        if unknown := [name for name in names if name not in plain]:
            raise InputError(
                f"{caller}: {quoted(unknown)} is not a scalar parameter with fixed bounds. There are {quoted(plain)}."
            )
        self.fixed = np.array([plain[name] for name in names], dtype=int)
        self.free = np.setdiff1d(np.flatnonzero(problem.direct), self.fixed)
        self.criterion = problem.criterion(priors=False)
        rng = np.random.default_rng(0)
        optima = search(problem, self.criterion, 8, rng)
        self.estimate = optima[0].x
        self.errors = describe(problem, self.criterion, optima, priors=False)[0].std_errors
        self._known = [optimum.x for optimum in optima[:3]]
        self._spare = findings.candidates(space, rng)[:12]
        self._last = self.estimate
        self._criterion = self.criterion.frozen([block.get("covariance") for block in problem.blocks])
        self.size = self.criterion.function.size
        self.df = len(linalg.inverse_root(problem.variance(self._criterion, self.estimate)))
        if choice(nuisance, f"{caller}: nuisance", ("weak", "strong")) == "strong":
            self.df -= len(self.free)
        if self.df < 1:
            raise InputError(f"{caller}: there are no more statistics than other parameters, so nothing is testable.")

    def _whitened(self, points: Array) -> Array:
        out = self._criterion.standardized(points)
        for row, x in zip(out, points, strict=True):
            if not np.isnan(row[0]):
                row[:] = _whiten(row, self.problem.variance(self._criterion, x))
        return out

    def __call__(self, values: Any) -> float:
        box, base = self.problem.space.box, self.estimate.copy()
        base[self.fixed] = values
        if not box.contains(base):
            return np.inf

        def whitened(free: Array) -> Array:
            points = np.tile(base, (len(free), 1))
            points[:, self.free] = free
            return self._whitened(points)

        if not len(self.free):
            return float(np.nan_to_num((whitened(np.empty((1, 0))) ** 2).sum(), nan=np.inf, posinf=np.inf))
        part = Box(box.lower[self.free], box.upper[self.free], box.scale[self.free])
        objective = Objective(whitened, np.eye(self.size), part, jagged=self.problem.jagged)
        starts = np.vstack([self._last, *self._known, self._spare])[:, self.free]
        optima = multistart.local_optima(objective, starts, objective.values(starts, whitened(starts)), 2)
        if not optima:
            return np.inf
        best = multistart.polish(objective, optima[0].x, 1e-3)
        base[self.free] = best.x
        self._last = base
        return 2 * best.value

    def default_grid(self, position: int, name: str, count: int) -> Array:
        """Half over the prior and half around the estimate, since the set may be as wide as either."""
        space = self.problem.space
        wide = np.quantile(space.sample[:, position], np.linspace(0.001, 0.999, count // 2))
        near = self.estimate[position] + np.nan_to_num(self.errors[name], posinf=0.0) * np.linspace(
            -6, 6, count // 2 | 1
        )
        grid = np.unique(np.concatenate([wide, near]))
        return grid[(grid > space.box.lower[position]) & (grid < space.box.upper[position])]


def robust_test(values: Mapping[str, float], *, nuisance: str = "weak", model: Model = None) -> ChiSquareTest:
    """The Anderson-Rubin (Stock-Wright S) test that parameters have these values.

    Parameters
    ----------
    nuisance
        S is minimised over the other parameters. ``"weak"`` assumes nothing about them, and is conservative.
        ``"strong"`` takes them as well identified, and gives up one degree of freedom for each.
    """
    values = dict(values)
    profile = _Profile(model, list(values), nuisance, "pmi.robust_test")
    box, at = profile.problem.space.box, profile.fixed
    given = np.array(list(values.values()), dtype=np.float64)
    if not ((given >= box.lower[at]) & (given <= box.upper[at])).all():
        raise InputError(f"pmi.robust_test: {values} lies outside the priors' support. Widen the priors.")
    inside = np.clip(given, np.nextafter(box.lower[at], np.inf), np.nextafter(box.upper[at], -np.inf))
    return ChiSquareTest(profile(inside), profile.df, ", ".join(f"{k} = {v:g}" for k, v in values.items()))


def robust_set(
    parameters: str | Sequence[str] | Mapping[str, Any],
    *,
    prob: float = 0.95,
    nuisance: str = "weak",
    model: Model = None,
) -> RobustSet:
    """The confidence set that inverts :func:`robust_test`. It may be unbounded, in pieces or empty.

    Parameters
    ----------
    parameters
        One or more names, as in ``Fit.params``; or a dict with a grid for each. The default grid spans the prior,
        and is finer around the estimate.
    """
    prob = probability(prob)
    given = dict(parameters) if isinstance(parameters, Mapping) else dict.fromkeys(np.atleast_1d(parameters).tolist())
    if not given or sum(grid is None for grid in given.values()) > 2:
        raise InputError("pmi.robust_set takes one or two names, or a dict with a grid for each parameter.")
    profile = _Profile(model, list(given), nuisance, "pmi.robust_set")
    grids = {
        name: profile.default_grid(at, name, 60) if grid is None else np.unique(np.asarray(grid, dtype=np.float64))
        for (name, grid), at in zip(given.items(), profile.fixed, strict=True)
    }
    stat = np.reshape(
        [profile(point) for point in itertools.product(*grids.values())], [len(g) for g in grids.values()]
    )
    intervals = None
    if len(grids) == 1:
        (grid,), box, at = grids.values(), profile.problem.space.box, profile.fixed[0]
        critical = special.chdtri(profile.df, 1 - prob)
        inside = stat <= critical

        def crossing(i: Any) -> float:
            known = {grid[i]: stat[i], grid[i + 1]: stat[i + 1]}  # warm starts must not change these signs

            def excess(value: float) -> float:
                return min(known[value] if value in known else profile([value]), 1e6) - critical

            return optimize.brentq(excess, grid[i], grid[i + 1], xtol=1e-5 * (grid[i + 1] - grid[i]))

        ends = [box.lower[at]] * int(inside[0]) + [crossing(i) for i in np.flatnonzero(inside[1:] != inside[:-1])]
        ends += [box.upper[at]] * int(inside[-1])
        intervals = tuple((float(low), float(high)) for low, high in zip(ends[::2], ends[1::2], strict=True))
    return RobustSet(xr.DataArray(stat, grids, list(grids), name="S"), profile.df, prob, intervals)
