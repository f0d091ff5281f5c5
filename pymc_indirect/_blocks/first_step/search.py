"""The search behind a first step, which learns the statistics' scales and smoothness as it goes.

Unless the weights are fixed, it minimises under inverse variances. Those depend on the parameters, so it alternates
between descending and renewing them. Distances and tolerances are in standard errors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from pymc_indirect._blocks.criterion import Criterion, Term, covariance_at, rest_of_model
from pymc_indirect._blocks.description import Quadratic, has_fixed_weights
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.starts import starting_points
from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.least_squares import levenberg_marquardt
from pymc_indirect._numerics.optimize.model_based.rescue import with_rescue
from pymc_indirect._numerics.optimize.multistart import DEFAULT_STARTS, FULL_PRECISION, JAGGED_TOLERANCE
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._typing import Array
from pymc_indirect._weights import weights_from_covariance
from pymc_indirect.errors import ConvergenceWarning, InputError

_GOOD_START_QUANTILE = 0.2
"""Until a statistic's variance is known, its scale is this quantile of its misses at the starting points."""

# The variances of a global search are renewed until none changes by more than the first factor. If they change relative
# to each other by more than the second, the optima are others, and the search is repeated.
RENEWALS = 8
SETTLED_FACTOR = 3
_NEW_LANDSCAPE_FACTOR = 30
_ROUGH_TOLERANCE = 1e-2

# Under renewed variances, so many of the best optima are compared again, by short descents.
_OPTIMA_COMPARED = 4
_COMPARISON_TOLERANCE = 0.05
_COMPARISON_ITERATIONS = 10

# A local descent renews the variances after each of its first few steps, and after that less often.
_LOCAL_RENEWALS = 12
_SINGLE_STEP_RENEWALS = 4
_LATER_ITERATIONS = 6
_LOCAL_TOLERANCE = 1e-4
_SETTLED_DISTANCE = 3e-3
_JAGGED_ITERATIONS = 20

# Iterated weights end when the estimate moves less than this. Each round on a jagged criterion is dear and noisy.
_WEIGHT_ITERATIONS = 200
_JAGGED_WEIGHT_ITERATIONS = 8
_ITERATED_TOLERANCE = 1e-6
_JAGGED_ITERATED_TOLERANCE = 0.3

_NEGLIGIBLE_EFFECT = 0.01
"""Of a parameter on the statistics, in standard errors over its prior's spread."""

_ROUGH_RANK_TOLERANCE = 1e-4
"""The search's Jacobian is from forward differences, which are less precise than the central ones of a fit."""

# Another optimum competes if it is this far away, and its sum of squares is within this of the best.
_SEPARATE_DISTANCE = 3
_COMPETING_GAP = 100


