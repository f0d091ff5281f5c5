"""Tests and confidence sets that hold under weak identification (Anderson-Rubin, Stock-Wright).

S(theta) = n g' Sigma(theta)^-1 g is chi-squared at the true parameters however little the data say about them.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, special

from pymc_indirect._fitting.asymptotics import build_fit
from pymc_indirect._fitting.confirmation import confirmed
from pymc_indirect._fitting.fit import starts_generator
from pymc_indirect._fitting.pairing import why_not_invertible
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import ChiSquareTest
from pymc_indirect._fitting.variance import variance_of_t
from pymc_indirect._graph.starts import starting_points
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect._numerics.optimize.search import Effort, Search
from pymc_indirect._numerics.optimize.tolerances import CONVERGED
from pymc_indirect._plots import results as plots
from pymc_indirect._typing import Array
from pymc_indirect._validation import choice, probability
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Model

# The minimum over the other parameters starts from the last point, a few optima of the fit and some prior draws.
_KNOWN_STARTS = 3
_PRIOR_STARTS = 12
_DESCENTS = 2

# Half of a default grid spans these quantiles of the prior, and half this many standard errors around the estimate.
_GRID_SIZE = 60
_PRIOR_RANGE = (0.001, 0.999)
_NEAR_RANGE = 6

# An end of the set is found to this share of a grid cell. S is capped there, since the root finder cannot use infinity.
_END_TOLERANCE = 1e-5
_NO_WIDTH = 4 * _END_TOLERANCE
_LARGEST_S = 1e6
_END_SLACK = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class RobustSet:
    """The parameter values that the S test does not reject."""

    stat: xr.DataArray
    """S on the grid, minimised over the other parameters; infinite where the model fails."""
    df: int
    prob: float
    intervals: tuple[tuple[float, float], ...] | None
    """For one parameter, the pieces of the set. An end that the grid did not close is the prior's bound."""

    emulated: bool = False
    """Whether a block has a budget, so that S comes from an emulator, which is checked only at the set's ends."""

    @property
    def critical_value(self) -> float:
        """The ``prob`` quantile of the chi-squared law with ``df`` degrees of freedom."""
        return float(special.chdtri(self.df, 1 - self.prob))

    @property
    def accepted(self) -> xr.DataArray:
        """Marks the grid points in the set."""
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
        edge = " It reaches the edge of that range, so it may be unbounded." if self.reaches_edge else ""
        source = " It rests on an emulator, which may miss distant pieces." if self.emulated else ""
        return f"{100 * self.prob:g}% robust confidence set ({self.df} df): {body}. Searched: {ranges}.{edge}{source}"

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """S against its critical value for one parameter, or the set's outline for two.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Axes
            The axes.
        """
        return plots.robust_set(self.stat, self.critical_value, self.prob, ax)


def _whiten(t: Array, variance: Array) -> Array:
    """By the symmetric root, which is smooth in the parameters. A miss where there is no variance stays huge."""
    if not np.isfinite(variance).all():
        return np.full(len(t), np.nan)
    unit, scales = linalg.correlation(variance)
    return linalg.symmetric_power(unit, -0.5, linalg.SINGULAR) @ (t / scales)


