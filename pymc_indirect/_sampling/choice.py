"""Which sampler suits a model. The choice depends on its structure and its modes, and never on timings."""

from collections.abc import Sequence
from typing import NamedTuple

from pytensor.gradient import NullTypeGradError

from pymc_indirect._fitting.problem import Problem
from pymc_indirect._messages import quoted
from pymc_indirect._sampling.emulator.target import Mode, heavy_modes
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._sampling.samplers import BudgetedEmulator, Emulator, Job, Metropolis, Nuts, Sampler, Tempering
from pymc_indirect._validation import choice

MOST_EMULATED = 25
"""Beyond this many coordinates, mixtures and radial bases need more points than gradients would."""

# A likelihood is dearer than a criterion, so it is tempered only in few dimensions: fewer still beside a wall.
_MOST_TEMPERED_WITH_MODES = 8
_MOST_TEMPERED_AT_WALL = 4


class Choice(NamedTuple):
    sampler: Sampler
    reason: str


def requested_sampler(method: str, problem: Problem) -> Sampler | None:
    """The one that ``method`` names, which must suit the model; None if the choice is ours."""
    emulator: Sampler = BudgetedEmulator() if problem.budgeted else Emulator()
    by_name: dict[str, Sampler] = {one.name: one for one in (emulator, Tempering(), Nuts(), Metropolis())}
    requested = by_name.get(choice(method, "pmi.sample: method", ("auto", *by_name)))
    if requested or problem.budgeted:
        (requested or emulator).check(problem)
    return requested


def choose_without_search(problem: Problem, requested: Sampler | None) -> Choice | None:
    """The sampler for a model that has a budget, is discrete or is large; else None, since the modes matter."""
    space = problem.space
    if problem.budgeted:
        return Choice(BudgetedEmulator(), "a budget allows no exact correction, so the draws rest on the emulator")
    if space.discrete:
        return Choice(Metropolis(), f"{quoted(space.discrete)} is discrete")
    if space.size <= MOST_EMULATED or not (problem.blocks or problem.inequalities):
        return None
    if requested is not None:
        return None if requested.uses_our_workers else Choice(requested, "requested")
    sampler = Metropolis() if problem.jagged or problem.inequalities else Nuts()
    return Choice(sampler, f"{space.size} parameters are too many to emulate")


def choose(job: Job, requested: Sampler | None) -> Choice:
    problem, posterior, modes = job.problem, job.posterior, job.modes
    if requested is not None:
        return Choice(requested, "requested")
    if costly := [block.name for block in problem.blocks if block.costly]:
        return Choice(Emulator(), f"{quoted(costly)} is costly to evaluate or differentiate")
    if problem.inequalities:
        return Choice(Tempering(), "inequalities leave a plateau, perhaps with jumps at its edge")
    if not problem.blocks:
        return _choose_for_likelihood(posterior, modes)
    if problem.jagged:
        return Choice(Tempering(), "the criterion is not smooth")
    if len(heavy_modes(modes)) > 1:
        return Choice(Tempering(), "there are separate modes")
    if job.settings.repeated:
        return Choice(Tempering(), "repeated runs must not recompile")
    if not _has_gradient(problem):
        return Choice(Tempering(), "the model has no gradient")
    return Choice(Nuts(), "the criterion is cheap and differentiable")


def _choose_for_likelihood(posterior: Posterior, modes: Sequence[Mode]) -> Choice:
    size = posterior.space.size
    if posterior.problem.jagged or not posterior.density.has_exact_gradient:
        sampler = Tempering() if size <= MOST_EMULATED else Metropolis()
        return Choice(sampler, "the likelihood has no exact gradient")
    if posterior.mode_at_wall:
        sampler = Tempering() if size <= _MOST_TEMPERED_AT_WALL else Metropolis()
        return Choice(sampler, "the mode is where the model stops having a solution, and NUTS would diverge")
    if len(heavy_modes(modes)) > 1 and size <= _MOST_TEMPERED_WITH_MODES:
        return Choice(Tempering(), "there are separate modes")
    return Choice(Nuts(), "the likelihood is differentiable")


def _has_gradient(problem: Problem) -> bool:
    try:
        problem.model.dlogp()
    except (NotImplementedError, NullTypeGradError):
        return False
    return True
