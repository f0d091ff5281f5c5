"""Classical minimum distance: match statistics that the model implies in closed form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect import QuadraticBlock, checks
from pymc_indirect.covariance import Estimator, Shrinkage
from pymc_indirect.data import as_array, as_pandas, labelled_vector, match_labels, order_of_names
from pymc_indirect.errors import InputError
from pymc_indirect.ops import as_parameter, is_tensor, labels_of, trial_values
from pymc_indirect.typing import Array, Data, Parameter, Tensor, Values, Weights


class MinimumDistance(QuadraticBlock):
    """The block with g = observed - implied.

    Parameters
    ----------
    name
        The name of the potential.
    implied
        A tensor shaped like ``observed``, or a dict of scalars. Arrays are flattened in row-major order. The keys of a
        dict, the labels of a ``black_box`` and the coordinates of a variable are matched with those of ``observed``.
    observed
        The statistics: an array, ``pm.Data``, or a Series or a dict whose labels name them.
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
        implied: Parameter | Mapping[str, Parameter],
        *,
        observed: Data | Mapping[str, float] | Tensor,
        covariance: Data | Tensor | Shrinkage,
        nobs: int,
        weights: Weights = "optimal",
        scale: float = 1.0,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        nobs = checks.count(nobs, f"{label}: nobs")
        implied, implied_labels = self._implied(implied)
        table = next(trial_values([observed]))[0] if is_tensor(observed) else _as_table(observed, implied.ndim)
        if names is not None and (isinstance(names, str) or not len(set(names)) == len(names) == np.size(table)):
            raise InputError(f"{label}: the statistics need {np.size(table)} different names.")
        is_labelled = isinstance(table, pd.Series) and not isinstance(table.index, pd.RangeIndex)
        if is_labelled and names is not None and (order := order_of_names(list(table.index), names, label)):
            table = table.iloc[order]
        self._axes: list[pd.Index] = list(getattr(table, "axes", []))
        values = as_array(table, f"{label}: observed")
        if names is None:
            names = list(table.index) if is_labelled else [f"statistic[{i}]" for i in range(values.size)]
        self.statistics = list(map(str, names))
        if len(set(self.statistics)) != values.size:
            raise InputError(f"{label}: the statistics need {values.size} different names.")

        implied = self._in_order(implied, implied_labels)
        shape = np.shape(next(trial_values([implied]))[0])
        if shape != values.shape and not (np.prod(shape) == values.size and min(len(shape), values.ndim) < 2):
            raise InputError(f"{label}: implied has shape {shape}, but observed has shape {values.shape}.")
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
            weights=self._renamed(weights),
            scale=scale,
            covariance=nobs * given,
        )

    def _implied(self, implied: Any) -> tuple[Tensor, Sequence[Any]]:
        """The tensor, and the labels of each of its axes."""
        if isinstance(implied, Mapping | pd.Series):
            parts = dict(implied)
            return pt.stack([as_parameter(part, self.label) for part in parts.values()]), [list(parts)]
        tensor = as_parameter(implied, self.label)
        return tensor, labels_of(tensor) if tensor.name not in self.model.named_vars_to_dims else self._coordinates(
            tensor
        )

    def _coordinates(self, variable: Tensor) -> list[Any]:
        """A variable's coordinates may name parameters, and not statistics. They count if any is a statistic's name."""
        coords = [self.model.coords.get(dim) for dim in self.model.named_vars_to_dims[variable.name]]
        return [
            _Coordinates(labels) if labels else own for labels, own in zip(coords, labels_of(variable), strict=True)
        ]

    def _in_order(self, implied: Tensor, labels: Sequence[Any]) -> Tensor:
        """``implied`` with each labelled axis in the order of the observed statistics."""
        for axis, own in enumerate(labels):
            if implied.ndim == 1:
                candidates = [self.statistics, *self._axes[:1]]
            else:
                candidates = self._axes[axis : axis + 1] if len(self._axes) == implied.ndim else []
            if own is None or not candidates:
                continue
            wanted = next((names for names in candidates if _overlap(own, names)), None)
            if wanted is None and isinstance(own, _Coordinates):
                continue
            order = match_labels(own, candidates[0] if wanted is None else wanted, f"{self.label}: implied")
            if order is not None and order != list(range(len(own))):
                implied = pt.take(implied, order, axis=axis)
        return implied

    def _renamed(self, value: Any) -> Any:
        """A matrix or a vector whose labels are those that ``observed`` had, under the statistics' names."""
        if isinstance(value, str | np.ndarray) or len(self._axes) != 1:
            return value
        table = as_pandas(pd.Series(value) if isinstance(value, Mapping) else value)
        if not isinstance(table, pd.Series | pd.DataFrame) or set(map(str, table.axes[-1])) == set(self.statistics):
            return table
        if isinstance(self._axes[0], pd.RangeIndex):
            return table
        names = dict(zip(self._axes[0], self.statistics, strict=True))
        return table.rename(index=names) if table.ndim == 1 else table.rename(index=names, columns=names)

    def _matrix(self, covariance: Any) -> Array:
        return checks.symmetric_matrix(self._renamed(covariance), self.statistics, f"{self.label}: covariance")

    def _vector(self, observed: Any) -> Array:
        """New statistics, matched by their labels."""
        what = f"{self.label}: observed"
        table = _as_table(observed, max(len(self._axes), 1))
        if isinstance(table, pd.Series):
            table = self._renamed(table)
            table = table.iloc[match_labels(table.index, self.statistics, what) or slice(None)]
        elif isinstance(table, pd.DataFrame) and len(self._axes) == 2:
            rows, columns = (
                match_labels(*pair, what) or slice(None) for pair in zip(table.axes, self._axes, strict=True)
            )
            table = table.iloc[rows, columns]
        return as_array(table, what).ravel()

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
        if observed is not None:
            changes["observed"] = self._vector(observed)
        if covariance is not None:
            changes["given"] = self._matrix(covariance)
        with self.changing(changes):
            return super().update(weights=self._renamed(weights), scale=scale)

    def simulate(self, values: Values, rng: np.random.Generator) -> Array:
        """Normal statistics around the implied ones."""
        given = self._matrix(values("given"))
        sd = np.sqrt(np.diag(given))
        divisor = np.where(sd > 0, sd, 1.0)
        unit = given / np.outer(divisor, divisor)
        return values("implied") + sd * rng.multivariate_normal(np.zeros(len(sd)), unit, method="eigh")


class _Coordinates(tuple[Any, ...]):
    """The labels of an axis of a model's variable."""


def _as_table(observed: Any, dimensions: int) -> Any:
    """One row or one column of a table is a vector, unless the implied statistics are a matrix too."""
    return labelled_vector(observed) if dimensions < 2 or isinstance(observed, Mapping) else as_pandas(observed)


def _overlap(a: Iterable[Any], b: Iterable[Any]) -> bool:
    return bool(set(map(str, a)) & set(map(str, b)) or checks.near_misses(a, b))
