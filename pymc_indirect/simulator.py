"""A user's simulator, and the fixed randomness it runs on."""

import copy
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_indirect._messages import plural
from pymc_indirect._runtime.replications import ShockRule, draw_noise, run_replications
from pymc_indirect._runtime.solutions import Solutions, SolvedOnce
from pymc_indirect._typing import Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.errors import InputError

__all__ = ["Simulator"]

_MOST_SHOCK_DIMENSIONS = 32
"""More numbers than this cannot be a shape, so the user has passed the shocks themselves."""


class Simulator:
    """A function from parameters and randomness to one data set.

    Parameters
    ----------
    fn
        ``fn(shocks, *params)``, or ``fn(rng, *params)`` if ``shocks`` is None. It may be written with NumPy,
        numba or PyTensor, and returns an array, a Series or a DataFrame shaped like the observed data. To
        report a failure, return NaN. As with ``pm.Simulator``, a further argument named ``size`` receives
        the shape to return.
    shocks
        The shape of one replication's standard normal shocks, or a function of a Generator that draws one
        replication's shocks: an array, or a tuple or dict of arrays. With None, ``fn`` gets a Generator that
        restarts at every evaluation.
    vectorized
        Whether ``fn`` simulates all replications in one call, with replications on the leading axis of its
        shocks and of its result.
    jacobian
        Called like ``fn``. It returns the derivative of the data set, with the elements of all parameters
        on a further last axis; or a tuple with one derivative a parameter, and None for constants.
    symbolic
        Whether ``fn`` builds a PyTensor graph. By default it does if it returns a tensor when given arrays.
    columns, index
        The labels of a data set's columns and rows, for a function that returns plain arrays. They are checked against
        the observed data's.
    solve
        For a model that must be solved before it is simulated: ``solve(*params)`` runs once for each parameter value,
        and then ``fn(shocks, solution)`` for each replication. It returns anything, or None where there is no solution.

    Examples
    --------
    >>> simulator = pmi.Simulator(lambda shocks, mean, sd: mean + sd * shocks, shocks=100)
    >>> simulator.simulate(1.0, 2.0, random_seed=0).shape
    (100,)
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        shocks: int | Sequence[int] | Callable[[np.random.Generator], Any] | None = None,
        vectorized: bool = False,
        jacobian: Callable[..., Any] | None = None,
        symbolic: bool | None = None,
        columns: Sequence[str] | None = None,
        index: pd.Index | None = None,
        solve: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Simulator: fn must be a function, not {type(fn).__name__}.")
        if jacobian is not None and not callable(jacobian):
            raise InputError(f"Simulator: jacobian must be a function, not {type(jacobian).__name__}.")
        if solve is not None and not callable(solve):
            raise InputError(f"Simulator: solve must be a function, not {type(solve).__name__}.")
        if solve is not None and symbolic:
            raise InputError("Simulator: a PyTensor simulator takes no solve. Put the solution into its graph.")
        if shocks is not None and not callable(shocks):
            if np.ndim(shocks) > 1 or np.size(shocks) > _MOST_SHOCK_DIMENSIONS:
                raise InputError(
                    "Simulator: shocks is the shape of one replication's shocks, such as (500, 2), or a "
                    "function of a Generator. The library draws the shocks themselves."
                )
            sizes = np.atleast_1d(shocks).tolist()
            shocks = tuple(count(size, "Simulator: each size in shocks") for size in sizes)
        if symbolic and shocks is None:
            raise InputError("Simulator: a PyTensor simulator needs pre-drawn shocks. Pass shocks=.")
        self.fn = fn
        self.solve = solve
        self.shocks: ShockRule = shocks
        self.jacobian = jacobian
        self.vectorized = bool(vectorized)
        self.symbolic = symbolic
        self.columns = None if columns is None else list(columns)
        self.index = index

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", repr(self.fn))
        return f"Simulator({name}, shocks={self.shocks!r}, vectorized={self.vectorized})"

    def simulate(self, *params: ArrayLike, random_seed: Seed = None) -> Any:
        """One data set at the given parameter values, on fresh randomness, in the form that ``fn`` returns.

        Parameters
        ----------
        *params
            The values of the parameters, in the function's order.
        random_seed
            A seed or a NumPy generator, which makes the result repeatable.

        Returns
        -------
        object
            What the function returns.
        """
        noise = draw_noise(self.shocks, np.random.SeedSequence(integer_seed(random_seed)), 1)
        result = run_replications(solving_once(self).fn, self.vectorized, noise, 1, params)
        if isinstance(result, float):  # a failure
            return result
        result = result[0]
        return result.eval() if hasattr(result, "owner") else result


class RowwiseSimulator(Simulator):
    """A vectorized simulator that also takes each scalar parameter as a vector, with one value a replication.

    A reference table can then simulate many draws in one call.
    """


def solving_once(simulator: Simulator) -> Simulator:
    """The same simulator as one function of the parameters, with a memory of solutions of its own."""
    if simulator.solve is None:
        return simulator
    solutions = Solutions(simulator.solve)
    joined = copy.copy(simulator)
    joined.fn = SolvedOnce(simulator.fn, solutions)
    joined.jacobian = None if simulator.jacobian is None else SolvedOnce(simulator.jacobian, solutions)
    joined.solve = None
    return joined


def takes_size(simulator: Simulator, parameter_count: int, label: str) -> bool:
    """Check that the function takes so many parameters, and say whether it also takes ``size``."""
    try:
        signature = inspect.signature(getattr(simulator.fn, "py_func", simulator.fn))
    except (TypeError, ValueError):
        return False
    arguments = [None] * (1 + parameter_count)
    size = signature.parameters.get("size")
    if simulator.shocks is None and size is not None and size.default in (None, size.empty):
        with suppress(TypeError):  # it may be a parameter that happens to be called size
            signature.bind(*arguments, size=None)
            return True
    try:
        signature.bind(*arguments)
    except TypeError as error:
        first = "rng" if simulator.shocks is None else "shocks"
        raise InputError(
            f"{label}: the simulator's signature is {signature}, but it is called with {first} and then "
            f"{parameter_count} {plural(parameter_count, 'parameter')} ({error}). Pass one parameter for each argument "
            f"after {first}, in order."
        ) from None
    return False
