"""Estimators of Sigma, the variance of sqrt(n) times a vector of sample statistics.

Called on an (n, q) array of per-observation moments, an estimator returns the long-run variance of their mean.
Indirect inference has no such array, so there ``IID``, ``Cluster`` and ``Bootstrap`` resample the data set by
rows, clusters and blocks, and recompute the statistics.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY, ceil_div
from pymc_indirect._numerics.statistics import long_run
from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import choice, count, positive
from pymc_indirect.data import as_array
from pymc_indirect.errors import InputError

__all__ = ["HAC", "IID", "Bootstrap", "Cluster", "Estimator", "Shrinkage", "resolve"]

_FEW_CLUSTERS = 20
"""With fewer clusters than this, cluster-robust standard errors are noticeably too small."""


class Estimator(ABC):
    """Sigma = U'KU / n, for moments U (centred if ``center``) and a symmetric n x n matrix K."""

    center = True

    def __call__(self, moments: Data) -> Array:
        rows = as_array(moments, "moments")
        return self.estimate(rows.reshape(len(rows), -1))

    def estimate(self, rows: Array) -> Array:
        """Sigma from a float array of shape (n, q)."""
        centred = self._centred(rows)
        sigma = centred.T @ self.smooth(centred, self.tune(centred)) / len(rows)
        return (sigma + sigma.T) / 2

    def _centred(self, rows: Array) -> Array:
        if not self.center:
            return rows
        centred = rows - rows.mean(axis=0)
        centred[:, (rows == rows[0]).all(axis=0)] = 0.0  # a constant has no variance, not rounding error
        return centred

    def tune(self, rows: Array) -> float:
        """The data-driven setting that K depends on, such as a bandwidth."""
        return 0.0

    @abstractmethod
    def smooth(self, rows: Array, setting: float) -> Array:
        """K times ``rows``."""

    def check(self, rows: int, statistics: int, label: str) -> None:
        """Refuse, or warn of, a sample that is too small for this estimator."""

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """Bootstrap samples of the leading axis of ``data``, each as a list of groups of positions."""
        raise InputError(
            f"{self!r} needs per-observation moments, which simulated statistics do not have. Use "
            "pmi.covariance.Bootstrap() for dependent data."
        )


class IID(Estimator):
    """Independent observations: the outer product of the moments, heteroskedasticity-robust."""

    def __init__(self, center: bool = True) -> None:
        self.center = center

    def __repr__(self) -> str:
        return f"IID(center={self.center})"

    def smooth(self, rows: Array, setting: float) -> Array:
        return rows

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        return ([rng.integers(len(data), size=len(data))] for _ in range(draws))


class HAC(Estimator):
    """Heteroskedasticity and autocorrelation consistent: lag j has the weight k(j / bandwidth).

    Parameters
    ----------
    kernel
        ``"bartlett"`` (Newey-West), ``"parzen"`` or ``"qs"`` (quadratic spectral).
    lags
        The last lag with any weight, so that the bandwidth is ``lags + 1``. The quadratic spectral kernel weighs
        every lag, and takes ``lags`` as its bandwidth. By default Andrews' AR(1) rule chooses the bandwidth.
    bandwidth
        The bandwidth itself, in place of ``lags``.
    prewhiten
        Whether to filter the moments with a VAR(1) first (Andrews and Monahan, 1992).
    """

    def __init__(
        self,
        kernel: str = "bartlett",
        lags: int | None = None,
        center: bool = True,
        *,
        bandwidth: float | None = None,
        prewhiten: bool = False,
    ) -> None:
        name = str(kernel).lower().replace("_", "-").replace(" ", "-")
        name = {"newey-west": "bartlett", "quadratic-spectral": "qs"}.get(name, name)
        self.kernel = choice(name, "HAC: kernel", ("bartlett", "parzen", "qs"))
        if lags is not None and bandwidth is not None:
            raise InputError("HAC: give lags or bandwidth, not both.")
        if lags is not None:
            lags = count(lags, "HAC: lags", 0)
            bandwidth = lags if self.kernel == "qs" else lags + 1
        elif bandwidth is not None:
            bandwidth = positive(bandwidth, "HAC: bandwidth")
        self.bandwidth = bandwidth
        self.center = center
        self.prewhiten = prewhiten

    def __repr__(self) -> str:
        width = "" if self.bandwidth is None else f", bandwidth={self.bandwidth:g}"
        prewhiten = ", prewhiten=True" if self.prewhiten else ""
        return f"HAC({self.kernel!r}{width}, center={self.center}{prewhiten})"

    def tune(self, rows: Array) -> float:
        return long_run.andrews_bandwidth(rows, self.kernel) if self.bandwidth is None else self.bandwidth

    def smooth(self, rows: Array, setting: float) -> Array:
        return long_run.smooth(rows, long_run.lag_window(self.kernel, setting, len(rows)))

    def check(self, rows: int, statistics: int, label: str) -> None:
        if self.bandwidth is not None and self.bandwidth > rows:
            raise InputError(f"{label}: the bandwidth {self.bandwidth:g} exceeds the {rows} rows. Use fewer lags.")

    def estimate(self, rows: Array) -> Array:
        if not self.prewhiten:
            return super().estimate(rows)
        centred = self._centred(rows)
        transition = centred[1:].T @ centred[:-1] @ linalg.inverse(centred[:-1].T @ centred[:-1])
        radius = np.abs(np.linalg.eigvals(transition)).max()
        transition *= long_run.LARGEST_ROOT / max(radius, long_run.LARGEST_ROOT)
        residuals = centred[1:] - centred[:-1] @ transition.T
        white = residuals.T @ self.smooth(residuals, self.tune(residuals)) / len(rows)
        recolour = np.linalg.inv(np.eye(len(transition)) - transition)
        sigma = recolour @ white @ recolour.T
        return (sigma + sigma.T) / 2


