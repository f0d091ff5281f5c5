"""What to say about labels that look like time, and that were not read as time."""

import datetime
import re

import numpy as np
import pandas as pd

from pymc_indirect.data import _periods, _spellings

_LABELS_EXAMINED = 50

_DATED_SHARE = 0.8
"""Labels look like time if this share of them do. The rest may be a footer, or slips of the pen."""

_WORDS = "|".join([*_spellings.MONTHS, "spring", "summer", "autumn", "fall", "winter"])
_LIKE_A_DATE = re.compile(
    r"(?<!\d)(1[7-9]|20)\d\d(?!\d)"  # a year
    r"|(?<![\d.])\d\d?([-/. ])\d\d?\2\d\d?(?![\d.])|^\d\d?[/:]\d\d?$"  # three short numbers, or two
    r"|^\d\d?[-. ]*[^\W\d]{3,}[-. ]*\d\d$"  # a day, a month in any language, and a short year
    rf"|(?<![a-z])({_WORDS})[-., ']*\d|\d[-. ]*({_WORDS})(?![a-z])",
    re.IGNORECASE,
)

_REMEDY = (
    "Convert them with pd.to_datetime(..., format=...); or, if the rows are in order and consecutive, pass the data "
    "without them."
)


def _sample(labels: pd.Index) -> list[object]:
    return labels[:: max(1, len(labels) // _LABELS_EXAMINED)].dropna().tolist()


def looks_like_time(labels: pd.Index) -> bool:
    """Whether labels have the name, the type or the form of dates."""
    if labels.dtype.kind in "fiub" or not (sample := _sample(labels)):
        return _periods.is_date_name(labels.name)
    if _periods.is_time_name(labels.name):
        return True
    dated = [isinstance(label, datetime.date) or bool(_LIKE_A_DATE.search(str(label))) for label in sample]
    return bool(np.mean(dated) >= _DATED_SHARE)


def labels_rows_in_time(column: pd.Series) -> bool:
    """Whether a column looks like time and tells most rows apart, as one of "before" and "after" does not."""
    return looks_like_time(pd.Index(column)) and 2 * column.nunique() > len(column)


def _examples(labels: pd.Index) -> str:
    """The first label, and one that is missing or written in another way, since that is often the cause."""
    if labels.hasnans:
        return f"of which that of row {int(labels.isna().argmax())} is missing"
    forms = (
        pd.Index([str(label) for label in labels])
        .str.replace(r"[^\W\d]+", "a", regex=True)
        .str.replace(r"\d+", "0", regex=True)
    )
    odd = labels[forms != forms[0]]
    return f'such as "{labels[0]}"' + (f' and "{odd[0]}"' if len(odd) else "")


def of_index(index: pd.Index, any_text: bool) -> str:
    """For an index that was not read as time."""
    is_number = index.dtype.kind in "fiub"
    if any_text and is_number and _periods.are_years(index.to_numpy()) and not index.is_monotonic_increasing:
        return (
            f'The index "{index.name}" may hold years, which are out of order, but its name does not say that they are '
            'dates. Call .rename_axis("year"); or, if the rows are in order, pass the data without it.'
        )
    if not looks_like_time(index) and (is_number or not any_text or _counts_up(index)):
        return ""
    name = "" if index.name is None else f' "{index.name}"'
    return (
        f"The labels of the index{name}, {_examples(index)}, cannot be read as dates without guessing, so the rows are "
        f"taken as they come. {_REMEDY}"
    )


def _counts_up(index: pd.Index) -> bool:
    """Whether labels such as "obs1", "obs2", ... show that the rows are in order."""
    periods = None if index.hasnans else _periods.periods_of(index, is_time=True)
    return periods is not None and bool((np.diff(periods) == 1).all())


def of_columns(frame: pd.DataFrame) -> str:
    """For a table in which no column became the index."""
    types = enumerate(frame.dtypes.items())
    positions = [j for j, (name, dtype) in types if dtype.kind not in "fiub" or _periods.is_date_name(name)]
    columns = [frame.iloc[:, j] for j in positions if labels_rows_in_time(frame.iloc[:, j])]
    if len(columns) == 1 and not columns[0].hasnans and _periods.periods_of(pd.Index(columns[0])) is not None:
        return ""  # it can be read, and its dates repeat as those of a cross-section do
    if not columns:
        return ""
    if len(columns) > 1:
        return (
            f'It is not clear whether "{columns[0].name}" or "{columns[1].name}" dates the rows, so they are taken as '
            "they come. Choose with .set_index(), or leave those columns out."
        )
    return (
        f'The labels in the column "{columns[0].name}", {_examples(pd.Index(columns[0]))}, cannot be read as dates '
        f"without guessing, so the rows are taken as they come. {_REMEDY}"
    )


def of_panel(level: pd.Index, any_text: bool) -> str:
    """For the level of a panel's index that holds its periods."""
    if not (any_text or looks_like_time(level)):
        return ""
    return (
        f"The panel's periods are text, {_examples(level)}, that cannot be read as dates, so they are taken in "
        "alphabetical order. Write them as numbers or dates, or as an ordered Categorical."
    )
