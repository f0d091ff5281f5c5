"""The binding function: from parameters, through simulated data sets, to their statistics."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._runtime.evaluations import Evaluations
from pymc_indirect._typing import Array, Data
from pymc_indirect.auxiliary.base import Auxiliary
from pymc_indirect.covariance import Estimator
from pymc_indirect.data import Layout, as_array
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import as_parameter, parameter_names, unpacked
from pymc_indirect.ops.simulation import graphs, resampling, validation
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.rows import statistics_by_row
from pymc_indirect.ops.simulation.runner import Runner
from pymc_indirect.simulator import Simulator
from pymc_indirect.typing import Parameter, Tensor


class Binding:
    """A simulator and an auxiliary, checked against each other and against the observed data.

    Build it inside a model. It holds none of the model's variables, so a block may keep it. Wherever a method takes
    ``noise``, that is what :meth:`draw` returns, or the seed of it.

    Parameters
    ----------
    simulator, params, auxiliary, observed, replications
        As in ``IndirectInference``.
    label
        Starts every message.
    form
        How an estimated auxiliary model is matched, as in ``IndirectInference``. With None, its estimate is.

    Attributes
    ----------
    layout
        The :class:`~pymc_indirect.data.Layout` of observed and simulated data.
    statistics
        The auxiliary, bound to that layout.
    anchored
        If the auxiliary estimates a model and a ``form`` is given: the statistics as a function of the estimate on
        the observed data. Use :meth:`at` to fix that estimate.
    predrawn
        Whether the shocks are one array, which can be an input of a graph.
    """

    def __init__(
        self,
        simulator: Simulator,
        params: Sequence[Parameter],
        *,
        auxiliary: Auxiliary | Callable[[Any], Any],
        observed: Data,
        replications: int,
        label: str,
        form: str | None = None,
    ) -> None:
        validation.check_simulator(simulator, label)
        values = as_array(observed, f"{label}: observed")
        if not values.ndim or not values.size:
            raise InputError(f"{label}: observed must be a data set with rows, but has shape {values.shape}.")
        tensors = [as_parameter(param, label) for param in params]
        layout = Layout.of(observed)
        validation.check_columns(simulator, layout, label)

        runner = Runner(simulator, layout, replications, Evaluations(label, parameter_names(tensors)))
        validation.check_shocks_repeat(runner)
        noise = runner.draw(0)
        trial, example = validation.first_success(runner, noise, tensors)
        runner.layout = layout.like(example, values)
        matching = Matching.of(auxiliary, runner.layout, values, form, label)
        validation.check_auxiliary_repeats(lambda: matching.of_observed(values), label)
        validation.check_simulator_repeats(runner, noise, trial)

        self._runner = runner
        self._matching = matching
        self.simulator = simulator
        self.replications = replications
        self.label = label
        self.layout = runner.layout
        self.predrawn = runner.predrawn
        self.auxiliary = matching.auxiliary
        self.anchored = matching.anchored
        self.statistics = matching.statistics

    @property
    def simulations(self) -> int:
        """How many batches of replications have been simulated, in this process and in those forked from it."""
        return int(self._runner.evaluations.simulations)

    def anchor(self, observed: Data) -> Array:
        """What the statistics need to know of the observed data; empty if they need nothing."""
        return self._matching.estimate_anchor(observed)

    def at(self, anchor: Array) -> "Binding":
        """The same binding, with the statistics that belong to ``anchor``."""
        if self.anchored is None:
            return self
        other = copy.copy(self)
        other._matching = self._matching.at(anchor)
        other.statistics = other._matching.statistics
        return other

    def observe(self, values: Data) -> Array:
        """The statistics of the observed data."""
        return self._matching.of_observed(values)

    def draw(self, seed: int, stream: int = 0) -> Any:
        """The noise of one batch of replications. Stream 0 is the criterion's."""
        return self._runner.draw(seed, stream)

    def simulate(self, noise: Any, *params: ArrayLike) -> Array:
        """The data sets of one batch, on a leading axis."""
        return self._runner.simulate(noise, *params)

    def replicate(self, noise: Any, *params: ArrayLike) -> Array:
        """A row of statistics for each data set of one batch; NaN for one that failed."""
        return self._matching.of_simulated(self._runner.simulate(noise, *params))

    def across(self, rows: Sequence[Sequence[ArrayLike]], rng: np.random.Generator) -> Array:
        """The statistics of one fresh data set for each row of parameters. Needs ``replications`` to be 1."""
        return statistics_by_row(self._runner, self._matching, rows, rng)

    def sample(self, seed: int, count: int, params: Sequence[ArrayLike]) -> Array:
        """Rows of statistics of at least ``count`` data sets, on randomness apart from the criterion's."""
        runner = self._runner
        values = unpacked(params)
        matching = self._matching.for_variance(lambda: runner.guarded(runner.simulate, runner.draw(seed), values))

        def replicate(noise: Any, *values: Any) -> Array:
            return matching.of_simulated(runner.simulate(noise, *values))

        streams = range(1, 1 + ceil_div(count, self.replications))
        return np.vstack([runner.guarded(replicate, runner.draw(seed, stream), values) for stream in streams])

    def data_set(self, seed: int, params: Sequence[ArrayLike]) -> Data:
        """One fresh data set, in the form of the observed data."""
        return self.layout.wrap(self._runner.data_set(seed, params))

    def resampled(self, values: Array, estimator: Estimator, rng: np.random.Generator) -> Array:
        """One bootstrap sample with the layout of the observed data."""
        return resampling.one_sample(self._matching, values, estimator, rng)

    def resample(self, values: Array, estimator: Estimator, draws: int, seed: int) -> Array:
        """A row of statistics for each of ``draws`` bootstrap samples of the observed data."""
        return resampling.statistics_of_samples(self._matching, values, estimator, draws, seed)

    def data_tensor(self, noise: Tensor, params: Sequence[Parameter]) -> Tensor:
        """The simulated data sets as a differentiable tensor. ``noise`` is the shocks, or else the seed."""
        return graphs.data_tensor(self._runner, noise, [as_parameter(param, self.label) for param in params])

    def tensor(self, noise: Tensor, params: Sequence[Parameter], anchor: Tensor | None = None) -> Tensor:
        """The mean statistics as a differentiable tensor, exact wherever the pieces allow it."""
        tensors = [as_parameter(param, self.label) for param in params]
        return graphs.statistics_tensor(self._runner, self._matching, noise, tensors, anchor)
