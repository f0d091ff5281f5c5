"""Monte Carlo studies: an estimator's bias, error and coverage over simulated data sets."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_indirect._blocks.base import refresh
from pymc_indirect._blocks.criterion import values_at
from pymc_indirect._blocks.first_step.findings import own_space
from pymc_indirect._blocks.likelihood import likelihood_blocks
from pymc_indirect._blocks.quadratic import QuadraticBlock, quadratic_blocks
from pymc_indirect._fitting.fit import fit
from pymc_indirect._fitting.results import Summarized, Summary
from pymc_indirect._graph import draws
from pymc_indirect._plots import results as plots
from pymc_indirect._reference_table.table import ReferenceTable
from pymc_indirect._runtime.chunks import Checkpoint, code_digest
from pymc_indirect._runtime.storage import PathLike
from pymc_indirect._sampling.sample import sample
from pymc_indirect._studies.study import NUMBERS, Estimator, Study
from pymc_indirect._typing import Array, Figure, Model, Seed
from pymc_indirect._validation import choice, count, probability, quoted, warn
from pymc_indirect.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo(Summarized):
    """The results of a study. With one estimator, tables have no ``estimator`` level."""

    results: pd.DataFrame
    """``estimate``, ``std_error``, ``lower`` and ``upper``, by replication, estimator and parameter."""
    table: pd.DataFrame
    """Bias, sd, RMSE and coverage among the replications that worked, and the share of ``failures``. Each has its
    Monte Carlo standard error in a column ending in ``_mcse``."""
    rates: pd.DataFrame
    """How often tests reject at the level 1 - ``prob``, and the means of plain numbers that estimators return."""
    messages: pd.DataFrame
    """Each failure and warning, with its replication."""
    replications: int
    prob: float
    random_seed: int

    def summary(self) -> Summary:
        facts = {"Replications": f"{self.replications}, seed {self.random_seed}; {100 * self.prob:g}% intervals"}
        facts |= {str(name): f"{row['rate']:.4g} (mcse {row['rate_mcse']:.2g})" for name, row in self.rates.iterrows()}
        # Messages that differ only in their numbers are one kind.
        kinds = self.messages.groupby([self.messages["kind"], self.messages["message"].map(_without_numbers)])
        notes = sorted(kinds, key=lambda pair: -len(pair[1]))[:5]
        texts = [
            f"{rows['replication'].nunique()} replications had a {key[0]} like: {rows['message'].iloc[0]}"
            for key, rows in notes
        ]
        return Summary.build("Monte Carlo study", facts, {"": self.table}, texts)

    def plot(self) -> Figure:
        """Each interval's coverage against ``prob``."""
        if not len(table := self.table.dropna(subset="coverage")):
            raise InputError("The study has no coverage to plot: its estimators gave no intervals for the true values.")
        return plots.coverage(table, self.prob)


def _without_numbers(message: str) -> str:
    return re.sub(r"[-+\d.e]*\d", "", message)


def monte_carlo(
    truth: Mapping[str, Any] | pd.Series,
    replications: int = 1000,
    *,
    estimator: Any = "fit",
    data: Callable[[np.random.Generator], Any] | None = None,
    prob: float = 0.95,
    n_jobs: int | None = None,
    random_seed: Seed = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
    model: Model = None,
) -> MonteCarlo:
    """Repeat an estimator over simulated data sets. Nothing is recompiled, and the model is left as it was.

    Each replication also gives the blocks new shocks.

    Parameters
    ----------
    truth
        The true values by variable, or by label as in ``Fit.params``.
    estimator
        ``"fit"``, ``"sample"``, a :class:`ReferenceTable`, a function, or a dict of these. A function is called as
        ``estimator(data, seed)`` inside the model, after the data are set. It returns a ``Fit``, draws, a Series, a
        DataFrame with ``estimate``, ``lower`` and ``upper``, a test, a number, or a dict of these.
    data
        ``data(rng)`` makes one data set for the model's block, or a dict of them by the names of blocks and
        ``pm.Data``. By default each block simulates its own at ``truth``. With this no model is needed.
    n_jobs
        The number of workers; by default all cores, or the active joblib backend's. Results do not depend on it.
    checkpoint
        A folder that keeps finished replications. The same call then resumes from it.
    """
    caller = "pmi.monte_carlo"
    replications, prob = count(replications, f"{caller}: replications", 2), probability(prob)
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
    prepare = _NewData(model, data or _simulation(model, labelled), needs_blocks)
    store = Checkpoint(checkpoint, "study")
    study = Study(model, prepare, estimators, prob, store.seed(random_seed))
    settings = {"truth": labelled.to_dict(), "estimators": list(estimators), "code": code_digest(data, *given.values())}
    records, done = study.run(replications, n_jobs, store, settings, progressbar, caller)
    result = _tabulate(records, labelled, done, prob, study.seed)
    if failed := result.messages.query("kind == 'failure'")["replication"].nunique():
        warn(f"{caller}: {failed} of {done} replications failed; the figures describe the others. See .messages.")
    return result


def _estimator(estimator: Any, prob: float, model: Model) -> Estimator:
    if isinstance(estimator, ReferenceTable):
        return lambda data, seed: estimator.interval(data, prob).assign(estimate=estimator.estimate(data))
    if callable(estimator):
        return estimator
    choice(estimator, "pmi.monte_carlo: estimator, if a name,", ("fit", "sample"))
    if model is None:
        raise InputError("pmi.monte_carlo needs a model: call it inside `with model:`, or pass model=.")
    return (lambda data, seed: fit()) if estimator == "fit" else (lambda data, seed: sample(random_seed=seed))


