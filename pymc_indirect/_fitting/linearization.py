"""The criterion near a point: the Jacobian and the variance of t, and the sandwich formula that follows from them.

The sandwich's H and M are n A and n B of the manual. A likelihood adds its information to both, and a penalty or a
prior adds its Hessian to H.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_indirect._blocks.criterion import Criterion, covariance_at
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.variance import Variance, variance_of_t
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._numerics.jagged import trend_jacobian
from pymc_indirect._numerics.optimize.estimate import Estimate
from pymc_indirect._numerics.optimize.walls import Constraint, free_directions
from pymc_indirect._numerics.sandwich import Sandwich, sandwich
from pymc_indirect._typing import Array

_NARROWEST_TREND = 1.5
"""The trend of a jagged criterion is taken over at least this many standard errors."""


@dataclass(frozen=True)
class Linearization:
    x: Array
    standardized: Array
    """t = sqrt(n) g / sd, over all blocks."""
    jacobian: Array
    variances: Variance
    """Of t, by source."""
    likelihood_root: Array
    """A root of the information in observed variables and other potentials."""
    penalty_hessian: Array
    """Of minus the penalties' potentials. It need not be positive."""
    criterion: Criterion
    binding: Sequence[Constraint] = ()

    @cached_property
    def variance(self) -> Array:
        """Of t."""
        return self.variances.total

    @property
    def constrained(self) -> Array:
        """Marks the coordinates that a binding constraint restricts."""
        return np.any([np.zeros(len(self.x), dtype=bool), *(one.involved for one in self.binding)], axis=0)

    @property
    def free(self) -> Array:
        """Columns that span the moves along those constraints."""
        precisions = np.linalg.norm(self.jacobian, axis=0)
        return free_directions(self.binding, 1 / np.maximum(precisions, 1 / self.criterion.space.box.scale))

    @property
    def root(self) -> Array:
        """R, with the criterion |R t|^2 / 2."""
        return self.criterion.root

    @property
    def information_root(self) -> Array:
        """Rows whose cross product is the information that efficient weights would draw from the data."""
        return np.vstack([linalg.inverse_root(self.variance) @ self.jacobian, self.likelihood_root])

    def column_space(self, other_rows: Array, directions: Array | None = None) -> tuple[Array, Array]:
        """As ``linalg.column_space``, of the Jacobian above some other rows, and along any ``directions``.

        Nearly collinear statistics, such as those of a year and its square, differ only by what whitening brings out.
        """
        along = np.eye(len(self.x)) if directions is None else directions
        basis, unidentified = linalg.column_space(np.vstack([self.jacobian, other_rows]) @ along)
        if not unidentified.any() or not np.isfinite(self.variance).all():
            return basis, unidentified
        whitened_rows = np.vstack([linalg.inverse_root(self.variance) @ self.jacobian, other_rows])
        whitened = linalg.column_space(whitened_rows @ along)
        return whitened if whitened[0].shape[1] > basis.shape[1] else (basis, unidentified)

    def sandwich(self, *, prior_root: Array | None = None, with_penalty: bool = True, held: bool = False) -> Sandwich:
        """In the identified directions; with ``held``, only in those along the constraints that bind."""
        penalized = with_penalty and self.penalty_hessian.any()
        no_rows = np.empty((0, len(self.x)))
        penalty_root = linalg.root(self.penalty_hessian) if penalized else no_rows
        other_roots = np.vstack([self.likelihood_root, no_rows if prior_root is None else prior_root, penalty_root])
        negative = self.penalty_hessian - penalty_root.T @ penalty_root

        along = self.free if held else np.eye(len(self.x))
        directions = along @ self.column_space(other_roots, along)[0]
        found = sandwich(
            jacobian=self.jacobian @ directions,
            root=self.root,
            variance=self.variance,
            hessian_root=other_roots @ directions,
            score_root=self.likelihood_root @ directions,
            negative_hessian=directions.T @ negative @ directions if penalized else None,
        )
        return found.along(directions)


def linearize(
    problem: Problem, criterion: Criterion, at: Array | Estimate, *, trust_weights: bool = False
) -> Linearization:
    """At a point, or at an estimate, whose check has measured a smooth criterion's Jacobian already.

    With ``trust_weights``, efficient blocks keep the Sigma that their weights invert.
    """
    optimum, binding = (at.optimum, at.verdict.binding) if isinstance(at, Estimate) else (None, ())
    x = at.optimum.x if isinstance(at, Estimate) else at
    space = problem.space
    sigmas = []
    for term in criterion.terms:
        trusted = trust_weights and term.block.efficient and not term.continuous
        sigmas.append(term.block.get("covariance") if trusted else covariance_at(term.block, space, x))
    if criterion.continuous:
        criterion = criterion.with_fixed_weights(sigmas)
        optimum = None  # its t was whitened differently

    objective = criterion.objective()
    t = criterion.standardized(x[None])[0] if optimum is None else optimum.standardized
    is_local = isinstance(at, Estimate) and at.verdict.expansion is not None and at.verdict.expansion.is_local
    if optimum is None or (problem.jagged and not is_local):
        unit_steps = objective.unit_steps(x, t)
        jacobian = jacobian_at(problem, criterion, x, t, unit_steps)
    else:
        jacobian = optimum.jacobian
        unit_steps = objective.unit_steps(x, t, jacobian, measure=False)
    penalty_hessian = np.zeros((len(x), len(x)))
    if (penalties := problem.penalty_terms()) is not None:
        steps = np.maximum(differences.CURVATURE_STEP * unit_steps, differences.SMALLEST_CURVATURE_STEP * np.abs(x))
        _, penalty_hessian = differences.quadratic_model(penalties, x, steps, space.box)
    return Linearization(
        x=x,
        standardized=t,
        jacobian=jacobian,
        variances=variance_of_t(problem, criterion, x, sigmas),
        likelihood_root=hessian_root(problem.likelihood_terms(), space.box, x),
        penalty_hessian=penalty_hessian,
        criterion=criterion,
        binding=binding,
    )


def jacobian_at(problem: Problem, criterion: Criterion, x: Array, t: Array, unit_steps: Array) -> Array:
    """Of t; or of its trend, if it has jumps."""
    if problem.jagged:
        return trend_jacobian(criterion.standardized, x, t, unit_steps, problem.space.box, trend_width(problem))
    return criterion.objective().careful_jacobian(x, t, unit_steps)


def trend_width(problem: Problem) -> float:
    """Over how many standard errors the slope of a jagged criterion is taken."""
    # n^(1/6) standard errors shrink as n^(-1/3), the rate that suits the coverage of quantile intervals.
    return max(_NARROWEST_TREND, min(block.nobs for block in problem.blocks) ** (1 / 6))


def hessian_root(function: Batched | None, box: Box, x: Array) -> Array:
    """C with C'C the Hessian of a cheap function; without rows if there is no function."""
    if function is None:
        return np.zeros((0, len(x)))
    return linalg.root(differences.gradient_and_hessian(function, x, box)[1])
