"""A second opinion on a jagged criterion whose best optimum fits badly.

Under vague priors most starts lie on plateaus, where wide differences see no way down. A trust region shrinks until it
does.
"""

import numpy as np
from scipy.special import chdtri

from pymc_indirect._numerics.optimize.model_based.archive import Archive
from pymc_indirect._numerics.optimize.model_based.exploration import Exploration
from pymc_indirect._numerics.optimize.multistart import best_first
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._typing import Array

_LEVEL = 0.01
_EVALUATIONS_PER_COORDINATE = 60


def with_rescue(objective: Objective, starts: Array, optima: list[Optimum], active: Array) -> list[Optimum]:
    """``optima``, with any better one that a model-based search finds from the ``starts``."""
    if not objective.jagged or not optima:
        return optima
    whiten = Archive(objective, starts[:0], active).whiten
    left_over = max(len(whiten) - int(active.sum()), 1)
    if np.sum((whiten @ optima[0].standardized) ** 2) < chdtri(left_over, _LEVEL):
        return optima

    archive = Archive(objective, starts, active)
    archive.limit = len(archive) + _EVALUATIONS_PER_COORDINATE * (active.sum() + 1)
    exploration = Exploration(archive, jagged=True)
    exploration.descend_from_best()
    exploration.explore(len(starts), archive.limit)
    found = exploration.optima[0]
    return best_first([found, *optima]) if found.value < optima[0].value - archive.noise else optima