class Cluster(Estimator):
    """Any dependence within groups and none between them. ``groups`` has a label for each row.

    With ``debias``, Sigma is multiplied by G / (G - 1) for G clusters.
    """

    def __init__(self, groups: Data, center: bool = True, *, debias: bool = False) -> None:
        if np.ndim(groups) != 1:
            raise InputError(f"Cluster: groups must hold one label a row, but has shape {np.shape(groups)}.")
        self._codes, labels = pd.factorize(pd.Series(groups))
        if (self._codes < 0).any():
            raise InputError(f"Cluster: groups is missing in row {int(np.argmin(self._codes))}.")
        self.clusters = len(labels)
        self.center = center
        self.debias = debias
        rows = np.arange(len(self._codes))
        self._members = sparse.csr_array((np.ones(len(rows)), (self._codes, rows)))

    def __repr__(self) -> str:
        debias = ", debias=True" if self.debias else ""
        return f"Cluster({self.clusters} groups, center={self.center}{debias})"

    def _check_rows(self, rows: int, label: str) -> None:
        if rows != len(self._codes):
            raise InputError(
                f"{label}: groups has {len(self._codes)} labels for {rows} rows. Drop the same rows from both."
            )

    def check(self, rows: int, statistics: int, label: str) -> None:
        self._check_rows(rows, label)
        if self.clusters <= statistics:
            raise InputError(
                f"{label}: too few clusters. The covariance of {statistics} statistics needs more than "
                f"{statistics} clusters, and there are {self.clusters}. Cluster more finely, or use fewer statistics."
            )
        if self.clusters < _FEW_CLUSTERS:
            warn(f"{label}: with only {self.clusters} clusters, standard errors tend to be too small.")

    def smooth(self, rows: Array, setting: float) -> Array:
        self._check_rows(len(rows), "Cluster")
        factor = self.clusters / (self.clusters - 1) if self.debias else 1.0
        return (factor * (self._members @ rows))[self._codes]

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        members = np.split(self._members.indices, self._members.indptr[1:-1])
        return ([members[g] for g in rng.integers(self.clusters, size=self.clusters)] for _ in range(draws))


class Bootstrap(Estimator):
    """The circular block bootstrap. By default the rule of Politis and White (2004) chooses the block length.

    For the mean of moments, the bootstrap variance has a closed form, so nothing is drawn.
    """

    def __init__(self, block_length: int | None = None) -> None:
        self.block_length = None if block_length is None else count(block_length, "Bootstrap: block_length")

    def __repr__(self) -> str:
        return f"Bootstrap(block_length={self.block_length})"

    def tune(self, rows: Array) -> float:
        return self.block_length or round(long_run.block_length(rows))

    def check(self, rows: int, statistics: int, label: str) -> None:
        if self.block_length and self.block_length > rows / 2:
            raise InputError(f"{label}: block_length must be at most half of the {rows} rows, not {self.block_length}.")

    def smooth(self, rows: Array, setting: float) -> Array:
        length = int(setting)
        means = ndimage.uniform_filter1d(rows, length, axis=0, mode="wrap")
        return length * ndimage.uniform_filter1d(means, length, axis=0, mode="wrap", origin=length % 2 - 1)

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        rows = len(data)
        table = data.reshape(rows, -1)
        # Returns look independent while their sizes do not. And each join between blocks breaks the lagged
        # products that most auxiliaries use, so automatic blocks are never short.
        automatic = self.tune(np.hstack([table, np.abs(table - table.mean(axis=0))]))
        length = self.block_length or int(max(automatic, np.sqrt(rows)))
        for _ in range(draws):
            starts = rng.integers(rows, size=(ceil_div(rows, length), 1))
            yield [((starts + np.arange(length)) % rows).ravel()[:rows]]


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
        """Shrink a covariance that was estimated from so many independent observations."""
        intensity = self.intensity
        if intensity is None:
            r = linalg.correlation(sigma)[0][np.triu_indices(len(sigma), 1)]
            # The sampling variance of a product of standardised normals is 1 + r^2.
            intensity = min(1.0, (1 + r**2).sum() / observations / max((r**2).sum(), TINY))
        return (1 - intensity) * sigma + intensity * np.diag(np.diag(sigma))


def resolve(covariance: Any, label: str) -> Any:
    """The estimator that a name stands for. Anything else is returned as it is."""
    if isinstance(covariance, type):
        raise InputError(f"{label}: covariance is the class {covariance.__name__}; call it, with parentheses.")
    if not isinstance(covariance, str):
        return covariance
    named = {"hac": HAC, "iid": IID, "bootstrap": Bootstrap}
    return named[choice(covariance, f"{label}: covariance, if a name,", named)]()
