"""Constrained auxiliary models for returns: GARCH(1,1) and the skewed t, as in Frazier and Renault (2020)."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_indirect._numerics.optimize.constrained import Derivatives
from pymc_indirect._numerics.statistics import garch
from pymc_indirect._numerics.statistics.skewed_t import skewed_t, student_constant
from pymc_indirect._runtime.threads import on_threads
from pymc_indirect._typing import Array
from pymc_indirect._validation import choice, positive
from pymc_indirect.auxiliary._columns import positions
from pymc_indirect.auxiliary.estimated import Estimated, Objective
from pymc_indirect.data import Layout
from pymc_indirect.errors import AuxiliaryError, InputError

Bound = float | Callable[[int], float]

_SHORTEST_SERIES = 20

# About what each kernel takes for one observation, which decides whether threads pay.
_GAUSSIAN_GARCH_SECONDS = 4e-9
_GENERAL_GARCH_SECONDS = 4e-8
_SKEWED_T_SECONDS = 1.5e-8

_GARCH_NAMES = ["mu", "omega", "alpha", "beta", "eta"]
_GARCH_STARTS = [(0.05, 0.98), (0.1, 0.9), (0.2, 0.95), (0.1, 0.6), (0.2, 0.3)]
"""Pairs of alpha and alpha + beta, from those of daily returns to those of a series with little clustering."""

_ETA_START = 0.15
_ETA_BOUNDS = (0.01, 0.49)
"""From 100 degrees of freedom to just over two, below which the variance does not exist."""

_LEAST_OMEGA = 1e-8
"""Relative to the series' variance."""

# The skewed t starts with at most these degrees of freedom, and the scale that gives a typical t the data's quartiles.
_NU_START = 4.0
_T_IQR = 1.6

# Beyond these bounds its likelihood is too flat to have a maximum.
_LEAST_NU = 0.1
_SKEW_BOUNDS = (0.05, 20)


def _series(layout: Layout, example: Array, column: str | int, owner: str) -> Callable[[Array], Array]:
    """Picks one column of each data set."""
    (j,) = positions(layout, column, owner)
    is_panel = layout.units.any() if layout.units is not None else len(layout.shape) > 2 and layout.shape[0] > 1
    if is_panel or layout.shape[0] < _SHORTEST_SERIES:
        raise InputError(f"{owner} needs one unbroken series of at least {_SHORTEST_SERIES} observations.")
    if not np.ptp(example.reshape(-1, layout.width)[:, j]):
        raise AuxiliaryError(f"{owner}: the auxiliary fit failed, because the series is constant.")
    return lambda data: np.ascontiguousarray(data.reshape(len(data), -1, layout.width)[:, :, j])


def _bound(bound: Bound, layout: Layout) -> float:
    return float(bound(layout.shape[0]) if callable(bound) else bound)


