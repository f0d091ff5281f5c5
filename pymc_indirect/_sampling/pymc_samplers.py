"""PyMC's own samplers, started at the modes that a search has found.

Each function takes those modes, heaviest first, and the ``options`` of ``pm.sample``, and returns groups by name.
"""

import importlib.util
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_indirect._compat import to_groups
from pymc_indirect._fitting.density import Density
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import data_groups, dataset, variables_at
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import inform, warn
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._sampling.emulator.target import Mode
from pymc_indirect._sampling.hamiltonian import FisherMetric, WalledNUTS
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning, UserFunctionError
from pymc_indirect.ops.black_box import black_box_nodes
from pymc_indirect.ops.routine import Routine, Shape
from pymc_indirect.typing import InferenceData, Model

_ATTEMPTS = 2

_TUNING_DRAWS = 200
"""Of DEMetropolisZ, counted after thinning."""

# Its first steps, relative to the mode's standard deviations, spread its history over that mode. Without a mode they
# are PyMC's default.
_RELATIVE_FIRST_STEP = 0.3
_DEFAULT_FIRST_STEP = 0.001


def _thinning(size: int) -> int:
    """A random walk needs a number of steps in proportion to the dimension for each independent draw."""
    return min(5 + 3 * size, 50)


def _likelihood_tuning(size: int) -> int:
    """Fewer than PyMC's 1,000 draws, since the metric starts at the mode's covariance."""
    return 250 + 3 * size


def nuts(problem: Problem, modes: Sequence[Mode], options: dict[str, Any]) -> dict[str, xr.Dataset]:
    sampler = "nutpie" if importlib.util.find_spec("nutpie") else "pymc"
    groups = _sample(problem.model, _initial_values(problem.space, modes), options | {"nuts_sampler": sampler})
    groups["posterior"] = groups["posterior"].assign_attrs(nuts_sampler=sampler)
    return groups


def metropolis(problem: Problem, modes: Sequence[Mode], options: dict[str, Any]) -> dict[str, xr.Dataset]:
    """Thinned DEMetropolisZ; or, with discrete variables, the steps that PyMC assigns."""
    model, space = problem.model, problem.space
    thin = _thinning(space.size)
    options = options | {"draws": options["draws"] * thin, "tune": _TUNING_DRAWS * thin}
    if not space.discrete:
        steps = _DEFAULT_FIRST_STEP
        same_coordinates = all(
            model.rvs_to_transforms[rv] is not None or space.transforms[rv] is None for rv in space.rvs
        )
        if modes and same_coordinates:
            steps = _RELATIVE_FIRST_STEP / np.sqrt(np.diag(modes[0].information + modes[0].curvature) * space.size)
        options["step"] = pm.DEMetropolisZ(model=model, scaling=steps, tune=None)
    starts = _initial_values(space, modes)
    if starts:
        options["initvals"] = [starts[i % len(starts)] for i in range(options["chains"])]
    return {name: _thinned(group, thin) for name, group in _sample(model, starts, options).items()}


def _initial_values(space: Space, modes: Sequence[Mode]) -> list[dict[str, Array]]:
    names = [rv.name for rv in space.rvs]
    points = [space.unconstrained.backward(mode.point) for mode in modes]
    return [dict(zip(names, space.function(space.rvs)(x), strict=True)) for x in points]


def _sample(model: Model, starts: Sequence[dict[str, Array]], options: dict[str, Any]) -> dict[str, xr.Dataset]:
    with _surfacing_errors(model), _starting_at(model, starts[0] if starts else {}):
        groups = _finished_draws(to_groups(_repeated_if_killed(partial(pm.sample, model=model, **options))))
    _warn_of_divergences(groups)
    return {name: group for name, group in groups.items() if not name.startswith("warmup")}


def _repeated_if_killed(sample: Callable[[], InferenceData]) -> InferenceData:
    """PyMC gives up when one of its processes is killed, so the run is repeated once."""
    for attempt in range(_ATTEMPTS):
        try:
            return sample()
        except (EOFError, ConnectionError):
            inform("One of PyMC's processes was lost." + (" Sampling again." if attempt + 1 < _ATTEMPTS else ""))
        except ValueError as error:
            # It is what PyMC says after Ctrl-C during tuning.
            if "Not enough samples" not in str(error):
                raise
            raise KeyboardInterrupt from None
    raise UserFunctionError(
        "pmi.sample: a process of PyMC's sampler died, twice. If the simulator crashes at some parameter values, "
        'method="emulator" counts those as failures and names them.'
    )


