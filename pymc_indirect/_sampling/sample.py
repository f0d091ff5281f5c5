"""``pmi.sample``: draw from the quasi-posterior, check the draws, and give them a valid spread."""

import time
from typing import Literal

import arviz as az
import joblib
import numpy as np
import xarray as xr

from pymc_indirect._blocks.survey.recorded import histories, sessions
from pymc_indirect._compat import from_groups
from pymc_indirect._fitting.calibration.fits import wants_calibration
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import points_of
from pymc_indirect._messages import inform, quoted, warn
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._sampling import predictive
from pymc_indirect._sampling.choice import requested_sampler
from pymc_indirect._sampling.correction import check_draws
from pymc_indirect._sampling.job import run_sampler
from pymc_indirect._sampling.samplers import Settings
from pymc_indirect._sampling.sandwich import reason_to_correct, sandwich
from pymc_indirect._typing import Intervals, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.errors import ConvergenceWarning
from pymc_indirect.typing import InferenceData, Model

_FEWEST_CHAINS = 2
_MOST_CHAINS = 4

RHAT_LIMIT = 1.01
"""As Vehtari and others (2021) recommend."""

_RHAT_NOISE = 6
"""Short chains differ by chance, so this over their length is added to the limit."""

_FEWEST_DRAWS_CHECKED = 100

# Each chain should give this many effective draws, or this share of its draws if that is less.
_EFFECTIVE_DRAWS = 100
_EFFECTIVE_SHARE = 0.1


def sample(
    draws: int = 1000,
    *,
    chains: int | None = None,
    cores: int | None = None,
    method: Literal["auto", "emulator", "tempering", "nuts", "metropolis"] = "auto",
    repeated: bool | None = None,
    intervals: Intervals = "asymptotic",
    random_seed: Seed = None,
    progressbar: bool = True,
    model: Model | None = None,
) -> InferenceData:
    """Draw from the quasi-posterior, and apply :func:`sandwich` if its spread is not valid as it stands.

    The quasi-posterior is the prior times exp(-mu n g'Wg / 2) (Chernozhukov and Hong, 2003), or times a block's
    likelihood.

    Parameters
    ----------
    draws
        For each chain.
    chains
        By default one a core, from 2 to 4.
    cores
        By default all, or as ``joblib.parallel_config`` says. The emulator's draws do not depend on it.
    method
        ``"emulator"`` proposes from an emulator of the statistics and corrects exactly; ``"tempering"`` does the
        same with the criterion itself, which suits cheap ones with jumps or several modes; ``"nuts"`` uses nutpie
        where it is installed; ``"metropolis"`` is thinned DEMetropolisZ. ``"auto"`` takes the one that should finish
        first, compilation included. It goes by the model's structure and density and never by timings, so a seed always
        gives the same draws. Under a block's budget, draws come from the emulator itself.
    repeated
        Whether this is one of many runs on the same model. The default is True in a replication of
        ``pmi.monte_carlo``, and otherwise False. A repeated run has two chains on any machine, avoids the compilation
        that NUTS needs on quadratic blocks, searches for no further mode if the block is known to have only one, adds
        no predictive groups, and passes Ctrl-C on to the loop that called it.
    intervals
        As in :func:`fit`. ``"calibrated"`` always applies :func:`sandwich`.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    progressbar
        Whether to show progress.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    InferenceData
        As from ``pm.sample``. The method, the reason for it and its cost are logged, and kept in ``posterior.attrs``.

    Examples
    --------
    >>> with pm.Model():
    ...     block = MinimumDistance("m", [pm.Uniform("mean", -5, 5)], observed=[1.0], covariance=[0.01], nobs=100)
    ...     draws = pmi.sample(method="tempering", random_seed=1, progressbar=False).posterior["mean"]
    >>> print(f"{float(draws.mean()):.1f} ({float(draws.std()):.1f})")
    1.0 (0.1)
    """
    started = time.perf_counter()
    repeated = inside_task() if repeated is None else bool(repeated)
    if chains is None:
        chains = _FEWEST_CHAINS if repeated else min(max(joblib.cpu_count(), _FEWEST_CHAINS), _MOST_CHAINS)
    problem = Problem(model, "pmi.sample", quadratic=False)
    if random_seed is None:  # a run that is resumed must ask for the same points again
        seeds = (history.next_seed() for history in histories(problem.blocks))
        random_seed = next((seed for seed in seeds if seed is not None), None)
    settings = Settings(
        draws=count(draws, "pmi.sample: draws"),
        chains=count(chains, "pmi.sample: chains"),
        cores=None if cores is None else count(cores, "pmi.sample: cores"),
        repeated=repeated,
        seed=integer_seed(random_seed),
        progressbar=progressbar,
    )
    requested = requested_sampler(method, problem)
    problem.require_known_correlations("pmi.sample")
    problem.warn_of_shared_data()
    calibrated = wants_calibration(intervals, problem, "pmi.sample")
    correction = reason_to_correct(problem) or ("the intervals are to be calibrated" if calibrated else None)
    if not correction and problem.given.uncertain.any():
        correction = "the given values are uncertain"
    if correction:
        problem.require_point_identification(f"The sandwich correction is needed because {correction}")
        problem.space.require_continuous(f"The sandwich correction, needed because {correction},")

    groups, job = run_sampler(problem, settings, requested)
    attrs = {"random_seed": settings.seed, "sampling_time": time.perf_counter() - started, "sandwich": "not needed"}
    posterior = groups["posterior"] = groups["posterior"].assign_attrs(job.attrs | attrs)
    interrupted = posterior.sizes["draw"] < draws
    if interrupted and repeated:
        raise KeyboardInterrupt
    if interrupted:
        warn(f"pmi.sample was interrupted, and kept {posterior.sizes['draw']} draws a chain.", ConvergenceWarning)
    _check_convergence(problem, posterior, draws)
    for concern in predictive.concerns(problem, posterior):
        warn(concern)

    idata = from_groups(groups)
    if correction:
        inform(f"Applying the sandwich correction, because {correction}. The raw draws are in quasi_posterior.")
        idata = sandwich(idata, model=problem.model, intervals=intervals)
    elif problem.blocks and not (problem.inequalities or problem.space.discrete or interrupted):
        with sessions(problem.blocks, "sample", 0, settings.cores):
            check_draws(problem, points_of(problem.space, posterior, "pmi.sample").reshape(-1, problem.space.size))
    if repeated or interrupted:
        return idata
    return predictive.with_derived_groups(problem, idata, settings.seed, None if correction else job.standardized)


def _check_convergence(problem: Problem, posterior: xr.Dataset, draws: int) -> None:
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if length < _FEWEST_DRAWS_CHECKED:
        return
    free = posterior[[rv.name for rv in problem.space.rvs]]
    advice = "Draw more, or check that the statistics identify it."
    with np.errstate(all="ignore"):
        rhat = az.rhat(free) if chains > 1 else None
        ess = az.ess(free)
    rhat_limit = RHAT_LIMIT + _RHAT_NOISE / length
    least_ess = min(_EFFECTIVE_DRAWS, _EFFECTIVE_SHARE * draws) * chains
    if rhat is not None and (names := [name for name in free if (rhat[name] > rhat_limit).any()]):
        warn(
            f"pmi.sample: the chains disagree about {quoted(names)} (R-hat above {RHAT_LIMIT}). {advice}",
            ConvergenceWarning,
        )
    elif names := [name for name in free if (ess[name] < least_ess).any()]:
        warn(f"pmi.sample: the effective sample size of {quoted(names)} is small. {advice}", ConvergenceWarning)
