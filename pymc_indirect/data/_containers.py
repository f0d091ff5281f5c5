"""Tables of other libraries as pandas objects, with their names and labels; and back."""

import re
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect.errors import InputError

_PLAIN = (np.ndarray, list, tuple, float, int, pd.Series, pd.DataFrame)

_STORED_INDEX = re.compile(r"__index_level_\d+__")
"""The column in which pandas puts an index without a name, when it writes Arrow or Parquet."""


def as_pandas(data: Any) -> Any:
    """A Series or a DataFrame for what has labels: polars, Arrow, xarray and record arrays. Anything else is unchanged.

    A DataArray without coordinates, or with more than two dimensions, counts as a plain array.

    Parameters
    ----------
    data
        The data, in any container.

    Returns
    -------
    object
        A pandas object, or the data unchanged.
    """
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(np.atleast_1d(data))
    if isinstance(data, _PLAIN):
        return data
    if isinstance(data, xr.Dataset):
        if not data.dims:
            return pd.Series({name: value.item() for name, value in data.data_vars.items()})
        return data.to_dataframe()[list(data.data_vars)]
    if isinstance(data, xr.DataArray):
        return _from_data_array(data)
    if _is_from_pandas(data):
        return data.to_pandas()
    table = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        raise InputError("The data are a lazy query, which has no rows yet. Call .collect() or .compute() first.")
    if isinstance(table, nw.DataFrame):
        frame = pd.DataFrame({name: _from_column(table[name]) for name in table.columns})
        levels = [name for name in table.columns if _STORED_INDEX.fullmatch(name)]
        return frame.set_index(levels).rename_axis([None] * len(levels)) if levels else frame
    if isinstance(table, nw.Series):
        return _from_column(table).rename(table.name or None)
    return data


def _is_from_pandas(data: Any) -> bool:
    """Whether this is an Arrow table that records the index and the types that it had in pandas."""
    return hasattr(data, "to_pandas") and bool(getattr(getattr(data, "schema", None), "pandas_metadata", None))


def _from_column(column: Any) -> pd.Series:
    # Through NumPy, since polars' own conversion needs pyarrow.
    dtype = column.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:
        native = column.to_native()
        is_arrow = hasattr(native, "combine_chunks")  # which keeps the order of categories, and unused ones
        return native.to_pandas() if is_arrow else pd.Series(pd.Categorical(column.to_list()))
    if dtype == nw.Datetime and dtype.time_zone:
        universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(universal.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype == nw.Boolean and column.null_count():
        return pd.Series(column.to_list(), dtype="boolean")
    return pd.Series(column.to_numpy())


def _from_data_array(array: xr.DataArray) -> Any:
    if array.ndim not in (1, 2) or not array.indexes:
        return array.to_numpy()
    table = array.to_pandas()
    if array.ndim == 2 and _is_dates(table.columns) and not _is_dates(table.index):
        raise InputError(
            f'The DataArray has time, "{array.dims[1]}", on its second axis. For several series, call .transpose(). '
            "For a panel of units by periods, call .to_series()."
        )
    return table


def _is_dates(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def in_container_of(table: pd.Series | pd.DataFrame, example: Any) -> Any:
    """The inverse of :func:`as_pandas`: a pandas object in the container that ``example`` is in.

    Parameters
    ----------
    table
        A Series or a DataFrame.
    example
        Data in the container to use.

    Returns
    -------
    object
        The table in that container.
    """
    if isinstance(example, pd.Series | pd.DataFrame):
        return table
    if isinstance(example, np.ndarray):
        return table.to_records(index=False)
    if isinstance(example, xr.Dataset):
        return xr.Dataset.from_dataframe(table)
    if isinstance(example, xr.DataArray):
        return xr.DataArray(table, dims=example.dims, name=example.name)
    if _is_from_pandas(example):
        return type(example).from_pandas(table)
    known = nw.from_native(example, allow_series=True)
    backend = nw.get_native_namespace(known)
    if isinstance(table, pd.Series):
        return _to_column(table, known.dtype, backend).to_native()
    schema = known.schema
    columns = {name: _to_column(column, schema.get(name), backend).to_native() for name, column in table.items()}
    return nw.from_dict(columns, backend=backend).to_native()


def _to_column(column: pd.Series, dtype: Any, backend: Any) -> Any:
    """A column in another library, where it had the type ``dtype``."""
    name = "" if column.name is None else str(column.name)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        universal = _to_column(column.dt.tz_convert(None), None, backend)
        return universal.dt.replace_time_zone("UTC").dt.convert_time_zone(str(column.dt.tz))
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical and hasattr(backend, "chunked_array"):
        return nw.from_native(backend.chunked_array([backend.array(column)]), series_only=True).alias(name)
    values = column.to_numpy()
    if values.dtype == "datetime64[s]":
        values = values.astype("datetime64[ms]")  # polars has no coarser time stamps
    if values.dtype == object:
        values = [None if is_missing else value for value, is_missing in zip(values, column.isna(), strict=True)]
    series = nw.new_series(name, values, backend=backend)
    if is_categorical and dtype == nw.Enum:
        return series.cast(nw.Enum(list(column.cat.categories)))
    return series.cast(dtype) if dtype in (nw.Categorical, nw.Date) else series
