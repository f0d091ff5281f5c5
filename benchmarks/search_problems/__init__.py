"""The problems of ``searches.py``, a module for each family.

Within a family they go to the two halves in turn. Add new ones at the end, so that none changes its half.
"""

from . import (
    constrained,
    econometric,
    failure_regions,
    jagged,
    least_squares,
    multimodal,
    regressions,
    rough,
    small_budgets,
    vague_priors,
)
from .base import Problem

HALVES = ("tune", "report")
FAMILIES = {
    "least squares": least_squares.PROBLEMS,
    "regressions": regressions.PROBLEMS,
    "constrained": constrained.PROBLEMS,
    "multimodal": multimodal.PROBLEMS,
    "failure regions": failure_regions.PROBLEMS,
    "rough": rough.PROBLEMS,
    "jagged": jagged.PROBLEMS,
    "vague priors": vague_priors.PROBLEMS,
    "small budgets": small_budgets.PROBLEMS,
    "econometric": econometric.PROBLEMS,
}


def problems_of(half: str) -> dict[str, Problem]:
    """The problems of one half, by their full names: the family, the problem and the kind of block."""
    return {
        f"{family}: {problem.name} ({problem.block})": problem
        for family, problems in FAMILIES.items()
        for problem in problems[HALVES.index(half) :: len(HALVES)]
    }
