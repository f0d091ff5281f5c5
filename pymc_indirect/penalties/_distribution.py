"""A penalty as a proper PyMC distribution."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor import tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy.special import logsumexp

from pymc_indirect._graph.editing import rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._internals import rv_size_is_none
from pymc_indirect._typing import Array
from pymc_indirect._validation import count, positive
from pymc_indirect.data import as_array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor

_CELLS = {1: 2**14, 2: 2**9, 3: 2**6}
"""Along each axis of the grid, by the number of dimensions: at most a quarter of a million in all."""

# The grid closes in, up to so many times, on the cells whose log density is within this of the highest.
_ZOOMS = 30
_NEGLIGIBLE_LOG_DENSITY = 30

# It is fine enough if a coarser one changes the log of the integral by less than the first number, and the masses of
# neighbouring cells differ by less than the second in all.
_INTEGRAL_TOLERANCE = 0.01
_MOST_VARIATION = 0.3


def distribution(
    name: str,
    penalty: Callable[[Tensor], Tensor],
    *,
    lower: ArrayLike,
    upper: ArrayLike,
    nobs: int,
    decay: float = 0.0,
    scale: float = 1.0,
    dims: str | Sequence[str] | None = None,
) -> Tensor:
    """A model variable with density proportional to exp(-scale nobs^(1 - decay) penalty(x) / 2) inside the bounds.

    It is the prior that ``pmi.Penalty`` amounts to, but it is normalised and can be drawn from, as in
    ``pm.sample_prior_predictive``. Draws come from a fine grid, so it has at most three elements. The penalty's
    settings are read once, here.

    Parameters
    ----------
    name
        The variable's name.
    penalty
        From the variable to a scalar tensor, such as ``lambda x: pmi.penalties.l1(x, 0.5)``.
    lower, upper
        Finite bounds: numbers for a scalar, or vectors.
    nobs
        The sample size n.
    decay
        The power of n at which the penalty fades.
    scale
        The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.
    dims
        The variable's dimensions, as in PyMC.

    Returns
    -------
    TensorVariable
        The variable, already in the model.
    """
    label = f'penalties.distribution "{name}"'
    low, high = np.broadcast_arrays(as_array(lower, f"{label}: lower"), as_array(upper, f"{label}: upper"))
    if low.ndim > 1 or low.size not in _CELLS or (low >= high).any():
        raise InputError(
            f"{label} needs lower below upper, for at most three elements. For more, put a pmi.Penalty on uniform "
            "priors; reference tables honour that too."
        )
    factor = positive(scale, f"{label}: scale") * float(count(nobs, f"{label}: nobs")) ** (1 - decay) / 2
    one = pt.tensor(dtype="float64", shape=low.shape)
    if (value := pt.as_tensor(penalty(one))).ndim:
        raise InputError(f"{label}: the penalty must return a scalar. Sum it.")
    shared = {v: pt.constant(v.get_value()) for v in ancestors([value]) if isinstance(v, SharedVariable)}
    (kernel,) = rebuild([-factor * value], shared)
    batched = Evaluator([one], [kernel]).batched()

    def log_kernel(points: Array) -> Array:
        return np.nan_to_num(batched(points.reshape(-1, *low.shape))[0], nan=-np.inf, neginf=-np.inf)

    corner, widths, logs = _tabulate(log_kernel, low.ravel(), high.ravel(), label)
    normaliser = logsumexp(logs) + np.log(widths).sum()
    cumulative = np.cumsum(np.exp(logs - logs.max()).ravel())
    cells = len(logs)
    strides = cells ** np.arange(low.size)[::-1]
    mode = corner + widths * (0.5 + np.array(np.unravel_index(logs.argmax(), logs.shape)))

    def draw(size: Tensor) -> Tensor:
        batch = () if rv_size_is_none(size) else tuple(size)
        u = pm.Uniform.dist(shape=(*batch, low.size + 1))
        cell = pt.searchsorted(cumulative / cumulative[-1], u[..., 0].ravel()).reshape(u[..., :1].shape, ndim=u.ndim)
        x = corner + widths * (cell // strides % cells + u[..., 1:])
        return x if low.ndim else x[..., 0]

    def logp(x: Tensor) -> Tensor:
        inside = (x >= low) & (x <= high)
        log_density = vectorize_graph(kernel, {one: x}) - normaliser
        return pt.switch(inside.all(axis=-1) if low.ndim else inside, log_density, -np.inf)

    return pm.CustomDist(
        name,
        dist=draw,
        logp=logp,
        support_point=lambda rv, size: pt.zeros_like(rv) + mode.reshape(low.shape),
        signature="->(d)" if low.ndim else "->()",
        default_transform=pm.distributions.transforms.Interval(
            bounds_fn=lambda *_: (pt.constant(low), pt.constant(high))
        ),
        dims=dims,
    )


def _grid(function: Callable[[Array], Array], low: Array, high: Array, cells: int) -> Array:
    axes = low[:, None] + (high - low)[:, None] * (np.arange(cells) + 0.5) / cells
    mesh = np.meshgrid(*axes, indexing="ij")
    return function(np.stack(mesh, axis=-1)).reshape(mesh[0].shape)


def _tabulate(function: Callable[[Array], Array], low: Array, high: Array, label: str) -> tuple[Array, Array, Array]:
    """The lowest corner, the cells' widths and the log kernel, on a grid that has closed in on the mass."""
    cells = _CELLS[len(low)]
    for _ in range(_ZOOMS):
        logs = _grid(function, low, high, cells)
        widths = (high - low) / cells
        if not np.isfinite(logs.max()):
            raise InputError(f"{label}: the penalty is infinite throughout the bounds. Check both.")
        heavy = np.argwhere(logs > logs.max() - _NEGLIGIBLE_LOG_DENSITY)
        first, last = np.maximum(heavy.min(axis=0) - 1, 0), np.minimum(heavy.max(axis=0) + 2, cells)
        if (last - first > cells / 2).all():
            break
        low, high = low + widths * first, low + widths * last
    coarse = _grid(function, low, high, cells * 3 // 4 - 1)  # its midpoints are not those of the fine one
    drift = logsumexp(logs) - np.log(logs.size) - logsumexp(coarse) + np.log(coarse.size)
    # Draws are uniform within a cell, so the density must change little from one to the next.
    mass = np.exp(logs - logsumexp(logs))
    variation = max(np.abs(np.diff(mass, axis=axis)).sum() for axis in range(mass.ndim))
    if not abs(drift) < _INTEGRAL_TOLERANCE or variation > _MOST_VARIATION:
        raise InputError(f"{label}: the penalty is too sharp for a grid. Narrow the bounds, or use pmi.Penalty.")
    return low, widths, logs
