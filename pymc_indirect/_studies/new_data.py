"""New data for a model's blocks: simulated at given parameters, or made by the user."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm

from pymc_indirect._blocks.base import refresh, values_at_point
from pymc_indirect._blocks.first_step.findings import own_space
from pymc_indirect._blocks.likelihood import LikelihoodBlock, likelihood_blocks
from pymc_indirect._blocks.quadratic import QuadraticBlock, quadratic_blocks
from pymc_indirect._blocks.survey.recorded import is_budgeted
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model

Simulating: TypeAlias = QuadraticBlock | LikelihoodBlock


def simulates(block: Simulating) -> bool:
    return type(block).simulate not in (QuadraticBlock.simulate, LikelihoodBlock.simulate)


def _space_of(block: Simulating) -> Space:
    return own_space(block) if isinstance(block, QuadraticBlock) else Space.of(block.model)


def true_point(block: Simulating, truth: pd.Series) -> Array:
    """The coordinates of the block's own space at ``truth``. Variables that only shape a prior may be left out."""
    space = _space_of(block)
    key = "discrepancy" if isinstance(block, QuadraticBlock) else "log likelihood"
    needed = space.names(space.reaching([block.tensor(key)]))
    if missing := [n for n in space.labels if n not in truth and (n in needed or n.split("[")[0] in needed)]:
        raise InputError(f"pmi.monte_carlo: truth lacks {quoted(missing)}.")
    natural = pd.Series(space.natural(space.initial_point[None])[0], space.labels)
    return space.from_natural(truth.reindex(space.labels).fillna(natural).to_numpy())


def simulate_at(block: Simulating, point: Array, rng: np.random.Generator) -> Any:
    return block.simulate(values_at_point(block, _space_of(block), point), rng)


def own_simulation(model: Model, truth: pd.Series, caller: str) -> Callable[[np.random.Generator], Any]:
    """A function that makes a data set for each block at ``truth``."""
    blocks: list[Simulating] = [] if model is None else [*quadratic_blocks(model), *likelihood_blocks(model)]
    if not blocks or not all(map(simulates, blocks)) or model.observed_RVs:
        raise InputError(
            f"{caller}: this model cannot simulate all its own data. Pass data=, a function of a Generator."
        )
    points = [true_point(block, truth) for block in blocks]
    for block, point in zip(blocks, points, strict=True):
        if isinstance(block, QuadraticBlock) and is_budgeted([block]):
            values_at_point(block, own_space(block), point)(
                "discrepancy"
            )  # the truth counts, and no replication may spend
    return partial(_simulate, blocks, points)


def _simulate(blocks: list[Simulating], points: list[Array], rng: np.random.Generator) -> Any:
    drawn = {block.name: simulate_at(block, point, rng) for block, point in zip(blocks, points, strict=True)}
    return drawn if len(blocks) > 1 else drawn[blocks[0].name]


def _with_data(model: Model) -> dict[str, Any]:
    """The blocks that take new data through ``update``."""
    return {b.name: b for b in [*quadratic_blocks(model), *likelihood_blocks(model)] if hasattr(b, "update")}


class NewData:
    """Makes a replication's data, and gives them to the model if there is one."""

    def __init__(self, model: Model | None, make: Callable[[np.random.Generator], Any]) -> None:
        self.model = model
        self.make = make

    def __call__(self, rng: np.random.Generator) -> Any:
        data = self.make(rng)
        if self.model is None:
            return data
        blocks = _with_data(self.model)
        known = {*blocks, *(variable.name for variable in self.model.data_vars)}
        if isinstance(data, Mapping) and data and set(data) <= known:
            by_name = data
        elif len(blocks) > 1:
            raise TypeError(f"pmi.monte_carlo: data must return a dict by name, with keys among {quoted(blocks)}.")
        elif not blocks:
            raise TypeError(f"pmi.monte_carlo: data must return a dict for pm.Data, with keys among {quoted(known)}.")
        else:
            by_name = dict.fromkeys(blocks, data)

        for block in quadratic_blocks(self.model):
            block.reseed(rng)
        pm.set_data({name: value for name, value in by_name.items() if name not in blocks}, model=self.model)
        for name in blocks:
            if name in by_name:
                blocks[name].update(observed=by_name[name])
        refresh(self.model)
        return data
