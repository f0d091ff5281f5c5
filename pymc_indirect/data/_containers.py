"""Tables of other libraries as pandas objects, with their names and labels; and back."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect.errors import InputError

_PLAIN = (np.ndarray, list, tuple, float, int, pd.Series, pd.DataFrame)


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
    table = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        raise InputError("The data are a lazy query, which has no rows yet. Call .collect() or .compute() first.")
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({name: _from_column(table[name]) for name in table.columns})
    if isinstance(table, nw.Series):
        return _from_column(table).rename(table.name or None)
    return data


def _from_column(column: Any) -> pd.Series:
    # Through NumPy, since polars' own conversion needs pyarrow.
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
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
    backend = nw.get_native_namespace(nw.from_native(example, allow_series=True))
    if isinstance(table, pd.Series):
        return nw.new_series(table.name or "", _to_column(table), backend=backend).to_native()
    return nw.from_dict({name: _to_column(table[name]) for name in table}, backend=backend).to_native()


def _to_column(column: pd.Series) -> Any:
    values = column.to_numpy()
    if values.dtype == "datetime64[s]":
        return values.astype("datetime64[ms]")  # polars has no coarser time stamps
    return values.tolist() if values.dtype == object else values
