"""PyMC's own samplers, started at the modes that a search has found."""

import importlib.util
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

from pymc_indirect._compat import to_groups
from pymc_indirect._fitting.density import Density
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import data_groups, dataset, variables_at
from pymc_indirect._runtime.workers import one_blas_thread
from pymc_indirect._sampling.emulator.chain import Mode
from pymc_indirect._typing import Array, Model
from pymc_indirect._validation import warn
from pymc_indirect.errors import ConvergenceWarning
from pymc_indirect.ops.black_box import black_box_nodes
from pymc_indirect.ops.routine import Routine, Shape


def run(
    problem: Problem,
    method: str,
    draws: int,
    mode: Mode | None,
    starts: Sequence[dict[str, Any]],
    options: dict[str, Any],
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups, and attributes for the posterior. ``options`` go to ``pm.sample``."""
    model, space = problem.model, problem.space
    options, attrs = {**options, "model": model, "compute_convergence_checks": False}, {}
    same = all(model.rvs_to_transforms[rv] is not None or space.transforms[rv] is None for rv in space.rvs)
    known = mode if same else None  # its curvature is on PyMC's own coordinates
    thin = 1 if method == "nuts" else min(5 + 3 * space.size, 50)
    if method == "nuts":
        attrs["nuts_sampler"] = options["nuts_sampler"] = "nutpie" if importlib.util.find_spec("nutpie") else "pymc"
    else:
        options["tune"] = 200 * thin
        if not space.discrete:
            # Steps that spread the sampler's history over the mode it starts in.
            steps = 0.3 / np.sqrt(np.diag(known.information + known.curvature) * space.size) if known else 0.001
            options["step"] = pm.DEMetropolisZ(model=model, scaling=steps, tune=None)
        if starts:
            options["initvals"] = [starts[i % len(starts)] for i in range(options["chains"])]
    with _surfacing_errors(model), _starting_at(model, starts[:1]):
        groups = to_groups(pm.sample(draws * thin, **options))
    _warn_of_divergences(groups)
    return {name: _thinned(group, thin) for name, group in groups.items() if not name.startswith("warmup")}, attrs


def likelihood_nuts(
    density: Density, modes: Sequence[Mode], draws: int, options: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """PyMC's NUTS on a stand-in model whose one Op is ``density``, with a dense metric from the first mode.

    The density is then compiled once, however often the model is sampled. nutpie's threads would queue for the
    interpreter, which a likelihood block's routines need.
    """
    density.compile()
    space, first = density.space, modes[0]
    root, starts = first.laplace().factors[0], [{"z": modes[i % len(modes)].point} for i in range(options["chains"])]
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model(model=None), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*experimental feature")
        pm.Potential("density", _LogDensity(density)(pm.Flat("z", shape=space.size, initval=first.point))[0])
        step = pm.NUTS(potential=QuadPotentialFullAdapt(space.size, first.point, root @ root.T, 10 + 2 * space.size))
        options = {
            **options,
            "tune": 300 + 20 * space.size,
            "nuts_sampler": "pymc",
            "compute_convergence_checks": False,
        }
        with one_blas_thread():
            groups = to_groups(pm.sample(draws, step=step, initvals=starts, **options))
    _warn_of_divergences(groups)
    values = variables_at(space, space.unconstrained.backward(groups["posterior"]["z"].values))
    posterior = dataset(space.model, values, ("chain", "draw")).assign_attrs(
        groups["posterior"].attrs, nuts_sampler="pymc"
    )
    return {"posterior": posterior, "sample_stats": groups["sample_stats"], **data_groups(space.model)}


class _LogDensity(Routine):
    def __init__(self, density: Density) -> None:
        self.density = density

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(), shapes[0]]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        value, gradient = self.density.unconstrained(inputs[0])
        return np.array(-value), -gradient

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        return [pulls[0] * outputs[1]]


def _warn_of_divergences(groups: dict[str, xr.Dataset]) -> None:
    if "diverging" in groups["sample_stats"] and (divergent := int(groups["sample_stats"]["diverging"].sum())):
        warn(
            f"pmi.sample: {divergent} trajectories diverged, as they do at a sharp bend or where the model stops "
            'having a solution. Compare with method="metropolis".',
            ConvergenceWarning,
        )


def _thinned(group: xr.Dataset, thin: int) -> xr.Dataset:
    if thin == 1 or "draw" not in group.dims:
        return group
    group = group.isel(draw=slice(None, None, thin))
    return group.assign_coords(draw=np.arange(group.sizes["draw"]))


@contextmanager
def _surfacing_errors(model: Model) -> Iterator[None]:
    """nutpie hides a user's exception behind its own, or turns it into divergences."""
    ops = [node.op for node in black_box_nodes([*model.potentials, *model.observed_RVs])]
    for op in ops:
        op.last_error = None
    try:
        yield
    finally:
        for op in ops:
            if op.last_error is not None:
                raise op.last_error from op.last_error.__cause__


@contextmanager
def _starting_at(model: Model, starts: Sequence[dict[str, Any]]) -> Iterator[None]:
    """Set initial values on the model, which is the one way that every NUTS backend honours."""
    saved = dict(model.rvs_to_initial_values)
    try:
        for start in starts:
            model.rvs_to_initial_values.update({model[name]: np.array(value) for name, value in start.items()})
        yield
    finally:
        model.rvs_to_initial_values.update(saved)
