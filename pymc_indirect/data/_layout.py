"""The shape and labels that observed and simulated data sets share, and the form in which users' functions get them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._messages import near_misses, quoted, warn
from pymc_indirect._typing import Array, Data
from pymc_indirect.data import _types
from pymc_indirect.data._arrays import NUMERIC_KINDS, as_array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._labels import same_groups
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError

_MOSTLY = 0.75
"""A panel in which more than this share of the steps are gaps probably has its periods misread."""


class ShapeError(InputError):
    """A data set has another shape than the layout."""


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
    """The types that users' functions get: one, or a dict by column. The array holds text as codes, which :meth:`wrap`
    turns back."""

    @classmethod
    def of(cls, data: Data) -> "Layout":
        """Functions get pandas objects only if the data are one. Other containers keep their labels as arrays.

        Parameters
        ----------
        data
            The data, in any container.

        Returns
        -------
        Layout
            Its layout.
        """
        table = as_pandas(data)
        if isinstance(table, pd.DataFrame):
            return cls(table.shape, table.index, table.columns, pandas=table is data)
        if isinstance(table, pd.Series):
            columns = None if table.name is None else pd.Index([table.name])
            return cls(table.shape, table.index, columns, pandas=table is data)
        if isinstance(data, xr.DataArray) and data.ndim == 3:
            return cls(data.shape, columns=_panel_variables(data))
        return cls(np.shape(table))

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
    def timeline(self) -> Timeline | None:
        """The rows' periods and units, if the index gives them."""
        return Timeline.of(self.index)

    @cached_property
    def units(self) -> Array | None:
        """For a pandas panel, the number of each row's unit."""
        if not isinstance(self.index, pd.MultiIndex) or self.timeline is None:
            return None
        return self.timeline.units

    @property
    def order(self) -> Array | None:
        """The positions of the rows in the order of units and then time; None if they are in it, or have no time."""
        return None if self.timeline is None else self.timeline.order

    @cached_property
    def spells(self) -> Array:
        """Edges of the runs of consecutive periods, with the data seen as one long table."""
        rows = int(np.prod(self.shape)) // self.width
        timeline = self.timeline
        is_read = timeline is not None and not timeline.alphabetical
        if not is_read and (unread := Timeline.describe_unread(self.index, any_text=True)):
            warn(f"Lags need the rows in the order of time. {unread}")
        if timeline is None:
            return np.arange(0, rows + 1, self.shape[-2] if len(self.shape) > 2 else rows)
        if timeline.order is not None:
            raise InputError(f"Lags need the rows in the order of time. {timeline.describe_disorder()}")
        starts = timeline.gaps
        if timeline.units is not None:
            if timeline.repeats:
                raise InputError("A unit of the panel has several rows for one period. Drop or average the duplicates.")
            if len(starts) > _MOSTLY * (rows - timeline.units.max() - 1):
                warn(
                    f"Most rows of the panel have no lag, since {timeline.describe_gaps()}. If each unit has dates of "
                    "its own, number its periods 1, 2, 3, ... in their place."
                )
            starts = np.union1d(starts, np.flatnonzero(np.diff(timeline.units)) + 1)
        return np.concatenate([[0], starts, [rows]])

    def take(self, rows: Array) -> "Layout":
        """The layout of these rows, in this order.

        Parameters
        ----------
        rows
            The positions of the rows.

        Returns
        -------
        Layout
            A new layout.
        """
        layout = replace(
            self, shape=(len(rows), *self.shape[1:]), index=None if self.index is None else self.index[rows]
        )
        return layout.with_timeline(None if self.timeline is None else self.timeline.take(rows))

    def with_timeline(self, timeline: Timeline | None) -> "Layout":
        """This layout with its timeline given, since the labels of only some rows might be read differently.

        Parameters
        ----------
        timeline
            The periods and units of the rows.

        Returns
        -------
        Layout
            A new layout.
        """
        layout = replace(self)
        vars(layout)["timeline"] = timeline
        return layout

    def wrap(self, values: Array) -> Any:
        """A copy of one data set, in the form that users' functions get.

        Parameters
        ----------
        values
            The data set, as an array.

        Returns
        -------
        object
            An array or a pandas object.
        """
        dtypes = self.dtypes
        if not (self.pandas or (len(self.shape) == 2 and _types.has_codes(dtypes))):
            if _types.is_coded(dtypes):
                return np.asarray(dtypes.decode(values.ravel(), "A data set")).reshape(values.shape)
            return _types.restored(values, _types.array_type(dtypes), "A data set")
        if len(self.shape) == 1:
            name = None if self.columns is None else self.columns[0]
            (dtype,) = _types.by_column(dtypes, self.columns, 1)
            return pd.Series(_types.restored(values, dtype, "A data set"), index=self.index, name=name)
        if dtypes is np.float64:
            return pd.DataFrame(values, index=self.index, columns=self.columns, copy=True)
        types = zip(self.variables, _types.by_column(dtypes, self.columns, self.width), strict=True)
        columns = {j: _types.restored(values[:, j], dtype, f'Column "{name}"') for j, (name, dtype) in enumerate(types)}
        frame = pd.DataFrame(columns, index=self.index, copy=False)
        frame.columns = pd.RangeIndex(self.width) if self.columns is None else self.columns
        return frame

    def unwrap(self, data: Any, what: str, *, finite: bool = False) -> Array:
        """The values of a data set that must have this layout. Columns are matched by name, and one is a vector.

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
            A float array.
        """
        if isinstance(data, xr.DataArray) and data.ndim == len(self.shape) == 3 and self.columns is not None:
            data = self._in_variable_order(data, what)
        data = as_pandas(data)
        if isinstance(data, pd.DataFrame) and self.columns is not None and len(self.shape) == 2:
            data = self._in_column_order(data, what)
        if _types.has_codes(self.dtypes):
            data = _types.encoded(data, _types.by_column(self.dtypes, self.columns, self.width), what)
        is_mixed = isinstance(data, pd.DataFrame) and self.dtypes is not np.float64  # NumPy would box every cell
        values = None if finite or is_mixed else np.asarray(data)
        if values is None or values.dtype.kind not in NUMERIC_KINDS:
            values = as_array(data, what, finite=finite)
        if values.shape == self.shape:
            return values
        if values.shape == (*self.shape, 1) or (*values.shape, 1) == self.shape:
            return values.reshape(self.shape)
        raise ShapeError(
            f"{what} has shape {values.shape}, but the observed data have shape {self.shape}. They must "
            "be equal: drop any burn-in, and put observations down the rows."
        )

    def _in_variable_order(self, panel: xr.DataArray, what: str) -> xr.DataArray:
        variables = panel.indexes.get(panel.dims[-1])
        if variables is None:
            return panel
        positions = pd.DataFrame([range(len(variables))], columns=variables)
        return panel[..., self._in_column_order(positions, what).to_numpy()[0]]

    def _in_column_order(self, frame: pd.DataFrame, what: str) -> pd.DataFrame:
        assert self.columns is not None
        if frame.columns.equals(self.columns) or frame.shape[1] == self.width == 1:
            return frame
        if set(frame.columns) != set(self.columns):
            raise InputError(
                f"{what} has the columns {quoted(frame.columns)}, but the observed data have "
                f"{quoted(self.columns)}.{near_misses(frame.columns, self.columns)} Give both the same columns."
            )
        return frame[self.columns]

    def resampled(self, groups: list[Array]) -> "Layout":
        """The layout of these groups of rows put end to end. A unit that is drawn twice becomes two units.

        Parameters
        ----------
        groups
            Lists of positions of rows.

        Returns
        -------
        Layout
            A new layout.
        """
        rows = np.concatenate(groups)
        index = None if self.index is None else self.index[rows]
        layout = replace(self, shape=(len(rows), *self.shape[1:]), index=index)
        if self.timeline is None or self.units is None or index is None:
            return layout.with_timeline(None)  # the rows of a resampled series count as consecutive

        draw = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        units = pd.factorize(draw * len(self.units) + self.units[rows])[0]
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        unit_level = next((i for i, level in enumerate(levels) if same_groups(level, self.units[rows])), 0)
        levels[unit_level] = units
        index = pd.MultiIndex.from_arrays(levels, names=index.names)
        return replace(layout, index=index).with_timeline(Timeline(index, self.timeline.periods[rows], units))

    def like(self, simulated: Any, observed: Array) -> "Layout":
        """This layout, with the shape and the container that a simulator returns, and the types that both share.

        Observed and simulated data must reach a function in the same form: on a Series,
        ``y[1:] * y[:-1]`` aligns the index and is no lagged product.

        Parameters
        ----------
        simulated
            One simulated data set.
        observed
            The observed data.

        Returns
        -------
        Layout
            A new layout.
        """
        own = Layout.of(simulated)
        if self.units is not None and own.units is not None and not np.array_equal(self.units, own.units):
            raise InputError(
                "The simulated panel's rows belong to other units than the observed panel's. Return the "
                "rows in the order of the observed index."
            )
        columns = own.columns if self.columns is None else self.columns
        dtypes = shared_types(replace(self, columns=columns), observed, simulated, self.unwrap(simulated, "A data set"))
        keep_index = self.units is not None or (self.index is not None and own.units is None)
        index = self.index if keep_index else own.index
        shape = own.shape if (self.width, own.width) == (1, 1) else self.shape  # a vector, or one column
        layout = Layout(shape, index, columns, pandas=own.pandas, dtypes=dtypes)
        return layout.with_timeline(self.timeline if keep_index else own.timeline)


