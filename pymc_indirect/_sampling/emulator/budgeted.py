"""Draws from an emulator itself, for blocks whose budget allows no exact correction.

What is left of the budget trains one emulator, as a chain of the exact sampler does. Each round first predicts its new
points and then learns them, so the last round measures the accuracy of an emulator that is a little worse than the
final.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_indirect._blocks.survey.allowance import SAMPLE_UNITS, Allowance
from pymc_indirect._graph.state import cached
from pymc_indirect._messages import warn
from pymc_indirect._numerics.bounds import Unconstrained
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._runtime.progress import Report
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._sampling.emulator.accuracy import FEWEST_POINTS, NEGLIGIBLE, Accuracy, influence_of
from pymc_indirect._sampling.emulator.chain import Chain, largest_batch, points_per_round
from pymc_indirect._sampling.emulator.sampler import WARMUP, EmulatorDraws
from pymc_indirect._sampling.emulator.support import Support
from pymc_indirect._sampling.emulator.target import Mode
from pymc_indirect._sampling.emulator.tempering import effective_share, independence_chain, resample
from pymc_indirect._sampling.emulator.wall import Wall
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning

_RESERVE = 0.08
"""The share of the budget that is kept for remote mass, and otherwise for later checks."""

_LEFT_OUT_MASS = 1e-4
"""An evaluation has mass if it lies in the region that would hold all but this share of a normal density."""

_OUTPOST_ROUNDS = 3

# A first design comes from the Laplace approximations at this tempering. The rounds after it have these, by their
# number. A round needs some points, and some for each coordinate; and in many coordinates it takes seconds.
_DESIGN_POWER = 0.4
_POWERS = {1: (1.0,), 2: (1.0, 1.0), 3: (0.4, 1.0, 1.0), 4: (0.4, 1.0, 1.0, 1.0)}
_SMALLEST_ROUND = 20
_SMALLEST_ROUND_UNITS = 5
_MOST_COORDINATES_FOR_MANY = 10
_FEW_ROUNDS = 2

# Under a generous budget a round is at most this many times the exact sampler's, and rounds go on until the accuracy is
# negligible.
_LARGEST_ROUND = 2
_MOST_EXTRA_ROUNDS = 6


_TYPICAL_QUANTILE = 0.01
_HELD_OUT_SHARE = 4
"""Without new points, one in so many of the old ones that are as likely as most draws is predicted from the others."""

_TRIAL_DRAWS = 4000
"""The final particles are resampled from so many proposals, which reach the far end of a curved ridge."""

_MOST_DETAILED = 6
"""Beyond this many coordinates, the final proposal is fitted in no more detail than a round's."""


