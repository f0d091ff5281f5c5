"""The one global search: descents from starts that are both promising and far apart, over one archive of evaluations.

It serves the first step, the fit and the sampler's modes. How long it goes on, and how likely it is to have missed a
better optimum, follow from how often its descents agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln
from scipy.stats import rankdata

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.descents import Descent, descent_for, descent_from
from pymc_indirect._numerics.optimize.estimate import LONGEST_JAGGED_DESCENT, Estimate, finish, has_jumps, settle
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.tolerances import (
    APPROXIMATE,
    AS_GOOD,
    FULL_PRECISION,
    HOPELESS,
    NEGLIGIBLE_EFFECT,
    SAME_JAGGED_OPTIMUM,
    SAME_OPTIMUM,
)
from pymc_indirect._typing import Array

USUAL_DESCENTS = 8

_MOST_DESCENTS_FACTOR = 4
"""Each further optimum adds half of the usual descents, up to this many times their number."""

# The search goes on while the chance of having missed a better optimum is above the first number; or above the second,
# if the best fit is rejected or degenerate.
_ACCEPTED_CHANCE = 0.15
_ACCEPTED_CHANCE_IF_REJECTED = 0.005

_TIE = 0.5
"""Rough optima whose objectives are this close count as agreeing."""

# Evaluations of a costly or jagged objective, for each coordinate: before a slow descent is tested for jumps, in any
# one descent on a smooth objective, and to revisit an optimum that is roughly known.
_BEFORE_TEST = 8
_LONGEST_DESCENT = 200
_REVISIT = 3

_TEST_ROOM = 4
"""The test for jumps is left out unless so many evaluations for each coordinate are left."""

_SLIDING_TOLERANCE = 0.3
"""In standard errors. A descent that a wall has blocked slides along it to within this of an optimum."""

_WORST_MERIT = 0.2
"""The worst start must be five times as far from the chosen ones as the best, to be chosen before it."""


@dataclass(frozen=True)
class Effort:
    """How hard to look for other optima. Sizes are the archive's."""

    least: int = USUAL_DESCENTS
    """Descents that are made whatever they cost."""
    usual_size: float = np.inf
    """Up to this size the search makes the usual number of descents, and more if they disagree."""
    largest_size: float = np.inf
    """Up to this size it goes on while it may have missed a better optimum."""
    most: int | None = None
    """A limit on the descents, in place of the usual one."""


@dataclass
class Basin:
    optimum: Optimum
    descent: Descent
    arrivals: int = 1
    """How many starts have led here."""

    def improve(self, found: Optimum) -> None:
        """With a later end of its descent, unless a wall blocked that at once."""
        if not found.blocked or found.value < self.optimum.value:
            self.optimum = found


class Tally(NamedTuple):
    """The optima of a search, and how many starts led to each."""

    points: Array
    arrivals: Array


def missed_chance(starts: int, agreeing: int) -> float:
    """The chance that no start has led to the global optimum, when ``agreeing`` of them have led to the best one found.

    It is at most (n + 1)! (2n - r)! / ((2n + 1)! (n - r)!) for r of n starts, if no basin is larger than the global
    optimum's (Snyman and Fatti, 1987).
    """
    n, r = starts, agreeing
    return float(np.exp(gammaln(n + 2) + gammaln(2 * n - r + 1) - gammaln(2 * n + 2) - gammaln(n - r + 1)))


