"""The one reader of users' data: containers, labels, time and panels. ``docs/data.md`` gives the rules."""

from pymc_indirect.data._arrays import as_array
from pymc_indirect.data._containers import as_pandas, in_container_of
from pymc_indirect.data._labels import labelled_vector, match_labels, match_rows, order_of_names
from pymc_indirect.data._layout import Layout
from pymc_indirect.data._reading import read
from pymc_indirect.data._timeline import Timeline

__all__ = [
    "Layout",
    "Timeline",
    "as_array",
    "as_pandas",
    "in_container_of",
    "labelled_vector",
    "match_labels",
    "match_rows",
    "order_of_names",
    "read",
]
