"""The estimator near its estimate: what the checks and the calibration know of it, each piece computed at first use."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.criterion import covariance_at
from pymc_indirect._blocks.description import of_targets
from pymc_indirect._blocks.first_step.findings import Findings, first_step_estimates
from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._fitting.calibration.local_model import LocalBlock, Weighting, reestimate
from pymc_indirect._fitting.linearization import Linearization, trend_width
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array
from pymc_indirect.typing import Values

_NEGLIGIBLE = 1e-5
"""A direction in which the estimate varies this little, relative to its standard errors, is held still."""

_ROW_STEP = 0.05
"""Of the rows' first differences, in standard errors given the other parameters."""

_BEND_STEP = 0.25
"""Of second differences, in standard errors along the estimate's own axes."""

SHARE_OF_ROOM = 0.45
"""Two steps together stay within the bounds."""

_LARGEST_BEND = 0.1
"""The curvature is the misfit times the bend of the moments within a standard error. A sharper bend than this is a sign
of weak identification, and says nothing about the interval's far ends."""

_INTERVAL_END = 2
"""In standard errors."""

_PROBE = 1e-3
"""The change in t by which the estimator's response to it is found."""

_MISFIT_LEVEL = 0.05
"""Where the J test does not reject at this level, the terms that a misfit multiplies are not worth evaluations."""

_REJECTION_LEVEL = 0.01
"""At this level of the J test, the default check looks into what the misfit does."""


