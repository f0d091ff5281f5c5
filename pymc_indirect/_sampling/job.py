"""One run of a sampler: find the modes, choose the sampler, run it, and fall back if its proposals fail."""

import numpy as np

from pymc_indirect._blocks.criterion import SEARCH_EVALUATIONS
from pymc_indirect._blocks.survey.recorded import histories
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._messages import inform, warn
from pymc_indirect._runtime.progress import progress_bar
from pymc_indirect._sampling.choice import Choice, choose, choose_without_search
from pymc_indirect._sampling.emulator.chain import EmulatorFailure
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._sampling.samplers import Groups, Job, Metropolis, Sampler, Settings
from pymc_indirect.errors import ConvergenceWarning

_TRAINING_EVALUATIONS = 80
"""About what one chain's emulator takes for each coordinate."""


def run_sampler(problem: Problem, settings: Settings, requested: Sampler | None) -> tuple[Groups, Job]:
    search_rng, *chain_rngs = np.random.default_rng(settings.seed).spawn(1 + settings.chains)
    job = Job(Posterior(problem), settings, search_rng, chain_rngs)
    if chosen := choose_without_search(problem, requested):
        return _draw(job, chosen), job

    for history in histories(problem.blocks):
        history.forget_if_quick("sample")
    posterior, size = job.posterior, problem.space.size
    expects_our_workers = requested is None or requested.uses_our_workers
    expected = SEARCH_EVALUATIONS * size
    if expects_our_workers:
        expected += settings.chains * (settings.draws + _TRAINING_EVALUATIONS * size)
    with (
        progress_bar("Finding modes", expected, settings.progressbar and expects_our_workers) as report,
        posterior.criterion.sharing("sample", expected, settings.cores, report) as job.spreading,
    ):
        job.modes = posterior.modes(search_rng, unimodal=settings.repeated and problem.warm_started)
        chosen = choose(job, requested)
        while chosen.sampler.uses_our_workers:
            try:
                return _draw(job, chosen), job
            except EmulatorFailure as failure:
                reason = f"the {chosen.sampler.name} failed: {failure}"
                if chosen.fallback is None:
                    warn(
                        f"pmi.sample: {reason}. Falling back to DEMetropolisZ, which is far slower.", ConvergenceWarning
                    )
                chosen = Choice(chosen.fallback or Metropolis(), reason)
    job.spreading = None
    return _draw(job, chosen), job


def _draw(job: Job, chosen: Choice) -> Groups:
    inform(f"Sampling method: {chosen.sampler.name} ({chosen.reason}).")
    job.attrs |= {"sampling_method": chosen.sampler.name, "sampling_reason": chosen.reason}
    return chosen.sampler.draw(job)