class GARCH(Estimated):
    """h[t] = omega + alpha (y[t-1] - mu)^2 + beta h[t-1], under omega > 0, beta >= 0 and the bounds below.

    Parameters
    ----------
    dist
        ``"normal"``, or ``"t"`` with unit variance and 1 / ``eta`` degrees of freedom, 0.01 <= eta <= 0.49.
    mean
        Whether to estimate mu. Otherwise it is zero.
    min_alpha, max_persistence
        Bounds on alpha and alpha + beta: numbers, or functions of the sample size. At alpha = 0 beta would mean
        nothing, so by default alpha >= n^-1/2.
    startup
        The variance before the first period. By default that of each data set.
    column
        The column to use, by name or position.
    """

    time_use = "series"

    def __init__(
        self,
        dist: str = "normal",
        *,
        mean: bool = False,
        min_alpha: Bound | None = None,
        max_persistence: Bound = 1.0,
        startup: float | None = None,
        column: str | int = 0,
    ) -> None:
        self.student = choice(dist, "GARCH: dist", ("normal", "t")) == "t"
        self.mean = bool(mean)
        self.min_alpha = min_alpha
        self.max_persistence = max_persistence
        self.column = column
        self._used = slice(0 if self.mean else 1, 5 if self.student else 4)  # of all five parameters
        self.startup = np.nan if startup is None else positive(startup, "GARCH: startup")

    def objective(self, layout: Layout, example: Array) -> Objective:
        series = _series(layout, example, self.column, "GARCH")
        least_alpha = layout.shape[0] ** -0.5 if self.min_alpha is None else _bound(self.min_alpha, layout)
        most_persistence = _bound(self.max_persistence, layout)
        rules = {
            "omega > 0": ([0, 1, 0, 0, 0], 0.0),
            f"alpha >= {least_alpha:.3g}": ([0, 0, 1, 0, 0], least_alpha),
            "beta >= 0": ([0, 0, 0, 1, 0], 0.0),
            f"alpha + beta <= {most_persistence:g}": ([0, 0, -1, -1, 0], -most_persistence),
        }
        if self.student:
            low, high = _ETA_BOUNDS
            rules |= {f"eta >= {low}": ([0, 0, 0, 0, 1], low), f"eta <= {high}": ([0, 0, 0, 0, -1], -high)}
        matrix, floors = _linear_constraints(rules)
        matrix = matrix[:, self._used]

        def constraints(one: Array, x: Array) -> tuple[Array, Array]:
            margins = matrix @ x - floors
            margins[0] -= _LEAST_OMEGA * self._variance(series(one[None]))[0]
            return margins, matrix

        def starts(one: Array) -> Array:
            y = series(one[None])
            rows = []
            for alpha, persistence in _GARCH_STARTS:
                alpha = max(alpha, least_alpha)
                persistence = min(persistence, most_persistence)
                omega = self._variance(y)[0] * (1 - persistence)
                rows.append([y.mean(), omega, alpha, max(persistence - alpha, 0), _ETA_START])
            return np.array(rows)[:, self._used]

        def derivatives(data: Array, params: Array, with_value: bool) -> Derivatives:
            y = series(data)
            params = np.ascontiguousarray(params)
            if self.mean or self.student:
                return on_threads(self._general, y, params, seconds=_GENERAL_GARCH_SECONDS * y.size)

            def gaussian(y: Array, params: Array) -> Derivatives:
                return garch.gaussian(y, params, self.startup, with_value)

            return on_threads(gaussian, y, params, seconds=_GAUSSIAN_GARCH_SECONDS * y.size)

        return Objective(_GARCH_NAMES[self._used], derivatives, starts, list(rules), constraints)

    def _variance(self, y: Array) -> Array:
        return y.var(axis=1) if self.mean else np.einsum("st,st->s", y, y) / y.shape[1]

    def _general(self, y: Array, params: Array) -> Derivatives:
        used, last = self._used, garch.NU
        full = np.zeros((len(y), len(_GARCH_NAMES)))
        full[:, used] = params
        if self.student:
            nu = full[:, last] = 1 / params[:, -1]
        startup = self._variance(y) if np.isnan(self.startup) else np.full(len(y), self.startup)
        value, score, hessian = garch.general(y, full, startup, self.student)
        if self.student:
            constant, constant_first, constant_second = student_constant(nu, nu - 2)
            value = value + constant
            first = score[:, last] + constant_first
            second = hessian[:, last, last] + constant_second
            # The chain rule from nu to eta = 1 / nu.
            score[:, last] = -(nu**2) * first
            hessian[:, last, :last] = hessian[:, :last, last] = -(nu**2)[:, None] * hessian[:, last, :last]
            hessian[:, last, last] = nu**4 * second + 2 * nu**3 * first
        return value, score[:, used], hessian[:, used, used]


class SkewedT(Estimated):
    """Fernandez and Steel's skewed t for independent data: ``nu``, ``skew``, ``scale`` and ``location``.

    ``max_nu`` is a number or a function of the sample size. Its default suits alpha-stable data, on which a free
    ``nu`` is erratic.

    Parameters
    ----------
    max_nu
        The upper bound on the degrees of freedom.
    column
        The column to use, by name or position.
    """

    time_use = "none"

    def __init__(self, *, max_nu: Bound = 2.0, column: str | int = 0) -> None:
        self.max_nu = max_nu
        self.column = column

    def objective(self, layout: Layout, example: Array) -> Objective:
        series = _series(layout, example, self.column, "SkewedT")
        most_nu = _bound(self.max_nu, layout)
        least_skew, most_skew = _SKEW_BOUNDS
        rules = {
            f"nu <= {most_nu:g}": ([-1, 0, 0, 0], -most_nu),
            f"nu >= {_LEAST_NU}": ([1, 0, 0, 0], _LEAST_NU),
            f"skew >= {least_skew}": ([0, 1, 0, 0], least_skew),
            f"skew <= {most_skew}": ([0, -1, 0, 0], -most_skew),
            "scale > 0": ([0, 0, 1, 0], 0.0),
        }
        matrix, floors = _linear_constraints(rules)

        def constraints(one: Array, x: Array) -> tuple[Array, Array]:
            return matrix @ x - floors, matrix

        def starts(one: Array) -> Array:
            low, median, high = np.quantile(series(one[None]), [0.25, 0.5, 0.75])
            return np.array([[min(most_nu, _NU_START), 1.0, (high - low) / _T_IQR, median]])

        def derivatives(data: Array, params: Array, with_value: bool) -> Derivatives:
            y = series(data)
            return on_threads(skewed_t, y, np.ascontiguousarray(params), seconds=_SKEWED_T_SECONDS * y.size)

        return Objective(["nu", "skew", "scale", "location"], derivatives, starts, list(rules), constraints)


def _linear_constraints(rules: Mapping[str, tuple[Sequence[float], float]]) -> tuple[Array, Array]:
    """A and b in A x >= b, from each constraint's coefficients and the least value of their sum."""
    coefficients, floors = zip(*rules.values(), strict=True)
    return np.array(coefficients, dtype=np.float64), np.array(floors, dtype=np.float64)
