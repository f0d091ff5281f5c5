"""Fill a reference table: draw parameters from the model's prior, and simulate one data set for each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from pymc_indirect._blocks.criterion import other_potentials
from pymc_indirect._graph.editing import free_ancestors, is_fixed, is_float
from pymc_indirect._graph.evaluator import evaluate
from pymc_indirect._graph.parameters import element_labels
from pymc_indirect._graph.space import Space
from pymc_indirect._internals import coords_and_dims_for_inferencedata
from pymc_indirect._messages import describe_point, quoted, warn
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._reference_table.prior import ConstrainedPrior
from pymc_indirect._runtime.checkpoints import Checkpoint, Chunk, agree, code_digest
from pymc_indirect._runtime.chunks import run_chunks
from pymc_indirect._runtime.evaluations import Evaluations, warn_of_loss
from pymc_indirect._runtime.pool import Lost
from pymc_indirect._runtime.progress import progress_bar
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import as_parameter, parameter_names, unpacked
from pymc_indirect.ops.simulation.binding import Binding
from pymc_indirect.simulator import Simulator, solving_once, takes_size
from pymc_indirect.typing import Model

LABEL = "ReferenceTable"

_TRIALS = 50
"""Prior draws at which the functions are tried before the table is filled."""

_VERIFIED_DRAWS = 100_000
"""A resumed run compares this many stored prior draws with fresh ones, since a constraint may touch few."""

_PRIOR_STREAM, _SIMULATOR_STREAM, _ROW_STREAM = range(3)


@dataclass(frozen=True)
class Variable:
    """What a table must know of a model's variable to label its draws without the model."""

    name: str
    shape: Sequence[int]
    labels: Sequence[str]
    dims: Sequence[str]
    coords: Sequence[Sequence[Any]]
    discrete: bool


