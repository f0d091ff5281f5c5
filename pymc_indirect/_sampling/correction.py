"""The sandwich correction of an array of draws: mode by mode, with warnings where it cannot be trusted."""

from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.stats import rankdata

from pymc_indirect._fitting.calibration.verdicts import unchecked
from pymc_indirect._fitting.linearization import Linearization, linearize
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import Note
from pymc_indirect._graph.draws import evenly_spaced
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted, warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import reflect
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._numerics.optimize.estimate import estimate_near
from pymc_indirect._sampling.calibration import DrawCalibration
from pymc_indirect._sampling.rescaling import Geometry, rescale
from pymc_indirect._typing import Array
from pymc_indirect.errors import BudgetError, CoverageWarning, IdentificationWarning, InputError, UserFunctionError

# The normal that resembles the prior is at most this much wider than its quartiles suggest, which tames heavy tails.
# For an improper prior it is so wide as to have no effect.
_WIDEST_PROPER = 1.5
_IMPROPER_WIDTH = 1e6

_SIGNIFICANT_Z = 5
"""A rank correlation of the prior sample within this many standard errors of zero is sampling noise."""

_LEAST_PRIOR_EIGENVALUE = 1e-3

_PROBES = 20
"""Draws at which the criterion is evaluated for each check."""

_STARTS = 5
"""Draws among which the search for the optimum picks its start."""

# Draws are halved at most this many times, wherever the criterion between the halves rises this far above its values at
# the draws. The two means start at these quantiles, nudged apart in case they coincide.
_MOST_SPLITS = 4
_RIDGE_HEIGHT = 3
_SPLIT_QUANTILES = (0.02, 0.98)
_SPLIT_NUDGE = np.array([-1e-9, 1e-9])

_MUCH_NARROWER = 0.5
"""Where the variance shrinks by more than this factor, the draws' mean is too crude a centre."""

_CENTRE_TOLERANCE = 1e-3

_UNIDENTIFIED_SHARE = 0.8
"""A parameter is unidentified if the prior gives this share of its variance even under efficient weights."""

_WASTEFUL_RATIO = 2
"""A variance this many times the efficient one is worth a warning, if the prior is the cause."""


def _fewest_distinct_draws(size: int) -> int:
    """For a covariance to mean anything."""
    return 2 * size + 8


def _fewest_draws_to_split(size: int) -> int:
    return 20 * size + 40


def correct_draws(problem: Problem, points: Array, *, needed: bool, calibrated: bool) -> Array:
    """Corrected draws from raw ones, both of shape (draws, coordinates).

    If the sandwich is not ``needed`` and they are not to be ``calibrated``, they are only checked.
    """
    space = problem.space
    if len(np.unique(points, axis=0)) < _fewest_distinct_draws(space.size):
        raise InputError("pmi.sandwich: there are too few distinct draws to have a spread. Sample for longer.")
    corrector = _Corrector(problem)
    corrected = points.copy()
    if not needed:
        corrector.check_identification(corrector.linearize(corrector.centre(points)))
    everything = np.arange(len(points))
    clusters = corrector.clusters(points, everything) if needed or calibrated else [everything]
    for rows in clusters:
        if needed:
            corrected[rows] = corrector.rescaled(points[rows])
        is_largest = rows is max(clusters, key=len)
        if calibrated:
            calibration = corrector.calibration(points[rows])
            corrector.notes += calibration.notes(calibrated=True) if is_largest else []
            corrected[rows] = calibration.apply(corrected[rows])
        elif is_largest:
            corrector.check_coverage(points[rows])
    corrector.warn()
    return reflect(corrected, space.box.lower, space.box.upper) if needed or calibrated else corrected


def check_draws(problem: Problem, points: Array) -> None:
    """Warn if the intervals of draws that need no correction are likely to be too short."""
    corrector = _Corrector(problem)
    corrector.check_coverage(points)
    corrector.warn()


