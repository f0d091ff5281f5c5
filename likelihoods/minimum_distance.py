"""Classical minimum distance: match statistics that the model implies in closed form."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect import QuadraticBlock, checks
from pymc_indirect.covariance import Estimator, Shrinkage
from pymc_indirect.data import as_array
from pymc_indirect.errors import InputError
from pymc_indirect.ops import as_parameter, is_tensor, trial_values
from pymc_indirect.typing import Array, Data, Parameter, Tensor, Values, Weights


class MinimumDistance(QuadraticBlock):
    """The block with g = observed - implied.

    Parameters
    ----------
    name
        The name of the potential.
    implied
        A tensor shaped like ``observed``. Arrays are flattened in row-major order.
    observed
        The statistics: an array, ``pm.Data``, or a Series whose index names them.
    covariance
        The covariance of the observed statistics themselves, or a vector of their variances; so Sigma is ``nobs``
        times this. It may be ``pm.Data``, or a tensor that depends on the parameters.
    nobs
        The sample size behind the statistics.
    weights
        ``"optimal"``, ``"iterated"``, ``"cue"``, ``"diagonal"``, ``"identity"`` or the matrix W. The first three
        differ only if the covariance depends on the parameters.
    scale
        mu in the log quasi-likelihood -mu n g'Wg / 2.
    names
        Names for the statistics.
    """

    def __init__(
        self,
        name: str,
        implied: Parameter,
        *,
        observed: Data | Tensor,
        covariance: Data | Tensor | Shrinkage,
        nobs: int,
        weights: Weights = "optimal",
        scale: float = 1.0,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        nobs = checks.count(nobs, f"{label}: nobs")
        implied = as_parameter(implied, label)
        values = as_array(next(trial_values([observed]))[0] if is_tensor(observed) else observed, f"{label}: observed")
        shape = np.shape(next(trial_values([implied]))[0])
        if shape != values.shape and not (np.prod(shape) == values.size and min(len(shape), values.ndim) < 2):
            raise InputError(f"{label}: implied has shape {shape}, but observed has shape {values.shape}.")
        if names is not None:
            self.statistics = list(map(str, names))
        elif isinstance(observed, pd.Series) and not isinstance(observed.index, pd.RangeIndex):
            self.statistics = list(map(str, observed.keys()))
        else:
            self.statistics = [f"statistic[{i}]" for i in range(values.size)]
        if isinstance(names, str) or not len(set(self.statistics)) == len(self.statistics) == values.size:
            raise InputError(f"{label}: the statistics need {values.size} different names.")
        if is_tensor(observed):
            target = self.track("observed", pt.as_tensor(observed).ravel())
        else:
            target = self.state("observed", values.ravel(), derived=False)

        covariance = self.unshrunken(covariance, nobs)
        if isinstance(covariance, str | Estimator):
            raise InputError(
                f"{label}: covariance must be a matrix, since the block never sees the data. From per-observation "
                "terms it is pmi.covariance.HAC()(terms) / nobs."
            )
        if is_tensor(covariance):
            given = self.track("given", pt.diag(covariance) if covariance.ndim == 1 else pt.atleast_2d(covariance))
        else:
            given = self.state("given", self._matrix(covariance), derived=False)
        self.covariance_varies = checks.depends_on_parameters(given)
        self.covariance_description = "n times the given covariance"
        self.complete(
            target - self.track("implied", implied.ravel()),
            statistics=self.statistics,
            nobs=nobs,
            weights=weights,
            scale=scale,
            covariance=nobs * given,
        )

    def _matrix(self, covariance: Any) -> Array:
        return checks.symmetric_matrix(covariance, self.statistics, f"{self.label}: covariance")

    def prepare(self) -> None:
        if as_array(self.get("observed"), f"{self.label}: observed").size != len(self.statistics):
            raise InputError(f"{self.label}: observed must hold {len(self.statistics)} statistics.")

    def covariance_at(self, values: Values, *, rough: bool = False) -> Array:
        given = values("given")
        return self.nobs * (given if self.covariance_varies and not np.isfinite(given).all() else self._matrix(given))

    def update(
        self,
        *,
        observed: Data | None = None,
        covariance: Data | None = None,
        weights: Weights | None = None,
        scale: float | None = None,
    ) -> Self:
        """Change the statistics, their covariance, the weights or the scale. Nothing is recompiled."""
        changes = {}
        if isinstance(observed, pd.Series) and set(map(str, observed.index)) == set(self.statistics):
            observed = observed.rename(index=str)[self.statistics]
        if observed is not None:
            changes["observed"] = as_array(observed, f"{self.label}: observed").ravel()
        if covariance is not None:
            changes["given"] = self._matrix(covariance)
        with self.changing(changes):
            return super().update(weights=weights, scale=scale)

    def simulate(self, values: Values, rng: np.random.Generator) -> Array:
        """Normal statistics around the implied ones."""
        given = self._matrix(values("given"))
        sd = np.sqrt(np.diag(given))
        divisor = np.where(sd > 0, sd, 1.0)
        unit = given / np.outer(divisor, divisor)
        return values("implied") + sd * rng.multivariate_normal(np.zeros(len(sd)), unit, method="eigh")
