"""One run of a sampler: find the modes, choose the method, run it, and fall back if the emulator fails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_indirect._blocks.criterion import SEARCH_EVALUATIONS
from pymc_indirect._blocks.survey.allowance import SAMPLE_UNITS
from pymc_indirect._blocks.survey.recorded import histories, sessions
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
from pymc_indirect._sampling.choice import OWN_METHODS, Choice, choose, choose_without_search, heavy_modes
from pymc_indirect._sampling.emulator.budgeted import sample_within_budget
from pymc_indirect._sampling.emulator.chain import Chain, EmulatorFailure, ExactChain
from pymc_indirect._sampling.emulator.sampler import EmulatorDraws, sample_with_emulator
from pymc_indirect._sampling.emulator.target import Mode, separate
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._typing import Array
from pymc_indirect.errors import BudgetError, ConvergenceWarning
from pymc_indirect.ops.black_box import black_box_nodes

_TRAINING_EVALUATIONS = 80
"""About what one chain's emulator takes for each coordinate."""

# Runs of the emulator sampler before it is given up. Without a simulator or a loop, fitting emulators again and again
# soon costs more than the fallback does.
_ATTEMPTS = 3
_ATTEMPTS_IF_CHEAP = 2

_SECOND_SEARCH_EFFORT = 4

Groups = dict[str, xr.Dataset]


@dataclass(frozen=True)
class SamplerSettings:
    """The checked arguments of ``pmi.sample``."""

    draws: int
    chains: int
    cores: int | None
    method: str
    repeated: bool
    seed: int
    progressbar: bool


