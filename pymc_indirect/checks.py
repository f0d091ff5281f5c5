"""Checks on users' options, for those who write blocks. Each raises an error that names the cause."""

from pymc_indirect._graph.editing import depends_on_parameters
from pymc_indirect._messages import collected_warnings, describe_point, near_misses, quoted, warn
from pymc_indirect._validation import choice, count, integer_seed, positive
from pymc_indirect._weights import independent, symmetric_matrix

__all__ = [
    "choice",
    "collected_warnings",
    "count",
    "depends_on_parameters",
    "describe_point",
    "independent",
    "integer_seed",
    "near_misses",
    "positive",
    "quoted",
    "symmetric_matrix",
    "warn",
]
