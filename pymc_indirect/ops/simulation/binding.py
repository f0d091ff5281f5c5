"""The binding function: from parameters, through simulated data sets, to their statistics."""

import copy
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor import tensor as pt

from pymc_indirect._messages import collected_warnings
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._runtime.evaluations import Evaluations
from pymc_indirect._runtime.history import History
from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import naming
from pymc_indirect.auxiliary._exogenous import JointData, WithExogenous
from pymc_indirect.auxiliary.base import Auxiliary, as_auxiliary
from pymc_indirect.covariance import Cluster, Estimator
from pymc_indirect.data import Layout
from pymc_indirect.data._labels import has_labels
from pymc_indirect.data._layout import ShapeError, shared_types, simulated_types
from pymc_indirect.data._types import as_numbers
from pymc_indirect.errors import InputError, UserFunctionError
from pymc_indirect.ops.arguments import as_parameter, parameter_names, unpacked
from pymc_indirect.ops.simulation import graphs, jackknife, resampling, validation
from pymc_indirect.ops.simulation.column_types import check_types, describe_lost_types
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.new_data import check_new_index, check_simulated_index, conform
from pymc_indirect.ops.simulation.observed import Observed, read_exogenous, rows_for, with_exogenous
from pymc_indirect.ops.simulation.rows import statistics_by_row
from pymc_indirect.ops.simulation.runner import Runner
from pymc_indirect.ops.simulation.seeding import warn_of_own_seed
from pymc_indirect.simulator import Simulator, solving_once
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
    exogenous
        As there. Data sets then have its columns after their own, as :meth:`join` puts them, and wherever a method
        takes parameters, the last is the array ``exogenous``.
    sort
        Whether the observed rows may be put in the simulator's order. Then use ``data``, and :meth:`read` for new data.
        Otherwise rows out of order are refused, if their order matters.
    most_trials
        How many parameter values may be tried, in search of one at which the simulator works.

    Attributes
    ----------
    layout
        The :class:`~pymc_indirect.data.Layout` of observed and simulated data.
    statistics
        The auxiliary, bound to that layout.
    anchored
        If the auxiliary estimates a model and a ``form`` is given: the statistics as a function of the estimate on
        the observed data. Use :meth:`at` to fix that estimate.
    data, exogenous
        The observed and the exogenous values, with their rows in the order in which they are used.
    trials
        How many were tried. The first is the initial point.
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
        exogenous: Data | None = None,
        sort: bool = False,
        most_trials: int | None = None,
    ) -> None:
        validation.check_simulator(simulator, label)
        simulator = solving_once(simulator)
        self._most_trials = most_trials
        with naming(label):
            auxiliary = as_auxiliary(auxiliary)
        self.simulator = simulator
        self.auxiliary = auxiliary
        self.replications = replications
        self.label = label
        given = Observed.of(observed, f"{label}: observed")
        try:
            self._bind(given, params, exogenous, form, sort=sort)
        except ShapeError as error:
            # The simulator may make a panel as an array of unit, time and variable.
            cube = given.as_cube() if sort and exogenous is None else None
            if cube is None:
                raise
            try:
                self._bind(cube, params, None, form, sort=False)
            except ShapeError:
                raise error from None
        except UserFunctionError as error:
            # The simulator may do arithmetic that boolean or categorical regressors do not allow.
            if self._joint is None or as_numbers(self._joint.exogenous.dtypes) == self._joint.exogenous.dtypes:
                raise
            try:
                self._bind(given, params, exogenous, form, sort=sort, numeric_exogenous=True)
            except UserFunctionError:
                raise error from error.__cause__

    def _bind(
        self,
        given: Observed,
        params: Sequence[Parameter],
        exogenous: Data | None,
        form: str | None,
        *,
        sort: bool,
        numeric_exogenous: bool = False,
    ) -> None:
        simulator, auxiliary, label = self.simulator, self.auxiliary, self.label
        self._given = given
        self._observed = given.take(rows_for(given, simulator, auxiliary) if sort else None)
        layout, values = self._observed.layout, self._observed.values
        validation.check_columns(simulator, layout, label)

        tensors = [as_parameter(param, label) for param in params]
        inner = simulator
        examples: list[Any] = []
        self._joint: JointData | None = None
        self.exogenous: Array | None = None
        if exogenous is not None:
            fixed = read_exogenous(exogenous, self._observed, f"{label}: exogenous", self._given.layout.index)
            dtypes = as_numbers(fixed.layout.dtypes) if numeric_exogenous else fixed.layout.dtypes
            self._joint = JointData(replace(layout, pandas=False), replace(fixed.layout, dtypes=dtypes))
            self.exogenous = fixed.values
            inner = with_exogenous(simulator, self._joint, len(tensors), label, examples)
            tensors.append(pt.constant(fixed.values, name="exogenous", dtype="float64"))
            values = self._joint.join(values, fixed.values)
            layout = Layout(values.shape, layout.index).with_timeline(layout.timeline)

        runner = Runner(inner, layout, self.replications, Evaluations(label, parameter_names(tensors)))
        validation.check_shocks_repeat(runner)
        noise = runner.draw(0)
        trial, example, self.trials = validation.first_success(runner, noise, tensors, self._most_trials)
        with naming(label):
            runner.layout = layout.like(example, values)
            if self._joint is not None:
                simulated = self._joint.observed_part(np.asarray(example))
                examples = examples or [simulated]
                self._joint = self._joint.typed(
                    shared_types(self._joint.observed, self._observed.values, examples[0], simulated)
                )
        matched = auxiliary if self._joint is None else WithExogenous(auxiliary, self._joint)
        values = values.reshape(runner.layout.shape)
        simulated_index = Layout.of(example).index if simulator.index is None else simulator.index
        validation.check_rows(simulated_index, layout, auxiliary.time_use, label)
        labelled = isinstance(simulated_index, pd.MultiIndex)
        shared = runner.layout if self._joint is None else self._joint.observed
        own_types = self._observed.layout.dtypes, simulated_types(shared, examples[0] if examples else example)
        try:
            matching = Matching.of(matched, runner.layout, values, form, label, rows_are_labelled=labelled)
        except InputError as error:
            cause = describe_lost_types(shared, self._observed.values, *own_types)
            raise type(error)(f"{error}{cause}") from error.__cause__
        check_types(partial(self._statistics_as, matching, values), shared, self._observed.values, *own_types, label)
        check_simulated_index(matching, simulated_index, values, label)
        validation.check_auxiliary_repeats(lambda: matching.of_observed(values), label)
        validation.check_simulator_repeats(runner, matching, noise, trial)

        self._runner = runner
        self._matching = matching
        self.layout = runner.layout
        self.predrawn = runner.predrawn
        self.data = values if self._joint is None else self._observed.values
        self.anchored = matching.anchored
        self.statistics = matching.statistics

    def _statistics_as(self, matching: Matching, values: Array, dtypes: Any) -> Array:
        """The statistics of the data set ``values``, if the auxiliary gets the observed columns in these types."""
        if self._joint is None:
            statistics = matching.rebound(replace(matching.layout, dtypes=dtypes), values)
        else:
            typed = replace(matching, auxiliary=WithExogenous(self.auxiliary, self._joint.typed(dtypes)))
            statistics = typed.rebound(matching.layout, values)
        return statistics.batch(values[None])

    @property
    def simulations(self) -> int:
        """How many batches of replications have been simulated, in this process and in those forked from it."""
        return int(self._runner.evaluations.simulations)

    def read(self, observed: Data | None, exogenous: Data | None = None) -> tuple[Array | None, Array | None]:
        """New observed and exogenous data, either of which may be None, as arrays like ``data`` and ``exogenous``.

        Rows and columns that have labels are matched by them. Plain arrays are taken to be in this binding's order.

        Parameters
        ----------
        observed
            The observed data.
        exogenous
            Regressors that the simulator takes as given.

        Returns
        -------
        tuple
            The observed and the exogenous array.
        """
        if exogenous is not None and self._joint is None:
            raise InputError(f"{self.label} was built without exogenous data, so they cannot change.")
        what = f"{self.label}: observed"
        layout = self.layout if self._joint is None else self._joint.observed
        new = replace(self._observed, rows=None)
        given_index = layout.index
        values = None
        if observed is not None:
            given = Observed.of(observed, what)
            new = conform(given, layout, self.auxiliary, what)
            values = layout.unwrap(new.table, what, finite=True)
            if given.layout.index is not None:
                given_index = given.layout.index
        if self._joint is None:
            if values is not None:
                check_new_index(self._matching, new.layout, values, what)
            return values, None

        index = new.layout.index
        other_rows = (
            index is not None and has_labels(index) and has_labels(layout.index) and not index.equals(layout.index)
        )
        if other_rows and (self._joint.exogenous.pandas or exogenous is None):
            raise InputError(
                f"{what} has other rows than before, while the exogenous data and the functions that read them keep "
                "the old index. Build a new block, or pass both as plain arrays."
            )
        if exogenous is None:
            return values, None
        fixed = read_exogenous(exogenous, new, f"{self.label}: exogenous", given_index)
        return values, self._joint.exogenous.unwrap(fixed.table, f"{self.label}: exogenous", finite=True)

    def join(self, observed: Array, exogenous: Array | None) -> Array:
        """One data set with this binding's ``layout``.

        Parameters
        ----------
        observed
            The observed data.
        exogenous
            Regressors that the simulator takes as given.

        Returns
        -------
        ndarray
            The joined array.
        """
        if self._joint is None:
            return self.layout.unwrap(observed, f"{self.label}: the new data", finite=True)
        observed = self._joint.observed.unwrap(observed, f"{self.label}: the new data", finite=True)
        exogenous = self._joint.exogenous.unwrap(exogenous, f"{self.label}: the new exogenous data", finite=True)
        return self._joint.join(observed, exogenous)

    def split(self, data: Data) -> tuple[Data, Array | None]:
        """The inverse of :meth:`join`.

        Parameters
        ----------
        data
            One joined data set.

        Returns
        -------
        tuple
            The observed and the exogenous array.
        """
        if self._joint is None:
            return data, None
        return self._joint.observed_part(np.asarray(data)), self._joint.exogenous_part(np.asarray(data))

    def warn_of_own_seed(self, params: Sequence[ArrayLike]) -> None:
        """Warn if, at these parameter values, the replications share randomness that the simulator seeds itself.

        Parameters
        ----------
        params
            The values of the parameters.
        """
        warn_of_own_seed(self._runner, self.simulator, unpacked(params))

    def _for_rows(self, estimator: Estimator) -> Estimator:
        """The estimator for the rows in their present order. A panel is resampled by units, whatever their order."""
        if isinstance(estimator, Cluster):
            estimator = estimator.for_rows(self._given.table, self.label)
            return estimator if self._observed.rows is None else estimator.take(self._observed.rows)
        if self.layout.units is not None:
            return estimator
        with collected_warnings():  # the auxiliary's own check speaks of gaps
            return estimator.for_rows(self._observed.table, self.label)

    def anchor(self, observed: Data) -> Array:
        """What the statistics need to know of the observed data; empty if they need nothing.

        Parameters
        ----------
        observed
            The observed data.

        Returns
        -------
        ndarray
            A vector.
        """
        return self._matching.estimate_anchor(observed)

    def at(self, anchor: Array) -> "Binding":
        """The same binding, with the statistics that belong to ``anchor``.

        Parameters
        ----------
        anchor
            What :meth:`anchor` returned.

        Returns
        -------
        Binding
            A new binding.
        """
        if self.anchored is None:
            return self
        other = copy.copy(self)
        other._matching = self._matching.at(anchor)
        other.statistics = other._matching.statistics
        return other

    def observe(self, values: Data) -> Array:
        """The statistics of the observed data.

        Parameters
        ----------
        values
            The observed data, as an array.

        Returns
        -------
        ndarray
            A vector of statistics.
        """
        return self._matching.of_observed(values)

    def draw(self, seed: int, stream: int = 0) -> Any:
        """The noise of one batch of replications. Stream 0 is the criterion's.

        Parameters
        ----------
        seed
            An integer that fixes the randomness.
        stream
            The number of an independent stream.

        Returns
        -------
        object
            The shocks, or a seed for a simulator that draws its own.
        """
        return self._runner.draw(seed, stream)

    def simulate(self, noise: Any, *params: ArrayLike) -> Array:
        """The data sets of one batch, on a leading axis.

        Parameters
        ----------
        noise
            What :meth:`draw` returns, or its seed.
        *params
            The values of the parameters.

        Returns
        -------
        ndarray
            The data sets.
        """
        return self._runner.simulate(noise, *params)

    def replicate(self, noise: Any, *params: ArrayLike) -> Array:
        """A row of statistics for each data set of one batch; NaN for one that failed.

        Parameters
        ----------
        noise
            What :meth:`draw` returns, or its seed.
        *params
            The values of the parameters.

        Returns
        -------
        ndarray
            An array of shape (replications, statistics).
        """
        return self._matching.of_simulated(self._runner.simulate(noise, *params))

    def across(self, rows: Sequence[Sequence[ArrayLike]], rng: np.random.Generator) -> Array:
        """The statistics of one fresh data set for each row of parameters. Needs ``replications`` to be 1.

        Parameters
        ----------
        rows
            Parameter values, a row a data set.
        rng
            A NumPy generator.

        Returns
        -------
        ndarray
            A row of statistics for each.
        """
        return statistics_by_row(self._runner, self._matching, rows, rng)

    def sample(self, seed: int, count: int, params: Sequence[ArrayLike], history: History | None = None) -> Array:
        """Rows of statistics of at least ``count`` data sets, on randomness apart from the criterion's.

        With a ``history`` they are remembered, and simulated on workers if that pays.

        Parameters
        ----------
        seed
            An integer that fixes the randomness.
        count
            The least number of data sets.
        params
            The values of the parameters.
        history
            A :class:`History` that remembers the evaluations.

        Returns
        -------
        ndarray
            A row of statistics for each.
        """
        runner = self._runner
        values = unpacked(params)
        matching = self._matching.for_variance(lambda: runner.guarded(runner.simulate, runner.draw(seed), values))

        def replicate(noise: Any, *values: Any) -> Array:
            return matching.of_simulated(runner.simulate(noise, *values))

        def batch(stream: int) -> Array:
            return runner.guarded(replicate, runner.draw(seed, stream), values)

        streams = range(1, 1 + ceil_div(count, self.replications))
        if history is None:
            return np.vstack([batch(stream) for stream in streams])
        shape = (self.replications, len(matching.statistics.names))
        inputs: list[Any] = [
            *divmod(seed, 2**32),
            zlib.crc32(self.label.encode()),
            *self.layout.shape,
            matching.anchor,
            *values,
        ]
        return history.replications(batch, streams, shape, inputs, self.label)

    def data_set(self, seed: int, params: Sequence[ArrayLike]) -> Data:
        """One fresh data set, in the form of the observed data.

        Parameters
        ----------
        seed
            An integer that fixes the randomness.
        params
            The values of the parameters.

        Returns
        -------
        ndarray or Series or DataFrame
            The data set.
        """
        return self.layout.wrap(self._runner.data_set(seed, params))

    def resampled(self, values: Array, estimator: Estimator, rng: np.random.Generator) -> Array:
        """One bootstrap sample with the layout of the observed data.

        Parameters
        ----------
        values
            The observed data, as an array.
        estimator
            An estimator from ``pmi.covariance``, which says which rows are independent.
        rng
            A NumPy generator.

        Returns
        -------
        ndarray
            The sample.
        """
        return resampling.one_sample(self._matching, values, self._for_rows(estimator), rng)

    def resample(self, values: Array, estimator: Estimator, draws: int, seed: int) -> Array:
        """A row of statistics for each of ``draws`` bootstrap samples of the observed data.

        Parameters
        ----------
        values
            The observed data, as an array.
        estimator
            An estimator from ``pmi.covariance``, which says which rows are independent.
        draws
            The number of samples.
        seed
            An integer that fixes the randomness.

        Returns
        -------
        ndarray
            An array of shape (draws, statistics).
        """
        return resampling.statistics_of_samples(self._matching, values, self._for_rows(estimator), draws, seed)

    @property
    def row_labels(self) -> pd.Index | None:
        """Those of the observed data, in the order in which they were given."""
        return self._given.layout.index

    def resample_in_common(self, values: Array, estimator: Estimator | None, draws: int) -> tuple[Array, Array]:
        """As :meth:`resample`, on samples that any data with the same rows share.

        Parameters
        ----------
        values
            The observed data, as an array.
        estimator
            Says which rows are independent. With None they may be a time series.
        draws
            The number of samples.

        Returns
        -------
        tuple
            The statistics; and how often each sample holds each row, in the order in which the rows were given.
        """
        common = self._for_rows(resampling.common_scheme(self.layout, estimator))
        counts = resampling.multiplicities(self._matching, values, common, draws, seed=0)
        if self._observed.rows is not None:
            counts = counts[:, np.argsort(self._observed.rows)]
        return resampling.statistics_of_samples(self._matching, values, common, draws, seed=0), counts

    def jackknife(self, observed: Array, values: Array, estimator: Estimator | None = None) -> Array | None:
        """How the statistics of the data set ``values`` change when each group of rows is left out; None on failure.

        The groups are those that suit ``observed`` and any ``estimator``. See ``QuadraticBlock.jackknife``.

        Parameters
        ----------
        observed
            The observed data.
        values
            The data set, as an array.
        estimator
            An estimator from ``pmi.covariance``, which says which rows are independent.

        Returns
        -------
        ndarray or None
            A row for each group, or None.
        """
        estimator = self._for_rows(estimator) if isinstance(estimator, Cluster) else estimator
        groups = jackknife.groups_of(self._matching, observed, estimator)
        return jackknife.deviations(self._matching, values, groups, estimator)

    def data_tensor(self, noise: Tensor, params: Sequence[Parameter]) -> Tensor:
        """The simulated data sets as a differentiable tensor. ``noise`` is the shocks, or else the seed.

        Parameters
        ----------
        noise
            What :meth:`draw` returns, or its seed.
        params
            The parameters, as tensors.

        Returns
        -------
        TensorVariable
            The data sets, on a leading axis.
        """
        return graphs.data_tensor(self._runner, noise, [as_parameter(param, self.label) for param in params])

    def tensor(
        self, noise: Tensor, params: Sequence[Parameter], anchor: Tensor | None = None, history: History | None = None
    ) -> Tensor:
        """The mean statistics as a differentiable tensor, exact wherever the pieces allow it.

        Parameters
        ----------
        noise
            What :meth:`draw` returns, or its seed.
        params
            The parameters, as tensors.
        anchor
            What :meth:`anchor` returned.
        history
            A :class:`History` that remembers the evaluations.

        Returns
        -------
        TensorVariable
            A vector of statistics.
        """
        tensors = [as_parameter(param, self.label) for param in params]
        return graphs.statistics_tensor(self._runner, self._matching, noise, tensors, anchor, history)
