"""The one place through which users' simulators are called, and where those calls are counted.

It has two levels. :class:`Evaluations` sees each call of one user's function: it counts the call, reports an exception
with the parameter values, and turns a result that is not finite into a counted failure. :class:`Batches` sees the
batches of points that a first step, a fit, a sampler or a check asks for, and shares them among workers.

Two kinds of simulator become part of a compiled graph and are not seen there: one written in PyTensor, and one written
in numba under PyTensor's numba linker. A failure of the second is repeated in Python, so that it is still reported.
"""

import mmap
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect._messages import describe_point, inform, warn
from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.progress import Report, report_nothing
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._typing import Array
from pymc_indirect.data._labels import LabelError
from pymc_indirect.errors import IndirectError, InputError, UserFunctionError

Result = TypeVar("Result")

# The batches that are kept for an interrupted search. A search's own are small.
_RECENT_BATCHES = 2000
_LARGEST_RECENT_BATCH = 500


def call_user(function: Callable[[], Result], label: str, names: Sequence[str], params: Sequence[Any]) -> Result:
    """Run user code without floating-point warnings.

    If it raises, so does this: a ``UserFunctionError`` that starts with ``label`` and gives the values ``params`` of
    the parameters ``names``.

    Parameters
    ----------
    function
        A call without arguments.
    label
        The words with which error messages start.
    names
        The names of the parameters.
    params
        The values of the parameters.

    Returns
    -------
    object
        What the call returns.
    """
    try:
        with np.errstate(all="ignore"):
            return function()
    except LabelError as error:
        place = f"\nThis happened at {describe_point(names, params)}." if names else ""
        raise InputError(f"{error}{place}") from None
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
        result = self.checked(function, params, shape)
        if result.size and np.isnan(result.flat[0]):
            self.count_failure(params)
        return result

    def checked(self, function: Callable[[], ArrayLike], params: Sequence[Any], shape: tuple[int, ...]) -> Array:
        """The same without counting."""
        # A diverging trajectory can hand over NaN, which is no fault of the user's function.
        if any(np.isnan(param).any() for param in params):
            return np.full(shape, np.nan)
        result = np.array(self.guarded(function, params), dtype=np.float64)
        if not np.isfinite(result).all():
            return np.full(shape, np.nan)
        if result.shape != shape:
            raise InputError(
                f"{self.label}: the result has shape {result.shape} at "
                f"{describe_point(self.parameter_names, params)}, but it must always have shape {shape}."
            )
        return result

    def count_failure(self, params: Sequence[Any], lost: Lost | None = None) -> None:
        self.failures.add()
        if lost is not None:
            warn_of_loss(self.label, describe_point(self.parameter_names, params), lost)
        elif int(self.failures) == 1:
            inform(
                f"{self.label}: no finite result at {describe_point(self.parameter_names, params)}. Such points "
                "get zero density; the block's .failures counts them."
            )


def warn_of_loss(label: str, place: str, lost: Lost) -> None:
    warn(f"{label}: your function {lost.reason} at {place}. That evaluation counts as a failure.")


@dataclass
class Counts:
    """The points that one search or sampler has evaluated, and those among them that failed."""

    evaluations: int = 0
    failures: int = 0

    def add(self, evaluations: int, failures: int = 0) -> None:
        self.evaluations += int(evaluations)
        self.failures += int(failures)


class Batches:
    """Evaluates a function on batches of points, here or on workers, and counts them.

    Results have ``width`` columns, and a failure is a row of NaN. ``describe`` puts a point into words.

    Attributes
    ----------
    recent
        The latest batches with their results, from which an interrupted search takes its best point.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        width: int,
        describe: Callable[[Array], str] = str,
        counts: Counts | None = None,
    ) -> None:
        self.function = function
        self.counts = counts or Counts()
        self.recent: deque[tuple[Array, Array]] = deque(maxlen=_RECENT_BATCHES)
        self._width = width
        self._describe = describe
        self._spreading: Spreading | None = None

    def __call__(self, points: Array) -> Array:
        values = self.function(points) if self._spreading is None else self._spread(self._spreading, points)
        self.counts.add(len(points), np.isnan(values[:, 0]).sum())
        if len(points) <= _LARGEST_RECENT_BATCH:
            self.recent.append((points, values))
        return values

    def _spread(self, spreading: Spreading, points: Array) -> Array:
        values = np.full((len(points), self._width), np.nan)
        for rows, result, _ in spreading.as_completed(points):
            if isinstance(result, Lost):
                warn_of_loss("A worker was lost", self._describe(points[rows[0]]), result)
            else:
                values[rows] = result
        return values

    @contextmanager
    def on_workers(
        self, expected: int, n_jobs: int | None = None, report: Report = report_nothing
    ) -> Iterator[Spreading]:
        """Share batches among workers, once their cost and the ``expected`` number of points justify it."""
        before = self._spreading
        try:
            with Spreading(self.function, expected, n_jobs=n_jobs, report=report) as self._spreading:
                yield self._spreading
        finally:
            self._spreading = before

    def keep_local(self) -> None:
        """For a forked copy, which must not use its parent's workers."""
        self._spreading = None
