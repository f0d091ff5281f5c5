"""``pmi.sandwich``: when draws need the correction, and the ArviZ groups that result from it."""

import numpy as np
import xarray as xr

from pymc_indirect._blocks.base import Block
from pymc_indirect._blocks.description import STATE_VERSION
from pymc_indirect._blocks.survey.recorded import sessions
from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect._fitting.calibration.fits import wants_calibration
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import points_of, posterior_of, variables_at
from pymc_indirect._sampling.correction import correct_draws
from pymc_indirect._sampling.given_draws import given_variables, variables_with_given, with_given_draws
from pymc_indirect._typing import Intervals
from pymc_indirect.errors import FileFormatError, StaleBlockError
from pymc_indirect.typing import InferenceData, Model

# Groups that were computed from the raw draws, and would not match the corrected ones.
_DERIVED_GROUPS = ("log_likelihood", "log_prior", "posterior_predictive", "predictions", "unconstrained_posterior")

_SAME_SETTING = 1e-3
"""Weights that another machine computed agree to this share of the largest."""


def reason_to_correct(problem: Problem) -> str | None:
    """Why the raw draws' spread is not the estimator's; None if it is."""
    for block in problem.blocks:
        if not block.efficient:
            return f'the weights of "{block.name}" are not efficient'
        if block.scale != 1:
            return f'"{block.name}" has scale {block.scale:g}'
    return problem.missed_by_weights


def sandwich(idata: InferenceData, *, model: Model | None = None, intervals: Intervals = "asymptotic") -> InferenceData:
    """A copy of ``idata`` whose ``posterior`` has the estimator's variance, whatever the weights and scale.

    Raw draws have the variance V = (mu n A)^-1, and the estimator has mu^2 n V B V, for A = G'WG and
    B = G'W Sigma W G (Kormilitsina and Nekipelov, 2016, equation 7). A linear map takes the one to the other.

    The raw draws move to ``quasi_posterior``, and a second call starts from them again. Corrected draws stay
    inside the priors' support, keep a prior's spread where the blocks say nothing, and have their
    Deterministics recomputed. Groups computed from the raw draws get the prefix ``quasi_``.

    ``intervals`` is as in :func:`fit`. Calibrated draws also lose the estimate's bias, and have t tails.

    Each ``pmi.Given`` that has a covariance joins ``posterior``, with its own normal law and its correlation with the
    parameters.

    Parameters
    ----------
    idata
        Draws from ``pmi.sample`` or from a PyMC sampler.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.
    intervals
        ``"asymptotic"``, or ``"calibrated"`` for intervals that allow for a small sample.

    Returns
    -------
    InferenceData
        The corrected draws, with the raw ones in ``quasi_posterior``.

    Examples
    --------
    At the scale 100 the raw draws are ten times too narrow.

    >>> with pm.Model():
    ...     mean = pm.Uniform("mean", -5, 5)
    ...     block = MinimumDistance("m", [mean], observed=[1.0], covariance=[0.01], nobs=100, scale=100)
    ...     idata = pmi.sandwich(pmi.sample(method="tempering", random_seed=1, progressbar=False))
    >>> print(f"{float(idata.quasi_posterior['mean'].std()):.2f}, {float(idata.posterior['mean'].std()):.2f}")
    0.01, 0.10
    """
    posterior_of(idata, "pmi.sandwich")
    groups = to_groups(idata)
    problem = Problem(model, "pmi.sandwich", quadratic=False)
    has_uncertain_values = problem.given.uncertain.any()
    if problem.inequalities or not has_uncertain_values:
        problem.require_quadratic("pmi.sandwich")
    problem.require_known_correlations("pmi.sandwich")
    calibrated = wants_calibration(intervals, problem, "pmi.sandwich")
    space = problem.space
    space.require_continuous("pmi.sandwich")
    check_same_target(problem, groups.get("constant_data"))
    raw = groups.get("quasi_posterior", groups["posterior"])
    points = points_of(space, raw, "pmi.sandwich")
    needed = reason_to_correct(problem) is not None
    with sessions(problem.blocks, "sample", 0):
        flat = points.reshape(-1, space.size)
        if problem.blocks:
            flat = correct_draws(problem, flat, needed=needed, calibrated=calibrated)
        if has_uncertain_values:
            flat = with_given_draws(problem, flat, np.random.default_rng([int(raw.attrs.get("random_seed", 0)), 3]))
    corrected = flat.reshape(*points.shape[:2], -1)

    posterior = raw.copy(deep=True)
    if has_uncertain_values:
        posterior = posterior.assign(given_variables(problem, corrected))
    if not np.array_equal(corrected, points):
        values = variables_with_given(problem, corrected) if has_uncertain_values else variables_at(space, corrected)
        transformed = [v.name for v in problem.model.value_vars if v.name not in values and v.name in posterior]
        posterior = posterior.drop_vars(transformed)
        for name in values.keys() & posterior.data_vars.keys():
            posterior[name] = posterior[name].transpose("chain", "draw", ...).copy(data=values[name])
    posterior.attrs |= {"sandwich": "applied", "intervals": intervals}
    out = {name: group.copy(deep=True) for name, group in groups.items()}
    if "quasi_posterior" not in groups:
        out = {f"quasi_{name}" if name in _DERIVED_GROUPS else name: group for name, group in out.items()}
    out |= {"posterior": posterior, "quasi_posterior": raw.copy(deep=True).assign_attrs(sandwich="raw draws")}
    return from_groups(out, idata.attrs)


def check_same_target(problem: Problem, recorded: xr.Dataset | None) -> None:
    """Refuse draws whose ``constant_data``, if they have any, show other data or settings than the model has now."""
    if recorded is None:
        return
    for block in problem.blocks:
        version = recorded.get(f"{block.name}::format_version", 1)
        if version > STATE_VERSION:
            raise FileFormatError(
                f"{block.label}: these draws have format version {int(version)}, and this release reads up to "
                f"{STATE_VERSION}. Upgrade pymc-indirect."
            )
        _check_state(block, recorded, "checksum", "data or shocks", tolerance=0)
        _check_state(block, recorded, "scale", "scale")
        _check_state(block, recorded, "weights", "weights")
    for penalty in problem.penalties:
        _check_state(penalty, recorded, "strength", "strength")
        _check_state(penalty, recorded, "decay", "decay")


def _check_state(block: Block, recorded: xr.Dataset, key: str, what: str, tolerance: float = _SAME_SETTING) -> None:
    name = f"{block.name}::{key}"
    if name not in recorded:
        return
    then, now = recorded[name].values.ravel(), block.get(key).ravel()
    if then.shape != now.shape or np.abs(then - now).max() > tolerance * np.abs(now).max():
        raise StaleBlockError(
            f"{block.label}: its {what} changed after these draws were made. Restore it, or sample again."
        )
