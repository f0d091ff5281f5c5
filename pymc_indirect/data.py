"""Conversion of users' data sets to float arrays, and back to the form their functions expect."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

__all__ = ["Layout", "as_array"]

NUMERIC_KINDS = "fiub"
"""NumPy's codes for floats, signed and unsigned integers, and booleans."""


def as_array(data: Any, what: str, *, finite: bool = True) -> Array:
    """Copy numeric data into a float64 array.

    Text, dates and (if ``finite``) gaps raise an :class:`InputError` that starts with ``what`` and
    names the column and the row.
    """
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = data.to_frame() if isinstance(data, pd.Series) else data
        if all(dtype == np.float64 for dtype in frame.dtypes) and not (finite and not np.isfinite(frame.values).all()):
            return np.array(data, order="C")
        unnamed = isinstance(data, pd.Series) and data.name is None
        places = ["" if unnamed else f'column "{name}", ' for name in frame.columns]
        values = np.empty(frame.shape)
        for j, place in enumerate(places):
            values[:, j] = _column(frame.iloc[:, j], f"{what}: {place}")
        if finite and not np.isfinite(values).all():
            i, j = np.argwhere(~np.isfinite(values))[0]
            raise _gap(values, what, f"{places[j]}row {_row(frame.index, i)}")
        return values.reshape(data.shape)

    if data is None or isinstance(data, dict | str):
        raise InputError(f"{what} must be an array, a Series or a DataFrame, not {type(data).__name__}.")
    try:
        raw = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError as error:
        raise InputError(
            f"{what} has rows of unequal length. Give an unbalanced panel as a DataFrame indexed by unit and time."
        ) from error
    if raw.dtype.names:
        return as_array(pd.DataFrame(raw), what, finite=finite)
    if raw.dtype.kind not in NUMERIC_KINDS:
        table = np.asarray(data, dtype=raw.dtype if raw.dtype.kind in "Mm" else object)
        wrapped = pd.Series(table) if raw.ndim == 1 else pd.DataFrame(table.reshape(*raw.shape[:1] or [1], -1))
        return as_array(wrapped, what, finite=finite).reshape(raw.shape)
    values = np.array(raw, dtype=np.float64, order="C")
    if finite and not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist()
        places = [f"row {at[0]}", f"column {at[-1]}, row {at[0]}", f"position {tuple(at)}"]
        raise _gap(values, what, places[min(len(at), 3) - 1])
    return values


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


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape and labels that observed and simulated data sets share.

    A 1-D or 2-D data set has time (or observations) down its rows. A panel is a 3-D array of unit, time and
    variable, or a pandas object indexed by unit and time.
    """

    shape: tuple[int, ...]
    index: pd.Index | None = None
    columns: pd.Index | None = None
    pandas: bool = False
    """Whether users' functions get pandas objects rather than arrays."""
    dtypes: Any = np.float64
    """What users' functions get: one dtype, or one per column."""

    @classmethod
    def of(cls, data: Any) -> "Layout":
        if isinstance(data, pd.DataFrame):
            return cls(data.shape, data.index, data.columns, pandas=True)
        if isinstance(data, pd.Series):
            columns = None if data.name is None else pd.Index([data.name])
            return cls(data.shape, data.index, columns, pandas=True)
        return cls(np.shape(data))

    @property
    def width(self) -> int:
        """The number of variables."""
        return 1 if len(self.shape) < 2 else self.shape[-1]

    @property
    def variables(self) -> list[str]:
        if self.columns is not None:
            return [str(name) for name in self.columns]
        return ["y"] if self.width == 1 else [f"y{j}" for j in range(self.width)]

    @cached_property
    def units(self) -> Array | None:
        """For a pandas panel, the number of each row's unit."""
        if isinstance(self.index, pd.MultiIndex):
            return pd.factorize(self.index.get_level_values(0))[0]
        return None

    @cached_property
    def spells(self) -> Array:
        """Edges of the runs of consecutive periods, with the data seen as one long table."""
        rows = int(np.prod(self.shape)) // self.width
        if self.units is None or self.index is None:
            return np.arange(0, rows + 1, self.shape[-2] if len(self.shape) > 2 else rows)
        breaks = np.diff(self.units) != 0
        periods = pd.factorize(self.index.get_level_values(-1), sort=True)[0]
        if (np.diff(self.units) < 0).any() or (np.diff(periods)[~breaks] <= 0).any():
            raise InputError("Lags in a panel need its rows sorted by unit, then time. Call .sort_index().")
        return np.concatenate([[0], np.flatnonzero(breaks | (np.diff(periods) != 1)) + 1, [rows]])

    def wrap(self, values: Array) -> Any:
        """A copy of one data set, in the form that users' functions get."""
        if not self.pandas:
            return values.astype(self.dtypes if not isinstance(self.dtypes, dict) else np.float64)
        if len(self.shape) == 1:
            name = None if self.columns is None else self.columns[0]
            return pd.Series(values.astype(self.dtypes), index=self.index, name=name)
        frame = pd.DataFrame(values, index=self.index, columns=self.columns, copy=True)
        return frame if self.dtypes is np.float64 else frame.astype(self.dtypes)

    def unwrap(self, data: Any, what: str, *, finite: bool = False) -> Array:
        """The values of a data set that must have this layout. Columns are matched by name."""
        if isinstance(data, pd.DataFrame) and self.columns is not None and len(self.shape) == 2:
            if set(data.columns) != set(self.columns):
                raise InputError(
                    f"{what} has the columns {quoted(data.columns)}, but the observed data have "
                    f"{quoted(self.columns)}. Give both the same columns."
                )
            if not data.columns.equals(self.columns):
                data = data[self.columns]
        values = np.asarray(data) if not finite else None
        if values is None or values.dtype.kind not in NUMERIC_KINDS:
            values = as_array(data, what, finite=finite)
        if values.shape != self.shape:
            raise InputError(
                f"{what} has shape {values.shape}, but the observed data have shape {self.shape}. They must "
                "be equal: drop any burn-in, and put observations down the rows."
            )
        return values

    def resampled(self, groups: list[Array]) -> "Layout":
        """The layout of these groups of rows put end to end. A unit that is drawn twice becomes two units."""
        rows = np.concatenate(groups)
        index = None if self.index is None else self.index[rows]
        if self.units is not None and index is not None:
            draw = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
            units = pd.factorize(draw * len(self.units) + self.units[rows])[0]
            levels = [index.get_level_values(level) for level in range(1, index.nlevels)]
            index = pd.MultiIndex.from_arrays([units, *levels], names=index.names)
        return replace(self, shape=(len(rows), *self.shape[1:]), index=index)

    def like(self, simulated: Any, observed: Array) -> "Layout":
        """This layout, with the container and the integer types that a simulator returns.

        Observed and simulated data must reach a function in the same form: on a Series,
        ``y[1:] * y[:-1]`` aligns the index and is no lagged product.
        """
        own = Layout.of(simulated)
        if self.units is not None and own.units is not None and not np.array_equal(self.units, own.units):
            raise InputError(
                "The simulated panel's rows belong to other units than the observed panel's. Return the "
                "rows in the order of the observed index."
            )
        dtypes: Any = np.float64
        whole = (observed == np.round(observed)).reshape(-1, self.width).all(axis=0)
        columns = own.columns if self.columns is None else self.columns
        if isinstance(simulated, pd.DataFrame) and columns is not None:
            kinds = [simulated[name].dtype.kind for name in columns]
            integers = [c for c, kind, ok in zip(columns, kinds, whole, strict=True) if ok and kind in "iu"]
            dtypes = dict.fromkeys(integers, np.int64) or np.float64
        elif np.asarray(simulated).dtype.kind in "iu" and whole.all():
            dtypes = np.int64
        keep_index = self.units is not None or (self.index is not None and own.units is None)
        index = self.index if keep_index else own.index
        return replace(self, index=index, columns=columns, pandas=own.pandas, dtypes=dtypes)
