"""Difference and system GMM for linear dynamic panels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
from pytensor import tensor as pt

from pymc_indirect import Block, ChiSquareTest, Fit, NormalTest, checks
from pymc_indirect.covariance import IID, Estimator
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Array, Tensor, Weights

from . import _panel_tests as tests
from ._panel_data import read_panel
from ._panel_equations import INTERCEPT, Equations, Sample, build_equations
from ._panel_one_step import check_moments, estimate_under, matrix_root, one_step_weights
from ._panel_priors import default_spreads, make_coefficients, vague
from ._panel_terms import Terms
from .gmm import GMM

_ARRAYS = ("outcome", "regressors", "entries")
"""The keys of the block's data, which are fields of its equations."""

_REPORTED_ORDERS = (1, 2)

_OWN_ESTIMATE = 0.01
"""A fit within so many standard errors of the criterion's minimum is the block's own estimate."""

_SAME_DATA = 1e-4
"""A fit is of the block's data if its moments are the block's to within so many of their standard errors."""


class DynamicPanel(GMM):
    """Difference GMM (Arellano and Bond, 1991) and system GMM (Blundell and Bond, 1998), with a row for each unit.

    The model is y[i, t] = x[i, t]'b + effect[i] + e[i, t], where x may hold lags of y, and e is serially uncorrelated.
    The block adds the variable ``<name>_coef`` for b, and ``<name>_time`` for any time effects. Its fits report the
    counts of units and instruments, and tests of serial correlation and of the equations in levels.

    Parameters
    ----------
    name
        The name of the potential.
    data
        A table indexed by unit and time, in any order. It may be unbalanced, and have gaps and NaN.
    outcome
        The column of y.
    regressors
        Each column's lags, as in ``{"y": [1], "x": [0, 1]}``. The coefficients come in this order, labelled ``y(-1)``,
        ``x`` and ``x(-1)``.
    instruments
        The first and last lag of the columns that are instruments in levels for the differenced equations, as in
        ``{"y": (2, None)}`` for all lags from 2. Regressors from other columns instrument themselves.
    system
        Whether to add the equations in levels, with lagged differences as instruments. They have an intercept only
        under ``time_effects``.
    time_effects
        Whether each period has an effect of its own.
    collapse
        Whether each lag is one instrument, in place of one for each period.
    steps
        1 for the weights that suit independent errors of one variance, or 2 for efficient ones. Fit with
        ``intervals="windmeijer"``, since the usual errors of two steps are too small.
    prior
        For b: a distribution such as ``pm.Normal.dist(0, 1)``; a dict of them by label; or variables of the model, as
        a vector or a list. The default is normal, and 1000 times as wide as the one-step estimate plus its error.

    Examples
    --------
    >>> import pandas as pd
    >>> index = pd.MultiIndex.from_product([range(2000), range(2001, 2007)], names=["firm", "year"])
    >>> data = pd.DataFrame({"y": np.ravel(pmi.models.dynamic_panel(index).simulate(0.3, random_seed=1))}, index)
    >>> with pm.Model():
    ...     block = DynamicPanel("ar", data, outcome="y", regressors={"y": [1]}, instruments={"y": (2, None)})
    ...     result = pmi.fit(intervals="windmeijer")
    >>> print(f"{result.params['ar_coef[y(-1)]']:.1f}", result.specification["instruments"])
    0.3 10
    """

    def __init__(
        self,
        name: str,
        data: pd.DataFrame | pd.Series,
        *,
        outcome: Hashable,
        regressors: Mapping[Any, Sequence[int]],
        instruments: Mapping[Any, tuple[int, int | None]],
        system: bool = False,
        time_effects: bool = False,
        collapse: bool = False,
        steps: int = 2,
        prior: Tensor | Sequence[Tensor] | Mapping[str, Tensor] | None = None,
    ) -> None:
        # Everything is checked before the first variable is made, so that a refusal leaves the model as it was.
        Block.__init__(self, name)
        label = self.label
        if isinstance(steps, bool) or steps not in (1, 2):
            raise InputError(
                f'{label}: steps must be 1 or 2, not {steps!r}. For more, call update(weights="iterated").'
            )
        if taken := [own for own in (f"{self.name}_coef", f"{self.name}_time") if own in self.model.named_vars]:
            raise InputError(f"{label} makes the variable {checks.quoted(taken)}, which the model has. Rename either.")
        switches = {"system": system, "time_effects": time_effects, "collapse": collapse}
        self._terms = Terms.checked(outcome, regressors, instruments, label, **switches)
        equations, sample, first_weights = self._read(data, efficient=steps == 2)
        self._structure = equations.structure
        self._samples = [sample]

        count = len(self._terms.labels)
        spreads = default_spreads(*estimate_under(equations, first_weights))
        slopes = make_coefficients(f"{name}_coef", self._terms.labels, spreads[:count], prior, label)
        self._variables = slopes.variables
        self._time_variable = f"{self.name}_time"
        parts = [slopes.tensor]
        if time_effects:
            parts.append(vague(f"{name}_time", self._structure.time_effects, spreads[count:]).tensor)

        y, x, z = (pm.Data(f"{name}::{key}", getattr(equations, key)) for key in _ARRAYS)
        self._to_track = dict(zip(_ARRAYS, (y, x, z), strict=True)) | {"coefficients": slopes.tensor}
        super().__init__(
            name,
            self._structure.products(z, y - pt.dot(x, pt.concatenate(parts))),
            weights="optimal" if steps == 2 else first_weights,
            covariance=IID(center=False),
            names=self._structure.instruments,
            first_weights=first_weights,
        )

    def _read(self, data: Any, *, efficient: bool) -> tuple[Equations, Sample, Array]:
        """The equations of a panel that can be estimated, and the weights of the first step."""
        panel = read_panel(data, self._terms.columns, self.label)
        equations, sample, covariance = build_equations(panel, self._terms, self.label)
        weights = one_step_weights(equations, covariance, self._terms.labels, self.label)
        check_moments(equations, weights, covariance, self.label, efficient=efficient)
        return equations, sample, weights

    def complete(self, discrepancy: Tensor, **options: Any) -> None:
        """As :meth:`pymc_indirect.QuadraticBlock.complete`, after the panel's own tensors have joined the block.

        Parameters
        ----------
        discrepancy
            g, a vector.
        **options
            Those of the base class.
        """
        for key, tensor in self._to_track.items():
            self.track(key, tensor)
        del self._to_track  # attributes are shared between copies of a model, and must hold none of its variables
        self.state("sample", 0)
        super().complete(discrepancy, **options)

    @property
    def coefficients(self) -> Tensor:
        """The vector b, in the order of ``regressors``, as for a ``pmi.Penalty``."""
        names = self._variables or []
        if len(names) == 1 and self.model[names[0]].ndim == 1:
            return self.model[names[0]]
        return self.tensor("coefficients")

    @property
    def _sample(self) -> Sample:
        return self._samples[int(self.get("sample"))]

    def _equations(self) -> Equations:
        return Equations(self._structure, *(self.get(key) for key in _ARRAYS))

    def row_labels(self) -> pd.Index:
        return self._sample.units

    def describe(self) -> str:
        terms = self._terms
        method = "system GMM" if terms.system else "difference GMM"
        if terms.system and not terms.time_effects:
            method += " without an intercept"
        if terms.collapse:
            method += ", collapsed instruments"
        steps = {"optimal": "two steps; ", "given": "one step; "}.get(self.weighting, "")
        return f"{method}, {steps}{super().describe()}, by unit{self._sample.dropped}"

    def update(  # type: ignore[override]
        self,
        *,
        observed: pd.DataFrame | pd.Series | None = None,
        weights: Weights | None = None,
        scale: float | None = None,
    ) -> Self:
        """Change the panel, the weights or the scale, without compiling. The priors stay as they are.

        Parameters
        ----------
        observed
            A panel like ``data``. Its units may differ, but it must give the same instruments and time effects.
        weights
            The weighting matrix W, or a name for it such as ``"optimal"`` or ``"iterated"``.
        scale
            The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.

        Returns
        -------
        DynamicPanel
            The block itself.
        """
        if observed is None:
            return super().update(weights=weights, scale=scale)
        equations, sample, first_weights = self._read(observed, efficient=weights is None and self.efficient)
        if equations.structure != self._structure:
            changed = sorted(set(equations.structure.instruments) ^ set(self._structure.instruments))
            difference = f"differ in the instruments {checks.quoted(changed)}" if changed else "span other periods"
            raise InputError(f"{self.label}: the new data {difference}. Build a new block for them.")
        if not sample.same_as(self._samples[-1]):
            self._samples.append(sample)
        changes = {key: getattr(equations, key) for key in _ARRAYS}
        changes |= {"first_weights": first_weights, "sample": len(self._samples) - 1}
        if self.weighting == "given" and np.array_equal(self.get("weights"), self.get("first_weights")):
            changes["weights"] = first_weights
        with self.changing(changes):
            return super().update(weights=weights, scale=scale)

    def resample(self, estimator: Estimator | None, rng: np.random.Generator) -> None:
        """Units are resampled whole. The weights of the first step stay those of the data.

        Parameters
        ----------
        estimator
            An estimator from ``pmi.covariance``, which says which units are independent.
        rng
            A NumPy generator.
        """
        if estimator is not None:
            estimator = estimator.for_rows(pd.DataFrame(index=self._sample.units), self.label)
        super().resample(estimator, rng)

    def serial_test(self, result: Fit, order: int) -> NormalTest:
        """Arellano and Bond's test that the differenced errors are uncorrelated with their lag of this order.

        Order 1 rejects in a sound model. A rejection at order 2 means that lag 2 of the outcome is no valid instrument.
        The test uses the covariance in ``result``. Its law holds only at the minimum of the block's own criterion, so
        if a penalty, a bound or another term moved the estimate, it is taken at that minimum, with robust errors.

        Parameters
        ----------
        result
            A fit of this block's model, on its present data.
        order
            The lag.

        Returns
        -------
        NormalTest
            The z statistic and its two-sided p-value.
        """
        order = checks.count(order, f"{self.label}: order")
        if not isinstance(result, Fit):
            raise InputError(f"{self.label}: serial_test takes the result of pmi.fit, not {type(result).__name__}.")
        equations = self.refresh()._equations()
        self._check_origin(result, equations)
        return self._serial_tests(result, equations, [order])[0]

    def _labels_in(self, result: Fit) -> tuple[list[str], list[str]]:
        """Those of b and of the time effects among the parameters. Either is empty unless all are there."""

        def elements(variables: Sequence[str], count: int) -> list[str]:
            labels = result.params.index
            found = [one for name in variables for one in labels if one == name or one.startswith(f"{name}[")]
            return found if len(found) == count else []

        slopes = elements(self._variables or [], len(self._terms.labels))
        return slopes, elements([self._time_variable], len(self._structure.time_effects))

    def _check_origin(self, result: Fit, equations: Equations) -> None:
        names = [f"{self.name}: {name}" if len(result.nobs or {}) > 1 else name for name in self.statistics]
        is_own = (result.nobs or {}).get(self.name) == self.nobs and set(names) <= set(result.statistics.index)
        labels = [label for part in self._labels_in(result) for label in part]
        if is_own and len(labels) == equations.regressors.shape[2]:
            stated = result.statistics.loc[names]
            moments = equations.zy - equations.zx @ result.params[labels].to_numpy()
            is_own = bool((np.abs(moments - stated["discrepancy"]) <= _SAME_DATA * stated["sd"]).all())
        if not is_own:
            raise InputError(f"{self.label}: the result is of another model, or of other data. Call pmi.fit again.")

    def _serial_tests(self, result: Fit, equations: Equations, orders: Sequence[int]) -> list[NormalTest]:
        weights = self.get("weights")
        estimate, covariance = estimate_under(equations, weights)
        labels = [label for part in self._labels_in(result) for label in part]
        where = ", at the block's own estimate"
        if len(labels) == len(estimate) and result.penalty is None:
            moves = np.abs(result.params[labels].to_numpy() - estimate) / np.sqrt(np.diag(covariance))
            if moves.max() < _OWN_ESTIMATE:
                estimate, covariance = result.params[labels].to_numpy(), result.cov.loc[labels, labels].to_numpy()
                where = ""
        nulls = [f"no correlation of order {order} in the differenced errors{where}" for order in orders]
        return [
            tests.serial_test(equations, weights, estimate, covariance, order, null)
            for order, null in zip(orders, nulls, strict=True)
        ]

    def difference_test(self, column: Hashable) -> ChiSquareTest:
        """The difference-in-Hansen test that the instruments from one column are valid, given that the others are.

        It is Hansen's statistic less its value without those instruments, both under the block's Sigma. For a regressor
        that instruments itself, it tests strict exogeneity.

        Parameters
        ----------
        column
            A column among the ``instruments`` or the ``regressors``.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and its p-value.
        """
        columns = [one for one in dict.fromkeys(self._structure.columns) if one is not None]
        if not isinstance(column, Hashable) or column not in columns:
            raise InputError(f"{self.label}: its instruments come from {checks.quoted(columns)}, not from {column!r}.")
        doubted = np.array([one == column for one in self._structure.columns])
        null = f'the instruments from "{column}" are valid'
        return tests.difference_test(self.refresh()._equations(), self.get("covariance"), doubted, null)

    def specification(self, result: Fit) -> dict[str, float | ChiSquareTest | NormalTest]:
        equations, structure = self._equations(), self._structure
        found: dict[str, float | ChiSquareTest | NormalTest] = {
            "units": len(self._sample.units),
            "differenced equations": self._sample.observations,
            "instruments": len(structure.instruments),
        }
        serial = self._serial_tests(result, equations, _REPORTED_ORDERS)
        found |= {f"AR({order})": test for order, test in zip(_REPORTED_ORDERS, serial, strict=True)}
        sigma = self.get("covariance")
        if self._terms.system and self._terms.instruments:
            lagged = np.array([column in self._terms.instruments for column in structure.columns])
            doubted = lagged & np.array(structure.in_levels)
            null = "lagged differences are valid instruments for the levels"
            found["Difference in Hansen"] = tests.difference_test(equations, sigma, doubted, null)
        if self.weighting == "given":
            # Other programs give this as Hansen's statistic of one step. It exceeds the chi-squared one, the J test's.
            moments = equations.rows(estimate_under(equations, self.get("weights"))[0]).mean(axis=0)
            found["J at one step"] = self.nobs * float(np.sum((matrix_root(sigma, inverse=True) @ moments) ** 2))

        slopes, time_effects = self._labels_in(result)
        time_effects = [label for label in time_effects if label != f"{self._time_variable}[{INTERCEPT}]"]
        for name, labels in {"coefficients": slopes, "time effects": time_effects}.items():
            if labels:
                found[f"Wald, {name}"] = _all_zero(result, labels, f"the {name} are zero")
        return found


def _all_zero(result: Fit, labels: Sequence[str], null: str) -> ChiSquareTest:
    try:
        return replace(result.wald_test(dict.fromkeys(labels, 0.0)), null=null)
    except InputError:
        return ChiSquareTest(np.nan, len(labels), null, "the covariance of the estimates is singular")
