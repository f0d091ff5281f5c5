"""What else a block takes as ``covariance``: shrinkage, and the estimators' names."""

from typing import Any

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import choice
from pymc_indirect.covariance._base import IID, Estimator
from pymc_indirect.covariance._serial import HAC, Bootstrap
from pymc_indirect.data._arrays import as_array
from pymc_indirect.errors import InputError


class Shrinkage:
    """Shrinks an estimate's correlations towards zero, which steadies weights on many statistics.

    In a block only W is built from the shrunken matrix. Standard errors use the unshrunken Sigma, so they stay
    valid.

    Parameters
    ----------
    estimator
        Anything a block accepts as ``covariance``.
    intensity
        From 0 (none) to 1 (diagonal). By default the rule of Schäfer and Strimmer (2005) sets it.
    """

    def __init__(self, estimator: str | Estimator | Data, intensity: float | None = None) -> None:
        if intensity is not None and not 0 <= intensity <= 1:
            raise InputError(f"Shrinkage: intensity must lie between 0 and 1, not {intensity!r}.")
        self.estimator = estimator
        self.intensity = intensity

    def __repr__(self) -> str:
        return f"Shrinkage({self.estimator!r}, intensity={self.intensity})"

    def __call__(self, moments: Data) -> Array:
        estimator = resolve(self.estimator, "Shrinkage")
        sigma = estimator(moments) if isinstance(estimator, Estimator) else as_array(estimator, "Shrinkage")
        return self.shrink(sigma, getattr(estimator, "clusters", len(moments)))

    def shrink(self, sigma: Array, observations: int) -> Array:
        """Shrink a covariance that was estimated from so many independent observations.

        Parameters
        ----------
        sigma
            The covariance matrix.
        observations
            The number of independent observations.

        Returns
        -------
        ndarray
            The shrunken matrix.
        """
        intensity = self.intensity
        if intensity is None:
            r = linalg.correlation(sigma)[0][np.triu_indices(len(sigma), 1)]
            # The sampling variance of a product of standardised normals is 1 + r^2.
            intensity = min(1.0, (1 + r**2).sum() / observations / max((r**2).sum(), TINY))
        return (1 - intensity) * sigma + intensity * np.diag(np.diag(sigma))


def resolve(covariance: Any, label: str) -> Any:
    """The estimator that a name stands for. Anything else is returned as it is.

    Parameters
    ----------
    covariance
        How to estimate the statistics' covariance: a name, or an estimator from ``pmi.covariance``.
    label
        The words with which error messages start.

    Returns
    -------
    object
        An estimator, or the argument itself.
    """
    if isinstance(covariance, type):
        raise InputError(f"{label}: covariance is the class {covariance.__name__}; call it, with parentheses.")
    if not isinstance(covariance, str):
        return covariance
    named = {"hac": HAC, "iid": IID, "bootstrap": Bootstrap}
    return named[choice(covariance, f"{label}: covariance, if a name,", named)]()
