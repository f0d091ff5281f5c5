"""Auxiliaries on data whose last columns are exogenous, so that resampling keeps the two together."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.base import Auxiliary, Function, Stack
from pymc_indirect.auxiliary.panel import Logit, Pooled, Within
from pymc_indirect.auxiliary.regression import OLS
from pymc_indirect.auxiliary.statistics import Statistics, after_preparing, prefixed, stacked
from pymc_indirect.data import _types
from pymc_indirect.data._layout import Layout
from pymc_indirect.errors import InputError

_REGRESSIONS = (OLS, Within, Pooled, Logit)


@dataclass(frozen=True, eq=False)
class JointData:
    """The layouts of the observed and the exogenous data, which are joined along their last axis."""

    observed: Layout
    exogenous: Layout

    @property
    def _leading(self) -> int:
        """How many axes count rows: two in a panel of unit, time and variable."""
        return 2 if len(self.observed.shape) == 3 else 1

    @property
    def width(self) -> int:
        """The number of observed columns."""
        return int(np.prod(self.observed.shape[self._leading :]))

    def typed(self, dtypes: Any) -> "JointData":
        """With these types for the observed columns."""
        return replace(self, observed=replace(self.observed, dtypes=dtypes))

    @property
    def dtypes(self) -> dict[str, Any]:
        """Of the joined data, by column."""
        widths = self.width, len(self.columns) - self.width
        parts = zip((self.observed, self.exogenous), widths, strict=True)
        types = [dtype for part, width in parts for dtype in _types.by_column(part.dtypes, part.columns, width)]
        return dict(zip(self.columns, types, strict=True))

    def join(self, observed: Any, exogenous: Any) -> Any:
        """Arrays or tensors. Any further leading axes of ``observed`` are replications."""
        library = pt if hasattr(observed, "owner") or hasattr(exogenous, "owner") else np
        rows = self.observed.shape[: self._leading]
        batch = tuple(observed.shape[i] for i in range(observed.ndim - len(self.observed.shape)))
        extra = int(np.prod(self.exogenous.shape[self._leading :]))
        repeated = library.broadcast_to(exogenous.reshape((*rows, extra)), (*batch, *rows, extra))
        return library.concatenate([observed.reshape((*batch, *rows, self.width)), repeated], axis=-1)

    def observed_part(self, joint: Any) -> Any:
        part = joint[..., : self.width]
        part = part[..., 0] if len(self.observed.shape) == self._leading else part
        return np.ascontiguousarray(part) if isinstance(part, np.ndarray) else part

    def exogenous_part(self, joint: Array) -> Array:
        part = joint[..., self.width :]
        return np.ascontiguousarray(part[..., 0] if len(self.exogenous.shape) == self._leading else part)

    def parts_of(self, joint: Layout) -> tuple[Layout, Layout]:
        """The two layouts for the rows of ``joint``, which may be a resample."""
        rows = joint.shape[: self._leading]
        observed, exogenous = (
            replace(part, shape=(*rows, *part.shape[self._leading :]), index=joint.index)
            for part in (self.observed, self.exogenous)
        )
        return observed.with_timeline(joint.timeline), exogenous

    @property
    def columns(self) -> list[str]:
        """Of the joined data. Exogenous columns without names are x, or x0, x1, ..."""
        count = int(np.prod(self.exogenous.shape[self._leading :]))
        unnamed = ["x"] if count == 1 else [f"x{j}" for j in range(count)]
        names = unnamed if self.exogenous.columns is None else self.exogenous.variables
        return [*self.observed.variables, *names]


def takes_exogenous(fn: Callable[..., Any]) -> bool:
    try:
        return "exogenous" in inspect.signature(getattr(fn, "py_func", fn)).parameters
    except (TypeError, ValueError):
        return False


class WithExogenous(Auxiliary):
    """An auxiliary on joined data.

    Regressions, and statistics that name their columns, see all the columns. A function gets the exogenous data if it
    has an argument of that name. Any other auxiliary sees the observed data alone.
    """

    def __init__(self, auxiliary: Auxiliary, joint: JointData) -> None:
        self.auxiliary = auxiliary
        self.joint = joint
        self.time_use = auxiliary.time_use

    def bind(self, layout: Layout, example: Array) -> Statistics:
        return self._bind(self.auxiliary, layout, example)

    def _bind(self, auxiliary: Auxiliary, layout: Layout, example: Array) -> Statistics:
        joint = self.joint
        if isinstance(auxiliary, Stack):
            return stacked([prefixed(prefix, self._bind(part, layout, example)) for prefix, part in auxiliary.parts])
        if isinstance(auxiliary, _REGRESSIONS) or getattr(auxiliary, "columns", None) is not None:
            named = replace(layout, columns=pd.Index(joint.columns), dtypes=joint.dtypes)
            return auxiliary.bind(named.with_timeline(layout.timeline), example)

        observed, exogenous = joint.parts_of(layout)
        if not (isinstance(auxiliary, Function) and takes_exogenous(auxiliary.fn)):
            inner = auxiliary.bind(observed, joint.observed_part(example))
            return after_preparing(joint.observed_part, inner, symbolic=True)
        if auxiliary.vectorized or auxiliary.symbolic:
            raise InputError("an auxiliary function that takes exogenous gets one data set at a time, as arrays.")

        def call(observed: Layout, exogenous: Layout, data: Any) -> Any:
            values = np.asarray(data, dtype=np.float64)
            own = replace(observed, pandas=observed.pandas or isinstance(data, pd.DataFrame))
            return auxiliary.fn(
                own.wrap(joint.observed_part(values)), exogenous=exogenous.wrap(joint.exogenous_part(values))
            )

        def bind_to(*parts: Layout) -> Statistics:
            function = Function(partial(call, *parts), names=auxiliary.names)
            return function.bind(replace(layout, pandas=False, columns=None), example)

        try:
            return bind_to(observed, exogenous)
        except InputError as error:
            # The function may do arithmetic that booleans or categories do not allow.
            floats = replace(observed, dtypes=_types.as_numbers(observed.dtypes, keep_integers=False))
            try:
                return bind_to(floats, replace(exogenous, dtypes=_types.as_numbers(exogenous.dtypes)))
            except InputError:
                raise error from error.__cause__
