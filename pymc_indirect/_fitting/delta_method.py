"""Carries the uncertainty of a fit over to functions of its parameters and given values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._blocks.origin import Origin
from pymc_indirect._fitting.derived import Derived
from pymc_indirect._fitting.intervals import Intervals
from pymc_indirect._fitting.support import Support
from pymc_indirect._fitting.worst_case import WorstCaseErrors
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.secants import Expansion, Stencil
from pymc_indirect._runtime.quantities import Quantities
from pymc_indirect._typing import Array
from pymc_indirect.errors import CoverageWarning, IdentificationWarning, IndirectWarning, InputError

_TOO_CURVED = 0.35
"""The most that a quantity's slope may change over one standard error, as a share of itself. For an exponential,
which has this share in the log, a 95% interval then covers 93% of the time, and misses on one side only."""

_PROBE = 0.1
"""A parameter without a standard error is moved by this share of its prior's spread, to see what depends on it."""

_LEAST_PART = 0.05
"""A parameter whose effect on a quantity is below this share of the largest has no say in its degrees of freedom."""

_AT_BOUND = 0.05
"""In standard errors."""

_NEGLIGIBLE = 1e-10
"""A curvature below this share of a quantity's size is rounding error."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A fit's parameters, followed by its given values."""

    values: pd.Series
    cov: Array
    intervals: Intervals
    """Those of the parameters alone."""
    support: Support
    caveats: tuple[str, ...]
    debiased: Array | None = None
    """Under a penalty, the parameters' estimate from the data alone."""
    data_cov: Array | None = None
    """Its covariance."""
    worst_case: WorstCaseErrors | None = None
    """If correlations between statistics are unknown. ``cov`` then takes them to be zero."""
    origin: Origin | None = None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.intervals.centre)

    @property
    def is_held(self) -> Array:
        """Marks the parameters whose intervals come from the data alone, because a penalty holds their estimates."""
        if self.intervals.held is None:
            return np.zeros(self.size, dtype=bool)
        return self.values.index[: self.size].isin(self.intervals.held) | np.isinf(np.diag(self.cov)[: self.size])

    def padded(self, of_parameters: Any, of_given: Any) -> Array:
        return np.concatenate([of_parameters, np.full(len(self.values) - self.size, of_given)])

    @property
    def errors(self) -> Array:
        """The standard errors behind the intervals."""
        return np.concatenate([self.intervals.errors, np.sqrt(np.diag(self.cov)[self.size :])])

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.padded(self.support.lower, -np.inf), self.padded(self.support.upper, np.inf)


def delta_method(
    uncertainty: Uncertainty, fn: Callable[[pd.Series], Any], n_jobs: int | None, caller: str, *, strict: bool = True
) -> tuple[Derived, dict[str, type[Warning]]]:
    """The derived quantities, and the warnings that are due. If ``strict``, they must be finite at the estimate."""
    estimate = uncertainty.values.to_numpy(dtype=np.float64)
    varies = uncertainty.errors != 0
    stencil = _stencil(uncertainty, varies)
    points = np.tile(estimate, (len(stencil.points), 1))
    points[:, varies] = stencil.points
    with Quantities(fn, uncertainty.values.index, n_jobs, caller) as quantities:
        value = quantities.first(estimate)
        labels = pd.Index(quantities.labels)
        if strict and not np.isfinite(value).all():
            raise InputError(
                f"{caller}: fn gives NaN or infinity for {quoted(labels[~np.isfinite(value)])} at the estimate, "
                f"{quantities.place(estimate)}. It must return finite numbers there."
            )
        values = quantities(points)
    with np.errstate(invalid="ignore"):
        expansion = stencil.expand(value, values)
    jacobian = np.zeros((len(value), len(estimate)))
    jacobian[:, varies] = expansion.jacobian
    jacobian[~np.isfinite(value)] = np.nan

    params = pd.Series(value, labels, name="estimate")
    root, errors = _propagated(jacobian, uncertainty.cov)
    bound = None
    if uncertainty.worst_case is not None:
        unknown = uncertainty.worst_case.in_quantities(jacobian)
        bound = pd.DataFrame(unknown.bound(np.nan_to_num(root @ root.T)), labels, labels)
        widened = np.sqrt(errors**2 + unknown.added_variances)
        with np.errstate(invalid="ignore"):
            root = root * np.where(errors > 0, widened / errors, 1.0)[:, None]
        errors = widened
    intervals = _intervals(uncertainty, params, jacobian, errors)
    warnings = _failures(quantities, points, values, intervals) | _unidentified(uncertainty, jacobian, intervals)
    warnings |= _too_curved(expansion, params, intervals)
    result = Derived(
        params=params,
        std_errors=pd.Series(errors, labels, name="std_error"),
        evaluations=quantities.calls,
        notes=(*warnings, *_remarks(uncertainty, jacobian, labels)),
        details={"Variance": f"delta method, from {quantities.calls} evaluations about a standard error apart"},
        _intervals=intervals,
        _root=root,
        _caveats=uncertainty.caveats,
        _origin=None if uncertainty.origin is None else uncertainty.origin.through(jacobian),
        _bounding_cov=bound,
    )
    return result, warnings