class Neighbourhood:
    """``local`` is the linearisation at the estimate, and ``prior_root`` a root of any priors' curvature in it.

    Attributes
    ----------
    covariance, errors, hessian
        The asymptotic ones, in the space's coordinates.
    response
        The asymptotic change in the estimate for a change in t.
    axes
        Columns along which the asymptotic covariance is the identity. The local model moves along them.
    """

    def __init__(
        self,
        problem: Problem,
        local: Linearization,
        j_pvalue: float,
        prior_root: Array | None = None,
        *,
        with_penalty: bool = True,
    ) -> None:
        self.problem = problem
        self.local = local
        self.j_pvalue = j_pvalue
        found = local.sandwich(prior_root=prior_root, with_penalty=with_penalty)
        self.covariance, self.response = found.covariance, found.response
        self.errors = np.sqrt(np.abs(np.diag(self.covariance)))
        root = linalg.root(self.covariance)
        self.axes = root[np.linalg.norm(root / np.where(self.errors > 0, self.errors, np.inf), axis=1) > _NEGLIGIBLE].T
        self.spans = local.criterion.slices
        self.other_hessian = local.likelihood_root.T @ local.likelihood_root + with_penalty * local.penalty_hessian
        if prior_root is not None:
            self.other_hessian += prior_root.T @ prior_root
        weighted = local.root @ local.jacobian
        self.hessian = weighted.T @ weighted + self.other_hessian

    @property
    def misfits(self) -> bool:
        return bool(self.j_pvalue < _MISFIT_LEVEL)

    @property
    def is_rejected(self) -> bool:
        return bool(self.j_pvalue < _REJECTION_LEVEL)

    def values(self, position: int, x: Array | None = None) -> Values:
        """The values of a block's tensors, by default at the estimate."""
        return values_at_point(self.problem.blocks[position], self.problem.space, self.local.x if x is None else x)

    def sd(self, position: int) -> Array:
        """What a block's sqrt(n) g is divided by to give t."""
        return self.local.criterion.terms[position].sd

    @cached_property
    def unit_steps(self) -> Array:
        """The change in each coordinate that moves t by one; zero for a coordinate that does not move it."""
        norms = np.linalg.norm(self.local.jacobian, axis=0)
        return np.where(norms > 0, np.minimum(1 / np.maximum(norms, TINY), self.problem.space.box.scale), 0.0)

    def stencil(self, coordinate: int) -> tuple[Array, Array]:
        """Two points for a derivative. One is the estimate, unless jumps call for a wide step on both sides."""
        x = self.local.x
        down, up = (room[coordinate] for room in self.problem.space.box.room(x))
        direction = np.eye(len(x))[coordinate]
        if self.problem.jagged:
            width = trend_width(self.problem) * self.unit_steps[coordinate]
            return x - min(width, down) * direction, x + min(width, up) * direction
        step = _ROW_STEP * self.unit_steps[coordinate]
        return x, x + (min(step, up) if up >= min(step, down) else -min(step, down)) * direction

    @cached_property
    def at_interval_ends(self) -> tuple[Array, Array]:
        """The change in t at the two ends of each coordinate's interval, and the change that the Jacobian predicts.

        The other coordinates follow as their correlations say. Both have the shape (2, coordinates, statistics), and
        are zero where an end is out of bounds.
        """
        local = self.local
        upwards = _INTERVAL_END * self.covariance / np.maximum(self.errors, TINY)[:, None]
        actual, linear = np.zeros((2, 2, len(local.x), len(local.standardized)))
        for side, moves in enumerate((upwards, -upwards)):
            if (inside := self.problem.space.box.contains(local.x + moves)).any():
                actual[side, inside] = local.criterion.standardized(local.x + moves[inside]) - local.standardized
                linear[side, inside] = moves[inside] @ local.jacobian.T
        return actual, linear

    @cached_property
    def misfit_curvature(self) -> Array:
        """What the moments' second derivatives add to the Hessian under a misfit (Hall and Inoue, 2003)."""
        local, box = self.local, self.problem.space.box
        inside = (box.distance_to_bound(local.x) > _BEND_STEP * self.unit_steps).all()
        if not self.misfits or not inside or self.problem.jagged:
            return np.zeros_like(self.hessian)
        weighted = local.root.T @ local.root @ local.standardized
        # Along a ridge, steps by coordinate would magnify a simulator's roughness into a curvature that narrows it.
        reach = (np.abs(self.axes) / box.distance_to_bound(local.x)[:, None]).max(axis=0)
        steps = np.minimum(_BEND_STEP, SHARE_OF_ROOM / np.maximum(reach, TINY))
        size = len(steps)
        _, second = differences.quadratic_model(
            lambda moves: local.criterion.standardized(local.x + moves @ self.axes.T) @ weighted,
            np.zeros(size),
            steps,
            Box(np.full(size, -np.inf), np.full(size, np.inf), np.ones(size)),
        )
        units = np.where(self.errors > 0, self.errors, 1.0)
        to_axes = np.linalg.pinv(self.axes / units[:, None]) / units
        return to_axes.T @ self._credible(second) @ to_axes

    def _credible(self, curvature: Array) -> Array:
        """Limits the part of a curvature, along the axes, that would narrow the intervals."""
        root = linalg.root(self.axes.T @ self.hessian @ self.axes)
        inverse = np.linalg.pinv(root)
        ratios, directions = np.linalg.eigh(inverse.T @ curvature @ inverse)
        limit = _LARGEST_BEND * np.linalg.norm(self.local.standardized)
        return root.T @ (directions * np.minimum(ratios, limit)) @ directions.T @ root

    @cached_property
    def curvature(self) -> Array:
        """Of whatever linear moments leave out, along the axes."""
        return self.axes.T @ (self.other_hessian + self.misfit_curvature) @ self.axes

    def shared_slopes(self, position: int) -> Array:
        """Those of a block's t by the given values that were estimated on its rows, and zero for the others."""
        given, block = self.problem.given, self.problem.blocks[position]
        names = [name for name, origin in given.origins.items() if block.sample_name in origin.names]
        is_shared = np.isin(given.labels, [label for name in names for label in given.labels_by_name[name]])
        return self.local.variances.given_slopes[self.spans[position]] * is_shared

    def through_first_stages(self, position: int) -> Array | None:
        """What each of a block's rows adds to t by way of those values, scaled as its own part is; None if nothing."""
        given, block, slopes = self.problem.given, self.problem.blocks[position], self.shared_slopes(position)
        if not slopes.any():
            return None
        added = np.zeros((block.nobs, len(slopes)))
        for name, origin in given.origins.items():
            if block.sample_name in origin.names and origin.influence is not None and origin.estimator is not None:
                at = given.positions_of(given.labels_by_name[name])
                # The stated variances hold, which a calibrated first stage has made larger than those of its rows.
                ratios = np.diag(given.covariance)[at] / (np.diag(origin.estimator.estimate(origin.influence)) + TINY)
                added += origin.influence * np.sqrt(ratios) @ slopes[:, at].T
        return added

    def rows(self, position: int, x: Array) -> Array:
        """A block's per-observation moments at ``x``, scaled so that the error in t is their sum over sqrt(n)."""
        block = self.problem.blocks[position]
        rows = of_targets(block, block.contributions_at(self.values(position, x))) / self.sd(position)
        added = self.through_first_stages(position) if self.problem.given else None
        return rows if added is None else rows + added

    def weighting(self, position: int) -> Weighting:
        block = self.problem.blocks[position]
        if block.weighting in ("given", "identity") or not block.covariance_varies:
            return "fixed"
        if block.weighting == "cue":
            return "cue"
        # A block that does not identify its parameters takes its first step together with the others.
        findings = Findings.of(block)
        is_joint = findings.other_terms and not findings.identified
        return "iterated" if block.weighting == "iterated" or is_joint else "two-step"

    def weights_point(self, position: int) -> Array:
        """Where a block's weights were computed."""
        if self.weighting(position) != "two-step":
            return self.local.x
        block, space = self.problem.blocks[position], self.problem.space
        own = space.reaching([block.tensor("discrepancy")])
        return np.where(own, first_step_estimates([block], space)[0], self.local.x)

    def local_block(self, position: int, slopes: Array | None) -> LocalBlock:
        """A block in the sample itself. ``slopes`` are those of its variance by coordinate; None fixes its weights."""
        block, local, span = self.problem.blocks[position], self.local, self.spans[position]
        scales = np.outer(self.sd(position), self.sd(position))
        weighting = "fixed" if slopes is None else self.weighting(position)
        root, jacobian = local.root[span, span], local.jacobian[span]
        sigma = block.get("covariance") / scales if weighting == "two-step" else local.variances.of_data[span, span]
        if weighting != "cue":
            sigma = sigma + local.variances.of_given[span, span]
        slopes = np.zeros((len(local.x), *sigma.shape)) if slopes is None else slopes
        return LocalBlock(
            t=local.standardized[span][None],
            jacobian=(jacobian @ self.axes)[None],
            weights=root.T @ root,
            weighting=weighting,
            sigma=sigma[None],
            slopes=np.tensordot(self.axes.T, slopes, 1)[None],
            to_weights=partial(_weights, block),
            first_t=(local.standardized[span] + jacobian @ (self.weights_point(position) - local.x))[None],
            first_weights=block.get("first_weights") * scales if block.has("first_weights") else None,
        )

    def rough_slopes(self, position: int) -> Array | None:
        """The slopes of the variance of a block without rows; None where they do not matter."""
        if self.weighting(position) == "fixed" or not self.misfits:
            return None
        block, space, span = self.problem.blocks[position], self.problem.space, self.spans[position]
        at_estimate = covariance_at(block, space, self.local.x, rough=True)
        # A rough Sigma has the right changes, relative to itself.
        scales = linalg.correlation(at_estimate)[1] / linalg.correlation(self.local.variances.of_data[span, span])[1]
        slopes = np.zeros((space.size, *at_estimate.shape))
        for k in np.flatnonzero(self.unit_steps).tolist():
            start, end = self.stencil(k)
            before = at_estimate if start is self.local.x else covariance_at(block, space, start, rough=True)
            slopes[k] = (covariance_at(block, space, end, rough=True) - before) / (end[k] - start[k])
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0) / np.outer(scales, scales)

    def moves(self, blocks: list[LocalBlock]) -> Array:
        """The change of the estimate in each replicate, in the space's coordinates."""
        return reestimate(blocks, self.curvature)[0] @ self.axes.T

    def full_response(self, blocks: list[LocalBlock], position: int) -> Array:
        """Like ``response`` for one block's t, but through the first step and the curvature too."""
        block = blocks[position]
        probes = _PROBE * np.eye(block.t.shape[1] + 1, block.t.shape[1], -1)
        probed = replace(block, t=block.t + probes, first_t=block.first_t + probes)
        return self.moves([probed if other is block else other for other in blocks]).T / _PROBE

    def likelihood_covariance(self, blocks: list[LocalBlock]) -> Array:
        """The part of the covariance that is due to observed variables and other potentials."""
        if not len(self.local.likelihood_root):
            return np.zeros_like(self.covariance)
        _, hessian = reestimate(blocks, self.curvature)
        moves = self.axes @ np.linalg.solve(hessian, (self.local.likelihood_root @ self.axes).T)
        return moves @ moves.T


def _weights(block: QuadraticBlock, sigmas: Array) -> Array:
    if (shrink := block.quadratic_options.shrink) is not None:
        sigmas = np.array([shrink(sigma) for sigma in sigmas])
    if block.weighting == "diagonal":
        return block.scale * np.eye(sigmas.shape[1]) / np.diagonal(sigmas, axis1=1, axis2=2)[:, None]
    return block.scale * np.linalg.inv(sigmas)
