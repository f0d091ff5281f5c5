"""What a covariance estimator is, and the one for independent observations."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_indirect._numerics.statistics import long_run
from pymc_indirect._typing import Array, Data
from pymc_indirect.data import read
from pymc_indirect.data._arrays import as_array
from pymc_indirect.errors import InputError


class Estimator(ABC):
    """Sigma = U'KU / n, for moments U (centred if ``center``) and a symmetric n x n matrix K."""

    center = True

    serial = False
    """Whether it takes the order of the rows to be that of time."""

    def __call__(self, moments: Data) -> Array:
        """Sigma from moments with one row an observation. Dates and other labels of the rows are honoured."""
        table = read(moments, "moments")
        rows = as_array(table, "moments")
        return self.for_rows(table, repr(self)).estimate(rows.reshape(len(rows), -1))

    def for_rows(self, data: Any, label: str) -> "Estimator":
        """The estimator for moments whose rows are those of ``data``, in whatever order their labels come.

        Messages start with ``label``.

        Parameters
        ----------
        data
            The table whose rows the moments follow.
        label
            The words with which error messages start.

        Returns
        -------
        Estimator
            The estimator to use.
        """
        return self

    def estimate(self, rows: Array) -> Array:
        """Sigma from a float array of shape (n, q).

        Parameters
        ----------
        rows
            The per-observation moments, of shape (n, q).

        Returns
        -------
        ndarray
            A (q, q) matrix.
        """
        centred = self._centred(rows)
        sigma = centred.T @ self.smooth(centred, self.tune(centred)) / len(rows)
        return (sigma + sigma.T) / 2

    def _centred(self, rows: Array) -> Array:
        return long_run.centred(rows) if self.center else rows

    def tune(self, rows: Array) -> float:
        """The data-driven setting that K depends on, such as a bandwidth.

        Parameters
        ----------
        rows
            The per-observation moments, of shape (n, q).

        Returns
        -------
        float
            The setting.
        """
        return 0.0

    @abstractmethod
    def smooth(self, rows: Array, setting: float) -> Array:
        """K times ``rows``.

        Parameters
        ----------
        rows
            The per-observation moments, of shape (n, q).
        setting
            What :meth:`~pymc_indirect.covariance.Estimator.tune` returned, such as a bandwidth.

        Returns
        -------
        ndarray
            An array of the same shape.
        """

    def check(self, rows: int, statistics: int, label: str) -> None:
        """Refuse, or warn of, a sample that is too small for this estimator.

        Parameters
        ----------
        rows
            The number of rows.
        statistics
            The rank that Sigma needs: the number of statistics if it is inverted, and otherwise that of the parameters.
        label
            The words with which error messages start.
        """

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """Bootstrap samples of the leading axis of ``data``, each as a list of groups of positions.

        Parameters
        ----------
        data
            The array whose rows are drawn.
        draws
            The number of samples.
        rng
            A NumPy generator.

        Returns
        -------
        iterator
            One list of groups for each sample.
        """
        raise InputError(
            f"{self!r} needs per-observation moments, which simulated statistics do not have. Use "
            "pmi.covariance.Bootstrap() for dependent data."
        )


class IID(Estimator):
    """Independent observations: the outer product of the moments, heteroskedasticity-robust.

    Parameters
    ----------
    center
        Whether to subtract the moments' mean first.
    """

    def __init__(self, center: bool = True) -> None:
        self.center = center

    def __repr__(self) -> str:
        return f"IID(center={self.center})"

    def smooth(self, rows: Array, setting: float) -> Array:
        return rows

    def resamples(self, data: Array, draws: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        return ([rng.integers(len(data), size=len(data))] for _ in range(draws))
