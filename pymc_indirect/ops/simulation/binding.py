"""The binding function: from parameters, through simulated data sets, to their statistics."""

import copy
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
from pytensor import tensor as pt
from pytensor.graph import vectorize_graph

from pymc_indirect._graph.evaluator import Evaluator, has_loops
from pymc_indirect._typing import Array, Tensor
from pymc_indirect._validation import collected_warnings, describe_point, quoted
from pymc_indirect.auxiliary.base import Statistics, as_auxiliary
from pymc_indirect.covariance import Estimator
from pymc_indirect.data import Layout, as_array
from pymc_indirect.errors import AuxiliaryError, InputError
from pymc_indirect.ops import _numba
from pymc_indirect.ops.black_box import as_parameter, black_box, call_user, parameter_names, trial_values, unpacked
from pymc_indirect.ops.simulation import native, resampling, user_jacobian
from pymc_indirect.simulator import Simulator

_DATA_STREAM = 2**31  # beyond those of the criterion and the covariance
_OWN_RANDOMNESS = (
    "gave different results in two calls with the same arguments, so it draws its own random numbers or keeps "
    "state between calls."
)


class Binding:
    """A simulator and an auxiliary, checked against each other and against the observed data.

    Build it inside a model. It holds none of the model's variables, so a block may keep it.

    Attributes
    ----------
    layout
        The :class:`~pymc_indirect.data.Layout` of observed and simulated data.
    statistics
        The auxiliary, bound to that layout.
    anchored
        If the auxiliary estimates a model and a ``form`` is given: the statistics as a function of the estimate on
        the observed data. Use :meth:`at` to fix that estimate.
    """

    def __init__(
        self,
        simulator: Simulator,
        params: Sequence[Any],
        *,
        auxiliary: Any,
        observed: Any,
        replications: int,
        label: str,
        form: str | None = None,
    ) -> None:
        if not isinstance(simulator, Simulator):
            raise InputError(
                f"{label}: simulator must be a pmi.Simulator, not {type(simulator).__name__}. Wrap a function "
                "as pmi.Simulator(fn, shocks=...)."
            )
        values = as_array(observed, f"{label}: observed")
        if not values.ndim or not values.size:
            raise InputError(f"{label}: observed must be a data set with rows, but has shape {values.shape}.")
        tensors = [as_parameter(param, label) for param in params]
        self.simulator, self.replications, self.label = simulator, replications, label
        self.layout = Layout.of(observed)
        self._check_columns()
        self._names = parameter_names(tensors)
        self._size = values.shape if simulator._wants_size(len(tensors), label) else None
        self._compiled: Evaluator | None = None
        self._kept: tuple[int, Any] = (-1, None)

        noise = self.draw(0)
        self.predrawn = isinstance(noise, np.ndarray) and noise.dtype.kind in "fiub"
        """Whether the shocks are one array, which can be an input of a graph."""
        if not _same(noise, self.draw(0)):
            raise InputError(f"{label}: the shocks function {_OWN_RANDOMNESS} Draw from the Generator it is given.")
        trial, first = self._first_success(noise, tensors, trial_values(tensors))
        self.layout = self.layout.like(first, values)
        try:
            self.auxiliary = as_auxiliary(auxiliary)
            self.statistics = self.auxiliary.bind(self.layout, values)
        except InputError as error:
            raise type(error)(f"{label}: {error}") from error.__cause__
        self._form, self._anchor = form, np.empty(0)
        self.anchored = self.statistics.anchored(form) if form and self.statistics.anchored else None
        if self.anchored:
            with collected_warnings():  # the block repeats this, and warns then
                self._anchor = self.anchor(values)
            self.statistics = self.anchored.at(self._anchor)
        elif form not in (None, "wald"):
            raise InputError(
                f'{label}: form="{form}" needs an auxiliary with a score, such as pmi.auxiliary.GARCH() or LogDensity. '
                'Plain statistics take form="wald", or can be stacked with one of those.'
            )
        if not _same(self.observe(values), self.observe(values)):
            raise InputError(f"{label}: the auxiliary {_OWN_RANDOMNESS} It must depend on the data alone.")
        runs = [self._guarded(self.simulate, noise, trial) for _ in range(2)]
        if not _same(*runs):
            source = "Generator" if simulator.shocks is None else "shocks"
            raise InputError(
                f"{label}: the simulator {_OWN_RANDOMNESS} Take all randomness, initial states included, from "
                f"the {source} in its first argument."
            )

    def _check_columns(self) -> None:
        simulated, observed = self.simulator._columns or [], self.layout.variables
        if (
            any(name in simulated and simulated.index(name) != j for j, name in enumerate(observed))
            and self.layout.pandas
        ):
            raise InputError(
                f"{self.label}: the simulator returns {quoted(simulated)}, but the observed columns are "
                f"{quoted(observed)}. Put both in one order."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": (-1, None)}

    def anchor(self, observed: Array) -> Array:
        """What the statistics need to know of the observed data; empty if they need nothing."""
        if self.anchored is None:
            return np.empty(0)
        try:
            return self.anchored.anchor(self.layout.unwrap(observed, f"{self.label}: the new data", finite=True))
        except AuxiliaryError as error:
            raise AuxiliaryError(f"{self.label}: {error}") from None

    def at(self, anchor: Array) -> "Binding":
        """The same binding, with the statistics that belong to ``anchor``."""
        if self.anchored is None:
            return self
        other = object.__new__(Binding)
        other.__dict__.update(self.__dict__, statistics=self.anchored.at(anchor), _anchor=anchor)
        return other

    def _for_variance(self, data: Callable[[], Array]) -> "Binding":
        if self.anchored is None or self.anchored.near is None:
            return self
        other = self.at(self._anchor)
        other.statistics = Statistics(self.anchored.names, self.anchored.near(data(), self._anchor, "variance"))
        return other

    def _anchored_mean(self, anchor: Array, noise: Any, *params: Any) -> Array:
        return self.at(anchor)._mean(self._noise(noise), *params)

    def _near(self, anchor: Array, noise: Any, *params: Any) -> Any:
        assert self.anchored is not None and self.anchored.near is not None
        local = self.anchored.near(self.simulate(noise, *params), anchor, "slope")
        return lambda _, noise, *params: local(self.simulate(noise, *params)).mean(axis=0)

    def _guarded(self, method: Any, noise: Any, params: Sequence[Any]) -> Any:
        return call_user(lambda: method(noise, *params), self.label, self._names, params)

    def _first_success(self, noise: Any, tensors: list[Tensor], trials: Iterable[list[Any]]) -> tuple[Any, Any]:
        """Parameters at which the simulator works, and one data set just as it returned it."""
        if self.simulator.symbolic:
            self._compile(noise, tensors)
        for trial in trials:
            raw = self._guarded(self._raw, noise, trial)
            if hasattr(raw if self.simulator.vectorized else raw[0], "owner"):
                self._compile(noise, tensors)
                raw = self._guarded(self._raw, noise, trial)
            if np.isfinite(self._stack(raw)).all():
                return trial, raw[0]
        raise InputError(
            f"{self.label}: the simulator returned NaN or infinity at the initial point and at every prior draw "
            f"tried, last at {describe_point(self._names, trial)}. Check it there, or narrow the priors."
        )

    def _compile(self, noise: Any, tensors: list[Tensor]) -> None:
        if not self.predrawn:
            raise InputError(f"{self.label}: a PyTensor simulator needs its shocks as one pre-drawn array.")
        inputs = [pt.tensor(dtype=noise.dtype.name, shape=noise.shape), *(t.type() for t in tensors)]
        graph = call_user(lambda: self._data_graph(inputs[0], inputs[1:]), self.label, [], [])
        self._compiled = Evaluator(inputs, [graph])

    def _data_graph(self, shocks: Tensor, params: Sequence[Tensor]) -> Tensor:
        if self.simulator.vectorized:
            return pt.as_tensor(self.simulator.fn(shocks, *params))
        one = pt.tensor(dtype=shocks.dtype, shape=shocks.type.shape[1:])
        data = pt.as_tensor(self.simulator.fn(one, *params))
        if not has_loops([data]):
            stacked = vectorize_graph(data, {one: shocks})
            return pt.broadcast_to(stacked, (self.replications, *data.type.shape)) if stacked is data else stacked
        return pytensor.scan(self.simulator.fn, [shocks], non_sequences=list(params), return_updates=False)

    def draw(self, seed: int, stream: int = 0) -> Any:
        """The randomness of one batch of replications. Stream 0 is the criterion's."""
        # The label is part of the key, so that two blocks with one seed still simulate independently.
        sequence = np.random.SeedSequence(int(seed), spawn_key=(zlib.crc32(self.label.encode()), stream))
        return self.simulator._draw(sequence, self.replications)

    def _noise(self, given: Any) -> Any:
        """Randomness that is not one array reaches an Op as its seed."""
        if not isinstance(given, int | np.integer):
            return given
        kept = self._kept
        if kept[0] != given:
            kept = self._kept = (int(given), self.draw(int(given)))
        return kept[1]

    def _raw(self, noise: Any, *params: Any) -> Any:
        if self._compiled is not None:
            return self._compiled(noise, *map(np.asarray, params))[0]
        return self.simulator._call(self.simulator.fn, self._noise(noise), self.replications, params, self._size)

    def _stack(self, raw: Any) -> Array:
        shape = (self.replications, *self.layout.shape)
        if isinstance(raw, np.ndarray) and raw.shape == shape and raw.dtype.kind in "fiub":
            return np.ascontiguousarray(raw, dtype=np.float64)
        if _is_failure(raw):
            return np.full(shape, np.nan)
        if not isinstance(raw, list) or len(raw) != self.replications:
            raise InputError(
                f"{self.label}: the simulator's result has shape {np.shape(raw)}, but {self.replications} "
                f"replications of the observed data have shape {shape}. Put replications on the leading axis."
            )
        data = np.empty(shape)
        for s, one in enumerate(raw):
            data[s] = np.nan if _is_failure(one) else self.layout.unwrap(one, f"{self.label}: the simulator's result")
        return data

    def simulate(self, noise: Any, *params: Any) -> Array:
        """The data sets of one batch, on a leading axis."""
        return self._stack(self._raw(noise, *params))

    def replicate(self, noise: Any, *params: Any) -> Array:
        """The statistics of each data set of one batch; NaN for one that failed."""
        return self._statistics_of(self.simulate(noise, *params))

    def across(self, rows: Sequence[Sequence[Any]], rng: np.random.Generator) -> Array:
        """The statistics of one fresh data set for each row of parameters. Needs ``replications`` to be 1."""
        simulator, shape = self.simulator, self.layout.shape
        fn, shocks, vectorized = simulator.fn, simulator.shocks, simulator.vectorized
        out = np.empty((len(rows), len(self.statistics.names)))
        step = max(1, 2**15 // int(np.prod(shape)))  # stays in cache
        current = list(rows[0])
        # For a quick simulator the general path would cost more than the simulation.
        direct = isinstance(shocks, tuple) and self._compiled is None
        expected, copies = (1, *shape) if vectorized else shape, any(isinstance(v, np.ndarray) for v in current)

        def fill() -> None:
            for start in range(0, len(rows), step):
                block = rows[start : start + step]
                drawn = simulator._draw(rng, len(block)) if direct else None
                if simulator._takes_parameter_rows and not copies:
                    out[start : start + step] = self._statistics_of(np.ascontiguousarray(fn(drawn, *np.array(block).T)))
                    continue
                data = np.empty((len(block), *shape))
                for i, row in enumerate(block):
                    current[:] = row
                    if drawn is None:
                        data[i] = self.simulate(simulator._draw(rng, 1), *row)
                        continue
                    raw = fn(drawn[i : i + 1] if vectorized else drawn[i], *(copy.deepcopy(row) if copies else row))
                    plain = type(raw) is np.ndarray and raw.shape == expected and raw.dtype.kind in "fiub"
                    data[i] = raw if plain else self._stack(raw if vectorized else [raw])
                out[start : start + step] = self._statistics_of(data)

        call_user(fill, self.label, self._names, current)
        return out

    def _statistics_of(self, data: Array) -> Array:
        if np.isfinite(data.sum()):
            return self.statistics.batch(data)
        # An auxiliary might skip NaN, as pandas does, or raise on it; so it never sees a failed data set.
        out = np.full((len(data), len(self.statistics.names)), np.nan)
        good = np.isfinite(data.reshape(len(data), -1)).all(axis=1)
        if good.any():
            out[good] = self.statistics.batch(data[good])
        return out

    def _mean(self, noise: Any, *params: Any) -> Array:
        return self.replicate(noise, *params).sum(axis=0) / self.replications

    def sample(self, seed: int, count: int, params: Sequence[Any]) -> Array:
        """Statistics of at least ``count`` data sets, on randomness apart from the criterion's."""
        streams = range(1, 1 + -(-count // self.replications))
        values = unpacked(params)
        replicate = self._for_variance(lambda: self._guarded(self.simulate, self.draw(seed), values)).replicate
        return np.vstack([self._guarded(replicate, self.draw(seed, stream), values) for stream in streams])

    def observe(self, values: Array) -> Array:
        """The statistics of the observed data."""
        with np.errstate(all="ignore"):
            result = self.statistics.batch(
                self.layout.unwrap(values, f"{self.label}: the new data", finite=True)[None]
            )[0]
        if not np.isfinite(result).all():
            bad = [name for name, value in zip(self.statistics.names, result, strict=True) if not np.isfinite(value)]
            raise InputError(
                f"{self.label}: on the observed data the auxiliary gives NaN or infinity for {quoted(bad)}. "
                "Look for logs of zeros, constant columns and collinear regressors."
            )
        return result

    def data_set(self, seed: int, params: Sequence[Any]) -> Any:
        """One fresh data set, in the form of the observed data."""
        one = copy.copy(self)
        one.replications = self.replications if self._compiled else 1  # a graph has its batch size built in
        return self.layout.wrap(one._guarded(one.simulate, one.draw(seed, _DATA_STREAM), unpacked(params))[0])

    def resampled(self, values: Array, estimator: Estimator, rng: np.random.Generator) -> Array:
        """One bootstrap sample with the layout of the observed data."""
        return resampling.one_sample(self, values, estimator, rng)

    def resample(self, values: Array, estimator: Estimator, draws: int, seed: int) -> Array:
        """Statistics of bootstrap samples of the observed data."""
        return resampling.statistics_of_samples(self, values, estimator, draws, seed)

    def data_tensor(self, noise: Tensor, params: Sequence[Tensor]) -> Tensor:
        """The simulated data sets as a differentiable tensor. ``noise`` is the shocks, or else the seed."""
        shape = (self.replications, *self.layout.shape)
        if self._compiled is not None:
            return pt.specify_shape(self._data_graph(noise, params), shape)
        jacobian = partial(user_jacobian.of_data, self) if self.simulator.jacobian else None
        return black_box(self.simulate, params, shape=shape, data=[noise], jacobian=jacobian, label=self.label)

    def tensor(self, noise: Tensor, params: Sequence[Any], anchor: Tensor = None) -> Tensor:
        """The mean statistics as a differentiable tensor, exact wherever the pieces allow it."""
        params, statistics = [as_parameter(param, self.label) for param in params], self.statistics
        if self.anchored:
            near, shape = self._near if self.anchored.near else None, (len(statistics.names),)
            return black_box(
                self._anchored_mean, params, shape=shape, data=[anchor, noise], near=near, label=self.label
            )
        if (self._compiled is not None or self.simulator.jacobian) and statistics.graph:
            data = self.data_tensor(noise, params)
            failed = pt.any(pt.isnan(data) | pt.isinf(data))
            return pt.switch(failed, np.nan, statistics.graph(data).mean(axis=0))
        jitted = self.predrawn and statistics.native and _numba.is_jitted(self.simulator.fn)
        return black_box(
            self._mean,
            params,
            shape=(len(statistics.names),),
            data=[noise],
            jacobian=partial(user_jacobian.of_statistics, self) if self.simulator.jacobian else None,
            native=partial(native.mean_statistics, self) if jitted else None,
            label=self.label,
        )


def _is_failure(result: Any) -> bool:
    return isinstance(result, float) and not np.isfinite(result)


def _same(a: Any, b: Any) -> bool:
    """Equal up to the rounding differences that threaded linear algebra can cause."""
    if isinstance(a, dict | tuple):
        return all(_same(a[key], b[key]) for key in (a if isinstance(a, dict) else range(len(a))))
    if isinstance(a, np.ndarray) and a.dtype.kind in "fiub":
        return bool(np.allclose(a, b, rtol=1e-11, atol=1e-13 * np.abs(a).mean(), equal_nan=True))
    return True