def _finished_draws(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """After Ctrl-C nutpie pads its chains with NaN. This keeps whichever chains give the most draws at one length."""
    posterior = groups["posterior"]
    floats = [
        values.reshape(*values.shape[:2], -1) for v in posterior.values() if (values := v.values).dtype.kind == "f"
    ]
    if not posterior.sizes["draw"]:
        raise KeyboardInterrupt
    is_padding = np.all([np.isnan(values).all(axis=2) for values in floats], axis=0)
    if not floats or not is_padding.any():
        return groups
    lengths = np.where(is_padding.any(axis=1), is_padding.argmax(axis=1), posterior.sizes["draw"])
    length = max(lengths, key=lambda length: length * (lengths >= length).sum())
    if not length:
        raise KeyboardInterrupt
    kept = {"chain": np.flatnonzero(lengths >= length), "draw": slice(length)}
    return {name: group.isel(kept) if "draw" in group.dims else group for name, group in groups.items()}


def likelihood_nuts(density: Density, modes: Sequence[Mode], options: dict[str, Any]) -> dict[str, xr.Dataset]:
    """PyMC's NUTS on a stand-in model whose one Op is ``density``, in coordinates standardised at the first mode.

    The density is then compiled once, however often the model is sampled. nutpie's threads would queue for the
    interpreter, which a likelihood block's routines need.
    """
    density.compile()
    space, first = density.space, modes[0]
    root = first.laplace().factors[0]
    points = [np.linalg.solve(root, mode.point - first.point) for mode in modes]
    starts = [{"z": points[i % len(points)]} for i in range(options["chains"])]
    tune = _likelihood_tuning(space.size)
    # The density is in double precision whatever the user's model is.
    flags = pytensor.config.change_flags(mode="FAST_COMPILE", floatX="float64")
    with flags, pm.Model(model=None):
        z = pm.Flat("z", shape=space.size)
        pm.Potential("density", _LogDensity(density, first.point, root)(z)[0])
        step = WalledNUTS(potential=FisherMetric(space.size, tune))
        with one_blas_thread():
            idata = _repeated_if_killed(
                partial(pm.sample, step=step, initvals=starts, tune=tune, nuts_sampler="pymc", **options)
            )
    groups = to_groups(idata)
    _warn_of_divergences(groups)
    values = variables_at(space, space.unconstrained.backward(first.point + groups["posterior"]["z"].values @ root.T))
    posterior = dataset(space.model, values, ("chain", "draw"))
    posterior = posterior.assign_attrs(groups["posterior"].attrs, nuts_sampler="pymc")
    return {"posterior": posterior, "sample_stats": groups["sample_stats"], **data_groups(space.model)}


class _LogDensity(Routine):
    def __init__(self, density: Density, centre: Array, root: Array) -> None:
        self.density = density
        self.centre = centre
        self.root = root

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(), shapes[0]]

    def forward(self, *inputs: Array) -> Sequence[Array]:
        value, gradient = self.density.unconstrained(self.centre + self.root @ inputs[0])
        return np.array(-value), -gradient @ self.root

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        return [cotangents[0] * outputs[1]]


def _warn_of_divergences(groups: dict[str, xr.Dataset]) -> None:
    if "diverging" in groups["sample_stats"] and (divergent := int(groups["sample_stats"]["diverging"].sum())):
        warn(
            f"pmi.sample: {divergent} trajectories diverged, as they do at a sharp bend or where a simulator fails. "
            'Compare with method="metropolis".',
            ConvergenceWarning,
        )


def _thinned(group: xr.Dataset, thin: int) -> xr.Dataset:
    if "draw" not in group.dims:
        return group
    group = group.isel(draw=slice(None, None, thin))
    return group.assign_coords(draw=np.arange(group.sizes["draw"]))


@contextmanager
def _surfacing_errors(model: Model) -> Iterator[None]:
    """nutpie hides a user's exception behind its own, or turns it into divergences."""
    calls = [node.op.evaluations for node in black_box_nodes([*model.potentials, *model.observed_RVs])]
    for evaluations in calls:
        evaluations.last_error = None
    try:
        yield
    finally:
        for evaluations in calls:
            if evaluations.last_error is not None:
                raise evaluations.last_error from evaluations.last_error.__cause__


@contextmanager
def _starting_at(model: Model, start: dict[str, Array]) -> Iterator[None]:
    """Set initial values on the model, which is the one way that every NUTS backend honours."""
    saved = dict(model.rvs_to_initial_values)
    try:
        model.rvs_to_initial_values.update({model[name]: np.array(value) for name, value in start.items()})
        yield
    finally:
        model.rvs_to_initial_values.update(saved)
