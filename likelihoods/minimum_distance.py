"""Classical minimum distance: match statistics that the model implies in closed form."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect import checks
from pymc_indirect.covariance import Shrinkage
from pymc_indirect.data import labelled_vector, match_labels
from pymc_indirect.errors import InputError
from pymc_indirect.ops import as_parameter, labels_of, trial_values
from pymc_indirect.typing import Data, Parameter, Tensor, Weights

from ._given_statistics import GivenStatistics
from ._statistic_labels import is_default


class MinimumDistance(GivenStatistics):
    """The block with g = observed - implied.

    Parameters
    ----------
    name
        The name of the potential.
    implied
        A tensor shaped like ``observed``, or a dict of scalars and groups. Arrays are flattened in row-major order. The
        keys of a dict, the labels of a ``black_box`` and the coordinates of a variable are matched with those of
        ``observed``.
    observed
        The statistics: an array, ``pm.Data``, or a Series, a table or a dict of them, whose labels name them.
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
    untargeted
        Names of statistics that are computed and tested, and stay out of the criterion. Given weights leave them out.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.Uniform("rate", 0, 5)
    ...     block = MinimumDistance("m", [rate, rate**2], observed=[2.0, 4.0], covariance=[0.01, 0.04], nobs=100)
    ...     print(f"{pmi.fit().params['rate']:.2f}")
    2.00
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
        untargeted: Sequence[str] | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        nobs = checks.count(nobs, f"{label}: nobs")
        is_grouped = isinstance(implied, Mapping | pd.Series)
        tensor = None if is_grouped else as_parameter(implied, label)
        observed_shape = self._read_observed(observed, 1 if tensor is None else tensor.ndim, names)
        implied, implied_labels = self._joined(implied) if tensor is None else (tensor, self._axes(tensor))
        implied = self._in_order(implied, implied_labels)
        shape = np.shape(next(trial_values([implied]))[0])
        is_flattened = np.prod(shape) == np.prod(observed_shape) and min(len(shape), len(observed_shape)) < 2
        if shape != observed_shape and not is_flattened:
            raise InputError(f"{label}: implied has shape {shape}, but observed has shape {observed_shape}.")
        self._read_covariance(covariance, nobs)
        self._complete_with(implied.ravel(), nobs, weights, scale, untargeted=untargeted)

    def _joined(self, groups: Any) -> tuple[Tensor, Sequence[Any]]:
        """A dict of scalars and groups as one vector, and its labels."""
        parts = list(self._parts(groups))
        return pt.concatenate([part.ravel() for _, part in parts]), [[name for names, _ in parts for name in names]]

    def _parts(self, groups: Any, within: str | None = None) -> Iterator[tuple[list[Any], Tensor]]:
        for key, group in groups.items():
            name = key if within is None else f"{within}[{key}]"
            if isinstance(group, Mapping | pd.Series):
                yield from self._parts(group, str(name))
                continue
            tensor = as_parameter(group, self.label)
            yield (self._group_names(name, tensor) if tensor.ndim else [name]), tensor

    def _group_names(self, key: Any, tensor: Tensor) -> list[str]:
        """The names that a tensor's own labels give, or without them those of the observed group, in its order."""
        shape = np.shape(next(trial_values([tensor]))[0])
        axes = self._axes(tensor)
        group: Any = np.zeros(shape)
        if tensor.ndim <= 2 and any(axis is not None for axis in axes):
            labels = [None if axis is None else list(axis) for axis in axes]
            group = pd.Series(group, *labels) if tensor.ndim == 1 else pd.DataFrame(group, *labels)
        own = list(labelled_vector({key: group}).index)
        observed = [str(name) for axis in self._labels.axes[:1] for name in axis if str(name).startswith(f"{key}[")]
        is_labelled = any(axis is not None and not isinstance(axis, _Coordinates) for axis in axes) or (
            any(axis is not None for axis in axes) and _overlap(own, observed)
        )
        return own if is_labelled or len(observed) != len(own) else observed

    def _axes(self, tensor: Tensor) -> Sequence[Any]:
        """The labels of each axis."""
        return self._coordinates(tensor) if tensor.name in self.model.named_vars_to_dims else labels_of(tensor)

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
                candidates = [self.statistics, *self._labels.axes[:1]]
            else:
                candidates = self._labels.axes[axis : axis + 1] if len(self._labels.axes) == implied.ndim else []
            if own is None or not candidates:
                continue
            wanted = next((names for names in candidates if _overlap(own, names)), None)
            if isinstance(own, _Coordinates) and (wanted is None or _counts_otherwise(wanted, own)):
                continue
            order = match_labels(own, candidates[0] if wanted is None else wanted, f"{self.label}: implied")
            if order is not None and order != list(range(len(own))):
                implied = pt.take(implied, order, axis=axis)
        return implied


class _Coordinates(tuple[Any, ...]):
    """The labels of an axis of a model's variable."""


def _counts_otherwise(observed: Any, coordinates: _Coordinates) -> bool:
    """Whether the observed statistics have pandas' default index, with other numbers than these coordinates."""
    return isinstance(observed, pd.Index) and is_default(observed) and set(observed) != set(coordinates)


def _overlap(a: Iterable[Any], b: Iterable[Any]) -> bool:
    return bool(set(map(str, a)) & set(map(str, b)) or checks.near_misses(a, b))