def normal_prior_root(space: Space) -> Array:
    """A root of the precision of a normal that resembles the prior."""
    sample, scale = space.prior_sample, space.box.scale
    spread = np.where(space.proper, np.minimum(sample.std(axis=0), _WIDEST_PROPER * scale), _IMPROPER_WIDTH * scale)
    correlation = np.atleast_2d(np.corrcoef(rankdata(sample, axis=0).T))
    correlation[np.abs(correlation) < _SIGNIFICANT_Z / np.sqrt(len(sample))] = 0.0
    values, vectors = np.linalg.eigh(correlation)
    return (vectors / np.sqrt(np.maximum(values, _LEAST_PRIOR_EIGENVALUE))).T / spread


def _narrowing(local: Linearization) -> float:
    """By what factor the raw draws are too narrow, on average: sqrt(mu) under efficient weights."""
    basis = linalg.orthonormal_columns(local.root @ local.jacobian)
    total = np.linalg.norm(linalg.root(local.variance) @ local.root.T @ basis)
    return float(total / np.sqrt(max(basis.shape[1], 1))) or 1.0


def _variance_from(precision_root: Array, variance: Array) -> Array:
    """The diagonal of V P V, which is the part of the variance V that is due to the precision P."""
    return ((precision_root @ variance) ** 2).sum(axis=0)


