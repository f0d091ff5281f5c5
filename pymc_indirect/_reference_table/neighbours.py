"""Epanechnikov regression on the k nearest rows of a table, locally constant or locally linear."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.spatial import KDTree

from pymc_indirect._numerics.constants import NORMAL_IQR, TINY
from pymc_indirect._numerics.jit import kernel
from pymc_indirect._numerics.statistics.descriptive import product
from pymc_indirect._typing import Array

_LEAF_SIZE = 64
_FEWEST_THREADED_QUERIES = 50

_CONSTANT_DIRECTION = 1e-9
"""Neighbours whose variance in a direction is below this share of the squared bandwidth do not vary in it."""

# A density is estimated on this many cells between these quantiles, with Silverman's n^(-1/5) rule times a factor: a
# smoother one to locate the mode, and a sharper one to find valleys.
_DENSITY_CELLS = 256
_DENSITY_RANGE = (0.002, 0.998)
_BANDWIDTH_EXPONENT = 1 / 5
_MODE_SMOOTHING = 1.5
_VALLEY_SMOOTHING = 0.9

# A valley separates two modes if it is below this share of both peaks, with at least this weight on each side.
_VALLEY_DEPTH = 0.35
_LEAST_MODE_WEIGHT = 0.08


class Neighbours:
    """Finds rows by their coordinates, of shape (rows, dimensions). One dimension needs only a sort."""

    def __init__(self, coordinates: Array) -> None:
        self._tree = self._order = None
        if coordinates.shape[1] == 1:
            self._order = np.argsort(coordinates[:, 0])
            coordinates = coordinates[self._order]
        else:
            self._tree = KDTree(coordinates, leafsize=_LEAF_SIZE, balanced_tree=False, copy_data=False)
        self.coordinates = coordinates

    def find(self, queries: Array, count: int) -> Array:
        """Positions in ``self.coordinates``, of shape (queries, count)."""
        if self._tree is not None:
            return self._tree.query(queries, count, workers=-1 if len(queries) > _FEWEST_THREADED_QUERIES else 1)[
                1
            ].reshape(-1, count)
        return _window_starts(self.coordinates[:, 0], queries[:, 0], count)[:, None] + np.arange(count)

    def rows(self, positions: Array) -> Array:
        """The same as rows of the table."""
        return positions if self._order is None else self._order[positions]


@kernel
def _window_starts(ordered: Array, queries: Array, count: int) -> Array:
    """For each query, where its ``count`` nearest values start in a sorted vector, by bisection."""
    out = np.empty(len(queries), dtype=np.int64)
    for i, query in enumerate(queries):
        low, high = 0, len(ordered) - count
        while low < high:
            middle = (low + high) // 2
            if query - ordered[middle] > ordered[middle + count] - query:
                low = middle + 1
            else:
                high = middle
        out[i] = low
    return out


@kernel
def localize(offsets: Array, values: Array, weights: Array, linear: bool) -> None:
    """In place: multiply ``weights`` (m, k) by the kernel and normalise them, and if ``linear`` move ``values``
    (m, p, k) along the local regression to where ``offsets`` (m, d, k) are zero. Their weighted mean is the estimate.
    """
    count, size, k = offsets.shape
    squares, scaled = np.empty(k), np.empty((size, k))
    for i in range(count):
        x, y, w = offsets[i], values[i], weights[i]
        squares[:] = 0.0
        for a in range(size):
            for n in range(k):
                squares[n] += x[a, n] ** 2
        # The bandwidth is a shade beyond the farthest neighbour, so that tied statistics all count.
        squared_bandwidth = squares.max() * (1 + 1 / k) + TINY
        for n in range(k):
            w[n] *= 1 - squares[n] / squared_bandwidth
        w /= w.sum()
        if not linear:
            continue
        system = np.empty((size, size + len(y)))
        for a in range(size):
            mean = product(w, x[a], 0.0, 0.0)
            for n in range(k):
                scaled[a, n] = w[n] * (x[a, n] - mean)
            for b in range(size):
                system[a, b] = product(scaled[a], x[b], 0.0, 0.0)
            for j in range(len(y)):
                system[a, size + j] = product(scaled[a], y[j], 0.0, 0.0)
        for a in range(size):
            if system[a, a] <= _CONSTANT_DIRECTION * squared_bandwidth:
                system[a] = 0.0
                continue
            system[a] /= system[a, a]
            for b in range(size):
                if b != a:
                    system[b] -= system[b, a] * system[a]
        for j in range(len(y)):
            for a in range(size):
                slope = system[a, size + j]
                for n in range(k):
                    y[j, n] -= slope * x[a, n]


def quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """Weighted quantiles of ``values`` (m, p, k), as (m, p, probabilities).

    The positions are Weibull's for the effective sample size, which makes an interval's coverage unbiased.
    """
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, -1)
    shares = np.take_along_axis(weights[:, None], order, -1)
    spacing = (weights**2).sum(axis=1)[:, None, None]
    positions = (np.cumsum(shares, axis=-1) - shares / 2 + spacing / 2) / (1 + spacing)
    flat = zip(positions.reshape(-1, order.shape[-1]), ordered.reshape(-1, order.shape[-1]), strict=True)
    return np.reshape([np.interp(probabilities, at, row) for at, row in flat], (*values.shape[:2], -1))


def _density(values: Array, weights: Array, smoothing: float) -> tuple[Array, Array]:
    """A kernel estimate on a grid, reflected at the ends so that a bound does not look like a slope."""
    low, high, left, right = np.quantile(values, [*_DENSITY_RANGE, 0.25, 0.75])
    heights, edges = np.histogram(values, _DENSITY_CELLS, (low, high), weights=weights)
    spread = min(values.std(), (right - left) / NORMAL_IQR or np.inf) * (weights @ weights) ** _BANDWIDTH_EXPONENT
    width = max(smoothing * spread / (edges[1] - edges[0]), 1.0)
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, width, mode="reflect")


def mode(values: Array, weights: Array, discrete: bool) -> float:
    if discrete or not np.ptp(values):
        levels, codes = np.unique(values, return_inverse=True)
        return float(levels[np.bincount(codes, weights).argmax()])
    grid, density = _density(values, weights, _MODE_SMOOTHING)
    return float(grid[density.argmax()])


def has_two_modes(values: Array, weights: Array) -> bool:
    """Whether a deep valley has a good share of the weight on each side."""
    density = _density(values, weights, _VALLEY_SMOOTHING)[1]
    shares = np.cumsum(density) / density.sum()
    return any(
        _LEAST_MODE_WEIGHT < shares[i] < 1 - _LEAST_MODE_WEIGHT
        and density[i] < _VALLEY_DEPTH * min(density[:i].max(), density[i:].max())
        for i in find_peaks(-density)[0]
    )
