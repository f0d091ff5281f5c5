"""Where a model's priors allow its parameters to be, in a form that a ``Fit`` can keep without the model."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass

import cloudpickle
import numpy as np

from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space, Splitter
from pymc_indirect._graph.state import cached
from pymc_indirect._typing import Array

_ROUND_TRIP_TOLERANCE = 1e-9
"""A point that its transforms and their inverses restore to this share of the largest value meets the constraint."""


@dataclass(frozen=True, repr=False, eq=False)
class Support:
    """For the parameters' own values, in the order of ``Fit.params``."""

    lower: Array
    upper: Array
    spread: Array
    """The spread of each prior; NaN where it is not known."""
    constraint: bytes | None = None
    """A pickled test of the constraints that are no bounds, such as a simplex or an ordering. It is opened only when
    it is needed, so a ``Fit`` loads under any version of PyTensor."""

    @classmethod
    def unbounded(cls, size: int) -> "Support":
        return cls(np.full(size, -np.inf), np.full(size, np.inf), np.full(size, np.nan))

    @classmethod
    def of(cls, space: Space) -> "Support":
        if not space.transformed.any():
            return cls(space.box.lower, space.box.upper, space.box.scale)
        test: _RoundTrip = cached(space.model, (space, "round trip"), lambda: _RoundTrip(space))
        support = cls.unbounded(len(space.labels))
        for rv, span in zip(space.rvs, test.spans, strict=True):
            if not space.transforms[rv]:
                support.lower[span] = space.box.lower[space.slices[rv]]
                support.upper[span] = space.box.upper[space.slices[rv]]
                support.spread[span] = space.box.scale[space.slices[rv]]
        return cls(support.lower, support.upper, support.spread, cloudpickle.dumps(test))

    def constraint_test(self) -> Callable[[Array], bool] | None:
        return None if self.constraint is None else pickle.loads(self.constraint)


class _RoundTrip:
    """Tells whether values meet their constraints: only then does a transform have a finite, invertible image."""

    def __init__(self, space: Space) -> None:
        shapes = [np.shape(value) for value in space.function(space.rvs)(space.initial_point)]
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes]).tolist()
        self.spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self._split = Splitter(list(zip(self.spans, shapes, [rv.dtype for rv in space.rvs], strict=True)))
        restored = []
        for rv in space.rvs:
            transform, arguments = space.transforms[rv], rv.owner.inputs
            restored.append(transform.backward(transform.forward(rv, *arguments), *arguments) if transform else rv)
        self._restore = Evaluator(space.rvs, restored)

    def __call__(self, values: Array) -> bool:
        restored = np.concatenate([np.ravel(part) for part in self._restore(*self._split(values))])
        return bool(np.allclose(restored, values, rtol=0, atol=_ROUND_TRIP_TOLERANCE * np.abs(values).max()))
