"""The optima of a criterion whose evaluations are remembered, found with few more; and its emulator under a budget."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.first_step.findings import first_step_estimates
from pymc_indirect._blocks.survey.emulation import Emulation
from pymc_indirect._blocks.survey.survey import Survey
from pymc_indirect._graph.state import cached
from pymc_indirect._numerics import differences
from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.model_based.archive import Archive
from pymc_indirect._numerics.optimize.model_based.exploration import (
    FINAL_TOLERANCE,
    Exploration,
    luckiest_nearby,
    to_full_precision,
)
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError

# Evaluations for each coordinate on a jagged criterion: around the estimate for its slopes, and in search of a luckier
# point. Under a budget the last is also at most a share of what is left.
_SLOPE_UNITS = 6
_LUCKY_UNITS = 15
_LUCKY_SHARE = 0.1

_JACOBIAN_STEP = 1e-3
_SHELL_RADIUS = 2.0
"""In standard errors: the steps of differences, and how far out the emulator is taught the ends of the intervals."""

_RESCUE_STARTS = 50
_RESCUE_DRAWS = 2000
"""If potentials rule out every start, so many draws are screened by them, and so many of those are evaluated."""

_TARGET_PROBES = 8
_BETTER = 0.25
"""An earlier result stands unless a later evaluation is lower by this much."""

_EMULATED_TOLERANCE = 1e-3


@dataclass
class _Findings:
    """What is known of one model under its budget. It lives in the model's cache."""

    results: dict[tuple[float, bool], tuple[list[Optimum], int]] = field(default_factory=dict)
    """By target and precision: the optima, and how many evaluations there were."""
    latest: list[Optimum] = field(default_factory=list)
    latest_data: float = np.nan
    emulation: tuple[object, Emulation] | None = None


