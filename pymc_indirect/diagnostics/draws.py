"""The draws' side of a diagnosis: convergence, shape, agreement with the classical estimate, and failures nearby."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import evenly_spaced
from pymc_indirect._messages import quoted
from pymc_indirect._sampling.sample import RHAT_LIMIT
from pymc_indirect._sampling.sandwich import reason_to_correct
from pymc_indirect._typing import Array
from pymc_indirect.diagnostics.classical import Classical

_LEAST_ESS = 400
"""As Vehtari and others (2021) recommend for reporting an interval."""

_TAIL_QUANTILES = (0.05, 0.95)

# Draws are far from normal beyond these. A uniform law has the excess kurtosis -1.2, and two modes go below it.
_MOST_SKEWNESS = 1
_KURTOSIS_RANGE = (-1, 4)

_SPREAD_AGREEMENT = 0.7
"""The draws' sd and the standard error agree if their ratio lies between this and its inverse."""

# The model is tried at some draws, reflected through their mean and a little farther out. A warning follows if it fails
# at a share of those that would cut an interval's tail.
_FAILURE_PROBES = 60
_REFLECTION = 1.2
_HARMFUL_FAILURE_SHARE = 0.03


def describe_sampler(posterior: xr.Dataset) -> str:
    attrs = posterior.attrs
    method = attrs.get("sampling_method") or attrs.get("inference_library", "unknown")
    cost = f"; {attrs['evaluations']} evaluations" if "evaluations" in attrs else ""
    if "budget" in attrs:
        cost += (
            f" of {attrs['budget']}, so the draws rest on an emulator, with errors of {attrs['emulator_error']:.2g} sd"
        )
    size = f"{posterior.sizes['chain']} chains of {posterior.sizes['draw']} draws"
    return f"{method}, {size}{cost}; sandwich {attrs.get('sandwich', 'not applied')}"


def describe_draws(sample: pd.DataFrame, chains: int) -> pd.DataFrame:
    table = pd.DataFrame(
        {"mean": sample.mean(), "sd": sample.std(), "skewness": sample.skew(), "kurtosis": sample.kurt()}
    )
    columns = [column.to_numpy().reshape(chains, -1) for _, column in sample.items()]
    with np.errstate(all="ignore"):
        table["r_hat"] = [float(az.rhat(column)) if chains > 1 else np.nan for column in columns]
        table["ess_bulk"] = [float(az.ess(column)) for column in columns]
        table["ess_tail"] = [float(az.ess(column, method="tail", prob=_TAIL_QUANTILES)) for column in columns]
    return table.round({"ess_bulk": 0, "ess_tail": 0})


def judge_chains(draws: pd.DataFrame, groups: dict[str, Any]) -> list[str]:
    found = []
    stats = groups.get("sample_stats", {})
    if len(names := draws.index[draws["r_hat"] > RHAT_LIMIT]):
        found.append(
            f"The chains disagree about {quoted(names)} (R-hat above {RHAT_LIMIT}). Draw more, and look for other "
            "modes."
        )
    if len(names := draws.index[~(draws[["ess_bulk", "ess_tail"]].min(axis=1) >= _LEAST_ESS) & (draws["sd"] > 0)]):
        found.append(
            f"The effective size of {quoted(names)} is under {_LEAST_ESS}, too few for an interval. Draw more."
        )
    if len(names := draws.index[~(draws["sd"] > 0)]):
        found.append(f"The sampler never moved {quoted(names)}. Use pmi.sample, or another method.")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        found.append(f'{count} trajectories diverged, so a region may be missed. Compare with method="metropolis".')
    return found


def judge_spread(problem: Problem, draws: pd.DataFrame, classical: Classical | None, corrected: bool) -> list[str]:
    if (reason := reason_to_correct(problem)) and not corrected:
        return [f"The draws' spread is not the estimator's, because {reason}. Apply pmi.sandwich."]
    if classical is None:
        return []
    found = []
    fit = classical.fit
    if len(
        names := draws.index[(draws["skewness"].abs() > _MOST_SKEWNESS) | ~draws["kurtosis"].between(*_KURTOSIS_RANGE)]
    ):
        found.append(
            f"The draws of {quoted(names)} are far from normal, so the classical interval is unreliable. Report "
            "quantiles of the draws, and look at plot_draws()."
        )
    ratio = draws["sd"] / fit.std_errors
    shift = (draws["mean"] - fit.params).abs() / fit.std_errors
    apart = (~ratio.between(_SPREAD_AGREEMENT, 1 / _SPREAD_AGREEMENT) | (shift > 1)) & np.isfinite(fit.std_errors)
    if apart.any():
        worst = np.log(ratio[apart]).abs().idxmax()
        advice = "Check whether the prior or a bound is the cause"
        if not problem.blocks:
            advice += ", and if not trust the sandwich errors of pmi.fit"
        found.append(
            f'The draws of {quoted(draws.index[apart])} disagree with the classical estimate: for "{worst}" their sd '
            f"is {ratio[worst]:.2f} times the standard error, and their mean {shift[worst]:.1f} errors away. {advice}."
        )
    return found


def judge_failures(problem: Problem, points: Array) -> list[str]:
    """Failures far out in the prior are harmless. Those among the draws' own scatter cut the intervals."""
    mean = points.mean(axis=0)
    probes = mean - _REFLECTION * (evenly_spaced(points, _FAILURE_PROBES) - mean)
    probes = probes[problem.space.box.contains(probes)]
    if not len(probes):
        return []
    failed = np.isnan(problem.criterion(priors=False).standardized(probes)[:, 0])
    if problem.likelihoods and (rest := problem.likelihood_terms()):
        failed |= ~np.isfinite(rest(probes))
    if failed.mean() < _HARMFUL_FAILURE_SHARE:
        return []
    return [
        f"The model fails at {failed.mean():.0%} of points tried near the draws, which cuts them off like a prior "
        f"bound. If those values are not truly impossible, mend the simulator or the solution there."
    ]
