"""The ArviZ groups beside the draws: observed and simulated statistics, and pointwise log likelihoods."""

import numpy as np
import xarray as xr

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import Term
from pymc_indirect._blocks.description import of_targets
from pymc_indirect._blocks.inequality import InequalityBlock, describe_violations, squared_violations
from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import dataset, evenly_spaced, points_of, posterior_of
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY, ceil_div
from pymc_indirect._sampling.sandwich import check_same_target
from pymc_indirect._typing import Array, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.typing import InferenceData, Model

_COSTLY_DRAWS = 200
"""Draws in all at which costly statistics are evaluated, unless the sampler kept them."""

# A likelihood's concerns are passed on if they arise at more than a share of some draws.
_CONCERN_DRAWS = 9
_CONCERN_SHARE = 0.25

# Inequalities cannot be met if the best of some draws misses one by this many long-run standard errors.
_INEQUALITY_DRAWS = 200
_INFEASIBLE_T = 5


def add_statistics(
    idata: InferenceData, *, draws: int | None = None, random_seed: Seed = None, model: Model | None = None
) -> InferenceData:
    """A copy of ``idata`` with each quadratic block's statistics in ``observed_data`` and ``posterior_predictive``.

    ``pmi.sample`` does this itself; call it after PyMC's samplers. A predictive draw is the model's statistics at a
    draw of the parameters, plus normal sampling noise with covariance Sigma / n. A GMM block's observed statistics are
    zero. ``draws`` limits how many draws are used, by default to 200 if evaluations are costly.

    Parameters
    ----------
    idata
        Draws from ``pmi.sample`` or from a PyMC sampler.
    draws
        The most draws to use.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    InferenceData
        The draws with both groups added.
    """
    caller = "pmi.add_statistics"
    posterior_of(idata, caller)
    problem = Problem(model, caller)
    groups = to_groups(idata)
    check_same_target(problem, groups.get("constant_data"))
    most = None if draws is None else count(draws, f"{caller}: draws")
    return from_groups(groups | _statistics(problem, groups, integer_seed(random_seed), None, most), idata.attrs)


def with_derived_groups(problem: Problem, idata: InferenceData, seed: int, standardized: Array | None) -> InferenceData:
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
    posterior = groups["posterior"]
    criterion = problem.criterion(priors=False)
    if criterion.continuous:
        criterion = criterion.with_fixed_weights()
        standardized = None  # the sampler's was whitened at each point
    if standardized is None:
        if most is None and any(block.costly for block in problem.blocks):
            most = _COSTLY_DRAWS
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        posterior = posterior.isel(draw=slice(None, None, ceil_div(size, most or size)))
        points = points_of(problem.space, posterior, "pmi.add_statistics")
        standardized = criterion.standardized(points.reshape(-1, problem.space.size)).reshape(*points.shape[:2], -1)
    rng = np.random.default_rng([seed, 2])  # a stream apart from the sampler's
    observed, simulated = {}, {}
    for block, span in zip(problem.blocks, criterion.slices, strict=True):
        centre = of_targets(block, block.get("observed")) if block.has("observed") else np.zeros(len(block.statistics))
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
    space = problem.space
    points = points_of(space, posterior, "pmi.sample").reshape(-1, space.size)
    found = []
    for block in problem.likelihoods:
        at_draws = [block.concerns(values_at_point(block, space, x)) for x in evenly_spaced(points, _CONCERN_DRAWS)]
        if sum(map(bool, at_draws)) > _CONCERN_SHARE * len(at_draws):
            found.extend(sorted(at_draws, key=len)[-1])
    for inequalities in problem.inequalities:
        found += _infeasibility(inequalities, space, evenly_spaced(points, _INEQUALITY_DRAWS))
    return found


def _infeasibility(block: InequalityBlock, space: Space, points: Array) -> list[str]:
    squares = squared_violations(block, space.function([block.tensor("t")], batched=True)(points)[0])
    best = squares.sum(axis=1).argmin()
    rows = values_at_point(block, space, points[best])("rows")
    long_run_ratio = np.diag(block.covariance_estimator.estimate(rows)) / np.maximum(rows.var(axis=0), TINY)
    if (squares[best] > _INFEASIBLE_T**2 * np.maximum(long_run_ratio, 1.0)).any():
        return [describe_violations(block, squares[best])]
    return []
