"""The criterion near a point: the Jacobian and the variance of t, and the sandwich formula that follows from them.

With J the Jacobian of t, R the root of its weights and V its variance, the estimator has the variance H^-1 M H^-1,
where H = J'R'R J and M = J'R'R V R'R J (Hansen, 1982). These are n A and n B of the manual. A likelihood adds its
information to both, and a penalty or a prior adds its Hessian to H.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import Criterion, covariance_at
from pymc_indirect._fitting.pairing import joint_estimator
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._numerics.jagged import trend_jacobian
from pymc_indirect._numerics.optimize.objective import Optimum, gradient_and_hessian_root
from pymc_indirect._typing import Array

_JACOBIAN_STEP = 1e-3
"""The step of central differences, in unit steps."""

_PENALTY_STEP = 2e-3
"""The same for a penalty's second differences."""

_NARROWEST_TREND = 1.5
"""The trend of a jagged criterion is taken over at least this many standard errors."""

# A column of the automatic Jacobian is used if it agrees with differences to a share of its length, or to so many
# standard errors over a unit step.
_RELATIVE_AGREEMENT = 0.01
_ABSOLUTE_AGREEMENT = 1e-7

_HESSIAN_PASSES = 3
"""Each pass sizes the steps of the next."""

_PSEUDO_INVERSE_CUTOFF = 1e-15
"""Unidentified directions are removed beforehand, so nothing but rounding error is cut."""


@dataclass(frozen=True)
class Linearization:
    x: Array
    standardized: Array
    """t = sqrt(n) g / sd, over all blocks."""
    jacobian: Array
    variance: Array
    """Of t."""
    likelihood_root: Array
    """A root of the information in observed variables and other potentials."""
    penalty_hessian: Array
    """Of minus the penalties' potentials. It need not be positive."""
    criterion: Criterion

    @property
    def root(self) -> Array:
        """R, with the criterion |R t|^2 / 2."""
        return self.criterion.root

    @property
    def information_root(self) -> Array:
        """Rows whose cross product is the information that efficient weights would draw from the data."""
        return np.vstack([linalg.inverse_root(self.variance) @ self.jacobian, self.likelihood_root])

    def column_space(self, other_rows: Array) -> tuple[Array, Array]:
        """As ``linalg.column_space``, of the Jacobian above some other rows.

        Nearly collinear statistics, such as those of a year and its square, differ only by what whitening brings out.
        """
        basis, unidentified = linalg.column_space(np.vstack([self.jacobian, other_rows]))
        if not unidentified.any() or not np.isfinite(self.variance).all():
            return basis, unidentified
        whitened = linalg.column_space(np.vstack([linalg.inverse_root(self.variance) @ self.jacobian, other_rows]))
        return whitened if whitened[0].shape[1] > basis.shape[1] else (basis, unidentified)

    def sandwich(self, *, prior_root: Array | None = None, with_penalty: bool = True) -> tuple[Array, Array]:
        """H^-1 M H^-1 and H^-1, through a pseudo-inverse of H's root: forming H would square a poor scaling of W."""
        penalized = with_penalty and self.penalty_hessian.any()
        no_rows = np.empty((0, len(self.x)))
        penalty_root = linalg.root(self.penalty_hessian) if penalized else no_rows
        other_roots = np.vstack([self.likelihood_root, no_rows if prior_root is None else prior_root, penalty_root])

        identified, _ = self.column_space(other_roots)
        hessian_root = np.vstack([self.root @ self.jacobian, other_roots])
        solve = identified @ np.linalg.pinv(hessian_root @ identified, rcond=_PSEUDO_INVERSE_CUTOFF)
        inverse_hessian = solve @ solve.T
        if penalized:  # a root cannot hold the penalty's negative curvature
            negative = self.penalty_hessian - penalty_root.T @ penalty_root
            adjustment = np.linalg.pinv(np.eye(len(self.x)) + inverse_hessian @ negative)
            solve = adjustment @ solve
            inverse_hessian = adjustment @ inverse_hessian

        from_statistics = solve[:, : len(self.root)] @ self.root
        from_likelihood = inverse_hessian @ self.likelihood_root.T
        covariance = from_statistics @ self.variance @ from_statistics.T + from_likelihood @ from_likelihood.T
        return covariance, inverse_hessian


