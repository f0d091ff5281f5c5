"""A covariance of which only parts are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect.data import as_pandas, labelled_vector
from pymc_indirect.errors import InputError


class WorstCase:
    """Statistics from several sources, whose correlations nobody knows (Cocci and Plagborg-Møller, 2021).

    As a block's ``covariance``, it makes each standard error the largest that any correlation between the groups
    allows: the sum over groups g of sqrt(r_g' V_g r_g), where r is the estimate's response to the statistics.

    Parameters
    ----------
    covariance
        A vector of variances, in which each statistic is a group of its own; or a matrix with NaN between groups.

    Examples
    --------
    >>> with pm.Model():
    ...     b, variances = pm.Normal("b"), pmi.covariance.WorstCase([0.01, 0.01])
    ...     block = MinimumDistance("m", [b, b], observed=[0.4, 0.5], covariance=variances, nobs=100)
    ...     print(f"{pmi.fit().std_errors['b']:.2f}")
    0.10
    """

    def __init__(self, covariance: Any) -> None:
        given = labelled_vector(covariance) if isinstance(covariance, Mapping) else as_pandas(covariance)
        try:
            values = np.array(given, dtype=np.float64, ndmin=1)
        except (TypeError, ValueError):
            raise InputError("WorstCase takes a vector of variances, or a matrix with NaN between groups.") from None
        if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
            given = given[given.index]
            values = given.to_numpy(dtype=np.float64)
        is_known = ~np.isnan(values)
        if values.ndim > 2 or (values.ndim == 2 and len(values) != values.shape[1]):
            raise InputError(f"WorstCase: covariance has shape {values.shape}. Pass a vector or a square matrix.")
        if not (is_known if values.ndim == 1 else np.diag(is_known)).all():
            raise InputError("WorstCase: a variance is NaN. Only covariances may be unknown.")
        if values.ndim == 2 and not np.array_equal(is_known @ is_known.T, is_known):
            raise InputError(
                "WorstCase: the known entries do not form separate groups. Within a group every covariance must be "
                "known, and between groups none. Set the others to NaN."
            )
        self._uncorrelated = _like(given, np.nan_to_num(values, posinf=np.inf))
        self._is_known = _like(given, is_known.astype(np.float64))

    def __repr__(self) -> str:
        return f"WorstCase({len(self._is_known)} statistics)"


def _like(given: Any, values: Any) -> Any:
    if isinstance(given, pd.Series):
        return pd.Series(values, given.index)
    return pd.DataFrame(values, given.index, given.columns) if isinstance(given, pd.DataFrame) else values
