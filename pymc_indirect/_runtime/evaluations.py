"""The one place through which users' simulators are called, and where those calls are counted.

It has two levels. :class:`Evaluations` sees each call of one user's function: it counts the call, reports an exception
with the parameter values, and turns a result that is not finite into a counted failure. :class:`Batches` sees the
batches of points that a first step, a fit, a sampler or a check asks for, and shares them among workers.

Two kinds of simulator become part of a compiled graph and are not seen there: one written in PyTensor, and one written
in numba under PyTensor's numba linker. A failure of the second is repeated in Python, so that it is still reported.
"""

import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect._messages import describe_point, inform
from pymc_indirect._runtime.progress import Report, report_nothing
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._typing import Array
from pymc_indirect.errors import IndirectError, InputError, UserFunctionError

Result = TypeVar("Result")


def call_user(function: Callable[[], Result], label: str, names: Sequence[str], params: Sequence[Any]) -> Result:
    """Run user code without floating-point warnings.

    If it raises, so does this: a ``UserFunctionError`` that starts with ``label`` and gives the values ``params`` of
    the parameters ``names``.
    """
    try:
        with np.errstate(all="ignore"):
            return function()
    except IndirectError:
        raise
    except Exception as error:
        raise UserFunctionError(
            f"{label}: your function raised {type(error).__name__} at {describe_point(names, params)}: "
            f"{error}\nIf the model has no solution there, return NaN or narrow the priors."
        ) from error


class SharedCount:
    """A count that forked workers share with their parent. A pickled copy starts from zero."""

    def __init__(self) -> None:
        self._cell = memoryview(mmap.mmap(-1, np.dtype(np.int64).itemsize)).cast("q")

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SharedCount, ()

    def __int__(self) -> int:
        return self._cell[0]

    def add(self, count: int = 1) -> None:
        self._cell[0] += count


class Evaluations:
    """The calls of one user's function by one block or table.

    Attributes
    ----------
    simulations
        How often a simulator has been run on a batch of replications.
    failures
        How many evaluations gave no finite result.
    last_error
        The latest exception from the user's code, kept because nutpie reports only that something was raised.
    """

    def __init__(self, label: str, parameter_names: Sequence[str]) -> None:
        self.label = label
        self.parameter_names = list(parameter_names)
        self.simulations = SharedCount()
        self.failures = SharedCount()
        self.last_error: UserFunctionError | None = None

    def simulate(self, simulator: Callable[..., Result], *arguments: Any, batches: int = 1) -> Result:
        """``simulator(*arguments)``, which runs the user's simulator on so many ``batches`` of replications."""
        self.simulations.add(batches)
        return simulator(*arguments)

    def guarded(self, function: Callable[[], Result], params: Sequence[Any]) -> Result:
        """``function()``, which runs user code at ``params``, as in :func:`call_user`."""
        try:
            return call_user(function, self.label, self.parameter_names, params)
        except UserFunctionError as error:
            self.last_error = error
            raise

    def value(self, function: Callable[[], ArrayLike], params: Sequence[Any], shape: tuple[int, ...]) -> Array:
        """``function()`` as a float array of ``shape``; all NaN, and counted, if any of it is not finite."""
        # A diverging trajectory can hand over NaN, which is no fault of the user's function.
        if any(np.isnan(param).any() for param in params):
            return self._failure(params, shape)
        result = np.array(self.guarded(function, params), dtype=np.float64)
        if not np.isfinite(result).all():
            return self._failure(params, shape)
        if result.shape != shape:
            raise InputError(
                f"{self.label}: the result has shape {result.shape} at "
                f"{describe_point(self.parameter_names, params)}, but it must always have shape {shape}."
            )
        return result

    def _failure(self, params: Sequence[Any], shape: tuple[int, ...]) -> Array:
        self.failures.add()
        if int(self.failures) == 1:
            inform(
                f"{self.label}: no finite result at {describe_point(self.parameter_names, params)}. Such points get "
                "zero density; the block's .failures counts them."
            )
        return np.full(shape, np.nan)


@dataclass
class Counts:
    """The points that one search or sampler has evaluated, and those among them that failed."""

    evaluations: int = 0
    failures: int = 0

    def add(self, evaluations: int, failures: int = 0) -> None:
        self.evaluations += int(evaluations)
        self.failures += int(failures)


class Batches:
    """Evaluates a function on batches of points, here or on workers, and counts them. A failure is a row of NaN."""

    def __init__(self, function: Callable[[Array], Array], counts: Counts | None = None) -> None:
        self.function = function
        self.counts = counts or Counts()
        self._spreading: Spreading | None = None

    def __call__(self, points: Array) -> Array:
        values = (self._spreading or self.function)(points)
        self.counts.add(len(points), np.isnan(values[:, 0]).sum())
        return values

    @contextmanager
    def on_workers(self, workers: Workers, expected: int, report: Report = report_nothing) -> Iterator[Spreading]:
        """Share batches among ``workers``, once their cost and the ``expected`` number of points justify it."""
        before = self._spreading
        self._spreading = Spreading(workers, expected, report)
        try:
            yield self._spreading
        finally:
            self._spreading = before

    def keep_local(self) -> None:
        """For a forked copy, which must not use its parent's workers."""
        self._spreading = None