def simulates(block: QuadraticBlock) -> bool:
    return type(block).simulate is not QuadraticBlock.simulate


def true_point(block: QuadraticBlock, truth: pd.Series) -> Array:
    space = own_space(block)
    assert space is not None
    needed = space.names(space.reaching([block.tensor("discrepancy")]))
    if missing := [n for n in space.labels if n not in truth and (n in needed or n.split("[")[0] in needed)]:
        raise InputError(f"pmi.monte_carlo: truth lacks {quoted(missing)}.")
    natural = pd.Series(space.natural(space.centre[None])[0], space.labels)
    return space.from_natural(truth.reindex(space.labels).fillna(natural).to_numpy())


def _simulation(model: Model, truth: pd.Series) -> Callable[[np.random.Generator], Any]:
    blocks = [] if model is None else quadratic_blocks(model)
    if not blocks or not all(map(simulates, blocks)) or model.observed_RVs or len(_with_data(model)) > len(blocks):
        raise InputError(
            "pmi.monte_carlo: this model cannot simulate all its own data. Pass data=, a function of a Generator."
        )
    return partial(_simulate, blocks, [true_point(block, truth) for block in blocks])


def simulate_at(block: QuadraticBlock, point: Array, rng: np.random.Generator) -> Any:
    space = own_space(block)
    assert space is not None
    return block.simulate(values_at(block, space, point), rng)


def _simulate(blocks: list[QuadraticBlock], points: list[Array], rng: np.random.Generator) -> Any:
    drawn = {block.name: simulate_at(block, point, rng) for block, point in zip(blocks, points, strict=True)}
    return drawn if len(blocks) > 1 else drawn[blocks[0].name]


def _with_data(model: Model) -> dict[str, Any]:
    """The blocks that take new data through ``update``."""
    return {b.name: b for b in [*quadratic_blocks(model), *likelihood_blocks(model)] if hasattr(b, "update")}


class _NewData:
    def __init__(self, model: Model, make: Callable[[np.random.Generator], Any], needs_blocks: bool) -> None:
        self.model, self.make = model if needs_blocks else None, make

    def __call__(self, rng: np.random.Generator) -> Any:
        data = self.make(rng)
        if self.model is None:
            return data
        blocks = _with_data(self.model)
        known = {*blocks, *(variable.name for variable in self.model.data_vars)}
        by_name = data if isinstance(data, Mapping) and data and set(data) <= known else dict.fromkeys(blocks, data)
        if by_name is not data and len(blocks) > 1:
            raise TypeError(f"pmi.monte_carlo: data must return a dict by name, with keys among {quoted(blocks)}.")
        if by_name is not data and not blocks:
            raise TypeError(f"pmi.monte_carlo: data must return a dict for pm.Data, with keys among {quoted(known)}.")
        for block in quadratic_blocks(self.model):
            block.reseed(rng)
        pm.set_data({name: value for name, value in by_name.items() if name not in blocks}, model=self.model)
        for name in (name for name in blocks if name in by_name):
            blocks[name].update(observed=by_name[name])
        refresh(self.model)
        return data


def _tabulate(records: pd.DataFrame, truth: pd.Series, done: int, prob: float, seed: int) -> MonteCarlo:
    def mean(values: pd.Series) -> tuple[float, float]:
        return (values.mean(), values.std() / np.sqrt(len(values))) if len(values) else (np.nan, np.nan)

    results = records[records["kind"] == "estimate"].rename(columns={"name": "parameter"})
    if len(truth) and len(results) and not truth.index.isin(results["parameter"]).any():
        warn(f"pmi.monte_carlo: truth names none of the estimates, which are {quoted(results['parameter'].unique())}.")
    rows = {}
    for key, group in results.groupby(["estimator", "parameter"], sort=False):
        good, true = group[np.isfinite(group["estimate"])], truth.get(key[1], np.nan)
        errors, bounded = (
            good["estimate"] - true,
            good.dropna(subset=["lower", "upper"]) if np.isfinite(true) else good[:0],
        )
        square, square_mcse = mean(errors**2)
        sd, kurtosis = good["estimate"].std(), good["estimate"].kurt()
        failures = 1 - len(good) / done
        rows[key] = [
            true,
            *mean(errors),
            sd,
            sd * np.sqrt(max(kurtosis + 2, 0) / 4 / max(len(good), 1)),
            np.sqrt(square),
            square_mcse / (2 * np.sqrt(square) or 1),
            *mean((bounded["lower"] <= true) & (true <= bounded["upper"])),
            failures,
            np.sqrt(failures * (1 - failures) / done),
        ]
    figures = [name + suffix for name in ("bias", "sd", "rmse", "coverage", "failures") for suffix in ("", "_mcse")]
    index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "parameter"])
    table = pd.DataFrame(list(rows.values()), index, ["truth", *figures])
    results = results.set_index(["replication", "estimator", "parameter"])[NUMBERS]
    if set(index.get_level_values(0)) == {""}:
        table, results = table.droplevel(0), results.droplevel(1)
    groups = records[records["kind"] == "rate"].groupby("estimator", sort=False)["estimate"]
    rates = pd.DataFrame.from_dict({k: mean(v) for k, v in groups}, orient="index", columns=["rate", "rate_mcse"])
    messages = records.loc[records["kind"].isin(["failure", "warning"]), ["replication", "estimator", "kind", "name"]]
    return MonteCarlo(
        results, table, rates, messages.rename(columns={"name": "message"}).reset_index(drop=True), done, prob, seed
    )
