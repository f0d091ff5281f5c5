"""What every quadratic block reduces to: a discrepancy g, its covariance Sigma, weights W, a size n and a scale mu.

The criterion and the first step are written against this description, and so need not know ``QuadraticBlock``, which
calls them. These keys of a block hold it:

===========================  ======================================================================
``"discrepancy"``            g, a tensor.
``"whole discrepancy"``      The same with any untargeted statistics.
``"whole covariance"``       Sigma for that at the first-step estimate, only if there are any.
``"continuous covariance"``  Sigma as a tensor, only under continuous updating.
``"covariance"``             Sigma at the first-step estimate.
``"weights"``                W.
``"first_weights"``          W for the first step, only if the user gave it.
``"nobs"`` and ``"scale"``   n and mu.
===========================  ======================================================================

A block may also have ``"observed"`` and ``"implied"``, the two sides of the whole g, and ``"data"``, its data set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_indirect._typing import Array
from pymc_indirect.covariance import Estimator
from pymc_indirect.typing import Model, Tensor, Values

SHARES = "shares"
"""The key of each row's share of g, in a block whose g is the mean of per-observation moments."""

SOME_ROWS = "some rows"
SUM_OF_SOME_ROWS = "sum of some rows"
"""A state with positions of rows, and those rows' part of g, in a block that can compute it without the others."""

GROUPS = "groups"
"""A state that numbers each statistic's group, in a block that does not know the correlations between groups."""

STATE_VERSION = 2
"""Of the states that a quadratic block leaves in the ``constant_data`` of draws. See ``docs/formats.md``."""


@dataclass(frozen=True)
class QuadraticOptions:
    """What is fixed when a block is built."""

    continuously_updated: bool
    """Whether W is the inverse of Sigma at each point."""
    allow_underidentified: bool
    shrink: Callable[[Array], Array] | None
    """Applied to Sigma before it is inverted for W."""


class Quadratic(Protocol):
    """The part of ``QuadraticBlock`` that the criterion and the first step use. It is documented there."""

    name: str
    label: str
    model: Model
    statistics: list[str]
    covariance_varies: bool
    quadratic_options: QuadraticOptions
    sample_name: str | None
    simulation_share: float

    @property
    def all_statistics(self) -> list[str]: ...
    @property
    def covariance_estimator(self) -> Estimator | None: ...
    @property
    def weighting(self) -> str: ...
    @property
    def efficient(self) -> bool: ...
    @property
    def scale(self) -> float: ...
    @property
    def nobs(self) -> int: ...
    @property
    def costly(self) -> bool: ...
    @property
    def stale(self) -> bool: ...
    def has(self, key: str) -> bool: ...
    def tensor(self, key: str) -> Tensor: ...
    def get(self, key: str) -> Array: ...
    def set(self, key: str, value: ArrayLike) -> None: ...
    def covariance_at(self, values: Values, *, rough: bool = False) -> Array: ...
    def contributions_at(self, values: Values) -> Array: ...
    def row_labels(self) -> pd.Index | None: ...
    def resampled_discrepancies(self, estimator: Estimator | None, draws: int) -> tuple[Array, Array]: ...


def targets(block: Quadratic) -> Array:
    """The positions, among all the statistics that a block computes, of those in its criterion."""
    return np.flatnonzero(np.isin(block.all_statistics, block.statistics))


def of_targets(block: Quadratic, table: Array) -> Array:
    """The targets' part of the last axis."""
    return table if block.all_statistics is block.statistics else table[..., targets(block)]


def among_targets(block: Quadratic, matrix: Array) -> Array:
    """The targets' rows and columns."""
    return of_targets(block, of_targets(block, matrix).T).T


def criterion_tensors(block: Quadratic, *, continuous: bool) -> list[Tensor]:
    """What must be evaluated at each point: g, and under continuous updating Sigma."""
    keys = ["discrepancy", "continuous covariance"] if continuous else ["discrepancy"]
    return [block.tensor(key) for key in keys]


def has_fixed_weights(block: Quadratic) -> bool:
    """Whether W is known before any estimate."""
    return block.weighting in ("given", "identity")
