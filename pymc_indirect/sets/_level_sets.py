"""The level sets of an inequality block's criterion: their critical values, and their extreme points.

The confidence region is a level set of Q, as in Chernozhukov, Hong and Tamer (2007). Its critical value comes from the
limit law of Bugni (2010), with the moment selection of Andrews and Soares (2010).
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import differential_evolution

from pymc_indirect._blocks.inequality import describe_violations, squared_violations
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import points_at, posterior_of
from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array, Intervals
from pymc_indirect._validation import choice
from pymc_indirect.errors import IdentificationWarning, InputError
from pymc_indirect.sets import _critical
from pymc_indirect.typing import InferenceData, Model

_MOST_DRAWS = 4000
"""Draws only start the searches, so more would add nothing."""

# A search may go this many times the draws' range beyond them, and stays this share of it inside the bounds. One that
# ends within this share of its own limit has found no end.
_SEARCH_RANGE = 20
_BOUND_MARGIN = 1e-10
_AT_SEARCH_LIMIT = 1e-3

# Differential evolution ends when its population agrees to these tolerances: in Q, and in standard deviations of a
# quantity. It recombines nearly all coordinates, which suits thin, tilted sets, and cannot use infinity.
_CRITERION_TOLERANCE = 1e-6
_EXTREME_TOLERANCE = 1e-5
_RECOMBINATION = 0.95
_LARGEST_ENERGY = 1e300

_OUTSIDE = 1e6
"""Added to the energy of a point outside the set, so that any point inside is better."""

# The limit law is simulated this often, jointly over the binding moments at a limited number of points.
_LIMIT_DRAWS = 4000
_MOST_CANDIDATES = 300
_MOST_POINTS_PER_COORDINATE = 60
_MOST_COLUMNS = 600
_NEGLIGIBLE_FACTOR = 1e-5

_THICKNESS = 0.01
"""Where Q is least only on a curve or at a point, a tenth of a standard error gives the set some body."""

_REJECTION_LEVEL = 0.01


def _fewest_draws(size: int) -> int:
    return 10 * (size + 3)


def _population(size: int) -> int:
    return 15 + 5 * size


def _generations(size: int) -> int:
    return 100 + 60 * size


class LevelSets:
    """Q(x), the sum of squared t statistics of what is violated, and infinite where the priors rule x out."""

    def __init__(self, idata: InferenceData, model: Model, caller: str, intervals: Intervals = "asymptotic") -> None:
        self._calibrated = choice(intervals, f"{caller}: intervals", ("asymptotic", "calibrated")) == "calibrated"
        posterior_of(idata, caller)
        problem = Problem(model, caller, quadratic=False)
        if len(problem.inequalities) != 1 or problem.blocks or problem.likelihoods or problem.model.observed_RVs:
            raise InputError(
                f"{caller} needs a model whose only block is one MomentInequalities. Give it any other moments as "
                "equalities."
            )
        self.block = problem.inequalities[0]
        self.space = problem.space
        self.caller = caller
        self.space.require_continuous(caller)
        constraints = [p for p in problem.model.potentials if p.name != self.block.name]
        self._prior = self.space.log_density(self.space.rvs, constraints, jacobian=False)
        self.t, self.rows = (self._batched(self.block.tensor(key)) for key in ("t", "rows"))
        self.points = np.unique(points_at(self.space, idata, _MOST_DRAWS, caller), axis=0)
        if len(self.points) < _fewest_draws(self.space.size):
            raise InputError(f"{caller}: there are too few distinct draws to locate the set. Sample for longer.")
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        width = high - low
        box = self.space.box
        self._ends = np.array([low - _SEARCH_RANGE * width, high + _SEARCH_RANGE * width])
        self._limits = np.clip(self._ends, box.lower + _BOUND_MARGIN * width, box.upper - _BOUND_MARGIN * width)
        self.values = self.criterion(self.points)
        self._drawn = len(self.points)  # the points that searches find come after the draws
        if self.values.min() > 0:
            self._add(self.minimize(self.criterion, self.values, _CRITERION_TOLERANCE))
        self.least = float(self.values.min())
        self._binding_rows: Array | None = None
        self.nobs = self.rows(self.points[:1]).shape[1]
        self.kappa = np.sqrt(np.log(self.nobs))
        """Inequalities that hold by more standard errors than this count as slack (Andrews and Soares, 2010)."""

    def _batched(self, tensor: object) -> Callable[[Array], Array]:
        function = self.space.function([tensor], batched=True)
        return lambda points: function(points)[0]

    def _add(self, x: Array) -> None:
        self.points = np.vstack([self.points, x])
        self.values = np.append(self.values, self.criterion(x[None]))

    def criterion(self, points: Array) -> Array:
        total = squared_violations(self.block, self.t(points)).sum(axis=1)
        return np.where(np.isfinite(total + self._prior(points)[0]), total, np.inf)

    def minimize(self, energy: Callable[[Array], Array], known: Array, tolerance: float) -> Array:
        """Without derivatives, since survey moments jump. ``known`` holds the energies of ``points``."""
        order = np.argsort(known)
        half = _population(self.space.size) // 2
        # Half of the population are the best points, and half are spread over the best third.
        start = order[np.unique(np.r_[:half, np.linspace(0, len(order) / 3, half).astype(int)])]
        return differential_evolution(
            lambda columns: np.minimum(energy(columns.T), _LARGEST_ENERGY),
            self._limits.T,
            init=np.clip(self.points[start], *self._limits),
            maxiter=_generations(self.space.size),
            tol=0,
            atol=tolerance,
            recombination=_RECOMBINATION,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=0,
        ).x

    def extreme(self, quantity: Callable[[Array], Array], level: float) -> float:
        """The least value of ``quantity`` where Q is at most ``level``. The point joins ``points``."""
        known = quantity(self.points)
        centre = np.nanmedian(known[: self._drawn])
        spread = np.nanstd(known[: self._drawn]) or 1.0

        def energy(values: Array, criterion: Array) -> Array:
            inside = (criterion <= level) & np.isfinite(values)
            return np.where(inside, np.minimum((values - centre) / spread, _OUTSIDE), _OUTSIDE + np.log1p(criterion))

        x = self.minimize(
            lambda p: energy(quantity(p), self.criterion(p)), energy(known, self.values), _EXTREME_TOLERANCE
        )
        self._add(x)
        value = float(quantity(x[None])[0])
        at_limit = (np.abs(x - self._ends) < _AT_SEARCH_LIMIT * np.ptp(self._ends, axis=0)).any()
        return -np.inf if at_limit and value < np.nanmin(known[: self._drawn]) - spread else value

    def suprema(self, rng: np.random.Generator) -> Array:
        """Draws from the limit law of the largest Q in the identified set (Bugni, 2010)."""
        near = np.flatnonzero(self.values <= self.least + self.kappa**2)
        estimator = self.block.covariance_estimator
        columns, places = [], []
        best = self._standardized(self.points[self.values.argmin()])
        setting = estimator.tune(best)
        # The extreme points, which came last, come first.
        for i in [*near[near >= self._drawn][::-1], *rng.permutation(near[near < self._drawn])[:_MOST_CANDIDATES]]:
            rows, t = self._standardized(self.points[i]), self.t(self.points[i][None])[0]
            long_run = np.sqrt(np.abs((rows * estimator.smooth(rows, setting)).mean(axis=0)))
            if len(binding := np.flatnonzero(self.block.is_equality | (t <= self.kappa * long_run))):
                columns.append(rows[:, binding])
                places.append(binding)
            if sum(map(len, places)) > _MOST_COLUMNS or len(places) > _MOST_POINTS_PER_COORDINATE * self.space.size:
                break
        if not places:
            return np.zeros(1)
        stacked = np.hstack(columns)
        if self._calibrated:
            root, df = _critical.calibrated_root(stacked, estimator)
        else:
            root, df = linalg.root(stacked.T @ estimator.smooth(stacked, setting) / self.nobs), np.inf
        self._binding_rows = stacked
        root = root[np.linalg.norm(root, axis=1) > _NEGLIGIBLE_FACTOR]
        t = rng.standard_normal((_LIMIT_DRAWS, len(root))) @ root
        if np.isfinite(df):
            t /= np.sqrt(rng.chisquare(df, (_LIMIT_DRAWS, 1)) / df)
        squares = squared_violations(self.block, t, np.concatenate(places))
        return np.add.reduceat(squares, np.cumsum([0, *map(len, places[:-1])]), axis=1).max(axis=1)

    def _standardized(self, x: Array) -> Array:
        rows = self.rows(x[None])[0]
        rows = rows - rows[0]  # a constant then has no variance, rather than rounding error
        return (rows - rows.mean(axis=0)) / np.maximum(rows.std(axis=0), TINY)

    @property
    def estimate_level(self) -> float:
        """The level of Q that bounds the estimated set."""
        has_interior = self.least == 0 and not self.block.is_equality.any()
        return self.least if has_interior else self.least + _THICKNESS

    def confidence_level(self, prob: float, rng: np.random.Generator) -> float:
        """It is measured from the least Q, so that moments which barely fit do not pass for precision."""
        suprema = self.suprema(rng)
        if self.least > np.quantile(suprema, 1 - _REJECTION_LEVEL):
            misses = squared_violations(self.block, self.t(self.points[[self.values.argmin()]])[0])
            message = describe_violations(self.block, misses)
            if self.least > 2 * suprema.max():
                raise InputError(f"{message} The identified set is empty.")
            warn(f"{message} The data reject the moments at the {_REJECTION_LEVEL:.0%} level.", IdentificationWarning)
        if self._binding_rows is not None:
            _critical.check(
                self._binding_rows, self.block.covariance_estimator, self.caller, calibrated=self._calibrated
            )
        return max(self.least + float(np.quantile(suprema, prob)), self.estimate_level)