class Simulation:
    """Maps a chunk's number to its rows. It holds no model, so it can go to workers."""

    def __init__(
        self, model: Model, simulator: Simulator, params: Sequence[Any], auxiliary: Any, like: Any, seed: int, size: int
    ) -> None:
        if not isinstance(simulator, Simulator):
            raise InputError(f"{LABEL}: simulator must be a pmi.Simulator, not {type(simulator).__name__}.")
        simulator = solving_once(simulator)
        tensors = [as_parameter(param, LABEL) for param in params]
        self._parameter_names = parameter_names(tensors)
        if not free_ancestors(model, tensors):
            raise InputError(f"{LABEL}: no argument of the simulator has a prior. Pass it the model's variables.")
        if model.observed_RVs:
            warn(f"{LABEL} draws from the priors, and ignores {quoted(rv.name for rv in model.observed_RVs)}.")
        potentials = other_potentials(model)
        space = Space.of(model, free_ancestors(model, [*tensors, *potentials]))
        recorded = [*space.rvs, *(v for v in model.deterministics if any(v is t for t in tensors))]
        self._prior = ConstrainedPrior(space, potentials, LABEL)
        self._fixed = [unpacked(evaluate(t))[0] if is_fixed(t) else None for t in tensors]
        self._arguments = space.function([t for t in tensors if not is_fixed(t)], batched=True)
        self._recorded = space.function(recorded, batched=True)
        self.seed = seed
        self.size = size
        self.draws = 0

        trials = self._prior.draw(_TRIALS, np.random.default_rng(0))[0]
        self._trials = trials
        self.binding = self._bind(simulator, tensors, auxiliary, like, trials)
        self.binding.warn_of_own_seed(self._rows(trials)[0])
        shapes = [value.shape[1:] for value in self._recorded(trials)]
        self.variables = [_describe(model, v, shape) for v, shape in zip(recorded, shapes, strict=True)]
        bounds = [space.bounds_of(v, int(np.prod(shape))) for v, shape in zip(recorded, shapes, strict=True)]
        self.bounds = np.hstack([np.array(pair) for pair in bounds])

    def _rows(self, points: Array) -> list[tuple[Any, ...]]:
        varying = iter(self._arguments(points))
        return list(zip(*[next(varying) if v is None else repeat(v) for v in self._fixed], strict=False))

    def _bind(self, simulator: Simulator, tensors: list[Any], auxiliary: Any, like: Any, trials: Array) -> Binding:
        """Check the functions on ``like``, or else on the first simulated data set that they work for."""
        options = {"auxiliary": auxiliary, "replications": 1, "label": LABEL}
        if like is not None:
            return Binding(simulator, tensors, observed=like, sort=True, **options)
        if takes_size(simulator, len(tensors), LABEL):
            raise InputError(f"{LABEL}: the simulator takes size, so pass like=, a data set of the right shape.")
        evaluations = Evaluations(LABEL, parameter_names(tensors))
        for seed, row in enumerate(self._rows(trials)):
            simulate = partial(simulator.simulate, *row, random_seed=seed)
            data = evaluations.guarded(partial(evaluations.simulate, simulate), row)
            try:
                return Binding(simulator, tensors, observed=data, **options)
            except InputError as error:
                if seed == len(trials) - 1 or not any(word in str(error) for word in ("NaN", "infinite", "exactly")):
                    raise InputError(str(error).replace("observed", "simulated")) from error.__cause__
        raise AssertionError

    def probe(self) -> Array:
        """A simulated data set with finite statistics. A saved table holds this, and never the user's data."""
        for seed, row in enumerate(self._rows(self._trials)):
            data = self.binding.layout.unwrap(self.binding.data_set(seed, row), LABEL).astype(np.float64)
            with np.errstate(all="ignore"):
                if np.isfinite(data).all() and np.isfinite(self.binding.statistics.batch(data[None])).all():
                    return data
        raise InputError(f"{LABEL}: the first {len(self._trials)} simulations all failed. Narrow the priors.")

    def parameters(self, number: int) -> tuple[Array, Chunk]:
        rng = np.random.default_rng([self.seed, number, _PRIOR_STREAM])
        points, weights = self._prior.draw(min(self.size, self.draws - number * self.size), rng)
        flat = np.hstack([value.reshape(len(points), -1) for value in self._recorded(points)], dtype=np.float64)
        return points, {"parameters": flat, "weights": weights}

    def __call__(self, number: int) -> Chunk:
        points, chunk = self.parameters(number)
        rng = np.random.default_rng([self.seed, number, _SIMULATOR_STREAM])
        return chunk | {"statistics": self.binding.across(self._rows(points), rng)}

    def parts(self, number: int) -> list[tuple[int, int, tuple[Any, ...]]]:
        return [(number, position, row) for position, row in enumerate(self._rows(self.parameters(number)[0]))]

    def run_part(self, part: tuple[int, int, tuple[Any, ...]]) -> Array:
        """One row, on randomness of its own, since the chunk's stream cannot be followed past a crash."""
        number, position, row = part
        return self.binding.across([row], np.random.default_rng([self.seed, number, _ROW_STREAM, position]))[0]

    def assemble(self, number: int, results: Sequence[Any]) -> Chunk:
        points, chunk = self.parameters(number)
        statistics = np.full((len(points), len(self.binding.statistics.names)), np.nan)
        for position, (row, result) in enumerate(zip(self._rows(points), results, strict=True)):
            if isinstance(result, Lost):
                warn_of_loss(LABEL, describe_point(self._parameter_names, row), result)
            else:
                statistics[position] = result
        return chunk | {"statistics": statistics}

    def has_failures(self, chunk: Chunk) -> bool:
        return bool(np.isnan(chunk["statistics"]).any())

    def run(self, draws: int, n_jobs: int | None, checkpoint: Checkpoint, progressbar: bool) -> Chunk:
        """All rows, with NaN statistics for those that failed. After Ctrl-C, the rows so far."""
        self.draws = draws
        binding = self.binding
        names = binding.statistics.names
        labels = [label for variable in self.variables for label in variable.labels]
        checkpoint.open(
            {
                "seed": self.seed,
                "draws": draws,
                "chunk_size": self.size,
                "parameters": labels,
                "statistics": _as_stored(names, checkpoint),
                "code": code_digest(binding.simulator.fn, getattr(binding.auxiliary, "fn", None)),
            }
        )

        def verify(number: int, chunk: Chunk) -> None:
            if number * self.size >= _VERIFIED_DRAWS:
                return
            _, fresh = self.parameters(number)
            if not agree(fresh["parameters"], chunk["parameters"]):
                raise checkpoint.mismatch("the priors or potentials changed")

        table: Chunk = {
            "parameters": np.empty((draws, len(labels))),
            "statistics": np.empty((draws, len(names))),
        }
        done = np.zeros(ceil_div(draws, self.size), dtype=bool)
        try:
            with progress_bar("Simulating", draws, progressbar) as report:
                for number, chunk in run_chunks(self, len(done), n_jobs, checkpoint, verify):
                    if "weights" not in table and (chunk["weights"] != 1).any():
                        table["weights"] = np.ones(draws)
                    for key, column in table.items():
                        column[number * self.size : (number + 1) * self.size] = chunk[key]
                    done[number] = True
                    report(advance=len(chunk["weights"]))
        except KeyboardInterrupt:
            if not done.any():
                raise
            table = {key: column[np.repeat(done, self.size)[:draws]] for key, column in table.items()}
            warn(f"{LABEL} was interrupted, and kept {len(table['statistics'])} of {draws} draws.")
        return table


def _describe(model: Model, variable: Any, shape: tuple[int, ...]) -> Variable:
    known, named = coords_and_dims_for_inferencedata(model)
    name = variable.name
    dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named.get(name) or [None] * len(shape))]
    coords = [
        [v if isinstance(v, int | float) else str(v) for v in np.asarray(known.get(dim, range(size)), object).tolist()]
        for dim, size in zip(dims, shape, strict=True)
    ]
    return Variable(
        name,
        shape,
        labels=element_labels(model, name, shape),
        dims=dims,
        coords=coords,
        discrete=not is_float(variable),
    )


def _as_stored(names: list[str], checkpoint: Checkpoint) -> list[str]:
    """Earlier releases numbered the cells of tables and groups. Such names stand; the values are still verified."""
    stored = [] if checkpoint.manifest is None else checkpoint.manifest["settings"].get("statistics", [])
    if len(stored) != len(names):
        return names
    return [old if re.search(r"\[\d+\]$", old) else new for old, new in zip(stored, names, strict=True)]
