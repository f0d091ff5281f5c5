"""Choose a sampler for the quasi-posterior, run it, and give the draws a valid spread."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import arviz as az
import joblib
import numpy as np
import xarray as xr
from pytensor.gradient import NullTypeGradError

from pymc_indirect._compat import from_groups
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import data_groups, dataset, variables_at
from pymc_indirect._graph.evaluator import has_loops
from pymc_indirect._runtime.spreading import SpreadEvaluations
from pymc_indirect._runtime.workers import Workers, progress
from pymc_indirect._sampling import predictive, pymc_samplers
from pymc_indirect._sampling.emulator import sampler as emulation
from pymc_indirect._sampling.emulator.chain import Chain, EmulatorFailure, ExactChain, Mode, separate
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._sampling.sandwich import reason_to_correct, sandwich
from pymc_indirect._typing import Array, InferenceData, Model, Seed
from pymc_indirect._validation import choice, count, inform, integer_seed, quoted, warn
from pymc_indirect.errors import ConvergenceWarning, InputError
from pymc_indirect.ops.black_box import black_box_nodes

# Beyond this many coordinates, mixtures and radial bases need more points than gradients would.
_MOST_EMULATED = 25

_repeating = ContextVar("repeating", default=False)
_OWN = {"emulator": Chain, "tempering": ExactChain}

Groups = dict[str, xr.Dataset]


def sample(
    draws: int = 1000,
    *,
    chains: int | None = None,
    cores: int | None = None,
    method: str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
    model: Model = None,
) -> InferenceData:
    """Draw from the quasi-posterior, and apply :func:`sandwich` if its spread is not valid as it stands.

    The method, the reason for it and its cost are logged, and kept in ``posterior.attrs``.

    Parameters
    ----------
    draws
        For each chain.
    chains
        By default one a core, from 2 to 4.
    cores
        By default all. The emulator's draws do not depend on it.
    method
        ``"emulator"`` proposes from an emulator of the statistics and corrects exactly; ``"tempering"`` does the
        same with the criterion itself, which suits cheap ones with jumps or several modes; ``"nuts"`` uses nutpie
        where it is installed; ``"metropolis"`` is thinned DEMetropolisZ. ``"auto"`` chooses from the model's
        structure and never from timings, so a seed always gives the same draws.
    """
    started = time.perf_counter()
    draws = count(draws, "pmi.sample: draws")
    cores = joblib.cpu_count() if cores is None else count(cores, "pmi.sample: cores")
    if chains is None and _repeating.get():
        chains = 2  # whatever the machine
    chains = min(max(joblib.cpu_count(), 2), 4) if chains is None else count(chains, "pmi.sample: chains")
    choice(method, "pmi.sample: method", ("auto", *_OWN, "nuts", "metropolis"))
    seed = integer_seed(random_seed)
    problem = Problem(model, "pmi.sample", quadratic=False)
    problem.warn_of_shared_data()
    if method != "auto" and method != "metropolis":
        problem.space.require_continuous(f'pmi.sample(method="{method}")')
    if method == "emulator" and not problem.blocks:
        raise InputError(
            'pmi.sample: the emulator works on the statistics of quadratic blocks. Use method="tempering".'
        )
    if correction := reason_to_correct(problem):
        problem.require_point_identification(f"The sandwich correction is needed because {correction}")
        problem.space.require_continuous(f"The sandwich correction, needed because {correction},")

    job = _Job(problem, draws, chains, cores, seed, progressbar)
    groups = job.run(method)
    job.attrs |= {"random_seed": seed, "sampling_time": time.perf_counter() - started, "sandwich": "not needed"}
    groups["posterior"] = groups["posterior"].assign_attrs(job.attrs)
    _check_convergence(problem, groups["posterior"], draws)
    for concern in predictive.concerns(problem, groups["posterior"]):
        warn(concern)
    idata = from_groups(groups)
    if correction:
        inform(f"Applying the sandwich correction, because {correction}. The raw draws are in quasi_posterior.")
        idata = sandwich(idata, model=problem.model)
    if _repeating.get() or groups["posterior"].sizes["draw"] < draws:
        return idata
    return predictive.completed(problem, idata, seed, None if correction else job.standardized)


@contextmanager
def repeating() -> Iterator[None]:
    """For repeated runs, ``"auto"`` avoids NUTS, which compiles the model at every call."""
    token = _repeating.set(True)
    try:
        yield
    finally:
        _repeating.reset(token)


class _Job:
    def __init__(self, problem: Problem, draws: int, chains: int, cores: int, seed: int, progressbar: bool) -> None:
        self.problem, self.draws, self.chains, self.cores = problem, draws, chains, cores
        self.seed, self.progressbar = seed, progressbar
        self.attrs: dict[str, Any] = {}
        self.standardized: Array | None = None
        """sqrt(n) g / sd at the draws, if the sampler kept it."""
        self.modes: list[Mode] = []
        self.starts: list[dict[str, Any]] = []

    def run(self, requested: str) -> Groups:
        problem, space = self.problem, self.problem.space
        if space.discrete:
            return self._pymc("metropolis", f"{quoted(space.discrete)} is discrete")
        if space.size > _MOST_EMULATED and requested not in _OWN and (problem.blocks or problem.inequalities):
            method = (
                requested if requested != "auto" else "metropolis" if problem.jagged or problem.inequalities else "nuts"
            )
            return self._pymc(
                method, f"{space.size} parameters are too many to emulate" if requested == "auto" else "requested"
            )

        posterior = self.posterior
        search, *rngs = np.random.default_rng(self.seed).spawn(1 + self.chains)
        emulates = (self._choose()[0] if requested == "auto" else requested) in _OWN
        expected = 100 * space.size + emulates * self.chains * (self.draws + 80 * space.size)
        with (
            Workers(posterior.criterion.function, self.cores) as workers,
            progress("Finding modes", expected, self.progressbar and emulates) as report,
        ):
            posterior.criterion.evaluate = evaluations = SpreadEvaluations(workers, expected, report)
            self.modes = posterior.modes(search, known=_repeating.get() and problem.continued)
            method, reason = self._choose() if requested == "auto" else (requested, "requested")
            if method in _OWN:
                try:
                    result = self._emulate(posterior, search, rngs, evaluations, _OWN[method])
                except EmulatorFailure as failure:
                    reason = f"{'the emulator' if method == 'emulator' else method} failed: {failure}"
                    method = "metropolis"
                    warn(
                        f"pmi.sample: {reason}. Falling back to DEMetropolisZ, which is far slower.", ConvergenceWarning
                    )
        if method in _OWN:
            return self._emulated(posterior, result, method, reason)
        heavy = self._heavy_modes()
        if len(heavy) > 1:
            warn(
                f"pmi.sample: the quasi-posterior has {len(heavy)} separate modes, between which {method} rarely "
                "moves, so their shares may be wrong. Narrow the priors to one mode, or sample each in turn.",
                ConvergenceWarning,
            )
        for mode in heavy:
            values = space.function(space.rvs)(posterior.points(mode.point))
            self.starts.append({rv.name: value for rv, value in zip(space.rvs, values, strict=True)})
        return self._pymc(method, reason)

    def _emulate(
        self,
        posterior: Posterior,
        search: np.random.Generator,
        rngs: list[np.random.Generator],
        evaluations: SpreadEvaluations,
        kind: type[Chain],
    ) -> emulation.Emulated:
        # Without a simulator or a loop, fitting emulators again and again soon costs more than the fallback does.
        terms = [block.tensor("discrepancy") for block in self.problem.blocks]
        patient = kind is ExactChain or bool(black_box_nodes(terms)) or has_loops(terms)
        try:
            return emulation.run(posterior, self.modes, self.draws, rngs, evaluations, kind, 2 + patient)
        except EmulatorFailure:
            if not patient:
                raise
            # The usual cause is a mode that the first search missed.
            known = len(separate(self.modes))
            self.modes = separate([*self.modes, *posterior.modes(search, effort=4)], 1.0)
            if len(separate(self.modes)) == known:
                raise
        self.modes.sort(key=lambda mode: -mode.log_mass)
        return emulation.run(posterior, self.modes, self.draws, search.spawn(len(rngs)), evaluations, kind, 3)

    def _heavy_modes(self) -> list[Mode]:
        return [mode for mode in separate(self.modes, 5.0) if mode.log_mass > self.modes[0].log_mass - 6]

    def _choose(self) -> tuple[str, str]:
        if costly := [block.name for block in self.problem.blocks if block.costly]:
            return "emulator", f"{quoted(costly)} is costly to evaluate or differentiate"
        if self.problem.inequalities:
            return "tempering", "inequalities leave a plateau, perhaps with jumps at its edge"
        if not self.problem.blocks:
            return self._choose_for_likelihood()
        if self.problem.jagged:
            return "tempering", "the criterion is not smooth"
        if len(self._heavy_modes()) > 1:
            return "tempering", "there are separate modes"
        if _repeating.get():
            return "tempering", "repeated runs must not recompile"
        if not _has_gradient(self.problem):
            return "tempering", "the model has no gradient"
        return "nuts", "the criterion is cheap and differentiable"

    def _choose_for_likelihood(self) -> tuple[str, str]:
        terms = [block.tensor("log likelihood") for block in self.problem.likelihoods]
        if black_box_nodes(terms) or not self.posterior.density.differentiable:
            method = "tempering" if self.problem.space.size <= _MOST_EMULATED else "metropolis"
            return method, "the likelihood has no exact gradient"
        if self.posterior.walled:
            method = "tempering" if self.problem.space.size <= 4 else "metropolis"
            return method, "the mode is where the model stops having a solution, and NUTS would diverge"
        if len(self._heavy_modes()) > 1 and self.problem.space.size <= 8:
            return "tempering", "there are separate modes"
        return "nuts", "the likelihood is differentiable"

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.problem)

    def _report(self, method: str, reason: str) -> None:
        inform(f"Sampling method: {method} ({reason}).")
        self.attrs |= {"sampling_method": method, "sampling_reason": reason}

    def _report_failures(self, failures: int) -> None:
        self.attrs["failed_evaluations"] = failures
        if failures:
            inform(f"Evaluations without finite statistics, which got zero density: {failures}.")

    def _emulated(self, posterior: Posterior, result: emulation.Emulated, method: str, reason: str) -> Groups:
        model, leading = self.problem.model, ("chain", "draw")
        evaluations, failures = map(int, posterior.criterion.counts)
        self._report(method, reason)
        inform(f"{evaluations} evaluations; {result.stats['accepted'].mean():.0%} of proposals accepted.")
        self._report_failures(failures)
        self.standardized = result.residuals @ np.linalg.inv(posterior.criterion.root).T
        self.attrs |= {
            "evaluations": evaluations,
            "pareto_k": result.pareto_k,
            "effective_share": result.effective_share,
            "inference_library": "pymc_indirect",
        }
        return {
            "posterior": dataset(model, variables_at(self.problem.space, result.points), leading),
            "sample_stats": dataset(model, result.stats, leading),
            **data_groups(model),
        }

    def _pymc(self, method: str, reason: str) -> Groups:
        self._report(method, reason)
        options = {
            "chains": self.chains,
            "cores": self.cores,
            "random_seed": self.seed,
            "progressbar": self.progressbar,
        }
        before, mode = self.problem.failures, next(iter(self.modes), None)
        if method == "nuts" and self.modes and self.problem.likelihoods and not self.problem.blocks:
            groups = pymc_samplers.likelihood_nuts(self.posterior.density, self._heavy_modes(), self.draws, options)
        else:
            groups, attrs = pymc_samplers.run(self.problem, method, self.draws, mode, self.starts, options)
            self.attrs |= attrs
        self._report_failures(self.problem.failures - before)
        return groups


def _has_gradient(problem: Problem) -> bool:
    try:
        problem.model.dlogp()
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def _check_convergence(problem: Problem, posterior: xr.Dataset, draws: int) -> None:
    if posterior.sizes["draw"] < draws:
        if _repeating.get():
            raise KeyboardInterrupt  # the user means to stop the whole study
        warn(f"pmi.sample was interrupted, and kept {posterior.sizes['draw']} draws a chain.", ConvergenceWarning)
    if posterior.sizes["draw"] < 100:
        return
    free = posterior[[rv.name for rv in problem.space.rvs]]
    advice = "Draw more, or check that the statistics identify it."
    with np.errstate(all="ignore"):
        rhat = az.rhat(free) if posterior.sizes["chain"] > 1 else None
        ess = az.ess(free)
    limit = 1.01 + 6 / posterior.sizes["draw"]  # short chains differ by chance
    if rhat is not None and (names := [name for name in free if (rhat[name] > limit).any()]):
        warn(f"pmi.sample: the chains disagree about {quoted(names)} (R-hat above 1.01). {advice}", ConvergenceWarning)
    elif names := [name for name in free if (ess[name] < min(100, draws / 10) * posterior.sizes["chain"]).any()]:
        warn(f"pmi.sample: the effective sample size of {quoted(names)} is small. {advice}", ConvergenceWarning)
