"""Fixed, weighted nodes that stand for a standard normal vector: a regular grid in a ball, or Sobol points."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_indirect._typing import Array

_COARSE_SPACING = 0.65
"""The spacing, in standard deviations, at which a grid still integrates a normal density to many digits."""

# A sixteenth of the Sobol points form the rough rule, if that makes at least 64 of them.
_COARSE_RATIO = 16
_FEWEST_COARSE_NODES = 64

# The edge of a rule: the outer tenth of a grid's radius, or the farthest 0.2% of Sobol points.
_GRID_EDGE = 0.9
_SOBOL_EDGE = 0.998

_RADIUS_ROUNDING = 1e-9
_LEAST_PROBABILITY = 1e-12
"""A Sobol coordinate of exactly zero would be an infinite node."""


@dataclass(frozen=True)
class Nodes:
    points: Array
    log_weights: Array
    """Up to a constant."""
    coarse: int
    """How many of the first nodes form a rough rule of their own; zero if there are too few for one."""
    outermost: Array
    """Marks the nodes at the edge of the rule."""

    def with_signs(self, count: int) -> "Nodes":
        """Each node with every combination of ``count`` more coordinates of -1 or 1."""
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count))).reshape(2**count, count)
        points = np.hstack([np.repeat(self.points, len(signs), axis=0), np.tile(signs, (len(self.points), 1))])
        return Nodes(
            points, self.log_weights.repeat(len(signs)), self.coarse * len(signs), self.outermost.repeat(len(signs))
        )


def quadrature(size: int, count: int, reach: float) -> Nodes:
    """At most ``count`` points of a regular grid in a ball. Its error falls exponentially for smooth integrands."""
    if not size:
        return Nodes(np.empty((1, 0)), np.zeros(1), 0, np.zeros(1, dtype=bool))
    volume = np.pi ** (size / 2) / special.gamma(size / 2 + 1)
    side = int((count / volume) ** (1 / size)) + 2
    cells = np.indices((2 * side + 1,) * size).reshape(size, -1).T - side
    radii = np.linalg.norm(cells, axis=1)
    inside = radii < np.sort(radii)[count] - _RADIUS_ROUNDING  # whole shells, which keeps the rule symmetric
    cells, radii = cells[inside], radii[inside]
    spacing = reach / max(radii.max(), 1.0)
    stride = int(_COARSE_SPACING / spacing)
    is_coarse = (cells % max(stride, 1) == 0).all(axis=1)
    order = np.argsort(~is_coarse, kind="stable")
    # Turned off the axes, the grid resolves a step in one coordinate far more finely than its spacing.
    rotation = np.linalg.qr(np.sqrt(1.0 + np.arange(size**2).reshape(size, size)) + np.eye(size))[0]
    radii = spacing * radii[order]
    return Nodes(
        points=spacing * cells[order] @ rotation,
        log_weights=-(radii**2) / 2,
        coarse=int(is_coarse.sum()) if stride > 1 else 0,
        outermost=radii > _GRID_EDGE * reach,
    )


def sobol(size: int, count: int, seed: int) -> Nodes:
    """Scrambled Sobol points of a wider normal, reweighted. A tilt moves mass to where plain draws are scarce."""
    uniform = stats.qmc.Sobol(size, seed=seed).random_base2(int(np.ceil(np.log2(count))))[:count]
    width = 1 + 1 / (size + 1)
    points = width * special.ndtri(np.clip(uniform, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    squares = (points**2).sum(axis=1)
    coarse = 2 ** int(np.log2(count / _COARSE_RATIO)) if count >= _FEWEST_COARSE_NODES * _COARSE_RATIO else 0
    return Nodes(points, -squares * (1 - width**-2) / 2, coarse, squares >= np.quantile(squares, _SOBOL_EDGE))
