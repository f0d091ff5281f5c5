"""Auxiliary models that are estimated by maximising a criterion, and the forms in which they are matched.

With r the constrained estimate on the observed data, s and H the score and Hessian at r, and f = r - H^-1 s the
feasible unconstrained (FUNC) estimate, the equations are those of Frazier and Renault (2020).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_indirect._messages import quoted, warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize import constrained
from pymc_indirect._numerics.optimize.batched_newton import maximize_each
from pymc_indirect._numerics.optimize.constrained import Derivatives
from pymc_indirect._typing import Array, Data
from pymc_indirect.auxiliary._time_order import check_time_use
from pymc_indirect.auxiliary.base import Auxiliary, read_in_time_order
from pymc_indirect.auxiliary.statistics import Anchored, Statistics
from pymc_indirect.data import Layout
from pymc_indirect.errors import AuxiliaryError

_LOCAL_MAXIMA = 2
"""The best of so many converged searches is taken. Their values are rounded, so that a tie goes to the first."""

_VALUE_DECIMALS = 11

_FLAT_CURVATURE = 1e-10
"""Of the Hessian scaled to a unit diagonal."""

_NAMED_LOADING = 0.1
"""A message names the parameters with at least this weight in a flat direction."""


@dataclass(frozen=True, repr=False, eq=False)
class AuxiliaryFit:
    """An auxiliary model on the observed data."""

    model: str
    params: pd.Series
    """The constrained estimate."""
    func: pd.Series
    """One Newton step from it. Where nothing binds they are equal."""
    constraints: pd.DataFrame
    """For each: its Kuhn-Tucker ``multiplier``, whether it ``binds``, and whether ``func_violates`` it."""
    concave: bool
    """Whether the Hessian is negative definite, so that FUNC is a maximum."""

    @property
    def binding(self) -> list[str]:
        """The constraints that bind."""
        return list(self.constraints.index[self.constraints["binds"]])

    def __repr__(self) -> str:
        values = [f"{name} {value:.4g}" for name, value in self.params.items()]
        status = "no constraint binds"
        if self.binding:
            values = [f"{text} (FUNC {func:.4g})" for text, func in zip(values, self.func, strict=True)]
            held = [f"{name} (multiplier {self.constraints['multiplier'][name]:.3g})" for name in self.binding]
            status = f"binding: {', '.join(held)}"
        if not self.concave:
            status += "; the Hessian is indefinite"
        return f"{self.model}: {', '.join(values)}; {status}"


@dataclass(frozen=True)
class Objective:
    """An auxiliary criterion for one layout."""

    names: list[str]
    derivatives: Callable[[Array, Array, bool], Derivatives]
    """From data sets, a row of parameters for each, and whether the value is needed."""
    starts: Callable[[Array], Array]
    """From one data set to rows of starting values."""
    constraint_names: Sequence[str]
    constraints: Callable[[Array, Array], tuple[Array, Array]]
    """From one data set and a point."""


class Estimated(Auxiliary):
    """Subclasses implement :meth:`objective`. Called on data, it gives the constrained estimate."""

    @abstractmethod
    def objective(self, layout: Layout, example: Array) -> Objective:
        """What the auxiliary model maximises.

        Parameters
        ----------
        layout
            The shape and the labels of the data sets.
        example
            The observed values.

        Returns
        -------
        Objective
            The criterion, its start and its constraints.
        """

    def fit(self, data: Data) -> AuxiliaryFit:
        """The constrained and FUNC estimates on one data set.

        Parameters
        ----------
        data
            The data set.

        Returns
        -------
        AuxiliaryFit
            Both estimates, and which constraints bind.
        """
        name = type(self).__name__
        layout, values = read_in_time_order(data, self)
        model = _AuxiliaryModel(name, self.objective(layout, values))
        check_time_use(self.time_use, Statistics(model.objective.names, model.estimates), layout, values, name)
        return model.report(model.anchor(values))[0]

    def bind(self, layout: Layout, example: Array) -> Statistics:
        model = _AuxiliaryModel(type(self).__name__, self.objective(layout, example))
        model.anchor(example, quiet=True)  # so that a failure on the observed data is named
        return Statistics(model.objective.names, model.estimates, anchored=model.anchored)


class _Anchor(NamedTuple):
    """The fit on the observed data. A block keeps it as one vector, in this order, which stored draws depend on."""

    estimate: Array
    """r."""
    newton_step: Array
    """f - r."""
    multipliers: Array
    binding: Array
    violated_by_func: Array
    concave: bool

    def to_vector(self) -> Array:
        return np.hstack(self, dtype=np.float64)

    @staticmethod
    def size(parameters: int, constraints: int) -> int:
        return 2 * parameters + 3 * constraints + 1

    @classmethod
    def of(cls, vector: Array, parameters: int) -> "_Anchor":
        estimate, newton_step = vector[: 2 * parameters].reshape(2, -1)
        multipliers, binding, violated = vector[2 * parameters : -1].reshape(3, -1)
        return cls(estimate, newton_step, multipliers, binding > 0, violated > 0, concave=bool(vector[-1]))


class _AuxiliaryModel:
    """An auxiliary criterion: its estimate on the observed data, and the statistics of each form of matching."""

    def __init__(self, label: str, objective: Objective) -> None:
        self.label = label
        self.objective = objective
        self.size = len(objective.names)

    def _solve(self, data: Array) -> constrained.Maximum:
        objective = self.objective
        constraints = partial(objective.constraints, data)

        def function(x: Array) -> Any:
            return tuple(part[0] for part in objective.derivatives(data[None], x[None], True))

        try:
            starts = np.array([constrained.feasible_point(constraints, x) for x in objective.starts(data)])
        except constrained.Infeasible as error:
            names = quoted(objective.constraint_names[i] for i in error.args[0])
            raise AuxiliaryError(
                f"{self.label}: its constraints are infeasible: no point meets {names}. Relax one."
            ) from None
        values = np.nan_to_num([function(x)[0] for x in starts], nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(values.max()):
            raise AuxiliaryError(
                f"{self.label}: the auxiliary fit failed: its criterion is not finite at the starting "
                "values. Check them, and the data."
            )
        solutions = []
        for i in np.argsort(-values)[: np.isfinite(values).sum()]:
            try:
                solutions.append(constrained.maximize(function, constraints, starts[i]))
            except constrained.NotConverged:
                continue
            if len(solutions) == _LOCAL_MAXIMA:
                break
        if not solutions:
            raise AuxiliaryError(
                f"{self.label}: the auxiliary fit failed: no maximum was found. If a parameter runs away, constrain it."
            )
        return max(solutions, key=lambda solution: round(float(function(solution.x)[0]), _VALUE_DECIMALS))

    def anchor(self, data: Array, *, quiet: bool = False) -> Array:
        with np.errstate(all="ignore"):
            estimate, multipliers, binding = self._solve(data)
        _, score, hessian = (part[0] for part in self.objective.derivatives(data[None], estimate[None], False))
        unit, scales = linalg.correlation(-hessian)
        curvature, axes = np.linalg.eigh(unit)
        flat = np.abs(curvature) < _FLAT_CURVATURE
        if flat.any() or (curvature[0] < 0 and not binding.any()):
            names = quoted(
                np.array(self.objective.names)[np.abs(axes[:, flat | (curvature < 0)]).max(axis=1) > _NAMED_LOADING]
            )
            raise AuxiliaryError(
                f"{self.label}: the auxiliary Hessian is {'singular' if flat.any() else 'indefinite'} at the estimate, "
                f"so {names} has no unique maximum there. Fix or constrain it, or start elsewhere."
            )
        step = np.zeros(self.size)
        violated = np.zeros_like(binding)
        if binding.any():  # otherwise the score is zero
            step = np.linalg.solve(unit, score / scales) / scales
            violated = self.objective.constraints(data, estimate + step)[0] < 0
        if curvature[0] < 0 and not quiet:
            warn(
                f"{self.label}: the auxiliary Hessian is indefinite at the constrained estimate, so FUNC is a saddle "
                'point and may be far off. The estimating equations still hold; form="cfs" needs no Hessian.'
            )
        return _Anchor(estimate, step, multipliers, binding, violated, concave=curvature[0] > 0).to_vector()

    def report(self, anchor: Array) -> list[AuxiliaryFit]:
        found, names = _Anchor.of(anchor, self.size), self.objective.names
        columns = {"multiplier": found.multipliers, "binds": found.binding, "func_violates": found.violated_by_func}
        fit = AuxiliaryFit(
            model=self.label,
            params=pd.Series(found.estimate, names),
            func=pd.Series(found.estimate + found.newton_step, names),
            constraints=pd.DataFrame(columns, self.objective.constraint_names),
            concave=found.concave,
        )
        return [fit]

    def estimates(self, data: Array) -> Array:
        out = np.full((len(data), self.size), np.nan)
        for row, one in zip(out, data, strict=True):
            with suppress(AuxiliaryError):
                row[:] = self._solve(one).x
        return out

    def anchored(self, form: str) -> Anchored:
        names, constraints = self.objective.names, self.objective.constraint_names
        size = _Anchor.size(self.size, len(constraints))
        if form == "wald" and not constraints:
            return Anchored(names, size, self.anchor, self._reestimated, self.report, near=self._near)
        if form in ("wald", "func"):
            return Anchored(names, size, self.anchor, self._func, self.report, near=self._func_near)
        scores = [f"score[{name}]" for name in names]
        if form == "score":
            return Anchored(scores, size, self.anchor, self._score, self.report)
        return Anchored(scores, size, partial(self.anchor, quiet=True), self._cfs, self.report)

    def _estimate_and_step(self, anchor: Array) -> tuple[Array, Array]:
        """The first two fields of an anchor. They are needed at every evaluation, and the others are not."""
        return anchor[: self.size], anchor[self.size : 2 * self.size]

    def _score_and_hessian(self, data: Array, anchor: Array) -> tuple[Array, Array]:
        """Of each data set, at the constrained estimate on the observed data."""
        estimate, _ = self._estimate_and_step(anchor)
        return self.objective.derivatives(data, estimate[None].repeat(len(data), axis=0), False)[1:]

    def _cfs(self, data: Array, anchor: Array) -> Array:
        """The score s, to be matched with the observed data's own (their equation 14)."""
        return self._score_and_hessian(data, anchor)[0]

    def _score(self, data: Array, anchor: Array) -> Array:
        """s + H (f - r), the score expanded to FUNC, which is zero on the observed data (their equation 12)."""
        score, hessian = self._score_and_hessian(data, anchor)
        _, step = self._estimate_and_step(anchor)
        return score + hessian @ step

    def _func(self, data: Array, anchor: Array, pooled: Array | None = None) -> Array:
        """f less the inverse of the mean Hessian times that expanded score (their equation 23).

        The Hessian is pooled over the data sets, since a FUNC for each path can have a false root.
        """
        score, hessian = self._score_and_hessian(data, anchor)
        estimate, step = self._estimate_and_step(anchor)
        if pooled is None:
            pooled = hessian.mean(axis=0)
        return estimate + step - _solve(pooled, (score + hessian @ step).T).T

    def _func_near(self, data: Array, anchor: Array, purpose: str) -> Callable[[Array], Array]:
        """The variance must use the Hessian that the criterion does, or the errors would not be the score form's."""
        pooled = self._score_and_hessian(data, anchor)[1].mean(axis=0) if purpose == "variance" else None
        return partial(self._func, anchor=anchor, pooled=pooled)

    def _reestimated(self, data: Array, anchor: Array) -> Array:
        # Always from the observed estimate: starting from the last result would make the criterion depend on history.
        return maximize_each(lambda d, x: self.objective.derivatives(d, x, True), data, anchor[: self.size])

    def _near(self, data: Array, anchor: Array, purpose: str) -> Callable[[Array], Array]:
        """The implicit function theorem: beside ``data``, the optima move by -H^-1 times the score."""
        if purpose == "variance":
            return partial(self._reestimated, anchor=anchor)
        optima = self._reestimated(data, anchor)
        _, base, hessian = self.objective.derivatives(data, optima, False)
        return lambda moved: (
            optima - _solve(hessian, (self.objective.derivatives(moved, optima, False)[1] - base)[..., None])[..., 0]
        )


def _solve(matrix: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)
