"""Whatever a moment function takes as data: split into float arrays that a graph can hold, and put back.

What is no float, such as an index, text and long identifiers, stays in an :class:`Observed`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymc_indirect import checks
from pymc_indirect.data import as_array, as_pandas, in_container_of, read
from pymc_indirect.errors import InputError
from pymc_indirect.ops import is_tensor

_LARGEST_EXACT_INTEGER = 2**53

_FLAWS_SHOWN = 3


class Observed:
    """One data set: an array, a table or a tensor; or a tuple, list or dict of them.

    Attributes
    ----------
    arrays
        A float array, or the user's own tensor, for each part. :meth:`release` hands them over.
    """

    def __init__(self, data: Any, what: str, previous: "Observed | None" = None) -> None:
        """New data must have the parts and the columns of the ``previous`` ones."""
        self._what = what
        self._absent = data is None
        self._container: type | None = None
        self._keys: list[Any] = []
        if previous is not None:
            self._absent, self._container, self._keys = previous._absent, previous._container, previous._keys
        elif isinstance(data, Mapping):
            self._container, self._keys = dict, list(data)
        elif isinstance(data, tuple) or (isinstance(data, list) and _are_separate_parts(data)):
            self._container, self._keys = tuple, list(range(len(data)))

        self._leaves: list[_Leaf] = []
        self.arrays: list[Any] = []
        for i, (part, place) in enumerate(self._parts(data)):
            leaf = _Leaf(part, place, previous._leaves[i] if previous else None, self._leaves)
            self.arrays.append(leaf.take_values())
            self._leaves.append(leaf)

    def release(self) -> list[Any]:
        """The arrays, of which this then keeps no copy."""
        arrays, self.arrays = self.arrays, []
        return arrays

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

    @property
    def has_other_containers(self) -> bool:
        """Whether some part is a table of another library than pandas, or a record array."""
        return any(leaf.container is not None for leaf in self._leaves)

    def same_labels(self, other: "Observed") -> bool:
        return all(a.same_labels(b) for a, b in zip(self._leaves, other._leaves, strict=True))

    def tables(self, arrays: Sequence[Any]) -> list[Any]:
        """The parts, as pandas objects where they have labels."""
        return [leaf.table(array) for leaf, array in zip(self._leaves, arrays, strict=True)]

    def as_one_table(self, tables: Sequence[Any]) -> pd.DataFrame | None:
        """The parts side by side, if they are several columns of one length."""
        shapes = {np.shape(table) for table in tables}
        if len(tables) < 2 or len(shapes) > 1 or len(shapes.pop()) != 1:
            return None
        index = next((table.index for table in tables if isinstance(table, pd.Series)), None)
        frame = pd.DataFrame({i: getattr(table, "array", table) for i, table in enumerate(tables)}, index=index)
        own_names = [getattr(table, "name", None) or i for i, table in enumerate(tables)]
        return frame.set_axis(self._keys if self._container is dict else own_names, axis="columns")

    def assemble(self, tables: Sequence[Any], *, plain: bool) -> Any:
        """The function's argument. Tables of other libraries are ``plain`` arrays, or else in their own containers."""
        parts = [leaf.argument(table, plain) for leaf, table in zip(self._leaves, tables, strict=True)]
        if self._absent:
            return None
        if self._container is dict:
            return dict(zip(self._keys, parts, strict=True))
        return tuple(parts) if self._container else parts[0]

    def flaws(self, arrays: Sequence[Any], *, gaps: bool) -> str:
        """The first columns with text or dates, or with ``gaps``. They matter only once a moment function fails."""
        found = []
        for leaf, table in zip(self._leaves, self.tables(arrays), strict=True):
            for column in [table[name] for name in table] if isinstance(table, pd.DataFrame) else [table]:
                try:
                    if not gaps or column.dtype.kind == "f":
                        as_array(column, leaf.what, finite=gaps)
                except InputError as error:
                    found.append(f"\nA possible cause: {error}")
        return "".join(found[:_FLAWS_SHOWN])


