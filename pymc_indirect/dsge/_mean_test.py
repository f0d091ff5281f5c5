"""A test that a series has mean zero, which holds however persistent the series is.

The statistic is the sample mean over the root mean square of the series' first cosine transforms, as in Mueller (2007).
Those transforms are jointly normal, with a covariance that the model's autocovariances give, so its law is simulated.
"""

import numpy as np
from scipy.linalg import matmul_toeplitz

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

_COSINES = 8
_FEWEST_PERIODS = 3 * _COSINES
_DRAWS = 20_000

_SUSPECT_T = 3
"""A smaller statistic is unremarkable even for white noise, so its law is not worked out."""


def _basis(present: Array) -> Array:
    """Orthonormal rows over the periods with data: a constant, then cosines."""
    count = int(present.sum())
    basis = np.zeros((1 + _COSINES, len(present)))
    basis[:, present] = np.cos(np.pi * np.outer(np.arange(1 + _COSINES), np.arange(count) + 0.5) / count)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def _statistic(transforms: Array) -> Array:
    return np.abs(transforms[..., 0]) / np.sqrt((transforms[..., 1:] ** 2).mean(axis=-1) + TINY)


def is_suspect(deviations: Array) -> bool:
    present = ~np.isnan(deviations)
    return present.sum() >= _FEWEST_PERIODS and bool(
        _statistic(_basis(present) @ np.nan_to_num(deviations)) > _SUSPECT_T
    )


def pvalue(deviations: Array, autocovariances: Array) -> float:
    """``deviations`` from the supposed mean may have NaN. ``autocovariances`` has one lag for each of its periods."""
    basis = _basis(~np.isnan(deviations))
    covariance = basis @ matmul_toeplitz(autocovariances, basis.T)
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(basis))) @ linalg.root(covariance)
    return float((_statistic(draws) >= _statistic(basis @ np.nan_to_num(deviations))).mean())
