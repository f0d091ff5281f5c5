"""The ArviZ groups beside the draws: observed and simulated statistics, and pointwise log likelihoods."""

import numpy as np
import xarray as xr

from pymc_indirect._blocks.criterion import Term, values_at
from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import dataset, points_of, posterior_of
from pymc_indirect._numerics import linalg
from pymc_indirect._sampling.sandwich import check_same_target
from pymc_indirect._typing import Array, InferenceData, Model, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.sets._level_sets import infeasible

_SPARING = 200
"""Draws in all at which costly statistics are evaluated, unless the sampler kept them."""


def add_statistics(
    idata: InferenceData, *, draws: int | None = None, random_seed: Seed = None, model: Model = None
) -> InferenceData:
    """A copy of ``idata`` with each quadratic block's statistics in ``observed_data`` and ``posterior_predictive``.

    ``pmi.sample`` does this itself; call it after PyMC's samplers. A predictive draw is the model's statistics at a
    draw of the parameters, plus normal sampling noise with covariance Sigma / n. A GMM block's observed statistics are
    zero. ``draws`` limits how many draws are used, by default to 200 if evaluations are costly.
    """
    caller = "pmi.add_statistics"
    posterior_of(idata, caller)
    problem, groups = Problem(model, caller), to_groups(idata)
    check_same_target(problem, groups.get("constant_data"))
    most = None if draws is None else count(draws, f"{caller}: draws")
    return from_groups(groups | _statistics(problem, groups, integer_seed(random_seed), None, most), idata.attrs)


def completed(problem: Problem, idata: InferenceData, seed: int, standardized: Array | None) -> InferenceData:
    """What ``pmi.sample`` returns. ``standardized`` is sqrt(n) g / sd at the draws, if it is known."""
    groups, model = to_groups(idata), problem.model
    # PyMC 5 silently declines to add its own predictive draws to a group that exists.
    if problem.blocks and not model.observed_RVs:
        groups |= _statistics(problem, groups, seed, standardized, None)
    observed = {b.name: b.tensor("log likelihood") for b in problem.likelihoods if model[b.name] in model.observed_RVs}
    if observed and len(observed) == len(model.observed_RVs):
        points = points_of(problem.space, groups["posterior"], "pmi.sample")
        terms = problem.space.function(list(observed.values()), batched=True)(points.reshape(-1, problem.space.size))
        named = {name: values.reshape(*points.shape[:2], -1) for name, values in zip(observed, terms, strict=True)}
        groups["log_likelihood"] = dataset(model, named, ("chain", "draw"))
    return from_groups(groups, idata.attrs)


def _statistics(
    problem: Problem, groups: dict[str, xr.Dataset], seed: int, standardized: Array | None, most: int | None
) -> dict[str, xr.Dataset]:
    posterior, criterion = groups["posterior"], problem.criterion(priors=False)
    if any(term.continuous for term in criterion.terms):
        criterion, standardized = criterion.frozen([block.get("covariance") for block in problem.blocks]), None
    if standardized is None:
        if most is None and any(block.costly for block in problem.blocks):
            most = _SPARING
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        posterior = posterior.isel(draw=slice(None, None, -(-size // (most or size))))
        points = points_of(problem.space, posterior, "pmi.add_statistics")
        standardized = criterion.standardized(points.reshape(-1, problem.space.size)).reshape(*points.shape[:2], -1)
    rng, observed, simulated = np.random.default_rng([seed, 2]), {}, {}
    for block, span in zip(problem.blocks, criterion.function.slices, strict=True):
        centre = block.get("observed") if "observed" in block._tensors else np.zeros(len(block.statistics))
        t = standardized[..., span]
        gaps = t * Term.of(block).sd - rng.standard_normal(t.shape) @ linalg.root(block.get("covariance"))
        labels = {f"{block.name}_statistic": block.statistics}
        observed[block.name] = xr.DataArray(centre, labels)
        axes = {"chain": posterior["chain"], "draw": posterior["draw"]} | labels
        simulated[block.name] = xr.DataArray(centre - gaps / np.sqrt(block.nobs), axes, list(axes))
    earlier = groups.get("posterior_predictive", xr.Dataset()).drop_vars(list(simulated), errors="ignore")
    return {
        "observed_data": groups.get("observed_data", xr.Dataset()).assign(observed),
        "posterior_predictive": earlier.assign(simulated) if earlier.data_vars else xr.Dataset(simulated),
    }


def concerns(problem: Problem, posterior: xr.Dataset) -> list[str]:
    """What likelihood and inequality blocks distrust at typical draws."""
    if not (problem.likelihoods or problem.inequalities):
        return []
    space, found = problem.space, []
    points = points_of(space, posterior, "pmi.sample").reshape(-1, space.size)
    for block in problem.likelihoods:
        each = [block.concerns(values_at(block, space, x)) for x in points[:: max(len(points) // 9, 1)]]
        if sum(map(bool, each)) > len(each) / 4:
            found.extend(sorted(each, key=len)[-1])
    for other in problem.inequalities:
        probes = points[:: max(len(points) // 200, 1)]
        t = space.function([other.tensor("t")], batched=True)(probes)[0]
        misses = np.where(other.is_equality, t, np.minimum(t, 0.0)) ** 2
        best = misses.sum(axis=1).argmin()
        rows = values_at(other, space, probes[best])("rows")
        inflation = np.diag(other.covariance_estimator.estimate(rows)) / np.maximum(rows.var(axis=0), 1e-300)
        if (misses[best] > 25 * np.maximum(inflation, 1.0)).any():
            found.append(infeasible(other.label, other.statistics, misses[best]))
    return found
