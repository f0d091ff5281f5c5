"""Users' moments in their many forms, as one table of rows; and that table's mean and covariance."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect import checks
from pymc_indirect.covariance import Estimator
from pymc_indirect.data import as_pandas, order_of_names
from pymc_indirect.errors import BudgetError, InputError
from pymc_indirect.ops import History, as_parameter, call_user, trial_values
from pymc_indirect.typing import Array, Model, Tensor

from ._limits import ROWS_SHOWN, TRIALS
from ._observed import Observed

Moments: TypeAlias = Tensor | Mapping[str, Tensor] | Sequence[Tensor]
"""An (n, q) tensor, or q tensors of length n."""

_LEAST_VARIANCE_SHARE = 1e-3
"""Of a mean square. A smaller variance is computed from centred rows."""


def _mean(rows: Array, shares: Array) -> Array:
    return np.einsum("i,ij->j", shares, rows)  # BLAS would start threads, which cost more than this sum


def weighted_rows(rows: Array, shares: Array, center: bool) -> Array:
    """Rows whose outer product is that of the sample, or of the bootstrap sample."""
    with np.errstate(all="ignore"):
        if center:
            # A constant moment has no variance, rather than rounding error.
            is_constant = rows[0] == rows[-1]
            is_constant[is_constant] = (rows[:, is_constant] == rows[0, is_constant]).all(axis=0)
            rows = rows - np.where(is_constant, rows[0], _mean(rows, shares))
        return rows if shares.min() == shares.max() else np.sqrt(shares * len(shares))[:, None] * rows


def variances(rows: Array, shares: Array, center: bool) -> Array:
    """The diagonal of that outer product, without a copy of the rows unless their mean would cost digits."""
    if shares.min() == shares.max():
        squares = np.einsum("ij,ij->j", rows, rows) / len(rows)
        around_mean = squares - center * _mean(rows, shares) ** 2
        if (around_mean > _LEAST_VARIANCE_SHARE * squares).all():
            return around_mean
    rows = weighted_rows(rows, shares, center)
    return np.einsum("ij,ij->j", rows, rows) / len(rows)


def long_run(rows: Array, estimator: Estimator, setting: float) -> Array:
    sigma = rows.T @ estimator.smooth(rows, setting) / len(rows)
    return (sigma + sigma.T) / 2


def _named_columns(key: Any, part: Any) -> list[tuple[Any, Any]]:
    """One moment, or the moments of a group under names such as "price[cost]"."""
    if getattr(part, "ndim", None) == 1:
        return [(key, part)]
    part = as_pandas(part)
    if isinstance(part, Mapping) or (isinstance(part, pd.DataFrame) and part.shape[1] > 1):
        return [column for name, inner in part.items() for column in _named_columns(f"{key}[{name}]", inner)]
    if isinstance(part, np.ndarray) and part.ndim == 2 and part.shape[1] > 1:
        return [(f"{key}[{j}]", column) for j, column in enumerate(part.T)]
    return [(key, part)]


def columns_of(moments: Any) -> tuple[list[Any] | None, list[Any]]:
    """The names, if there are any, and the parts."""
    if isinstance(moments, Mapping):
        columns = [column for key, part in moments.items() for column in _named_columns(key, part)]
        return [name for name, _ in columns], [part for _, part in columns]
    named = isinstance(moments, pd.DataFrame) and moments.columns.is_unique
    keys = list(moments.columns) if named else None
    return keys, list(moments) if isinstance(moments, list | tuple) else [moments]


def _are_names(keys: list[Any] | None) -> bool:
    """A table's default columns 0, 1, 2, ... keep moments in order, but do not name them."""
    return keys is not None and keys != list(range(len(keys)))


def _order(keys: list[Any] | None, names: Sequence[str] | None, label: str) -> list[int] | None:
    if keys is None or not _are_names(keys) or names is None or isinstance(names, str) or len(names) != len(keys):
        return None
    return order_of_names(keys, names, label)


def as_tensor(moments: Any, label: str, names: Sequence[str] | None = None) -> tuple[list[Any] | None, Any]:
    """The moments' keys, if they have any, and their rows. If ``names`` are those keys, they give the order."""
    keys, parts = columns_of(moments)
    if order := _order(keys, names, label):
        parts = [parts[j] for j in order]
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
    if names is None and keys is not None and _are_names(keys):
        names = keys
    return [f"moment[{j}]" for j in range(size)] if names is None else list(map(str, names))


