"""The samplers, behind one protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr

from pymc_indirect._blocks.survey.allowance import SAMPLE_UNITS
from pymc_indirect._blocks.survey.recorded import sessions
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import data_groups, dataset, variables_at
from pymc_indirect._graph.evaluator import has_loops
from pymc_indirect._messages import inform, warn
from pymc_indirect._numerics.optimize.tolerances import SAME_OPTIMUM
from pymc_indirect._runtime.evaluations import Counts
from pymc_indirect._runtime.pool import can_fork
from pymc_indirect._runtime.progress import progress_bar
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._runtime.workers import default_cores
from pymc_indirect._sampling import pymc_samplers
from pymc_indirect._sampling.emulator.budgeted import sample_within_budget
from pymc_indirect._sampling.emulator.chain import Chain, EmulatorFailure, ExactChain
from pymc_indirect._sampling.emulator.sampler import EmulatorDraws, sample_with_emulator
from pymc_indirect._sampling.emulator.target import Mode, heavy_modes, separate
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._typing import Array
from pymc_indirect.errors import BudgetError, ConvergenceWarning, InputError
from pymc_indirect.ops.black_box import black_box_nodes

# Runs of the emulator sampler before it is given up. Without a simulator or a loop, fitting emulators again and again
# soon costs more than the fallback does.
_ATTEMPTS = 3
_ATTEMPTS_IF_CHEAP = 2

_SECOND_SEARCH_EFFORT = 4

Groups = dict[str, xr.Dataset]


@dataclass(frozen=True)
class Settings:
    """The checked arguments of ``pmi.sample``."""

    draws: int
    chains: int
    cores: int | None
    repeated: bool
    seed: int
    progressbar: bool


@dataclass
class Job:
    """What a sampler is given, and where it leaves what it has to report besides its draws."""

    posterior: Posterior
    settings: Settings
    search_rng: np.random.Generator
    chain_rngs: Sequence[np.random.Generator]
    modes: list[Mode] = field(default_factory=list)
    spreading: Spreading | None = None
    """The workers that searched for the modes, while they last."""
    attrs: dict[str, Any] = field(default_factory=dict)
    """For the posterior group."""
    standardized: Array | None = None
    """sqrt(n) g / sd at the draws, if the sampler kept it."""

    @property
    def problem(self) -> Problem:
        return self.posterior.problem


class Sampler(Protocol):
    name: str
    """As in ``pmi.sample(method=...)``."""
    uses_our_workers: bool
    """Whether it needs the job's modes and ``spreading``. PyMC's samplers can do without, and start processes."""

    def check(self, problem: Problem) -> None:
        """Raise an ``InputError`` if it cannot sample this model."""

    def draw(self, job: Job) -> Groups:
        """The draws, with their statistics and data. It may raise an ``EmulatorFailure``."""


def _require_plain(problem: Problem, name: str, *, continuous: bool = True) -> None:
    if problem.budgeted:
        raise InputError(
            f'pmi.sample: method="{name}" cannot keep within a budget. Leave it out, or leave out the budget.'
        )
    if continuous:
        problem.space.require_continuous(f'pmi.sample(method="{name}")')


class Tempering:
    name = "tempering"
    uses_our_workers = True

    def __init__(self, chain_type: type[ExactChain] = ExactChain) -> None:
        self._chain_type = chain_type

    def check(self, problem: Problem) -> None:
        _require_plain(problem, self.name)

    def draw(self, job: Job) -> Groups:
        return _corrected_groups(job, _with_second_search(job, self._chain_type))


class Emulator:
    name = "emulator"
    uses_our_workers = True

    def check(self, problem: Problem) -> None:
        problem.space.require_continuous('pmi.sample(method="emulator")')
        if not problem.blocks:
            raise InputError(
                'pmi.sample: the emulator works on the statistics of quadratic blocks. Use method="tempering".'
            )

    def draw(self, job: Job) -> Groups:
        terms = [block.tensor("discrepancy") for block in job.problem.blocks]
        if black_box_nodes(terms) or has_loops(terms):
            return _corrected_groups(job, _with_second_search(job, Chain))
        return _corrected_groups(job, _propose_and_correct(job, Chain, job.chain_rngs, _ATTEMPTS_IF_CHEAP))


class BudgetedEmulator:
    name = "emulator"
    uses_our_workers = False

    def check(self, problem: Problem) -> None:
        problem.space.require_continuous("pmi.sample under a budget")

    def draw(self, job: Job) -> Groups:
        problem, settings, survey = job.problem, job.settings, job.problem.survey
        with (
            progress_bar("Finding modes", int(survey.room), settings.progressbar) as report,
            sessions(problem.blocks, "sample", int(survey.room), settings.cores, report),
            one_blas_thread(),
        ):
            try:
                result, accuracy = sample_within_budget(job.posterior, settings.draws, job.chain_rngs, report)
            except EmulatorFailure as failure:
                advice = survey.allowance.advice(SAMPLE_UNITS)
                raise BudgetError(f"pmi.sample: the emulator is of no use, because {failure}. {advice}") from None
        inform(f"{survey.spent} of {survey.allowance.budget} evaluations are spent; {accuracy}.")
        job.attrs |= {
            "budget": survey.allowance.budget,
            "emulator_error": accuracy.error,
            "emulator_log_density_error": accuracy.spread,
        }
        return _own_groups(job, result, Counts(survey.spent, problem.failures))


class Nuts:
    name = "nuts"
    uses_our_workers = False

    def check(self, problem: Problem) -> None:
        _require_plain(problem, self.name)

    def draw(self, job: Job) -> Groups:
        problem, failures = job.problem, job.problem.failures
        modes, options = _pymc_arguments(job, self.name)
        if modes and not problem.blocks and not problem.inequalities:
            groups = pymc_samplers.likelihood_nuts(job.posterior.density, modes, options)
        else:
            groups = pymc_samplers.nuts(problem, modes, options)
        _report_failures(job, problem.failures - failures)
        return groups


class Metropolis:
    name = "metropolis"
    uses_our_workers = False

    def check(self, problem: Problem) -> None:
        _require_plain(problem, self.name, continuous=False)

    def draw(self, job: Job) -> Groups:
        failures = job.problem.failures
        groups = pymc_samplers.metropolis(job.problem, *_pymc_arguments(job, self.name))
        _report_failures(job, job.problem.failures - failures)
        return groups


def _propose_and_correct(
    job: Job, chain_type: type[Chain], rngs: Sequence[np.random.Generator], attempts: int
) -> EmulatorDraws:
    assert job.spreading is not None
    return sample_with_emulator(job.posterior, job.modes, job.settings.draws, rngs, job.spreading, chain_type, attempts)


def _with_second_search(job: Job, chain_type: type[Chain]) -> EmulatorDraws:
    try:
        return _propose_and_correct(job, chain_type, job.chain_rngs, _ATTEMPTS)
    except EmulatorFailure:
        # The usual cause is a mode that the first search missed.
        regions_before = len(separate(job.modes))
        more = job.posterior.modes(job.search_rng, effort=_SECOND_SEARCH_EFFORT)
        job.modes = separate([*job.modes, *more], SAME_OPTIMUM)
        if len(separate(job.modes)) == regions_before:
            raise
    job.modes.sort(key=lambda mode: -mode.log_mass)
    return _propose_and_correct(job, chain_type, job.search_rng.spawn(len(job.chain_rngs)), _ATTEMPTS)


def _corrected_groups(job: Job, result: EmulatorDraws) -> Groups:
    counts = job.posterior.criterion.counts
    inform(f"{counts.evaluations} evaluations; {result.stats['accepted'].mean():.0%} of proposals accepted.")
    job.attrs["pareto_k"] = result.pareto_k
    return _own_groups(job, result, counts)


def _own_groups(job: Job, result: EmulatorDraws, counts: Counts) -> Groups:
    model = job.problem.model
    _report_failures(job, counts.failures)
    if result.residuals is not None:
        job.standardized = result.residuals @ np.linalg.inv(job.posterior.criterion.root).T
    job.attrs |= {
        "evaluations": counts.evaluations,
        "effective_share": result.effective_share,
        "inference_library": "pymc_indirect",
    }
    return {
        "posterior": dataset(model, variables_at(job.problem.space, result.points), ("chain", "draw")),
        "sample_stats": dataset(model, result.stats, ("chain", "draw")),
        **data_groups(model),
    }


def _report_failures(job: Job, failures: int) -> None:
    job.attrs["failed_evaluations"] = failures
    if failures:
        inform(f"Evaluations without finite statistics, which got zero density: {failures}.")


def _pymc_arguments(job: Job, name: str) -> tuple[list[Mode], dict[str, Any]]:
    """The modes at which to start, and the options of ``pm.sample``."""
    settings = job.settings
    heavy = heavy_modes([mode for mode in job.modes if not job.posterior.target.is_in_neck(mode)])
    if len(heavy) > 1:
        warn(
            f"pmi.sample: the quasi-posterior has {len(heavy)} separate modes, between which {name} "
            "rarely moves, so their shares may be wrong. Narrow the priors to one mode, or sample each in turn.",
            ConvergenceWarning,
        )
    cores = 1 if inside_task() else settings.cores or default_cores()
    if min(cores, settings.chains) > 1 and not _can_fork(job):
        # PyMC's other start methods would run the user's script again.
        inform("The model fails in a forked process, as it can after a library has started threads. Using one core.")
        cores = 1
    return heavy, {
        "draws": settings.draws,
        "chains": settings.chains,
        "cores": cores,
        "random_seed": settings.seed,
        "progressbar": settings.progressbar and not inside_task(),
        "compute_convergence_checks": False,
    }


def _can_fork(job: Job) -> bool:
    """PyMC's samplers fork on Linux, which only users' own code can make unsafe."""
    model, space = job.problem.model, job.problem.space
    if not can_fork() or not black_box_nodes([*model.potentials, *model.observed_RVs]):
        return True
    start = job.modes[0].point if job.modes else space.unconstrained.forward(space.initial_point)
    return job.posterior.survives_fork(start)
