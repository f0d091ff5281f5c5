"""What every kind of fit shares: the variables' own scale, and notes on what to distrust."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import differences
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted
from pymc_indirect.errors import ConvergenceWarning, IdentificationWarning, IndirectWarning

Notes = list[tuple[str, type[Warning]]]
FAILS_BESIDE = "The model fails right beside the estimate, which acts as a bound: normal intervals do not hold there."


class Natural:
    """Constraints other than bounds are transformed away in a space; the delta method brings them back."""

    def __init__(self, space: Space, x: Array) -> None:
        self.labels, self.values, self.slope = space.labels, space.natural(x[None])[0], np.eye(space.size)
        if any(space.transforms.values()):
            steps = 1e-6 * np.maximum(np.abs(x), 1e-3)
            self.slope = differences.central(space.natural, x, self.values, steps, space.box)

    def touched(self, coordinates: Array) -> Array:
        return np.asarray((self.slope[:, coordinates] != 0).any(axis=1))

    def covariance(self, matrix: Array, infinite: Array) -> pd.DataFrame:
        cov, unknown = self.slope @ np.nan_to_num(matrix) @ self.slope.T, self.touched(infinite)
        undefined = unknown | self.touched(np.isnan(np.diag(matrix)))
        cov[undefined], cov[:, undefined] = np.nan, np.nan
        cov[unknown, unknown] = np.inf
        return pd.DataFrame(cov, self.labels, self.labels)


def at_bound(space: Space, x: Array, errors: Array) -> Array:
    gap = np.minimum(x - space.box.lower, space.box.upper - x)
    return np.asarray(gap < np.minimum(0.01 * errors, 1e-3 * space.box.scale))


def notes(
    space: Space, x: Array, errors: Array, unidentified: Array, converged: bool, rivals: Sequence[Array], bound: Array
) -> Notes:
    """``rivals`` are other optima that fit about as well, and ``bound`` marks the coordinates at a bound."""
    found = Notes()
    if unidentified.any():
        note = (
            f"The data do not identify {quoted(space.names(unidentified))}: other values fit equally well, so the "
            "standard error is infinite. Add statistics, or fix a parameter."
        )
        found.append((note, IdentificationWarning))
    if not converged:
        note = "The optimiser stopped before it converged. Narrow the priors, or raise starts=."
        found.append((note, ConvergenceWarning))
    if (bound := bound & ~unidentified).any():
        note = (
            f"The estimate of {quoted(space.names(bound))} is at a bound of its prior, where normal intervals and "
            "the J test do not hold. Widen the prior, or use pmi.sample."
        )
        found.append((note, IndirectWarning))
    for other in rivals:
        if ((np.abs(other - x) > 3 * errors) & ~unidentified).any():
            values = ", ".join(
                f"{n} = {v:.4g}" for n, v in zip(space.labels, space.natural(other[None])[0], strict=True)
            )
            note = (
                f"Another optimum fits about as well, at {values}. The intervals leave it out; pmi.sample covers both."
            )
            return [*found, (note, IdentificationWarning)]
    return found
