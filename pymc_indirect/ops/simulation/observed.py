"""The observed and exogenous data of a binding: read, matched with each other, and put in the simulator's order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import naming
from pymc_indirect.auxiliary._exogenous import JointData, takes_exogenous
from pymc_indirect.auxiliary._time_order import rows_to_sort
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.data import read
from pymc_indirect.data._arrays import refuse_long_integers
from pymc_indirect.data._labels import has_labels, match_rows
from pymc_indirect.data._layout import Layout
from pymc_indirect.data._types import as_floats, has_codes
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import is_tensor
from pymc_indirect.simulator import Simulator, takes_size


@dataclass(frozen=True, eq=False)
class Observed:
    """One data set, with its rows in the order in which they are used."""

    table: Any
    """A pandas object if the data have labels."""
    layout: Layout
    values: Array
    rows: Array | None = None
    """If they were reordered, the position at which each row was given."""

    @classmethod
    def of(cls, data: Data, what: str) -> "Observed":
        table = read(data, what)
        refuse_long_integers(table, what)
        values, dtypes = as_floats(table, what)
        if not values.ndim or not values.size:
            raise InputError(f"{what} must be a data set with rows, but has shape {values.shape}.")
        with naming(what):
            layout = Layout.of(data if isinstance(data, xr.DataArray) else table)
            layout = replace(layout, pandas=layout.index is not None, dtypes=dtypes)
            if isinstance(data, xr.DataArray) and data.ndim == 3:
                table = data
            return cls(table, layout.with_timeline(layout.timeline), values)

    def take(self, rows: Array | None) -> "Observed":
        if rows is None:
            return self
        table = self.table.iloc[rows] if hasattr(self.table, "iloc") else np.asarray(self.table)[rows]
        return Observed(table, self.layout.take(rows), self.values[rows], rows)

    def as_cube(self) -> "Observed | None":
        """A pandas panel as an array of unit, time and variable; None unless it is balanced and without gaps."""
        timeline = self.layout.timeline
        if timeline is None or timeline.units is None or timeline.repeats or len(timeline.gaps):
            return None
        units, periods = timeline.units.max() + 1, np.ptp(timeline.periods) + 1
        if units * periods != len(self.values) or has_codes(self.layout.dtypes):
            return None
        values = self.take(timeline.order).values.reshape(units, periods, self.layout.width)
        columns = self.layout.columns
        table = values if columns is None else xr.DataArray(values, {"variable": columns}, ["unit", "time", "variable"])
        return Observed(table, Layout(values.shape, columns=columns, dtypes=self.layout.dtypes), values)


def rows_for(observed: Observed, simulator: Simulator, auxiliary: Auxiliary) -> Array | None:
    """The order in which the simulator makes these rows; None if it is theirs.

    That is the order of its own index if it has one with the same labels. Otherwise a series runs forward in time.
    """
    layout = observed.layout
    if simulator.index is not None and layout.index is not None:
        return positions_of(simulator.index, layout.index)
    return rows_to_sort(auxiliary.time_use, layout) if layout.units is None else None


def positions_of(wanted: pd.Index, index: pd.Index) -> Array | None:
    """Where ``index`` has the ``wanted`` labels, if it has just those in another order."""
    if wanted.equals(index) or len(wanted) != len(index) or wanted.nlevels != index.nlevels or not index.is_unique:
        return None
    if isinstance(index, pd.MultiIndex) and None not in index.names and set(index.names) == set(wanted.names):
        index = index.reorder_levels(wanted.names)
    positions = index.get_indexer(wanted)
    return positions if (positions >= 0).all() else None


def read_exogenous(exogenous: Data, observed: Observed, what: str, given_index: pd.Index | None) -> Observed:
    """The exogenous data for the rows of ``observed``, which had ``given_index`` before they were reordered."""
    own = Observed.of(match_rows(read(exogenous, what), given_index, what), what)
    leading = 2 if observed.values.ndim == 3 else 1
    shape = observed.values.shape[:leading]
    if own.values.shape[:leading] != shape or own.values.ndim > leading + 1:
        raise InputError(
            f"{what} has shape {own.values.shape}, but must have the observed data's {shape} rows, and at most one "
            "more axis for its columns."
        )
    own = own.take(observed.rows)
    index = own.layout.index if observed.layout.index is None else observed.layout.index
    return replace(own, layout=replace(own.layout, index=index))


def _in_order_of(index: pd.Index | None, result: Any) -> Any:
    """A simulator that sorts or groups its rows returns them in another order than the exogenous data have."""
    if not isinstance(result, pd.Series | pd.DataFrame) or not has_labels(result.index):
        return result
    rows = positions_of(pd.RangeIndex(len(result)) if index is None else index, result.index)
    return result if rows is None else result.iloc[rows]


def with_exogenous(
    simulator: Simulator, joint: JointData, parameter_count: int, label: str, examples: list[Any]
) -> Simulator:
    """A simulator of joined data, whose last parameter is the exogenous array.

    Its first finite data set goes into ``examples`` as the user's function returned it, since joining loses its types.
    """
    fn = simulator.fn
    if not takes_exogenous(fn):
        raise InputError(
            f"{label}: with exogenous data the simulator is called as fn(shocks, *params, exogenous=...), but it has "
            "no argument of that name. Add one."
        )
    bound = Simulator(partial(getattr(fn, "py_func", fn), exogenous=None), shocks=simulator.shocks)
    wants_size = takes_size(bound, parameter_count, label)

    def simulate(noise: Any, *arguments: Any, size: tuple[int, ...] | None = None) -> Any:
        *params, values = arguments
        extra = {"exogenous": values if is_tensor(values) else joint.exogenous.wrap(values)}
        if wants_size and size is not None:
            extra["size"] = (*size[:1], *joint.observed.shape) if simulator.vectorized else joint.observed.shape
        result = fn(noise, *params, **extra)
        if isinstance(result, float):  # a failure
            return result
        if is_tensor(result):
            return joint.join(result, values)
        given = result[0] if simulator.vectorized else result
        if not simulator.vectorized:
            result = _in_order_of(joint.observed.index, result)
            result = joint.observed.unwrap(result, f"{label}: the simulator's result")
        if not examples and np.isfinite(result).all():
            examples.append(given)
        return joint.join(np.asarray(result), values)

    return Simulator(simulate, shocks=simulator.shocks, vectorized=simulator.vectorized, symbolic=simulator.symbolic)
