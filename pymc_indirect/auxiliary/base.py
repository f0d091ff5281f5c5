"""What an auxiliary is, and the two ways to make one of other things: from a function, and by stacking."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self, get_args

import pandas as pd
import xarray as xr

from pymc_indirect._typing import Array, Data
from pymc_indirect.auxiliary._time_order import check_time_use, rows_to_sort
from pymc_indirect.auxiliary._user_functions import bind_function
from pymc_indirect.auxiliary.statistics import Statistics, prefixed, stacked
from pymc_indirect.data import Layout, read
from pymc_indirect.data._arrays import refuse_long_integers
from pymc_indirect.data._types import as_floats
from pymc_indirect.errors import InputError

TimeUse = Literal["none", "spells", "series", "unknown"]


class Auxiliary(ABC):
    """A rule that turns one data set into named statistics. Subclasses implement :meth:`bind`."""

    time_use: TimeUse = "unknown"
    """How the statistics depend on the rows' order: not at all; through lags that stop at the layout's ``spells``;
    as one unbroken series; or in a way that is not known, as with a user's function."""

    __signature__: ClassVar[inspect.Signature]
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls) -> None:
        # Otherwise help() and the reference would show the arguments of __new__, which takes any.
        if cls.__init__ is not object.__init__:
            signature = inspect.signature(cls.__init__)
            cls.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        auxiliary = super().__new__(cls)
        auxiliary._arguments = arguments, keywords  # from which a saved table rebuilds it
        return auxiliary

    @abstractmethod
    def bind(self, layout: Layout, example: Array) -> Statistics:
        """Specialise to data sets of this layout. ``example`` holds the observed values.

        Parameters
        ----------
        layout
            The shape and the labels of the data sets.
        example
            The observed values.

        Returns
        -------
        Statistics
            The names of the statistics, and functions that compute them.
        """

    def __call__(self, data: Data) -> pd.Series:
        """The statistics of one data set."""
        layout, values = read_in_time_order(data, self)
        statistics = self.bind(layout, values)
        check_time_use(self.time_use, statistics, layout, values, type(self).__name__)
        return pd.Series(statistics.batch(values[None])[0], index=statistics.names)

    def __add__(self, other: "Auxiliary | Callable[[Any], Any]") -> "Auxiliary":
        return Stack(self, other)


def constructor_arguments(auxiliary: Auxiliary) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The positional and keyword arguments with which an auxiliary was made."""
    return auxiliary._arguments


def read_in_time_order(data: Data, auxiliary: Auxiliary) -> tuple[Layout, Array]:
    """The layout and the values of one data set, sorted by time if the auxiliary is known to need that."""
    table = read(data, "data")
    refuse_long_integers(table, "data")
    layout = Layout.of(data if isinstance(data, xr.DataArray) else table)
    values, dtypes = as_floats(table, "data")
    layout = replace(layout, pandas=isinstance(data, pd.Series | pd.DataFrame), dtypes=dtypes)
    rows = rows_to_sort(auxiliary.time_use, layout)
    return (layout, values) if rows is None else (layout.take(rows), values[rows])


def as_auxiliary(auxiliary: Any) -> Auxiliary:
    if isinstance(auxiliary, Auxiliary):
        return auxiliary
    if isinstance(auxiliary, type) and issubclass(auxiliary, Auxiliary):
        raise InputError(f"auxiliary is the class {auxiliary.__name__}; call it, as in {auxiliary.__name__}(...).")
    if not callable(auxiliary):
        raise InputError(
            f"auxiliary must be a function or an object from pmi.auxiliary, not {type(auxiliary).__name__}. "
            "Combine several with pmi.auxiliary.Stack."
        )
    return Function(auxiliary)


class Function(Auxiliary):
    """A user's function of one data set. A plain function passed as ``auxiliary`` is wrapped in this.

    Parameters
    ----------
    fn
        Written with NumPy, pandas, numba or PyTensor. It returns numbers; a dict or a Series also names them.
    names
        Names for the statistics.
    vectorized
        Whether ``fn`` takes an array of data sets on a leading axis, and returns one row for each. It may also return
        a dict or a tuple of such arrays.
    symbolic
        Whether ``fn`` builds a PyTensor graph. By default it does if it returns a tensor when given an array.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        names: Sequence[str] | None = None,
        vectorized: bool = False,
        symbolic: bool | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Function: fn must be a function, not {type(fn).__name__}.")
        self.fn = fn
        self.names = names
        self.vectorized = vectorized
        self.symbolic = symbolic

    def bind(self, layout: Layout, example: Array) -> Statistics:
        return bind_function(
            self.fn, layout, example, names=self.names, vectorized=self.vectorized, symbolic=self.symbolic
        )


class Stack(Auxiliary):
    """Several auxiliaries or functions, in order. A keyword prefixes its statistics' names.

    ``a + b`` is ``Stack(a, b)``.

    Parameters
    ----------
    *parts
        Auxiliaries or functions.
    **named
        More of them, under prefixes for their statistics' names.
    """

    def __init__(self, *parts: Auxiliary | Callable[[Any], Any], **named: Auxiliary | Callable[[Any], Any]) -> None:
        if not parts and not named:
            raise InputError("Stack: give at least one auxiliary.")
        self.parts = [("", as_auxiliary(part)) for part in parts]
        self.parts += [(f"{prefix}: ", as_auxiliary(part)) for prefix, part in named.items()]

    @property
    def time_use(self) -> TimeUse:  # type: ignore[override]
        uses = {part.time_use for _, part in self.parts}
        return next(use for use in reversed(get_args(TimeUse)) if use in uses)

    def bind(self, layout: Layout, example: Array) -> Statistics:
        bound = [(prefix, part.bind(layout, example)) for prefix, part in self.parts]
        return stacked([prefixed(prefix, statistics) for prefix, statistics in bound])