class _Profile:
    """S at fixed values of some coordinates, minimised over the rest."""

    def __init__(self, model: Model | None, names: Sequence[str], nuisance: str, caller: str) -> None:
        self.problem = problem = Problem(model, caller)
        space = problem.space
        space.require_continuous(caller)
        problem.require_known_correlations(caller)
        if reason := why_not_invertible(problem.blocks, problem.paired):
            raise InputError(f"{caller}: {reason}, as this test must. Use fewer statistics, or cluster more finely.")
        positions = space.boxed_positions()
        if unknown := [name for name in names if name not in positions]:
            raise InputError(
                f"{caller}: {quoted(unknown)} is not a scalar parameter with fixed bounds. There are "
                f"{quoted(positions)}."
            )
        self.fixed = np.array([positions[name] for name in names], dtype=int)
        self.free = np.setdiff1d(np.flatnonzero(problem.direct), self.fixed)

        criterion = problem.criterion(priors=False)
        found = problem.estimate(criterion, starts_generator())
        self.estimate = found.optimum.x
        self.errors = build_fit(problem, criterion, found, priors=False)[0].std_errors
        known = [optimum.x for optimum in [found.optimum, *found.others][:_KNOWN_STARTS]]
        self._starts = np.vstack([*known, starting_points(space, np.random.default_rng(0))[:_PRIOR_STARTS]])
        self._last = self.estimate
        self.minima: list[tuple[Array, float]] = []
        """Each point at which S has been found, with its value."""

        self._criterion = criterion.with_fixed_weights()
        self.df = len(linalg.inverse_root(variance_of_t(problem, self._criterion, self.estimate).total))
        if choice(nuisance, f"{caller}: nuisance", ("weak", "strong")) == "strong":
            self.df -= len(self.free)
        if self.df < 1:
            raise InputError(f"{caller}: there are no more statistics than other parameters, so nothing is testable.")

    def _whitened(self, points: Array) -> Array:
        out = self._criterion.standardized(points)
        for row, x in zip(out, points, strict=True):
            if not np.isnan(row[0]):
                row[:] = _whiten(row, variance_of_t(self.problem, self._criterion, x).total)
        return out

    def __call__(self, values: Any) -> float:
        box = self.problem.space.box
        base = self.estimate.copy()
        base[self.fixed] = values
        if not box.contains(base):
            return np.inf

        def whitened(free: Array) -> Array:
            points = np.tile(base, (len(free), 1))
            points[:, self.free] = free
            return self._whitened(points)

        if not len(self.free):
            stat = float(np.nan_to_num((whitened(np.empty((1, 0))) ** 2).sum(), nan=np.inf, posinf=np.inf))
            self.minima.append((base, stat))
            return stat
        part = Box(box.lower[self.free], box.upper[self.free], box.scale[self.free])
        objective = Objective(whitened, np.eye(self._criterion.size), part, jagged=self.problem.jagged)
        archive = Archive(objective, np.vstack([self._last, self._starts])[:, self.free])
        if not np.isfinite(archive.values).any():
            return np.inf
        archive.starts = list(range(len(archive)))
        search = Search(archive)
        search.descend_from_best()
        search.explore(Effort(least=_DESCENTS, most=_DESCENTS))
        best = search.estimate(CONVERGED / 10).optimum
        base[self.free] = best.x
        self._last = base
        self.minima.append((base, 2 * best.value))
        return 2 * best.value

    def outermost(self, largest: float) -> Array:
        """Among the minima with S up to ``largest``, those that lie farthest along each fixed coordinate."""
        points = np.reshape([x for x, stat in self.minima if stat <= largest], (-1, len(self.estimate)))
        if not len(points):
            return points
        along = points[:, self.fixed]
        return points[np.unique([*along.argmin(axis=0), *along.argmax(axis=0)])]

    def default_grid(self, position: int, name: str) -> Array:
        """Half over the prior and half around the estimate, since the set may be as wide as either."""
        space, half = self.problem.space, _GRID_SIZE // 2
        wide = np.quantile(space.prior_sample[:, position], np.linspace(*_PRIOR_RANGE, half))
        offsets = np.linspace(-_NEAR_RANGE, _NEAR_RANGE, half + 1)  # an odd number, to include the estimate
        near = self.estimate[position] + np.nan_to_num(self.errors[name], posinf=0.0) * offsets
        grid = np.unique(np.concatenate([wide, near]))
        return grid[(grid > space.box.lower[position]) & (grid < space.box.upper[position])]

    def intervals(self, grid: Array, stat: Array, critical: float) -> tuple[tuple[float, float], ...]:
        """For one parameter, the pieces in which S, which is ``stat`` on the grid, is at most ``critical``."""

        def crossing(i: int) -> float:
            known = {grid[i]: stat[i], grid[i + 1]: stat[i + 1]}  # warm starts must not change these signs

            def excess(value: float) -> float:
                return min(known[value] if value in known else self([value]), _LARGEST_S) - critical

            return optimize.brentq(excess, grid[i], grid[i + 1], xtol=_END_TOLERANCE * (grid[i + 1] - grid[i]))

        box = self.problem.space.box
        position = int(self.fixed[0])
        inside = stat <= critical
        crossings = {i: crossing(i) for i in np.flatnonzero(inside[1:] != inside[:-1]).tolist()}
        for i in np.flatnonzero(inside[:-2] & ~inside[1:-1] & inside[2:]).tolist():
            # A gap without any width is a grid point at which the search over the other parameters fell short.
            if crossings[i + 1] - crossings[i] < _NO_WIDTH * (grid[i + 2] - grid[i]):
                del crossings[i], crossings[i + 1]
        ends = list(crossings.values())
        if inside[0]:
            ends.insert(0, box.lower[position])
        if inside[-1]:
            ends.append(box.upper[position])
        return tuple((float(low), float(high)) for low, high in zip(ends[::2], ends[1::2], strict=True))


