"""Between flat points and ArviZ groups."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_indirect._compat import is_inference_data, to_groups
from pymc_indirect._graph.editing import free_ancestors, model_of
from pymc_indirect._graph.parameters import element_labels
from pymc_indirect._graph.space import Space
from pymc_indirect._internals import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc_indirect._messages import quoted
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError
from pymc_indirect.typing import InferenceData, Model, Tensor


def dataset(model: Model, values: Mapping[str, Array], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Arrays labelled with the model's dims, as PyMC labels them."""
    known, dims = coords_and_dims_for_inferencedata(model)
    variables = {}
    coords: dict[str, Any] = {}
    for name, value in values.items():
        declared = dims.get(name) or [None] * (np.ndim(value) - len(leading))
        names = [*leading, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(declared))]
        variables[name] = (names, np.asarray(value))
        coords |= {dim: known.get(dim, np.arange(size)) for dim, size in zip(names, np.shape(value), strict=True)}
    return xr.Dataset(variables, coords)


def variables_at(space: Space, points: Array) -> dict[str, Array]:
    """The free variables and Deterministics at points of shape (chains, draws, coordinates)."""
    outputs = [*space.rvs, *space.model.deterministics]
    values = space.function(outputs, batched=True)(points.reshape(-1, space.size))
    return {v.name: a.reshape(points.shape[:2] + a.shape[1:]) for v, a in zip(outputs, values, strict=True)}


def points_of(space: Space, posterior: xr.Dataset, caller: str) -> Array:
    """The inverse of :func:`variables_at`."""
    if missing := [rv.name for rv in space.rvs if rv.name not in posterior]:
        raise InputError(f"{caller}: the draws lack {quoted(missing)}. Pass the model that they were sampled from.")
    if not {"chain", "draw"} <= set(posterior.dims):
        raise InputError(f"{caller}: the draws need the dimensions chain and draw. Select with lists, as in chain=[0].")
    arrays = {rv.name: posterior[rv.name].transpose("chain", "draw", ...).values for rv in space.rvs}
    points = space.coordinates({name: a.reshape(-1, *a.shape[2:]) for name, a in arrays.items()})
    return points.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)


def points_at(
    space: Space, at: Any, draws: int | None, caller: str, changes: Mapping[str, ArrayLike] | None = None
) -> Array:
    """Rows of coordinates for the arguments of :func:`values_at`."""
    if is_inference_data(at):
        points = points_of(space, posterior_of(at, caller), caller).reshape(-1, space.size)
        if draws is not None and count(draws, f"{caller}: draws", 0) == 0:
            points = points.mean(axis=0)[None]
        elif draws is not None:
            points = points[:: ceil_div(len(points), draws)]
        if draws != 0 and not changes:
            return points
        table = pd.DataFrame(space.natural(points), columns=space.labels)
    else:
        given = at if isinstance(at, Mapping | pd.Series) else getattr(at, "params", at)
        table = labelled(given, space.model, caller).to_frame().T

    changed = labelled(changes or {}, space.model, caller)
    if unknown := [name for name in changed.index if name not in space.labels]:
        raise InputError(f"{caller}: {quoted(unknown)} is not among the parameters, {quoted(space.labels)}.")
    table = table.assign(**changed)
    if missing := [name for name in space.labels if name not in table]:
        raise InputError(f"{caller}: there is no value for {quoted(missing)}.")
    return np.array([space.from_natural(row) for row in table[space.labels].to_numpy()])


def evenly_spaced(points: Array, count: int) -> Array:
    """About ``count`` of the points; all, if there are fewer."""
    return points[:: max(len(points) // count, 1)]


def posterior_of(idata: InferenceData, caller: str) -> xr.Dataset:
    if not is_inference_data(idata) or "posterior" not in (groups := to_groups(idata)):
        raise InputError(f"{caller} takes what pm.sample returns, with a posterior group.")
    return groups["posterior"]


def flat_draws(posterior: xr.Dataset) -> pd.DataFrame:
    """A row a draw, and a column for each element of each variable."""
    columns: dict[str, Array] = {}
    for name, variable in posterior.data_vars.items():
        draws = variable.transpose("chain", "draw", ...)
        places = itertools.product(*(draws[dim].values.tolist() for dim in draws.dims[2:]))
        labels = [f"{name}[{', '.join(map(str, at))}]" if at else str(name) for at in places]
        columns |= dict(zip(labels, draws.values.reshape(-1, len(labels)).T.astype(np.float64), strict=True))
    return pd.DataFrame(columns)


def labelled(values: Any, model: Model, caller: str) -> pd.Series:
    """Values by variable, as a Series with one label an element."""
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{caller}: the parameters must be a dict of values by name, not {type(values).__name__}.")
    flat: dict[str, float] = {}
    for name, value in dict(values).items():
        flat |= dict(zip(element_labels(model, name, np.shape(value)), np.ravel(value).tolist(), strict=True))
    return pd.Series(flat, dtype=np.float64)


def values_at(
    tensors: Sequence[Tensor],
    at: Any,
    *,
    draws: int | None = None,
    changes: Mapping[str, ArrayLike] | None = None,
    model: Model | None = None,
) -> list[Array]:
    """Tensors of a model's variables, each with a leading axis of points. Nothing is compiled.

    ``at`` is a ``Fit``, a dict of values, or draws. Of these at most ``draws`` evenly spaced ones are used, and with 0
    their mean. ``changes`` replaces some variables' values.

    Parameters
    ----------
    tensors
        What to evaluate.
    at
        A ``Fit``, a dict of parameter values, or draws.
    draws
        The most draws to use.
    changes
        New values for some parameters, by name.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    list
        One array for each tensor.
    """
    model = model_of(model, "Evaluating at a result")
    space = Space.of(model, free_ancestors(model, tensors))
    return space.function(tensors, batched=True)(points_at(space, at, draws, "Evaluating at a result", changes))


def data_groups(model: Model) -> dict[str, xr.Dataset]:
    """The groups in which ``pm.sample`` keeps a model's data."""
    groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {name: dataset(model, values) for name, values in groups.items() if values}
