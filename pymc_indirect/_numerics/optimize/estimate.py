"""From the end of a descent to an estimate: the last digits, the check, and more steps until the check passes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_indirect._numerics import differences
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.jagged import is_jagged
from pymc_indirect._numerics.optimize.archive import Archive, OutOfRoom
from pymc_indirect._numerics.optimize.check import Verdict, check
from pymc_indirect._numerics.optimize.coordinate_descent import near_kink
from pymc_indirect._numerics.optimize.descents import Descent, descent_for, descent_from, polish
from pymc_indirect._numerics.optimize.expansion import FAINT_TEST_POINTS, TREND_POINTS
from pymc_indirect._numerics.optimize.least_squares import levenberg_marquardt
from pymc_indirect._numerics.optimize.model_based.trust_region import TrustRegion
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.tolerances import APPROXIMATE, CONVERGED, FULL_PRECISION
from pymc_indirect._typing import Array

# The trust region's last run: its tolerance on a jagged objective, and its most evaluations for each coordinate.
_JAGGED_TOLERANCE = 0.5
_JAGGED_FINISH = 10
_LONGEST_FINISH = 200

LONGEST_JAGGED_DESCENT = 25
"""In evaluations for each coordinate."""

_LAST_ITERATIONS = 5
"""Close to an optimum, finite differences gain digits more cheaply than the trust region."""

_CHECK_COST = 2
"""Of a smooth objective, in evaluations for each coordinate."""

# How often the check is repeated, each time from the better point that it found.
_MOST_CHECKS = 60
_MOST_JAGGED_CHECKS = 8

_LINE_SCALE = 33.0
"""The test for jumps looks along a line of this many unit steps, so that its search for a unit step starts at one."""


@dataclass(frozen=True)
class Estimate:
    """The best optimum of a search, with the check's verdict on it."""

    verdict: Verdict
    objective: Objective
    """It says whether the search ended up taking the objective for jagged."""
    others: Sequence[Optimum] = ()
    starts: int = 1
    agreeing: int = 1
    missed_chance: float = np.nan
    """NaN after a local search."""
    in_doubt: bool = False
    shortcut: str = ""
    """How the search made its objective cheaper, if it did."""
    is_closed_form: bool = False
    """Whether t is linear, so that there was no search."""

    @property
    def optimum(self) -> Optimum:
        return self.verdict.better or self.verdict.optimum

    @property
    def converged(self) -> bool:
        return self.verdict.converged

    @property
    def method(self) -> str:
        if self.is_closed_form:
            return "closed form"
        return descent_for(self.objective).name + (" (jagged criterion)" if self.objective.jagged else "")


def check_cost(archive: Archive) -> int:
    """About how many evaluations a search should leave for the check."""
    return (TREND_POINTS + FAINT_TEST_POINTS + 1 if archive.objective.jagged else _CHECK_COST) * archive.jacobian_cost


def finish(archive: Archive, descent: Descent, tolerance: float) -> Optimum:
    """Run a descent to ``tolerance`` standard errors, or as close as the objective and the archive's room allow."""
    if not isinstance(descent, TrustRegion):
        return descent.run(tolerance)
    objective = archive.objective
    longest = (_JAGGED_FINISH if objective.jagged else _LONGEST_FINISH) * archive.jacobian_cost
    until = min(len(archive) + longest, archive.limit - check_cost(archive))
    if objective.jagged:
        return descent.run(_JAGGED_TOLERANCE, until=until)
    found = descent.run(max(tolerance, APPROXIMATE), until=until)
    if tolerance >= APPROXIMATE:
        return found
    if objective.is_likelihood or found.blocked or np.isfinite(archive.room):
        return descent.run(max(tolerance, CONVERGED), until=until)
    if not found.at_rest or near_kink(objective, found.x):
        return polish(archive.recording, found.x, tolerance)
    known = found.standardized, found.jacobian
    return levenberg_marquardt(
        archive.recording, found.x, tolerance=tolerance, iterations=_LAST_ITERATIONS, known_at_start=known, near=True
    )


def settle(archive: Archive, optimum: Optimum, tolerance: float = CONVERGED) -> Verdict:
    """Check an optimum, and go on from any better point that the check finds.

    The check's own steps follow walls, so this is also how a descent slides along one.
    """
    checks = 0
    while checks < (_MOST_JAGGED_CHECKS if archive.objective.jagged else _MOST_CHECKS):
        verdict = check(archive, optimum, tolerance)
        checks += 1
        objective, optimum = archive.objective, verdict.better or verdict.optimum
        # Between two jumps every derivative is zero, which passes for an optimum.
        if np.isnan(verdict.step_left) or (verdict.converged and not objective.is_degenerate(optimum)):
            break
        is_stuck = verdict.optimum.value - optimum.value < (tolerance / 10) ** 2 * objective.unit
        if is_stuck:
            if objective.jagged or not has_jumps(archive, optimum):
                break
            archive.objective, checks = replace(objective, jagged=True), 0
        if not optimum.blocked and (is_stuck or verdict.step_left > 1):
            found = finish(
                archive, descent_from(archive, optimum), FULL_PRECISION if tolerance <= CONVERGED else tolerance
            )
            optimum = found if found.value < optimum.value else optimum
    return verdict


def descend_near(archive: Archive, x: Array) -> Optimum:
    """To the optimum that lies close to ``x``, at which the objective must be finite."""
    descent = descent_for(archive.objective)(archive, int(archive.add(x[None])[0]))
    return descent.run(descent.rough_tolerance, until=len(archive) + LONGEST_JAGGED_DESCENT * archive.jacobian_cost)


def estimate_near(objective: Objective, x: Array, tolerance: float = FULL_PRECISION) -> Estimate:
    """The same, to ``tolerance`` standard errors where the objective is smooth, and checked."""
    archive = Archive(objective, x[None][:0])
    found = descend_near(archive, x) if objective.jagged else polish(objective, x, tolerance)
    return Estimate(settle(archive, found), archive.objective)


def has_jumps(archive: Archive, optimum: Optimum) -> bool:
    """Along each axis; or, where evaluations are costly, along one line that moves all coordinates."""
    objective, x = archive.objective, optimum.x
    if not objective.may_jump:
        return False
    if objective.is_likelihood:
        function, value = (lambda points: archive.recording.evaluate(points)[:, None]), np.array([optimum.value])
    else:
        function, value = (archive.recording if objective.costly else objective).standardized, optimum.standardized
    box = objective.box
    if not objective.costly:
        return is_jagged(function, x, differences.unit_steps(function, x, value, box), box)

    precisions = np.linalg.norm(objective.metric(optimum.jacobian, optimum.hessian_root), axis=0)
    steps = np.random.default_rng(0).uniform(0.5, 1.0, len(x)) / np.maximum(precisions, 1 / box.scale)
    steps = steps / np.sqrt(objective.active.sum()) * objective.active
    down, up = box.room(x)
    direction = np.where(up >= down, np.minimum(steps, up), -np.minimum(steps, down))
    with np.errstate(divide="ignore", invalid="ignore"):
        longest = np.nanmin(np.maximum(down, up) / np.abs(direction))
    line = Box(np.array([-1e-9]), np.array([longest]), np.array([_LINE_SCALE]))

    def along(shares: Array) -> Array:
        return function(x + shares * direction)

    origin = np.zeros(1)
    with suppress(OutOfRoom):
        return is_jagged(along, origin, differences.unit_steps(along, origin, value, line), line)
    return False