class Search:
    """One block's first step over ``space``; with ``partners`` and ``with_rest``, together with the rest of the model.

    Attributes
    ----------
    size
        The number of the block's own statistics, which come first in t.
    sd
        Their current standard deviations.
    starts, at_starts
        After :meth:`evaluate_starts`, the starting points that work, and sqrt(n) g there.
    start_order
        Their positions, best first.
    unscaled
        The criterion whose t is sqrt(n) g.
    """

    PRIOR_ROUNDS = 10
    """While most of the prior fails, starting points are drawn up to this many times."""

    budgeted = False

    def __init__(self, block: Quadratic, space: Space, partners: Sequence[Term] = (), with_rest: bool = False) -> None:
        self.block = block
        self.space = space
        self.partners = list(partners)
        self.size = len(block.statistics)
        self.jagged = bool(space.discrete)
        self.sd = np.ones(self.size)
        rest = rest_of_model(space, priors=False) if with_rest else None
        self.criterion = Criterion(space, [Term(block, np.eye(self.size), self.sd), *partners], rest)
        self.unscaled = self.criterion
        self._constant_sigma: Array | None = None
        self._optima_seen: list[Array] = []
        self._fixed_weights: Array | None = None
        if has_fixed_weights(block):
            self._fixed_weights = block.get("weights")
        elif block.has("first_weights"):
            self._fixed_weights = block.get("first_weights")

    def evaluate_starts(self) -> None:
        rng = np.random.default_rng(0)
        starts = np.empty((0, self.space.size))
        at_starts = np.empty((0, self.criterion.size))
        for _ in range(self.PRIOR_ROUNDS):
            points = starting_points(self.space, rng)
            values = self.criterion.standardized(points)
            works = ~np.isnan(values[:, 0])
            starts = np.vstack([starts, points[works]])
            at_starts = np.vstack([at_starts, values[works]])
            if len(starts) >= DEFAULT_STARTS:
                break
        self._take_starts(starts, at_starts)

    def _take_starts(self, starts: Array, at_starts: Array) -> None:
        if not len(starts):
            raise InputError(
                f"{self.block.label}: its statistics are NaN or infinite at the initial point and at all "
                f"{self.criterion.counts.evaluations} prior draws tried. Narrow the priors to where the model works."
            )
        self.starts = starts
        self.at_starts = at_starts
        misses = np.abs(at_starts[:, : self.size])
        # Ranks compare the starts before the statistics' scales are known.
        self.start_order = np.argsort(rankdata(misses, axis=0).sum(axis=1), kind="stable")
        self.sd = linalg.correlation(np.diag(np.quantile(misses, _GOOD_START_QUANTILE, axis=0) ** 2))[1]

    def _sigma(self, x: Array, *, rough: bool = False) -> Array:
        if self._constant_sigma is not None:
            return self._constant_sigma
        sigma = covariance_at(self.block, self.space, x, rough=rough)
        if not self.block.covariance_varies:
            self._constant_sigma = sigma
        return sigma

    def _reweight(self, sigma: Array, weights: Array | None) -> None:
        """Standardise by ``sigma``, and weight by ``weights`` or else by inverse variances."""
        variances = np.diag(sigma)
        usable = np.isfinite(variances) & (variances > 0)
        self.sd = np.where(usable, np.sqrt(np.abs(variances)), self.sd)
        term = Term(self.block, np.diag(self.sd**-2.0) if weights is None else weights, self.sd)
        self.criterion = self.criterion.with_terms([term, *self.partners])

    def _renew_variances(self, x: Array) -> None:
        self._reweight(self._sigma(x, rough=True), self._fixed_weights)

    def _test_jaggedness(self, x: Array) -> None:
        if not self.space.discrete:
            self.jagged = self.criterion.is_jagged(x)

    def solve(self) -> Optimum:
        """The global minimum under the first-step weights."""
        weights_vary = self._fixed_weights is None
        best_start = self.starts[self.start_order[0]]
        self._renew_variances(best_start)
        self._test_jaggedness(best_start)
        optima = self._local_optima()

        # The variances so far came from a prior draw. Renew them until they are those near the estimate.
        for _ in range(RENEWALS):
            start, old_sd, was_jagged = optima[0], self.sd, self.jagged
            self._renew_variances(start)
            self._test_jaggedness(start)
            log_change = np.log(self.sd / old_sd)
            turned_jagged = self.jagged and not was_jagged
            weights_shifted = weights_vary and np.ptp(log_change) > np.log(_NEW_LANDSCAPE_FACTOR)
            if turned_jagged or weights_shifted:
                optima = self._local_optima(known=optima)
            elif len(optima) > 1:
                optima = [self._best_of(optima)]
            optimum = self._refine(optima[0])
            if np.abs(log_change).max() < np.log(SETTLED_FACTOR) or optimum.distance(start) < 1:
                break
            optima = [optimum.x]

        if weights_vary and not (self.jagged or self.criterion.rest or self.partners):
            return self.descend(optimum.x) or optimum
        return optimum

    def _local_optima(self, known: Sequence[Array] = ()) -> list[Array]:
        """The distinct optima reached from the starts and from ``known`` points, best first."""
        at_starts = self.at_starts.copy()
        at_starts[:, : self.size] /= self.sd
        points = np.vstack([self.starts, *known])
        standardized = np.vstack([at_starts, self.criterion.standardized(points[len(self.starts) :])])
        objective = self.criterion.objective(self.jagged)
        with self.criterion.searching():
            found = multistart.local_optima(objective, points, objective.values(points, standardized), DEFAULT_STARTS)
            if not self.space.discrete:
                active = self.space.reaching([term.block.tensor("discrepancy") for term in self.criterion.terms])
                found = with_rescue(objective, points, found, active)
        if not found:
            raise InputError(f"{self.block.label}: the model has zero density at every starting point.")
        optima = [optimum.x for optimum in found]
        self._optima_seen += optima
        return optima

    def _best_of(self, optima: Sequence[Array]) -> Array:
        objective = self.criterion.objective(self.jagged)
        descents = [
            levenberg_marquardt(objective, x, tolerance=_COMPARISON_TOLERANCE, iterations=_COMPARISON_ITERATIONS)
            for x in optima[:_OPTIMA_COMPARED]
        ]
        return multistart.best_first(descents)[0].x

    def _refine(self, x: Array) -> Optimum:
        objective = self.criterion.objective(self.jagged)
        if self.jagged:  # any consistent estimate will do, so spare the derivative-free polish
            return levenberg_marquardt(objective, x, tolerance=JAGGED_TOLERANCE)
        return multistart.polish(objective, x, _ROUGH_TOLERANCE if self._fixed_weights is None else FULL_PRECISION)

    def descend(self, x: Array) -> Optimum | None:
        """A local first step; None if the model fails on the way.

        The variances are renewed until they are those at the estimate, so the result does not depend on ``x``.
        """
        optimum: Optimum | None = None
        for renewal in range(_LOCAL_RENEWALS):
            old_sd = self.sd
            self._renew_variances(x)
            objective = self.criterion.objective()
            if optimum is None:
                t, jacobian = objective.at(x)[0], None
            else:
                t = optimum.standardized * old_sd / self.sd
                jacobian = optimum.jacobian * (old_sd / self.sd)[:, None]
            if not np.isfinite(t).all():
                return None
            if self._fixed_weights is not None or not self.block.covariance_varies:
                return levenberg_marquardt(objective, x, tolerance=FULL_PRECISION, near=True)

            iterations = 1 if renewal < _SINGLE_STEP_RENEWALS else _LATER_ITERATIONS
            optimum = levenberg_marquardt(
                objective, x, tolerance=_LOCAL_TOLERANCE, iterations=iterations, known_at_start=(t, jacobian), near=True
            )
            moved = optimum.distance(x)
            stuck = moved == 0 and not optimum.converged
            if moved < _SETTLED_DISTANCE and not stuck:
                return replace(optimum, converged=True)
            x = optimum.x
        return optimum

    def descend_jagged(self, x: Array) -> Optimum | None:
        """The same on a jagged criterion, where one renewal at the estimate is all that can be resolved."""
        self.jagged = True
        for _ in range(2):
            self._renew_variances(x)
            objective = self.criterion.objective(jagged=True)
            if not np.isfinite(objective.at(x)[1]):
                return None
            optimum = levenberg_marquardt(objective, x, tolerance=JAGGED_TOLERANCE, iterations=_JAGGED_ITERATIONS)
            x = optimum.x
        return optimum

    def unit_steps(self, optimum: Optimum) -> Array:
        return self.criterion.unit_steps(optimum.x, optimum.standardized, None if self.jagged else optimum.jacobian)

    def _polish(self, x: Array) -> Optimum:
        return multistart.polish(self.criterion.objective(self.jagged), x)

    def _weights_for(self, sigma: Array) -> Array:
        block = self.block
        shrink = block.quadratic_options.shrink
        return weights_from_covariance(
            shrink(sigma) if shrink else sigma, block.weighting, block.statistics, block.label
        )

    def is_credible(self, optimum: Optimum) -> bool:
        """Every parameter has an effect of its own there, and the statistics are matched if none is to spare."""
        in_graph = self.space.reaching([self.block.tensor("discrepancy")])
        effects = np.linalg.norm(optimum.jacobian, axis=0) * self.space.box.scale
        if not self.identifies(optimum) or (effects[in_graph] < _NEGLIGIBLE_EFFECT).any():
            return False
        return not self.is_unmatched(float(optimum.standardized @ optimum.standardized))

    def is_unmatched(self, squared_distance: float) -> bool:
        """Whether statistics of which none is to spare still miss by more than a standard error."""
        return self.size <= self.space.size and squared_distance > 1

    def identifies(self, optimum: Optimum) -> bool:
        """The rank condition, for the coordinates on which g depends."""
        in_graph = self.space.reaching([self.block.tensor("discrepancy")])
        _, unidentified = linalg.column_space(optimum.jacobian[:, in_graph], _ROUGH_RANK_TOLERANCE)
        return not unidentified.any()

    def has_competing_optimum(self, optimum: Optimum) -> bool:
        """Whether some descent ended elsewhere with a fit that other data could make the best."""
        others = [x for x in self._optima_seen if optimum.distance(x) > _SEPARATE_DISTANCE]
        squares = (self.criterion.standardized(np.reshape(others, (-1, self.space.size))) ** 2).sum(axis=1)
        return bool((squares < optimum.standardized @ optimum.standardized + _COMPETING_GAP).any())

    def weights_and_covariance(self, optimum: Optimum) -> tuple[Array, Array]:
        """The block's W and Sigma, from the first-step ``optimum``. Iterated weights are iterated here."""
        block = self.block
        is_rough = self.jagged or self.budgeted
        tolerance = _JAGGED_ITERATED_TOLERANCE if is_rough else _ITERATED_TOLERANCE
        for _ in range(_JAGGED_WEIGHT_ITERATIONS if is_rough else _WEIGHT_ITERATIONS):
            sigma = self._sigma(optimum.x)
            if not np.isfinite(sigma).all():
                raise InputError(f"{block.label}: the covariance of its statistics is not finite at the first step.")
            if has_fixed_weights(block):
                return block.get("weights"), sigma
            weights = self._weights_for(sigma)
            if block.weighting != "iterated" or not block.covariance_varies:
                return weights, sigma

            self._reweight(sigma, weights)
            previous = optimum.x
            optimum = self._polish(previous)
            if optimum.distance(previous) < tolerance:
                return weights, sigma
        warn(
            f"{block.label}: iterated weights did not settle; the last step moved the estimate by "
            f'{optimum.distance(previous):.2g} standard errors. The weights are still valid; "optimal" is cheaper.',
            ConvergenceWarning,
        )
        return weights, sigma
