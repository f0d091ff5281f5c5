"""Checks the intervals of draws, and moves the draws to the calibrated centre and spread."""

import numpy as np
from scipy import special

from pymc_indirect._fitting.asymptotics import j_test
from pymc_indirect._fitting.calibration.assessment import Assessment
from pymc_indirect._fitting.calibration.contribution import NORMAL_DF
from pymc_indirect._fitting.calibration.fits import usable_bias, without_interval
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.verdicts import judge
from pymc_indirect._fitting.linearization import Linearization
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._fitting.reporting import Note
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array
from pymc_indirect.errors import CoverageWarning

_NEAR_BOUND = 1
"""Within this many standard errors of a bound, the truth may well be at it, where draws never are."""

# Deviations are stretched from normal to t quantiles. The factor is held constant outside this range, since long tails
# would explode beyond it.
_STRETCHED_RANGE = (1e-3, 3.3)

_INFORMED = 0.5
"""Where the blocks give less than this share of the precision, intervals are the prior's, and are not judged."""


class DrawCalibration:
    """For the draws around one optimum, at which ``local`` is the linearisation.

    ``prior_root`` is a root of the precision of a normal that resembles the prior.
    """

    def __init__(self, problem: Problem, local: Linearization, prior_root: Array) -> None:
        pvalue = j_test(problem, local, local.criterion.distance(local.x, local.standardized)).pvalue
        self._near = near = Neighbourhood(problem, local, pvalue)
        self._assessment = Assessment(near, normal=False) if near.axes.size else None
        # The draws' centre moves by this matrix times any move of the estimate, and the prior supplies the rest.
        self._raw = raw = linalg.inverse(near.hessian + prior_root.T @ prior_root)
        self._pass_through = raw @ near.hessian
        self._from_prior = raw @ prior_root.T @ prior_root @ raw

    def notes(self, *, calibrated: bool) -> list[Note]:
        near = self._near
        if self._assessment is None:
            return []
        space = near.problem.space
        ignored = without_interval(near)
        informed = np.diag(self._pass_through) > _INFORMED
        at_bound = (space.box.distance_to_bound(near.local.x) < _NEAR_BOUND * near.errors) & ~ignored
        notes = judge(self._assessment, ignored | at_bound, calibrated=calibrated)
        if names := space.names(at_bound & informed):
            message = (
                f"The estimate of {quoted(names)} is within a standard error of a bound of its prior. The draws' "
                "interval never includes the bound, so it misses a truth that is there. Widen the prior, report a "
                "one-sided interval, or use pmi.robust_set."
            )
            notes.append(Note(message, CoverageWarning))
        return notes

    def apply(self, points: Array) -> Array:
        """``points`` have the asymptotic spread. They keep their shape, and whatever spread the prior gives them."""
        found = None if self._assessment is None else self._assessment.calibrated
        if found is None:
            return points
        through = self._pass_through
        from_data = through @ found.covariance @ through.T
        before = through @ self._near.covariance @ through.T + self._from_prior
        after = from_data + self._from_prior
        centre = np.median(points, axis=0)
        deviations = self._without_misfit(points - centre, before) @ linalg.congruence(before, after)

        data_share = np.diag(from_data) / np.maximum(np.diag(after), TINY)
        df = np.minimum(found.df / np.maximum(data_share**2, TINY), NORMAL_DF)
        z = np.clip(np.abs(deviations) / np.maximum(deviations.std(axis=0), TINY), *_STRETCHED_RANGE)
        stretch = special.stdtrit(df, special.ndtr(z)) / z
        return centre - through @ usable_bias(self._near, found) + stretch * deviations

    def _without_misfit(self, deviations: Array, asymptotic: Array) -> Array:
        """Undo the change of spread that a misfit's curvature gave the draws, since calibration allows for it too.

        The sandwich may already have removed some of it. So the draws say how much is left, within what the curvature
        can explain.
        """
        curvature = self._near.misfit_curvature
        if not curvature.any():
            return deviations
        root = linalg.root(self._raw)
        added_precision, directions = np.linalg.eigh(root @ curvature @ root.T)
        from_axes = directions.T @ root
        to_axes = np.linalg.pinv(root) @ directions
        along = deviations @ to_axes
        explained = 1 / np.maximum(1 + added_precision, TINY)
        measured = along.var(axis=0) / np.maximum(np.diag(to_axes.T @ asymptotic @ to_axes), TINY)
        ratio = np.clip(measured, np.minimum(explained, 1), np.maximum(explained, 1))
        return deviations + (along / np.sqrt(ratio) - along) @ from_axes