class _Corrector:
    """Corrects one cluster of draws at a time, and gathers what to warn of."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = problem.space
        self.criterion = problem.criterion(priors=False)
        self.objective = self.criterion.objective(problem.jagged)
        self.prior_root = normal_prior_root(self.space)
        self.unidentified = np.zeros(self.space.size, dtype=bool)
        self.prior_dominates = np.zeros(self.space.size, dtype=bool)
        self.nonlinear = False
        self.notes: list[Note] = []

    def clusters(self, points: Array, rows: Array, splits_left: int = _MOST_SPLITS) -> list[Array]:
        """Split draws wherever a ridge of poor fit lies between them, as between modes or across a curved valley."""
        size = self.space.size
        if not splits_left or len(rows) < _fewest_draws_to_split(size):
            return [rows]
        draws = points[rows]
        scaled = (draws - draws.mean(axis=0))[:, self.problem.direct]
        scaled = scaled / np.maximum(scaled.std(axis=0), TINY)
        ridge = self.objective.evaluate(evenly_spaced(draws, _PROBES)).max() + _RIDGE_HEIGHT
        if self.problem.jagged:  # jumps are no ridge, so the rise must also be large next to sampling noise
            ridge += np.linalg.norm(self.criterion.root) ** 2 / len(self.criterion.root)

        principal_axis = np.linalg.svd(scaled, full_matrices=False)[2][0]
        for axis in [principal_axis, *np.eye(scaled.shape[1])]:
            along = scaled @ axis
            _, side = kmeans2(along, np.quantile(along, _SPLIT_QUANTILES) + _SPLIT_NUDGE, minit="matrix")
            halves = [draws[side == k] for k in (0, 1)]
            if min(len(np.unique(half[:, 0])) for half in halves) < _fewest_distinct_draws(size):
                continue
            midpoint = (halves[0].mean(axis=0) + halves[1].mean(axis=0)) / 2
            if self.objective.at(midpoint)[1] > ridge:
                return [part for k in (0, 1) for part in self.clusters(points, rows[side == k], splits_left - 1)]
        return [rows]

    def centre(self, points: Array) -> Array:
        """The draws' mean; or the draw nearest to it, if the model fails there."""
        mean = points.mean(axis=0)
        if np.isfinite(self.objective.at(mean)[1]):
            return mean
        return points[np.argmin((((points - mean) @ self.prior_root.T) ** 2).sum(axis=1))]

    def linearize(self, x: Array) -> Linearization:
        return linearize(self.problem, self.criterion, x, trust_weights=True)

    def calibration(self, points: Array) -> DrawCalibration:
        """At the optimum that the best of some draws leads to."""
        probes = evenly_spaced(points, _STARTS)
        start = probes[self.objective.evaluate(probes).argmin()]
        estimate = estimate_near(self.objective, start, _CENTRE_TOLERANCE)
        local = linearize(self.problem, self.criterion, estimate, trust_weights=True)
        return DrawCalibration(self.problem, local, self.prior_root)

    def check_coverage(self, points: Array) -> None:
        try:
            self.notes += self.calibration(points).notes(calibrated=False)
        except (UserFunctionError, BudgetError) as error:
            self.notes.append(Note(unchecked(error), CoverageWarning))

    def rescaled(self, points: Array) -> Array:
        local = self.linearize(self.centre(points))
        if (self._geometry(local).variance < _MUCH_NARROWER).any():
            local = self.linearize(self._optimum(local.x))
        self.check_identification(local)
        rescaled = rescale(points, self._geometry(local), local.x)
        self._check_linearity(
            local, reflect(evenly_spaced(rescaled, _PROBES), self.space.box.lower, self.space.box.upper)
        )
        return rescaled

    def _geometry(self, local: Linearization) -> Geometry:
        # A penalty is a prior whose precision grows with the scale, so it is corrected like further statistics.
        jacobian = np.vstack([local.root @ local.jacobian, linalg.root(local.penalty_hessian)])
        score_roots = [local.root @ linalg.root(local.variance).T, _narrowing(local) * np.eye(self.space.size)]
        return Geometry.of(
            jacobian, linalg.block_diagonal(score_roots), np.vstack([local.likelihood_root, self.prior_root])
        )

    def _optimum(self, mean: Array) -> Array:
        """The criterion's minimum, tied to the draws' mean in the directions that only the prior holds."""
        likelihood = self.objective.rest

        def rest(points: Array) -> Array:
            tie = 0.5 * (((points - mean) @ self.prior_root.T) ** 2).sum(axis=1)
            return tie if likelihood is None else tie + likelihood(points)

        return estimate_near(replace(self.objective, rest=rest), mean, _CENTRE_TOLERANCE).optimum.x

    def check_identification(self, local: Linearization) -> None:
        """Compare the prior's part of the variance with the data's: under efficient weights, and under the actual."""
        information_root = local.information_root
        beliefs_root = np.vstack([self.prior_root, linalg.root(local.penalty_hessian) / _narrowing(local)])
        efficient = Geometry.of(information_root, np.eye(len(information_root)), beliefs_root).raw
        unidentified = _variance_from(beliefs_root, efficient) > _UNIDENTIFIED_SHARE * np.diag(efficient)
        self.unidentified |= unidentified & self.problem.direct

        raw = self._geometry(local).raw
        score = raw @ local.jacobian.T @ local.root.T @ local.root @ linalg.root(local.variance).T
        from_data = (score**2).sum(axis=1) + _variance_from(local.likelihood_root, raw)
        from_prior = _variance_from(self.prior_root, raw)
        wasteful = from_prior + from_data > _WASTEFUL_RATIO * np.diag(efficient)
        self.prior_dominates |= (from_prior > from_data) & wasteful & ~unidentified & self.problem.direct

    def _check_linearity(self, local: Linearization, probes: Array) -> None:
        """Whether curvature displaces a typical corrected draw by more than a standard error."""
        residual = local.criterion.standardized(probes) - local.standardized - (probes - local.x) @ local.jacobian.T
        whiten = linalg.inverse_root(local.variance)
        directions = linalg.orthonormal_columns(whiten @ local.jacobian)
        displacement = np.abs(residual @ whiten.T @ directions).max(axis=1, initial=0.0)
        self.nonlinear |= bool(np.median(np.nan_to_num(displacement, nan=np.inf)) > 1)

    def warn(self) -> None:
        for note in self.notes:
            warn(note.message, note.category)
        if self.unidentified.any():
            warn(
                f"The data do not identify {quoted(self.space.names(self.unidentified))}. The draws keep the prior's "
                "spread there, which is no confidence interval. Add statistics, or fix a parameter.",
                IdentificationWarning,
            )
        if self.prior_dominates.any():
            warn(
                f"At these weights and this scale the prior outweighs the data for "
                f"{quoted(self.space.names(self.prior_dominates))}, so the interval is wider than the data warrant. "
                "Raise "
                'scale=, or use weights="optimal".'
            )
        if self.nonlinear:
            warn(
                "The statistics are far from linear over the draws, so the sandwich correction is only rough. With "
                'weights="optimal" and scale=1 none is needed.'
            )
