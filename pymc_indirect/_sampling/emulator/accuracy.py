"""How far draws from an emulator may be from exact ones, judged from points that it has not seen.

With e the error of the emulated log density, the exact mean of any f is, to first order, the emulated one plus
cov(e, f). So no mean is off by more than the standard deviation of e, in units of its own.
"""

from dataclasses import dataclass

import numpy as np

from pymc_indirect._typing import Array

FEWEST_POINTS = 6
_FEWEST_WORKING = 4

NEGLIGIBLE = 0.03
"""An error that more evaluations are not spent on."""

# The largest acceptable shift of a mean, and spread of the log density's errors. The jumps of a jagged criterion add to
# both, and average out in the draws, so its limits are larger by a factor.
_LARGEST_SHIFT = 0.2
_LARGEST_SPREAD = 0.5
_JAGGED_FACTOR = 1.75

_MOSTLY = 0.5


def influence_of(marked: Array, points: Array) -> float:
    """The largest change that the marked points make to a mean, in standard deviations, or to the log of one."""
    if marked.mean() > _MOSTLY:
        return np.inf
    others = points[~marked]
    sd = others.std(axis=0)
    return float(np.abs([(points.mean(axis=0) - others.mean(axis=0)) / sd, np.log(points.std(axis=0) / sd)]).max())


@dataclass(frozen=True)
class Accuracy:
    points: int = 0
    """At which the emulator was checked."""
    spread: float = np.nan
    """The standard deviation of e there."""
    shift: float = np.nan
    """The largest change that e implies in a mean, in standard deviations, or in the log of one of those."""
    unsupported: float = 0.0
    """The same for the mass that the draws leave out, because no evaluation backs it."""
    jagged: bool = False

    @classmethod
    def of(cls, errors: Array, standardized: Array, *, jagged: bool) -> "Accuracy":
        """From e at some draws, which are ``standardized`` by the mean and the standard deviation of all."""
        works = np.isfinite(errors)
        if works.sum() < _FEWEST_WORKING:
            return cls(max(len(errors), 1), np.inf, np.inf, jagged=jagged)
        # Where the model fails, a point's weight is zero. To first order that is an error of minus one.
        centred = np.where(works, errors - errors[works].mean(), -1.0)
        centred -= centred.mean()
        features = np.hstack([standardized, (standardized**2 - 1) / 2])
        spread = float(centred.std())
        shift = float(np.abs(centred @ features).max()) / len(centred)
        return cls(len(errors), spread, min(shift, spread), jagged=jagged)

    @property
    def error(self) -> float:
        return float(np.maximum(self.shift, self.unsupported))

    @property
    def is_known(self) -> bool:
        return self.points > 0

    @property
    def is_negligible(self) -> bool:
        return self.spread < NEGLIGIBLE

    @property
    def is_acceptable(self) -> bool:
        factor = _JAGGED_FACTOR if self.jagged else 1.0
        return self.error < factor * _LARGEST_SHIFT and self.spread < factor * _LARGEST_SPREAD

    def __str__(self) -> str:
        if not self.is_known:
            return "the emulator is unchecked"
        if not np.isfinite(self.error + self.spread):
            return "most of the emulator's mass is far from any evaluation that confirms it"
        return (
            f"at {self.points} points that it had not seen, the emulator's log density was off by {self.spread:.2g}, "
            f"which may move means and spreads by {self.error:.2g} standard deviations"
        )
