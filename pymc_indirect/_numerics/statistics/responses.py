"""Impulse responses from the estimates of a vector autoregression."""

import numpy as np

from pymc_indirect._typing import Array

_SINGULAR = 1e-12
"""A column whose own shock has a smaller share of its residual variance has no shock of its own."""


def recursive_responses(slopes: Array, covariance: Array, horizon: int) -> Array:
    """Responses to orthogonal shocks of one standard deviation, over data set, shock, variable and horizon.

    ``slopes`` is over data set, equation, lag and variable. A shock has no impact on the variables before its own.
    """
    lags = slopes.shape[2]
    responses = [_lower_root(covariance)]
    for _ in range(1, horizon):
        latest_first = responses[::-1][:lags]
        responses.append(np.sum([slopes[:, :, lag] @ past for lag, past in enumerate(latest_first)], axis=0))
    return np.stack(responses, axis=-1).transpose(0, 2, 1, 3)


def _lower_root(covariance: Array) -> Array:
    """Cholesky factors. One that does not exist is NaN, where NumPy would refuse the whole stack."""
    root = np.zeros_like(covariance)
    for j in range(covariance.shape[1]):
        column = covariance[:, j:, j] - (root[:, j:, :j] * root[:, j, None, :j]).sum(axis=-1)
        pivot = np.where(column[:, 0] > _SINGULAR * np.abs(covariance[:, j, j]), column[:, 0], np.nan)
        root[:, j:, j] = column / np.sqrt(pivot)[:, None]
    return root
