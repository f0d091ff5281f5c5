"""The first step of a block whose evaluations are remembered: a model-based search, which needs few of them."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._blocks.criterion import Term
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.first_step.search import RENEWALS, SETTLED_FACTOR, Search
from pymc_indirect._blocks.survey.allowance import FIT_UNITS
from pymc_indirect._blocks.survey.survey import CUT_SHORT, Survey, can_be_surveyed
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.model_based.exploration import FINAL_TOLERANCE, Exploration, to_full_precision
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning, InputError

_FEWEST_WORKING = 4
"""Starting points are drawn until so many work; under a budget, until one does."""

_EXPLORATIONS = 3
"""A better optimum changes the variances, and with them the criterion, which is then explored again."""

_FAR = 3
"""A first step that stopped this many standard errors short of an optimum gives a doubtful Sigma."""


def search_for(block: Quadratic, space: Space, partners: Sequence[Term] = (), with_rest: bool = False) -> Search:
    blocks = [block, *(term.block for term in partners)]
    return (EconomicalSearch if can_be_surveyed(blocks, space) else Search)(block, space, partners, with_rest)


def with_second_opinion(search: Search, optimum: Optimum) -> tuple[Search, Optimum]:
    """Without a budget, a doubtful result is checked by the search that spares no evaluations.

    Under a diffuse prior, the few starts of an economical search may all lie where the model degenerates.
    """
    if not isinstance(search, EconomicalSearch) or search.budgeted or search.jagged or search.is_credible(optimum):
        return search, optimum
    thorough = Search(search.block, search.space)
    thorough.evaluate_starts()
    second = thorough.solve()
    if not thorough.is_credible(second):
        return search, optimum
    search.survey.keep_as_first_step(np.vstack([thorough.starts, second.x]))
    return thorough, second


class EconomicalSearch(Search):
    def __init__(self, block: Quadratic, space: Space, partners: Sequence[Term] = (), with_rest: bool = False) -> None:
        super().__init__(block, space, partners, with_rest)
        self.survey = Survey([block, *(term.block for term in partners)], space)
        self.budgeted = self.survey.budgeted
        self._limit = np.inf
        self._rng = np.random.default_rng(0)
        if self.budgeted:
            self._check_budget()
        if self._fixed_weights is None and not block.covariance_varies:
            # The final weights are known already, and a search under them serves the fit as it stands.
            self._fixed_weights = self._weights_for(self._sigma(space.initial_point))

    def _check_budget(self) -> None:
        label, allowance = self.block.label, self.survey.allowance
        self.space.require_continuous(f"{label}: a budget")
        if self.block.quadratic_options.continuously_updated:
            raise InputError(f'{label}: weights="cue" needs a new Sigma at every point, which no budget allows.')
        if allowance.budget < allowance.least_budget:
            raise InputError(
                f"{label}: budget must be at least {allowance.least_budget} for {allowance.size} parameters, not "
                f"{allowance.budget}. A fit typically needs {FIT_UNITS * allowance.unit}."
            )

    def evaluate_starts(self) -> None:
        survey = self.survey
        self._points, sampled = survey.known(with_adopted=True)
        self._sampled = int(sampled.sum())
        room = survey.allowance.for_first_step(survey.room) if self.block.covariance_varies else survey.room
        self._limit = len(self._points) + room
        self._start_count = wanted = survey.allowance.starts
        for _ in range(self.PRIOR_ROUNDS):
            if (missing := self._start_count - len(self._points)) > 0:
                new = survey.new_starts(missing, self._rng, initial=not len(self._points))
                self._points = np.vstack([self._points, new])
            values = self.criterion.standardized(self._points)
            works = ~np.isnan(values[:, 0])
            if works.sum() >= (1 if self.budgeted else _FEWEST_WORKING):
                break
            self._start_count = len(self._points) + wanted
        self._take_starts(self._points[works], values[works])

    def solve(self) -> Optimum:
        self._renew_variances(self.starts[self.start_order[0]])
        for _ in range(_EXPLORATIONS):
            exploration = self._settled()
            best = exploration.optima[0]
            self.survey.explore(exploration, self._start_count, self._sampled)
            exploration.persist(self.survey.more_starts(self._rng))
            self._note(exploration)
            if not self.block.covariance_varies or exploration.archive.distances(best, exploration.optima[0].x) < _FAR:
                break
        # Weights that will change make a precise optimum useless, and a jagged one is left to the fit.
        is_final = self._fixed_weights is not None and not self.jagged
        optimum = (exploration.finish(FINAL_TOLERANCE) if is_final else exploration.optima)[0]
        self._note(exploration)
        if self.budgeted:
            self.block.set(CUT_SHORT, not optimum.converged or not exploration.archive.room)
            self._warn_if_far(exploration, optimum)
            return optimum

        if not self.jagged and (is_final or self.criterion.rest or self.partners):
            optimum = to_full_precision(self.criterion.objective(), optimum)
        elif not self.jagged:
            optimum = self.descend(optimum.x) or exploration.optima[0]
        self.survey.keep_as_first_step(np.vstack([self._points, optimum.x]))
        return optimum

    def _descended(self, *, test_jumps: bool) -> Exploration:
        """From the best point so far, under the present weights."""
        room = max(self._limit - len(self._points), 0)
        archive = self.survey.archive(self.criterion.objective(), self._points, room)
        if not np.isfinite(archive.values).any():
            raise InputError(f"{self.block.label}: the model has zero density at every starting point.")
        exploration = Exploration(archive, jagged=self.jagged)
        exploration.descend_from_best(test_jumps=test_jumps)
        self._note(exploration)
        return exploration

    def _note(self, exploration: Exploration) -> None:
        self._points = exploration.archive.points
        self._optima_seen += [optimum.x for optimum in exploration.optima]
        self.jagged = exploration.jagged

    def _settled(self) -> Exploration:
        """The variances so far came from a prior draw. Renew them until they are those near the estimate."""
        for _ in range(RENEWALS):
            self.jagged = False  # what counts as a jump depends on the variances
            exploration = self._descended(test_jumps=True)
            if not self.block.covariance_varies:
                return exploration
            old_sd = self.sd
            self._renew_variances(exploration.optima[0].x)
            if np.abs(np.log(self.sd / old_sd)).max() < np.log(SETTLED_FACTOR):
                break
        return self._descended(test_jumps=False)

    def _warn_if_far(self, exploration: Exploration, optimum: Optimum) -> None:
        archive = exploration.archive
        basis = linalg.orthonormal_columns(archive.whiten @ optimum.jacobian)
        distance = np.linalg.norm(basis.T @ archive.whiten @ optimum.standardized)
        if self.block.covariance_varies and not optimum.converged and distance > _FAR:
            warn(
                f"{self.block.label}: the budget ran out about {distance:.0f} standard errors from the first-step "
                f"estimate, so Sigma is simulated at the wrong place. {self.survey.allowance.advice(FIT_UNITS)}",
                ConvergenceWarning,
            )

    def unit_steps(self, optimum: Optimum) -> Array:
        """From the model's slopes, which cost nothing."""
        box = self.space.box
        steps = 1 / np.maximum(np.linalg.norm(optimum.jacobian, axis=0), 1 / box.scale)
        return np.minimum(steps, np.maximum(*box.room(optimum.x)))

    def _polish(self, x: Array) -> Optimum:
        if not self.budgeted:
            return super()._polish(x)
        return self._descended(test_jumps=False).optima[0]