def _stencil(uncertainty: Uncertainty, varies: Array) -> Stencil:
    """Over the values that are marked as varying."""
    estimate, errors = uncertainty.values.to_numpy(dtype=np.float64), uncertainty.errors
    spread = uncertainty.padded(uncertainty.support.spread, np.nan)
    probes = _PROBE * np.where(np.isnan(spread), np.where(estimate == 0, 1.0, np.abs(estimate)), spread)
    scales = np.where(np.isfinite(errors), errors, probes)
    is_alone = ~np.isfinite(errors) | uncertainty.padded(uncertainty.is_held, False)
    with np.errstate(all="ignore"):
        correlation = uncertainty.cov / np.outer(errors, errors)
    test = uncertainty.support.constraint_test()

    def is_allowed(point: Array) -> bool:
        assert test is not None
        whole = estimate.copy()
        whole[varies] = point
        return test(whole[: uncertainty.size])

    lower, upper = uncertainty.bounds
    return Stencil.around(
        estimate[varies],
        scales[varies],
        correlation[np.ix_(varies, varies)],
        is_alone[varies],
        (lower[varies], upper[varies]),
        None if test is None else is_allowed,
    )


def _propagated(jacobian: Array, cov: Array) -> tuple[Array, Array]:
    """R with R R' = J V J', and the standard errors. What depends on a value without a finite variance has none."""
    variances = np.diag(cov)
    is_known = np.isfinite(variances) & (variances > 0)
    root = jacobian[:, is_known]
    if is_known.any():
        root = root @ linalg.root(cov[np.ix_(is_known, is_known)]).T
    errors = np.linalg.norm(root, axis=1)
    errors[np.isnan(jacobian).any(axis=1) | jacobian[:, np.isnan(variances)].any(axis=1)] = np.nan
    errors[np.nan_to_num(jacobian[:, np.isinf(variances)]).any(axis=1)] = np.inf
    root[~np.isfinite(errors)] = np.nan
    return root, errors


def _intervals(uncertainty: Uncertainty, params: pd.Series, jacobian: Array, errors: Array) -> Intervals:
    """Their centres move with the parameters' along the slopes, since those centres may lie outside the support."""
    own, size = uncertainty.intervals, uncertainty.size
    estimate = uncertainty.values.to_numpy()[:size]
    slopes = np.nan_to_num(jacobian[:, :size])
    shifts = slopes @ np.nan_to_num(own.centre.to_numpy() - estimate)
    held = None
    if uncertainty.debiased is not None and uncertainty.data_cov is not None:
        is_held = slopes[:, uncertainty.is_held].any(axis=1)
        held = tuple(params.index[is_held])
        shifts = np.where(is_held, slopes @ np.nan_to_num(uncertainty.debiased - estimate), shifts)
        # How that estimate covaries with the given values is not known, so their errors add as in the worst case.
        _, from_data = _propagated(jacobian[:, :size], uncertainty.data_cov)
        _, from_given = _propagated(jacobian[:, size:], uncertainty.cov[size:, size:])
        errors = np.where(is_held, from_data + from_given, errors)
    df = None
    if own.df is not None:
        each = np.where(_matter(slopes, own.errors.to_numpy()), own.df.to_numpy(), np.inf)
        df = pd.Series(each.min(axis=1), params.index)
    return Intervals(params + shifts, pd.Series(errors, params.index), df, held)


