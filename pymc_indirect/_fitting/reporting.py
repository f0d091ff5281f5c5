"""What every kind of fit shares: the variables' own scale, and notes on what to distrust."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.optimize.tolerances import AT_BOUND_IN_ERRORS, AT_BOUND_IN_SPREADS
from pymc_indirect._typing import Array
from pymc_indirect.errors import IdentificationWarning, IndirectWarning

# A transform is differentiated over this share of a coordinate, whose size is taken to be at least the second number.
_TRANSFORM_STEP = 1e-6
_SMALLEST_COORDINATE = 1e-3

_PRIOR_WIDTH = 20
"""In its own spreads, what counts as the width of a prior without bounds."""


class Note(NamedTuple):
    """A warning that a result also keeps."""

    message: str
    category: type[Warning] = IndirectWarning


class DeltaMethod:
    """Carries a point and its covariance from a space's coordinates back to the variables' own values."""

    def __init__(self, space: Space, x: Array) -> None:
        self.labels = space.labels
        self.values = space.natural(x[None])[0]
        self.jacobian = np.eye(space.size)
        if any(space.transforms.values()):
            steps = _TRANSFORM_STEP * np.maximum(np.abs(x), _SMALLEST_COORDINATE)
            self.jacobian = differences.central(space.natural, x, self.values, steps, space.box)

    def affected_by(self, coordinates: Array) -> Array:
        """Marks the values that depend on any of the marked coordinates."""
        return np.asarray((self.jacobian[:, coordinates] != 0).any(axis=1))

    def covariance(self, matrix: Array, unidentified: Array) -> pd.DataFrame:
        """With an infinite variance for what depends on ``unidentified`` coordinates, and NaN for its covariances."""
        cov = self.jacobian @ np.nan_to_num(matrix) @ self.jacobian.T
        infinite = self.affected_by(unidentified)
        undefined = infinite | self.affected_by(np.isnan(np.diag(matrix)))
        cov[undefined] = np.nan
        cov[:, undefined] = np.nan
        cov[infinite, infinite] = np.inf
        return pd.DataFrame(cov, self.labels, self.labels)


def at_bound(space: Space, x: Array, errors: Array) -> Array:
    limit = np.minimum(AT_BOUND_IN_ERRORS * errors, AT_BOUND_IN_SPREADS * space.box.scale)
    return space.box.distance_to_bound(x) < limit


def identification_notes(problem: Problem, errors: Array, unidentified: Array) -> list[Note]:
    """``errors`` are the coordinates' standard errors, and ``unidentified`` marks those that have none."""
    space, messages = problem.space, []
    if unidentified.any():
        messages.append(
            f"The data do not identify {quoted(space.names(unidentified))}: other values fit equally well, so the "
            "standard error is infinite. Add statistics, or fix a parameter."
        )
    # Wherever the estimate lies, an interval of two such errors each way holds the whole prior.
    ratios = errors / np.minimum(space.box.upper - space.box.lower, _PRIOR_WIDTH * space.box.scale)
    if (uninformed := (ratios > 1 / 2) & ~unidentified & space.proper).any():
        remedy = "Add statistics that respond to it" if problem.blocks else "Add data"
        messages.append(
            f"The fit is nearly flat in {quoted(space.names(uninformed))}, so it is weakly identified: the standard "
            f"error is up to {ratios[uninformed].max():.2g} times the width of the prior. {remedy}, or fix it."
        )
    return [Note(message, IdentificationWarning) for message in messages]


def likelihood_notes(problem: Problem, x: Array) -> list[Note]:
    """What the likelihood blocks themselves distrust at ``x``."""
    return [
        Note(concern)
        for block in problem.likelihoods
        for concern in block.concerns(values_at_point(block, problem.space, x))
    ]