def robust_test(values: Mapping[str, float], *, nuisance: str = "weak", model: Model | None = None) -> ChiSquareTest:
    """The Anderson-Rubin (Stock-Wright S) test that parameters have these values.

    Parameters
    ----------
    values
        The values under the null, by parameter.
    nuisance
        S is minimised over the other parameters. ``"weak"`` assumes nothing about them, and is conservative.
        ``"strong"`` takes them as well identified, and gives up one degree of freedom for each.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    ChiSquareTest
        The statistic, its degrees of freedom and its p-value.
    """
    values = dict(values)
    profile = _Profile(model, list(values), nuisance, "pmi.robust_test")
    box, at = profile.problem.space.box, profile.fixed
    given = np.array(list(values.values()), dtype=np.float64)
    if not ((given >= box.lower[at]) & (given <= box.upper[at])).all():
        raise InputError(f"pmi.robust_test: {values} lies outside the priors' support. Widen the priors.")
    inside = np.clip(given, np.nextafter(box.lower[at], np.inf), np.nextafter(box.upper[at], -np.inf))

    def test() -> float:
        profile.minima.clear()
        return profile(inside)

    stat = confirmed(profile.problem, test, lambda: profile.outermost(np.inf)[-1:], "pmi.robust_test")
    return ChiSquareTest(stat, profile.df, ", ".join(f"{k} = {v:g}" for k, v in values.items()))


def robust_set(
    parameters: str | Sequence[str] | Mapping[str, ArrayLike],
    *,
    prob: float = 0.95,
    nuisance: str = "weak",
    model: Model | None = None,
) -> RobustSet:
    """The confidence set that inverts :func:`robust_test`. It may be unbounded, in pieces or empty.

    Parameters
    ----------
    parameters
        One or more names, as in ``Fit.params``; or a dict with a grid for each. The default grid spans the prior,
        and is finer around the estimate.
    prob
        The probability that an interval or a set should cover.
    nuisance
        As in :func:`robust_test`.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    RobustSet
        The set, which prints as its intervals and has a ``plot``.

    Examples
    --------
    >>> with pm.Model():
    ...     block = MinimumDistance("m", [pm.Uniform("b", -5, 5) ** 2], observed=[4.0], covariance=[1.0], nobs=100)
    ...     found = pmi.robust_set("b")
    >>> np.round(found.intervals, 2).tolist()
    [[-2.44, -1.43], [1.43, 2.44]]
    """
    prob = probability(prob)
    given = dict(parameters) if isinstance(parameters, Mapping) else dict.fromkeys(np.atleast_1d(parameters).tolist())
    if not given or sum(grid is None for grid in given.values()) > 2:
        raise InputError("pmi.robust_set takes one or two names, or a dict with a grid for each parameter.")
    profile = _Profile(model, list(given), nuisance, "pmi.robust_set")
    grids = {
        name: profile.default_grid(at, name) if grid is None else np.unique(np.asarray(grid, dtype=np.float64))
        for (name, grid), at in zip(given.items(), profile.fixed, strict=True)
    }
    critical = special.chdtri(profile.df, 1 - prob)

    def invert() -> RobustSet:
        profile.minima.clear()
        stat = np.reshape(
            [profile(point) for point in itertools.product(*grids.values())], [len(g) for g in grids.values()]
        )
        intervals = profile.intervals(next(iter(grids.values())), stat, critical) if len(grids) == 1 else None
        table = xr.DataArray(stat, grids, list(grids), name="S")
        return RobustSet(table, profile.df, prob, intervals, emulated=profile.problem.budgeted)

    return confirmed(profile.problem, invert, lambda: profile.outermost(critical * (1 + _END_SLACK)), "pmi.robust_set")
