"""The search behind a first step, which learns the statistics' scales and smoothness as it goes.

Unless the weights are fixed, it minimises under inverse variances. Those depend on the parameters, so it alternates
between descending and renewing them. Distances and tolerances are in standard errors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from pymc_indirect._blocks.criterion import Criterion, Term, covariance_at, rest_of_model
from pymc_indirect._blocks.description import Quadratic, among_targets, has_fixed_weights, targets
from pymc_indirect._blocks.given_values import SLOPES, GivenValues, calls_for_slopes, keep_slopes
from pymc_indirect._blocks.shared_sample import added_variance, covariance_with_given
from pymc_indirect._blocks.survey.allowance import FIT_UNITS
from pymc_indirect._blocks.survey.stand_in import StandIn, promising_ends, really_jumps
from pymc_indirect._blocks.survey.survey import CUT_SHORT, Survey
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.descents import polish
from pymc_indirect._numerics.optimize.estimate import descend_near
from pymc_indirect._numerics.optimize.least_squares import levenberg_marquardt
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.search import Search, Tally
from pymc_indirect._numerics.optimize.tolerances import APPROXIMATE, FULL_PRECISION, NEGLIGIBLE_EFFECT, SEPARATE_OPTIMA
from pymc_indirect._typing import Array
from pymc_indirect._weights import weights_from_covariance
from pymc_indirect.errors import ConvergenceWarning, InputError

_LINEAR_STARTS = 4
"""Linear moments need no starts, except to show which parameters have no effect."""

_GOOD_START_QUANTILE = 0.2
"""Until a statistic's variance is known, its scale is this quantile of its misses at the starting points."""

# The variances are renewed, up to so many times, until none changes by more than a factor.
_RENEWALS = 8
_SETTLED_FACTOR = 3

_EXPLORATIONS = 3
"""A better optimum changes the variances, and with them the criterion, which is then explored again."""

# A local descent renews the variances after each of its first few steps, and after that less often.
_LOCAL_RENEWALS = 12
_SINGLE_STEP_RENEWALS = 4
_LATER_ITERATIONS = 6
_LOCAL_TOLERANCE = 1e-4

# It has settled when a renewal moves it less than this; or after a global search, whose path is arbitrary, than that.
_SETTLED_DISTANCE = 3e-3
_SETTLED_AFTER_SEARCH = 3e-4

# Iterated weights end when the estimate moves less than this. Each round on a jagged criterion is dear and noisy.
_WEIGHT_ITERATIONS = 200
_JAGGED_WEIGHT_ITERATIONS = 8
_ITERATED_TOLERANCE = 1e-6
_JAGGED_ITERATED_TOLERANCE = 0.3

_ROUGH_RANK_TOLERANCE = 1e-4
"""The search's Jacobian is from forward differences, which are less precise than the central ones of a fit."""

_COMPETING_GAP = 100
"""With other data, another optimum could be the best if its sum of squares is within this of it."""


