"""Which blocks share their observations, so that the covariance between them must be estimated."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pymc_indirect._blocks.given_values import GivenValues
from pymc_indirect._blocks.origin import most_general, require_same_rows
from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._messages import warn
from pymc_indirect._typing import Array
from pymc_indirect.covariance import Estimator
from pymc_indirect.covariance._dependence import Dependence
from pymc_indirect.data._labels import has_labels
from pymc_indirect.errors import InputError

# Moments of two blocks are taken to share their observations if some correlation between them exceeds both this number
# and so many of its standard errors.
_STRONG_CORRELATION = 0.2

_CORRELATION_Z = 6


def paired_groups(blocks: Sequence[QuadraticBlock]) -> list[list[int]]:
    """Positions of blocks whose rows are paired: those of one named sample, and unnamed ones with equally many rows."""
    groups: dict[str | int, list[int]] = {}
    for i, block in enumerate(blocks):
        if block.covariance_estimator is not None or block.sample_name is not None:
            groups.setdefault(block.nobs if block.sample_name is None else block.sample_name, []).append(i)
    paired = [group for group in groups.values() if len(group) > 1]
    for group in paired:
        for i, j in combinations(group, 2):
            _check_pair(blocks[i], blocks[j])
    return paired


def joint_estimator(blocks: Sequence[QuadraticBlock]) -> Estimator:
    """The most general covariance estimator among blocks that share their rows."""
    estimator = most_general([block.covariance_estimator for block in blocks])
    assert estimator is not None
    return estimator


def why_not_invertible(blocks: Sequence[QuadraticBlock], paired: Sequence[Sequence[int]], size: int = 0) -> str | None:
    """Why no test may invert the blocks' Sigma, or one of this ``size``, as when clusters are too few; else None."""
    for positions in [*([i] for i in range(len(blocks))), *paired]:
        sample = [blocks[i] for i in positions]
        if all(block.covariance_estimator is None for block in sample):
            continue
        dependence = Dependence.of(joint_estimator(sample), sample[0].nobs)
        if reason := dependence.why_not_invertible(size or sum(len(block.statistics) for block in sample)):
            return reason
    return None


def _check_pair(a: QuadraticBlock, b: QuadraticBlock) -> None:
    both = f"{a.label} and {b.label}"
    if a.nobs != b.nobs:
        raise InputError(
            f'{both} are of the sample "{a.sample_name}", but have {a.nobs} and {b.nobs} rows. Give both the same rows.'
        )
    require_same_rows(both, a.row_labels(), b.row_labels(), a.sample_name)


def warn_of_shared_data(blocks: Sequence[QuadraticBlock]) -> None:
    """Warn where an assumption that the user has not stated, of independence or of pairing, changes the intervals."""
    for a, b in combinations([block for block in blocks if block.has("data")], 2):
        if None in (a.sample_name, b.sample_name) and np.array_equal(a.get("data"), b.get("data")):
            warn(
                f"{a.label} and {b.label} use the same data, but blocks count as independent, so intervals may "
                "be too narrow. Give both the same sample= name, or put all the statistics in one block, with "
                "pmi.auxiliary.Stack."
            )
    for a, b in combinations([block for block in blocks if block.covariance_estimator is not None], 2):
        names = [block.sample_name for block in (a, b) if block.sample_name is not None]
        if len(names) == 2 or not _correlated(a, b):
            continue
        if a.nobs != b.nobs:
            warn(
                f"The moments of {a.label} and {b.label} are correlated, but with {a.nobs} and {b.nobs} rows they "
                "count as independent, so intervals may be wrong. Give both the same rows; or, if they are "
                "independent, each its own sample= name."
            )
        elif names:
            warn(
                f"The moments of {a.label} and {b.label} are correlated, but only one has a sample= name, so they "
                "count as independent and intervals may be wrong. Give both the same name, or different ones."
            )
        elif not _known_to_share_rows(a, b):
            warn(
                f"{a.label} and {b.label} have {a.nobs} rows each, so they are paired row by row, and their "
                "correlation changes the intervals. If they are the same observations, give both the same sample= "
                "name. If they are independent samples, which sorting makes look correlated, give each its own."
            )


def warn_of_shared_first_stage(blocks: Sequence[QuadraticBlock], given: GivenValues) -> None:
    """Warn if a first stage has as many rows as a block, and no names say whether they are the same."""
    for given_name, origin in given.origins.items():
        for name, size in origin.samples:
            for block in blocks:
                has_data = block.covariance_estimator is not None or block.has("data")
                if has_data and block.nobs == size and None in (name, block.sample_name):
                    warn(
                        f'The first stage of "{given_name}" and {block.label} have {size} rows each, and count as '
                        "independent. If they are the same observations, give both blocks the same sample= name; if "
                        "not, give each its own."
                    )


def _known_to_share_rows(a: QuadraticBlock, b: QuadraticBlock) -> bool:
    first, second = a.row_labels(), b.row_labels()
    if first is not None and second is not None and has_labels(first) and first.equals(second):
        return True
    own = {np.asarray(column, np.float64).tobytes() for column in a.row_data() if not _is_monotone(column)}
    return any(np.asarray(column, np.float64).tobytes() in own for column in b.row_data())


def _is_monotone(column: Array) -> bool:
    """Two sorted samples may well have equal ranks, trends or dummies."""
    steps = np.diff(np.asarray(column, np.float64))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _correlated(first: QuadraticBlock, second: QuadraticBlock) -> bool:
    """Whether two blocks' rows are correlated when lined up at either end, as samples that lost rows to lags are."""
    a, b = (block.contributions_at(block.values_at_first_step()) for block in (first, second))
    count, width = min(len(a), len(b)), a.shape[1]
    with np.errstate(all="ignore"):
        cross = [np.corrcoef(a[rows].T, b[rows].T)[:width, width:] for rows in (slice(count), slice(-count, None))]
    return bool((np.abs(cross) > max(_STRONG_CORRELATION, _CORRELATION_Z / np.sqrt(count))).any())
