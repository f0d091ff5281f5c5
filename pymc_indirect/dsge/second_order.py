"""The pruned second-order solution: means that depend on risk, asymmetric responses, and simulations."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._typing import Array, Seed
from pymc_indirect._validation import count
from pymc_indirect.dsge import steady_state
from pymc_indirect.dsge._perturbation import Pruned, second_order_terms
from pymc_indirect.dsge._unit_roots import UnitRoots
from pymc_indirect.dsge.policy import Names, Policy, smooth_root
from pymc_indirect.dsge.routines import Autocovariances, stable_variance
from pymc_indirect.dsge.solving import first_order
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import InputError, SolutionError
from pymc_indirect.ops.arguments import stack_scalars
from pymc_indirect.ops.black_box import black_box
from pymc_indirect.simulator import Simulator
from pymc_indirect.typing import Tensor

_BURN_IN = 100

_ROUNDING = 1e-9
"""A second-order term in a unit root is rounding error below this share of the variable's largest term."""

_MOST_COEFFICIENTS = 2e8
"""They take eight bytes each, a few times over."""


class _Expansion:
    """The coefficients at one value of the parameters. ``policy`` is the first-order one, if it is known."""

    def __init__(self, system: System, params: Array, steady: Array | None = None, policy: Array | None = None) -> None:
        curvature = system.curvature
        solver = curvature.layout.solver
        if solver.size * (len(solver.states) + len(system.shocks)) ** 2 > _MOST_COEFFICIENTS:
            raise InputError(f"The model is too large for second order, with {len(solver.states)} states.")
        with np.errstate(all="ignore"), one_blas_thread():
            known = system.known(params)
            self.steady = steady_state.find(system, known)[0] if steady is None else steady
            values, jacobian, second = curvature.evaluate(known, self.steady)
            root = system.shock_root(values)
            jacobian[:, solver.lags.stop :] = jacobian[:, solver.lags.stop :] @ root
            if policy is None or curvature.layout.dates != system.layout.dates:
                policy = first_order(system, solver, jacobian, values)[0]
            if not np.isfinite(second).all():
                raise SolutionError("A second derivative at the steady state is not finite.")
            hessian = curvature.rows, curvature.first, curvature.second, second
            self.forms, self.risk = second_order_terms(solver, jacobian, hessian, policy, root)
        if not np.isfinite(self.forms.sum() + self.risk.sum()):
            raise SolutionError("The second-order terms do not exist, since a forward root is on the unit circle.")
        self.policy = policy
        self.states = solver.states

    def pruned(self, rows: Array) -> Pruned:
        stacked = np.r_[rows, self.states]
        return Pruned(self.policy[stacked], self.forms[stacked], self.risk[stacked], len(self.states))

    def stationary(self, rows: Array) -> tuple[Pruned, Array]:
        """The system with the states' stable part in their place, and a mask of the variables that it cannot give."""
        whole = self.pruned(rows)
        width, m = len(rows), len(self.states)
        roots = stable_variance(whole.linear[width:])[1]
        if roots is None:
            return whole, np.zeros(width, dtype=bool)
        projection = np.eye(width + m)
        projection[width:, width:] = roots.stable @ roots.stable.T
        stable = Pruned(projection @ whole.linear, np.tensordot(projection, whole.forms, 1), projection @ whole.risk, m)
        return stable, roots.wander(whole.linear[:width, :m]) | _curved_along(stable, roots)

    def mean(self, rows: Array) -> Array:
        pruned, wander = self.stationary(rows)
        return np.where(wander, np.nan, self.steady[rows] + pruned.mean()[: len(rows)])

    def autocovariances(self, rows: Array, lags: int) -> Array:
        pruned, wander = self.stationary(rows)
        width = len(rows)
        first = Autocovariances(np.arange(width), width + np.arange(pruned.states), lags)(pruned.linear)[0]
        return np.where(wander | wander[:, None], np.nan, first + pruned.autocovariances(lags))

    def responses(self, rows: Array, columns: Array, horizon: int, size: float) -> Array:
        """Over shock, variable and horizon. Ordinary shocks add the same to the squares without the impulse."""
        pruned = self.pruned(rows)
        shocks = np.zeros((len(columns), horizon, self.policy.shape[1] - pruned.states))
        shocks[np.arange(len(columns)), 0, columns] = size
        start = np.zeros((len(columns), pruned.states))
        return pruned.paths(start, start, shocks, risk=False).transpose(0, 2, 1)


