"""Users' moments in their many forms, as one table of rows; and that table's mean and covariance."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect.covariance import Estimator
from pymc_indirect.errors import InputError
from pymc_indirect.ops import as_parameter, call_user, trial_values
from pymc_indirect.typing import Array, Model, Tensor

from ._limits import ROWS_SHOWN, TRIALS
from ._observed import Observed

Moments: TypeAlias = Tensor | Mapping[str, Tensor] | Sequence[Tensor]
"""An (n, q) tensor, or q tensors of length n."""


def _mean(rows: Array, shares: Array) -> Array:
    return np.einsum("i,ij->j", shares, rows)  # BLAS would start threads, which cost more than this sum


def weighted_rows(rows: Array, shares: Array, center: bool) -> Array:
    """Rows whose outer product is that of the sample, or of the bootstrap sample."""
    with np.errstate(all="ignore"):
        if center:
            rows = rows - rows[0]  # a constant moment then has no variance, rather than rounding error
            rows -= _mean(rows, shares)
        return rows if shares.min() == shares.max() else np.sqrt(shares * len(shares))[:, None] * rows


def long_run(rows: Array, estimator: Estimator, setting: float) -> Array:
    sigma = rows.T @ estimator.smooth(rows, setting) / len(rows)
    return (sigma + sigma.T) / 2


def columns_of(moments: Any) -> tuple[list[Any] | None, list[Any]]:
    """The names, if there are any, and the parts."""
    if isinstance(moments, Mapping):
        return list(moments), list(moments.values())
    named = isinstance(moments, pd.DataFrame) and moments.columns.is_unique
    keys = list(moments.columns) if named and not isinstance(moments.columns, pd.RangeIndex) else None
    return keys, list(moments) if isinstance(moments, list | tuple) else [moments]


def as_tensor(moments: Any, label: str) -> tuple[list[Any] | None, Any]:
    keys, parts = columns_of(moments)
    if not any(hasattr(part, "owner") for part in parts):
        raise InputError(f"{label}: moments must be a tensor that depends on the parameters, or a function.")
    parts = [as_parameter(part, label).astype("float64") for part in parts]
    if not isinstance(moments, Mapping | list | tuple):
        return None, parts[0]
    if any(part.ndim != 1 for part in parts):
        raise InputError(f"{label}: each listed moment must be a vector with one element an observation, not averaged.")
    return keys, pt.stack(parts, axis=1)


def check_shape(table: Array, data: Any, label: str) -> None:
    wanted = "must have one row an observation and one column a moment"
    if table.ndim == 1 and len(table) > 1 and np.shape(data)[:1] == table.shape:
        return
    if table.ndim < 2 or len(table) == 1:
        raise InputError(
            f"{label}: the moments have shape {table.shape}, so they look already averaged. They {wanted}; the block "
            "averages them. Write a single moment as m[:, None], and match averages with MinimumDistance."
        )
    if table.ndim > 2 or not table.size:
        raise InputError(f"{label}: the moments have shape {table.shape}, but {wanted}. Reshape them.")
    if len(table) <= table.shape[1]:
        raise InputError(
            f"{label}: the moments have shape {table.shape}, so they look transposed. They {wanted}, and more "
            "observations than moments. Stack them with axis=1."
        )


def tensor_trials(rows: Tensor, model: Model) -> Iterator[Array]:
    """A tensor of moments at the initial point and at some prior draws."""
    for (table,) in islice(trial_values([rows], model=model), TRIALS):
        yield np.asarray(table, dtype=np.float64)


def first_finite(tables: Iterable[Array], label: str, data: Any = None, gaps: Callable[[], str] = str) -> Array:
    """The first table of moments that is finite throughout, after checks on its shape. ``gaps`` names the data's."""
    never_finite = np.array(True)
    for table in tables:
        check_shape(table, data, label)
        table = table.reshape(len(table), -1)
        if np.isfinite(table).all():
            return table
        never_finite = never_finite & ~np.isfinite(table)
    rows, columns = np.flatnonzero(never_finite.any(axis=1)), np.flatnonzero(never_finite.any(axis=0))
    if not 0 < len(rows) < len(table):
        raise InputError(
            f"{label}: the moments are NaN or infinite at the initial point and at every prior draw tried. "
            f"Check the data for gaps, and narrow the priors to where the moments exist.{gaps()}"
        )
    raise InputError(
        f"{label}: the moments are NaN or infinite in {len(rows)} of {len(table)} rows, whatever the "
        f"parameters: rows {rows[:ROWS_SHOWN].tolist()}, columns {columns[:ROWS_SHOWN].tolist()}. Lags, leads and "
        f"missing data leave such rows; drop them.{gaps()}"
    )


def moment_names(names: Sequence[str] | None, keys: list[Any] | None, size: int, label: str) -> list[str]:
    if names is not None and (isinstance(names, str) or len(names) != size or len(set(names)) != size):
        raise InputError(f"{label}: names must be {size} different names, one for each moment.")
    return list(map(str, names if names is not None else keys or [f"moment[{j}]" for j in range(size)]))


class MomentFunction:
    """A user's NumPy function, on the data as arrays followed by the parameters."""

    def __init__(self, fn: Callable[..., Any], form: Observed, data_count: int, names: list[str], label: str) -> None:
        self.fn = fn
        self.form = form
        self.data_count = data_count
        self.names = names
        self.label = label
        self.keys: list[Any] | None = None

    def raw(self, inputs: Sequence[Any]) -> Any:
        return self.fn(self.form.join(inputs[: self.data_count]), *[np.array(p)[()] for p in inputs[self.data_count :]])

    def guarded(self, method: Callable[[Sequence[Any]], Any], inputs: Sequence[Any]) -> Any:
        return call_user(lambda: method(inputs), self.label, self.names, inputs[self.data_count :])

    def __call__(self, inputs: Sequence[Any]) -> Array:
        result = self.raw(inputs)
        if type(result) is np.ndarray and result.dtype == np.float64:
            return result
        self.keys, parts = columns_of(result)
        try:
            if isinstance(result, Mapping | list | tuple):
                return np.column_stack(parts).astype(np.float64, copy=False)
            return np.asarray(result, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.label}: the moments must be numeric columns of one length ({error}).") from error


class Reduction:
    """g, with Sigma below it if there is an estimator. The rows never enter the graph, which keeps it small."""

    def __init__(self, moments: MomentFunction, estimator: Estimator | None) -> None:
        self.moments = moments
        self.estimator = estimator

    def __call__(self, shares: Array, setting: float, *inputs: Any) -> Array:
        rows = self.moments(inputs)
        if not rows.ndim and not np.isfinite(rows):
            return rows
        if rows.shape[:1] != shares.shape:
            raise InputError(
                f"{self.moments.label}: the moments had {len(shares)} rows, and now have shape {rows.shape}. If the "
                "data changed, call pmi.refresh(); the number of rows must not depend on the parameters."
            )
        rows = rows.reshape(len(rows), -1)
        if self.estimator is None:
            return _mean(rows, shares)
        sigma = long_run(weighted_rows(rows, shares, self.estimator.center), self.estimator, setting)
        return np.vstack([_mean(rows, shares), sigma])
