"""The log-normal stochastic volatility model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.auxiliary import Autocovariances, Auxiliary, Moments, Statistics
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError
from pymc_indirect.models import _volatility_paths as volatility
from pymc_indirect.simulator import Simulator


def stochastic_volatility(periods: int) -> Simulator:
    """A simulator of ``periods`` returns, with the parameters ``level``, ``persistence`` and ``volatility``.

    y[t] = exp(h[t] / 2) e[t], where h[t] = level + persistence (h[t-1] - level) + volatility u[t], and e and u are
    independent standard normals. h starts from its stationary distribution, so abs(persistence) < 1.

    Parameters
    ----------
    periods
        The number of periods in a data set.

    Returns
    -------
    Simulator
        Its data sets are vectors.
    """
    return Simulator(volatility.stochastic_volatility, shocks=(count(periods, "periods"), 2), vectorized=True)


def log_square_statistics(lags: Sequence[int] = (0, 1, 2, 5, 10, 20), *, offset: float = 0.0) -> Auxiliary:
    """The mean and autocovariances of log(y^2 + offset), which is h plus independent noise.

    A small ``offset``, such as a hundredth of the variance, tames returns at or near zero.

    Parameters
    ----------
    lags
        Those of the autocovariances.
    offset
        A constant that is added to the squares.

    Returns
    -------
    Auxiliary
        For the ``auxiliary`` of a block.
    """
    if not 0 <= offset < np.inf:
        raise InputError(f"log_square_statistics: offset must be zero or positive, not {offset!r}.")
    return _LogSquares(Moments(1) + Autocovariances(lags), float(offset))


class _LogSquares(Auxiliary):
    """Not a ``Transform``: this one serves NumPy and numba from the same line, with nothing to compile."""

    time_use = "spells"

    def __init__(self, inner: Auxiliary, offset: float) -> None:
        self.inner = inner
        self.offset = offset

    def bind(self, layout: Layout, example: Array) -> Statistics:
        offset = self.offset
        if not offset and (example == 0).any():
            raise InputError(
                f"{int((example == 0).sum())} returns are exactly zero, so their log square is infinite. Subtract the "
                "mean, or pass offset=."
            )
        inner = self.inner.bind(layout, np.log(example**2 + offset))
        graph, native = inner.graph, inner.native
        assert graph is not None and native is not None

        def after(statistics: Callable[[Any], Any]) -> Callable[[Any], Any]:
            return lambda data: statistics(np.log(data**2 + offset))

        resampled = after(inner._resampled) if inner._resampled else None
        return replace(
            inner,
            batch=after(inner.batch),
            graph=after(graph),
            native=lambda: strict_jit(after(native())),
            _resampled=resampled,
        )
