"""The covariance between statistics, and first stages, that come from the same observations.

Per-observation moments give it directly. If some block has none, all are recomputed on the same bootstrap samples.
Either way only the correlations are used, and each block keeps its own Sigma.
"""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.given_values import GivenValues
from pymc_indirect._blocks.origin import between_parts, most_general, require_same_rows
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.state import cached
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.covariance import Estimator
from pymc_indirect.errors import InputError

_DRAWS = 1000
"""Bootstrap samples, which give a correlation to within 0.03."""


def joint_covariance(
    blocks: Sequence[Quadratic],
    space: Space,
    x: Array,
    further: Array | None = None,
    estimator: Estimator | None = None,
) -> Array:
    """Of sqrt(n) times all the blocks' statistics at ``x``, and then the mean of any ``further`` rows."""
    estimator = most_general([*(block.covariance_estimator for block in blocks), estimator])
    parts = [
        None if block.covariance_estimator is None else block.contributions_at(values_at_point(block, space, x))
        for block in blocks
    ]
    rows = [part for part in [*parts, further] if part is not None]
    if estimator is not None and all(part is not None for part in parts):
        return estimator.estimate(np.hstack(rows))

    resampled = {i: _resampled(block, estimator) for i, block in enumerate(blocks) if parts[i] is None}
    (_, counts), *others = resampled.values()
    if not all(np.array_equal(counts, other) for _, other in others):
        raise InputError(
            f"{quoted(blocks[i].name for i in resampled)} are of one sample, but resample it in different ways. Give "
            "them the same rows in the same form, and the same covariance=."
        )
    draws = [resampled[i][0] if part is None else _means(part, counts) for i, part in enumerate(parts)]
    table = np.hstack(draws if further is None else [*draws, _means(further, counts)])
    return blocks[0].nobs * np.cov(table.T, bias=True)


def _resampled(block: Quadratic, estimator: Estimator | None) -> tuple[Array, Array]:
    """They depend on the data alone, so those of the latest data are kept."""
    if block.stale:
        return block.resampled_discrepancies(estimator, _DRAWS)
    latest: dict[object, tuple[Array, Array]] = cached(block.model, ("resampled", block.tensor("discrepancy")), dict)
    key = float(block.get("checksum")), estimator
    if key not in latest:
        latest.clear()
        latest[key] = block.resampled_discrepancies(estimator, _DRAWS)
    return latest[key]


def _means(rows: Array, counts: Array) -> Array:
    return np.array([drawn @ rows / drawn.sum() for drawn in counts])


def covariance_with_given(
    block: Quadratic, space: Space, x: Array, given: GivenValues, sigma: Array, kept: Array
) -> Array:
    """That of sqrt(n) g with the ``given`` values, for the ``kept`` statistics, whose own covariance is ``sigma``."""
    cross = np.zeros((len(sigma), len(given.values)))
    for name, origin in given.origins.items():
        if block.sample_name not in origin.names:
            continue
        labels = given.labels_by_name[name]
        both = f'The first stage of "{name}" and {block.label}'
        rows = np.sqrt(block.nobs) * origin.influence_on(block.nobs, both)
        require_same_rows(both, origin.rows, block.row_labels(), block.sample_name)
        joint = joint_covariance([block], space, x, rows, origin.estimator)
        cells = np.r_[kept, len(joint) - len(labels) : len(joint)]
        at = given.positions_of(labels)
        own = [(1 - block.simulation_share) * sigma, given.covariance[np.ix_(at, at)]]
        cross[:, at] = between_parts(own, joint[np.ix_(cells, cells)])[: len(sigma), len(sigma) :]
    return cross


def added_variance(slopes: Array, covariance: Array, cross: Array) -> Array:
    """What given values add to the variance of statistics with these ``slopes``; ``cross`` is their covariance."""
    mixed = cross @ slopes.T
    return slopes @ covariance @ slopes.T + mixed + mixed.T
