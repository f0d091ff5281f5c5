"""Matching by label. Where both sides have labels they must agree, and positions are never used in their place."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import near_misses, quoted
from pymc_indirect._typing import Array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.errors import InputError

_PLACEHOLDER = re.compile(r"(statistic|moment)\[\d+\]")
"""The names that statistics get when the user gives none."""

_WHOLE_FLOAT = re.compile(r"^(-?\d+)\.0$")
_PUNCTUATION = re.compile(r"""\s*[][(),'"]+\s*""")


class LabelError(InputError):
    """Labels or categories do not match. If they come from a user's function, its parameter values are added."""


def has_labels(labels: Iterable[Hashable] | None) -> bool:
    """False for no labels, for pandas' default 0, 1, 2, ..., and for this package's placeholders."""
    if labels is None:
        return False
    if isinstance(labels, pd.Index) and labels.dtype.kind in "iu":
        return not labels.equals(pd.RangeIndex(len(labels)))
    return not all(isinstance(label, str) and _PLACEHOLDER.fullmatch(label) for label in labels)


def match_labels(given: Iterable[Hashable] | None, wanted: Sequence[Hashable], what: str) -> list[int] | None:
    """The position of each ``wanted`` label among the ``given`` ones; None if either side has no labels.

    Labels are compared as text. One that is missing or repeated raises an :class:`InputError` that starts with
    ``what``, and says which label was meant if only case or spaces differ. The default index 0, 1, 2, ... counts as
    labels if the other side has any of those numbers.

    Parameters
    ----------
    given
        The labels that the user gave.
    wanted
        Those that are needed, in order.
    what
        How error messages name the value.

    Returns
    -------
    list or None
        The positions, or None.
    """
    if given is None:
        return None
    given = _with_levels_of(given, wanted)
    names, targets = [str(label) for label in given], [str(label) for label in wanted]
    if names == targets:
        return list(range(len(names)))
    keys, wanted_keys = names, targets
    if not set(targets) <= set(names):
        keys, wanted_keys = list(map(_spelt_alike, names)), list(map(_spelt_alike, targets))
    if not (has_labels(given) and has_labels(wanted)) and set(keys).isdisjoint(wanted_keys):
        if is_shuffled_count(names) or is_shuffled_count(targets):
            raise LabelError(
                f"{what} has the labels {quoted(names)}, which cannot be matched with {quoted(targets)}. Numbers in "
                "this order may be labels or positions. Label both sides alike; or, to go by position, pass a plain "
                "array."
            )
        return None
    if repeated := [name for name, count in Counter(keys).items() if count > 1]:
        raise LabelError(f"{what} has the label {quoted(repeated)} more than once. Rename or drop one.")
    positions = {key: i for i, key in enumerate(keys)}
    if missing := [name for name, key in zip(targets, wanted_keys, strict=True) if key not in positions]:
        raise LabelError(
            f"{what} lacks {quoted(missing)}; it has {quoted(names)}.{near_misses(names, missing)} Labels are matched "
            "by name, so rename them. To go by position, pass a plain array."
        )
    return [positions[key] for key in wanted_keys]


def _with_levels_of(given: Any, wanted: Any) -> Any:
    """Levels with the same names go by name, since two of them may hold the same labels."""
    if not (isinstance(given, pd.MultiIndex) and isinstance(wanted, pd.MultiIndex)):
        return given
    are_same = set(given.names) == set(wanted.names) and len(set(given.names)) == given.nlevels == wanted.nlevels
    return given.reorder_levels([given.names.index(name) for name in wanted.names]) if are_same else given


def _spelt_alike(name: str) -> str:
    """One spelling for 1, 1.0 and True; and for "wage[30]" and the pair ("wage", 30) that pd.concat makes of it."""
    parts = (_WHOLE_FLOAT.sub(r"\1", part) for part in _PUNCTUATION.split(name) if part)
    return ", ".join({"False": "0", "True": "1"}.get(part, part) for part in parts)


def is_shuffled_count(labels: Iterable[Hashable]) -> bool:
    """Whether these are 0, 1, 2, ... in another order, as ``value_counts`` leaves them."""
    names = [_WHOLE_FLOAT.sub(r"\1", str(label)) for label in labels]
    count = [str(i) for i in range(len(names))]
    return names != count and set(names) == set(count)


def is_default(index: pd.Index) -> bool:
    """Whether pandas made up this index. Another range, such as ``range(20, 65)``, is the user's."""
    return isinstance(index, pd.RangeIndex) and not has_labels(index)


def element_names(key: Hashable | None, axes: Sequence[Iterable[Hashable]]) -> list[str]:
    """Names such as "share[30, work]" for the elements of a group, in row-major order; without a key, "30, work"."""
    places = [
        ", ".join(str(part) for label in labels for part in (label if isinstance(label, tuple) else (label,)))
        for labels in itertools.product(*axes)
    ]
    return places if key is None else [f"{key}[{place}]" for place in places]


def _elements(groups: Mapping[Any, Any], within: Hashable | None = None) -> Iterator[tuple[Any, Any]]:
    """The name and the value of each number in a dict of numbers, arrays, tables and further dicts."""
    for key, group in groups.items():
        name = key if within is None else f"{within}[{key}]"
        group = as_pandas(group)
        if isinstance(group, Mapping):
            yield from _elements(group, name)
        elif np.isscalar(group) or group is None or not np.ndim(group):
            yield name, group
        elif isinstance(group, np.ndarray | list) and np.size(group) == 1:
            yield name, np.ravel(group)[0]
        else:
            axes = group.axes if isinstance(group, pd.Series | pd.DataFrame) else list(map(range, np.shape(group)))
            yield from zip(element_names(name, axes), np.ravel(group), strict=True)


def order_of_names(keys: Sequence[Hashable] | None, names: Sequence[str], label: str) -> list[int] | None:
    """For a user's ``names`` of results that have ``keys`` already: the position of each, or None if they rename them.

    Names that are the keys in another order pick them by label. New names rename them in order. A mix is refused.

    Parameters
    ----------
    keys
        The names that the results have.
    names
        Those that the user gave.
    label
        The words with which error messages start.

    Returns
    -------
    list or None
        The positions, or None.
    """
    if keys is None:
        return None
    keys = [str(key) for key in keys]
    names = [str(name) for name in names]
    if sorted(keys) == sorted(names):
        return match_labels(keys, names, label)
    moved = []
    for position, name in enumerate(names):
        others = keys[:position] + keys[position + 1 :]
        if name != keys[position] and (name in others or near_misses([name], others)):
            moved.append(name)
    if moved:
        raise InputError(
            f"{label}: names has {quoted(moved)} in another place than the labels {quoted(keys)} do."
            f"{near_misses(moved, keys)} Use exactly those labels, in any order, or leave names out."
        )
    return None


def labelled_vector(data: Any) -> Any:
    """Numbers with one label each as a Series: from a dict, or a table of one row or one column. Else unchanged.

    A dict may hold groups: Series, tables, arrays and further dicts. Their numbers get names such as "wage[30]".

    Parameters
    ----------
    data
        The data, in any container.

    Returns
    -------
    object
        A Series, or the data unchanged.
    """
    data = as_pandas(data)
    if isinstance(data, Mapping):
        elements = list(_elements(data))
        if all(name is key for (name, _), key in zip(elements, data, strict=False)):
            return pd.Series(dict(elements))
        return pd.Series([value for _, value in elements], [str(name) for name, _ in elements])
    if isinstance(data, pd.DataFrame):
        if len(data) == 1 and has_labels(data.columns) and (data.shape[1] > 1 or not has_labels(data.index)):
            return data.iloc[0]
        if data.shape[1] == 1:
            return data.iloc[:, 0]
    return data


def match_rows(table: Any, index: pd.Index | None, what: str) -> Any:
    """The rows of a pandas object that ``index`` labels, in its order. Without labels on both sides it is unchanged.

    Parameters
    ----------
    table
        A Series or a DataFrame.
    index
        The row labels.
    what
        How error messages name the value.

    Returns
    -------
    object
        The rows in that order.
    """
    if index is None or not isinstance(table, pd.Series | pd.DataFrame):
        return table
    if table.index.names != index.names:
        table = table.set_axis(_with_levels_of(table.index, index))
    if table.index.equals(index):
        return table
    comparable = table.index.is_unique and table.index.nlevels == index.nlevels
    found = index.isin(table.index) if comparable else np.zeros(len(index), dtype=bool)
    if has_labels(table.index) and has_labels(index):
        if found.all():
            return table.reindex(index)
        problem = f"lacks the row {index[~found][0]}" if comparable else "has repeated or other labels"
    elif found.all() and len(table) == len(index):
        problem = "has the same row numbers in another order"
    else:
        return table
    raise InputError(
        f"{what}: its index {problem}, so its rows cannot be matched with the data's. Take both from one table; or, "
        "if they are in the same order, pass a plain array."
    )


def same_groups(a: pd.Series | pd.Index | Array, b: pd.Series | pd.Index | Array) -> bool:
    """Whether two sequences of labels put the rows into the same groups, whatever they call them."""
    return np.array_equal(pd.factorize(a)[0], pd.factorize(b)[0])
