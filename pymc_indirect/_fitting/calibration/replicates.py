"""The replicates of a jackknife, and how means and products of rows change in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_indirect._typing import Array

# Units are merged into this many groups, or this many for each parameter if that is more.
_GROUPS = 50
_GROUPS_PER_PARAMETER = 4

_BLOCKS_PER_PARAMETER = 2
"""So that the jackknife of a series gives the parameters' correlations."""


@dataclass(frozen=True)
class Replicates:
    """The sample itself, and then the sample without each group of rows in turn."""

    groups: Array
    """The group of each row."""

    @classmethod
    def of_units(cls, units: Array, parameters: int) -> "Replicates":
        """Independent units are dealt into the groups in turn, so that sorted ones spread evenly."""
        return cls(units % min(units.max() + 1, max(_GROUPS, _GROUPS_PER_PARAMETER * parameters)))

    @classmethod
    def of_series(cls, times: Array, blocks: int, parameters: int) -> "Replicates":
        """At least so many ``blocks`` of consecutive rows."""
        count = min(len(times), max(blocks, _BLOCKS_PER_PARAMETER * (parameters + 1)))
        return cls(times * count // len(times))

    @property
    def count(self) -> int:
        return int(self.groups.max()) + 2

    @cached_property
    def _members(self) -> sparse.csc_array:
        rows = np.arange(len(self.groups))
        return sparse.csc_array((np.ones(len(rows)), self.groups, np.append(rows, len(rows))))

    @cached_property
    def _changes(self) -> Array:
        """In each group's share of a mean, from the sample to each replicate."""
        sizes = np.bincount(self.groups)
        kept = 1 - np.eye(len(sizes) + 1, len(sizes), -1)
        shares = kept / (kept @ sizes)[:, None]
        return shares - shares[0]

    def sums(self, rows: Array) -> Array:
        """Over each group."""
        return self._members @ rows

    def errors_of_mean(self, sums: Array) -> Array:
        """From the groups' sums, on the first axis: independent parts of the error in sqrt(n) times the mean."""
        sizes = np.bincount(self.groups).reshape(-1, *[1] * (sums.ndim - 1))
        centred = sums - sizes * sums.sum(axis=0) / len(self.groups)
        return centred / np.sqrt(len(self.groups))

    def change_of_mean(self, rows: Array) -> Array:
        return self._changes @ self.sums(rows)

    def change_of_product(self, left: Array, right: Array) -> Array:
        """The change in the mean of the rows' outer products, made symmetric."""
        width = left.shape[1]
        members = np.split(np.argsort(self.groups, kind="stable"), np.cumsum(np.bincount(self.groups))[:-1])
        sums = np.array([(left[rows].T @ right[rows]).ravel() for rows in members])
        changes = (self._changes @ sums).reshape(-1, width, width)
        return (changes + changes.mT) / 2


def jackknife(moves: Array) -> tuple[Array, Array]:
    """Terms whose cross product is the jackknife's covariance, and its estimate of the bias."""
    count = len(moves)
    mean = moves.mean(axis=0)
    return np.sqrt((count - 1) / count) * (moves - mean), (count - 1) * mean
