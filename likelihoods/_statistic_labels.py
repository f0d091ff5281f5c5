"""The labels of given statistics, and the matching of other values and of a function's results with them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect import checks
from pymc_indirect.data import as_pandas, labelled_vector, match_labels
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Array

from ._levels import Levels, with_levels

_ABSENT_LABELS = (
    "If a label is absent because nothing in a simulation has it, fill it in, as with "
    ".reindex(observed.index, fill_value=0) on counts; or return NaN there."
)


class StatisticLabels:
    """The names of the statistics, and the labels that the observed ones came with. It can go to workers."""

    def __init__(self, names: list[str], axes: list[pd.Index], levels: Levels = None) -> None:
        self.names = names
        self.axes = axes
        self._levels = levels

    def renamed(self, value: Any) -> Any:
        """A matrix or a vector whose labels are those that ``observed`` had, under the statistics' names."""
        if isinstance(value, str | np.ndarray):
            return value
        table = self._as_table(value) if isinstance(value, Mapping) else with_levels(as_pandas(value), self._levels)
        if not isinstance(table, pd.Series | pd.DataFrame) or set(map(str, table.axes[-1])) == set(self.names):
            return table
        if len(self.axes) == 2 and table.shape == tuple(map(len, self.axes)) and min(table.shape) > 1:
            return pd.Series(np.ravel(self.in_order(table, "The table of variances or weights")), self.names)
        if len(self.axes) != 1 or all(map(is_default, table.axes)):
            return table
        if is_default(self.axes[0]) and set(table.axes[-1]) != set(self.axes[0]):
            return table
        names = dict(zip(self.axes[0], self.names, strict=True))
        return table.rename(index=names) if table.ndim == 1 else table.rename(index=names, columns=names)

    def _as_table(self, value: Any) -> Any:
        """Where the observed statistics are a table, a dict of Series is its columns."""
        value = with_levels(value, self._levels)
        if len(self.axes) != 2:
            return with_levels(as_table(value, 1), self._levels)
        are_columns = isinstance(value, Mapping) and all(np.ndim(part) == 1 for part in value.values())
        return with_levels(pd.DataFrame(value) if are_columns else as_table(value, 2), self._levels)

    def in_order(self, statistics: Any, what: str) -> Any:
        """Other values of the statistics, matched by their labels."""
        is_matrix = len(self.axes) == 2
        table = self._as_table(statistics)
        if isinstance(table, pd.DataFrame) and is_matrix:
            rows, columns = (
                match_labels(*pair, what) or slice(None) for pair in zip(table.axes, self.axes, strict=True)
            )
            return table.iloc[rows, columns]
        if isinstance(table, pd.DataFrame) and self.axes and not all(map(is_default, table.axes)):
            table = pd.Series(np.ravel(table), cell_names(table))
        if not isinstance(table, pd.Series):
            return table
        has_own_labels = len(self.axes) == 1 and set(map(str, table.index)).isdisjoint(self.names)
        wanted = self.axes[0] if has_own_labels else self.names
        return table.iloc[match_labels(table.index, wanted, what) or slice(None)]


class ModelMoments:
    """A user's function, with its result as a vector in the order of the observed moments."""

    def __init__(self, fn: Callable[..., Any], labels: StatisticLabels, shape: tuple[int, ...], label: str) -> None:
        self.fn = fn
        self.labels = labels
        self._shape = shape
        self._what = f"{label}: the function's result"
        self._by_position = False
        """Whether the names are the function's own, so that only their order links them to the observed moments."""

    def __call__(self, *params: Any) -> Array:
        # A copy, since the function may work in place.
        result = self.fn(*(param.copy() if isinstance(param, np.ndarray) else param for param in params))
        size = len(self.labels.names)
        if result is None or (isinstance(result, float) and not np.isfinite(result)):
            return np.full(size, np.nan)
        if type(result) is not np.ndarray:
            result = self._in_order(result)
        try:
            values = np.asarray(result, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self._what} must be numbers, one for each observed moment ({error}).") from None
        is_flattened = values.size == size and min(values.squeeze().ndim, len(self._shape)) < 2
        if values.shape != self._shape and not is_flattened and np.isfinite(values).all():
            raise InputError(f"{self._what} has shape {values.shape}, but observed has shape {self._shape}.")
        return values.ravel()

    def _in_order(self, result: Any) -> Any:
        if len(self._shape) < 2 and (self._by_position or all(map(is_default, self.labels.axes))):
            result = as_table(result, 1)
            if isinstance(result, pd.Series):
                self._take_names(result.index)
        try:
            return self.labels.in_order(result, self._what)
        except InputError as error:
            advice = f" {_ABSENT_LABELS}" if " lacks " in str(error) else ""
            raise type(error)(f"{error}{advice}") from None

    def _take_names(self, labels: pd.Index) -> None:
        """Where the observed moments have no labels, those of the first result name them."""
        names = list(map(str, labels))
        if self._by_position:
            if names != self.labels.names and set(names) == set(self.labels.names):
                raise InputError(
                    f"{self._what} was in the order {checks.quoted(self.labels.names)}, and then in the order "
                    f"{checks.quoted(names)}. The observed moments have no labels to match it by. Pass them as a "
                    "Series with these labels."
                )
            return
        # Numbers that a Series of observed moments has too are labels on both sides, and are matched.
        are_shared = bool(self.labels.axes) and not set(labels).isdisjoint(self.labels.axes[0])
        # 0, 1, 2, ... in another order are no names for the positions of an array, and are refused.
        positions = list(range(len(labels)))
        is_shuffled = set(labels) == set(positions) and list(labels) != positions
        if not (are_shared or is_shuffled or is_default(labels)) and len(names) == len(self.labels.names):
            self.labels = StatisticLabels(names, [labels])
            self._by_position = True


def is_default(index: pd.Index) -> bool:
    """Whether pandas made up this index. Another range, such as ``range(20, 65)``, is the user's."""
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


def as_table(observed: Any, dimensions: int) -> Any:
    """One row or one column of a table is a vector, unless the implied statistics are a matrix too."""
    return labelled_vector(observed) if dimensions < 2 or isinstance(observed, Mapping) else as_pandas(observed)


def cell_names(table: pd.DataFrame) -> list[str]:
    """Names such as "30, work", in row-major order."""
    return [name.removeprefix("[").removesuffix("]") for name in labelled_vector({"": table}).index]