class SamplingJob:
    def __init__(self, problem: Problem, settings: SamplerSettings) -> None:
        self.problem = problem
        self.settings = settings
        self.attrs: dict[str, Any] = {}
        """For the posterior group."""
        self.standardized: Array | None = None
        """sqrt(n) g / sd at the draws, if the sampler kept it."""
        self._modes: list[Mode] = []

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self.problem)

    def run(self) -> Groups:
        settings, size = self.settings, self.problem.space.size
        if chosen := choose_without_search(self.problem, settings.method):
            return self._run_pymc(chosen)
        search_rng, *chain_rngs = np.random.default_rng(settings.seed).spawn(1 + settings.chains)
        if self.problem.budgeted:
            return self._run_within_budget(chain_rngs)

        for history in histories(self.problem.blocks):
            history.forget_if_quick("sample")
        posterior = self._posterior
        expects_own_method = self._choose().method in OWN_METHODS
        expected = SEARCH_EVALUATIONS * size
        if expects_own_method:
            expected += settings.chains * (settings.draws + _TRAINING_EVALUATIONS * size)

        result = None
        with (
            progress_bar("Finding modes", expected, settings.progressbar and expects_own_method) as report,
            posterior.criterion.sharing("sample", expected, settings.cores, report) as spreading,
        ):
            self._modes = posterior.modes(search_rng, unimodal=settings.repeated and self.problem.warm_started)
            chosen = self._choose()
            if chosen.method in OWN_METHODS:
                try:
                    result = self._emulate(chosen.method, search_rng, chain_rngs, spreading)
                except EmulatorFailure as failure:
                    name = "the emulator" if chosen.method == "emulator" else chosen.method
                    chosen = Choice("metropolis", f"{name} failed: {failure}")
                    warn(
                        f"pmi.sample: {chosen.reason}. Falling back to DEMetropolisZ, which is far slower.",
                        ConvergenceWarning,
                    )
        if result is None:
            return self._run_pymc(chosen)
        self._report_choice(chosen)
        counts = posterior.criterion.counts
        inform(f"{counts.evaluations} evaluations; {result.stats['accepted'].mean():.0%} of proposals accepted.")
        self.attrs["pareto_k"] = result.pareto_k
        return self._emulator_groups(result, counts)

    def _run_within_budget(self, rngs: list[np.random.Generator]) -> Groups:
        problem, settings = self.problem, self.settings
        survey = problem.survey
        with (
            progress_bar("Finding modes", int(survey.room), settings.progressbar) as report,
            sessions(problem.blocks, "sample", int(survey.room), settings.cores, report),
            one_blas_thread(),
        ):
            try:
                result, accuracy = sample_within_budget(self._posterior, settings.draws, rngs, report)
            except EmulatorFailure as failure:
                advice = survey.allowance.advice(SAMPLE_UNITS)
                raise BudgetError(f"pmi.sample: the emulator is of no use, because {failure}. {advice}") from None
        self._report_choice(
            Choice("emulator", "a budget allows no exact correction, so the draws rest on the emulator")
        )
        inform(f"{survey.spent} of {survey.allowance.budget} evaluations are spent; {accuracy}.")
        self.attrs |= {
            "budget": survey.allowance.budget,
            "emulator_error": accuracy.error,
            "emulator_log_density_error": accuracy.spread,
        }
        return self._emulator_groups(result, Counts(survey.spent, problem.failures))

    def _choose(self) -> Choice:
        return choose(self._posterior, self._modes, self.settings.method, self.settings.repeated)

    def _emulate(
        self, method: str, search_rng: np.random.Generator, chain_rngs: list[np.random.Generator], spreading: Spreading
    ) -> EmulatorDraws:
        def attempt(rngs: list[np.random.Generator], attempts: int) -> EmulatorDraws:
            chain_type = Chain if method == "emulator" else ExactChain
            return sample_with_emulator(
                self._posterior, self._modes, self.settings.draws, rngs, spreading, chain_type, attempts
            )

        terms = [block.tensor("discrepancy") for block in self.problem.blocks]
        fallback_is_cheap = method == "emulator" and not black_box_nodes(terms) and not has_loops(terms)
        if fallback_is_cheap:
            return attempt(chain_rngs, _ATTEMPTS_IF_CHEAP)
        try:
            return attempt(chain_rngs, _ATTEMPTS)
        except EmulatorFailure:
            # The usual cause is a mode that the first search missed.
            regions_before = len(separate(self._modes))
            more = self._posterior.modes(search_rng, effort=_SECOND_SEARCH_EFFORT)
            self._modes = separate([*self._modes, *more], SAME_OPTIMUM)
            if len(separate(self._modes)) == regions_before:
                raise
        self._modes.sort(key=lambda mode: -mode.log_mass)
        return attempt(search_rng.spawn(len(chain_rngs)), _ATTEMPTS)

    def _report_choice(self, chosen: Choice) -> None:
        inform(f"Sampling method: {chosen.method} ({chosen.reason}).")
        self.attrs |= {"sampling_method": chosen.method, "sampling_reason": chosen.reason}

    def _report_failures(self, failures: int) -> None:
        self.attrs["failed_evaluations"] = failures
        if failures:
            inform(f"Evaluations without finite statistics, which got zero density: {failures}.")

    def _emulator_groups(self, result: EmulatorDraws, counts: Counts) -> Groups:
        model = self.problem.model
        self._report_failures(counts.failures)
        if result.residuals is not None:
            self.standardized = result.residuals @ np.linalg.inv(self._posterior.criterion.root).T
        self.attrs |= {
            "evaluations": counts.evaluations,
            "effective_share": result.effective_share,
            "inference_library": "pymc_indirect",
        }
        return {
            "posterior": dataset(model, variables_at(self.problem.space, result.points), ("chain", "draw")),
            "sample_stats": dataset(model, result.stats, ("chain", "draw")),
            **data_groups(model),
        }

    def _can_fork(self) -> bool:
        """PyMC's samplers fork on Linux, which only users' own code can make unsafe."""
        model, space = self.problem.model, self.problem.space
        if not can_fork() or not black_box_nodes([*model.potentials, *model.observed_RVs]):
            return True
        start = self._modes[0].point if self._modes else space.unconstrained.forward(space.initial_point)
        return self._posterior.survives_fork(start)

    def _run_pymc(self, chosen: Choice) -> Groups:
        problem, settings = self.problem, self.settings
        heavy = heavy_modes(self._modes)
        if len(heavy) > 1:
            warn(
                f"pmi.sample: the quasi-posterior has {len(heavy)} separate modes, between which {chosen.method} "
                "rarely moves, so their shares may be wrong. Narrow the priors to one mode, or sample each in turn.",
                ConvergenceWarning,
            )
        self._report_choice(chosen)
        options = {
            "draws": settings.draws,
            "chains": settings.chains,
            "cores": 1 if inside_task() else settings.cores or default_cores(),
            "random_seed": settings.seed,
            "progressbar": settings.progressbar and not inside_task(),
            "compute_convergence_checks": False,
        }
        if min(options["cores"], settings.chains) > 1 and not self._can_fork():
            # PyMC's other start methods would run the user's script again.
            inform(
                "The model fails in a forked process, as it can after a library has started threads. Using one core."
            )
            options["cores"] = 1
        failures_before = problem.failures
        if chosen.method == "metropolis":
            groups = pymc_samplers.metropolis(problem, heavy, options)
        elif heavy and problem.likelihoods and not problem.blocks:
            groups = pymc_samplers.likelihood_nuts(self._posterior.density, heavy, options)
        else:
            groups = pymc_samplers.nuts(problem, heavy, options)
        self._report_failures(problem.failures - failures_before)
        return groups