class Search:
    """``draw`` gives further starting points. With ``test_jumps``, each new best optimum is tested for jumps.

    Attributes
    ----------
    test_jumps
        It turns False once jumps have been found.
    basins
        Distinct, and best first.
    descents
        How many have been made, counting those of an earlier search that this one has resumed.
    """

    def __init__(self, archive: Archive, draw: Callable[[], Array] | None = None, *, test_jumps: bool = False) -> None:
        self.archive = archive
        self.basins: list[Basin] = []
        self.descents = 0
        self._draw = draw
        self.test_jumps = test_jumps and archive.objective.may_jump and not archive.objective.jagged
        self._queue: list[int] = []
        self._has_explored = False

    @property
    def objective(self) -> Objective:
        return self.archive.objective

    @property
    def optima(self) -> list[Optimum]:
        return [basin.optimum for basin in self.basins]

    @property
    def best(self) -> Optimum:
        return self.basins[0].optimum

    @property
    def starts(self) -> int:
        return sum(basin.arrivals for basin in self.basins)

    @property
    def agreeing(self) -> int:
        tied = self.best.value + _TIE * self.objective.unit
        return sum(basin.arrivals for basin in self.basins if basin.optimum.value <= tied)

    @property
    def missed_chance(self) -> float:
        """Of an optimum that fits clearly better. There is less room for one, the better the statistics fit already."""
        objective, chance = self.objective, missed_chance(self.starts, self.agreeing)
        if objective.rest is not None or objective.is_degenerate(self.best):
            return chance
        share_left = 1 - AS_GOOD * objective.unit / max(self.best.value, TINY)
        return chance * (1 - objective.pvalue(self.best, share=max(share_left, 0.0)))

    @property
    def in_doubt(self) -> bool:
        """Whether too few descents agree. More must if the best optimum is not like a global one."""
        return self.missed_chance > (_ACCEPTED_CHANCE_IF_REJECTED if self._is_suspect else _ACCEPTED_CHANCE)

    @property
    def _is_suspect(self) -> bool:
        return self.objective.is_rejected(self.best) or self.objective.is_degenerate(self.best)

    def descend_from_best(self) -> None:
        self._descend(int(self.archive.values.argmin()), np.inf)

    def tally(self) -> Tally:
        return Tally(np.array([one.x for one in self.optima]), np.array([basin.arrivals for basin in self.basins]))

    def resume(self, earlier: Tally) -> None:
        """Take over what an earlier search of a like objective found, in place of descending from its starts again."""
        archive = self.archive
        pairs = zip(archive.add(earlier.points).tolist(), earlier.arrivals.astype(int).tolist(), strict=False)
        found = sorted(((archive.nearest_feasible(row), count) for row, count in pairs), key=lambda pair: -pair[1])
        if not found:
            return
        for basin in self.basins:
            basin.arrivals = 0  # they were reached from where the earlier search ended, which is no new evidence
        self.descents, archive.starts = 0, []
        for row, count in found:
            is_promising = archive.values[row] < self.best.value + HOPELESS * self.objective.unit
            self._descend(row, self._after(_REVISIT) if is_promising else 0, arrivals=count)
            self.descents += count - 1
        self.basins[0].arrivals = max(self.basins[0].arrivals, 1)

    def explore(self, effort: Effort) -> None:
        """Look for other optima."""
        self._has_explored = True
        archive = self.archive
        usual = effort.least or USUAL_DESCENTS
        most = effort.most or _MOST_DESCENTS_FACTOR * usual
        least = self.descents + effort.least - 1 if self.objective.costly else effort.least
        while archive.room and self.descents < max(least, most):
            wanted = usual + usual // 2 * self._other_optima()
            if self.descents < least:
                until = np.inf
            elif self.in_doubt:
                until = effort.largest_size
            elif self.descents < wanted:
                until = effort.usual_size
            else:
                return
            if len(archive) >= until:
                return
            row = self._next_start(may_draw=self.descents < least or self.in_doubt)
            if row is None:
                return
            self._descend(row, until)

    def _other_optima(self) -> int:
        """Descents that were abandoned far above the best show nothing."""
        hopeless = self.best.value + HOPELESS * self.objective.unit
        return sum(optimum.at_rest or optimum.value < hopeless for optimum in self.optima[1:])

    def _next_start(self, *, may_draw: bool) -> int | None:
        archive = self.archive
        self._queue = [row for row in self._queue if row in archive.starts]
        if not self._queue:
            if may_draw and self._draw is not None and not np.isfinite(archive.values[archive.starts]).any():
                archive.starts = archive.add(self._draw()).tolist()
            rows = np.array(archive.starts, dtype=int)
            self._queue = rows[spread_order(archive.points[rows], archive.values[rows])].tolist()
        if not self._queue:
            return None
        archive.starts.remove(self._queue[0])
        return self._queue[0]

    def _after(self, evaluations_per_coordinate: int) -> int:
        return len(self.archive) + evaluations_per_coordinate * self.archive.jacobian_cost

    def _descend(self, row: int, until: float, arrivals: int = 1) -> None:
        """A descent that has become the best goes on beyond ``until``."""
        archive = self.archive
        if row in archive.starts:
            archive.starts.remove(row)
        self.descents += 1
        end = archive.limit - archive.jacobian_cost  # enough for the cheapest check
        until = min(until, end)
        descent = descent_for(self.objective)(archive, row, local=bool(self.basins) and self._is_suspect)
        found = descent.run(descent.rough_tolerance, self.optima, min(until, self._after(_BEFORE_TEST)))
        is_tested = False
        if self._is_best(found):
            until = end
            is_tested = self._can_tell_jumps(found)
            descent, found = self._tested_for_jumps(descent, found)
        found = self._continued(descent, found, until)
        if self._is_best(found) and not is_tested:
            descent, tested = self._tested_for_jumps(descent, found)
            found = found if tested is found else self._continued(descent, tested, end)
        if self._needs_check(found) and len(archive) < until:
            verdict = settle(archive, found, _SLIDING_TOLERANCE)
            found = replace(verdict.better or verdict.optimum, at_rest=verdict.converged, blocked=verdict.at_wall)
            descent = descent_from(archive, found)
        self._keep(Basin(found, descent, arrivals))

    def _is_best(self, found: Optimum) -> bool:
        return self._basin_of(found) is None and (not self.basins or found.value < self.best.value)

    def _continued(self, descent: Descent, found: Optimum, until: float) -> Optimum:
        if found.at_rest or self._needs_check(found) or self._basin_of(found):
            return found
        longest = self._after(LONGEST_JAGGED_DESCENT if self.objective.jagged else _LONGEST_DESCENT)
        return descent.run(descent.rough_tolerance, self.optima, min(until, longest))

    def _can_tell_jumps(self, found: Optimum) -> bool:
        """Not where the statistics are flat. Only a trend leads away from there, so that counts as jagged."""
        return self.objective.is_likelihood or bool((self.objective.effects(found) > NEGLIGIBLE_EFFECT).any())

    def _tested_for_jumps(self, descent: Descent, found: Optimum) -> tuple[Descent, Optimum]:
        """If the answer changes, the descent is replaced, and the earlier ones are forgotten."""
        archive = self.archive
        if not self.test_jumps or archive.room <= _TEST_ROOM * archive.jacobian_cost:
            return descent, found
        can_tell = self._can_tell_jumps(found)
        jagged = not can_tell or has_jumps(archive, found)
        self.test_jumps = not (jagged and can_tell)
        if jagged == self.objective.jagged:
            return descent, found
        archive.objective = replace(self.objective, jagged=jagged)
        self.basins, self.descents = [], 1
        return descent_from(archive, found), replace(found, at_rest=False, blocked=False)

    def _needs_check(self, found: Optimum) -> bool:
        """The check slides along a wall that is cheap to locate, and tells whether BFGS has stopped short."""
        objective = self.objective
        if self._basin_of(found):
            return False
        if objective.costly:  # the trust region follows the model's own walls, but leaves those of a potential
            return found.blocked and not found.at_rest and objective.rest is not None and not objective.is_likelihood
        return found.blocked or (found.at_rest and objective.is_likelihood and not objective.jagged)

    def _basin_of(self, found: Optimum) -> Basin | None:
        objective = self.objective
        same = SAME_JAGGED_OPTIMUM if objective.jagged else SAME_OPTIMUM
        for basin in self.basins:
            known = basin.optimum
            back = float(objective.distance(found, known.x))
            if max(objective.separation(known, found.x, found.standardized), back) < same:
                return basin
        return None

    def _keep(self, new: Basin) -> None:
        twin = self._basin_of(new.optimum)
        if twin is None:
            self.basins.append(new)
        else:
            twin.arrivals += new.arrivals
            if new.optimum.value < twin.optimum.value:
                twin.optimum, twin.descent = new.optimum, new.descent
        self.basins.sort(key=lambda basin: basin.optimum.value)

    def refine(self, gap: float, most: int) -> None:
        """Follow up to ``most`` optima, within ``gap`` of the best, closely enough to compare them."""
        close = [basin for basin in self.basins[:most] if basin.optimum.value <= self.best.value + gap]
        self.basins = self.basins[len(close) :]
        for basin in close:
            if not self.objective.jagged:
                tolerance = min(APPROXIMATE, basin.descent.rough_tolerance / 10)
                basin.improve(basin.descent.run(tolerance, until=self._after(_REVISIT)))
            self._keep(basin)

    def finish(self, tolerance: float = FULL_PRECISION) -> Optimum:
        """The best optimum, as close to ``tolerance`` standard errors as its descent gets."""
        basin = self.basins[0]
        basin.improve(finish(self.archive, basin.descent, tolerance))
        return basin.optimum

    def estimate(self, tolerance: float = FULL_PRECISION) -> Estimate:
        """The best optimum, after the check. The search goes on from it until it passes, if it can."""
        verdict = settle(self.archive, self.finish(tolerance))
        self.basins[0].optimum = verdict.better or verdict.optimum
        return Estimate(verdict, self.objective, others=self.optima[1:], **self.agreement)

    @property
    def agreement(self) -> dict[str, Any]:
        """The fields of an ``Estimate`` that say how far the descents agree. A local search has none."""
        if not self._has_explored:
            return {}
        return {
            "starts": self.starts,
            "agreeing": self.agreeing,
            "missed_chance": self.missed_chance,
            "in_doubt": self.in_doubt,
        }


def spread_order(candidates: Array, values: Array) -> Array:
    """Order the usable candidates: the best, then each time the farthest from those taken, favouring good ones."""
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    ranks = rankdata(candidates[order], axis=0)  # distances in ranks do not depend on the units
    merit = np.linspace(1.0, _WORST_MERIT, len(order))
    gaps = np.full(len(order), np.inf)
    chosen = []
    for _ in order:
        chosen.append(int(np.argmax(gaps * merit)))
        gaps = np.minimum(gaps, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
    return order[list(dict.fromkeys(chosen))]
