"""A user's simulator, and the fixed randomness it runs on."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_indirect._typing import Array, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.errors import InputError

__all__ = ["Simulator"]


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
    """

    _takes_parameter_rows = False
    """Whether ``fn`` also accepts each scalar parameter as a vector, with one value a replication."""

    _columns: list[str] | None = None
    """The names of the columns that a vectorized ``fn`` returns, where they are known."""

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        shocks: int | Sequence[int] | Callable[[np.random.Generator], Any] | None = None,
        vectorized: bool = False,
        jacobian: Callable[..., Any] | None = None,
        symbolic: bool | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Simulator: fn must be a function, not {type(fn).__name__}.")
        if jacobian is not None and not callable(jacobian):
            raise InputError(f"Simulator: jacobian must be a function, not {type(jacobian).__name__}.")
        if shocks is not None and not callable(shocks):
            if np.ndim(shocks) > 1 or np.size(shocks) > 32:
                raise InputError(
                    "Simulator: shocks is the shape of one replication's shocks, such as (500, 2), or a "
                    "function of a Generator. The library draws the shocks themselves."
                )
            sizes = np.atleast_1d(shocks).tolist()
            shocks = tuple(count(size, "Simulator: each size in shocks") for size in sizes)
        if symbolic and shocks is None:
            raise InputError("Simulator: a PyTensor simulator needs pre-drawn shocks. Pass shocks=.")
        self.fn, self.shocks, self.jacobian = fn, shocks, jacobian
        self.vectorized, self.symbolic = bool(vectorized), symbolic

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", repr(self.fn))
        return f"Simulator({name}, shocks={self.shocks!r}, vectorized={self.vectorized})"

    def simulate(self, *params: Any, random_seed: Seed = None) -> Any:
        """One data set at the given parameter values, on fresh randomness."""
        noise = self._draw(np.random.SeedSequence(integer_seed(random_seed)), 1)
        result = self._call(self.fn, noise, 1, params, None)[0]
        return result.eval() if hasattr(result, "owner") else result

    def _draw(self, seed: np.random.SeedSequence | np.random.Generator, replications: int) -> Any:
        """The randomness of a batch: shocks with a leading axis, or the seed that restarts the Generators."""
        if self.shocks is None:
            return seed
        rng = np.random.default_rng(seed)
        if not callable(self.shocks):
            return rng.standard_normal((replications, *self.shocks))
        draws = [self.shocks(rng) for _ in range(replications)]
        try:
            if isinstance(draws[0], dict):
                return {key: np.stack([draw[key] for draw in draws]) for key in draws[0]}
            if isinstance(draws[0], tuple):
                return tuple(np.stack(parts) for parts in zip(*draws, strict=True))
            return np.stack(draws)
        except ValueError as error:
            raise InputError("Simulator: the shocks function must return the same shape each time.") from error

    def _call(self, fn: Any, noise: Any, replications: int, params: Sequence[Any], size: tuple[int, ...] | None) -> Any:
        """``fn`` on every replication: a list, or whatever a vectorized function returns."""
        if self.vectorized:
            extra = {} if size is None else {"size": (replications, *size)}
            return fn(_replication(noise, None), *_copies(params), **extra)
        extra = {} if size is None else {"size": size}
        return [_own(fn(_replication(noise, s), *_copies(params), **extra)) for s in range(replications)]

    def _wants_size(self, count: int, label: str) -> bool:
        """Check that ``fn`` takes ``count`` parameters, and say whether it also takes ``size``."""
        try:
            signature = inspect.signature(getattr(self.fn, "py_func", self.fn))
        except (TypeError, ValueError):
            return False
        given = [None] * (1 + count)
        size = signature.parameters.get("size")
        wants = self.shocks is None and size is not None and size.default in (None, size.empty)
        for extra in ({"size": None}, {}) if wants else ({},):
            try:
                signature.bind(*given, **extra)
                return bool(extra)
            except TypeError as error:
                reason = error
        first = "rng" if self.shocks is None else "shocks"
        raise InputError(
            f"{label}: the simulator's signature is {signature}, but it is called with {first} and then "
            f"{count} parameter{'s' * (count != 1)} ({reason}). Pass one parameter for each argument after "
            f"{first}, in order."
        )


def _replication(noise: Any, s: int | None) -> Any:
    """Randomness for replication ``s``, or for all. It is a copy, so a simulator may work in place."""
    if isinstance(noise, np.ndarray):
        return noise.copy() if s is None else noise[s].copy()
    if isinstance(noise, np.random.SeedSequence):
        # A stream for each replication: one that takes more numbers at other parameters shifts no other.
        return np.random.default_rng(np.random.SeedSequence(noise.entropy, spawn_key=(*noise.spawn_key, s or 0)))
    if isinstance(noise, np.random.Generator):
        return noise
    if isinstance(noise, dict):
        return {key: _replication(part, s) for key, part in noise.items()}
    return tuple(_replication(part, s) for part in noise)


def _copies(params: Sequence[Any]) -> list[Any]:
    return [value.copy() if isinstance(value, np.ndarray) else value for value in params]


def _own(result: Any) -> Array:
    """Guard against a simulator that fills and returns the same buffer each time."""
    return result.copy() if isinstance(result, np.ndarray) or hasattr(result, "iloc") else result
