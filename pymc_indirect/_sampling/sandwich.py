"""The sandwich correction of quasi-posterior draws."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.cluster.vq import kmeans2
from scipy.stats import rankdata

from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect._fitting.problem import Linearization, Problem, whitened_slope
from pymc_indirect._graph.draws import points_of, posterior_of, variables_at
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._sampling.rescaling import Geometry, reflect, rescale
from pymc_indirect._typing import Array, InferenceData, Model
from pymc_indirect._validation import quoted, warn
from pymc_indirect.errors import IdentificationWarning, InputError, StaleBlockError

# Groups that were computed from the raw draws, and would not match the corrected ones.
_DERIVED_GROUPS = ("log_likelihood", "log_prior", "posterior_predictive", "predictions", "unconstrained_posterior")


def reason_to_correct(problem: Problem) -> str | None:
    """Why the raw draws' spread is not the estimator's; None if it is."""
    for block in problem.blocks:
        if not block.efficient:
            return f'the weights of "{block.name}" are not efficient'
        if block.scale != 1:
            return f'"{block.name}" has scale {block.scale:g}'
    if problem.coupled:
        return f"{quoted(problem.blocks[i].name for i in problem.coupled[0])} may share their observations"
    return None


def sandwich(idata: InferenceData, *, model: Model = None) -> InferenceData:
    """A copy of ``idata`` whose ``posterior`` has the estimator's variance, whatever the weights and scale.

    The raw draws move to ``quasi_posterior``, and a second call starts from them again. Corrected draws stay
    inside the priors' support, keep a prior's spread where the blocks say nothing, and have their
    Deterministics recomputed. Groups computed from the raw draws get the prefix ``quasi_``.
    """
    posterior_of(idata, "pmi.sandwich")
    groups, problem = to_groups(idata), Problem(model, "pmi.sandwich")
    space = problem.space
    space.require_continuous("pmi.sandwich")
    check_same_target(problem, groups.get("constant_data"))
    raw = groups.get("quasi_posterior", groups["posterior"])
    points = points_of(space, raw, "pmi.sandwich")
    corrected = correct(problem, points.reshape(-1, space.size)).reshape(points.shape)

    posterior = raw.copy(deep=True)
    if corrected is not points and not np.array_equal(corrected, points):
        values = variables_at(space, corrected)
        transformed = [v.name for v in problem.model.value_vars if v.name not in values and v.name in posterior]
        posterior = posterior.drop_vars(transformed)
        for name in values.keys() & posterior.data_vars.keys():
            posterior[name] = posterior[name].transpose("chain", "draw", ...).copy(data=values[name])
    posterior.attrs["sandwich"] = "applied"
    out = {name: group.copy(deep=True) for name, group in groups.items()}
    if "quasi_posterior" not in groups:
        out = {f"quasi_{name}" if name in _DERIVED_GROUPS else name: group for name, group in out.items()}
    out |= {"posterior": posterior, "quasi_posterior": raw.copy(deep=True).assign_attrs(sandwich="raw draws")}
    return from_groups(out, idata.attrs)


def check_same_target(problem: Problem, recorded: xr.Dataset | None) -> None:
    of_blocks = {"checksum": "data or shocks", "scale": "scale", "weights": "weights"}
    of_penalties = {"strength": "strength", "decay": "decay"}
    for block in [*problem.blocks, *problem.penalties]:
        for key, what in (of_penalties if block in problem.penalties else of_blocks).items():
            if recorded is None or (name := f"{block.name}::{key}") not in recorded:
                continue
            then, now = recorded[name].values.ravel(), block.get(key).ravel()
            tolerance = 0 if key == "checksum" else 1e-3 * np.abs(now).max()
            if then.shape != now.shape or np.abs(then - now).max() > tolerance:
                raise StaleBlockError(
                    f"{block.label}: its {what} changed after these draws were made. Restore it, or sample again."
                )


def correct(problem: Problem, points: Array) -> Array:
    """Corrected draws from raw ones, both of shape (draws, coordinates)."""
    space = problem.space
    if len(np.unique(points, axis=0)) < 2 * space.size + 8:
        raise InputError("pmi.sandwich: there are too few distinct draws to have a spread. Sample for longer.")
    corrector = _Corrector(problem)
    needed = reason_to_correct(problem) is not None
    out = points.copy()
    for rows in corrector.clusters(points, np.arange(len(points))) if needed else [np.arange(len(points))]:
        out[rows] = corrector.apply(points[rows], needed)
    corrector.warn()
    return reflect(out, space.box.lower, space.box.upper) if needed else points


def _prior_root(space: Space) -> Array:
    """A root of the precision of a normal that resembles the prior. Improper priors get almost none."""
    sample = space.sample
    spread = np.where(space.proper, np.minimum(sample.std(axis=0), 1.5 * space.box.scale), 1e6 * space.box.scale)
    correlation = np.atleast_2d(np.corrcoef(rankdata(sample, axis=0).T))
    correlation[np.abs(correlation) < 5 / np.sqrt(len(sample))] = 0.0  # sampling noise
    values, vectors = np.linalg.eigh(correlation)
    return (vectors / np.sqrt(np.maximum(values, 1e-3))).T / spread


def _temperature(local: Linearization) -> float:
    """By what factor the raw draws are too narrow, on average: sqrt(mu) under efficient weights."""
    slope = local.root @ local.slope
    basis = slope @ linalg.column_space(slope, 1e-6)[0]
    return (
        float(np.linalg.norm(linalg.root(local.variance) @ local.root.T @ basis) / np.sqrt(max(basis.shape[1], 1)))
        or 1.0
    )


class _Corrector:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = problem, problem.space
        self.criterion = problem.criterion(priors=False)
        self.objective = self.criterion.objective(problem.jagged)
        self.prior = _prior_root(self.space)
        self.unidentified, self.swamped = np.zeros((2, self.space.size), dtype=bool)
        self.nonlinear = False

    def _misfit(self, points: Array) -> Array:
        return self.objective.values(points, self.criterion.standardized(points))

    def clusters(self, points: Array, rows: Array, depth: int = 4) -> list[Array]:
        """Split draws wherever a ridge of poor fit lies between them, as between modes or across a bend."""
        if not depth or len(rows) < 20 * self.space.size + 40:
            return [rows]
        own = points[rows]
        scaled = (own - own.mean(axis=0))[:, self.problem.direct]
        scaled = scaled / np.maximum(scaled.std(axis=0), 1e-300)
        probes = own[:: len(own) // 20]
        # Jumps in a jagged criterion are no ridge, so the rise must also be large next to sampling noise.
        noise = np.linalg.norm(self.criterion.root) ** 2 / len(self.criterion.root) if self.problem.jagged else 0.0
        level = self._misfit(probes).max() + 3 + noise
        for axis in [*np.linalg.svd(scaled, full_matrices=False)[2][:1], *np.eye(scaled.shape[1])]:
            along = scaled @ axis
            labels = kmeans2(along, np.quantile(along, [0.02, 0.98]) + np.array([-1e-9, 1e-9]), minit="matrix")[1]
            sides = [own[labels == k] for k in (0, 1)]
            if min(len(np.unique(side[:, 0])) for side in sides) < 2 * self.space.size + 8:
                continue
            if self._misfit((sides[0].mean(axis=0) + sides[1].mean(axis=0))[None] / 2)[0] > level:
                return [part for k in (0, 1) for part in self.clusters(points, rows[labels == k], depth - 1)]
        return [rows]

    def apply(self, points: Array, needed: bool) -> Array:
        mean = points.mean(axis=0)
        if not np.isfinite(self._misfit(mean[None])[0]):
            mean = points[np.argmin((((points - mean) @ self.prior.T) ** 2).sum(axis=1))]
        optimum, local = mean, self.problem.linearize(self.criterion, mean, trust_weights=True)
        geometry = self._geometry(local)
        if needed and (geometry.variance < 0.5).any():
            optimum = self._optimum(mean)
            local = self.problem.linearize(self.criterion, optimum, trust_weights=True)
            geometry = self._geometry(local)
        self._note_identification(local, geometry)
        if not needed:
            return points
        out = rescale(points, geometry, optimum)
        self._note_linearity(local, reflect(out[:: max(len(out) // 20, 1)], self.space.box.lower, self.space.box.upper))
        return out

    def _geometry(self, local: Linearization) -> Geometry:
        # A penalty is a prior whose precision grows with the scale, so it is corrected like further statistics.
        score_root = local.root @ linalg.root(local.variance).T
        score_root = linalg.block_diagonal([score_root, _temperature(local) * np.eye(self.space.size)])
        slope = np.vstack([local.root @ local.slope, linalg.root(local.penalty)])
        return Geometry.of(slope, score_root, np.vstack([local.likelihood, self.prior]))

    def _optimum(self, mean: Array) -> Array:
        """The criterion's minimum, tied to the draws' mean in the directions that only the prior holds."""
        likelihood = self.objective.rest

        def rest(points: Array) -> Array:
            tie = 0.5 * (((points - mean) @ self.prior.T) ** 2).sum(axis=1)
            return tie if likelihood is None else tie + likelihood(points)

        return multistart.polish(replace(self.objective, rest=rest), mean, tolerance=1e-3).x

    def _note_identification(self, local: Linearization, geometry: Geometry) -> None:
        def prior_part(variance: Array, root: Array = self.prior) -> Array:
            return ((root @ variance) ** 2).sum(axis=0)

        slope = whitened_slope(local)
        beliefs = np.vstack([self.prior, linalg.root(local.penalty) / _temperature(local)])
        best = Geometry.of(slope, np.eye(len(slope)), beliefs).raw
        unidentified = prior_part(best, beliefs) > 0.8 * np.diag(best)
        self.unidentified |= unidentified & self.problem.direct
        score = geometry.raw @ local.slope.T @ local.root.T @ local.root @ linalg.root(local.variance).T
        from_data = (score**2).sum(axis=1) + ((local.likelihood @ geometry.raw) ** 2).sum(axis=0)
        wider = prior_part(geometry.raw) + from_data > 2 * np.diag(best)
        self.swamped |= (prior_part(geometry.raw) > from_data) & wider & ~unidentified & self.problem.direct

    def _note_linearity(self, local: Linearization, probes: Array) -> None:
        error = local.criterion.standardized(probes) - local.standardized - (probes - local.x) @ local.slope.T
        whiten = linalg.inverse_root(local.variance)
        moves = whiten @ local.slope
        moves = moves @ linalg.column_space(moves, 1e-6)[0]
        # In standard errors: how far the curvature displaces a typical corrected draw.
        displaced = np.nan_to_num(np.abs(error @ whiten.T @ moves).max(axis=1, initial=0.0), nan=np.inf)
        self.nonlinear |= bool(np.median(displaced) > 1.0)

    def warn(self) -> None:
        if self.unidentified.any():
            warn(
                f"The data do not identify {quoted(self.space.names(self.unidentified))}. The draws keep the prior's "
                "spread there, which is no confidence interval. Add statistics, or fix a parameter.",
                IdentificationWarning,
            )
        if self.swamped.any():
            warn(
                f"At these weights and this scale the prior outweighs the data for "
                f"{quoted(self.space.names(self.swamped))}, so the interval is wider than the data warrant. Raise "
                'scale=, or use weights="optimal".'
            )
        if self.nonlinear:
            warn(
                "The statistics are far from linear over the draws, so the sandwich correction is only rough. With "
                'weights="optimal" and scale=1 none is needed.'
            )
