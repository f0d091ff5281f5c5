"""Wald tests of linear and nonlinear restrictions, by the delta method."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted
from pymc_indirect.errors import InputError


def restriction_function(restriction: Any, names: pd.Index) -> tuple[Callable[[Array], Array], str]:
    """A function of the flat parameters that is zero under the null, and the null in words."""
    if isinstance(restriction, Mapping | pd.Series):
        wanted = dict(restriction)
        if unknown := [name for name in wanted if name not in names]:
            raise InputError(f"wald_test: there is no parameter {quoted(unknown)}; the fit has {quoted(names)}.")
        at, values = names.get_indexer(list(wanted)), np.array(list(wanted.values()), dtype=np.float64)
        return lambda x: x[at] - values, ", ".join(f"{name} = {value:g}" for name, value in wanted.items())
    if not callable(restriction):
        raise InputError(
            "wald_test takes a dict of values by name, or a function of the parameters that is zero under the null."
        )

    def function(x: Array) -> Array:
        try:
            return np.asarray(restriction(pd.Series(x, names)), dtype=np.float64).ravel()
        except (KeyError, AttributeError) as error:
            raise InputError(f"wald_test: the function asked for {error}; the fit has {quoted(names)}.") from error

    return function, "the restrictions hold"


def wald(function: Callable[[Array], Array], estimate: Array, cov: Array) -> tuple[float, int, str | None]:
    """The statistic, its degrees of freedom, and why it does not apply if it does not."""
    value, errors = function(estimate), np.sqrt(np.diag(cov))
    known = np.isfinite(errors)
    steps = np.diag(np.where(known & (errors > 0), 1e-4 * errors, 1e-6 * (1 + np.abs(estimate))))
    slope = np.column_stack([function(estimate + step) - function(estimate - step) for step in steps])
    slope /= 2 * np.diag(steps)
    if not value.size or not np.isfinite(value).all() or not np.isfinite(slope).all():
        raise InputError("wald_test: the restrictions are empty, or not finite around the estimate.")
    if slope[:, ~known].any():
        return np.nan, len(value), "the restrictions involve a parameter that the data do not identify"
    variance = slope[:, known] @ cov[np.ix_(known, known)] @ slope[:, known].T
    if linalg.smallest_eigenvalue(variance) < 1e-10:
        raise InputError("wald_test: a restriction is constant or follows from the others. Drop it.")
    return float(value @ linalg.inverse(variance) @ value), len(value), None