def _matter(slopes: Array, errors: Array) -> Array:
    """For each quantity, marks the parameters that have a noticeable part in its error."""
    effects = np.abs(np.nan_to_num(slopes)) * np.where(np.isfinite(errors), errors, 0.0)
    return np.asarray(effects > _LEAST_PART * effects.max(axis=1, keepdims=True))


def _failures(quantities: Quantities, points: Array, values: Array, intervals: Intervals) -> dict[str, type[Warning]]:
    labels, errors = intervals.errors.index, intervals.errors.to_numpy()
    failed = ~np.isfinite(values)
    sentences = []
    if failed.any():
        sentences.append(
            f"The function gives NaN or infinity for {quoted(labels[failed.any(axis=0)])} at "
            f"{failed.any(axis=1).sum()} of {len(points)} points near the estimate, first at "
            f"{quantities.place(points[failed.any(axis=1)][0])}. Slopes come from the other side where there is one, "
            "but the interval reaches values without a result, so it is not reliable. Rule them out in the priors."
        )
    if np.isnan(errors).any():
        cause = "" if failed.any() else ": the fit has none, or its constraints leave no room for a step"
        sentences.append(f"There is no standard error for {quoted(labels[np.isnan(errors)])}{cause}.")
    return {" ".join(sentences): IndirectWarning} if sentences else {}


def _unidentified(uncertainty: Uncertainty, jacobian: Array, intervals: Intervals) -> dict[str, type[Warning]]:
    is_infinite = np.isinf(intervals.errors.to_numpy())
    if not is_infinite.any():
        return {}
    causes = np.isinf(uncertainty.errors) & jacobian[is_infinite].any(axis=0)
    message = (
        f"The standard error of {quoted(intervals.errors.index[is_infinite])} is infinite, because it depends on "
        f"{quoted(uncertainty.values.index[causes])}, which the data do not identify. If they identify this "
        "combination, make it a parameter of the model."
    )
    return {message: IdentificationWarning}


def _too_curved(expansion: Expansion, params: pd.Series, intervals: Intervals) -> dict[str, type[Warning]]:
    """Curvatures of one sign add up to a bias. Those of both signs still change the spread."""
    curvatures = expansion.curvatures
    size = np.maximum(np.abs(curvatures.sum(axis=1)), np.linalg.norm(curvatures, axis=1))
    errors = intervals.errors.to_numpy()
    is_curved = size > _TOO_CURVED * errors + _NEGLIGIBLE * np.abs(params.to_numpy())
    if not is_curved.any():
        return {}
    with np.errstate(divide="ignore"):
        worst = (size[is_curved] / errors[is_curved]).max()
    change = f"by up to {worst:.0%}" if worst < 1 else "by more than its own size"
    message = (
        f"The function is too curved for the delta method in {quoted(params.index[is_curved])}: its slope changes "
        f"{change} over one standard error, so the interval is misplaced. Use draws, as in "
        "pmi.derive(pmi.sample(), fn); or derive a straighter form, such as the log, and transform the ends of its "
        "interval. Simulation noise looks the same, so if the function simulates, fix its shocks and use more."
    )
    return {message: CoverageWarning}


def _remarks(uncertainty: Uncertainty, jacobian: Array, labels: pd.Index) -> list[str]:
    """Notes that need no warning: the fit has given its own about a bound, and a constant may well be meant."""
    remarks = []
    estimate, errors = uncertainty.values.to_numpy(), uncertainty.errors
    lower, upper = uncertainty.bounds
    is_at_bound = np.minimum(estimate - lower, upper - estimate) < _AT_BOUND * errors
    rests_on_bound = _matter(jacobian, errors) & is_at_bound
    if rests_on_bound.any():
        remarks.append(
            f"The estimate of {quoted(uncertainty.values.index[rests_on_bound.any(axis=0)])} is at a bound, so the "
            f"interval of {quoted(labels[rests_on_bound.any(axis=1)])} includes values that the priors rule out."
        )
    if (is_constant := ~jacobian.any(axis=1)).any():
        remarks.append(
            f"{quoted(labels[is_constant])} did not change near the estimate, so the standard error is zero."
        )
    return remarks
