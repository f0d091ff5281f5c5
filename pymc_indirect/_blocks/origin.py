"""Which observations lie behind an estimate, and how two estimates from the same ones covary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array
from pymc_indirect.covariance import IID, Estimator
from pymc_indirect.data._labels import has_labels
from pymc_indirect.errors import InputError


@dataclass(frozen=True, eq=False)
class Origin:
    """The samples behind a fit, for a later stage that takes its estimates as given."""

    samples: tuple[tuple[str | None, int], ...]
    """The name and size of each, with those of the fit's own first stages."""
    influence: Array | None = None
    """For one named sample of per-observation moments: what each row adds to the estimate's error."""
    rows: pd.Index | None = None
    estimator: Estimator | None = None

    @property
    def names(self) -> set[str]:
        return {name for name, _ in self.samples if name is not None}

    def through(self, jacobian: Array) -> "Origin":
        """That of functions with these slopes by the estimate, and then by values that have no error."""
        if self.influence is None:
            return self
        return replace(self, influence=self.influence @ np.nan_to_num(jacobian[:, : self.influence.shape[1]]).T)

    def influence_on(self, nobs: int, both: str) -> Array:
        """For pairing with ``nobs`` rows of the same sample. ``both`` names the two sides."""
        if self.influence is None:
            raise InputError(
                f"{both} are of one sample, and their covariance needs a first stage that is one GMM block alone, "
                "without uncertain given values. Write it as that, or put the stages in one model."
            )
        if len(self.influence) != nobs:
            raise InputError(
                f"{both} are of one sample, but have {len(self.influence)} and {nobs} rows. Use the same rows."
            )
        return self.influence


def require_same_rows(both: str, first: pd.Index | None, second: pd.Index | None, sample: str | None) -> None:
    """As far as their labels can tell."""
    if first is None or second is None or first.equals(second) or first.nlevels != second.nlevels:
        return
    if first.isin(second).all() and second.isin(first).all():
        raise InputError(
            f"{both} have the same rows in different orders, so they cannot be paired. Put both in one order; or, if "
            "they are independent, give each its own sample= name."
        )
    if sample is not None and has_labels(first) and has_labels(second):
        raise InputError(f'{both} are of the sample "{sample}", but their row labels differ. Give both the same rows.')


def most_general(estimators: Sequence[Estimator | None]) -> Estimator | None:
    known = [estimator for estimator in estimators if estimator is not None]
    return next((estimator for estimator in known if not isinstance(estimator, IID)), next(iter(known), None))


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
    matching = linalg.block_diagonal(maps)
    matched = matching @ joint @ matching.T
    for span in spans:
        matched[span, span] = 0.0
    return matched


def of_first_stages(own: Mapping[str, Array], origins: Mapping[str, Origin]) -> Array:
    """The joint covariance of given values that have their ``own`` ones, and of which some have ``origins``."""
    joint = linalg.block_diagonal(list(own.values())) if own else np.empty((0, 0))
    ends = np.cumsum([len(part) for part in own.values()])
    positions = {name: np.arange(end - len(own[name]), end) for name, end in zip(own, ends, strict=True)}
    for (a, first), (b, second) in combinations(origins.items(), 2):
        shared = first.names & second.names
        if not shared:
            continue
        both, sample = f'The first stages of "{a}" and "{b}"', min(shared)
        rows = np.hstack([origin.influence_on(dict(first.samples)[sample], both) for origin in (first, second)])
        require_same_rows(both, first.rows, second.rows, sample)
        estimator = most_general([first.estimator, second.estimator]) or IID()
        at = np.r_[positions[a], positions[b]]
        joint[np.ix_(at, at)] += between_parts([own[a], own[b]], estimator.estimate(rows))
    return joint
