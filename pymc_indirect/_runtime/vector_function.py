"""A costly function's arguments, split into the parameters that vary and the context that does not."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._typing import Array

# Threaded linear algebra, or another machine, may round differently: by so much of a value, or of the largest.
_RELATIVE_ROUNDING = 1e-7
_ABSOLUTE_ROUNDING = 1e-13


class VectorFunction:
    """``compute(*arguments)`` as a function of flat parameter vectors, in the context of the latest arguments.

    ``varying`` are the positions of the parameters among the arguments.
    """

    def __init__(self, compute: Callable[..., Array], varying: Sequence[int]) -> None:
        self.compute = compute
        self.varying = list(varying)
        self.context = np.nan
        self._arguments: list[Any] = []
        self._fixed: list[int] = []

    def split(self, arguments: Sequence[Any]) -> Array:
        """The parameters. ``context`` becomes the checksum of the other arguments."""
        # The shocks may be large, so they are read again only if they are another array.
        if not self._arguments or any(arguments[i] is not self._arguments[i] for i in self._fixed):
            self._fixed = [i for i in range(len(arguments)) if i not in self.varying]
            self.context = checksum([arguments[i] for i in self._fixed])
            self._arguments = list(arguments)
        return np.concatenate([np.empty(0), *(np.ravel(arguments[i]) for i in self.varying)], dtype=np.float64)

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

    def repeats(self, params: Array, value: Array) -> bool:
        """Whether a new call gives this flat value."""
        rounding = _ABSOLUTE_ROUNDING * np.abs(value).max()
        return bool(np.allclose(self(params[None])[0], value, rtol=_RELATIVE_ROUNDING, atol=rounding))
