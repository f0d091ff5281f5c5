"""A likelihood from moment conditions, by projecting a base distribution on them (Tryphonides, 2016, chapter 3)."""

from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
from pytensor import tensor as pt

from pymc_indirect import LikelihoodBlock, checks
from pymc_indirect.covariance import Estimator, resolve
from pymc_indirect.data import Layout, as_array, as_pandas, match_labels, read
from pymc_indirect.errors import InputError
from pymc_indirect.ops import Projection, as_parameter, current_value, is_tensor, trial_values, values_at
from pymc_indirect.typing import Array, Axes, Data, Figure, Parameter, Seed, Tensor, Values

from . import _contours
from ._limits import ROWS_SHOWN

_TRIALS = 20
"""Points at which the moments are checked. Each is a whole projection, so there are fewer than in other blocks."""

# The fewest effective nodes on which a projection may rest: Sobol draws in all, or grid points along each axis, since a
# regular grid is accurate once a few nodes span the density in each direction.
_FEWEST_SOBOL_DRAWS = 50
_FEWEST_NODES_PER_AXIS = 3

_MOST_EDGE_SHARE = 0.1
"""If the outermost nodes carry more of a moment's variance than this, the result depends on where they end."""


class ExponentialTilting(LikelihoodBlock):
    """The distribution nearest to ``base``, in relative entropy, under which the moments have mean zero.

    It is an observed variable, so ``pm.sample_posterior_predictive`` and ``az.loo`` apply.

    Parameters
    ----------
    name
        The name of that variable.
    moments
        ``moments(x, *params)`` builds a tensor with the moments on its last axis, or a list or dict of them. The axes
        of x are draws, observations and any columns, so a vector with one value an observation broadcasts against it.
        Such vectors, here or in the base, make the moments conditional, with one projection an observation.
    *params
        Any tensors, or constants.
    base
        The ``.dist(...)`` of Normal, LogNormal, MvNormal, StudentT, Gamma, Exponential, Uniform or Bernoulli;
        ``pt.exp`` of one, such as a multivariate log-normal; or a list of independent ones for successive columns.
    observed
        An array, Series, DataFrame or ``pm.Data``, with observations down the rows.
    draws
        The number of fixed nodes that stand for the base. Smooth moments in one dimension need only about 60.
    random_seed
        Scrambles Sobol nodes.
    rule
        ``"quadrature"``, the default for up to two continuous columns, or ``"sobol"``.
    reach
        How many standard deviations quadrature spans.
    ridge
        tau in log(1 + E exp(mu'm)) + tau mu'mu. A projection then always exists, but misses the moments by order tau.
    covariance
        For the sandwich errors of ``pmi.fit``: how to estimate the scores' variance.

    Examples
    --------
    A standard normal, tilted to have some mean, is the normal with that mean.

    >>> y = np.linspace(-1, 2, 50)
    >>> with pm.Model():
    ...     mean = pm.Uniform("mean", -2, 2)
    ...     block = ExponentialTilting("y", lambda x, m: x - m, mean, base=pm.Normal.dist(), observed=y, draws=100)
    ...     print(f"{pmi.fit(starts=1).params['mean']:.2f}")
    0.50
    """

    def __init__(
        self,
        name: str,
        moments: Callable[..., Any],
        *params: Parameter,
        base: Tensor | Sequence[Tensor],
        observed: Data | Tensor,
        draws: int = 5000,
        random_seed: Seed = None,
        rule: str = "auto",
        reach: float = 8.0,
        ridge: float = 0.0,
        covariance: str | Estimator | None = "iid",
    ) -> None:
        super().__init__(name)
        label = self.label
        if not callable(moments) or is_tensor(moments):
            raise InputError(f"{label}: moments must be a function moments(x, *params), since it is applied to draws.")
        table = current_value(observed, label) if is_tensor(observed) else read(observed, f"{label}: observed")
        values = as_array(table, f"{label}: observed")
        if values.ndim not in (1, 2) or not values.size:
            raise InputError(f"{label}: observed must have observations down its rows, but has shape {values.shape}.")
        self._layout = Layout.of(table)
        self._covariance = covariance = resolve(covariance, label)
        if isinstance(covariance, Estimator):
            covariance = covariance.for_rows(table if covariance.serial else observed, label)
        data = self.track("data", observed) if is_tensor(observed) else self.state("data", values, derived=False)
        tensors = [as_parameter(param, label) for param in params]
        seed = checks.integer_seed(random_seed)
        projection = Projection(
            lambda x: moments(x, *tensors),
            base,
            values.shape,
            draws=draws,
            rule=rule,
            reach=reach,
            ridge=ridge,
            random_seed=seed,
            label=label,
        )
        self.statistics = projection.names
        self._support = projection.support()
        self._ridge = ridge
        self._rule = projection.rule
        self._dimension = projection.dimension
        self._size = len(projection.outermost)
        self.state("seed", seed if self._rule == "sobol" else 0, derived=False)
        self.prepare()

        points = pt.specify_shape(data.astype("float64"), (None, *values.shape[1:]))[None]
        self.track("base", projection.base_log_density(points)[0])
        self._track_reports(projection, values.shape)
        self._check_moments()
        uniform = pm.Uniform.dist(shape=data.shape[:1])
        chosen = (pt.cumsum(projection.probabilities, axis=1)[:, :-1] < uniform[:, None]).sum(axis=1)
        draw = projection.values(chosen[None])[0] + 0 * projection.multipliers.sum()  # NaN without a projection
        self.complete(projection.log_density(points)[0], covariance=covariance, observed=data, draw=draw)

    def _track_reports(self, projection: Projection, shape: tuple[int, ...]) -> None:
        p = self.track("probabilities", projection.probabilities)
        moments = self.track("moments", projection.moments)
        self.track("multipliers", projection.multipliers)
        self.track("log normalizer", projection.log_normalizer)
        self.track("base weights", pt.exp(projection.log_weights))
        self.track("effective draws", 1 / (p**2).sum(axis=1))
        squares = p[:, None] * moments**2
        self.track(
            "edge share", (squares[:, :, np.flatnonzero(projection.outermost)].sum(axis=2) / squares.sum(axis=2))
        )
        self.track("nodes", projection.values(pt.arange(self._size)[:, None]))
        probe = self.state("probe", np.empty((0, *shape[1:])), record=False, watch=False)
        self.track("probe density", projection.log_density(pt.specify_shape(probe, (None, *shape[1:]))[:, None]))

    def _check_moments(self) -> None:
        """Name moments that are collinear, or undefined at some node, wherever they are tried."""
        tensors = [self.tensor("moments"), self.tensor("base weights")]
        errors = []
        for moments, weights in islice(trial_values(tensors, model=self.model), _TRIALS):
            if len(moments) not in (1, len(self.get("data"))):
                raise InputError(
                    f"{self.label}: the moments have {len(moments)} rows, for {len(self.get('data'))} observed."
                )
            if not (finite := np.isfinite(moments).all(axis=(0, 2))).all():
                errors.append(
                    InputError(
                        f"{self.label}: {checks.quoted(np.array(self.statistics)[~finite])} is NaN or infinite on part "
                        "of the base's support. Choose a base that lives where the moments exist, such as LogNormal, "
                        "or lower reach."
                    )
                )
                continue
            centred = moments[0] - (moments[0] @ weights[0])[:, None]
            try:
                return checks.independent(centred * weights[0] @ centred.T, self.statistics, self.label)
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def prepare(self) -> None:
        data = as_array(self.get("data"), f"{self.label}: observed")
        columns = data.reshape(len(data), -1).T
        if len(columns) != len(self._support):
            raise InputError(f"{self.label}: observed must have {len(self._support)} columns.")
        for column, variable, (base, supports) in zip(columns, self._layout.variables, self._support, strict=True):
            if len(rows := np.flatnonzero(~supports(column))):
                where = f'column "{variable}", ' if len(columns) > 1 else ""
                raise InputError(
                    f"{self.label}: {len(rows)} observations lie outside the support of the {base} base, first "
                    f"{column[rows[0]]:g} in {where}row {rows[0]}. Choose a base that covers the data."
                )

    def explain_failure(self) -> str:
        trials = list(
            islice(trial_values([self.tensor("base"), self.tensor("log normalizer")], model=self.model), _TRIALS)
        )
        if len(rows := np.flatnonzero(~np.isfinite([base for base, _ in trials]).any(axis=0))):
            return f"The observations in rows {rows[:ROWS_SHOWN].tolist()} lie outside the support of the base."
        return "There is no projection: zero is outside the convex hull of the moments under the base. Widen the base."

    def concerns(self, values: Values) -> list[str]:
        found = []
        effective = values("effective draws")
        edge = values("edge share").max(axis=1)
        if len(rows := np.flatnonzero(np.isnan(values("log normalizer")))):
            return [
                f"{self.label}: no projection exists for rows {rows[:ROWS_SHOWN].tolist()}. Widen the base, or set a "
                "ridge."
            ]
        fewest = _FEWEST_SOBOL_DRAWS if self._rule == "sobol" else _FEWEST_NODES_PER_AXIS**self._dimension
        all_binary = self._dimension == 0  # the nodes are then the whole support
        if effective.min() < fewest and not all_binary:
            found.append(
                f"{self.label}: the projection rests on only {effective.min():.3g} effective base draws in row "
                f"{effective.argmin()}. Raise draws, or move the base towards the data."
            )
        if edge.max() > _MOST_EDGE_SHARE:
            found.append(
                f"{self.label}: the outermost base draws carry {edge.max():.0%} of a moment's variance in row "
                f"{edge.argmax()}, so the result depends on where they end. The base is far off, or its tails are too "
                "heavy to tilt by these moments. Move it, or use bounded moments."
            )
        return found

    def describe(self) -> str:
        nodes = "quadrature nodes" if self._rule == "quadrature" else f"Sobol draws with seed {self.get('seed')}"
        ridge = f", ridge {self._ridge:g}" if self._ridge else ""
        sizes = f"n = {len(self.get('data'))}, {len(self.statistics)} moments, {self._size} {nodes}"
        return f"ExponentialTilting, {sizes}{ridge}"

    def update(self, *, observed: Data) -> Self:
        """Change the data, keeping their shape. Nothing is recompiled.

        Parameters
        ----------
        observed
            The observed data.

        Returns
        -------
        ExponentialTilting
            The block itself.
        """
        what = f"{self.label}: observed"
        table = read(observed, what)
        self._check_rows(table, observed)
        with self.changing({"data": self._layout.unwrap(table, what, finite=True)}):
            return self.refresh()

    def _check_rows(self, table: Any, observed: Any) -> None:
        """Refuse new rows for which the covariance estimator, which is fixed, would have to be another."""
        given, own = self._covariance, self.covariance_estimator
        if own is None or not isinstance(table, pd.Series | pd.DataFrame) or table.index.equals(self._layout.index):
            return
        needed = given.for_rows(table if given.serial else observed, self.label)
        probe = np.random.default_rng(0).standard_normal((len(table), 1))
        if len(table) == self._layout.shape[0] and not np.allclose(needed.estimate(probe), own.estimate(probe)):
            raise InputError(
                f"{self.label}: the new rows are in another order, which {given!r} depends on. Put them in the first "
                "order, or build a new block."
            )

    def _at(self, keys: Sequence[str], at: Any, changes: Mapping[str, Any] | None) -> list[Array]:
        tensors = [self.tensor(key) for key in ["multipliers", *keys]]
        multipliers, *values = values_at(tensors, at, draws=0, changes=changes, model=self.model)
        if np.isnan(multipliers).any():
            raise InputError(f"{self.label}: no projection exists at these parameters. Widen the base, or set a ridge.")
        return [value[0] for value in values]

    def projection(self, at: Any) -> pd.DataFrame:
        """Each projection's multipliers and effective draws, at a ``Fit``, a dict of values, or the mean of draws.

        Parameters
        ----------
        at
            A ``Fit``, a dict of parameter values, or draws.

        Returns
        -------
        DataFrame
            A row for each observation.
        """
        multipliers, effective = self._at(["multipliers", "effective draws"], at, None)
        return pd.DataFrame(multipliers, columns=self.statistics).assign(effective_draws=effective)

    def distribution(self, at: Any, changes: Mapping[str, Any] | None = None, *, row: int = -1) -> pd.DataFrame:
        """The distribution of observation ``row``, as nodes and their ``probability``.

        ``at`` is as in :meth:`projection`. ``changes`` replaces some parameters' values, for a counterfactual.

        Parameters
        ----------
        at
            A ``Fit``, a dict of parameter values, or draws.
        changes
            New values for some parameters, by name.
        row
            The position of the observation.

        Returns
        -------
        DataFrame
            A row for each node.
        """
        nodes, p = self._at(["nodes", "probabilities"], at, changes)
        own = nodes[:, row if nodes.shape[1] > 1 else 0].reshape(len(nodes), -1)
        return pd.DataFrame(own, columns=self._layout.variables).assign(probability=p[row if len(p) > 1 else 0])

    def density(self, points: Any, at: Any, changes: Mapping[str, Any] | None = None, *, row: int = -1) -> Array:
        """The density of :meth:`distribution` at ``points``, which are rows like those of the data.

        Parameters
        ----------
        points
            Where to evaluate it.
        at
            A ``Fit``, a dict of parameter values, or draws.
        changes
            New values for some parameters, by name.
        row
            The position of the observation.

        Returns
        -------
        ndarray
            The density at each point.
        """
        points = as_pandas(points)
        if isinstance(points, pd.DataFrame) and self._layout.width > 1 and self._layout.columns is not None:
            points = points.iloc[
                :, match_labels(points.columns, self._layout.columns, f"{self.label}: points") or slice(None)
            ]
        points = as_array(points, f"{self.label}: points").reshape(-1, *self._layout.shape[1:])
        self.set("probe", points)
        (logs,) = self._at(["probe density"], at, changes)
        return np.exp(np.nan_to_num(logs[:, row if logs.shape[1] > 1 else 0], nan=-np.inf, neginf=-np.inf))

    def plot_counterfactual(
        self,
        at: Any,
        changes: Mapping[str, Any],
        *,
        row: int = -1,
        columns: Sequence[str] | None = None,
        ax: "Axes | None" = None,
    ) -> Figure:
        """A figure of :meth:`distribution` before and after ``changes``, as contours over two ``columns``.

        Parameters
        ----------
        at
            A ``Fit``, a dict of parameter values, or draws.
        changes
            New values for some parameters, by name.
        row
            The position of the observation.
        columns
            One or two columns of the data; by default the first two.
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        cases = {"estimate": None, ", ".join(f"{name} = {value}" for name, value in changes.items()): changes}
        columns = self._layout.variables[:2] if columns is None else list(columns)
        if not set(columns) <= set(self._layout.variables) or not 0 < len(columns) < 3:
            raise InputError(f"{self.label}: columns must be one or two of {checks.quoted(self._layout.variables)}.")
        tables = {label: self.distribution(at, case, row=row) for label, case in cases.items()}
        exact = columns == self._layout.variables and self._dimension == len(columns)
        return _contours.draw(
            tables, columns, (lambda key, x: self.density(x, at, cases[key], row=row)) if exact else None, ax
        )
