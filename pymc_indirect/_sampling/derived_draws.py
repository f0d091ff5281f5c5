"""Functions of the parameters at every draw, through an emulator of the function."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pymc_indirect._compat import to_groups
from pymc_indirect._fitting.derived import Derived
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.draws import flat_draws, posterior_of
from pymc_indirect._messages import quoted, warn
from pymc_indirect._numerics.constants import NORMAL_IQR, TINY
from pymc_indirect._numerics.emulation.radial_basis import RadialBasis
from pymc_indirect._runtime.quantities import Quantities
from pymc_indirect._typing import Array, Seed
from pymc_indirect._validation import count, integer_seed, listed_names
from pymc_indirect.errors import ConvergenceWarning, InputError
from pymc_indirect.typing import InferenceData

_CALLER = "pmi.derive"

# Calls for each of k + 1, with k variables that vary: the default budget, the first design, and each later round.
_BUDGET = 50
_FIRST_DESIGN = 4
_ROUND = 3

_SMALLEST_ROUND = 12
"""Fewer fresh points would pass a poor emulator too often."""

# The emulator's error, in standard deviations of a quantity: at which it stops growing, and beyond which it warns.
_ACCURATE = 0.02
_TOLERABLE = 0.1

_TAIL = 2
"""Beyond so many standard deviations from the median, an error is measured against that distance."""

_MOST_VARIABLES = 50
"""No emulator learns a function of more from a few thousand draws."""

_LARGEST_CONSTANT = 1000
"""Constant data with more elements are observations, and no given values."""

_FLAT = 1e-7
"""The draws do not vary along an axis with less than this share of the largest spread, as across a simplex."""

_ROUNDING = 1e-12


def derive(
    draws: InferenceData,
    fn: Callable[[pd.Series], Any],
    *,
    var_names: str | Sequence[str] | None = None,
    budget: int | None = None,
    n_jobs: int | None = None,
    random_seed: Seed = 0,
) -> Derived:
    """Counterfactuals, elasticities or welfare at every draw, from few calls of a costly function.

    The function is called at some of the draws, and an emulator gives its value at the others. The emulator grows in
    rounds. Each round predicts the function at fresh draws, half of them at random and half far from all the earlier
    ones, before calling it there. It stops when that error is below 0.02 standard deviations of each quantity, and
    warns if the budget ends with more than 0.1. Unlike :meth:`Fit.derive`, this holds however curved the function is.

    Parameters
    ----------
    draws
        What ``pmi.sample`` or ``pm.sample`` returns.
    fn
        As in :meth:`Fit.derive`. Its Series has the variables of ``posterior``, and the values in ``constant_data``.
    var_names
        The variables of ``posterior`` that ``fn`` needs; by default all. Fewer take fewer calls.
    budget
        The most calls of ``fn``. The default is 50 (k + 1) for k parameters. With one for each draw, nothing is
        emulated.
    n_jobs
        The number of workers. By default all cores share the calls, if they take long enough to repay it.
    random_seed
        For the choice of the fresh draws.

    Returns
    -------
    Derived
        The quantities' means, standard deviations, equal-tailed intervals and ``draws``.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.Uniform("rate", -5, 5)
    ...     block = MinimumDistance("m", [rate], observed=[0.0], covariance=[0.25], nobs=100)
    ...     idata = pmi.sample(method="tempering", random_seed=1, progressbar=False)
    >>> growth = pmi.derive(idata, lambda p: {"growth": np.exp(p["rate"])})
    >>> print(f"{growth.conf_int().loc['growth', 'lower']:.1f}")
    0.4
    """
    if isinstance(draws, Fit):
        raise InputError(f"{_CALLER} takes draws. For a Fit, call result.derive(fn).")
    table = _arguments(draws, var_names)
    # A sampler that rejects a proposal repeats a draw, which needs no second call.
    points, rows = np.unique(table.to_numpy(), axis=0, return_inverse=True)
    rows = rows.ravel()
    chart = _whitened(points)
    dimensions = chart.shape[1]
    budget = _BUDGET * (dimensions + 1) if budget is None else count(budget, f"{_CALLER}: budget")
    rng = np.random.default_rng(integer_seed(random_seed))

    with Quantities(fn, table.columns, n_jobs, _CALLER) as quantities:
        if budget >= len(points):
            values = np.vstack([quantities.first(points[0]), quantities(points[1:])])
            errors = None
        else:
            _check_size(dimensions, budget, len(points))
            values, errors = _emulate(quantities, points, chart, budget, rng)

    labels = pd.Index(quantities.labels)
    has_failed = ~np.isfinite(values).all(axis=0)
    notes = []
    if has_failed.any():
        place = quantities.place(points[~np.isfinite(values).all(axis=1)][0])
        notes.append(
            f"The function gives NaN or infinity for {quoted(labels[has_failed])} at some draws, such as {place}. "
            "Leaving them out would misstate the interval, so there is none. Rule them out in the priors."
        )
        warn(notes[-1])
        values[:, has_failed] = np.nan
    method = f"{quantities.calls} evaluations, one for each distinct draw"
    if errors is not None:
        method = f"an emulator of {quantities.calls} evaluations, with an error of {errors.max():.2g} sd at fresh draws"
        if (errors > _TOLERABLE).any():
            notes.append(
                f"The emulator of {quoted(labels[errors > _TOLERABLE])} is off by up to {errors.max():.2g} standard "
                f"deviations at fresh draws, so the interval is not reliable. Raise the budget above {budget}; at "
                f"{len(points)} nothing is emulated. If the function simulates, fix its shocks and use more of them."
            )
            warn(notes[-1], ConvergenceWarning)
    derived = pd.DataFrame(values[rows], columns=labels)
    return Derived(
        params=derived.mean().rename("estimate"),
        std_errors=derived.std().rename("std_error"),
        evaluations=quantities.calls,
        notes=tuple(notes),
        details={"Draws": f"{len(derived)}, from {method}"},
        draws=derived,
        _caveats=() if errors is None else ("The draws rest on an emulator of the function.",),
    )


def _arguments(draws: InferenceData, var_names: str | Sequence[str] | None) -> pd.DataFrame:
    """A row for each draw: its variables, and then the constants."""
    posterior = posterior_of(draws, _CALLER)
    names = listed_names(var_names, map(str, posterior.data_vars))
    if unknown := [name for name in names if name not in posterior.data_vars]:
        raise InputError(f"{_CALLER}: the draws have no {quoted(unknown)}; they have {quoted(posterior.data_vars)}.")
    if not names or not {"chain", "draw"} <= set(posterior.dims):
        raise InputError(f"{_CALLER}: the draws need a variable with the dimensions chain and draw.")
    table = flat_draws(posterior[names])
    if len(broken := table.columns[~np.isfinite(table).all()]):
        raise InputError(f"{_CALLER}: some draws of {quoted(broken)} are not finite. Leave them out of var_names.")
    if (data := to_groups(draws).get("constant_data")) is None:
        return table
    kept = [
        name
        for name, variable in data.data_vars.items()
        if "::" not in str(name) and name not in posterior  # the former are the blocks' state
        if 0 < variable.size <= _LARGEST_CONSTANT and variable.dtype.kind in "fiub" and np.isfinite(variable).all()
    ]
    if not kept:
        return table
    constants = flat_draws(data[kept].expand_dims(["chain", "draw"]))
    # ArviZ stores a constant number as a vector of one.
    for name in kept:
        if data[name].dims == (f"{name}_dim_0",) and data[name].size == 1:
            constants[name] = data[name].item()
    return table.merge(constants, how="cross")


def _whitened(points: Array) -> Array:
    """Coordinates in which the points have unit covariance, without those along which they do not vary."""
    varying = points[:, np.ptp(points, axis=0) > 0]
    if not varying.size:
        return varying
    standardized = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    scores, spreads, _ = np.linalg.svd(standardized, full_matrices=False)
    return np.sqrt(len(points)) * scores[:, spreads > _FLAT * spreads[0]]


def _round_size(dimensions: int) -> int:
    return max(_ROUND * (dimensions + 1), _SMALLEST_ROUND)


def _check_size(dimensions: int, budget: int, distinct: int) -> None:
    if dimensions > _MOST_VARIABLES:
        raise InputError(
            f"{_CALLER}: the draws vary in {dimensions} directions, and an emulator takes at most {_MOST_VARIABLES}. "
            f"Name the variables that fn needs in var_names, or pass budget={distinct} to call it at every draw."
        )
    if budget < (least := _FIRST_DESIGN * (dimensions + 1) + _round_size(dimensions)):
        raise InputError(f"{_CALLER}: an emulator and its check need a budget of at least {least}, not {budget}.")


def _emulate(
    quantities: Quantities, points: Array, chart: Array, budget: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The quantities at all points, and the last error of each at fresh ones."""
    dimensions = chart.shape[1]
    known = [int(np.linalg.norm(chart, axis=1).argmin())]
    first = quantities.first(points[known[0]])
    known += _fresh(chart, known, _FIRST_DESIGN * (dimensions + 1) - 1, rng)
    exact = np.vstack([first, quantities(points[known[1:]])])
    size = _round_size(dimensions)
    errors = np.full(len(first), np.inf)
    while (errors > _ACCURATE).any() and (left := budget - len(known)) >= size:
        predicted = _predict(chart, known, exact)
        fresh = _fresh(chart, known, size if left >= 2 * size else left, rng)
        found = quantities(points[fresh])
        known += fresh
        exact = np.vstack([exact, found])
        errors = _relative_errors(predicted, fresh, found)
        errors[~np.isfinite(exact).all(axis=0)] = 0.0  # no further call would mend these
    values = _predict(chart, known, exact)
    values[known] = exact
    return values, errors