class Economical:
    """``criterion`` is exact, and has no rest. ``jagged`` says whether it has jumps."""

    def __init__(self, survey: Survey, criterion: Criterion, *, jagged: bool) -> None:
        self.survey = survey
        self.criterion = criterion
        self.jagged = jagged
        self._findings = cached(survey.space.model, (survey.space, "budgeted findings"), _Findings)
        versions: list[Any] = [block.get("checksum") for block in survey.blocks]
        versions += [history.generation for history in survey.histories]
        self._data = checksum([criterion.root, *versions])

    def target(self, criterion: Criterion) -> float:
        """A checksum of whatever the optima depend on."""
        probes = self.survey.space.prior_sample[:_TARGET_PROBES]
        rest = 0.0 if criterion.rest is None else criterion.rest(probes)
        return checksum([self._data, rest, self.survey.allowance.budget])

    def optima(
        self, criterion: Criterion, rng: np.random.Generator, *, descents: int = 0, precise: bool = True
    ) -> list[Optimum]:
        """Best first. At least so many ``descents`` start from new points, if there is no budget."""
        survey, criterion = self.survey, criterion.exact()
        seed = rng.integers(2**63)
        if not survey.budgeted:
            return self._search(criterion, np.random.default_rng(seed), descents, precise=precise)

        findings, key = self._findings, (self.target(criterion), precise)
        optima, spent = findings.results.get(key, ([], 0))
        if not optima or (spent != survey.spent and not self._still_best(criterion, optima[0])):
            optima = survey.planned(lambda: self._search(criterion, np.random.default_rng(seed), 0, precise=precise))
        if findings.latest_data != self._data:
            findings.results.clear()
        findings.results[key] = optima, survey.spent
        findings.latest, findings.latest_data = optima, self._data
        return optima

    def _still_best(self, criterion: Criterion, optimum: Optimum) -> bool:
        archive = self.survey.archive(criterion.objective(), self.survey.known()[0])
        return bool(optimum.converged and archive.values.min() > optimum.value - _BETTER * archive.noise)

    def _search(self, criterion: Criterion, rng: np.random.Generator, descents: int, *, precise: bool) -> list[Optimum]:
        survey = self.survey
        archive, starts, sampled = self._archive(criterion, rng, descents)
        exploration = Exploration(archive, jagged=self.jagged)
        exploration.descend_from_best()
        survey.explore(exploration, starts, sampled, least=descents)
        if descents or len(survey.blocks) > 1:  # a lone block's first step has persisted already
            exploration.persist(survey.more_starts(rng), every_optimum=descents > 0)
        if not precise:
            return exploration.optima

        best, *others = exploration.finish(FINAL_TOLERANCE)
        if survey.budgeted:
            return [self._within_budget(archive, best, others), *others]
        if self.jagged:
            return [luckiest_nearby(archive, best, _LUCKY_UNITS * survey.allowance.unit), *others]
        return [to_full_precision(criterion.objective(), best), *others]

    def _archive(self, criterion: Criterion, rng: np.random.Generator, descents: int) -> tuple[Archive, int, int]:
        """With how many of its leading points are starts, and how many an emulator asked for."""
        survey, space = self.survey, self.survey.space
        points, sampled = survey.known()
        starts = survey.allowance.starts
        if descents or len(points) < starts:
            count = max(starts, 2 * descents)
            points = np.vstack([survey.new_starts(count, rng, initial=True), points])
            starts += count * (len(points) > count)
        archive = survey.archive(criterion.objective(), points)
        archive.add_new(first_step_estimates(survey.blocks, space))
        if not np.isfinite(archive.values).any() and criterion.rest is not None:
            draws = space.draw(_RESCUE_DRAWS, rng)
            archive.add(draws[np.isfinite(criterion.rest(draws))][: min(_RESCUE_STARTS, starts)])
            starts = len(archive)
        if not np.isfinite(archive.values).any():
            raise InputError(
                "The model has zero density at every starting point. Check its potentials and observed variables, or "
                "narrow the priors to where they are finite."
            )
        return archive, starts, int(sampled.sum())

    def _within_budget(self, archive: Archive, best: Optimum, others: list[Optimum]) -> Optimum:
        """The estimate with the best slopes that can be afforded, and points around it for the emulator."""
        unit = self.survey.allowance.unit
        if not best.converged and not archive.room:
            return self._from_emulator(archive, [best, *others])
        if self.jagged:
            rng = np.random.default_rng(0)
            axes = archive.error_axes(best)
            self._surround(archive, best, rng.standard_normal((_SLOPE_UNITS * unit // 2, len(axes))) @ axes)
            lucky = min(_LUCKY_UNITS * unit, max(_LUCKY_SHARE * archive.room, _SLOPE_UNITS * unit))
            return luckiest_nearby(archive, best, lucky)

        best = replace(best, jacobian=_exact_slopes(archive, best))
        if archive.room >= 2 * (unit - 1):
            self._surround(archive, best, _SHELL_RADIUS * archive.error_axes(best))
        return best

    @staticmethod
    def _surround(archive: Archive, optimum: Optimum, moves: Array) -> None:
        down, up = archive.objective.box.room(optimum.x)
        both_ways = np.stack([moves, -moves], axis=1).reshape(-1, len(optimum.x))
        archive.add(optimum.x + np.clip(both_ways, -down, up))

    def _from_emulator(self, archive: Archive, optima: list[Optimum]) -> Optimum:
        """With nothing left to spend, the emulator's optimum is used if it lies among enough evaluations."""
        best, unit = optima[0], self.survey.allowance.unit
        nearby = archive.distances(best, archive.points) < _SHELL_RADIUS * (1 + np.sqrt(unit))
        if nearby.sum() < _SLOPE_UNITS * unit:
            return best
        emulation = Emulation(archive, optima, np.zeros(len(archive), dtype=bool))
        objective = replace(archive.objective, standardized=emulation, exact_jacobian=None)
        found = multistart.polish(objective, best.x, _EMULATED_TOLERANCE)
        return found if emulation.covers(found.x[None])[0] and np.isfinite(found.value) else best

    def emulation(self) -> Emulation:
        """Around the optima that were found last, from all evaluations so far."""
        findings, survey = self._findings, self.survey
        if findings.latest_data != self._data:
            self.optima(self.criterion, np.random.default_rng(0), precise=False)
        key = (self._data, survey.spent, findings.latest[0].x.tobytes())
        if findings.emulation is None or findings.emulation[0] != key:
            points, sampled = survey.known()
            archive = survey.archive(self.criterion.objective(), points)
            latest = findings.latest  # their values may include a prior, which the archive's do not
            values = archive.objective.values(
                np.array([o.x for o in latest]), np.array([o.standardized for o in latest])
            )
            optima = [replace(optimum, value=value) for optimum, value in zip(findings.latest, values, strict=True)]
            findings.emulation = key, Emulation(archive, optima, sampled)
        return findings.emulation[1]

    def __call__(self, points: Array) -> Array:
        """The emulated t."""
        return self.emulation()(points)


def _exact_slopes(archive: Archive, optimum: Optimum) -> Array:
    """By central differences; by forward ones, or from the search's model, if there is no room for those."""
    box, active = archive.objective.box, archive.active
    if archive.room < active.sum():
        return optimum.jacobian
    steps = _JACOBIAN_STEP / np.maximum(np.linalg.norm(optimum.jacobian, axis=0), 1 / box.scale)

    def function(points: Array) -> Array:
        moves = (points != optimum.x)[:, active].any(axis=1)
        values = np.tile(optimum.standardized, (len(points), 1))
        values[moves] = archive.evaluate(points[moves])
        return values

    method = differences.central if archive.room >= 4 * active.sum() else differences.forward
    return method(function, optimum.x, optimum.standardized, steps, box)
