"""A user's simulator, run on seeded batches of replications. It holds none of the model's variables."""

import copy
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor import tensor as pt
from pytensor.graph import vectorize_graph

from pymc_indirect._graph.evaluator import Evaluator, has_loops
from pymc_indirect._runtime.evaluations import Evaluations, call_user
from pymc_indirect._runtime.replications import draw_noise, run_replications
from pymc_indirect._typing import Array
from pymc_indirect.data import Layout
from pymc_indirect.data._arrays import NUMERIC_KINDS
from pymc_indirect.data._layout import ShapeError
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import unpacked
from pymc_indirect.simulator import Simulator, takes_size
from pymc_indirect.typing import Tensor

CRITERION_STREAM = 0
DATA_STREAM = 2**31
"""Each seed has numbered streams. Those between these two estimate the covariance."""


class Runner:
    """Turns noise and parameter values into a float array of data sets, on a leading axis.

    Attributes
    ----------
    layout
        Of one data set.
    evaluations
        Through which every call passes.
    predrawn
        Whether the shocks are one array, which can be an input of a graph. Otherwise the input is their seed.
    compiled
        For a simulator written in PyTensor, its graph as a function of arrays.
    """

    def __init__(self, simulator: Simulator, layout: Layout, replications: int, evaluations: Evaluations) -> None:
        self.simulator = simulator
        self.layout = layout
        self.replications = replications
        self.evaluations = evaluations
        self.label = evaluations.label
        self.compiled: Evaluator | None = None
        self._size = layout.shape if takes_size(simulator, len(evaluations.parameter_names), self.label) else None
        self._latest_noise: tuple[int, Any] | None = None
        noise = self.draw(0)
        self.predrawn = isinstance(noise, np.ndarray) and noise.dtype.kind in NUMERIC_KINDS

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest_noise": None}

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.replications, *self.layout.shape)

    def draw(self, seed: int, stream: int = CRITERION_STREAM) -> Any:
        """The noise of one batch."""
        # The label is part of the key, so that two blocks with one seed still simulate independently.
        sequence = np.random.SeedSequence(int(seed), spawn_key=(zlib.crc32(self.label.encode()), stream))
        return draw_noise(self.simulator.shocks, sequence, self.replications)

    def _noise(self, noise_or_seed: Any) -> Any:
        if not isinstance(noise_or_seed, int | np.integer):
            return noise_or_seed
        latest = self._latest_noise  # read once, since another thread may replace it
        if latest is None or latest[0] != noise_or_seed:
            latest = self._latest_noise = (int(noise_or_seed), self.draw(int(noise_or_seed)))
        return latest[1]

    def run(self, fn: Callable[..., Any], noise: Any, params: Sequence[Any]) -> Any:
        """The simulator's function, or its Jacobian, on one batch."""
        arguments = fn, self.simulator.vectorized, self._noise(noise), self.replications, params, self._size
        return self.evaluations.simulate(run_replications, *arguments)

    def unstacked(self, noise: Any, *params: Any) -> Any:
        """The data sets of one batch, just as the simulator returns them."""
        if self.compiled is not None:
            return self.evaluations.simulate(self.compiled, noise, *map(np.asarray, params))[0]
        return self.run(self.simulator.fn, noise, params)

    def stack(self, results: Any) -> Array:
        """Such a result as one float array, with NaN for a data set that failed."""
        shape = self.shape
        if is_numeric_array(results, shape):
            return np.ascontiguousarray(results, dtype=np.float64)
        if is_numeric_array(results, (*shape, 1)) or (shape[-1] == 1 and is_numeric_array(results, shape[:-1])):
            return np.ascontiguousarray(results, dtype=np.float64).reshape(shape)  # one column is a vector
        if _is_failure(results):
            return np.full(shape, np.nan)
        if isinstance(results, np.ndarray) and results.shape == shape:
            results = list(results)  # labels, which are read one data set at a time
        if not isinstance(results, list) or len(results) != self.replications:
            raise ShapeError(
                f"{self.label}: the simulator's result has shape {np.shape(results)}, but {self.replications} "
                f"replications of the observed data have shape {shape}. Put replications on the leading axis."
            )
        data = np.empty(shape)
        for s, one in enumerate(results):
            data[s] = np.nan if _is_failure(one) else self.layout.unwrap(one, f"{self.label}: the simulator's result")
        return data

    def simulate(self, noise: Any, *params: Any) -> Array:
        return self.stack(self.unstacked(noise, *params))

    def guarded(self, method: Callable[..., Any], noise: Any, params: Sequence[Any]) -> Any:
        """``method(noise, *params)``, where an exception is reported with the parameter values."""
        return self.evaluations.guarded(lambda: method(noise, *params), params)

    def data_set(self, seed: int, params: Sequence[Any]) -> Array:
        """One data set, on noise apart from the criterion's and the covariance's."""
        single = copy.copy(self)
        if self.compiled is None:  # a graph has its batch size built in
            single.replications = 1
        return single.guarded(single.simulate, single.draw(seed, DATA_STREAM), unpacked(params))[0]

    def compile(self, noise: Any, params: Sequence[Tensor]) -> None:
        """From now on, run a simulator that is written in PyTensor through its graph."""
        if not self.predrawn:
            raise InputError(f"{self.label}: a PyTensor simulator needs its shocks as one pre-drawn array.")
        shocks = pt.tensor(dtype=noise.dtype.name, shape=noise.shape)
        inputs = [param.type() for param in params]
        graph = call_user(lambda: self.graph(shocks, inputs), self.label, [], [])
        self.compiled = Evaluator([shocks, *inputs], [graph])

    def graph(self, shocks: Tensor, params: Sequence[Tensor]) -> Tensor:
        """The batch of a simulator that is written in PyTensor, as a tensor."""
        if self.simulator.vectorized:
            return pt.as_tensor(self.simulator.fn(shocks, *params))
        one = pt.tensor(dtype=shocks.dtype, shape=shocks.type.shape[1:])
        data = pt.as_tensor(self.simulator.fn(one, *params))
        if not has_loops([data]):
            stacked = vectorize_graph(data, {one: shocks})
            return pt.broadcast_to(stacked, (self.replications, *data.type.shape)) if stacked is data else stacked
        return pytensor.scan(self.simulator.fn, [shocks], non_sequences=list(params), return_updates=False)


def is_numeric_array(value: object, shape: tuple[int, ...]) -> bool:
    return isinstance(value, np.ndarray) and value.shape == shape and value.dtype.kind in NUMERIC_KINDS


def _is_failure(result: Any) -> bool:
    return isinstance(result, float) and not np.isfinite(result)
