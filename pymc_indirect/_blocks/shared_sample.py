"""The covariance between statistics, and first stages, that come from the same observations.

Per-observation moments give it directly. If some block has none, all are recomputed on the same bootstrap samples.
Either way only the correlations are used, and each block keeps its own Sigma.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.given_values import GivenValues
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.state import cached
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array
from pymc_indirect.covariance import IID, Estimator
from pymc_indirect.data._labels import has_labels
from pymc_indirect.errors import InputError

_DRAWS = 1000
"""Bootstrap samples, which give a correlation to within 0.03."""


@dataclass(frozen=True, eq=False)
class Origin:
    """The samples behind a fit, for a later stage that takes its estimates as given."""

    samples: tuple[tuple[str | None, int], ...]
    """The name and size of each."""
    influence: Array | None = None
    """For one named sample of per-observation moments: what each row adds to the estimate's error."""
    rows: pd.Index | None = None
    estimator: Estimator | None = None


def most_general(estimators: Sequence[Estimator | None]) -> Estimator | None:
    known = [estimator for estimator in estimators if estimator is not None]
    return next((estimator for estimator in known if not isinstance(estimator, IID)), next(iter(known), None))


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


def between_parts(own: Sequence[Array], joint: Array) -> Array:
    """The covariances between parts that have their ``own`` ones and the correlations of ``joint``; zero within."""
    edges = np.cumsum([0, *map(len, own)])
    spans = [slice(start, start + len(part)) for start, part in zip(edges, own, strict=False)]
    maps = []
    for span, target in zip(spans, own, strict=True):
        scales = linalg.correlation(target)[1]
        unit_target, unit_source = (one / np.outer(scales, scales) for one in (target, joint[span, span]))
        match = linalg.symmetric_power(unit_target, 0.5) @ linalg.symmetric_power(unit_source, -0.5, linalg.SINGULAR)
        maps.append(scales[:, None] * match / scales)
    matched = block_diag(*maps) @ joint @ block_diag(*maps).T
    for span in spans:
        matched[span, span] = 0.0
    return matched


def covariance_with_given(
    block: Quadratic, space: Space, x: Array, given: GivenValues, sigma: Array, kept: Array
) -> Array:
    """That of sqrt(n) g with the ``given`` values, for the ``kept`` statistics, whose own covariance is ``sigma``."""
    cross = np.zeros((len(sigma), len(given.values)))
    for node, labels in zip(given.nodes, given.labels_by_name.values(), strict=True):
        origin: Origin | None = node.op.origin
        if origin is None or block.sample_name is None or block.sample_name not in dict(origin.samples):
            continue
        rows = np.sqrt(block.nobs) * _influence(origin, block, f'The first stage of "{node.op.name}" and {block.label}')
        joint = joint_covariance([block], space, x, rows, origin.estimator)
        cells = np.r_[kept, len(joint) - len(labels) : len(joint)]
        at = given.positions_of(labels)
        own = [(1 - block.simulation_share) * sigma, given.covariance[np.ix_(at, at)]]
        cross[:, at] = between_parts(own, joint[np.ix_(cells, cells)])[: len(sigma), len(sigma) :]
    return cross


def _influence(origin: Origin, block: Quadratic, both: str) -> Array:
    if origin.influence is None:
        raise InputError(
            f"{both} are of one sample, and their covariance needs a first stage that is one GMM block alone. Write it "
            "as that, or put both stages in one model."
        )
    if len(origin.influence) != block.nobs:
        raise InputError(
            f"{both} are of one sample, but have {len(origin.influence)} and {block.nobs} rows. Use the same rows."
        )
    first, second = origin.rows, block.row_labels()
    if (
        first is not None
        and second is not None
        and has_labels(first)
        and has_labels(second)
        and not first.equals(second)
    ):
        raise InputError(f"{both} are of one sample, but their row labels differ. Use the same rows, in one order.")
    return origin.influence


def added_variance(slopes: Array, covariance: Array, cross: Array) -> Array:
    """What given values add to the variance of statistics with these ``slopes``; ``cross`` is their covariance."""
    mixed = cross @ slopes.T
    return slopes @ covariance @ slopes.T + mixed + mixed.T