def _fresh(chart: Array, known: list[int], size: int, rng: np.random.Generator) -> list[int]:
    """Half at random, for the bulk; and half as far as possible from all others, which reaches into the tails."""
    others = np.setdiff1d(np.arange(len(chart)), known)
    chosen: list[int] = rng.choice(others, size // 2, replace=False).tolist()
    distances = cdist(chart, chart[known + chosen]).min(axis=1)
    distances[known + chosen] = -np.inf
    while len(chosen) < size:
        chosen.append(farthest := int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(chart - chart[farthest], axis=1))
        distances[farthest] = -np.inf
    return chosen


def _predict(chart: Array, known: list[int], exact: Array) -> Array:
    changes = np.where(np.isfinite(exact).all(axis=0), exact, 0.0)
    base = changes[0].copy()  # so that a constant stays one exactly
    return base + RadialBasis(chart[known], changes - base, np.ones(len(known), dtype=bool))(chart)


def _relative_errors(predicted: Array, fresh: list[int], found: Array) -> Array:
    """Root mean square errors, over a spread that heavy tails do not inflate.

    An error in the far tail counts for less: it matters to no interval, so long as the draw stays outside it.
    """
    lower, upper = np.quantile(predicted, [0.25, 0.75], axis=0)
    spread = np.where(upper > lower, (upper - lower) / NORMAL_IQR, predicted.std(axis=0))
    found = np.where(np.isfinite(found), found, predicted[fresh])
    distance = np.abs(found - np.median(predicted, axis=0))
    scale = np.maximum(spread, distance / _TAIL) + _ROUNDING * np.abs(predicted).max(axis=0) + TINY
    return np.asarray(np.sqrt((((predicted[fresh] - found) / scale) ** 2).mean(axis=0)))
