"""Whatever a moment function takes as data, split into float arrays that a graph can hold, and put back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect.data import as_array
from pymc_indirect.errors import InputError


class Observed:
    """The form of an array, a pandas object or a tensor; or of a tuple, list or dict of them."""

    def __init__(self, example: Any, what: str) -> None:
        self._what, self._absent = what, example is None
        self._container: type | None = None
        self._keys: list[Any] = []
        if isinstance(example, Mapping):
            self._container, self._keys = dict, list(example)
        elif isinstance(example, tuple) or (isinstance(example, list) and len(set(map(_shape, example))) > 1):
            self._container, self._keys = tuple, list(range(len(example)))
        self._leaves = [_Leaf(part, place) for part, place in self._parts(example)]

    def _parts(self, data: Any) -> Iterator[tuple[Any, str]]:
        if self._absent:
            if data is not None:
                raise InputError(f"{self._what}: the block was built without data, so they cannot change.")
            return
        if self._container is None:
            yield data, self._what
            return
        keys = list(data) if isinstance(data, Mapping) else range(len(data)) if isinstance(data, tuple | list) else ()
        if set(keys) != set(self._keys):
            raise InputError(f"{self._what} must again be a {self._container.__name__} with the parts {self._keys}.")
        yield from ((data[key], f"{self._what}[{key!r}]") for key in self._keys)

    def split(self, data: Any) -> list[Any]:
        """A float array, or the user's own tensor, for each part."""
        return [leaf.split(*part) for leaf, part in zip(self._leaves, self._parts(data), strict=True)]

    def join(self, arrays: Sequence[Any]) -> Any:
        parts = [leaf.join(array) for leaf, array in zip(self._leaves, arrays, strict=True)]
        if self._absent:
            return None
        if self._container is dict:
            return dict(zip(self._keys, parts, strict=True))
        return tuple(parts) if self._container else parts[0]

    def flaws(self, arrays: Sequence[Any], *, gaps: bool) -> str:
        """The first columns with text or dates, or with ``gaps``. They matter only once a moment function fails."""
        found = []
        for part, place in self._parts(self.join(arrays)):
            for column in [part[name] for name in part] if isinstance(part, pd.DataFrame) else [part]:
                try:
                    if not gaps or column.dtype.kind == "f":
                        as_array(column, place, finite=gaps)
                except InputError as error:
                    found.append(f"\nA possible cause: {error}")
        return "".join(found[:3])


def _shape(part: Any) -> Any:
    return id(part) if hasattr(part, "owner") else np.shape(part)


class _Leaf:
    def __init__(self, example: Any, what: str) -> None:
        self._example = example.iloc[:0] if isinstance(example, pd.Series | pd.DataFrame) else None
        self._index = None if self._example is None else example.index
        self._labels: dict[Any, Any] = {}
        self._dtype: Any = None
        if isinstance(example, pd.DataFrame):
            if not example.columns.is_unique:
                raise InputError(f"{what} has two columns of the same name. Rename one.")
            # A moment function picks its own columns, so dates and labels may ride along.
            self._labels = {
                name: example[name].array.copy() for name in example if example[name].dtype.kind not in "fiub"
            }
        elif not hasattr(example, "owner"):
            self.split(example, what)
            self._dtype = np.asarray(example).dtype

    def split(self, data: Any, what: str) -> Any:
        if hasattr(data, "owner"):
            return data
        if isinstance(self._example, pd.DataFrame):
            if not isinstance(data, pd.DataFrame) or set(data.columns) != set(self._example.columns):
                raise InputError(f"{what} must again be a DataFrame with the columns {list(self._example.columns)}.")
            for name, values in self._labels.items():
                if not values.equals(data[name].array):
                    raise InputError(f'{what}: the non-numeric column "{name}" changed. Build a new block.')
            data = data[[name for name in self._example if name not in self._labels]]
        if isinstance(self._index, pd.MultiIndex) and not self._index.equals(getattr(data, "index", None)):
            raise InputError(f"{what}: the panel's index changed. Build a new block.")
        return as_array(data, what, finite=False)

    def join(self, values: Any) -> Any:
        # Read-only rather than copied: the data may be large, and must not change between evaluations.
        values = np.asarray(values).view()
        values.flags.writeable = False
        if self._example is None or self._index is None:
            return _restored(values, self._dtype)
        index = self._index if len(self._index) == len(values) else pd.RangeIndex(len(values))
        if isinstance(self._example, pd.Series):
            return pd.Series(_restored(values, self._dtype), index, name=self._example.name, copy=False)
        dtypes = self._example.dtypes
        if all(dtype.kind == "f" for dtype in dtypes):
            return pd.DataFrame(values, index, self._example.columns, copy=False)
        numeric = iter(values.T)
        columns = {
            name: self._labels[name].copy() if name in self._labels else _restored(next(numeric), dtype)
            for name, dtype in dtypes.items()
        }
        return pd.DataFrame(columns, index)


def _restored(values: Any, dtype: Any) -> Any:
    """Integers and booleans serve as indices and masks, so they get their type back where they fit it."""
    if dtype is None or dtype.kind not in "iub":
        return values
    with np.errstate(invalid="ignore"):
        whole = values.astype(bool if dtype.kind == "b" else np.int64)
    return whole if np.array_equal(whole, values) else values
