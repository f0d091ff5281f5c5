"""A model's free variables as one flat vector.

A variable with constant bounds keeps its own units, so that an optimiser can approach a bound and a standard
error means what it says. Any other constraint (a simplex, an ordering, bounds that depend on a parameter) is
removed by the variable's PyMC transform.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_indirect._graph.editing import is_float, rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.named_dims import has_dims, lowered, with_dims_of
from pymc_indirect._graph.parameters import constant_bounds, element_labels, transform_of
from pymc_indirect._graph.prior import PriorSampler
from pymc_indirect._graph.rewriting import stabilized
from pymc_indirect._graph.state import cached
from pymc_indirect._internals import make_initial_point_expression, replace_rvs_by_values, transformed_conditional_logp
from pymc_indirect._messages import quoted
from pymc_indirect._numerics.bounds import Box, Unconstrained
from pymc_indirect._numerics.constants import NORMAL_IQR
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model, Tensor

_PRIOR_SAMPLE_SIZE = 2000
"""Enough draws to give each coordinate's spread to a few percent, and its 0.1% quantile roughly."""

_SCATTER = 2
"""The standard deviation, on the unconstrained scale, of the stand-in for a prior that cannot be drawn from."""


class Space:
    """Coordinates for some free variables, which must include their own parents. Use :meth:`of`.

    Attributes
    ----------
    size, slices, shapes
        The number of coordinates, and each variable's place and shape among them.
    inputs
        A tensor for each variable, in these coordinates.
    initial_point, prior_sample
        PyMC's initial point, and some prior draws.
    box, unconstrained
        The coordinates' bounds with the prior's spread, and the map from there to the real line.
    transformed, proper
        Masks of the coordinates whose variable is transformed, and whose prior can be drawn from.
    discrete
        The names of the discrete variables.
    """

    def __init__(self, model: Model, rvs: Sequence[Tensor]) -> None:
        self.model = model
        self.rvs = list(rvs)
        bounds = {rv: constant_bounds(model, rv) for rv in rvs}
        self.transforms = {rv: None if bounds[rv] else transform_of(model, rv) for rv in rvs}
        initial = make_initial_point_expression(
            free_rvs=self.rvs,
            rvs_to_transforms=self.transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        limits = [side for rv in rvs for side in bounds[rv] or (pt.constant(-np.inf), pt.constant(np.inf))]
        self._settings = Evaluator([], [*initial, *limits])
        self.shapes = [np.shape(value) for value in self._settings()[: len(rvs)]]
        self.inputs = [
            pt.tensor(rv.name, dtype=rv.dtype, shape=shape if self.transforms[rv] else rv.type.shape)
            for rv, shape in zip(rvs, self.shapes, strict=True)
        ]
        # PyMC substitutes only inputs for variables, and a variable with dims needs one with dims.
        self._named_inputs = [
            with_dims_of(rv, value).type() if has_dims(rv) else value
            for rv, value in zip(self.rvs, self.inputs, strict=True)
        ]
        edges = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)]).tolist()
        self.slices = {rv: slice(*span) for rv, span in zip(rvs, itertools.pairwise(edges), strict=True)}
        self.size: int = edges[-1]
        self.transformed = self.mask([rv for rv in rvs if self.transforms[rv]])
        self.discrete = [rv.name for rv in rvs if not is_float(rv)]
        self._parts = list(zip(self.slices.values(), self.shapes, [rv.dtype for rv in rvs], strict=True))
        self.prior = PriorSampler(self.rvs, self.transforms)
        self._signature = b""

    @classmethod
    def of(cls, model: Model, rvs: Sequence[Tensor] | None = None) -> "Space":
        """The cached space, brought up to date with the model's data."""
        model = model.root  # a nested model does not see its parent's terms
        rvs = model.free_RVs if rvs is None else rvs
        if not rvs:
            raise InputError("The model has no free parameter to estimate. Give at least one a prior.")
        initial_values = [id(model.rvs_to_initial_values.get(rv)) for rv in rvs]
        holder: list[Space] = cached(model, ("space", *rvs, *initial_values), list)  # so that it can be replaced
        if not holder or not holder[0]._update():
            holder[:] = [cls(model, rvs)]
            holder[0]._update()
        return holder[0]

    def _update(self) -> bool:
        """Re-read the start, bounds and prior scales. False if new data changed a shape."""
        values = self._settings()
        initial, limits = values[: len(self.rvs)], values[len(self.rvs) :]
        if [np.shape(value) for value in initial] != self.shapes:
            return False
        signature = b"".join(np.asarray(value).tobytes() for value in [*values, *self.prior.data()])
        if signature != self._signature:
            self.initial_point = self.pack(initial)
            lower, upper = self.pack(limits[::2]), self.pack(limits[1::2])
            self.unconstrained = Unconstrained(lower, upper)
            self.prior_sample, self.proper = self._draw(_PRIOR_SAMPLE_SIZE, np.random.default_rng(0))
            low, high = np.quantile(self.prior_sample, [0.25, 0.75], axis=0)
            scale = np.where(high > low, (high - low) / NORMAL_IQR, 1.0)
            self.box = Box(lower, upper, np.where(self.proper, scale, np.maximum(scale, np.abs(self.initial_point))))
            self._signature = signature
        return True

    def require_continuous(self, what: str) -> None:
        if self.discrete:
            raise InputError(
                f"{what} needs continuous parameters, but {quoted(self.discrete)} is discrete. Fix it with "
                "pm.do, or marginalise it."
            )

    def pack(self, values: Sequence[Any], batch: tuple[int, ...] = ()) -> Array:
        """The inverse of ``split``: one array for each variable, as flat points."""
        pairs = zip(values, self.shapes, strict=True)
        parts = [np.broadcast_to(value, batch + shape).reshape(*batch, -1) for value, shape in pairs]
        return np.concatenate(parts, axis=-1, dtype=np.float64)

    @cached_property
    def split(self) -> "Splitter":
        return Splitter(self._parts)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Prior draws. Variables that cannot be drawn, such as flat ones, scatter around their start."""
        return self._draw(count, rng)[0]

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        start = self.unconstrained.forward(self.initial_point)
        spread = np.where(self.unconstrained.unbounded, np.maximum(_SCATTER, np.abs(start)), _SCATTER)
        scattered = self.unconstrained.backward(start + spread * rng.standard_normal((count, self.size)))
        values, drawn = self.prior.draw(self.split(scattered), rng)
        points = self.pack(values, (count,))
        with np.errstate(all="ignore"):
            usable = np.isfinite(self.unconstrained.forward(points))
        proper = np.repeat(drawn, [part.stop - part.start for part in self.slices.values()])
        return np.where(usable, points, scattered), proper

    def substitute(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Graphs of the model's variables as graphs of ``inputs``."""
        values, transforms = self._values()
        return self._on_inputs(replace_rvs_by_values(list(outputs), rvs_to_values=values, rvs_to_transforms=transforms))

    def _values(self) -> tuple[dict[Tensor, Tensor], dict[Tensor, Any]]:
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        values = dict(zip(self.rvs, self._named_inputs, strict=True))
        return values | observed, self.transforms | dict.fromkeys(observed)

    def _on_inputs(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(self._named_inputs, self.inputs, strict=True)
        return lowered(rebuild(outputs, {named: with_dims_of(named, new) for named, new in pairs if named is not new}))

    def function(self, outputs: Sequence[Tensor], *, batched: bool = False) -> "PointFunction":
        """``outputs`` as a cached function of a point, or of a batch of points."""

        def build() -> PointFunction:
            evaluator = Evaluator(self.inputs, self.substitute(outputs))
            return PointFunction(evaluator.batched() if batched else evaluator, self.split)

        return cached(self.model, (self, batched, *outputs), build)

    def log_density_graph(self, rvs: Sequence[Tensor], potentials: Sequence[Tensor], jacobian: bool) -> Tensor:
        """The summed log density of ``rvs`` and ``potentials``, rewritten as PyMC would before taking a gradient."""

        def build() -> Tensor:
            values, transforms = self._values()
            terms = self.substitute(potentials) if potentials else []
            if rvs:
                densities = transformed_conditional_logp(
                    list(rvs), rvs_to_values=values, rvs_to_transforms=transforms, jacobian=jacobian
                )
                terms += self._on_inputs(densities)
            return stabilized([pt.add(pt.constant(0.0, dtype="float64"), *[term.sum() for term in terms])])[0]

        jacobian = jacobian and any(self.transforms.get(rv) for rv in rvs)
        return cached(self.model, (self, "density graph", jacobian, *rvs, *potentials), build)

    def log_density(self, rvs: Sequence[Tensor], potentials: Sequence[Tensor], jacobian: bool) -> "PointFunction":
        """That sum as a cached function of a batch of points."""

        def build() -> PointFunction:
            total = self.log_density_graph(rvs, potentials, jacobian)
            return PointFunction(Evaluator(self.inputs, [total]).batched(), self.split)

        jacobian = jacobian and any(self.transforms.get(rv) for rv in rvs)
        return cached(self.model, (self, "density", jacobian, *rvs, *potentials), build)

    def natural(self, points: Array) -> Array:
        """The flat values of the variables themselves at a batch of points."""
        if not any(self.transforms.values()):
            return points
        values = self.function(self.rvs, batched=True)(points)
        return np.concatenate([value.reshape(len(points), -1) for value in values], axis=1)

    def coordinates(self, values: Mapping[str, Array]) -> Array:
        """The points at which the variables take a batch of values, given by name."""
        arrays = [values[rv.name] for rv in self.rvs]
        return self.pack(self.prior.to_coordinates(arrays), (len(arrays[0]),))

    def from_natural(self, flat: Array) -> Array:
        """The inverse of :meth:`natural`, for one point."""
        edges = np.cumsum([int(np.prod(shape)) for shape in self._natural_shapes])[:-1]
        parts = zip(self.rvs, np.split(flat, edges), self._natural_shapes, strict=True)
        return self.coordinates({rv.name: part.reshape(1, *shape).astype(rv.dtype) for rv, part, shape in parts})[0]

    @cached_property
    def _natural_shapes(self) -> list[tuple[int, ...]]:
        if not any(self.transforms.values()):
            return self.shapes
        return [np.shape(value) for value in self.function(self.rvs)(self.initial_point)]

    @property
    def labels(self) -> list[str]:
        """Names of the columns of :meth:`natural`."""
        pairs = zip(self.rvs, self._natural_shapes, strict=True)
        return [label for rv, shape in pairs for label in element_labels(self.model, rv.name, shape)]

    def names(self, mask: Array) -> list[str]:
        """Names for the coordinates in ``mask``. A transformed variable is named as a whole."""
        labels: list[str] = []
        for rv, shape in zip(self.rvs, self.shapes, strict=True):
            whole = [rv.name] * int(np.prod(shape))
            labels += whole if self.transforms[rv] else element_labels(self.model, rv.name, shape)
        return list(dict.fromkeys(itertools.compress(labels, mask)))

    def boxed_positions(self) -> dict[str, int]:
        """The coordinates that are a parameter's own value, and so can be moved alone, by its label."""
        return dict(zip(self.names(~self.transformed), np.flatnonzero(~self.transformed).tolist(), strict=True))

    def reaching(self, outputs: Sequence[Tensor]) -> Array:
        """Marks the coordinates that ``outputs`` depend on, as opposed to those that only shape a prior."""

        def build() -> Array:
            reached = set(ancestors(self.substitute(outputs)))
            return self.mask([rv for rv, value in zip(self.rvs, self.inputs, strict=True) if value in reached])

        return cached(self.model, (self, "reaching", *outputs), build)

    def bounds_of(self, tensor: Tensor, size: int) -> tuple[Array, Array]:
        """Flat bounds of a tensor: its prior's if it is a free variable with fixed bounds, and otherwise none."""
        if tensor in self.slices and not self.transforms[tensor]:
            return self.box.lower[self.slices[tensor]], self.box.upper[self.slices[tensor]]
        return np.full(size, -np.inf), np.full(size, np.inf)

    def mask(self, rvs: Sequence[Tensor]) -> Array:
        mask = np.zeros(self.size, dtype=bool)
        for rv in rvs:
            mask[self.slices[rv]] = True
        return mask


class Splitter:
    """Cuts points into one array for each variable."""

    def __init__(self, parts: list[tuple[slice, tuple[int, ...], str]]) -> None:
        self._parts = parts

    def __call__(self, x: Array) -> list[Array]:
        batch = x.shape[:-1]
        return [np.asarray(x[..., at].reshape(batch + shape), dtype) for at, shape, dtype in self._parts]


class PointFunction:
    """A graph as a function of flat points. It holds no model, so it is cheap to send to workers."""

    def __init__(self, evaluator: Callable[..., list[Array]], split: Splitter) -> None:
        self._evaluator = evaluator
        self._split = split

    @cached_property
    def batched(self) -> "PointFunction":
        assert isinstance(self._evaluator, Evaluator)
        return PointFunction(self._evaluator.batched(), self._split)

    def __call__(self, x: Array) -> list[Array]:
        return self._evaluator(*self._split(x))
