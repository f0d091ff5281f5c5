"""A costly function's arguments, split into the parameters that vary and the context that does not."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._runtime.solutions import solved_anew
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._runtime.tolerance import LAST_DIGITS, STANDARD_ERRORS, agree_to_rounding
from pymc_indirect._typing import Array


class VectorFunction:
    """``compute(*arguments)`` as a function of flat parameter vectors, in the context of the latest arguments.

    ``varying`` are the positions of the parameters among the arguments.

    Attributes
    ----------
    names
        Of the elements of its result, once a block has given them.
    yardstick
        From parameters and two results there, to their difference in standard errors. A block gives it too.
    repeats
        How many calls have only repeated an evaluation.
    """

    def __init__(self, compute: Callable[..., Array], varying: Sequence[int]) -> None:
        self.compute = compute
        self.varying = list(varying)
        self.context = np.nan
        self.names: list[str] | None = None
        self.yardstick: Callable[[Array, Array, Array], float] | None = None
        self.repeats = 0
        self._arguments: list[Any] = []
        self._fixed: list[int] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "yardstick": None}  # it holds a model

    def split(self, arguments: Sequence[Any]) -> Array:
        """The parameters. ``context`` becomes the checksum of the other arguments."""
        if not self._arguments:
            self._fixed = [i for i in range(len(arguments)) if i not in self.varying]
            self.context = checksum([arguments[i] for i in self._fixed])
        elif self._fixed:
            self.enter([arguments[i] for i in self._fixed])
        self._arguments = list(arguments)
        return np.concatenate([np.empty(0), *(np.ravel(arguments[i]) for i in self.varying)], dtype=np.float64)

    def enter(self, others: Sequence[Any]) -> None:
        """Make these arguments, which are all but the parameters, the context."""
        # The shocks may be large, so they are read again only if they are another array.
        if any(value is not self._arguments[i] for i, value in zip(self._fixed, others, strict=True)):
            self.context = checksum(others)
            for i, value in zip(self._fixed, others, strict=True):
                self._arguments[i] = value

    def reread(self) -> None:
        """For arguments that may have been changed in place."""
        self._arguments = [np.asarray(value).view() for value in self._arguments]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(np.size(self._arguments[i]) for i in self.varying)

    def arguments(self, params: Array) -> list[Any]:
        """The inverse of :meth:`split`."""
        arguments = list(self._arguments)
        start = 0
        for i in self.varying:
            like = np.asarray(arguments[i])
            arguments[i] = params[start : start + like.size].reshape(like.shape).astype(like.dtype)
            start += like.size
        return arguments

    def __call__(self, rows: Array) -> Array:
        return np.array([self.compute(*self.arguments(params)).ravel() for params in rows])

    def repeat(self, params: Array) -> Array:
        """The flat result of a new call in this process."""
        self.repeats += 1
        with one_blas_thread(), solved_anew():
            return self(params[None])[0]

    def agree(self, params: Array, known: Array, new: Array) -> bool:
        """Whether two flat results at these parameters count as the same."""
        if agree_to_rounding(known, new, LAST_DIGITS):
            return True
        if np.isnan(known).any() or np.isnan(new).any():
            return False
        distance = np.nan if self.yardstick is None else self.yardstick(params, known, new)
        return agree_to_rounding(known, new) if np.isnan(distance) else distance <= STANDARD_ERRORS
