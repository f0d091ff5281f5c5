"""Groups of rows, such as clusters and periods: their labels, their sums, and their matching to the data's rows."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_indirect._typing import Array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._labels import has_labels, same_groups
from pymc_indirect.errors import InputError

FEW_GROUPS = 20
"""With fewer clusters or periods than this, standard errors from their sums are noticeably too small."""


class Groups:
    """A partition of the rows. ``codes`` numbers each row's group from zero, and skips no number."""

    def __init__(self, codes: Array) -> None:
        self.codes = codes
        self.count = int(codes.max()) + 1

    @classmethod
    def of(cls, labels: pd.Series | Array) -> "Groups":
        return cls(pd.factorize(labels)[0])

    def crossed_with(self, other: "Groups") -> "Groups":
        """The groups of rows that share both labels."""
        return Groups.of(self.codes * other.count + other.codes)

    @cached_property
    def _indicators(self) -> sparse.csc_array:
        rows = len(self.codes)
        return sparse.csc_array((np.ones(rows), self.codes, np.arange(rows + 1)))

    def sums(self, rows: Array) -> Array:
        if rows.flags.f_contiguous:  # the sparse product would copy them
            return np.column_stack([np.bincount(self.codes, column) for column in rows.T])
        return self._indicators @ rows

    def outer_product(self, rows: Array) -> Array:
        """S'S, for the sums S by group."""
        sums = rows if self.count == len(rows) else self.sums(rows)
        return sums.T @ sums

    def members(self) -> list[Array]:
        """The positions of each group's rows."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1])


def label_columns(labels: Any, what: str) -> tuple[pd.DataFrame, bool]:
    """Labels in any container as a table with a column for each dimension; and whether its index is the user's."""
    has_index = isinstance(labels, pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset)
    if isinstance(labels, list | tuple) and len(labels) and all(isinstance(one, pd.Series) for one in labels):
        labels = pd.concat(labels, axis=1)
        has_index = True
    labels = labels.to_frame(index=False) if isinstance(labels, pd.MultiIndex) else as_pandas(labels)
    if np.ndim(labels) not in (1, 2) or not np.size(labels):
        raise InputError(f"{what} must hold one label a row, but has shape {np.shape(labels)}.")
    table = pd.DataFrame(labels)
    if isinstance(labels, pd.Series):
        table.columns = pd.Index([labels.name], dtype=object, tupleize_cols=False)
    if (is_missing := table.isna().to_numpy().any(axis=1)).any():
        raise InputError(f"{what} is missing in row {int(is_missing.argmax())}.")
    return table, has_index


def matched(groups: pd.DataFrame, data: pd.Series | pd.DataFrame, label: str, kind: str) -> pd.DataFrame:
    """The groups of the data's rows, from a table with another index. Messages call them by their ``kind``.

    pandas' default index may label rows, or only count them. Where that is unclear and matters, it is refused.
    """
    rows = data.index
    found = groups.index.is_unique and groups.index.nlevels == rows.nlevels and rows.isin(groups.index).all()
    by_label = groups.reindex(rows) if found else None
    names = [name for name in groups.columns if name is not None]
    if shared := [name for name in names if isinstance(data, pd.DataFrame) and name in data.columns]:
        for candidate in (by_label, groups):
            if candidate is not None and _agree(candidate[shared], data[shared]):
                return candidate

    if by_label is None:
        if has_labels(groups.index) and has_labels(rows):
            raise InputError(
                f"{label}: the index of the {kind} labels does not cover that of the data. Take both from one table; "
                "or, if they are in the same order, pass their .to_numpy()."
            )
        return groups
    from_the_same_table = has_labels(rows) and (has_labels(groups.index) or bool(names))
    if from_the_same_table or len(groups) != len(rows) or _agree(by_label, groups):
        return by_label if has_labels(rows) or len(groups) == len(rows) else groups
    raise InputError(
        f"{label}: the {kind} labels and the data have the same index in different orders, and one of them is the "
        "default 0, 1, 2, ..., so it is not clear whether to match them by label or by position. Take both from one "
        "table; or, if they are in the same order, pass their .to_numpy()."
    )


def _agree(a: Any, b: Any) -> bool:
    """Whether each column of two tables puts the rows into the same groups."""
    return all(same_groups(one, other) for (_, one), (_, other) in zip(a.items(), b.items(), strict=False))