def linearize(
    problem: Problem, criterion: Criterion, x: Array, *, trust_weights: bool = False, optimum: Optimum | None = None
) -> Linearization:
    """With ``trust_weights``, efficient blocks keep the Sigma that their weights invert.

    ``optimum`` is the one at ``x``, if there is one; its values spare some evaluations.
    """
    space = problem.space
    sigmas = []
    for term in criterion.terms:
        trusted = trust_weights and term.block.efficient and not term.continuous
        sigmas.append(term.block.get("covariance") if trusted else covariance_at(term.block, space, x))
    if criterion.continuous:
        criterion = criterion.with_fixed_weights(sigmas)
        optimum = None  # its t was whitened differently

    t = criterion.standardized(x[None])[0] if optimum is None else optimum.standardized
    unit_steps = criterion.unit_steps(x, t, None if optimum is None or problem.jagged else optimum.jacobian)
    has_exact_slopes = problem.budgeted and not problem.jagged  # the search's are better than the emulator's
    penalty_hessian = np.zeros((len(x), len(x)))
    if (penalties := problem.penalty_terms()) is not None:
        steps = np.maximum(_PENALTY_STEP * unit_steps, differences.SMALLEST_CURVATURE_STEP * np.abs(x))
        _, penalty_hessian = differences.quadratic_model(penalties, x, steps, space.box)
    return Linearization(
        x=x,
        standardized=t,
        jacobian=optimum.jacobian if optimum and has_exact_slopes else _jacobian(problem, criterion, x, t, unit_steps),
        variance=joint_variance(problem, criterion, x, sigmas),
        likelihood_root=hessian_root(problem.likelihood_terms(), space.box, x),
        penalty_hessian=penalty_hessian,
        criterion=criterion,
    )


def trend_width(problem: Problem) -> float:
    """Over how many standard errors the slope of a jagged criterion is taken."""
    # n^(1/6) standard errors shrink as n^(-1/3), the rate that suits the coverage of quantile intervals.
    return max(_NARROWEST_TREND, min(block.nobs for block in problem.blocks) ** (1 / 6))


def _jacobian(problem: Problem, criterion: Criterion, x: Array, t: Array, unit_steps: Array) -> Array:
    box = problem.space.box
    if problem.jagged:
        return trend_jacobian(criterion.standardized, x, t, unit_steps, box, trend_width(problem))

    numeric = differences.central(criterion.standardized, x, t, _JACOBIAN_STEP * unit_steps, box)
    exact_jacobian = criterion.exact_jacobian()
    if exact_jacobian is None:
        return numeric
    # Automatic differentiation is more precise, but finds a zero derivative in a step function.
    exact = exact_jacobian(x)
    allowed = _RELATIVE_AGREEMENT * np.linalg.norm(numeric, axis=0) + _ABSOLUTE_AGREEMENT / unit_steps
    return np.where(np.linalg.norm(exact - numeric, axis=0) <= allowed, exact, numeric)


def hessian_root(function: Batched | None, box: Box, x: Array) -> Array:
    """C with C'C the Hessian of a cheap function; without rows if there is no function."""
    root = np.zeros((0, len(x)))
    if function is not None:
        for _ in range(_HESSIAN_PASSES):
            _, root = gradient_and_hessian_root(function, box, x, root)
    return root


def joint_variance(problem: Problem, criterion: Criterion, x: Array, sigmas: Sequence[Array] | None = None) -> Array:
    """The variance of t at ``x``. ``sigmas`` are the blocks' own, if they are known."""
    terms, spans = criterion.terms, criterion.slices
    sigmas = sigmas or [covariance_at(term.block, problem.space, x) for term in terms]
    own = [sigma / np.outer(term.sd, term.sd) for sigma, term in zip(sigmas, terms, strict=True)]
    variance = linalg.block_diagonal(own)
    for group in problem.paired:
        blocks = [problem.blocks[i] for i in group]
        rows = np.hstack([block.contributions_at(values_at_point(block, problem.space, x)) for block in blocks])
        positions = np.r_[tuple(spans[i] for i in group)]
        cells = np.ix_(positions, positions)
        joint = np.zeros_like(variance)
        joint[cells] = joint_estimator(blocks).estimate(rows / np.concatenate([terms[i].sd for i in group]))

        # Keep each block's own Sigma, and take only the correlation between blocks from the joint estimate.
        power = linalg.symmetric_power
        match = block_diag(
            *[power(own[i], 0.5) @ power(joint[spans[i], spans[i]], -0.5, linalg.SINGULAR) for i in group]
        )
        variance[cells] = match @ joint[cells] @ match.T
    return variance
