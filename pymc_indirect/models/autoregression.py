"""Vector autoregressions, and the constraint that keeps them stationary."""

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError
from pymc_indirect.models import _panel_paths
from pymc_indirect.simulator import Simulator
from pymc_indirect.typing import Parameter, Tensor

_SQUARINGS = 30
"""A matrix to the power 2^30 vanishes or overflows, unless a root is within 1e-9 of the unit circle."""


def vector_autoregression(variables: int, periods: int, *, burn_in: int = 100) -> Simulator:
    """A simulator of (periods, variables) arrays, with the parameters ``coefficients`` and ``shock_root=None``.

    y[t] = A_1 y[t-1] + ... + A_p y[t-p] + shock_root e[t], with standard normal e. ``coefficients`` is
    [A_1 ... A_p], of shape (variables, p x variables). Paths start at zero, ``burn_in`` periods earlier.

    Parameters
    ----------
    variables
        The number of series.
    periods
        The number of periods in a data set.
    burn_in
        The number of periods that are simulated first and dropped.

    Returns
    -------
    Simulator
        Its data sets have a column for each series.
    """
    size = count(variables, "variables")
    burn_in = count(burn_in, "burn_in", 0)

    def simulate(shocks: Array, coefficients: Array, shock_root: Array | None = None) -> Array:
        if np.ndim(coefficients) != 2 or len(coefficients) != size or coefficients.shape[1] % size:
            raise InputError(f"A VAR's coefficients need shape ({size}, lags x {size}), not {np.shape(coefficients)}.")
        return _panel_paths.autoregression(
            shocks if shock_root is None else shocks @ shock_root.T, coefficients, burn_in
        )

    return Simulator(simulate, shocks=(count(periods, "periods") + burn_in, size), vectorized=True)


def stationarity(coefficients: Parameter) -> Tensor:
    """Zero where the VAR with these coefficients is stationary, and -inf elsewhere. Put it in a ``pm.Potential``.

    Parameters
    ----------
    coefficients
        The matrices [A_1 ... A_p], side by side.

    Returns
    -------
    TensorVariable
        A scalar.
    """
    coefficients = pt.as_tensor(coefficients)
    size, width = coefficients.shape[0], coefficients.shape[1]
    power = pt.concatenate([coefficients, pt.eye(width - size, width)])
    # Unlike eigenvalues, powers of the companion matrix run on every backend.
    for _ in range(_SQUARINGS):
        power = power @ power
    return pt.switch(pt.abs(power).sum() < 1, 0.0, -np.inf).astype("float64")
