"""The types of a data set's columns, which are held as floats and given back before a user's function sees them.

A type is ``np.float64``, ``np.int64``, ``np.bool_`` or :class:`Categories`. Narrower numbers are widened, since the
square of an age overflows the byte in which Stata stores it. A data set has one type, or a dict of them by column.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymc_indirect._messages import near_misses, quoted
from pymc_indirect._typing import Array
from pymc_indirect.data._arrays import NUMERIC_KINDS, as_array
from pymc_indirect.data._labels import LabelError
from pymc_indirect.data._unread import labels_rows_in_time
from pymc_indirect.errors import InputError

_NUMBER_AS_TEXT = r"\s*[-+]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?\s*"

_NUMERIC_SHARE = 0.5
"""Text with this share of numbers is a column of numbers that a bad cell or a decimal comma has spoilt."""


@dataclass(frozen=True)
class Categories:
    """A Categorical, or a column of text. Numbers are held as themselves, and other labels as their positions."""

    labels: tuple[Any, ...]
    ordered: bool = False
    is_text: bool = False
    """Whether the column is plain text, and no Categorical."""

    @cached_property
    def _dtype(self) -> pd.CategoricalDtype:
        return pd.CategoricalDtype(list(self.labels), self.ordered)

    @cached_property
    def are_numbers(self) -> bool:
        return self._dtype.categories.dtype.kind in NUMERIC_KINDS

    @cached_property
    def held(self) -> pd.Index:
        """The float that stands for each label."""
        return pd.Index(np.array(self.labels if self.are_numbers else range(len(self.labels)), dtype=np.float64))

    def encode(self, column: pd.Series, what: str) -> Array:
        """The positions of labels that are not numbers. A missing label is NaN."""
        positions = self._dtype.categories.get_indexer(column.astype(object))
        is_unknown = (positions < 0) & column.notna().to_numpy()
        if is_unknown.any():
            raise self._unknown(column[is_unknown].unique(), what)
        return np.where(positions < 0, np.nan, positions)

    def decode(self, values: Array, what: str) -> Any:
        positions = self.held.get_indexer(values)
        is_unknown = (positions < 0) & ~np.isnan(values)
        if is_unknown.any():
            raise self._unknown(np.unique(values[is_unknown]), what)
        if self.is_text:
            return np.array([*self.labels, None], dtype=object)[positions]
        return pd.Categorical.from_codes(positions, dtype=self._dtype)

    def _unknown(self, found: Sequence[Any] | Array, what: str) -> LabelError:
        return LabelError(
            f"{what} holds {quoted(found)}, but the observed data have only the categories {quoted(self.labels)}."
            f"{near_misses(found, self.labels)} Use the same labels in both, and list any that the observed data lack, "
            "as with pd.Categorical(column, categories=...)."
        )


def is_coded(dtype: Any) -> bool:
    """Whether the floats of this type only stand for labels, so that arithmetic on them means nothing."""
    return isinstance(dtype, Categories) and not dtype.are_numbers


def has_codes(dtypes: Any) -> bool:
    return any(map(is_coded, dtypes.values())) if isinstance(dtypes, dict) else is_coded(dtypes)


def is_number(dtype: Any) -> bool:
    return dtype is np.float64 or dtype is np.int64


def by_column(dtypes: Any, columns: pd.Index | None, width: int) -> list[Any]:
    if isinstance(dtypes, dict) and columns is not None:
        return [dtypes.get(name, np.float64) for name in columns]
    return [dtypes] * width


def from_columns(types: Sequence[Any], columns: pd.Index | None) -> Any:
    """The inverse of :func:`by_column`."""
    if types and all(dtype == types[0] for dtype in types):
        return types[0]
    if columns is None or not columns.is_unique:
        return np.float64
    return {name: dtype for name, dtype in zip(columns, types, strict=True) if dtype is not np.float64}


def types_of(data: Any) -> Any:
    """The types of a pandas object or an array. What cannot be held counts as floats, and is refused as it is read."""
    if isinstance(data, pd.DataFrame):
        if not data.columns.is_unique:
            return np.float64
        types = [np.float64 if dtype == np.float64 else _type_of(data[name]) for name, dtype in data.dtypes.items()]
        return from_columns(types, data.columns)
    if isinstance(data, pd.Series):
        return _type_of(data)
    try:
        array = np.asarray(data)
    except ValueError:
        return np.float64
    if array.dtype.kind in "OU" and array.ndim == 1:
        return _type_of(pd.Series(array))
    return _numeric_type(array.dtype)


def _numeric_type(dtype: Any) -> Any:
    return {"b": np.bool_, "i": np.int64, "u": np.int64}.get(dtype.kind, np.float64)


def _type_of(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Categories(tuple(column.cat.categories.tolist()), bool(column.cat.ordered))
    if column.dtype.kind not in "OU":
        return _numeric_type(column.dtype)
    kind = infer_dtype(column.astype(object))
    if kind != "string":
        return {"boolean": np.bool_, "integer": np.int64}.get(kind, np.float64)
    counts = column.value_counts()
    numbers = counts[counts.index.astype(object).str.fullmatch(_NUMBER_AS_TEXT)].sum()
    if numbers >= _NUMERIC_SHARE * counts.sum() or labels_rows_in_time(column):
        return np.float64
    return Categories(tuple(sorted(counts.index)), is_text=True)


def encoded(data: Any, types: Sequence[Any], what: str) -> Any:
    """The data with codes in place of labels. An array of numbers is taken to hold codes already."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        array = np.asarray(data)
        if array.dtype.kind in NUMERIC_KINDS or array.ndim not in (1, 2):
            return data
        data = pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)
    if isinstance(data, pd.Series):
        return pd.Series(types[0].encode(data, what), data.index, name=data.name) if len(types) == 1 else data
    if data.shape[1] != len(types):
        return data
    columns = {
        name: dtype.encode(column, f'{what}: column "{name}"') if is_coded(dtype) else column.array
        for (name, column), dtype in zip(data.items(), types, strict=True)
    }
    return pd.DataFrame(columns, data.index)


