"""The level sets of an inequality block's criterion: their critical values, and their extreme points."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import differential_evolution

from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import points_at, posterior_of
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array, InferenceData, Model
from pymc_indirect._validation import quoted, warn
from pymc_indirect.errors import IdentificationWarning, InputError

_OUTSIDE = 1e6
_MOST_COLUMNS = 600


class LevelSets:
    """Q(x), the sum of squared t statistics of what is violated, and infinite where the priors rule x out."""

    def __init__(self, idata: InferenceData, model: Model, caller: str) -> None:
        posterior_of(idata, caller)
        problem = Problem(model, caller, quadratic=False)
        if len(problem.inequalities) != 1 or problem.blocks or problem.likelihoods or problem.model.observed_RVs:
            raise InputError(
                f"{caller} needs a model whose only block is one MomentInequalities. Give it any other moments as "
                "equalities."
            )
        self.block, self.space, self.caller = problem.inequalities[0], problem.space, caller
        self.space.require_continuous(caller)
        constraints = [p for p in problem.model.potentials if p.name != self.block.name]
        self._prior = self.space.log_density(self.space.rvs, constraints, False)
        self.t, self.rows = (self._batched(self.block.tensor(key)) for key in ("t", "rows"))
        self.points = np.unique(points_at(self.space, idata, 4000, caller), axis=0)
        if len(self.points) < 10 * (self.space.size + 3):
            raise InputError(f"{caller}: there are too few distinct draws to locate the set. Sample for longer.")
        # The search may leave the draws far behind, but needs some end to it.
        low, high, box = self.points.min(axis=0), self.points.max(axis=0), self.space.box
        self._ends = np.array([low - 20 * (high - low), high + 20 * (high - low)])
        self._limits = np.clip(self._ends, box.lower + 1e-10 * (high - low), box.upper - 1e-10 * (high - low))
        self.values, self._drawn = self.criterion(self.points), len(self.points)
        if self.values.min() > 0:
            self._add(self.minimize(self.criterion, self.values, 1e-6))
        self.least, self.nobs = float(self.values.min()), self.rows(self.points[:1]).shape[1]
        self.kappa = np.sqrt(np.log(self.nobs))
        """Inequalities that hold by more standard errors than this count as slack (Andrews and Soares, 2010)."""

    def _batched(self, tensor: object) -> Callable[[Array], Array]:
        function = self.space.function([tensor], batched=True)
        return lambda points: function(points)[0]

    def _add(self, x: Array) -> None:
        self.points, self.values = np.vstack([self.points, x]), np.append(self.values, self.criterion(x[None]))

    def squares(self, t: Array, columns: Array | slice = slice(None)) -> Array:
        return np.where(self.block.is_equality[columns], t, np.minimum(t, 0.0)) ** 2

    def criterion(self, points: Array) -> Array:
        total = self.squares(self.t(points)).sum(axis=1)
        return np.where(np.isfinite(total + self._prior(points)[0]), total, np.inf)

    def minimize(self, energy: Callable[[Array], Array], known: Array, tolerance: float) -> Array:
        """Without derivatives, since survey moments jump. ``known`` holds the energies of ``points``."""
        order, size = np.argsort(known), 15 + 5 * self.space.size
        start = order[np.unique(np.r_[: size // 2, np.linspace(0, len(order) / 3, size // 2).astype(int)])]
        return differential_evolution(
            lambda columns: np.minimum(energy(columns.T), 1e300),
            self._limits.T,
            init=np.clip(self.points[start], *self._limits),
            maxiter=100 + 60 * self.space.size,
            tol=0,
            atol=tolerance,
            recombination=0.95,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=0,
        ).x

    def extreme(self, quantity: Callable[[Array], Array], level: float) -> float:
        """The least value of ``quantity`` where Q is at most ``level``. The point joins ``points``."""
        known = quantity(self.points)
        centre, spread = np.nanmedian(known[: self._drawn]), np.nanstd(known[: self._drawn]) or 1.0

        def energy(values: Array, criterion: Array) -> Array:
            inside = (criterion <= level) & np.isfinite(values)
            return np.where(inside, np.minimum((values - centre) / spread, _OUTSIDE), _OUTSIDE + np.log1p(criterion))

        x = self.minimize(lambda p: energy(quantity(p), self.criterion(p)), energy(known, self.values), 1e-5)
        self._add(x)
        value = float(quantity(x[None])[0])
        beyond = (np.abs(x - self._ends) < 1e-3 * np.ptp(self._ends, axis=0)).any()
        return -np.inf if beyond and value < np.nanmin(known[: self._drawn]) - spread else value

    def suprema(self, rng: np.random.Generator) -> Array:
        """Draws from the limit law of the largest Q in the identified set (Bugni, 2010)."""
        near = np.flatnonzero(self.values <= self.least + self.kappa**2)
        estimator, columns, places = self.block.covariance_estimator, [], []
        best = self._standardized(self.points[self.values.argmin()])
        setting = estimator.tune(best)
        # The extreme points, which came last, come first.
        for i in [*near[near >= self._drawn][::-1], *rng.permutation(near[near < self._drawn])[:300]]:
            rows, t = self._standardized(self.points[i]), self.t(self.points[i][None])[0]
            long_run = np.sqrt(np.abs((rows * estimator.smooth(rows, setting)).mean(axis=0)))
            if len(binding := np.flatnonzero(self.block.is_equality | (t <= self.kappa * long_run))):
                columns.append(rows[:, binding])
                places.append(binding)
            if sum(map(len, places)) > _MOST_COLUMNS or len(places) > 60 * self.space.size:
                break
        if not places:
            return np.zeros(1)
        stacked = np.hstack(columns)
        root = linalg.root(stacked.T @ estimator.smooth(stacked, setting) / self.nobs)
        root = root[np.linalg.norm(root, axis=1) > 1e-5]
        squares = self.squares(rng.standard_normal((4000, len(root))) @ root, np.concatenate(places))
        return np.add.reduceat(squares, np.cumsum([0, *map(len, places[:-1])]), axis=1).max(axis=1)

    def _standardized(self, x: Array) -> Array:
        rows = self.rows(x[None])[0]
        rows = rows - rows[0]  # a constant then has no variance, rather than rounding error
        return (rows - rows.mean(axis=0)) / np.maximum(rows.std(axis=0), 1e-300)

    @property
    def estimate_level(self) -> float:
        """Where Q is least only on a curve or at a point, a tenth of a standard error gives the set some body."""
        return self.least + (0.01 if self.least > 0 or self.block.is_equality.any() else 0.0)

    def confidence_level(self, prob: float, rng: np.random.Generator) -> float:
        """It is measured from the least Q, so that moments which barely fit do not pass for precision."""
        suprema = self.suprema(rng)
        if self.least > np.quantile(suprema, 0.99):
            misses = self.squares(self.t(self.points[[self.values.argmin()]])[0])
            message = infeasible(self.block.label, self.block.statistics, misses)
            if self.least > 2 * suprema.max():
                raise InputError(f"{message} The identified set is empty.")
            warn(f"{message} The data reject the moments at the 1% level.", IdentificationWarning)
        return max(self.least + float(np.quantile(suprema, prob)), self.estimate_level)


def infeasible(label: str, names: Sequence[str], misses: Array) -> str:
    violated = [names[j] for j in np.argsort(-misses) if misses[j] > 0.1 * misses.max()]
    return (
        f"{label}: no parameter value satisfies {quoted(violated)}; the best one misses by {np.sqrt(misses.max()):.3g} "
        "standard errors. Check their signs, or widen the priors."
    )