@dataclass
class Version:
    """The labels of one data set that a block has had, and the covariance estimator for its rows."""

    observed: Observed
    estimator: Any = None
    rows: pd.DataFrame | None = None
    """No columns, and the index of the moments' rows."""
    dated_rows: pd.DataFrame | None = None
    """The same, with any column of dates as the index."""
    dated: bool = False


class MomentFunction:
    """A user's NumPy function. Its inputs are the number of a :class:`Version`, the data as arrays, and the parameters.

    Copies of a model share this object, and each has its own number, so versions are only ever added.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        observed: Observed,
        parameter_names: list[str],
        names: Sequence[str] | None,
        label: str,
        history: History | None = None,
    ) -> None:
        self.fn = fn
        self.versions = [Version(observed)]
        self.data_count = len(observed.arrays)
        self.parameter_names = parameter_names
        self.label = label
        self.plain = True
        """Whether the function gets other libraries' tables as plain arrays."""
        self.keys: list[Any] | None = None
        """The labels of the moments, in the order in which they are used."""
        self._names = names
        self._history = history

    def split(self, inputs: Sequence[Any]) -> tuple[Observed, list[Any], Sequence[Any]]:
        """The data's form, their parts as tables, and the parameters."""
        observed = self.versions[int(inputs[0])].observed
        return observed, observed.tables(inputs[1 : 1 + self.data_count]), inputs[1 + self.data_count :]

    def raw(self, observed: Observed, tables: Sequence[Any], params: Sequence[Any]) -> Any:
        return self.fn(observed.assemble(tables, plain=self.plain), *[np.array(param)[()] for param in params])

    def guarded(self, function: Callable[[], Any], params: Sequence[Any]) -> Any:
        """A call for the rows themselves. The history sees only their mean, so it is counted here."""
        if self._history is not None and self._history.budget is not None:
            if not self._history.room:
                raise BudgetError(
                    f"{self.label}: its budget of {self._history.budget} calls is used up. Raise it with "
                    "block.update(budget=...); nothing is lost."
                )
            self._history.charge(1)
        return call_user(function, self.label, self.parameter_names, params)

    def __call__(self, inputs: Sequence[Any]) -> Array:
        return self.as_rows(self.raw(*self.split(inputs)))

    def as_rows(self, result: Any) -> Array:
        """A result as a float array, with labelled columns and rows always in one order."""
        if type(result) is np.ndarray and result.dtype == np.float64:
            return result
        result = as_pandas(result)
        keys, parts = columns_of(result)
        if keys is not None and keys != self.keys:
            self._check_keys(keys)
            by_key = dict(result.items() if isinstance(result, pd.DataFrame) else zip(keys, parts, strict=True))
            result = parts = [by_key[key] for key in self.keys or ()]
        try:
            if isinstance(result, Mapping | list | tuple):
                return np.column_stack(_rows_matched(parts)).astype(np.float64, copy=False)
            return np.asarray(result, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.label}: the moments must be numeric columns of one length ({error}).") from error

    def _check_keys(self, keys: list[Any]) -> None:
        if self.keys is None:
            self.keys = [keys[j] for j in _order(keys, self._names, self.label) or range(len(keys))]
        elif set(keys) != set(self.keys):
            raise InputError(
                f"{self.label}: the moment function returned {checks.quoted(self.keys)} at first, but then "
                f"{checks.quoted(keys)}. It must return the same moments each time."
            )


def _rows_matched(parts: list[Any]) -> list[Any]:
    """Moments that are Series with the same labels in different orders, in the order of the first."""
    index: Any = next((part.index for part in parts if isinstance(part, pd.Series | pd.DataFrame)), None)

    def matched(part: Any) -> Any:
        if not isinstance(part, pd.Series | pd.DataFrame) or len(part) != len(index) or part.index.equals(index):
            return part
        same_labels = part.index.is_unique and part.index.nlevels == index.nlevels and index.isin(part.index).all()
        return part.reindex(index) if same_labels else part

    return parts if index is None else [matched(part) for part in parts]


class Reduction:
    """g, with Sigma below it under continuous updating. The rows never enter the graph, which keeps it small."""

    def __init__(self, moments: MomentFunction, continuous: bool) -> None:
        self.moments = moments
        self.continuous = continuous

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
        if not self.continuous:
            return _mean(rows, shares)
        estimator = self.moments.versions[int(inputs[0])].estimator
        sigma = long_run(weighted_rows(rows, shares, estimator.center), estimator, setting)
        return np.vstack([_mean(rows, shares), sigma])
