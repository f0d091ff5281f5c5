"""Whether it matters that a column has one type in the observed data and another in simulated data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_indirect._messages import collected_warnings, quoted, warn
from pymc_indirect._typing import Array
from pymc_indirect.data import _types
from pymc_indirect.data._layout import Layout
from pymc_indirect.errors import IndirectError, InputError

_ROUNDING = 1e-9


def check_types(
    statistics_as: Callable[[Any], Array], layout: Layout, values: Array, observed: Any, simulated: Any, label: str
) -> None:
    """Try the auxiliary on any column that is boolean or categorical on one side only, and so reaches it as numbers.

    ``statistics_as`` gives the statistics of the observed ``values`` under some types. ``layout`` has the shared types,
    and ``observed`` and ``simulated`` are each side's own.
    """
    if names := _columns_that_matter(statistics_as, layout, values, observed):
        raise InputError(
            f"{label}: {quoted(names)} is boolean or categorical in the observed data, and the auxiliary relies on "
            "that, but the simulator returns other values for it. Return the same type from the simulator."
        )
    if names := _columns_that_matter(statistics_as, layout, values, simulated):
        warn(
            f"{label}: {quoted(names)} is boolean or categorical in simulated data, but holds numbers in the observed "
            "data. The auxiliary gets numbers from both, which changes its result: they do not select rows, say. Give "
            "both the same type, as with .astype(bool) on the observed column."
        )


def describe_lost_types(layout: Layout, values: Array, *sides: Any) -> str:
    """A possible cause of an auxiliary's failure, if a column reaches it as numbers and was given as something else."""
    names = [layout.variables[j] for own in sides for j in _lost(layout, values, own)]
    if not names:
        return ""
    return (
        f"\nA possible cause: {quoted(names)} is boolean or categorical in only one of the observed and the simulated "
        "data, so the auxiliary gets numbers. Give both the same type."
    )


def _lost(layout: Layout, values: Array, own: Any) -> list[int]:
    """The columns that are shared as numbers, although the observed ``values`` could have one side's other type."""
    shared, types = (_types.by_column(dtypes, layout.columns, layout.width) for dtypes in (layout.dtypes, own))
    columns = values.reshape(-1, layout.width).T
    return [
        j
        for j, dtype in enumerate(types)
        if _types.is_number(shared[j]) and not _types.is_number(dtype) and _types.fits(columns[j], dtype)
    ]


def _columns_that_matter(statistics_as: Callable[[Any], Array], layout: Layout, values: Array, own: Any) -> list[str]:
    shared, types = (_types.by_column(dtypes, layout.columns, layout.width) for dtypes in (layout.dtypes, own))
    lost = _lost(layout, values, own)
    if not lost:
        return []
    kept = _types.from_columns([types[j] if j in lost else shared[j] for j in range(layout.width)], layout.columns)
    try:
        with collected_warnings(), np.errstate(all="ignore"):
            as_numbers, as_given = statistics_as(layout.dtypes), statistics_as(kept)
    except IndirectError:
        return []  # the auxiliary is written for numbers
    agree = as_numbers.shape == as_given.shape and np.allclose(as_numbers, as_given, rtol=_ROUNDING, equal_nan=True)
    return [] if agree else [layout.variables[j] for j in lost]
