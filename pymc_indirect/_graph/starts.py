"""Starting points for global searches."""

import numpy as np

from pymc_indirect._graph.space import Space
from pymc_indirect._typing import Array

# Prior draws for each search: enough that the best of them lie in different basins.
_FEWEST_DRAWS = 30
_DRAWS_PER_COORDINATE = 8

_MODEST = 2
"""A value of order one lies within this distance of zero, on the unconstrained scale."""

_DIFFUSE_SCALE = 3
"""A prior with a larger standard deviation seldom draws such values."""

_PRIOR_RANGE = (0.001, 0.999)


def starting_points(space: Space, rng: np.random.Generator, count: int | None = None) -> Array:
    """The initial point, ``count`` prior draws, and a third as many points of order one where the prior is diffuse.

    Under a prior such as N(0, 100), nearly every draw can overflow a simulator or sit on a plateau.
    """
    draws = space.draw(count or max(_FEWEST_DRAWS, _DRAWS_PER_COORDINATE * space.size), rng)
    low, high = np.quantile(space.unconstrained.forward(space.prior_sample), _PRIOR_RANGE, axis=0)
    diffuse = (space.box.scale > _DIFFUSE_SCALE) & (low < _MODEST / 2) & (high > _MODEST)
    modest = space.unconstrained.backward(rng.uniform(-_MODEST, _MODEST, (len(draws) // 3, space.size)))
    if not diffuse.any():
        return np.vstack([space.initial_point, draws])
    return np.vstack([space.initial_point, draws, np.where(diffuse, modest, draws[: len(modest)])])