def _curved_along(pruned: Pruned, roots: UnitRoots) -> Array:
    """Marks the variables that a square of the unit roots reaches, directly or through the stable states."""
    width, m = pruned.width, pruned.states
    along = np.abs(pruned.forms[:, :, :m] @ roots.unit).max(axis=(1, 2), initial=0.0)
    sizes = np.maximum(np.abs(pruned.forms).max(axis=(1, 2)), np.abs(pruned.linear).max(axis=1))
    reached = along > _ROUNDING * np.maximum(sizes, sizes[width:].max())
    depends = np.abs(pruned.linear[:, :m]) > _ROUNDING * sizes[:, None]
    for _ in range(m):
        reached |= depends @ reached[width:]
    return reached[:width]


class SecondOrder:
    """What ``Solution.second_order`` returns.

    With w = (s[t-1], e[t]), a variable is its steady state plus P w + w'Q w / 2 + c / 2. The solution is pruned (Kim,
    Kim, Schaumburg and Sims, 2008): only the first-order part of the states enters the square, so it never explodes.

    From numbers, results are labelled arrays. From PyMC variables they are tensors, whose gradients are taken by finite
    differences.

    Attributes
    ----------
    params
        The parameters' values, in the order of ``model.parameters``.
    """

    def __init__(self, policy: Policy, params: Sequence[Any]) -> None:
        self.params = tuple(params)
        self._policy = policy
        self._system = policy.system
        self._expansion = None
        if not policy.symbolic:
            self._expansion = _Expansion(
                policy.system, np.array(params, dtype=np.float64), policy.steady, policy.matrix
            )

    def __repr__(self) -> str:
        return f"<Pruned second-order solution: {len(self._system.variables)} variables>"

    def _computed(self, function: Callable[[_Expansion], Array], shape: tuple[int, ...]) -> Any:
        if self._expansion is not None:
            return function(self._expansion)
        return black_box(
            partial(_at, self._system, function), [stack_scalars(self.params)], shape=shape, label="second_order"
        )

    @property
    def coefficients(self) -> xr.Dataset:
        """P as ``first``, Q as ``second`` and c as ``risk``. Inputs are the lagged states, then the shocks."""
        if self._expansion is None:
            raise InputError("coefficients needs a solution of numbers.")
        expansion, size = self._expansion, len(self._system.variables)
        dates = [self._system.curvature.layout.dates[state] for state in expansion.states]
        inputs = [*(f"{name}({(lead or 0) - 1})" for name, lead in dates), *self._system.shocks]
        arrays = {
            "first": (("variable", "input"), expansion.policy[:size]),
            "second": (("variable", "input", "other"), expansion.forms[:size]),
            "risk": ("variable", expansion.risk[:size]),
        }
        return xr.Dataset(arrays, {"variable": self._system.variables, "input": inputs, "other": inputs})

    @property
    def mean(self) -> pd.Series | Tensor:
        """The unconditional mean, by variable; NaN for one that is not stationary."""
        variables, rows = self._policy.select(None)
        values = self._computed(partial(_Expansion.mean, rows=rows), (len(rows),))
        return values if self._policy.symbolic else pd.Series(values, variables, name="mean")

    def autocovariances(self, lags: int = 0, variables: Names = None) -> xr.DataArray | Tensor:
        """As ``Solution.autocovariances``, exactly for the pruned system with normal shocks.

        Parameters
        ----------
        lags
            The last lag.
        variables
            The names of the variables to include; by default all.

        Returns
        -------
        DataArray or TensorVariable
            A labelled array, or a tensor if the solution is of PyMC variables.
        """
        names, rows = self._policy.select(variables)
        lags = count(lags, "lags", 0)
        values = self._computed(
            partial(_Expansion.autocovariances, rows=rows, lags=lags), (lags + 1, len(rows), len(rows))
        )
        if self._policy.symbolic:
            return values
        self._policy.stationary(variables, np.isnan(values[0].diagonal()))
        coords = {"lag": range(lags + 1), "variable": names, "lagged": names}
        return xr.DataArray(values, coords, list(coords), name="autocovariance")

    def irf(
        self, horizon: int, variables: Names = None, shocks: Names = None, *, size: float = 1.0
    ) -> xr.DataArray | Tensor:
        """The expected effect of adding ``size`` standard deviations to a shock, averaged over the states.

        The axes are those of ``Solution.irf``. A negative ``size`` does not give the mirror image.

        Parameters
        ----------
        horizon
            The number of periods, the first being that of the impact.
        variables
            The names of the variables to include; by default all.
        shocks
            The names of the shocks to include; by default all.
        size
            The size of the impulse, in standard deviations.

        Returns
        -------
        DataArray or TensorVariable
            A labelled array, or a tensor if the solution is of PyMC variables.
        """
        variables, rows = self._policy.select(variables)
        shocks, columns = self._policy.select(shocks, "shock")
        horizon = count(horizon, "horizon")
        function = partial(_Expansion.responses, rows=rows, columns=columns, horizon=horizon, size=float(size))
        values = self._computed(function, (len(columns), len(rows), horizon))
        coords = {"shock": shocks, "variable": variables, "horizon": range(horizon)}
        return values if self._policy.symbolic else xr.DataArray(values, coords, list(coords), name="irf")

    def simulator(self, periods: int, variables: Names = None, *, burn_in: int = _BURN_IN) -> Simulator:
        """For ``IndirectInference(name, simulator, *solution.params, ...)``.

        The first-order part starts from its stationary law and the second-order part from its mean, ``burn_in`` periods
        before the first that is returned.

        Parameters
        ----------
        periods
            The number of periods in a data set.
        variables
            The names of the variables to include; by default all.
        burn_in
            The number of periods that are simulated first and dropped.

        Returns
        -------
        Simulator
            Its parameters are the model's, in the order of ``params``.
        """
        variables, rows = self._policy.select(variables)
        burn_in = count(burn_in, "burn_in", 0)
        states = len(self._system.curvature.layout.solver.states)
        shocks = states + (burn_in + count(periods, "periods")) * len(self._system.shocks)
        solve = partial(_simulation_system, self._system, rows)
        return Simulator(partial(_simulate, burn_in), shocks=shocks, vectorized=True, columns=variables, solve=solve)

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
        if self._policy.symbolic:
            raise InputError("simulate needs a solution of numbers. Inside a model, use simulator.")
        simulator = self.simulator(periods, variables)
        return pd.DataFrame(simulator.simulate(*self.params, random_seed=random_seed), columns=simulator.columns)


def _at(system: System, function: Callable[[_Expansion], Any], params: Array) -> Any:
    try:
        return function(_Expansion(system, np.array(params, dtype=np.float64)))
    except (SolutionError, np.linalg.LinAlgError):
        return np.nan


def _simulation_system(system: System, rows: Array, *params: float) -> Any:
    """The pruned system, the variables' steady state, and where both parts of the states start."""

    def prepare(expansion: _Expansion) -> tuple[Pruned, Array, Array, Array]:
        stable, _ = expansion.stationary(rows)
        m = stable.states
        root = smooth_root(stable.input_variance()[:m, :m])
        return expansion.pruned(rows), expansion.steady[rows], root, stable.mean()[len(rows) :]

    return _at(system, prepare, np.array(params))


def _simulate(burn_in: int, noise: Array, solution: tuple[Pruned, Array, Array, Array]) -> Array:
    pruned, steady, root, second = solution
    m = pruned.states
    shocks = noise[:, m:].reshape(len(noise), -1, pruned.linear.shape[1] - m)
    return steady + pruned.paths(noise[:, :m] @ root.T, np.tile(second, (len(noise), 1)), shocks)[:, burn_in:]
