"""The slopes and curvature of a costly, rough function, from two further values for each argument.

The steps are about a standard error long. A simulated function jumps at small scales, and the slope that matters for
an interval is the one across the estimate's own spread.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from pymc_indirect._typing import Array

_SHARE_OF_ROOM = 0.5
"""No step goes further towards the edge of the support, where a function may have a pole."""

_SHORTEST_CENTRAL_STEP = 0.25
"""In standard errors. Shorter steps would magnify a function's noise, so both are then taken to the open side."""

_HALVINGS = 20
"""How often a step is halved to meet a constraint, before that side counts as closed."""

_SINGULAR = 1e-13
"""A correlation matrix has no spread along an eigenvector with a smaller eigenvalue."""

_ROUNDING = 1e-14
"""A function whose value changes by a smaller share has not changed."""


@dataclass(frozen=True)
class Expansion:
    """Of m outputs in k arguments."""

    jacobian: Array
    """(m, k). It is NaN where the function failed on both sides."""
    curvatures: Array
    """(m, k): the second derivative along each direction. It is zero where the function failed on a side."""


@dataclass(frozen=True)
class Stencil:
    """Two points on each of k lines through a centre."""

    centre: Array
    scales: Array
    directions: Array
    """A row for each line, in units of ``scales``."""
    offsets: Array
    """(k, 2): where its points lie, as multiples of the direction. Both are zero if the support leaves no room."""
    is_alone: Array
    """Marks the arguments whose line moves no other."""

    @classmethod
    def around(
        cls,
        centre: Array,
        scales: Array,
        correlation: Array,
        is_alone: Array,
        bounds: tuple[Array, Array],
        is_allowed: Callable[[Array], bool] | None,
    ) -> "Stencil":
        """Lines to the surface of the ellipsoid of one standard error, or as far as the support allows.

        Arguments that are marked ``is_alone``, or are near a bound, move one at a time. The others move together, as
        their correlation says: errors in the slopes then do not grow with that correlation, and constraints that make
        it singular are kept.
        """
        lower, upper = bounds
        is_alone = is_alone | (_SHARE_OF_ROOM * np.minimum(centre - lower, upper - centre) < scales)
        directions = np.eye(len(centre))
        if not is_alone.all():
            together = np.ix_(~is_alone, ~is_alone)
            directions[together] = _mixed_axes(correlation[together])
        offsets = [
            _offsets(_room(centre, -step, bounds, is_allowed), _room(centre, step, bounds, is_allowed))
            for step in directions * scales
        ]
        return cls(centre, scales, directions, np.reshape(offsets, (-1, 2)), is_alone)

    @property
    def _is_open(self) -> Array:
        return np.asarray(self.offsets.any(axis=1))

    @property
    def points(self) -> Array:
        """Where to evaluate the function, besides the centre."""
        steps = self.offsets[:, :, None] * (self.directions * self.scales)[:, None, :]
        return (self.centre + steps[self._is_open]).reshape(2 * self._is_open.sum(), len(self.centre))

    def expand(self, value: Array, values: Array) -> Expansion:
        """From the function's ``value`` at the centre, and a row of ``values`` for each of ``points``."""
        changes = np.full((len(self.offsets), 2, len(value)), np.nan)
        changes[self._is_open] = np.where(np.isfinite(values), values - value, np.nan).reshape(-1, 2, len(value))
        changes[np.abs(changes) <= _ROUNDING * np.abs(value)] = 0.0
        first, second = self.offsets[:, :1], self.offsets[:, 1:]
        with np.errstate(all="ignore"):
            first_secant, second_secant = changes[:, 0] / first, changes[:, 1] / second
            # The parabola through the three values
            curvatures = 2 * (second_secant - first_secant) / (second - first)
            slopes = first_secant - curvatures * first / 2
        remaining_secant = np.where(np.isnan(first_secant), second_secant, first_secant)
        slopes = np.where(np.isnan(slopes), remaining_secant, slopes)
        together = ~self.is_alone
        if together.any():
            inverse = np.linalg.pinv(self.directions[np.ix_(together, together)], rcond=_SINGULAR**0.5 / len(slopes))
            slopes[together] = inverse @ slopes[together]
        return Expansion(slopes.T / self.scales, np.nan_to_num(curvatures).T)


def _mixed_axes(correlation: Array) -> Array:
    """Rows R with R'R equal to ``correlation``, each of which moves all the arguments.

    A product of two independent estimates is straight along either one, and shows its curvature only when both move.
    The cosine transform is the rotation that spreads them.
    """
    variances, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.where(variances > _SINGULAR, variances, 0.0))) @ axes.T
    return np.asarray(fft.dct(root, axis=0, norm="ortho"))


def _room(centre: Array, step: Array, bounds: tuple[Array, Array], is_allowed: Callable[[Array], bool] | None) -> float:
    """How many times ``step`` may be taken, up to twice."""
    moves = step != 0
    edge = np.where(step > 0, bounds[1], bounds[0])
    room = min(2.0, _SHARE_OF_ROOM * float(np.min((edge - centre)[moves] / step[moves], initial=np.inf)))
    if is_allowed is None:
        return max(room, 0.0)
    for _ in range(_HALVINGS):
        if is_allowed(centre + room / _SHARE_OF_ROOM * step) and is_allowed(centre + room * step):
            return room
        room /= 2
    return 0.0


def _offsets(backward: float, forward: float) -> tuple[float, float]:
    central = min(1.0, backward, forward)
    one_sided = max(backward, forward) / 2
    if central >= min(_SHORTEST_CENTRAL_STEP, one_sided):
        return -central, central
    sign = 1.0 if forward > backward else -1.0
    return sign * one_sided, 2 * sign * one_sided
