"""Draws of a model's uncertain given values, beside those of its parameters.

The given values keep their own normal law, which the second stage does not update: this is a cut posterior.
"""

import numpy as np
import xarray as xr

from pymc_indirect._blocks.criterion import rest_of_model
from pymc_indirect._fitting.given_noise import slopes_of_score
from pymc_indirect._fitting.linearization import hessian_root, linearize
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import dataset
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import reflect
from pymc_indirect._sampling.correction import normal_prior_root
from pymc_indirect._typing import Array


def with_given_draws(problem: Problem, points: Array, rng: np.random.Generator) -> Array:
    """``points`` with draws of the given values appended. Their spread already allows for the effect on t."""
    given, space = problem.given, problem.space
    deviations = points - points.mean(axis=0)
    spread = deviations.T @ deviations / len(points)
    centre = points[np.argmin(((deviations @ linalg.inverse_root(spread).T) ** 2).sum(axis=1))]

    with_given, inverse_hessian = _covariance_with_given(problem, centre)
    regression = with_given.T @ linalg.inverse(spread)
    unexplained = linalg.root(given.covariance - regression @ with_given)
    errors = deviations @ regression.T + rng.standard_normal((len(points), len(unexplained))) @ unexplained
    # Chance, or draws that are not normal, must not change the law that was given.
    errors = (errors - errors.mean(axis=0))[:, given.uncertain]
    known = given.covariance[np.ix_(given.uncertain, given.uncertain)]
    moves = np.zeros((len(points), len(given.values)))
    moves[:, given.uncertain] = errors @ linalg.congruence(errors.T @ errors / len(errors), known)

    through_score = inverse_hessian @ slopes_of_score(problem, centre, np.sqrt(np.diag(spread)), priors=True)
    moved = reflect(points + moves @ through_score.T, space.box.lower, space.box.upper)
    return np.hstack([moved, given.values + moves])


def _covariance_with_given(problem: Problem, x: Array) -> tuple[Array, Array]:
    """That of the draws, through the statistics; and the inverse Hessian of their log density."""
    given, space = problem.given, problem.space
    prior_root = normal_prior_root(space)
    if not problem.blocks:
        root = np.vstack([hessian_root(rest_of_model(space, priors=False), space.box, x), prior_root])
        return np.zeros((space.size, len(given.values))), linalg.inverse(root.T @ root)
    local = linearize(problem, problem.criterion(priors=False), x, trust_weights=True)
    found = local.sandwich(prior_root=prior_root)
    parts = local.variances
    return found.response @ (parts.given_slopes @ given.covariance + parts.with_given), found.inverse_hessian


def variables_with_given(problem: Problem, points: Array) -> dict[str, Array]:
    """The free variables and Deterministics at such draws, of the shape (chains, draws, coordinates and values)."""
    space = problem.space
    outputs = [*space.rvs, *problem.model.deterministics]
    values = problem.given.function(space, outputs).batched(points.reshape(-1, points.shape[2]))
    return {v.name: a.reshape(points.shape[:2] + a.shape[1:]) for v, a in zip(outputs, values, strict=True)}


def given_variables(problem: Problem, points: Array) -> xr.Dataset:
    """The given values that have a variance, at the same draws."""
    given, values = problem.given, {}
    for (name, labels), array in zip(given.labels_by_name.items(), given.arrays, strict=True):
        positions = np.array(given.positions_of(labels))
        if given.uncertain[positions].any():
            values[name] = points[..., problem.space.size + positions].reshape(points.shape[:2] + array.shape)
    return dataset(problem.model, values, ("chain", "draw")).drop_vars(["chain", "draw"])