def _are_separate_parts(parts: list[Any]) -> bool:
    """A list of equal shapes is one array, unless that would cost a part its type or its labels."""
    if len({id(part) if is_tensor(part) else np.shape(part) for part in parts}) > 1:
        return True
    columns = [part for part in parts if isinstance(part, pd.Series | np.ndarray) and part.ndim]
    kinds = {column.dtype.kind for column in columns}
    indexes = [column.index for column in columns if isinstance(column, pd.Series)]
    is_reordered = any(not index.equals(indexes[0]) and index.isin(indexes[0]).all() for index in indexes[1:])
    return is_reordered or (len(kinds) > 1 and not kinds <= set("fiu"))


def _is_float_exact(column: Any) -> bool:
    kind = column.dtype.kind
    if kind == "b":
        return not pd.isna(column).any()  # with NaN among them, floats could not be made a mask again
    if kind not in "iu":
        return kind == "f"
    known = column.dropna() if isinstance(column, pd.Series) else column
    return not known.size or max(-int(known.min()), int(known.max())) <= _LARGEST_EXACT_INTEGER


def _holds_labels(part: Any) -> bool:
    """Whether a part is one column of categories, text, dates, or booleans with gaps."""
    if not isinstance(part, pd.Series | np.ndarray) or part.ndim != 1:
        return False
    if part.dtype == object:
        return infer_dtype(part) in ("string", "date", "datetime")
    return part.dtype.kind in "OUSM" or (part.dtype.kind == "b" and not _is_float_exact(part))


def _stand_in(labels: Any, what: str) -> Any:
    """Floats that change when the labels do: their own values if they are numbers, and otherwise codes."""
    try:
        return as_array(labels, what, finite=False)
    except InputError:
        return pd.factorize(labels)[0].astype(np.float64)


