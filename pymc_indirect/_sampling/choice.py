"""Which sampler suits a model. The choice depends on its structure and its density, and never on timings.

NUTS compiles for longer than our own samplers take on a small model. But their proposals can miss a narrow ridge or the
neck of a funnel without a sign, so they take its place only where trial draws show that a mixture fits the density.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors

from pymc_indirect._blocks.description import criterion_tensors
from pymc_indirect._blocks.discrepancy import cross_products
from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._sampling.emulator.chain import CurvedChain
from pymc_indirect._sampling.emulator.target import Mode, heavy_modes, separate
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._sampling.samplers import BudgetedEmulator, Emulator, Job, Metropolis, Nuts, Sampler, Tempering
from pymc_indirect._validation import choice

MOST_EMULATED = 25
"""Beyond this many coordinates, mixtures and radial bases need more points than gradients would."""

# A likelihood is dearer than a criterion, so it is tempered only in few dimensions: fewer still beside a wall.
_MOST_TEMPERED_LIKELIHOOD = 8
_MOST_TEMPERED_AT_WALL = 4

_NEARLY_NORMAL = 0.3
"""The effective share of draws from the Laplace approximation. Their t tails leave even a normal density only 0.5 in 25
dimensions, and the ridges and funnels that tempering misses have below 0.15."""

# A density that is far from normal takes many rounds of tempering, so it must have few coordinates and small data.
_MOST_CURVED = 6
_MOST_CURVED_ELEMENTS = 10_000

_POINT_BY_POINT = 50_000
"""Continuous updating evaluates one point at a time, which costs as much as reading so many elements."""


class Choice(NamedTuple):
    sampler: Sampler
    reason: str
    fallback: Sampler | None = None
    """The one to try if its proposals fail. The last resort is Metropolis."""


def _most_tempered_elements(size: int) -> int:
    """Tempering evaluates ten times as many points as the emulator. Beyond this much data, that outweighs its fits."""
    return 10_000 + 300 * size**2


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
    if len(heavy_modes(modes)) > 1 and not problem.jagged:
        return Choice(Tempering(), "there are separate modes")

    size = problem.space.size
    elements = sum(_elements_read(block, problem.space) for block in problem.blocks)
    may_use_nuts = not problem.jagged and not job.settings.repeated
    if may_use_nuts and not _is_nearly_normal(posterior, modes) and _has_gradient(problem):
        has_hyperparameters = not problem.direct.all()  # a mixture can fit a funnel well and still miss its neck
        if has_hyperparameters or elements > _MOST_CURVED_ELEMENTS or size > _MOST_CURVED:
            return Choice(Nuts(), "the criterion is differentiable, and the density far from normal")
        return Choice(Tempering(CurvedChain), "the criterion is cheap, and the parameters are few", fallback=Nuts())
    if elements > _most_tempered_elements(size) and len(separate(modes)) == 1:
        return Choice(Emulator(), "each evaluation works through many rows", fallback=Tempering())
    if problem.jagged:
        return Choice(Tempering(), "the criterion is not smooth")
    if job.settings.repeated:
        return Choice(Tempering(), "repeated runs must not recompile")
    return Choice(Tempering(), "the criterion is cheap, and nothing needs compiling")


def _choose_for_likelihood(posterior: Posterior, modes: Sequence[Mode]) -> Choice:
    size = posterior.space.size
    if posterior.problem.jagged or not posterior.density.has_exact_gradient:
        sampler = Tempering() if size <= MOST_EMULATED else Metropolis()
        return Choice(sampler, "the likelihood has no exact gradient")
    if posterior.mode_at_wall:
        sampler = Tempering() if size <= _MOST_TEMPERED_AT_WALL else Metropolis()
        return Choice(sampler, "the mode is where the model stops having a solution, and NUTS would diverge")
    if size <= _MOST_TEMPERED_LIKELIHOOD:
        if len(heavy_modes(modes)) > 1:
            return Choice(Tempering(), "there are separate modes")
        if _is_nearly_normal(posterior, modes):
            return Choice(Tempering(), "the parameters are few, and no gradient needs compiling", fallback=Nuts())
    return Choice(Nuts(), "the likelihood is differentiable")


def _is_nearly_normal(posterior: Posterior, modes: Sequence[Mode]) -> bool:
    # A generator of its own keeps the choice the same for every seed.
    return posterior.target.share_kept_by(modes[0].laplace(), np.random.default_rng(0)) > _NEARLY_NORMAL


def _elements_read(block: QuadraticBlock, space: Space) -> int:
    """The size of the arrays behind one evaluation, which stands for its cost."""
    continuous = block.quadratic_options.continuously_updated
    if not continuous and (linear := cross_products(block, space)) is not None:
        return linear.slopes.size
    elements = _POINT_BY_POINT if continuous else 0
    for variable in ancestors(criterion_tensors(block, continuous=continuous), blockers=space.rvs):
        if isinstance(variable, Constant):
            elements += np.size(variable.data)
        elif isinstance(variable, SharedVariable):
            elements += np.size(variable.get_value(borrow=True))
    return elements


def _has_gradient(problem: Problem) -> bool:
    try:
        problem.model.dlogp()
    except (NotImplementedError, NullTypeGradError):
        return False
    return True
