"""Constrained auxiliary models for returns: GARCH(1,1) and the skewed t."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_indirect._numerics.statistics import garch
from pymc_indirect._numerics.statistics.skewed_t import skewed_t, student_constant
from pymc_indirect._runtime.workers import on_threads
from pymc_indirect._typing import Array
from pymc_indirect._validation import choice, positive
from pymc_indirect.auxiliary._columns import positions
from pymc_indirect.auxiliary.estimated import Estimated, Objective
from pymc_indirect.data import Layout
from pymc_indirect.errors import AuxiliaryError, InputError

Bound = float | Callable[[int], float]


def _series(layout: Layout, example: Array, column: str | int, owner: str) -> Callable[[Array], Array]:
    """Picks one column of each data set."""
    (j,) = positions(layout, column, owner)
    if len(layout.spells) > 2 or layout.shape[0] < 20:
        raise InputError(f"{owner} needs one unbroken series of at least 20 observations.")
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
    """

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
        self.student, self.mean = choice(dist, "GARCH: dist", ("normal", "t")) == "t", bool(mean)
        self.min_alpha, self.max_persistence, self.column = min_alpha, max_persistence, column
        self.startup = np.nan if startup is None else positive(startup, "GARCH: startup")

    def objective(self, layout: Layout, example: Array) -> Objective:
        series = _series(layout, example, self.column, "GARCH")
        least = layout.shape[0] ** -0.5 if self.min_alpha is None else _bound(self.min_alpha, layout)
        most, used = _bound(self.max_persistence, layout), slice(1 - self.mean, 4 + self.student)
        rules = {  # coefficients on (mu, omega, alpha, beta, eta), and the least value of the sum
            "omega > 0": ([0, 1, 0, 0, 0], 0.0),
            f"alpha >= {least:.3g}": ([0, 0, 1, 0, 0], least),
            "beta >= 0": ([0, 0, 0, 1, 0], 0.0),
            f"alpha + beta <= {most:g}": ([0, 0, -1, -1, 0], -most),
        }
        if self.student:
            rules |= {"eta >= 0.01": ([0, 0, 0, 0, 1], 0.01), "eta <= 0.49": ([0, 0, 0, 0, -1], -0.49)}
        matrix, floor = (
            np.array([r for r, _ in rules.values()], float)[:, used],
            np.array([v for _, v in rules.values()]),
        )

        def constraints(one: Array, x: Array) -> tuple[Array, Array]:
            margins = matrix @ x - floor
            margins[0] -= 1e-8 * self._variance(series(one[None]))[0]
            return margins, matrix

        def starts(one: Array) -> Array:
            y = series(one[None])
            grid = [(0.05, 0.98), (0.1, 0.9), (0.2, 0.95), (0.1, 0.6), (0.2, 0.3)]
            pairs = [(max(alpha, least), min(total, most)) for alpha, total in grid]
            return np.array([[y.mean(), self._variance(y)[0] * (1 - p), a, max(p - a, 0), 0.15] for a, p in pairs])[
                :, used
            ]

        def derivatives(data: Array, params: Array, with_value: bool) -> Any:
            y, params = series(data), np.ascontiguousarray(params)
            if self.mean or self.student:
                return on_threads(self._general, y, params, seconds=4e-8 * y.size)
            return on_threads(
                lambda *batch: garch.gaussian(*batch, self.startup, with_value), y, params, seconds=4e-9 * y.size
            )

        return Objective(["mu", "omega", "alpha", "beta", "eta"][used], derivatives, starts, list(rules), constraints)

    def _variance(self, y: Array) -> Array:
        return y.var(axis=1) if self.mean else np.einsum("st,st->s", y, y) / y.shape[1]

    def _general(self, y: Array, params: Array) -> tuple[Array, Array, Array]:
        used, full = slice(1 - self.mean, 4 + self.student), np.zeros((len(y), 5))
        full[:, used] = params
        if self.student:
            nu = full[:, 4] = 1 / params[:, -1]
        startup = self._variance(y) if np.isnan(self.startup) else np.full(len(y), self.startup)
        value, score, hessian = garch.general(y, full, startup, self.student)
        if self.student:
            constant = student_constant(nu, nu - 2)
            value, first, second = value + constant[0], score[:, 4] + constant[1], hessian[:, 4, 4] + constant[2]
            hessian[:, 4, :4] = hessian[:, :4, 4] = -(nu**2)[:, None] * hessian[:, 4, :4]  # from nu to eta = 1 / nu
            score[:, 4], hessian[:, 4, 4] = -(nu**2) * first, nu**4 * second + 2 * nu**3 * first
        return value, score[:, used], hessian[:, used, used]


class SkewedT(Estimated):
    """Fernandez and Steel's skewed t for independent data: ``nu``, ``skew``, ``scale`` and ``location``.

    ``max_nu`` is a number or a function of the sample size. Its default suits alpha-stable data, on which a free
    ``nu`` is erratic.
    """

    def __init__(self, *, max_nu: Bound = 2.0, column: str | int = 0) -> None:
        self.max_nu, self.column = max_nu, column

    def objective(self, layout: Layout, example: Array) -> Objective:
        series, most = _series(layout, example, self.column, "SkewedT"), _bound(self.max_nu, layout)
        names = [f"nu <= {most:g}", "nu >= 0.1", "skew >= 0.05", "skew <= 20", "scale > 0"]
        matrix = np.eye(4)[[0, 0, 1, 1, 2]] * np.array([-1, 1, 1, -1, 1])[:, None]

        def starts(one: Array) -> Array:
            low, middle, high = np.quantile(series(one[None]), [0.25, 0.5, 0.75])
            return np.array([[min(most, 4.0), 1.0, (high - low) / 1.6, middle]])

        def derivatives(data: Array, params: Array, with_value: bool) -> Any:
            y = series(data)
            return on_threads(skewed_t, y, np.ascontiguousarray(params), seconds=1.5e-8 * y.size)

        floor = np.array([-most, 0.1, 0.05, -20, 0])
        return Objective(
            ["nu", "skew", "scale", "location"], derivatives, starts, names, lambda _, x: (matrix @ x - floor, matrix)
        )
