"""A model under a budget: its estimates, which are kept, and the emulator that stands in for its criterion."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_indirect._blocks.criterion import Criterion
from pymc_indirect._blocks.survey.emulation import Emulation
from pymc_indirect._blocks.survey.survey import Survey
from pymc_indirect._graph.state import cached
from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.estimate import Estimate, check_cost, estimate_near
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.search import Search
from pymc_indirect._numerics.optimize.tolerances import APPROXIMATE
from pymc_indirect._typing import Array
from pymc_indirect.errors import BudgetError

_SHELL_RADIUS = 2.0
"""In standard errors: how far out the emulator is taught the ends of the intervals."""

_TARGET_PROBES = 8


@dataclass
class _Findings:
    """What is known of one model under its budget. It lives in the model's cache."""

    estimates: dict[float, tuple[Estimate, int]] = field(default_factory=dict)
    """By target, each with how many evaluations there were."""
    latest: list[Optimum] = field(default_factory=list)
    latest_data: float = np.nan
    emulation: tuple[object, Emulation] | None = None


class Budgeted:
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

    def search(self, objective: Objective, rng: np.random.Generator) -> Search:
        """Of an exact objective. The emulator is then fitted around its optima."""
        search = self.survey.search(objective, rng)
        self._note(search.optima)
        return search

    def _note(self, optima: list[Optimum]) -> None:
        findings = self._findings
        if findings.latest_data != self._data:
            findings.estimates.clear()
        findings.latest, findings.latest_data = optima, self._data

    def estimate(self, criterion: Criterion, rng: np.random.Generator) -> Estimate:
        """An earlier one stands, at no cost, until a later evaluation is lower."""
        survey, key, seed = self.survey, self.target(criterion), rng.integers(2**63)
        objective = criterion.exact().objective(self.jagged)
        if survey.is_frozen:
            return self._of_replication(criterion, self.search(objective, rng))
        found, spent = self._findings.estimates.get(key, (None, 0))
        if found is None or (spent != survey.spent and not self._still_best(objective, found)):
            found = survey.planned(lambda: self._new_estimate(objective, np.random.default_rng(seed)))
        self._note([found.optimum, *found.others])
        self._findings.estimates[key] = found, survey.spent
        return found

    def _still_best(self, objective: Objective, found: Estimate) -> bool:
        noise = found.verdict.expansion.noise if found.verdict.expansion else 0.0
        margin = max(2 * noise, APPROXIMATE * objective.unit)
        return found.converged and objective.evaluate(self.survey.known()[0]).min() > found.optimum.value - margin

    def _new_estimate(self, objective: Objective, rng: np.random.Generator) -> Estimate:
        search = self.survey.search(objective, rng)
        found = search.estimate()
        x, moves = found.optimum.x, _SHELL_RADIUS * search.objective.error_axes(found.optimum)
        reserve = check_cost(search.archive)  # for the checks of the intervals
        if search.archive.room >= 2 * len(moves) + reserve:
            down, up = objective.box.room(x)
            search.archive.add(x + np.clip(np.vstack([moves, -moves]), -down, up))
        return found

    def _of_replication(self, criterion: Criterion, search: Search) -> Estimate:
        """A study may evaluate nothing. It has said that the emulator is its model, so that is searched and checked."""
        found = estimate_near(criterion.objective(), search.best.x)
        if not self.emulation().covers(found.optimum.x[None])[0]:
            raise BudgetError("The estimate lies far from every evaluation, where the emulator cannot be trusted.")
        return found

    def emulation(self) -> Emulation:
        """Around the optima that were found last, from all evaluations so far."""
        findings, survey = self._findings, self.survey
        objective = self.criterion.objective(self.jagged)
        if findings.latest_data != self._data:
            survey.planned(lambda: self.search(objective, np.random.default_rng(0)))
        key = (self._data, survey.spent, findings.latest[0].x.tobytes())
        if findings.emulation is None or findings.emulation[0] != key:
            points, sampled = survey.known()
            # The optima's values may include a prior, which the archive's do not.
            optima = [
                replace(one, value=objective.values(one.x[None], one.standardized[None])[0]) for one in findings.latest
            ]
            findings.emulation = key, Emulation(Archive(objective, points), optima, sampled)
        return findings.emulation[1]

    def __call__(self, points: Array) -> Array:
        """The emulated t."""
        return self.emulation()(points)