class _Leaf:
    """One part of the data."""

    def __init__(self, data: Any, what: str, previous: "_Leaf | None", earlier: Sequence["_Leaf"]) -> None:
        self.what = what
        self.container: Any = None
        """An example of the user's container, if it is neither pandas' nor a plain array."""
        self._empty: Any = None
        self._index: pd.Index | None = None
        self._exact: dict[Any, Any] = {}
        """The columns that floats cannot hold, by name; under None for a part that is one column."""
        self._dtype: Any = None
        self._values = data
        if is_tensor(data):
            return

        table = as_pandas(data)
        if previous is not None:
            table = previous._conformed(table)
            self.container = previous.container
        elif table is not data and isinstance(table, pd.Series | pd.DataFrame):
            self.container = data
        if isinstance(table, pd.Series | pd.DataFrame):
            table = _in_order_of_earlier(table, earlier)
            self._empty = table.iloc[:0]
            self._index = table.index

        if isinstance(table, pd.DataFrame):
            if not table.columns.is_unique:
                raise InputError(f"{what} has two columns of the same name. Rename one.")
            # A moment function picks its own columns, so dates and labels may ride along.
            inexact = [name for name, dtype in table.dtypes.items() if dtype.kind != "f"]
            self._exact = {name: table[name].array.copy() for name in inexact if not _is_float_exact(table[name])}
            riding = [name for name, column in self._exact.items() if column.dtype.kind not in "iub"]
            self._values = as_array(table.drop(columns=riding) if riding else table, what, finite=False)
            return
        if _holds_labels(table):
            self._exact = {None: table.array.copy() if isinstance(table, pd.Series) else table.copy()}
            self._values = _stand_in(table, what)
            return
        self._values = as_array(table, what, finite=False)
        array = np.asarray(table)
        if array.dtype == object and infer_dtype(array.ravel(), skipna=False) == "boolean":
            array = array.astype(bool)
        self._dtype = array.dtype
        if array.dtype.kind in "iu" and not _is_float_exact(array):
            self._exact = {None: array.copy()}

    def take_values(self) -> Any:
        values, self._values = self._values, None
        return values

    def _conformed(self, table: Any) -> Any:
        """New data in this part's form. A plain array keeps the old labels, if it has as many rows."""
        empty = self._empty
        if empty is None:
            return table.to_numpy() if isinstance(table, pd.Series | pd.DataFrame) else table
        columns = empty.columns if isinstance(empty, pd.DataFrame) else pd.Index([empty.name])
        if isinstance(table, pd.DataFrame) and table.shape[1] > len(columns):
            table = read(table, self.what)  # the surplus may be dates, which belong in the index
        if len(columns) == 1 and not (isinstance(table, pd.DataFrame) and isinstance(empty, pd.DataFrame)):
            table = self._as_series(table)
            if isinstance(table, pd.Series) and isinstance(empty, pd.DataFrame):
                table = table.to_frame(columns[0])
        if isinstance(empty, pd.Series):
            return table
        if not isinstance(table, pd.DataFrame) or set(table.columns) != set(columns):
            hint = checks.near_misses(getattr(table, "columns", ()), columns)
            raise InputError(f"{self.what} must again be a DataFrame with the columns {list(columns)}.{hint}")
        return table if table.columns.equals(columns) else table[columns]

    def _as_series(self, table: Any) -> Any:
        """One column, in any form, as a Series. Anything else is unchanged."""
        if np.shape(table)[1:] == (1,):
            table = table.iloc[:, 0] if isinstance(table, pd.DataFrame) else np.ravel(table)
        if isinstance(table, pd.Series) or np.ndim(table) != 1:
            return table
        assert self._index is not None
        index = self._index if len(table) == len(self._index) else None
        return pd.Series(table, index, name=self._empty.name if self._empty.ndim == 1 else None)

    def same_labels(self, other: "_Leaf") -> bool:
        if (self._index is None) != (other._index is None) or self._exact.keys() != other._exact.keys():
            return False
        if self._index is not None and not _same_index(self._index, other._index):
            return False
        if isinstance(self._empty, pd.DataFrame) and not self._empty.dtypes.equals(other._empty.dtypes):
            return False
        return self._dtype == other._dtype and all(
            _same_column(column, other._exact[name]) for name, column in self._exact.items()
        )

    def table(self, values: Any) -> Any:
        # Read-only rather than copied: the data may be large, and must not change between evaluations.
        values = self._exact.get(None, values)
        if isinstance(values, pd.api.extensions.ExtensionArray):
            return pd.Series(values.copy(), self._index, name=self._empty.name)
        values = np.asarray(values).view()
        values.flags.writeable = False
        if self._empty is None or self._index is None:
            return _restored(values, self._dtype)
        index = self._index if len(self._index) == len(values) else pd.RangeIndex(len(values))
        if isinstance(self._empty, pd.Series):
            return pd.Series(_restored(values, self._dtype), index, name=self._empty.name, copy=False)
        dtypes = self._empty.dtypes
        if all(dtype.kind == "f" for dtype in dtypes):
            return pd.DataFrame(values, index, self._empty.columns, copy=False)

        floats = iter(values.T)
        columns = {}
        for name, dtype in dtypes.items():
            column = next(floats) if dtype.kind in "fiub" else None
            columns[name] = self._exact[name].copy() if name in self._exact else _restored(column, dtype)
        return pd.DataFrame(columns, index)

    def argument(self, table: Any, plain: bool) -> Any:
        if self.container is None:
            return table
        return table.to_numpy() if plain else in_container_of(table, self.container)


def _same_column(a: Any, b: Any) -> bool:
    a, b = pd.Series(a), pd.Series(b)
    if not a.equals(b):
        return False
    return not isinstance(a.dtype, pd.CategoricalDtype) or a.cat.categories.equals(b.cat.categories)


def _same_index(a: pd.Index, b: pd.Index) -> bool:
    return a.dtype == b.dtype and a.identical(b)  # pandas warns when it compares dates of different types


def _in_order_of_earlier(table: pd.Series | pd.DataFrame, earlier: Sequence[_Leaf]) -> pd.Series | pd.DataFrame:
    """If an earlier part has the same row labels in another order, the table in that order."""
    for index in (leaf._index for leaf in earlier):
        if (
            index is None
            or len(index) != len(table)
            or index.nlevels != table.index.nlevels
            or index.equals(table.index)
        ):
            continue
        if index.is_unique and table.index.is_unique and index.isin(table.index).all():
            return table.reindex(index)
    return table


def _restored(values: Any, dtype: Any) -> Any:
    """Integers and booleans serve as indices and masks, so they get their type back where they fit it."""
    if dtype is None or dtype.kind not in "iub":
        return values
    with np.errstate(invalid="ignore"):
        whole = values.astype(bool if dtype.kind == "b" else np.int64)
    return whole if np.array_equal(whole, values) else values
