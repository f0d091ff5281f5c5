"""Moment inequalities, which identify a set (Tryphonides, 2016, chapter 2)."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect import InequalityBlock, checks
from pymc_indirect.covariance import Cluster, Estimator, resolve
from pymc_indirect.data import Layout, Timeline, as_array, read
from pymc_indirect.errors import InputError
from pymc_indirect.ops import current_value, is_tensor
from pymc_indirect.typing import Data, Tensor

from ._moments import Moments, as_tensor, first_finite, tensor_trials
from ._panels import DefaultCovariance
from ._rows import DEFAULT_COVARIANCE, data_columns, graph_arrays, warn_if_sorted


class MomentInequalities(InequalityBlock):
    """The block that penalises violated inequalities only. Read its draws with ``pmi.identified_set``.

    Parameters
    ----------
    name
        The name of the potential.
    inequalities, equalities
        Moments whose means are at least zero, and zero: (n, q) tensors, or dicts or lists of tensors of length n.
    instruments
        An (n, k) array, DataFrame or ``pm.Data`` that is never negative. Each moment is multiplied by each column, so
        include a constant to keep the moments themselves. Its dates, or other row labels, count as the moments'.
    covariance
        For critical values: ``"hac"``, ``"iid"``, ``"bootstrap"``, or an estimator from ``pmi.covariance`` other
        than two-way clusters. If the instruments are indexed by unit and time, the default is that of :class:`GMM`.
    scale
        mu in the log quasi-likelihood -mu Q / 2. A larger one sharpens the edges of the draws.
    smoothing
        Replaces max(-t, 0) by the smooth maximum s log(1 + exp(-t / s)), with s in standard errors. It affects the
        draws only; sets use the exact criterion.

    Examples
    --------
    A variable is known only to lie between ``low`` and ``low + 1``.

    >>> low = np.repeat([0.0, 1.0, 2.0], 100)
    >>> with pm.Model():
    ...     mean = pm.Uniform("mean", -5, 5)
    ...     block = MomentInequalities("y", {"above": mean - low, "below": low + 1 - mean}, covariance="iid")
    ...     bounds = pmi.identified_set(pmi.sample(200, random_seed=0, progressbar=False))
    >>> bounds.loc["mean", ["estimate_lower", "estimate_upper"]].round(2).tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        name: str,
        inequalities: Moments,
        equalities: Moments | None = None,
        *,
        instruments: Data | Tensor | None = None,
        covariance: str | Estimator = DEFAULT_COVARIANCE,
        scale: float = 1.0,
        smoothing: float | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        rows, names, count = self._table(inequalities, "inequality")
        equality_count = 0
        if equalities is not None:
            more, more_names, other = self._table(equalities, "equality")
            if other != count:
                raise InputError(f"{label}: the inequalities have {count} rows, but the equalities have {other}.")
            rows = pt.concatenate([rows, more], axis=1)
            names += more_names
            equality_count = len(more_names)
        self._instrumented = instruments is not None
        estimator = DefaultCovariance(1) if covariance is DEFAULT_COVARIANCE else resolve(covariance, label)
        if isinstance(estimator, Cluster) and estimator.two_way:
            raise InputError(
                f"{label}: two-way clusters are not offered, since critical values need a covariance that is never "
                "indefinite. Cluster in one dimension, or use pmi.covariance.DriscollKraay."
            )
        dated = False
        if instruments is not None:
            given = instruments
            instruments = read(given, f"{label}: instruments")
            if isinstance(instruments, pd.Series | pd.DataFrame) and isinstance(estimator, Estimator):
                dated = Timeline.of(instruments.index) is not None
                estimator = estimator.for_rows(instruments if estimator.serial else given, label)
            rows, names = self._instrument(rows, names, instruments, count)
            equality_count *= len(self._instrument_names)
        if len(set(names)) != len(names):
            raise InputError(f"{label}: the moments need different names, and have {checks.quoted(names)}.")
        if not checks.depends_on_parameters(rows):
            raise InputError(f"{label} depends on no free parameter. Pass it at least one with a prior.")
        if covariance is DEFAULT_COVARIANCE and not dated:
            table = first_finite(tensor_trials(rows, self.model), label)
            warn_if_sorted(table, data_columns(graph_arrays(rows), count), estimator, label)
        self.complete(
            rows, statistics=names, equalities=equality_count, covariance=estimator, scale=scale, smoothing=smoothing
        )

    def _table(self, moments: Any, kind: str) -> tuple[Any, list[str], int]:
        keys, rows = as_tensor(moments, self.label)
        rows = rows[:, None] if rows.ndim == 1 else rows
        count, size = first_finite(tensor_trials(rows, self.model), self.label).shape
        return rows, [str(key) for key in keys or (f"{kind}[{j}]" for j in range(size))], count

    def _instrument(self, rows: Any, names: list[str], instruments: Any, count: int) -> tuple[Any, list[str]]:
        what = f"{self.label}: instruments"
        values = as_array(current_value(instruments, what) if is_tensor(instruments) else instruments, what)
        if values.ndim not in (1, 2) or len(values) != count:
            raise InputError(f"{what} have shape {values.shape}, but the moments have {count} rows.")
        width = values.size // count
        named = isinstance(instruments, pd.DataFrame)
        self._instrument_names = Layout.of(instruments).variables if named else [f"z[{j}]" for j in range(width)]
        z = (
            self.track("instruments", instruments)
            if is_tensor(instruments)
            else self.state("instruments", values, derived=False)
        )
        z = z.reshape((z.shape[0], width))
        products = pt.concatenate([rows[:, i : i + 1] * z for i in range(len(names))], axis=1)
        return products, [f"{name} x {other}" for name in names for other in self._instrument_names]

    def prepare(self) -> None:
        count = len(first_finite(tensor_trials(self.tensor("rows"), self.model), self.label))
        self.covariance_estimator.check(count, 1, self.label)
        if self._instrumented and (negative := (self.get("instruments").reshape(count, -1) < 0).any(axis=0)).any():
            raise InputError(
                f"{self.label}: the instrument {checks.quoted(np.array(self._instrument_names)[negative])} is negative "
                "in places, which would turn inequalities round. Use indicators of ranges, or shift it."
            )