def as_floats(table: Any, what: str) -> tuple[Array, Any]:
    """A pandas object or an array as finite floats, and its types."""
    dtypes = types_of(table)
    if has_codes(dtypes):
        columns = table.columns if isinstance(table, pd.DataFrame) else None
        table = encoded(table, by_column(dtypes, columns, 1 if columns is None else len(columns)), what)
    return as_array(table, what), dtypes


def fits(values: Array, dtype: Any) -> bool:
    """Whether these floats can have that type without any loss."""
    if isinstance(dtype, Categories):
        return bool(np.isin(values, dtype.held).all())
    with np.errstate(invalid="ignore"):
        return dtype is np.float64 or np.array_equal(values.astype(dtype), values)


def array_type(dtypes: Any) -> Any:
    """The dtype of a plain array of a whole data set."""
    return dtypes if dtypes is np.int64 or dtypes is np.bool_ else np.float64


def restored(values: Array, dtype: Any, what: str) -> Any:
    """A copy of floats in their own type. It never changes a value: integers with fractions or gaps stay floats."""
    if isinstance(dtype, Categories):
        return dtype.decode(values, what)
    if fits(values, dtype):
        return values.astype(dtype)
    if dtype is np.bool_ and np.isfinite(values).all():
        raise LabelError(
            f"{what} is boolean in the observed data, but now holds {values[(values != 0) & (values != 1)][0]:g}. Give "
            "True and False in both, or convert the observed column with .astype(float)."
        )
    return values.astype(np.float64)


def as_numbers(dtypes: Any, *, keep_integers: bool = True) -> Any:
    """Floats in place of booleans and of categories that are numbers, for a function that only does arithmetic."""
    if isinstance(dtypes, dict):
        return {name: as_numbers(dtype, keep_integers=keep_integers) for name, dtype in dtypes.items()}
    return dtypes if is_coded(dtypes) or (keep_integers and dtypes is np.int64) else np.float64


def shared_type(observed: Any, simulated: Any, observed_values: Array, simulated_values: Array, name: str) -> Any:
    """The one type in which a function gets a column of the observed data and of simulated data."""
    if is_coded(observed):
        if not is_coded(simulated):
            raise InputError(
                f'The observed column "{name}" holds the non-numeric text {quoted(observed.labels)}, but the simulator '
                "returns numbers for it. Convert the column to numbers, or return those labels."
            )
        return observed
    if not is_number(observed):
        return observed if fits(simulated_values, observed) else np.float64
    return np.int64 if simulated is np.int64 and fits(observed_values, np.int64) else np.float64


def refuse_codes(types: Sequence[Any], names: Sequence[str], owner: str) -> None:
    """For whatever does arithmetic on these columns."""
    for dtype, name in zip(types, names, strict=True):
        if is_coded(dtype):
            raise InputError(
                f'{owner}: column "{name}" holds the non-numeric text {quoted(dtype.labels, limit=3)}. Convert it to '
                "numbers, as with pd.get_dummies; choose other columns; or move labels to the index."
            )