class FirstStep:
    """One block's first step over ``space``; with ``partners`` and ``with_rest``, together with the rest of the model.

    Attributes
    ----------
    size
        The number of the block's own statistics, which come first in t.
    sd
        Their current standard deviations.
    starts
        After :meth:`evaluate_starts`, the starting points that work, best first.
    unscaled
        The criterion whose t is sqrt(n) g.
    """

    def __init__(self, block: Quadratic, space: Space, partners: Sequence[Term] = (), with_rest: bool = False) -> None:
        self.block = block
        self.space = space
        self.partners = list(partners)
        self.survey = Survey([block, *(term.block for term in partners)], space)
        self.size = len(block.statistics)
        self.jagged = bool(space.discrete)
        self.sd = np.ones(self.size)
        rest = rest_of_model(space, priors=False) if with_rest else None
        self.criterion = Criterion(space, [Term(block, np.eye(self.size), self.sd), *partners], rest)
        self.unscaled = self.criterion
        self._archive: Archive | None = None
        self._stand_in: StandIn | None = None
        self._is_exploring = False
        self._others: list[Optimum] = []
        self._rng = np.random.default_rng(0)
        self._constant_sigma: Array | None = None
        if self.survey.budgeted:
            self._check_budget()

        self._fixed_weights: Array | None = None
        if has_fixed_weights(block):
            self._fixed_weights = block.get("weights")
        elif block.has("first_weights"):
            self._fixed_weights = block.get("first_weights")
        elif not block.covariance_varies:
            # The final weights are known already, and a search under them serves the fit as it stands.
            self._fixed_weights = self._weights_for(self._sigma(space.initial_point))

    @property
    def objective(self) -> Objective:
        """That of any stand-in while the search explores, and otherwise the real one."""
        if self._stand_in is None:
            return self.survey.objective(self.criterion.objective(self.jagged))
        of_criterion = self._stand_in.objective if self._is_exploring else self._stand_in.real_objective
        return of_criterion(self.criterion, self.jagged)

    def _check_budget(self) -> None:
        label, allowance = self.block.label, self.survey.allowance
        self.space.require_continuous(f"{label}: a budget")
        if self.block.quadratic_options.continuously_updated:
            raise InputError(f'{label}: weights="cue" needs a new Sigma at every point, which no budget allows.')
        if allowance.budget < (least := allowance.least_budget + calls_for_slopes(self.block)):
            raise InputError(
                f"{label}: budget must be at least {least} for {allowance.size} parameters, not "
                f"{allowance.budget}. A fit typically needs {FIT_UNITS * allowance.unit}."
            )

    def evaluate_starts(self) -> None:
        stand_in = None if self.partners else StandIn.of(self.criterion, self.survey)
        if stand_in is not None and stand_in.linear is not None:
            self._renew_variances(stand_in.linear.anchor)  # so that what is concentrated out does not depend on units
        self._stand_in, self._is_exploring = stand_in, stand_in is not None
        if self._is_linear:
            self.starts = self.space.prior_sample[:_LINEAR_STARTS]
        else:
            self._evaluate_starts()

    @property
    def _is_linear(self) -> bool:
        return self._is_exploring and not self.objective.active.any()

    @property
    def _search_survey(self) -> Survey:
        return self.survey.of_coordinates(self.objective.active) if self._is_exploring else self.survey

    def _evaluate_starts(self) -> None:
        survey = self._search_survey
        room = survey.room - calls_for_slopes(self.block)
        if self.block.covariance_varies or GivenValues.of(self.block).uncertain.any():  # the fit has other weights
            room = survey.allowance.for_first_step(room)
        archive = self._archive = survey.archive(self.objective, self._rng, room=room, with_adopted=True)
        works = np.isfinite(archive.values)
        if not np.isfinite(archive.standardized).any():
            raise InputError(
                f"{self.block.label}: its statistics are NaN or infinite at the initial point and at all "
                f"{len(archive)} prior draws tried. Narrow the priors to where the model works."
            )
        if not works.any():
            raise InputError(f"{self.block.label}: the model has zero density at every starting point.")
        misses = np.abs(archive.standardized[works, : self.size]) * self.sd
        # Ranks compare the starts before the statistics' scales are known.
        order = np.argsort(rankdata(misses, axis=0).sum(axis=1), kind="stable")
        self.starts = archive.points[works][order]
        self._reweight(np.diag(np.quantile(misses, _GOOD_START_QUANTILE, axis=0) ** 2), self._fixed_weights)

    def _sigma(self, x: Array, *, rough: bool = False) -> Array:
        if self._constant_sigma is not None:
            return self._constant_sigma
        whole = covariance_at(self.block, self.space, x, rough=rough, whole=True)
        sigma = among_targets(self.block, whole)
        if self.block.has("whole covariance") and not (rough and self.block.covariance_varies):
            self.block.set("whole covariance", whole)
        if not self.block.covariance_varies:
            self._constant_sigma = sigma
        return sigma

    def _reweight(self, sigma: Array, weights: Array | None) -> Array:
        """Standardise by ``sigma``, and weight by ``weights`` or else inverse variances. Returns the factors on t."""
        variances, old_sd = np.diag(sigma), self.sd
        usable = np.isfinite(variances) & (variances > 0)
        self.sd = np.where(usable, np.sqrt(np.abs(variances)), old_sd)
        term = Term(self.block, np.diag(self.sd**-2.0) if weights is None else weights, self.sd)
        self.criterion = self.criterion.with_terms([term, *self.partners])
        factors = np.concatenate([old_sd / self.sd, np.ones(self.criterion.size - self.size)])
        if self._archive is not None:
            standardized = self._archive.standardized * factors
            if self._stand_in is not None and self._is_exploring:
                standardized = self._stand_in.reweighted(self.criterion, standardized)
            self._archive.reweight(self.objective, standardized)
        return factors

    def _renew_variances(self, x: Array) -> Array:
        completed = self._completed(x)
        return self._reweight(self._sigma(x if completed is None else completed, rough=True), self._fixed_weights)

    def _completed(self, x: Array) -> Array | None:
        """The point of the real objective that one of the search stands for."""
        return self._stand_in.completed(self.criterion, x) if self._stand_in and self._is_exploring else x

    def solve(self) -> Optimum:
        """The global minimum under the first-step weights."""
        if self._stand_in is not None:
            if (optimum := self._solve_by_stand_in(self._stand_in)) is not None:
                return optimum
            self._stand_in, self._is_exploring, self._archive = None, False, None
            self.jagged = bool(self.space.discrete)
            self._evaluate_starts()

        survey = self.survey
        with self.criterion.searching():
            search = self._explored()
            # Weights that will change make a precise optimum useless, and a jagged one is left to the fit.
            is_final = self._fixed_weights is not None or self.criterion.rest is not None or self.partners
            feeds_weights = self.block.covariance_varies and not has_fixed_weights(self.block)
            tolerance = APPROXIMATE if survey.costly and not feeds_weights else FULL_PRECISION
            optimum = search.finish(tolerance) if is_final and not self.jagged else search.best
        self._others = search.optima[1:]
        survey.keep_as_first_step(search.archive.points, search.tally())
        if survey.budgeted:
            self.block.set(CUT_SHORT, not optimum.at_rest or not search.archive.room)
            self._warn_if_far(optimum)
        elif not (is_final or self.jagged or optimum.blocked):
            self._archive = None
            return self.descend(optimum.x, _SETTLED_AFTER_SEARCH) or optimum
        return optimum

    def _explored(self) -> Search:
        survey = self._search_survey
        self._renew_variances(self.starts[0])
        earlier = survey.earlier_optima()
        for _ in range(_EXPLORATIONS):
            search = self._settled()
            first = search.best
            survey.explore(search, earlier)
            self.jagged = search.objective.jagged
            if not self.block.covariance_varies or search.objective.distance(first, search.best.x) < SEPARATE_OPTIMA:
                break
            earlier = search.tally() if survey.costly else None
        return search

    def _solve_by_stand_in(self, stand_in: StandIn) -> Optimum | None:
        """None if it has misled."""
        with self.criterion.searching():
            x = self._completed(self.starts[0]) if self._is_linear else self._best_of_stand_in(stand_in)
            self._is_exploring, self._archive = False, None
            if x is None:
                return None
            if self.jagged:
                self._renew_variances(x)
                self.jagged = really_jumps(self.objective, x)
            optimum = self.descend_jagged(x) if self.jagged else self.descend(x, _SETTLED_AFTER_SEARCH)
        if optimum is None or stand_in.has_misled(self.objective, optimum, at_wall=optimum.blocked):
            return None
        return optimum

    def _best_of_stand_in(self, stand_in: StandIn) -> Array | None:
        search = self._explored()
        best = self._completed(promising_ends(search)[0])
        completed = [self._completed(optimum.x) for optimum in search.optima]
        pairs = zip(search.optima, completed, strict=True)
        optima = [optimum if x is None else replace(optimum, x=x) for optimum, x in pairs]
        self._others = optima[1:]
        tally = Tally(np.array([optimum.x for optimum in optima]), search.tally().arrivals)
        self.survey.keep_as_first_step(stand_in.evaluated(self.criterion, search.archive.points), tally)
        return best

    def _descended(self, *, test_jumps: bool) -> Search:
        """From the best point so far, under the present weights."""
        assert self._archive is not None
        search = Search(
            self._archive, self._search_survey.drawing(self._archive.objective, self._rng), test_jumps=test_jumps
        )
        search.descend_from_best()
        self.jagged = search.objective.jagged
        return search

    def _settled(self) -> Search:
        """The variances so far came from elsewhere. Renew them until they are those near the best optimum."""
        for _ in range(_RENEWALS):
            search = self._descended(test_jumps=True)
            if not self.block.covariance_varies:
                return search
            was_jagged, self.jagged = self.jagged, bool(self.space.discrete)  # what is a jump depends on the variances
            if np.abs(np.log(self._renew_variances(search.best.x))).max() < np.log(_SETTLED_FACTOR):
                break
        self.jagged = was_jagged
        search.archive.objective = self.objective
        settled = self._descended(test_jumps=False)
        settled.test_jumps = search.test_jumps  # for any better optimum that is yet to come
        return settled

    def _warn_if_far(self, optimum: Optimum) -> None:
        whiten = self.objective.whiten
        basis = linalg.orthonormal_columns(whiten @ optimum.jacobian)
        distance = np.linalg.norm(basis.T @ whiten @ optimum.standardized)
        if self.block.covariance_varies and not (optimum.at_rest or optimum.blocked) and distance > SEPARATE_OPTIMA:
            warn(
                f"{self.block.label}: the budget ran out about {distance:.0f} standard errors from the first-step "
                f"estimate, so Sigma is estimated at the wrong place. {self.survey.allowance.advice(FIT_UNITS)}",
                ConvergenceWarning,
            )

    def descend(self, x: Array, settled: float = _SETTLED_DISTANCE) -> Optimum | None:
        """A local first step; None if the model fails on the way.

        The variances are renewed until they are those at the estimate, so the result does not depend on ``x``.
        """
        optimum: Optimum | None = None
        for renewal in range(_LOCAL_RENEWALS):
            factors = self._renew_variances(x)
            objective = self.objective
            if optimum is None:
                t, jacobian = objective.at(x)[0], None
            else:
                t, jacobian = optimum.standardized * factors, optimum.jacobian * factors[:, None]
            if not np.isfinite(t).all():
                return None
            if self._fixed_weights is not None:
                return levenberg_marquardt(objective, x, tolerance=FULL_PRECISION, near=True)

            iterations = 1 if renewal < _SINGLE_STEP_RENEWALS else _LATER_ITERATIONS
            optimum = levenberg_marquardt(
                objective, x, tolerance=_LOCAL_TOLERANCE, iterations=iterations, known_at_start=(t, jacobian), near=True
            )
            if optimum.blocked or objective.distance(optimum, x) < settled:
                return replace(optimum, at_rest=not optimum.blocked)
            x = optimum.x
        return optimum

    def descend_jagged(self, x: Array) -> Optimum | None:
        """The same on a jagged criterion, where one renewal at the estimate is all that can be resolved."""
        self.jagged = True
        self._archive = Archive(self.objective, x[None])
        if not np.isfinite(self._archive.values[0]):
            return None
        for _ in range(2):
            self._renew_variances(x)
            optimum = descend_near(self._archive, x)
            x = optimum.x
        return optimum

    def unit_steps(self, optimum: Optimum) -> Array:
        """Under a budget they come from the search's slopes, which cost nothing."""
        return self.objective.unit_steps(
            optimum.x, optimum.standardized, optimum.jacobian, measure=not self.survey.costly
        )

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
        if not self.identifies(optimum) or (effects[in_graph] < NEGLIGIBLE_EFFECT).any():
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
        limit = optimum.standardized @ optimum.standardized + _COMPETING_GAP
        others = [other for other in self._others if self.objective.distance(optimum, other.x) > SEPARATE_OPTIMA]
        return any(other.standardized @ other.standardized < limit for other in others)

    def _with_given(self, x: Array, sigma: Array) -> Array:
        """Sigma with what the errors in given values add to it."""
        block, given = self.block, GivenValues.of(self.block)
        keep_slopes(block, self.space, x, jagged=self.jagged)
        if not given.uncertain.any():
            return sigma
        slopes = np.sqrt(block.nobs) * block.get(SLOPES)[targets(block)]
        cross = covariance_with_given(block, self.space, x, given, sigma, targets(block))
        return sigma + added_variance(slopes, given.covariance, cross)

    def weights_and_covariance(self, optimum: Optimum) -> tuple[Array, Array, Array]:
        """The block's W and Sigma from the first-step ``optimum``, and Sigma with the given values' errors.

        Iterated weights are iterated here.
        """
        block = self.block
        is_rough = self.jagged or self.survey.budgeted
        tolerance = _JAGGED_ITERATED_TOLERANCE if is_rough else _ITERATED_TOLERANCE
        for _ in range(_JAGGED_WEIGHT_ITERATIONS if is_rough else _WEIGHT_ITERATIONS):
            sigma = self._sigma(optimum.x)
            if not np.isfinite(sigma).all():
                raise InputError(f"{block.label}: the covariance of its statistics is not finite at the first step.")
            total = self._with_given(optimum.x, sigma)
            if has_fixed_weights(block):
                return block.get("weights"), sigma, total
            weights = self._weights_for(total)
            if block.weighting != "iterated" or not block.covariance_varies:
                return weights, sigma, total

            self._reweight(sigma, weights)
            previous = optimum.x
            optimum = self._descended(test_jumps=False).best if is_rough else polish(self.objective, previous)
            moved = self.objective.distance(optimum, previous)
            if moved < tolerance:
                return weights, sigma, total
        warn(
            f"{block.label}: iterated weights did not settle; the last step moved the estimate by "
            f'{moved:.2g} standard errors. The weights are still valid; "optimal" is cheaper.',
            ConvergenceWarning,
        )
        return weights, sigma, total
