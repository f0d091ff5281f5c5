"""Creel's (2009) estimator: E[parameters | statistics], by kernel regression on simulations from the prior."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._compat import from_groups
from pymc_indirect._graph.editing import model_of
from pymc_indirect._messages import near_misses, quoted, warn
from pymc_indirect._numerics.bounds import reflect
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._reference_table import neighbours as kernels
from pymc_indirect._reference_table import recipes
from pymc_indirect._reference_table.contents import Contents
from pymc_indirect._reference_table.queries import statistics_of, warn_of_trouble
from pymc_indirect._reference_table.regression import TableRegression
from pymc_indirect._reference_table.simulation import LABEL, Simulation
from pymc_indirect._runtime.checkpoints import Checkpoint, agree
from pymc_indirect._runtime.chunks import FEWEST_CHUNKS
from pymc_indirect._typing import Array, Data, PathLike, Seed
from pymc_indirect._validation import choice, count, probability
from pymc_indirect.auxiliary.base import Auxiliary, as_auxiliary
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.errors import InputError
from pymc_indirect.ops.simulation.matching import bind_in_time_order
from pymc_indirect.simulator import Simulator
from pymc_indirect.typing import InferenceData, Model, Parameter

_FEWEST_ROWS = 50
_FEWEST_NEIGHBOURS = 5
_LARGEST_CHUNK = 5000

# Quantiles need more neighbours than a mean does: this many, or one row in so many of a smaller table. Without the
# linear adjustment a wider window widens the interval, so it must be narrower.
_QUANTILE_NEIGHBOURS = 1000
_ROWS_PER_ADJUSTED_NEIGHBOUR = 20
_ROWS_PER_PLAIN_NEIGHBOUR = 200


class ReferenceTable:
    """Prior draws and the statistics of one data set simulated from each. Use :meth:`simulate` or :meth:`load`.

    ``observed`` is always one data set, its vector of statistics, or many of either in a list or on a leading
    axis. The estimators share these options:

    method
        ``"local-linear"`` removes the neighbours' linear trend, and with it the bias at the table's edges.
        ``"kernel"`` is Creel's (2009) locally constant fit. Both use the Epanechnikov kernel.
    neighbours
        How many rows the kernel reaches. By default leave-one-out error on the table decides.
    reduce
        Whether to compare regression summaries, one a parameter, in place of the scaled statistics. By default
        the same error decides.

    Parameters
    ----------
    contents
        The stored arrays and their description.
    auxiliary
        The rule that turns data into statistics.
    unbound
        That rule before it was fitted to the data's layout.
    """

    def __init__(self, contents: Contents, auxiliary: Statistics | None, unbound: Auxiliary | None = None) -> None:
        if not isinstance(contents, Contents):
            raise InputError("Make a table with ReferenceTable.simulate or ReferenceTable.load.")
        self._contents = contents
        self._auxiliary = auxiliary
        self._unbound = unbound
        self._labels = contents.labels
        self._discrete = contents.discrete
        self._regressions: dict[tuple[str, bool | None], TableRegression] = {}

    @classmethod
    def simulate(
        cls,
        simulator: Simulator,
        *params: Parameter,
        auxiliary: Auxiliary | Callable[[Any], Any],
        draws: int,
        n_jobs: int | None = None,
        random_seed: Seed = None,
        like: Data | None = None,
        checkpoint: PathLike | None = None,
        chunk_size: int | None = None,
        progressbar: bool = True,
        model: Model | None = None,
    ) -> Self:
        """Draw from the model's priors times its potentials, and simulate. Blocks in the model are ignored.

        Parameters
        ----------
        simulator
            A :class:`Simulator`.
        *params
            Its arguments: PyMC variables or numbers.
        auxiliary
            The statistics to compute on each data set.
        draws
            The number of rows.
        n_jobs
            The number of workers; by default all cores, or the active joblib backend's. The table does not
            depend on it.
        random_seed
            A seed or a NumPy generator, which makes the result repeatable.
        like
            A data set whose columns and index the simulated ones share. An unbalanced panel needs it.
        checkpoint
            A folder that keeps each finished chunk. The same call then resumes from it.
        chunk_size
            Draws for each task and checkpoint file. Like the seed, it determines the table.
        progressbar
            Whether to show progress.
        model
            The PyMC model. By default it is that of the enclosing ``with`` block.

        Returns
        -------
        ReferenceTable
            The table.
        """
        model = model_of(model, f"{LABEL}.simulate")
        draws = count(draws, f"{LABEL}: draws", _FEWEST_ROWS)
        store = Checkpoint(checkpoint, "reference table")
        size = min(ceil_div(draws, FEWEST_CHUNKS), _LARGEST_CHUNK)
        if chunk_size is not None:
            size = count(chunk_size, f"{LABEL}: chunk_size")
        with model:
            simulation = Simulation(model, simulator, params, auxiliary, like, store.seed(random_seed), size)
        probe = simulation.probe()
        table = simulation.run(draws, n_jobs, store, progressbar)
        binding = simulation.binding
        works = np.asarray(np.isfinite(table["statistics"]).all(axis=1))
        failures = len(works) - int(works.sum())
        if failures and works.sum() < _FEWEST_ROWS:
            raise InputError(f"{LABEL}: {failures} of {len(works)} simulations failed. Narrow the priors.")
        if failures:
            warn(
                f"{LABEL}: {failures} of {len(works)} simulations gave no finite statistics, and are left out. That "
                "is right if real data would fail there too; otherwise it cuts the prior."
            )
            table = {key: column[works] for key, column in table.items()}
        names = binding.statistics.names
        contents = Contents(
            parameters=table["parameters"],
            statistics=table["statistics"],
            weights=table.get("weights"),
            bounds=simulation.bounds,
            variables=simulation.variables,
            names=names,
            layout=binding.layout,
            recipe=recipes.write(binding.auxiliary),
            probe=probe,
            probe_statistics=binding.observe(probe),
            used=list(range(len(names))),
            failures=failures,
            seed=simulation.seed,
        )
        return cls(contents, binding.statistics, binding.auxiliary)

    def save(self, path: PathLike) -> None:
        """Write the table atomically, as NumPy arrays and a JSON header in one .npz file.

        Parameters
        ----------
        path
            The file to write.
        """
        self._contents.save(path)

    @classmethod
    def load(cls, path: PathLike, *, auxiliary: Auxiliary | Callable[[Any], Any] | None = None) -> Self:
        """Read a saved table.

        A file holds no code. Built-in auxiliaries are rebuilt from it; pass your own again as ``auxiliary``, or
        query the table with statistics in place of data.

        Parameters
        ----------
        path
            The file to read.
        auxiliary
            Your own function, if the table was made with one.

        Returns
        -------
        ReferenceTable
            The table.
        """
        contents = Contents.load(path)
        if auxiliary is None and (auxiliary := recipes.read(contents.recipe)) is None:
            return cls(contents, None)
        auxiliary = as_auxiliary(auxiliary)
        bound = bind_in_time_order(auxiliary, contents.layout, contents.probe, rows_are_labelled=True)
        if not agree(bound.batch(contents.probe[None])[0][None], contents.probe_statistics[None]):
            raise InputError(f"{LABEL}: this auxiliary gives other statistics than the one that made {path}.")
        return cls(contents, bound, auxiliary)

    def __len__(self) -> int:
        return len(self._contents.parameters)

    def __repr__(self) -> str:
        return f"<{LABEL} of {len(self)} draws: {quoted(self._labels)} given {quoted(self._contents.names)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_regressions": {}}

    @property
    def parameters(self) -> pd.DataFrame:
        """A read-only table of the prior draws."""
        return _view(self._contents.parameters, self._labels)

    @property
    def statistics(self) -> pd.DataFrame:
        """A read-only table of their statistics."""
        return _view(self._contents.statistics, self._contents.names)

    @property
    def weights(self) -> pd.Series:
        """Each row's weight: one, unless a potential exceeded the ceiling of the rejection sampler there."""
        return pd.Series(np.ones(len(self)) if self._contents.weights is None else self._contents.weights, copy=True)

    @property
    def failures(self) -> int:
        """How many simulations gave no finite statistics. They are not in the table."""
        return self._contents.failures

    @property
    def random_seed(self) -> int:
        return self._contents.seed

    def select(self, statistics: str | Sequence[str]) -> Self:
        """The table with only these statistics.

        Parameters
        ----------
        statistics
            The names to keep.

        Returns
        -------
        ReferenceTable
            A new table.
        """
        old = self._contents
        names = [statistics] if isinstance(statistics, str) else list(statistics)
        if not names or not set(names) <= set(old.names):
            raise InputError(
                f"{LABEL}.select: choose from {quoted(old.names, limit=30)}.{near_misses(names, old.names)}"
            )
        at = [old.names.index(name) for name in names]
        contents = replace(old, statistics=old.statistics[:, at], names=names, used=[old.used[i] for i in at])
        return type(self)(contents, self._auxiliary, self._unbound)

    def tuning(self, *, method: str = "local-linear", reduce: bool | None = None) -> dict[str, Any]:
        """What the table chose: the ``neighbours`` for means, and whether to ``reduce``.

        Parameters
        ----------
        method
            ``"local-linear"`` or ``"kernel"``, as the class describes.
        reduce
            Whether to reduce the statistics to one summary a parameter. By default the table chooses.

        Returns
        -------
        dict
            The keys ``neighbours`` and ``reduce``.
        """
        regression = self._regression(method, reduce)
        return {"neighbours": regression.neighbours, "reduce": regression.reduced}

    def estimate(
        self,
        observed: Data | Sequence[Data],
        *,
        point: str = "mean",
        method: str = "local-linear",
        neighbours: int | None = None,
        reduce: bool | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The conditional ``"mean"``, ``"median"`` or ``"mode"``: a Series, or a row for each of many data sets.

        Parameters
        ----------
        observed
            A data set or its statistics, or many of either.
        point
            ``"mean"``, ``"median"`` or ``"mode"``.
        method
            ``"local-linear"`` or ``"kernel"``, as the class describes.
        neighbours
            The number of nearest rows to use. By default the table chooses it.
        reduce
            Whether to reduce the statistics to one summary a parameter. By default the table chooses.

        Returns
        -------
        Series or DataFrame
            The estimate, by parameter.
        """
        choice(point, f"{LABEL}.estimate: point", ("mean", "median", "mode"))
        statistics, many = statistics_of(self._contents, self._unbound, self._auxiliary, observed)
        parts = []
        for values, weights in self._local(statistics, method, neighbours, reduce, for_quantiles=point != "mean"):
            if point == "mean":
                means = np.einsum("mpk,mk->mp", values, weights)
                lower, upper = self._contents.bounds
                if (out := ((means < lower) | (means > upper)).any(axis=1)).any():
                    means[out] = np.einsum("mpk,mk->mp", self._into_support(values[out]), weights[out])
                parts.append(means)
            elif point == "median":
                parts.append(self._quantiles(values, weights, [0.5])[..., 0])
            else:
                for rows, w in zip(values, weights, strict=True):
                    parts.append(np.array([kernels.mode(v, w, d) for v, d in zip(rows, self._discrete, strict=True)]))
        table = pd.DataFrame(np.vstack(parts), columns=self._labels).rename_axis("data set")
        return table if many else table.iloc[0].rename("estimate")

    def interval(
        self,
        observed: Data | Sequence[Data],
        prob: float = 0.95,
        *,
        method: str = "local-linear",
        neighbours: int | None = None,
        reduce: bool | None = None,
    ) -> pd.DataFrame:
        """Quantiles of the neighbours, as ``lower`` and ``upper`` by parameter, or by data set and parameter.

        Parameters
        ----------
        observed
            A data set or its statistics, or many of either.
        prob
            The probability that an interval or a set should cover.
        method
            ``"local-linear"`` or ``"kernel"``, as the class describes.
        neighbours
            The number of nearest rows to use. By default the table chooses it.
        reduce
            Whether to reduce the statistics to one summary a parameter. By default the table chooses.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        tails = [(1 - probability(prob)) / 2, (1 + prob) / 2]
        statistics, many = statistics_of(self._contents, self._unbound, self._auxiliary, observed)
        ends = [
            self._quantiles(*local, tails)
            for local in self._local(statistics, method, neighbours, reduce, for_quantiles=True)
        ]
        index = pd.MultiIndex.from_product([range(len(statistics)), self._labels], names=["data set", "parameter"])
        return pd.DataFrame(np.vstack(ends).reshape(-1, 2), index if many else self._labels, ["lower", "upper"])

    def to_idata(
        self,
        observed: Data | Sequence[Data],
        *,
        method: str = "local-linear",
        neighbours: int | None = None,
        reduce: bool | None = None,
        random_seed: Seed = 0,
    ) -> InferenceData:
        """The neighbours as independent draws in two chains.

        Each is kept with a chance equal to its kernel weight, so none is repeated and effective sizes are honest.

        Parameters
        ----------
        observed
            One data set or its statistics.
        method
            ``"local-linear"`` or ``"kernel"``, as the class describes.
        neighbours
            The number of nearest rows to use. By default the table chooses it.
        reduce
            Whether to reduce the statistics to one summary a parameter. By default the table chooses.
        random_seed
            A seed or a NumPy generator, which makes the result repeatable.

        Returns
        -------
        InferenceData
            Draws for ArviZ.
        """
        statistics, many = statistics_of(self._contents, self._unbound, self._auxiliary, observed)
        if many:
            raise InputError(f"{LABEL}.to_idata takes one data set, not {len(statistics)}.")
        ((values, weights),) = self._local(statistics, method, neighbours, reduce, for_quantiles=True)
        rng = np.random.default_rng(random_seed)
        kept = rng.permutation(np.flatnonzero(rng.random(weights.size) * weights.max() < weights[0]))
        draws = values[0].T[kept[: len(kept) // 2 * 2]]  # an even number, for two chains
        variables = {}
        start = 0
        for v in self._contents.variables:
            own = draws[:, start : start + len(v.labels)].reshape(2, len(draws) // 2, *v.shape)
            coords = {"chain": [0, 1], "draw": np.arange(own.shape[1]), **dict(zip(v.dims, v.coords, strict=True))}
            variables[v.name] = xr.DataArray(own.astype(int) if v.discrete else own, coords, ["chain", "draw", *v.dims])
            start += len(v.labels)
        attrs = {"sampling_method": f"reference table, {method}", "neighbours": weights.size}
        attrs |= {"random_seed": self.random_seed, "inference_library": "pymc_indirect"}
        seen = xr.Dataset({"statistics": ("statistic", statistics[0])}, {"statistic": self._contents.names})
        return from_groups({"posterior": xr.Dataset(variables, attrs=attrs), "observed_data": seen})

    def _regression(self, method: str, reduce: bool | None) -> TableRegression:
        key = choice(method, f"{LABEL}: method", ("local-linear", "kernel")), reduce
        contents = self._contents
        if key not in self._regressions:
            table = contents.parameters, contents.statistics, contents.weights
            self._regressions[key] = TableRegression(*table, linear=method != "kernel", reduce=reduce)
        return self._regressions[key]

    def _quantiles(self, values: Array, weights: Array, probabilities: list[float]) -> Array:
        ends = kernels.quantiles(values, weights, np.array(probabilities))
        ends[:, self._discrete] = np.round(ends[:, self._discrete])
        return ends

    def _local(
        self, statistics: Array, method: str, neighbours: int | None, reduce: bool | None, for_quantiles: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Batches of neighbours and weights. For quantiles there are more of them, and all lie in the support."""
        regression = self._regression(method, reduce)
        rows_per_neighbour = _ROWS_PER_ADJUSTED_NEIGHBOUR if regression.linear else _ROWS_PER_PLAIN_NEIGHBOUR
        enough = max(regression.neighbours, min(_QUANTILE_NEIGHBOURS, len(self) // rows_per_neighbour))
        if neighbours is not None and count(neighbours, f"{LABEL}: neighbours", _FEWEST_NEIGHBOURS) > len(self):
            raise InputError(f"{LABEL}: neighbours must be at most the table's {len(self)} rows, not {neighbours}.")
        warn_of_trouble(self._contents, regression, statistics, enough)
        nearest = np.clip(statistics, *regression.range)  # a local line says nothing beyond the table
        for values, weights in regression.local(
            nearest, neighbours or (enough if for_quantiles else regression.neighbours)
        ):
            yield self._into_support(values) if for_quantiles and regression.linear else values, weights

    def _into_support(self, values: Array) -> Array:
        flat = reflect(values.mT.reshape(-1, len(self._labels)), *self._contents.bounds)
        flat[:, self._discrete] = np.round(flat[:, self._discrete])
        return flat.reshape(len(values), -1, len(self._labels)).mT


def _view(values: Array, columns: Any) -> pd.DataFrame:
    view = values.view()
    view.flags.writeable = False
    return pd.DataFrame(view, columns=columns, copy=False)
