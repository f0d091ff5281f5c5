"""Monte Carlo studies: an estimator's bias, error and coverage over simulated data sets."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_indirect._blocks.base import refresh
from pymc_indirect._fitting.fit import fit
from pymc_indirect._graph import draws
from pymc_indirect._messages import warn
from pymc_indirect._reference_table.table import ReferenceTable
from pymc_indirect._runtime.checkpoints import Checkpoint, code_digest
from pymc_indirect._sampling.sample import sample
from pymc_indirect._studies.new_data import NewData, own_simulation
from pymc_indirect._studies.results import MonteCarlo, tabulate
from pymc_indirect._studies.study import EstimatorFunction, Study
from pymc_indirect._typing import PathLike, Seed
from pymc_indirect._validation import choice, count, probability
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model

StudyEstimator: TypeAlias = Literal["fit", "sample"] | ReferenceTable | EstimatorFunction


def monte_carlo(
    truth: Mapping[str, ArrayLike] | pd.Series,
    replications: int = 1000,
    *,
    estimator: StudyEstimator | Mapping[str, StudyEstimator] = "fit",
    data: Callable[[np.random.Generator], Any] | None = None,
    prob: float = 0.95,
    n_jobs: int | None = None,
    random_seed: Seed = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
    model: Model | None = None,
) -> MonteCarlo:
    """Repeat an estimator over simulated data sets. Nothing is recompiled, and the model is left as it was.

    Each replication also gives the blocks new shocks.

    Parameters
    ----------
    truth
        The true values by variable, or by label as in ``Fit.params``.
    replications
        The number of data sets.
    estimator
        ``"fit"``, ``"sample"``, a :class:`ReferenceTable`, a function, or a dict of these. A function is called as
        ``estimator(data, seed)`` inside the model, after the data are set. It returns a ``Fit``, draws, a Series, a
        DataFrame with ``estimate``, ``lower`` and ``upper``, a test, a number, or a dict of these.
    data
        ``data(rng)`` makes one data set for the model's block, or a dict of them by the names of blocks and
        ``pm.Data``. By default each block simulates its own at ``truth``. With this no model is needed.
    prob
        The probability that an interval or a set should cover.
    n_jobs
        The number of workers; by default all cores, or the active joblib backend's. Results do not depend on it.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    checkpoint
        A folder that keeps finished replications. The same call then resumes from it.
    progressbar
        Whether to show progress.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    MonteCarlo
        Bias, spread and coverage, and every single estimate.

    Examples
    --------
    >>> with pm.Model():
    ...     block = MinimumDistance("m", [pm.Uniform("mean", -5, 5)], observed=[1.0], covariance=[0.01], nobs=100)
    ...     study = pmi.monte_carlo({"mean": 1.0}, 30, n_jobs=1, random_seed=1, progressbar=False)
    >>> print(f"{study.table.loc['mean', 'sd']:.1f}")
    0.1
    """
    caller = "pmi.monte_carlo"
    replications = count(replications, f"{caller}: replications", 2)
    prob = probability(prob)
    model = model or pm.Model.get_context(error_if_none=False)
    model = None if model is None else model.root
    given = estimator if isinstance(estimator, Mapping) else {"": estimator}
    estimators = {str(label): _estimator(value, prob, model) for label, value in given.items()}
    labelled = draws.labelled(truth, model, f"{caller}: truth")
    if data is not None and not callable(data):
        raise InputError(f"{caller}: data must be a function of a Generator, not {type(data).__name__}.")
    if model is not None:
        refresh(model)
    needs_blocks = not all(isinstance(value, ReferenceTable) for value in given.values())
    prepare = NewData(model if needs_blocks else None, data or own_simulation(model, labelled, caller))
    store = Checkpoint(checkpoint, "study")
    study = Study(model, prepare, estimators, replications=replications, prob=prob, seed=store.seed(random_seed))
    settings = {"truth": labelled.to_dict(), "estimators": list(estimators), "code": code_digest(data, *given.values())}
    records, done = study.run(n_jobs, store, settings, progressbar, caller)
    result = tabulate(records, labelled, done, prob, study.seed)
    if failed := result.messages.query("kind == 'failure'")["replication"].nunique():
        warn(f"{caller}: {failed} of {done} replications failed; the figures describe the others. See .messages.")
    return result


def _estimator(estimator: Any, prob: float, model: Model) -> EstimatorFunction:
    if isinstance(estimator, ReferenceTable):
        return lambda data, seed: estimator.interval(data, prob).assign(estimate=estimator.estimate(data))
    if callable(estimator):
        return estimator
    choice(estimator, "pmi.monte_carlo: estimator, if a name,", ("fit", "sample"))
    if model is None:
        raise InputError("pmi.monte_carlo needs a model: call it inside `with model:`, or pass model=.")
    if estimator == "fit":
        return lambda data, seed: fit()
    return lambda data, seed: sample(repeated=True, random_seed=seed)
