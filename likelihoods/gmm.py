"""The generalised method of moments."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, Self

import numpy as np
from pytensor import tensor as pt

from pymc_indirect import QuadraticBlock, checks
from pymc_indirect.covariance import HAC, Bootstrap, Estimator, resolve
from pymc_indirect.errors import InputError, SingularCovarianceError, UserFunctionError
from pymc_indirect.ops import as_parameter, black_box, call_user, is_tensor, long_run_covariance, trial_values
from pymc_indirect.typing import Array, Covariance, Parameter, Values, Weights

from ._limits import TRIALS
from ._moments import (
    MomentFunction,
    Moments,
    Reduction,
    as_tensor,
    columns_of,
    first_finite,
    long_run,
    moment_names,
    weighted_rows,
)
from ._observed import Observed

_ROUNDING = 1e-10
"""Two calls of a moment function must agree to this relative tolerance."""


class GMM(QuadraticBlock):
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
        The function's data: an array, Series, DataFrame or ``pm.Data``, or a tuple or dict of them.
    weights
        ``"optimal"`` (two-step), ``"iterated"``, ``"cue"``, ``"diagonal"``, ``"identity"`` or the matrix W.
    covariance
        Sigma, the variance of sqrt(n) g: ``"hac"``, ``"iid"``, ``"bootstrap"``, an estimator from
        ``pmi.covariance``, or that matrix itself.
    scale
        mu in the log quasi-likelihood -mu n g'Wg / 2.
    names
        Names for the moments.
    first_weights
        W for the first of two steps. The default, inverse variances, is free of the moments' units.
    """

    def __init__(
        self,
        name: str,
        moments: Moments | Callable[..., Any],
        *params: Parameter,
        observed: Any = None,
        weights: Weights = "optimal",
        covariance: Covariance = "hac",
        scale: float = 1.0,
        names: Sequence[str] | None = None,
        first_weights: Weights | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        self._function: MomentFunction | None = None
        self._inputs = ["rows"]
        if callable(moments) and not hasattr(moments, "owner"):
            moments = self._bind(moments, params, observed)
        elif params or observed is not None:
            raise InputError(f"{label}: params and observed go with a function. A tensor already holds both.")
        keys = None
        if self._function is None:
            keys, rows = as_tensor(moments, label)
            self.track("rows", rows)
        table = self._first_finite(twice=True)
        count, size = table.shape
        keys = self._function.keys if self._function else keys
        names = moment_names(names, keys, size, label)
        self._sigma_source = resolve(self.unshrunken(covariance, count), label)
        self.covariance_varies = isinstance(self._sigma_source, Estimator)
        if self.covariance_varies:
            self.covariance_estimator, self.covariance_description = self._sigma_source, repr(self._sigma_source)
        else:
            self._sigma_source = checks.symmetric_matrix(self._sigma_source, names, f"{label}: covariance")
            self.covariance_description = "given"
        self._continuous = isinstance(weights, str) and weights == "cue" and self.covariance_varies
        if self._continuous and getattr(self._sigma_source, "prewhiten", False):
            raise InputError(f'{label}: prewhitening does not combine with weights="cue". Use "iterated".')

        mean, sigma = self._graph(size)
        try:
            self.complete(
                mean,
                statistics=names,
                nobs=self.state("count", count),
                weights=weights,
                scale=scale,
                covariance=sigma,
                first_weights=first_weights,
            )
        except SingularCovarianceError as error:
            raise SingularCovarianceError(f"{error} Collinear or repeated instruments are the usual cause.") from None

    def _bind(self, function: Callable[..., Any], params: Sequence[Any], observed: Any) -> Any:
        """Keep a NumPy function and its inputs; or, if the function builds a graph, return that."""
        label = self.label
        if not params:
            raise InputError(f"{label}: a moment function is called as moments(observed, *params). Pass the params.")
        tensors = [self.track(f"param {i}", as_parameter(param, label)) for i, param in enumerate(params)]
        form = Observed(observed, f"{label}: observed")
        data = [
            self.track(f"data {i}", part) if hasattr(part, "owner") else self.state(f"data {i}", part, derived=False)
            for i, part in enumerate(form.split(observed))
        ]
        names = [tensor.name or f"params[{i}]" for i, tensor in enumerate(tensors)]
        self._function = MomentFunction(function, form, len(data), names, label)
        self._inputs = [*(f"data {i}" for i in range(len(data))), *(f"param {i}" for i in range(len(tensors)))]
        inputs = next(trial_values([*data, *tensors]))
        try:
            first = self._function.guarded(self._function.raw, inputs)
        except UserFunctionError as error:
            raise UserFunctionError(f"{error}{form.flaws(inputs[: len(data)], gaps=False)}") from error.__cause__
        if not any(is_tensor(part) for part in columns_of(first)[1]):
            return None
        self._function, self._inputs = None, ["rows"]
        return call_user(lambda: function(observed, *tensors), label, [], [])

    def _graph(self, size: int) -> tuple[Any, Any]:
        """g, and under continuous updating Sigma."""
        # Each row's share of the mean: 1 / n, except in a bootstrap.
        shares = self.state("shares", np.empty(0))
        self.state("multiplicity", np.empty(0), derived=False, record=False)
        setting = self.state("bandwidth", 1.0)
        if self._function is None:
            rows = self.tensor("rows")
            mean = pt.dot(shares, rows)
            if not self._continuous:
                return mean, None
            centred = pt.sqrt(shares * shares.size)[:, None] * (rows - mean if self._sigma_source.center else rows)
            return mean, long_run_covariance(centred, self._sigma_source, setting)
        inputs = [self.tensor(key) for key in self._inputs]
        split = self._function.data_count
        reduce = Reduction(self._function, self._sigma_source if self._continuous else None)
        shape = (1 + size, size) if self._continuous else (size,)
        both = black_box(reduce, inputs[split:], shape=shape, data=[shares, setting, *inputs[:split]], label=self.label)
        return (both[0], both[1:]) if self._continuous else (both, None)

    def _rows(self, inputs: Sequence[Any]) -> Array:
        return self._function.guarded(self._function, inputs) if self._function else np.asarray(inputs[0], np.float64)

    def _first_finite(self, *, twice: bool = False) -> Array:
        def tables() -> Iterator[Array]:
            for inputs in islice(trial_values([self.tensor(key) for key in self._inputs], model=self.model), TRIALS):
                table = self._rows(inputs)
                if twice and not np.allclose(table, self._rows(inputs), rtol=_ROUNDING, atol=0, equal_nan=True):
                    raise InputError(
                        f"{self.label}: the moment function gave different results in two calls with the same "
                        "arguments. Draw any random numbers once, and pass them in observed."
                    )
                yield table

        if not self._function or not self._function.data_count:
            return first_finite(tables(), self.label)
        form = self._function.form
        keys = self._inputs[: self._function.data_count]
        return first_finite(
            tables(), self.label, self.get(keys[0]), lambda: form.flaws([self.get(key) for key in keys], gaps=True)
        )

    def prepare(self) -> None:
        count, size = self._first_finite().shape
        if size != len(self.statistics):
            raise InputError(f"{self.label}: the new data give {size} moments in place of {len(self.statistics)}.")
        if self.covariance_varies:
            self._sigma_source.check(count, size, self.label)
        multiplicity = self.get("multiplicity")
        self.set("count", count)
        self.set("shares", multiplicity / multiplicity.sum() if multiplicity.size else np.full(count, 1 / count))

    def settle(self, values: Values) -> None:
        # A bandwidth that moved with the parameters would put kinks in a continuously updated criterion.
        if self._continuous:
            self.set("bandwidth", self._sigma_source.tune(self.contributions_at(values)))

    def contributions_at(self, values: Values) -> Array:
        rows = self._rows([values(key) for key in self._inputs])
        return weighted_rows(
            rows.reshape(len(rows), -1), self.get("shares"), getattr(self._sigma_source, "center", True)
        )

    def covariance_at(self, values: Values, *, rough: bool = False) -> Array:
        if not self.covariance_varies:
            return self._sigma_source
        rows = self.contributions_at(values)
        with np.errstate(all="ignore"):
            if rough or not np.isfinite(rows).all():
                return np.diag(np.einsum("ij,ij->j", rows, rows) / len(rows))
            if self._continuous and not self.stale:
                return long_run(rows, self._sigma_source, float(self.get("bandwidth")))
            return self._sigma_source.estimate(rows)

    def update(self, *, observed: Any = None, weights: Weights | None = None, scale: float | None = None) -> Self:
        """Change a moment function's data, the weights or the scale. Nothing is recompiled."""
        changes = {}
        if observed is not None:
            if self._function is None:
                raise InputError(f"{self.label}: its moments are a graph, so change its data with pm.set_data.")
            changes = dict(zip(self._inputs, self._function.form.split(observed), strict=False))
        with self.changing(changes):
            return super().update(weights=weights, scale=scale)

    def resample(self, estimator: Estimator | None, rng: np.random.Generator) -> None:
        """Rows of moments are resampled, not rows of data, so lags stay intact."""
        if estimator is None:
            estimator = (
                self._sigma_source
                if self.covariance_varies and not isinstance(self._sigma_source, HAC)
                else Bootstrap()
            )
        rows = self.contributions_at(self.values_at_first_step())
        drawn = np.concatenate(next(estimator.resamples(rows, 1, rng)))
        self.set("multiplicity", np.bincount(drawn, minlength=len(rows)))