class BudgetedChain(Chain):
    """Starts from the evaluated ``points``, of which an earlier emulator asked for those in the mask ``sampled``."""

    def __init__(self, posterior: Posterior, modes: Sequence[Mode], points: Array, sampled: Array) -> None:
        self._points = posterior.space.unconstrained.forward(points)
        self._residuals = posterior.criterion.standardized(points) @ posterior.criterion.root.T
        # No correction follows, so even far points are kept: they refute the false modes of an extrapolation.
        self._proposed = np.ones(len(points), dtype=bool)
        self._sampled = np.flatnonzero(sampled)
        self._to_parameters = posterior.space.unconstrained.backward
        box, active = posterior.space.box, posterior.target.active
        self._to_active_parameters = Unconstrained(box.lower[active], box.upper[active]).backward
        self._jagged = posterior.problem.jagged
        self._backing: Support | None = None
        self._wall: Wall | None = None
        self._fitted_to: tuple[int, float] | None = None
        self.check = Accuracy()
        super().__init__(posterior.target, modes, np.random.default_rng(0))  # evaluations do not depend on the seed
        self._final_detail = 2 if len(self.target.active) <= _MOST_DETAILED else 1

    def _first_design(self) -> None:
        pass

    def _refit(self, power: float) -> None:
        if self._fitted_to != (len(self._points), power):
            self._emulator = self._fit_emulator(power, self._to_active_parameters)
            self._fitted_to = len(self._points), power
            self._wall = Wall.beside_best(
                self._to_parameters(self._points),
                self.target.log_density(self._points, self._residuals),
                np.isnan(self._residuals[:, 0]),
            )

    def copy(self) -> "BudgetedChain":
        other = copy.copy(self)
        other.target = self.target
        other._backing = None
        return other

    def spend(self, evaluations: int) -> None:
        size, regions = int(self.target.active.sum()), len(self._centres)
        most_rounds = max(_POWERS) if size <= _MOST_COORDINATES_FOR_MANY else _FEW_ROUNDS
        parts = int(
            np.clip(evaluations // max(_SMALLEST_ROUND, _SMALLEST_ROUND_UNITS * (size + 1)), 1, most_rounds + 1)
        )
        each = min(evaluations // parts, _LARGEST_ROUND * points_per_round(size) * regions)
        self._batch = largest_batch(each, regions)
        self._particles = max(self._particles, self._batch)
        if self._batch < FEWEST_POINTS:
            return
        if parts > 1:
            points = self._laplace(_DESIGN_POWER).draw(each, self.rng)
            self.learn(points, self.target.residuals(points))

        powers = _POWERS[max(parts - 1, 1)]
        extra_rounds = min(evaluations // each - parts, _MOST_EXTRA_ROUNDS)
        for number, power in enumerate([*powers, *[1.0] * extra_rounds], 1):
            # Earlier rounds explore wherever the emulator has mass. The last ones check the density that will be drawn.
            self._backing = self._support() if number >= len(powers) else None
            self._round(power)
            self._backing = None
            if number >= len(powers):
                trials, errors = self.last_trial
                self.check = Accuracy.of(errors, self._standardized(trials), jagged=self._jagged)
            if self.check.is_negligible:
                break

    def _standardized(self, points: Array) -> Array:
        """The coordinates that the blocks see, in standard deviations of the draws."""
        active, typical = self.target.active, self.last_particles
        return (points - typical.mean(axis=0))[:, active] / typical.std(axis=0)[active]

    def visit_outposts(self, evaluations: int) -> None:
        """Evaluate where the emulator has mass far from any evaluation that has it, for as long as that mass matters.

        Random checks miss a small false mode, which may still dominate a standard deviation.
        """
        for rounds_left in range(_OUTPOST_ROUNDS, -1, -1):
            particles = self._final_particles()
            remote = self._is_remote(particles)
            influence = influence_of(remote, self._to_parameters(particles))
            count = min(ceil_div(evaluations, max(rounds_left, 1)), evaluations)
            if influence < NEGLIGIBLE or not rounds_left or not count:
                break
            outposts = self._least_known(particles[remote], particles[:0], max(count, len(self._centres)))[:count]
            self.learn(outposts, self.target.residuals(outposts))
            evaluations -= len(outposts)
        self.check = replace(self.check, unsupported=influence)

    def _support(self) -> Support:
        exact = self.target.log_density(self._points, self._residuals)
        depth = chdtri(len(self.target.active), _LEFT_OUT_MASS) / 2
        return Support(self._points[exact >= exact.max() - depth][:, self.target.active], self._cells)

    def _is_remote(self, points: Array) -> Array:
        return self._support().excess(points[:, self.target.active]) > 0

    def _emulated(self, points: Array) -> Array:
        log_density = super()._emulated(points)
        if self._wall is not None:
            log_density = np.where(self._wall.excludes(self._to_parameters(points)), -np.inf, log_density)
        if self._backing is None:
            return log_density
        return log_density + self._backing.log_discount(points[:, self.target.active])

    def cross_validate(self) -> None:
        """For when no fresh point could be afforded."""
        least = np.quantile(self._emulated(self._adapt(1.0)), _TYPICAL_QUANTILE)
        exact = self.target.log_density(self._points, self._residuals)
        held_out = self._sampled[exact[self._sampled] > least][::_HELD_OUT_SHARE]
        if len(held_out) < FEWEST_POINTS:
            return
        rest = self.copy()
        rest._points, rest._residuals, rest._proposed = (
            np.delete(part, held_out, axis=0) for part in (self._points, self._residuals, self._proposed)
        )
        rest._refit(1.0)
        points = self._points[held_out]
        errors = exact[held_out] - rest._emulated(points)
        found = Accuracy.of(errors, self._standardized(points), jagged=self._jagged)
        self.check = replace(found, unsupported=self.check.unsupported)

    def draws(self, count: int, rngs: Sequence[np.random.Generator]) -> tuple[Array, dict[str, Array]]:
        """Independence Metropolis-Hastings chains on the emulated density: their points, and their statistics."""
        self.rng = rngs[0]
        self._backing = self._support()
        particles = self._final_particles()
        chains = []
        stats: dict[str, list[Array]] = {"lp": [], "accepted": [], "log_weight": []}
        for rng in rngs:
            self.rng = rng
            points, log_proposal = self.proposals(particles, count + WARMUP)
            log_density = self._emulated(points)
            log_weights = log_density - log_proposal
            held = independence_chain(log_weights, WARMUP, rng)
            chains.append(points[held])
            stats["lp"].append(log_density[held])
            stats["accepted"].append(held == np.arange(WARMUP, len(points)))
            stats["log_weight"].append(log_weights[WARMUP:] - log_weights.max())
        return np.array(chains), {name: np.array(values) for name, values in stats.items()}

    def _final_particles(self) -> Array:
        """Draws from the emulated density, to which the proposal is then fitted."""
        particles = self._adapt(1.0, self._final_detail)
        if len(self.target.active) > _MOST_DETAILED:
            return particles
        points, log_proposal = self.proposals(particles, _TRIAL_DRAWS)
        return points[resample(self._emulated(points) - log_proposal, _TRIAL_DRAWS, self.rng)]


def sample_within_budget(
    posterior: Posterior, draws: int, rngs: Sequence[np.random.Generator], report: Report
) -> tuple[EmulatorDraws, Accuracy]:
    """A second call for the same target draws from the same emulator, and evaluates nothing."""
    survey = posterior.problem.survey
    latest: dict[float, BudgetedChain] = cached(survey.space.model, (survey.space, "budgeted chain"), dict)
    target = posterior.problem.under_budget.target(posterior.criterion)
    chain = latest.get(target)
    if chain is None:
        report(description="Training the emulator")
        chain, complete = survey.planned(lambda: _trained(posterior))
        latest.clear()
        latest.update({target: chain} if complete else {})

    report(description="Drawing from the emulator")
    points, stats = chain.copy().draws(draws, rngs)
    share = min(map(effective_share, stats["log_weight"]))
    _warn_if_inaccurate(chain.check, survey.allowance)
    return EmulatorDraws(posterior.points(points), None, stats, np.nan, share), chain.check


def _trained(posterior: Posterior) -> tuple[BudgetedChain, bool]:
    """With whether the training ran to its end, and was not cut short by Ctrl-C."""
    survey = posterior.problem.survey
    modes = posterior.modes(np.random.default_rng(0))
    chain = BudgetedChain(posterior.exact(), modes, *survey.known())
    complete = True
    try:
        reserve = int(min(_RESERVE * survey.allowance.budget, survey.room / 4))
        chain.spend(int(survey.room) - reserve)
        chain.visit_outposts(reserve)
    except KeyboardInterrupt:
        if inside_task():
            raise
        warn("pmi.sample was interrupted, and draws from the emulator as far as it was trained.", ConvergenceWarning)
        complete = False
        chain = chain.copy()
        chain.visit_outposts(0)
    if not chain.check.is_known:
        chain.cross_validate()
    return chain, complete


def _warn_if_inaccurate(accuracy: Accuracy, allowance: Allowance) -> None:
    if not accuracy.is_known:
        problem = "the budget left too few evaluations to check the emulator that the draws come from"
    elif not accuracy.is_acceptable:
        problem = f"the budget is too small for accurate draws: {accuracy}"
    elif not allowance.allows_global_search:
        problem = "the budget is too small to look for other modes, which the draws would then lack"
    else:
        return
    warn(f"pmi.sample: {problem}. {allowance.advice(SAMPLE_UNITS)}", ConvergenceWarning)
