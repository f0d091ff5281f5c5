"""Which sampler suits a model. The choice depends on its structure and its modes, and never on timings."""

from collections.abc import Sequence
from typing import NamedTuple

from pytensor.gradient import NullTypeGradError

from pymc_indirect._fitting.problem import Problem
from pymc_indirect._messages import quoted
from pymc_indirect._sampling.emulator.target import Mode, separate
from pymc_indirect._sampling.posterior import Posterior

METHODS = ("auto", "emulator", "tempering", "nuts", "metropolis")
OWN_METHODS = ("emulator", "tempering")

MOST_EMULATED = 25
"""Beyond this many coordinates, mixtures and radial bases need more points than gradients would."""

# A likelihood is dearer than a criterion, so it is tempered only in few dimensions: fewer still beside a wall.
_MOST_TEMPERED_WITH_MODES = 8
_MOST_TEMPERED_AT_WALL = 4

# A mode matters if it is this many standard deviations from the others, and its log mass is within this of the largest.
_SEPARATE_MODES = 5.0
_HEAVY_LOG_MASS = 6


class Choice(NamedTuple):
    method: str
    reason: str


def heavy_modes(modes: Sequence[Mode]) -> list[Mode]:
    return [mode for mode in separate(modes, _SEPARATE_MODES) if mode.log_mass > modes[0].log_mass - _HEAVY_LOG_MASS]


def choose_without_search(problem: Problem, requested: str) -> Choice | None:
    """The sampler for a model in which no modes are sought, because it is discrete or large; else None."""
    space = problem.space
    if problem.budgeted:
        return None
    if space.discrete:
        return Choice("metropolis", f"{quoted(space.discrete)} is discrete")
    if space.size <= MOST_EMULATED or requested in OWN_METHODS or not (problem.blocks or problem.inequalities):
        return None
    if requested != "auto":
        return Choice(requested, "requested")
    method = "metropolis" if problem.jagged or problem.inequalities else "nuts"
    return Choice(method, f"{space.size} parameters are too many to emulate")


def choose(posterior: Posterior, modes: Sequence[Mode], requested: str, repeated: bool) -> Choice:
    problem = posterior.problem
    if requested != "auto":
        return Choice(requested, "requested")
    if costly := [block.name for block in problem.blocks if block.costly]:
        return Choice("emulator", f"{quoted(costly)} is costly to evaluate or differentiate")
    if problem.inequalities:
        return Choice("tempering", "inequalities leave a plateau, perhaps with jumps at its edge")
    if not problem.blocks:
        return _choose_for_likelihood(posterior, modes)
    if problem.jagged:
        return Choice("tempering", "the criterion is not smooth")
    if len(heavy_modes(modes)) > 1:
        return Choice("tempering", "there are separate modes")
    if repeated:
        return Choice("tempering", "repeated runs must not recompile")
    if not _has_gradient(problem):
        return Choice("tempering", "the model has no gradient")
    return Choice("nuts", "the criterion is cheap and differentiable")


def _choose_for_likelihood(posterior: Posterior, modes: Sequence[Mode]) -> Choice:
    size = posterior.space.size
    if posterior.problem.jagged or not posterior.density.has_exact_gradient:
        method = "tempering" if size <= MOST_EMULATED else "metropolis"
        return Choice(method, "the likelihood has no exact gradient")
    if posterior.mode_at_wall:
        method = "tempering" if size <= _MOST_TEMPERED_AT_WALL else "metropolis"
        return Choice(method, "the mode is where the model stops having a solution, and NUTS would diverge")
    if len(heavy_modes(modes)) > 1 and size <= _MOST_TEMPERED_WITH_MODES:
        return Choice("tempering", "there are separate modes")
    return Choice("nuts", "the likelihood is differentiable")


def _has_gradient(problem: Problem) -> bool:
    try:
        problem.model.dlogp()
    except (NotImplementedError, NullTypeGradError):
        return False
    return True
