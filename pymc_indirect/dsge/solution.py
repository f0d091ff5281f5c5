"""What follows from a first-order solution: responses, moments, simulations and filters."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._graph.by_label import ByLabel
from pymc_indirect._graph.draws import values_at
from pymc_indirect._graph.editing import model_of
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array, Data, Seed
from pymc_indirect._validation import count, naming, positive, probability
from pymc_indirect.auxiliary._columns import lagged_rows
from pymc_indirect.auxiliary._time_order import rows_to_sort
from pymc_indirect.covariance import Cluster, Estimator, resolve
from pymc_indirect.data import as_array, read
from pymc_indirect.data._layout import Layout
from pymc_indirect.dsge import _linear_systems as linear_systems
from pymc_indirect.dsge import decompositions
from pymc_indirect.dsge.filtering import Filter, Indicator
from pymc_indirect.dsge.policy import Names, Policy, smooth_root
from pymc_indirect.dsge.routines import Autocovariances, Responses, stable_variance
from pymc_indirect.dsge.second_order import SecondOrder
from pymc_indirect.dsge.solving import Solve
from pymc_indirect.dsge.spectrum import FilteredAutocovariances
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import InputError, UnitRootError
from pymc_indirect.ops.arguments import stack_scalars
from pymc_indirect.simulator import Simulator
from pymc_indirect.typing import Model, Tensor

_CONSTANT_RESPONSE = 1e-12
"""A response whose draws vary by less than this share of the largest is fixed by a restriction."""

_IRF_DRAWS = 1000
_DECOMPOSITION_DRAWS = 200

_SAME_ROOT = 1e-3


class SolvableModel(Protocol):
    """A ``dsge.Model``, as its solutions see it."""

    variables: list[str]
    shocks: list[str]
    parameters: list[str]
    calibration: dict[str, float]
    measurement_errors: dict[str, str]
    _system: System
    _solve: Solve

    def solve(self, /, **params: Any) -> "Solution": ...


class Solution:
    """x[t] = steady state + G s[t-1] + R e[t], where s are the deviations of the lagged variables.

    From numbers, results are labelled arrays. From PyMC variables they are tensors with the same axes.

    Attributes
    ----------
    model
        The ``dsge.Model``.
    params
        The parameters' values, in the order of ``model.parameters``.
    """

    def __init__(self, model: SolvableModel, params: Sequence[Any], policy: Any, steady: Any) -> None:
        self.model = model
        self.params = tuple(params)
        self._policy = Policy(model._system, policy, steady)
        self._symbolic = self._policy.symbolic

    def __repr__(self) -> str:
        return f"<{'Symbolic' if self._symbolic else 'Numeric'} solution of {repr(self.model)[1:]}"

    @property
    def steady_state(self) -> pd.Series | Tensor:
        """By variable. To first order it is also the mean."""
        return (
            self._policy.steady
            if self._symbolic
            else pd.Series(self._policy.steady, self.model.variables, name="steady state")
        )

    def irf(
        self,
        horizon: int,
        variables: Names = None,
        shocks: Names = None,
        *,
        at: Any = None,
        prob: float | None = None,
        model: Model | None = None,
    ) -> xr.DataArray | Tensor:
        """Responses to one standard deviation, over ``shock``, ``variable`` and ``horizon`` = 0, ..., horizon - 1.

        They are deviations from the steady state, in each variable's own units. For a solution of PyMC variables,
        ``at`` may be a ``Fit`` or draws from ``model``; the result is then labelled, with a ``draw`` axis for draws.

        Parameters
        ----------
        horizon
            The number of periods, the first being that of the impact.
        variables
            The names of the variables to include; by default all.
        shocks
            The names of the shocks to include; by default all.
        at
            A ``Fit``, a dict of parameter values, or draws.
        prob
            With a ``Fit``, the probability of pointwise intervals, which are those of :meth:`Fit.derive`. The result
            then has a leading axis ``band``, over ``"lower"``, ``"estimate"`` and ``"upper"``.
        model
            The PyMC model. By default it is that of the enclosing ``with`` block.

        Returns
        -------
        DataArray or TensorVariable
            A labelled array, or a tensor if the solution is of PyMC variables and ``at`` is not given.
        """
        variables, rows = self._policy.select(variables)
        shocks, columns = self._policy.select(shocks, "shock")
        own = self._policy.matrix[rows]
        m = len(self._policy.states)
        stack = Responses(count(horizon, "horizon"))
        values = stack(
            own[:, m + columns], own[:, :m], self._policy.transition, self._policy.state_rows[:, m + columns]
        )[0]
        values = values.transpose(2, 1, 0)
        coords = {"shock": shocks, "variable": variables, "horizon": range(horizon)}
        if prob is not None:
            if not self._symbolic or not hasattr(at, "derive"):
                raise InputError(
                    "irf: prob needs a solution of PyMC variables, and a Fit as at=. Draws need no prob, since "
                    "plot_irf takes its bands from them."
                )
            return _with_band(values, coords, at, probability(prob), model_of(model, "irf"))
        if not self._symbolic:
            return xr.DataArray(values, coords, list(coords), name="irf")
        if at is None:
            return values
        draws = xr.DataArray(
            values_at([values], at, model=model, draws=_IRF_DRAWS)[0], coords, ["draw", *coords], name="irf"
        )
        return draws if draws.sizes["draw"] > 1 else draws.squeeze("draw")

    def autocovariances(
        self, lags: int = 0, variables: Names = None, *, hp_filter: float | None = None
    ) -> xr.DataArray | Tensor:
        """Cov(variable at t, lagged at t - lag), over ``lag`` = 0, ..., lags, ``variable`` and ``lagged``.

        A variable with a unit root has none: it is refused if named, and is otherwise NaN. ``hp_filter`` is a smoothing
        parameter, such as 1600 for quarters. It gives those of the Hodrick-Prescott cycles, which every variable has.

        Parameters
        ----------
        lags
            The last lag.
        variables
            The names of the variables to include; by default all.
        hp_filter
            The Hodrick-Prescott smoothing parameter, such as 1600 for quarters. By default nothing is filtered.

        Returns
        -------
        DataArray or TensorVariable
            A labelled array, or a tensor if the solution is of PyMC variables.
        """
        policy = self._policy
        names, rows = policy.select(variables)
        lags = count(lags, "lags", 0)
        if hp_filter is not None:
            values = FilteredAutocovariances(rows, policy.states, lags, self._smoothing(hp_filter))(policy.matrix)[0]
        elif self._symbolic:
            values = Autocovariances(rows, policy.states, lags)(policy.matrix)[0]
        else:
            kept = np.flatnonzero(policy.stationary(variables, policy.wander(rows)))
            values = np.full((lags + 1, len(rows), len(rows)), np.nan)
            values[:, kept[:, None], kept] = Autocovariances(rows[kept], policy.states, lags)(policy.matrix)[0]
        coords = {"lag": range(lags + 1), "variable": names, "lagged": names}
        return values if self._symbolic else xr.DataArray(values, coords, list(coords), name="autocovariance")

    def _smoothing(self, hp_filter: float) -> float:
        roots = None if self._symbolic else self._policy.unit_roots
        if roots is not None and not np.allclose(roots.roots, 1, atol=_SAME_ROOT):
            raise UnitRootError(
                "The solution has a seasonal unit root, which the Hodrick-Prescott filter does not remove."
            )
        return positive(hp_filter, "hp_filter")

    def variance_decomposition(
        self,
        variables: Names = None,
        *,
        horizons: Sequence[int] | None = None,
        hp_filter: float | None = None,
        at: Any = None,
        model: Model | None = None,
    ) -> xr.DataArray:
        """Each shock's share of each variable's variance, over ``variable`` and ``shock``. The shares sum to one.

        Correlated shocks are made independent in their order, so that an earlier one gets what they have in common.

        Parameters
        ----------
        variables
            The names of the variables to include; by default all.
        horizons
            With these it is the variance of forecast errors, along a further axis ``horizon``. Horizon 1 is the impact.
        hp_filter
            As in :meth:`autocovariances`, which also says what happens under a unit root.
        at, model
            As in :meth:`irf`.

        Returns
        -------
        DataArray
            The shares.
        """
        if self._symbolic:
            options = {"horizons": horizons, "hp_filter": hp_filter}
            each = [one.variance_decomposition(variables, **options) for one in self._numeric(at, model)]  # type: ignore[arg-type]
            return xr.concat(each, "draw") if len(each) > 1 else each[0]
        policy = self._policy
        names, rows = policy.select(variables)
        coords: dict[str, Any] = {"variable": names, "shock": self.model.shocks}
        if horizons is not None and hp_filter is not None:
            raise InputError("variance_decomposition: forecast errors are not filtered. Pass horizons or hp_filter.")
        if horizons is not None:
            listed = [count(horizon, "Each horizon") for horizon in np.atleast_1d(horizons).tolist() or [None]]
            coords = {"horizon": listed} | coords
            variances = decompositions.forecast_variances_by_shock(policy, rows, listed)
        elif hp_filter is not None:
            variances = decompositions.variances_by_shock(policy, rows, self._smoothing(hp_filter))
        else:
            is_stationary = policy.stationary(variables, policy.wander(rows))
            variances = np.where(is_stationary[:, None], decompositions.variances_by_shock(policy, rows, None), np.nan)
        return xr.DataArray(decompositions.shares(variances), coords, list(coords), name="share")

    def _numeric(self, at: Any, model: Model | None) -> list["Solution"]:
        if at is None:
            raise InputError("The solution is of PyMC variables, so pass at=, which is a Fit or draws.")
        (points,) = values_at([stack_scalars(self.params)], at, model=model, draws=_DECOMPOSITION_DRAWS)
        return [self.model.solve(**dict(zip(self.model.parameters, point, strict=True))) for point in points]

    def second_order(self) -> SecondOrder:
        """The pruned second-order solution at the same parameters, in which risk matters.

        Returns
        -------
        SecondOrder
            Its mean, moments, responses and simulators.
        """
        return SecondOrder(self._policy, self.params)

    def match_autocovariances(self, observed: Data, lags: int, covariance: str | Estimator = "hac") -> dict[str, Any]:
        """The arguments of ``MinimumDistance`` that match every distinct autocovariance up to ``lags``.

        The columns of ``observed`` name the variables. All lags use the rows after the first ``lags``, about the
        columns' means; no lag reaches across a gap in the dates. ``covariance`` estimates the long-run variance of
        those products.

        Parameters
        ----------
        observed
            A DataFrame whose columns name variables.
        lags
            The last lag to match.
        covariance
            How to estimate the statistics' covariance: a name, or an estimator from ``pmi.covariance``.

        Returns
        -------
        dict
            Keyword arguments, for ``MinimumDistance(name, **arguments)``.
        """
        what = "match_autocovariances: observed"
        observed = read(observed, what)
        if isinstance(observed, pd.Series) and observed.name is not None:
            observed = observed.to_frame()
        if not isinstance(observed, pd.DataFrame):
            raise InputError("match_autocovariances: observed must be a DataFrame whose columns name model variables.")
        names = [name for name in observed.columns if name not in observed.index.names]
        size = len(names)
        data = as_array(observed[names], what)
        layout = Layout.of(observed[names])
        order = rows_to_sort("spells", layout)
        if order is not None:
            layout, data = layout.take(order), data[order]
        with naming(what):
            rows = lagged_rows(layout, count(lags, "lags", 0), "match_autocovariances", needed=0)
        implied = self.autocovariances(lags, names)
        # Each cell is a lag and two variables. At lag 0 the matrix is symmetric, so only its upper triangle counts.
        cells = [c for c in itertools.product(range(lags + 1), range(size), range(size)) if c[0] or c[1] <= c[2]]
        if len(rows) <= len(cells):
            raise InputError(f"match_autocovariances: {len(cells)} covariances need more than {len(data)} rows.")
        if not isinstance(estimator := resolve(covariance, "match_autocovariances"), Estimator):
            raise InputError("match_autocovariances: covariance must be a name or an estimator from pmi.covariance.")
        if isinstance(estimator, Cluster):
            positions = rows if order is None else order[rows]
            estimator = estimator.for_rows(observed.iloc[positions], what)
        data = data - data.mean(axis=0)
        products = np.column_stack([data[rows, i] * data[rows - k, j] for k, i, j in cells])
        labels = [f"cov({names[i]}, {names[j]}(-{k}))" if k else f"cov({names[i]}, {names[j]})" for k, i, j in cells]
        positions = np.ravel_multi_index(tuple(np.array(cells).T), (lags + 1, size, size))
        return {
            "implied": (implied if self._symbolic else implied.values).ravel()[positions],
            "observed": pd.Series(products.mean(axis=0), labels),
            "covariance": estimator.estimate(products) / len(products),
            "nobs": len(products),
        }

    def match_irf(self, draws: xr.DataArray, nobs: int, *, observed: xr.DataArray | None = None) -> dict[str, Any]:
        """The arguments of ``MinimumDistance`` that match estimated impulse responses.

        ``draws`` is labelled like :meth:`irf`, with a ``draw`` axis from a bootstrap or a posterior, and gives the
        covariance. ``observed`` defaults to its mean. Responses that do not vary, as under a zero restriction, are left
        out. Responses from a VAR are nearly collinear, so use ``weights="diagonal"``.

        Parameters
        ----------
        draws
            Draws of the estimated responses.
        nobs
            The sample size n.
        observed
            The responses to match.

        Returns
        -------
        dict
            Keyword arguments, for ``MinimumDistance(name, **arguments)``.
        """
        dims = ["shock", "variable", "horizon"]
        if not isinstance(draws, xr.DataArray) or set(draws.dims) != {"draw", *dims} or set(dims) - set(draws.coords):
            raise InputError(f"match_irf: draws must be a DataArray over draw and the labelled axes {quoted(dims)}.")
        shocks, variables, horizons = (draws[dim].values.tolist() for dim in dims)
        centre = draws.mean("draw") if observed is None else observed.sel({dim: draws[dim] for dim in dims})
        flat = as_array(draws.transpose("draw", *dims).values, "match_irf: draws").reshape(draws.sizes["draw"], -1)
        keep = np.flatnonzero(np.ptp(flat, axis=0) > _CONSTANT_RESPONSE * np.abs(flat).max())
        labels = np.array([f"{v} to {s} at {h}" for s, v, h in itertools.product(shocks, variables, horizons)])
        implied = self.irf(max(count(h, "match_irf: each horizon", 0) for h in horizons) + 1, variables, shocks)
        return {
            "implied": (implied if self._symbolic else implied.values)[:, :, horizons].ravel()[keep],
            "observed": pd.Series(centre.transpose(*dims).values.ravel()[keep], labels[keep]),
            "covariance": np.atleast_2d(np.cov(flat[:, keep].T)),
            "nobs": nobs,
        }

    def simulator(self, periods: int, variables: Names = None) -> Simulator:
        """For ``IndirectInference(name, simulator, *solution.params, ...)``.

        It starts from the stationary law, and along any unit root from the steady state.

        Parameters
        ----------
        periods
            The number of periods in a data set.
        variables
            The names of the variables to include; by default all.

        Returns
        -------
        Simulator
            Its parameters are the model's, in the order of ``params``.
        """
        variables, rows = self._policy.select(variables)
        shocks = len(self._policy.states) + count(periods, "periods") * len(self.model.shocks)
        return Simulator(partial(_simulate, self.model, rows), shocks=shocks, vectorized=True, columns=variables)

    def simulate(self, periods: int, variables: Names = None, *, random_seed: Seed = None) -> pd.DataFrame:
        """One data set from a numeric solution.

        Parameters
        ----------
        periods
            The number of periods in a data set.
        variables
            The names of the variables to include; by default all.
        random_seed
            A seed or a NumPy generator, which makes the result repeatable.

        Returns
        -------
        DataFrame
            One data set.
        """
        if self._symbolic:
            raise InputError("simulate needs a solution of numbers. Inside a model, use simulator.")
        simulator = self.simulator(periods, variables)
        return pd.DataFrame(simulator.simulate(*self.params, random_seed=random_seed), columns=simulator.columns)

    def filter(
        self,
        observed: Data | Tensor,
        *,
        measurement_error: Mapping[str, float | Tensor] | None = None,
        indicators: Mapping[str, Indicator] | None = None,
        columns: Sequence[str] | None = None,
    ) -> Filter:
        """The Kalman filter on some data. The arguments are ``StateSpace``'s.

        Parameters
        ----------
        observed
            A DataFrame whose columns name variables or indicators. NaN marks a gap.
        measurement_error
            Standard deviations, by column.
        indicators
            An :class:`Indicator` for each column that is a proxy or a survey.
        columns
            The columns' names, if the data have none.

        Returns
        -------
        Filter
            The likelihood, the prediction errors and the smoother.
        """
        values = dict(zip(self.model.parameters, self.params, strict=True))
        own_errors = {name: values[parameter] for name, parameter in self.model.measurement_errors.items()}
        return Filter(self, observed, measurement_error or {}, indicators or {}, columns, own_errors)


def _with_band(responses: Tensor, coords: dict[str, Any], result: Any, prob: float, model: Model) -> xr.DataArray:
    """The responses at a ``Fit``, between the ends of their intervals."""
    function = ByLabel(model, [responses], [] if result.given is None else list(result.given.values.index))
    labels = [f"{variable} to {shock} at {horizon}" for shock, variable, horizon in itertools.product(*coords.values())]
    derived = result.derive(lambda values: pd.Series(function(values)[0].ravel(), labels), n_jobs=1)
    ends = derived.conf_int(prob)
    band = {"lower": ends["lower"], "estimate": derived.params, "upper": ends["upper"]}
    coords = {"band": list(band)} | coords
    values = np.reshape(list(band.values()), [len(axis) for axis in coords.values()])
    return xr.DataArray(values, coords, list(coords), name="irf").assign_coords(prob=prob)


def _simulate(model: SolvableModel, rows: Array, noise: Array, *params: float) -> Any:
    policy, steady = model._solve(np.array(params, dtype=np.float64))
    states = model._system.solver.states
    variance, _ = stable_variance(policy[states])
    if np.isnan(variance).any():
        return np.full((len(noise), (noise.shape[1] - len(states)) // len(model.shocks), len(rows)), np.nan)
    root = smooth_root(variance)
    shocks = np.ascontiguousarray(noise[:, len(states) :]).reshape(len(noise), -1, len(model.shocks))
    return steady[rows] + linear_systems.paths(policy[np.r_[rows, states]], noise[:, : len(states)] @ root.T, shocks)
