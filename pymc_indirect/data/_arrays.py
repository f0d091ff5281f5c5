"""Numeric data as float arrays, with errors that name the column and the row of what is not."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._typing import Array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.errors import InputError

NUMERIC_KINDS = "fiub"
"""NumPy's codes for floats, signed and unsigned integers, and booleans."""

_LARGEST_EXACT_INTEGER = 2**53


def as_array(data: Any, what: str, *, finite: bool = True) -> Array:
    """Copy numeric data, in any container, into a float64 array.

    Text, dates and (if ``finite``) missing values raise an :class:`InputError` that starts with ``what`` and names the
    column and the row.

    Parameters
    ----------
    data
        The data, in any container.
    what
        How error messages name the value.
    finite
        Whether to refuse missing and infinite values.

    Returns
    -------
    ndarray
        A new array.
    """
    data = as_pandas(data)
    if isinstance(data, pd.Series | pd.DataFrame):
        return _from_pandas(data, what, finite)
    if data is None or isinstance(data, dict | str):
        raise InputError(f"{what} must be an array, a Series or a DataFrame, not {type(data).__name__}.")
    try:
        raw = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError as error:
        raise InputError(
            f"{what} has rows of unequal length. Give an unbalanced panel as a DataFrame indexed by unit and time."
        ) from error
    if raw.dtype.kind not in NUMERIC_KINDS:
        table = np.asarray(data, dtype=raw.dtype if raw.dtype.kind in "Mm" else object)
        wrapped = pd.Series(table) if raw.ndim == 1 else pd.DataFrame(table.reshape(*raw.shape[:1] or [1], -1))
        return _from_pandas(wrapped, what, finite).reshape(raw.shape)

    values = np.array(raw, dtype=np.float64, order="C")
    if finite and not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist()
        places = [f"row {at[0]}", f"column {at[-1]}, row {at[0]}", f"position {tuple(at)}"]
        raise _gap(values, what, places[min(len(at), len(places)) - 1])
    return values


def _from_pandas(data: pd.Series | pd.DataFrame, what: str, finite: bool) -> Array:
    dtypes = [data.dtype] if isinstance(data, pd.Series) else data.dtypes
    if all(isinstance(dtype, np.dtype) and dtype.kind in NUMERIC_KINDS for dtype in dtypes):
        values = np.array(data.to_numpy(np.float64), order="C")
        if not finite or np.isfinite(values).all():
            return values

    frame = data.to_frame() if isinstance(data, pd.Series) else data
    unnamed = isinstance(data, pd.Series) and data.name is None
    places = ["" if unnamed else f'column "{name}", ' for name in frame.columns]
    values = np.empty(frame.shape)
    for j, place in enumerate(places):
        values[:, j] = _column(frame.iloc[:, j], f"{what}: {place}")
    if finite and not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise _gap(values, what, f"{places[j]}row {_row(frame.index, i)}")
    return values.reshape(data.shape)


def refuse_long_integers(data: Any, what: str) -> None:
    """For data that are held as floats, where identifiers of more than 15 digits would merge."""
    columns = data.items() if isinstance(data, pd.DataFrame) else [(None, data)]
    for name, column in columns:
        if getattr(column, "dtype", np.dtype(float)).kind not in "iu" or not column.size:
            continue
        if max(-int(column.min()), int(column.max())) > _LARGEST_EXACT_INTEGER:
            where = "" if name is None else f' in column "{name}"'
            raise InputError(
                f"{what}: the integers{where} are too long to be held as floats, so different ones would become equal. "
                "Move identifiers to the index, or renumber them with pd.factorize."
            )


def _column(column: pd.Series, where: str) -> Array:
    if column.dtype.kind in NUMERIC_KINDS:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = np.full(len(column), np.nan)
    texts = []
    for i, (cell, missing) in enumerate(zip(column, column.isna(), strict=True)):
        if isinstance(cell, str):
            texts.append(i)
        elif not missing:
            try:
                values[i] = float(cell)
            except TypeError:
                raise InputError(
                    f"{where}row {_row(column.index, i)} holds {cell!r}, which is not a real number "
                    "(non-numeric data). Move dates and labels to the index, or drop the column."
                ) from None
    if texts:
        # One bad cell turns a whole CSV column into text, so point at that cell.
        unreadable = pd.to_numeric(column.iloc[texts].astype(object), errors="coerce").isna().to_numpy()
        i = texts[int(unreadable.argmax())]
        cell = column.iloc[i]
        fix = (
            'If that is a decimal comma, read the file with decimal=",".'
            if "," in cell
            else "Convert the column to numbers, or move labels to the index."
        )
        raise InputError(f"{where}row {_row(column.index, i)} holds the non-numeric text {cell!r}. {fix}")
    return values


def _row(index: pd.Index, position: int) -> str:
    label = index[position : position + 1].tolist()[0]
    return str(position) if str(label) == str(position) else f"{position} (index {label})"


def _gap(values: Array, what: str, place: str) -> InputError:
    bad = values[~np.isfinite(values)]
    kind = "missing (NaN)" if np.isnan(bad[0]) else "infinite"
    return InputError(
        f"{what}: {place} is {kind}; {bad.size} of {values.size} values are not finite. Drop or fill them "
        "first. Lags and differences leave such rows at the start."
    )
