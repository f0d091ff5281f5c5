"""The generalised method of moments."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect import SimulatedBlock, checks
from pymc_indirect.covariance import HAC, Bootstrap, Cluster, DriscollKraay, Estimator, resolve
from pymc_indirect.errors import InputError, SingularCovarianceError, UserFunctionError
from pymc_indirect.ops import (
    History,
    as_parameter,
    black_box,
    call_user,
    is_tensor,
    long_run_covariance,
    trial_values,
)
from pymc_indirect.typing import Array, Covariance, Parameter, PathLike, Tensor, Values, Weights

from ._limits import TRIALS
from ._moments import (
    MomentFunction,
    Moments,
    Reduction,
    Version,
    as_tensor,
    columns_of,
    first_finite,
    long_run,
    moment_names,
    variances,
    weighted_rows,
)
from ._observed import Observed
from ._panels import DefaultCovariance, describe, panel_of, warn_of_ignored_dependence, warn_of_unindexed_panel
from ._row_graphs import some_rows, weighted_sum
from ._rows import DEFAULT_COVARIANCE, count_parameters, data_columns, graph_arrays, label_rows, warn_if_sorted

_MANY_ROWS = 4000
"""With fewer, a second graph for some of the rows costs more than it spares."""


class GMM(SimulatedBlock):
    """The generalised method of moments (Hansen, 1982): the block whose g is the mean of per-observation moments.

    Parameters
    ----------
    name
        The name of the potential.
    moments
        An (n, q) tensor; or a dict or list of q tensors of length n; or a function ``moments(observed, *params)``
        that returns any of these, written with NumPy, pandas, numba or PyTensor. They need not be smooth.
    *params
        The function's arguments after the data: any tensors, or constants.
    observed
        The function's data: an array, a table or ``pm.Data``, or a tuple or dict of them.
    weights
        ``"optimal"`` (two-step), ``"iterated"``, ``"cue"``, ``"diagonal"``, ``"identity"`` or the matrix W.
    covariance
        Sigma, the variance of sqrt(n) g: ``"hac"``, ``"iid"``, ``"bootstrap"``, an estimator from
        ``pmi.covariance``, or that matrix itself. The default is ``"hac"``, except that rows indexed by unit and time
        are clustered by unit; with no more units than moments they get ``DriscollKraay``.
    scale
        mu in the log quasi-likelihood -mu n g'Wg / 2.
    names
        Names for the moments.
    first_weights
        W for the first of two steps. The default, inverse variances, is free of the moments' units.
    sample
        A name for the sample that the rows come from. Blocks with the same name are paired row by row, and blocks with
        different names are independent. Without names, blocks with equally many rows are paired.
    budget
        The most calls that the block will ever make of a NumPy function. Results then rest on an emulator. For k
        parameters, a fit needs about 25 (k + 1), and draws about 100 (k + 1).
    checkpoint
        A folder that keeps the mean of each call's moments as it finishes. The same script then resumes from it.
    timeout
        Seconds after which a call of the search or a sampler is ended, and counts as a failure.
    untargeted
        Names of statistics that are computed and tested, and stay out of the criterion. Given weights leave them out.

    Examples
    --------
    >>> y = np.random.default_rng(0).exponential(2.0, 5000)
    >>> def moments(y, mean):
    ...     return {"level": y - mean, "log": np.log(y / mean) + np.euler_gamma}
    >>> with pm.Model():
    ...     block = GMM("y", moments, pm.Uniform("mean", 0, 10), observed=y, covariance="iid")
    ...     print(f"{pmi.fit().params['mean']:.1f}")
    2.0
    """

    def __init__(
        self,
        name: str,
        moments: Moments | Callable[..., Any],
        *params: Parameter,
        observed: Any = None,
        weights: Weights = "optimal",
        covariance: Covariance = DEFAULT_COVARIANCE,
        scale: float = 1.0,
        names: Sequence[str] | None = None,
        first_weights: Weights | None = None,
        sample: str | None = None,
        budget: int | None = None,
        checkpoint: PathLike | None = None,
        timeout: float | None = None,
        untargeted: Sequence[str] | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        if sample is not None and not isinstance(sample, str):
            raise InputError(f'{label}: sample must be a name, such as "treated", not {type(sample).__name__}.')
        self.sample_name = sample
        self._function: MomentFunction | None = None
        self._inputs = ["rows"]
        self._sigma_source: Any = None
        self._versions = [Version(Observed(None, label))]
        self._history = History(label, [moments], budget=budget, checkpoint=checkpoint, timeout=timeout)
        function = None
        if callable(moments) and not is_tensor(moments):
            function, moments = self._bind(moments, params, observed, names)
        elif params or observed is not None:
            raise InputError(f"{label}: params and observed go with a function. A tensor already holds both.")

        keys = None
        if self._function is None:
            if self._history.guarded:
                raise InputError(
                    f"{label}: budget, checkpoint and timeout are for moments that a NumPy function computes, and "
                    "these are a PyTensor graph. Leave them out."
                )
            keys, rows = as_tensor(moments, label, names)
            self.track("rows", rows)
        count, size = self._first_finite().shape
        names = moment_names(names, self._function.keys if self._function else keys, size, label)

        is_default = covariance is DEFAULT_COVARIANCE
        source = DefaultCovariance(size) if is_default else self.unshrunken(covariance, count)
        self._sigma_source = resolve(source, label)
        self.covariance_varies = isinstance(self._sigma_source, Estimator)
        if not self.covariance_varies:
            self._sigma_source = checks.symmetric_matrix(self._sigma_source, names, f"{label}: covariance")
        self._continuous = isinstance(weights, str) and weights == "cue" and self.covariance_varies
        if self._continuous and getattr(self._sigma_source, "prewhiten", False):
            raise InputError(f'{label}: prewhitening does not combine with weights="cue". Use "iterated".')

        self._version.estimator = self._sigma_source
        if function is not None:
            self._label_rows(function)

        mean, sigma = self._graph(count, size)
        try:
            self.complete(
                mean,
                statistics=names,
                nobs=self.state("count", count),
                weights=weights,
                scale=scale,
                covariance=sigma,
                first_weights=first_weights,
                untargeted=untargeted,
                check=self._warn_unless_series if is_default else None,
            )
        except SingularCovarianceError as error:
            if not str(error).startswith(label):  # the estimator has named another cause
                raise SingularCovarianceError(f"{label}: {error}") from None
            raise SingularCovarianceError(f"{error} Collinear or repeated instruments are the usual cause.") from None

    def _bind(
        self, fn: Callable[..., Any], params: Sequence[Any], observed: Any, names: Sequence[str] | None
    ) -> tuple[MomentFunction, Any]:
        """Keep a NumPy function and its inputs. If it builds a graph instead, that is the second result."""
        label = self.label
        if not params:
            raise InputError(f"{label}: a moment function is called as moments(observed, *params). Pass the params.")
        tensors = [self.track(f"param {i}", as_parameter(param, label)) for i, param in enumerate(params)]
        form = Observed(observed, f"{label}: observed")
        parameter_names = [tensor.name or f"params[{i}]" for i, tensor in enumerate(tensors)]
        function = MomentFunction(fn, form, parameter_names, names, label, self._history)
        self._versions = function.versions
        self._data_keys = [f"data {i}" for i in range(function.data_count)]
        for key, part in zip(self._data_keys, form.release(), strict=True):
            if is_tensor(part):
                self.track(key, part)
            else:
                self.state(key, part, derived=False)
        self.state("labels", 0)
        self._function_inputs = ["labels", *self._data_keys, *(f"param {i}" for i in range(len(tensors)))]

        first = self._first_call(function)
        if any(is_tensor(part) for part in columns_of(first)[1]):
            return function, call_user(lambda: fn(observed, *tensors), label, [], [])
        self._function = function
        self._inputs = self._function_inputs
        return function, None

    def _trials(self, keys: Sequence[str]) -> Iterator[list[Any]]:
        return islice(trial_values([self.tensor(key) for key in keys], model=self.model), TRIALS)

    def _first_call(self, function: MomentFunction) -> Any:
        """Try the function. Tables of other libraries go in as plain arrays, or failing that as they were given."""
        inputs = next(self._trials(self._function_inputs))
        form, tables, params = function.split(inputs)
        if form.has_other_containers:
            with suppress(UserFunctionError, InputError):
                result = function.guarded(lambda: function.raw(form, tables, params), params)
                if np.asarray(function.as_rows(result)).ndim:
                    return result
            function.plain = False
        try:
            return function.guarded(lambda: function.raw(form, tables, params), params)
        except UserFunctionError as error:
            flaws = form.flaws(inputs[1 : 1 + function.data_count], gaps=False)
            raise UserFunctionError(f"{error}{flaws}") from error.__cause__

    def _label_rows(self, function: MomentFunction) -> None:
        label_rows(self._version, function, self._trials(self._function_inputs), self._sigma_source, self.label)

    @property
    def _version(self) -> Version:
        return self._versions[int(self.get("labels")) if self.has("labels") else 0]

    @property
    def covariance_estimator(self) -> Estimator | None:  # type: ignore[override]
        """The estimator of Sigma for the block's present rows; None if Sigma is given."""
        return self._version.estimator if self.covariance_varies else None

    @property
    def covariance_description(self) -> str:  # type: ignore[override]
        """How Sigma is estimated for the block's present rows."""
        return describe(self._version.estimator, self._sigma_source) if self.covariance_varies else "given"

    def row_labels(self) -> pd.Index | None:
        rows = self._version.dated_rows
        return None if rows is None else rows.index

    def row_data(self) -> list[Array]:
        if self._function is None:
            return data_columns(graph_arrays(self.tensor("rows")), self.nobs)
        arrays = [self.get(key) for key in self._data_keys]
        return [column for array in arrays if array.ndim and len(array) for column in data_columns([array], len(array))]

    def _warn_unless_series(self, values: Values) -> None:
        if self._version.estimator is not self._sigma_source:
            return
        tables = []
        if self._function is not None:
            form = self._version.observed
            tables = form.tables([self.get(key) for key in self._data_keys])
            tables.append(form.as_one_table(tables))
        rows = self.contributions_at(values)
        warn_of_unindexed_panel(rows, tables, self._sigma_source, self.label)
        if not self._version.dated:
            warn_if_sorted(rows, self.row_data(), self._sigma_source, self.label)

    def _graph(self, count: int, size: int) -> tuple[Any, Any]:
        """g, and under continuous updating Sigma."""
        # Each row's share of the mean: 1 / n, except in a bootstrap.
        shares = self.state("shares", np.empty(0))
        self.state("multiplicity", np.empty(0), derived=False, record=False)
        setting = self.state("bandwidth", 1.0)
        if self._function is None:
            rows = self.tensor("rows")
            mean = weighted_sum(shares, rows, self.model)
            if count >= _MANY_ROWS:
                self._offer_some_rows(rows, shares)
            if not self._continuous:
                return mean, None
            centred = pt.sqrt(shares * shares.size)[:, None] * (rows - mean if self._sigma_source.center else rows)
            return mean, long_run_covariance(centred, self._version.estimator, setting)
        inputs = [self.tensor(key) for key in self._inputs]
        split = 1 + self._function.data_count
        reduce = Reduction(self._function, self._continuous)
        shape = (1 + size, size) if self._continuous else (size,)
        self.set("shares", np.full(count, 1 / count))  # the history tries the function at once
        data = [shares, setting, *inputs[:split]]
        both = black_box(reduce, inputs[split:], shape=shape, data=data, label=self.label, history=self._history)
        return (both[0], both[1:]) if self._continuous else (both, None)

    def _offer_some_rows(self, rows: Tensor, shares: Tensor) -> None:
        """Searches and checks then work on parts of the sample."""
        positions = self.state("some rows", np.empty(0, dtype=int), derived=False, record=False, watch=False)
        if (some := some_rows(rows, positions, self.model)) is not None:
            self.track("sum of some rows", weighted_sum(shares[positions], some, self.model))

    def _rows(self, inputs: Sequence[Any]) -> Array:
        function = self._function
        if function is None:
            return np.asarray(inputs[0], np.float64)
        return function.guarded(lambda: function(inputs), inputs[1 + function.data_count :])

    def _first_finite(self) -> Array:
        tables = map(self._rows, self._trials(self._inputs))
        if not self._function or not self._function.data_count:
            return first_finite(tables, self.label)
        form, keys = self._version.observed, self._data_keys
        return first_finite(
            tables, self.label, self.get(keys[0]), lambda: form.flaws([self.get(key) for key in keys], gaps=True)
        )

    def prepare(self) -> None:
        count, size = self._first_finite().shape
        if size != len(self.all_statistics):
            raise InputError(f"{self.label}: the new data give {size} moments in place of {len(self.all_statistics)}.")
        if self.covariance_varies:
            self._version.estimator.check(count, self._needed_rank(), self.label)
        multiplicity = self.get("multiplicity")
        self.set("count", count)
        self.set("shares", multiplicity / multiplicity.sum() if multiplicity.size else np.full(count, 1 / count))

    def _needed_rank(self) -> int:
        """Of Sigma. Unless the weights invert it, only the estimate's covariance must have full rank."""
        size = len(self.statistics)
        if self.efficient or not isinstance(self._version.estimator, Cluster | DriscollKraay):
            return size
        return min(size, count_parameters([self.tensor(key) for key in self._inputs], self.model))

    def settle(self, values: Values) -> None:
        source = self._sigma_source
        is_serial = self.covariance_varies and (source.serial or isinstance(source, DriscollKraay))
        is_resampled = bool(self.get("multiplicity").size)
        if is_serial and not is_resampled and (panel := panel_of(self._version.dated_rows, self.label)):
            warn_of_ignored_dependence(self.contributions_at(values), panel, self._version.estimator, self.label)
        # A bandwidth that moved with the parameters would put kinks in a continuously updated criterion.
        if self._continuous:
            self.set("bandwidth", self._version.estimator.tune(self.contributions_at(values)))

    def _table_at(self, values: Values) -> Array:
        rows = self._rows([values(key) for key in self._inputs])
        return rows.reshape(len(rows), -1)

    def contributions_at(self, values: Values) -> Array:
        return weighted_rows(self._table_at(values), self.get("shares"), getattr(self._sigma_source, "center", True))

    def covariance_at(self, values: Values, *, rough: bool = False) -> Array:
        if not self.covariance_varies:
            return self._sigma_source
        rows, shares = self._table_at(values), self.get("shares")
        with np.errstate(all="ignore"):
            if rough or not np.isfinite(rows).all():
                return np.diag(variances(rows, shares, self._sigma_source.center))
            rows = weighted_rows(rows, shares, self._sigma_source.center)
            if self._continuous and not self.stale:
                return long_run(rows, self._version.estimator, float(self.get("bandwidth")))
            estimator, is_target = self._version.estimator, np.isin(self.all_statistics, self.statistics)
            if is_target.all() or not estimator.serial or getattr(estimator, "prewhiten", False):
                return estimator.estimate(rows)
            return long_run(rows, estimator, estimator.tune(rows[:, is_target]))  # the others must not move the weights

    def update(
        self,
        *,
        observed: Any = None,
        weights: Weights | None = None,
        scale: float | None = None,
        budget: int | None = None,
    ) -> Self:
        """Change a moment function's data and their labels, the weights, the scale or the budget, without compiling.

        Parameters
        ----------
        observed
            The observed data.
        weights
            The weighting matrix W, or a name for it such as ``"optimal"``, ``"diagonal"`` or ``"identity"``.
        scale
            The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.
        budget
            The most calls that the block will ever make, counting those so far.

        Returns
        -------
        GMM
            The block itself.
        """
        self.set_budget(budget)
        if observed is None:
            return super().update(weights=weights, scale=scale)
        if self._function is None:
            raise InputError(f"{self.label}: its moments are a graph, so change its data with pm.set_data.")
        current = self._version.observed
        new = Observed(observed, f"{self.label}: observed", previous=current)
        with self.changing(dict(zip(self._data_keys, new.release(), strict=True))):
            if not new.same_labels(current):
                self._versions.append(Version(new))
                self.set("labels", len(self._versions) - 1)
                self._label_rows(self._function)
                self.invalidate()
            return super().update(weights=weights, scale=scale)

    def resample(self, estimator: Estimator | None, rng: np.random.Generator) -> None:
        """Rows of moments are resampled, not rows of data, so lags stay intact.

        Parameters
        ----------
        estimator
            An estimator from ``pmi.covariance``, which says which rows are independent.
        rng
            A NumPy generator.
        """
        version = self._version
        is_kernel = isinstance(self._sigma_source, HAC) and not isinstance(version.estimator, Cluster | DriscollKraay)
        if estimator is None and self.covariance_varies and not is_kernel:
            estimator = version.estimator
        else:
            estimator = estimator or Bootstrap()
            with checks.collected_warnings():  # the block has spoken of any gaps already
                estimator = estimator.for_rows(version.dated_rows if estimator.serial else version.rows, self.label)
        assert estimator is not None
        rows = self.contributions_at(self.values_at_first_step())
        drawn = np.concatenate(next(estimator.resamples(rows, 1, rng)))
        self.set("multiplicity", np.bincount(drawn, minlength=len(rows)))
