"""Wald tests of linear and nonlinear restrictions, by the delta method."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_indirect._fitting.worst_case import WorstCaseErrors
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

Restriction: TypeAlias = Mapping[str, float] | pd.Series | Callable[[pd.Series], ArrayLike]

# Restrictions are differentiated over this share of a standard error; without one, over this share of the estimate.
_STEP = 1e-4
_RELATIVE_STEP = 1e-6

_REDUNDANT = 1e-10
"""Restrictions whose correlation matrix has a smaller eigenvalue are not independent."""


def restriction_function(restriction: Restriction, names: pd.Index) -> tuple[Callable[[Array], Array], str]:
    """A function of the flat parameters that is zero under the null, and the null in words."""
    if isinstance(restriction, Mapping | pd.Series):
        wanted = dict(restriction)
        if unknown := [name for name in wanted if name not in names]:
            raise InputError(f"wald_test: there is no parameter {quoted(unknown)}; the fit has {quoted(names)}.")
        at = names.get_indexer(list(wanted))
        values = np.array(list(wanted.values()), dtype=np.float64)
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


def wald(
    function: Callable[[Array], Array], estimate: Array, cov: Array, worst_case: WorstCaseErrors | None = None
) -> tuple[float, int, str | None, Array]:
    """The statistic, its degrees of freedom, why it does not apply if it does not, and the parameters involved."""
    value = function(estimate)
    errors = np.sqrt(np.diag(cov))
    known = np.isfinite(errors)
    steps = np.diag(np.where(known & (errors > 0), _STEP * errors, _RELATIVE_STEP * (1 + np.abs(estimate))))
    jacobian = np.column_stack([function(estimate + step) - function(estimate - step) for step in steps])
    jacobian /= 2 * np.diag(steps)
    if not value.size or not np.isfinite(value).all() or not np.isfinite(jacobian).all():
        raise InputError("wald_test: the restrictions are empty, or not finite around the estimate.")
    involved = np.asarray(jacobian.any(axis=0))
    if (involved & ~known).any():
        return np.nan, len(value), "the restrictions involve a parameter that the data do not identify", involved
    variance = jacobian[:, known] @ cov[np.ix_(known, known)] @ jacobian[:, known].T
    if linalg.smallest_eigenvalue(variance) < _REDUNDANT:
        raise InputError(
            "wald_test: a restriction is constant or follows from the others, or there are no more clusters than "
            "restrictions. Drop one."
        )
    if worst_case is not None:
        variance = worst_case.in_quantities(jacobian).bound(variance)
    return float(value @ linalg.inverse(variance) @ value), len(value), None, involved
