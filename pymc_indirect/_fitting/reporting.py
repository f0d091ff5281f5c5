"""What every kind of fit shares: the variables' own scale, and notes on what to distrust."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.first_step.estimation import AT_BOUND
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import differences
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning, CoverageWarning, IdentificationWarning, IndirectWarning

# A transform is differentiated over this share of a coordinate, whose size is taken to be at least the second number.
_TRANSFORM_STEP = 1e-6
_SMALLEST_COORDINATE = 1e-3

_AT_BOUND_IN_ERRORS = 0.01
"""An estimate at a bound is also within this many standard errors of it."""

_BESIDE = 0.02
"""How far from the estimate, in standard errors, the model is tried for failures."""

_SEPARATE_IN_ERRORS = 3
"""An optimum this many standard errors away lies outside the intervals."""

COMPETING_GAP = 2
"""Another optimum fits about as well if it is this much higher in log density: half of a 5% critical value."""


class Note(NamedTuple):
    """A warning that a result also keeps."""

    message: str
    category: type[Warning] = IndirectWarning


FAILS_BESIDE = Note(
    "The model fails right beside the estimate, which acts as a bound: normal intervals do not hold there."
)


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
    return space.box.distance_to_bound(x) < np.minimum(_AT_BOUND_IN_ERRORS * errors, AT_BOUND * space.box.scale)


def points_beside(space: Space, x: Array, errors: Array) -> Array:
    """A short step up and down each coordinate, where that stays inside the bounds."""
    steps = _BESIDE * np.diag(errors)
    points = np.vstack([x + steps, x - steps])
    return points[space.box.contains(points)]


def optimum_notes(
    space: Space,
    x: Array,
    errors: Array,
    *,
    unidentified: Array,
    on_bound: Array,
    converged: bool,
    competing: Sequence[Array],
) -> list[Note]:
    """``competing`` are other optima that fit about as well. The masks mark coordinates."""
    notes = []
    if unidentified.any():
        message = (
            f"The data do not identify {quoted(space.names(unidentified))}: other values fit equally well, so the "
            "standard error is infinite. Add statistics, or fix a parameter."
        )
        notes.append(Note(message, IdentificationWarning))
    if not converged:
        message = "The optimiser stopped before it converged. Narrow the priors, or raise starts=."
        notes.append(Note(message, ConvergenceWarning))
    if names := space.names(on_bound & ~unidentified):
        message = (
            f"The estimate of {quoted(names)} is at a bound of its prior, where normal intervals and "
            "the J test do not hold. Widen the prior, or use pmi.sample."
        )
        notes.append(Note(message, CoverageWarning))
    for other in competing:
        if ((np.abs(other - x) > _SEPARATE_IN_ERRORS * errors) & ~unidentified).any():
            values = zip(space.labels, space.natural(other[None])[0], strict=True)
            place = ", ".join(f"{label} = {value:.4g}" for label, value in values)
            message = (
                f"Another optimum fits about as well, at {place}. The intervals leave it out; pmi.sample covers both."
            )
            notes.append(Note(message, IdentificationWarning))
            break
    return notes


def likelihood_notes(problem: Problem, x: Array) -> list[Note]:
    """What the likelihood blocks themselves distrust at ``x``."""
    return [
        Note(concern)
        for block in problem.likelihoods
        for concern in block.concerns(values_at_point(block, problem.space, x))
    ]