def simulated_types(layout: Layout, simulated: Any) -> Any:
    """The types of one simulated data set, under the names of the layout's columns."""
    table = as_pandas(simulated)
    dtypes = _types.types_of(table)
    if isinstance(dtypes, dict) and layout.columns is None:
        return np.float64
    return dtypes


def shared_types(layout: Layout, observed: Array, simulated: Any, simulated_values: Array) -> Any:
    """The types in which functions get both the observed data, which have ``layout``, and a simulator's results."""
    columns, width = layout.columns, layout.width
    sides = zip(
        _types.by_column(layout.dtypes, columns, width),
        _types.by_column(simulated_types(layout, simulated), columns, width),
        observed.reshape(-1, width).T,
        simulated_values.reshape(-1, width).T,
        layout.variables,
        strict=True,
    )
    return _types.from_columns([_types.shared_type(*side) for side in sides], columns)


def _panel_variables(panel: xr.DataArray) -> pd.Index | None:
    """The variables of a DataArray of unit, time and variable, after checks on its periods."""
    first, second, variables = (panel.indexes.get(dim) for dim in panel.dims)
    timeline = Timeline.of(second)
    if timeline is None and Timeline.of(first) is not None:
        raise InputError(
            f'A panel needs the axes unit, time and variable, but "{panel.dims[0]}" is first. Transpose it.'
        )
    if unread := Timeline.describe_unread(second):
        warn(f"A panel's periods must be in the order of time. {unread}")
    if timeline is not None and (timeline.order is not None or len(timeline.gaps)):
        raise InputError(
            f'The panel\'s "{panel.dims[1]}" is out of order or skips periods. Pass it as a table indexed by unit and '
            f'time, with .to_dataset("{panel.dims[2]}").'
        )
    return variables
