"""Between flat points and ArviZ groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pymc_indirect._checks import quoted
from pymc_indirect._engine.space import Space
from pymc_indirect._typing import Array, Model
from pymc_indirect.errors import InputError


def dataset(model: Model, values: Mapping[str, Array], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Arrays labelled with the model's dims, as PyMC labels them."""
    known, dims = coords_and_dims_for_inferencedata(model)
    variables, coords = {}, dict[str, Any]()
    for name, value in values.items():
        own = dims.get(name) or [None] * (np.ndim(value) - len(leading))
        names = [*leading, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(own))]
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


def data_groups(model: Model) -> dict[str, xr.Dataset]:
    groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {name: dataset(model, values) for name, values in groups.items() if values}
