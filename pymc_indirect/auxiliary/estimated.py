"""Auxiliary models that are estimated by maximising a criterion, and the forms in which they are matched.

With r the constrained estimate on the observed data, s and H the score and Hessian at r, and f = r - H^-1 s the
feasible unconstrained (FUNC) estimate, the equations are those of Frazier and Renault (2020).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize import constrained
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted, warn
from pymc_indirect.auxiliary.base import Anchored, Auxiliary, Statistics
from pymc_indirect.data import Layout, as_array
from pymc_indirect.errors import AuxiliaryError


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
        return list(self.constraints.index[self.constraints["binds"]])

    def __repr__(self) -> str:
        values = [
            f"{name} {value:.4g}" + f" (FUNC {self.func[name]:.4g})" * bool(self.binding)
            for name, value in self.params.items()
        ]
        held = [f"{name} (multiplier {self.constraints['multiplier'][name]:.3g})" for name in self.binding]
        status = f"binding: {', '.join(held)}" if held else "no constraint binds"
        return f"{self.model}: {', '.join(values)}; {status}" + "; the Hessian is indefinite" * (not self.concave)


@dataclass(frozen=True)
class Objective:
    """An auxiliary criterion for one layout."""

    names: list[str]
    derivatives: Callable[[Array, Array, bool], constrained.Derivatives]
    """From data sets, a row of parameters for each, and whether the value is needed."""
    starts: Callable[[Array], Array]
    """From one data set to rows of starting values."""
    constraint_names: Sequence[str]
    constraints: Callable[[Array, Array], tuple[Array, Array]]
    """From one data set and a point."""


class Estimated(Auxiliary):
    """Subclasses implement :meth:`objective`. Called on data, it gives the constrained estimate."""

    @abstractmethod
    def objective(self, layout: Layout, example: Array) -> Objective: ...

    def fit(self, data: Any) -> AuxiliaryFit:
        """The constrained and FUNC estimates on one data set."""
        values = as_array(data, "data")
        model = _Model(type(self).__name__, self.objective(Layout.of(data), values))
        return model.report(model.anchor(values))[0]

    def bind(self, layout: Layout, example: Array) -> Statistics:
        model = _Model(type(self).__name__, self.objective(layout, example))
        model.anchor(example, quiet=True)  # so that a failure on the observed data is named
        return Statistics(model.objective.names, model.estimates, anchored=model.anchored)


class _Model:
    """An anchor is r, f - r, the multipliers, which constraints bind, which f violates, and whether H is definite."""

    def __init__(self, label: str, objective: Objective) -> None:
        self.label, self.objective, self.size = label, objective, len(objective.names)

    def _solve(self, data: Array) -> tuple[Array, Array, Array]:
        objective, constraints = self.objective, partial(self.objective.constraints, data)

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
            if len(solutions) == 2:
                break
        if not solutions:
            raise AuxiliaryError(
                f"{self.label}: the auxiliary fit failed: no maximum was found. If a parameter runs away, constrain it."
            )
        return max(solutions, key=lambda solution: round(float(function(solution[0])[0]), 11))

    def anchor(self, data: Array, *, quiet: bool = False) -> Array:
        with np.errstate(all="ignore"):
            estimate, multipliers, binding = self._solve(data)
        _, score, hessian = (part[0] for part in self.objective.derivatives(data[None], estimate[None], False))
        unit, scales = linalg.correlation(-hessian)
        curvature, axes = np.linalg.eigh(unit)
        flat = np.abs(curvature) < 1e-10
        if flat.any() or (curvature[0] < 0 and not binding.any()):
            names = quoted(np.array(self.objective.names)[np.abs(axes[:, flat | (curvature < 0)]).max(axis=1) > 0.1])
            raise AuxiliaryError(
                f"{self.label}: the auxiliary Hessian is {'singular' if flat.any() else 'indefinite'} at the estimate, "
                f"so {names} has no unique maximum there. Fix or constrain it, or start elsewhere."
            )
        step = np.linalg.solve(unit, score / scales) / scales * binding.any()
        if curvature[0] < 0 and not quiet:
            warn(
                f"{self.label}: the auxiliary Hessian is indefinite at the constrained estimate, so FUNC is a saddle "
                'point and may be far off. The estimating equations still hold; form="cfs" needs no Hessian.'
            )
        violated = (self.objective.constraints(data, estimate + step)[0] < 0) & binding.any()
        return np.concatenate([estimate, step, multipliers, binding, violated, [curvature[0] > 0]])

    def report(self, anchor: Array) -> list[AuxiliaryFit]:
        estimate, step = self._split(anchor)
        multipliers, binding, violated = anchor[2 * self.size : -1].reshape(3, -1)
        columns = {"multiplier": multipliers, "binds": binding > 0, "func_violates": violated > 0}
        params, func = (pd.Series(values, self.objective.names) for values in (estimate, estimate + step))
        return [
            AuxiliaryFit(
                self.label, params, func, pd.DataFrame(columns, self.objective.constraint_names), bool(anchor[-1])
            )
        ]

    def estimates(self, data: Array) -> Array:
        out = np.full((len(data), self.size), np.nan)
        for row, one in zip(out, data, strict=True):
            with suppress(AuxiliaryError):
                row[:] = self._solve(one)[0]
        return out

    def anchored(self, form: str) -> Anchored:
        names, size = self.objective.names, 2 * self.size + 3 * len(self.objective.constraint_names) + 1
        if form == "wald" and not self.objective.constraint_names:
            return Anchored(names, size, self.anchor, self._reestimated, self.report, self._near)
        if form in ("wald", "func"):
            return Anchored(names, size, self.anchor, self._func, self.report, self._func_near)
        batch, anchor = (self._score, self.anchor) if form == "score" else (self._cfs, partial(self.anchor, quiet=True))
        return Anchored([f"score[{name}]" for name in names], size, anchor, batch, self.report)

    def _split(self, anchor: Array) -> tuple[Array, Array]:
        return anchor[: self.size], anchor[self.size : 2 * self.size]

    def _at(self, data: Array, anchor: Array) -> tuple[Array, Array]:
        return self.objective.derivatives(data, anchor[None, : self.size].repeat(len(data), axis=0), False)[1:]

    def _cfs(self, data: Array, anchor: Array) -> Array:
        """Equation 14, once the observed data's own value is subtracted."""
        return self._at(data, anchor)[0]

    def _score(self, data: Array, anchor: Array) -> Array:
        """Equation 12. On the observed data it is zero."""
        score, hessian = self._at(data, anchor)
        return score + hessian @ self._split(anchor)[1]

    def _func(self, data: Array, anchor: Array, pooled: Array | None = None) -> Array:
        """Rows whose mean is equation 23. The Hessian is pooled: a FUNC for each path can have a false root."""
        (score, hessian), (estimate, step) = self._at(data, anchor), self._split(anchor)
        return (
            estimate + step - _solve(hessian.mean(axis=0) if pooled is None else pooled, (score + hessian @ step).T).T
        )

    def _func_near(self, data: Array, anchor: Array, purpose: str) -> Callable[[Array], Array]:
        """The variance must use the Hessian that the criterion does, or the errors would not be the score form's."""
        pooled = self._at(data, anchor)[1].mean(axis=0) if purpose == "variance" else None
        return partial(self._func, anchor=anchor, pooled=pooled)

    def _reestimated(self, data: Array, anchor: Array) -> Array:
        # Always from the observed estimate: starting from the last result would make the criterion depend on history.
        return constrained.newton(lambda d, x: self.objective.derivatives(d, x, True), data, anchor[: self.size])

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
