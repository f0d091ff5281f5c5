"""Bootstrap standard errors for a fit."""

import zlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._fitting.asymptotics import with_specification
from pymc_indirect._fitting.deterministics import with_deterministics
from pymc_indirect._fitting.fit import fit_problem
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.results import Fit
from pymc_indirect._messages import warn
from pymc_indirect._runtime.checkpoints import Checkpoint
from pymc_indirect._studies.new_data import simulate_at, simulates, true_point
from pymc_indirect._studies.study import Study
from pymc_indirect._typing import Array, PathLike, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.covariance import Bootstrap, Estimator, resolve
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model

_FEWEST_REPLICATIONS = 10

_UNUSED_LEVEL = 0.95
"""A study records intervals, which the bootstrap ignores."""

_FAR_APART = 2
"""Standard errors from resampling and from the fit that differ by more than this factor do not do so by chance."""


def bootstrap(
    replications: int = 200,
    *,
    resample: str | Estimator | None = None,
    priors: bool = False,
    starts: int | None = None,
    n_jobs: int | None = None,
    random_seed: Seed = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
    model: Model | None = None,
) -> Fit:
    """``pmi.fit``, with the covariance of its estimates over bootstrap samples. They are in ``.replicates``.

    Each replication repeats the first step, on new shocks.

    Parameters
    ----------
    replications
        The number of bootstrap samples.
    resample
        ``"iid"``, ``"bootstrap"``, or ``IID()``, ``Cluster(groups)`` or ``Bootstrap(block_length)`` from
        ``pmi.covariance``. By default a block that can simulate does so at the estimate (the parametric bootstrap),
        and GMM resamples rows, clusters or blocks of rows as its covariance suggests.
    priors
        Whether the priors act as penalties in each fit.
    starts
        As in ``pmi.fit``, for the replications only.
    n_jobs
        The number of workers. By default it is all cores, or what ``joblib.parallel_config`` says.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    checkpoint
        A folder that keeps finished work, from which the same call resumes.
    progressbar
        Whether to show progress.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    Fit
        The estimate, with the bootstrap's covariance.
    """
    caller = "pmi.bootstrap"
    replications = count(replications, f"{caller}: replications", _FEWEST_REPLICATIONS)
    problem = Problem(model, caller)
    problem.require_known_correlations(caller)
    scheme = resolve(resample, f"{caller}: resample")
    if scheme is not None and not isinstance(scheme, Estimator):
        raise InputError(f"{caller}: resample must be a name or an estimator from pmi.covariance, not {resample!r}.")
    if problem.model.observed_RVs or problem.likelihoods:
        raise InputError(
            f"{caller} cannot resample observed variables or likelihood blocks. Use pmi.monte_carlo with data=."
        )
    if problem.paired and (scheme is None or (isinstance(scheme, Bootstrap) and not scheme.block_length)):
        raise InputError(f"{caller}: blocks that share rows need one scheme. Pass resample=, with any block length.")
    for block in problem.blocks:
        if type(block).resample is QuadraticBlock.resample and not (scheme is None and simulates(block)):
            advice = " Leave resample out." if simulates(block) else ""
            raise InputError(f"{caller}: {block.label} has no data to resample.{advice}")
    result = fit_problem(problem, priors=priors)
    points = [true_point(b, result.params) if scheme is None and simulates(b) else None for b in problem.blocks]
    store = Checkpoint(checkpoint, "study")
    prepare = partial(_new_sample, problem.blocks, points, scheme)
    study = Study(
        problem.model,
        prepare,
        {"": lambda data, seed: fit_problem(Problem(None, caller), priors=priors, starts=starts)},
        replications=replications,
        prob=_UNUSED_LEVEL,
        seed=store.seed(random_seed),
    )
    records, done = study.run(n_jobs, store, {"resample": repr(scheme)}, progressbar, caller)

    estimates = records[records["kind"] == "estimate"].pivot(index="replication", columns="name", values="estimate")
    estimates = estimates[result.params.index].rename_axis(columns=None)
    notes = []
    if failed := done - len(estimates):
        first = records.loc[records["kind"] == "failure", "name"].iloc[0]
        notes = [
            f"{failed} of {done} bootstrap replications failed, so the errors may be too small. The first: {first}"
        ]
        warn(notes[0])
    if any(point is None and simulates(block) for block, point in zip(problem.blocks, points, strict=True)):
        notes += _disagreement(estimates.std() / result.std_errors)
    unknown = np.isinf(result.std_errors.to_numpy())  # refits along a ridge stay wherever they started
    spread = estimates.cov() if result.given is None else result.given._added_to(estimates.cov())
    cov = pd.DataFrame(np.where(unknown | unknown[:, None], result.cov, spread), result.cov.index, result.cov.index)
    if result.given is not None:
        result = replace(result, given=replace(result.given, variances=pd.Series(np.diag(cov), cov.index)))
    if scheme:
        kind = repr(scheme)
    else:
        kind = "parametric" if all(point is not None for point in points) else "rows of the moments"
    details = {**result.details, "Variance": f"bootstrap ({kind}), {len(estimates)} replications, seed {study.seed}"}
    result = replace(result, cov=cov, details=details, notes=(*result.notes, *notes), replicates=estimates)
    return with_deterministics(with_specification(result, problem), problem.model)


def _disagreement(ratios: pd.Series) -> list[str]:
    """Warn if resampling a simulator's data gives far larger standard errors than its fit has."""
    if not (ratios > _FAR_APART).any():
        return []
    message = (
        f'Resampling gives "{ratios.idxmax()}" {ratios.max():.3g} times the standard error of the fit. '
        "If the simulator or the auxiliary uses regressors or weights held outside observed, resampling breaks their "
        "link to it: pass them as exogenous=."
    )
    warn(message)
    return [message]


def _new_sample(
    blocks: list[Any], points: list[Array | None], scheme: Estimator | None, rng: np.random.Generator
) -> None:
    """A block with a point simulates its data there, and the others resample theirs."""
    seed = integer_seed(rng)
    drawn = [
        None if point is None else simulate_at(block, point, rng) for block, point in zip(blocks, points, strict=True)
    ]
    for block, data in zip(blocks, drawn, strict=True):
        block.reseed(rng)
        if data is None:
            # Blocks that are paired get the same rows.
            sample = [] if block.sample_name is None else [zlib.crc32(block.sample_name.encode())]
            block.resample(scheme, np.random.default_rng([seed, block.nobs, *sample]))
        else:
            block.update(observed=data)
