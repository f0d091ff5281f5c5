"""What a free variable's prior says about its support, and the labels of its elements."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor import tensor as pt

from pymc_indirect._graph.editing import is_fixed, is_float
from pymc_indirect._graph.named_dims import has_dims, plain
from pymc_indirect._internals import default_transform
from pymc_indirect.typing import Model, Tensor


def transform_of(model: Model, rv: Tensor) -> Any:
    """The variable's transform, or the one it would have by default."""
    return model.rvs_to_transforms.get(rv) or default_transform(rv.owner.op, rv)


def constant_bounds(model: Model, rv: Tensor) -> tuple[Tensor, Tensor] | None:
    """A free variable's bounds, or None if its constraint is not a fixed box."""
    transform = transform_of(model, rv) if is_float(rv) else None
    lower = upper = None
    if isinstance(transform, LogTransform):
        lower = 0.0
    elif isinstance(transform, LogOddsTransform):
        lower, upper = 0.0, 1.0
    elif isinstance(transform, IntervalTransform):
        lower, upper = transform.args_fn(*rv.owner.inputs)
    elif has_dims(rv) and transform is not None:
        return _bounds_with_dims(transform)
    elif transform is not None:
        return None
    bounds = pt.as_tensor(-np.inf if lower is None else lower), pt.as_tensor(np.inf if upper is None else upper)
    return bounds if all(map(is_fixed, bounds)) else None


def _bounds_with_dims(transform: Any) -> tuple[Tensor, Tensor] | None:
    """``pymc.dims`` has transforms of its own, whose bounds are constants."""
    if transform.name == "interval" and transform.lower.ndim == transform.upper.ndim == 0:
        return plain(transform.lower), plain(transform.upper)
    upper = {"log": np.inf, "logodds": 1.0}.get(transform.name)
    return None if upper is None else (pt.as_tensor(0.0), pt.as_tensor(upper))


def element_labels(model: Model | None, name: str, shape: tuple[int, ...]) -> list[str]:
    """Labels such as ``beta[educ]``, as ArviZ writes them."""
    if not shape:
        return [name]
    axes: list[Iterable[object]] = [range(size) for size in shape]
    if model is not None and (dims := model.named_vars_to_dims.get(name)):
        axes = [model.coords.get(dim) or positions for dim, positions in zip(dims, axes, strict=True)]
    return [f"{name}[{', '.join(map(str, at))}]" for at in itertools.product(*axes)]
