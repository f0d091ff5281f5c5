"""A model that is solved once for each parameter value, and then simulated many times."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

# Earlier solutions are kept up to this many, and this many bytes.
_MOST_KEPT = 2000
_MOST_BYTES = 128 * 2**20

_EXTRAS = ("size", "exogenous")
"""Arguments that are passed by name, to whichever of the two functions has them."""


_solved_anew: ContextVar[set[bytes] | None] = ContextVar("solved_anew", default=None)


@contextmanager
def solved_anew() -> Iterator[None]:
    """For a call that checks whether a function has changed, which a remembered solution would hide."""
    token = _solved_anew.set(set())
    try:
        yield
    finally:
        _solved_anew.reset(token)


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return inspect.signature(lambda *arguments: None)


class Solutions:
    """The latest solution, and pickles of earlier ones.

    A solver may fill and return the same object each time, so only a copy of an earlier solution is still that
    solution.
    """

    def __init__(self, solve: Callable[..., Any]) -> None:
        self.solve = solve
        self.forget()

    def forget(self) -> None:
        self._latest: tuple[bytes, Any] | None = None
        self._earlier: OrderedDict[bytes, bytes] = OrderedDict()
        self._bytes = 0
        self._keeps_earlier = True

    def __getstate__(self) -> dict[str, Any]:
        # A worker that simulates the covariance needs the latest solution, and no other.
        latest = {key: pickled for key, pickled in self._earlier.items() if self._latest and key == self._latest[0]}
        return {
            **vars(self),
            "_latest": None,
            "_earlier": OrderedDict(latest),
            "_bytes": sum(map(len, latest.values())),
        }

    def __call__(self, params: Sequence[Any], extras: Mapping[str, Any]) -> Any:
        key = b"".join(np.asarray(value, dtype=np.float64).tobytes() for value in [*params, *extras.values()])
        if (renewed := _solved_anew.get()) is not None and key not in renewed:
            renewed.add(key)
            self._latest = None
            self._bytes -= len(self._earlier.pop(key, b""))
        latest = self._latest  # read once, since another thread may replace it
        if latest is not None and latest[0] == key:
            return latest[1]
        if (pickled := self._earlier.get(key)) is not None:
            solution = cloudpickle.loads(pickled)
        else:
            self._latest = None
            solution = self.solve(*params, **extras)
            self._keep(key, solution)
        self._latest = key, solution
        return solution

    def _keep(self, key: bytes, solution: Any) -> None:
        if not self._keeps_earlier:
            return
        self._keeps_earlier = False
        with suppress(Exception):  # it cannot be pickled
            self._earlier[key] = cloudpickle.dumps(solution)
            self._bytes += len(self._earlier[key])
            self._keeps_earlier = len(self._earlier[key]) <= _MOST_BYTES
        while len(self._earlier) > _MOST_KEPT or self._bytes > _MOST_BYTES:
            self._bytes -= len(self._earlier.popitem(last=False)[1])


class SolvedOnce:
    """``fn(noise, solve(*params))`` as a function of the noise and the parameters."""

    def __init__(self, fn: Callable[..., Any], solutions: Solutions) -> None:
        self.fn = fn
        self.solutions = solutions
        of_solve = _signature(solutions.solve).parameters
        of_fn = list(_signature(fn).parameters)[2:]
        self._for_solve = {"exogenous"} & set(of_solve)
        self._for_fn = set(_EXTRAS) & set(of_fn)

        # The checks on a simulator read its signature.
        kinds = inspect.Parameter
        params = [
            one for name, one in of_solve.items() if name not in self._for_solve and one.kind != kinds.VAR_KEYWORD
        ]
        names = sorted((self._for_solve | self._for_fn) - {one.name for one in params})
        extras = [kinds(name, kinds.KEYWORD_ONLY, default=None) for name in names]
        self.__signature__ = inspect.Signature([kinds("randomness", kinds.POSITIONAL_ONLY), *params, *extras])

    def __call__(self, noise: Any, *params: Any, **extras: Any) -> Any:
        solution = self.solutions(params, {name: extras[name] for name in self._for_solve & extras.keys()})
        if solution is None or (isinstance(solution, float) and not np.isfinite(solution)):
            return np.nan
        return self.fn(noise, solution, **{name: extras[name] for name in self._for_fn & extras.keys()})


def users_functions(functions: Iterable[Any]) -> Iterator[Any]:
    """The functions themselves, out of any wrappers."""
    for function in functions:
        while isinstance(function, partial):
            function = function.func
        if isinstance(function, SolvedOnce):
            yield from users_functions([function.fn, function.solutions.solve])
        else:
            yield getattr(function, "py_func", function)
