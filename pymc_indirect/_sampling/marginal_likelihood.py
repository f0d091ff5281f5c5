"""The marginal likelihood, by Geweke's (1999) modified harmonic mean."""

import arviz as az
import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_indirect._blocks.base import blocks
from pymc_indirect._blocks.criterion import rest_of_model
from pymc_indirect._blocks.likelihood import LikelihoodBlock
from pymc_indirect._graph.draws import points_of, posterior_of
from pymc_indirect._graph.editing import model_of
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted, warn
from pymc_indirect._typing import Array
from pymc_indirect._validation import probability
from pymc_indirect.errors import ConvergenceWarning, InputError
from pymc_indirect.typing import InferenceData, Model

_SUPPORT_PROBES = 500
"""Draws from the weighting density, which measure how much of it lies where the model has a solution."""

_ROUGH_MCSE = 0.3
"""A larger Monte Carlo error of the log is itself unreliable."""


def _fewest_draws(size: int) -> int:
    """Each half of the draws must give a usable covariance."""
    return 20 * (size + 4)


def marginal_likelihood(idata: InferenceData, *, prob: float = 0.9, model: Model | None = None) -> pd.Series:
    """The ``log`` marginal likelihood and its Monte Carlo standard error, ``mcse``.

    The weighting density is a normal on unconstrained coordinates, cut to its central ``prob`` and to where the model
    has a solution. Priors are not rescaled for the part of them that has none. Compare only models of the same data.

    Parameters
    ----------
    idata
        Draws from ``pmi.sample`` or from a PyMC sampler.
    prob
        The central share of the weighting density that is kept.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    Series
        The entries ``log`` and ``mcse``.
    """
    caller = "pmi.marginal_likelihood"
    prob = probability(prob)
    model = model_of(model, caller)
    if others := [name for name, block in blocks(model).items() if not isinstance(block, LikelihoodBlock)]:
        raise InputError(f"{caller}: {quoted(others)} is no density of the data, so its integral has no meaning.")
    space = Space.of(model)
    space.require_continuous(caller)
    if not space.proper.all():
        raise InputError(f"{caller} needs proper priors, and {quoted(space.names(~space.proper))} has none.")
    z = space.unconstrained.forward(points_of(space, posterior_of(idata, caller), caller))
    if z.shape[0] * z.shape[1] < _fewest_draws(space.size):
        raise InputError(f"{caller}: {space.size} parameters need at least {_fewest_draws(space.size)} draws.")
    rest = rest_of_model(space, priors=True, jacobian=True)
    assert rest is not None

    def log_posterior(z: Array) -> Array:
        return space.unconstrained.log_derivatives(z).sum(axis=1) - rest(space.unconstrained.backward(z))

    # Each half is weighted by a normal fitted to the other, since draws look too likely under their own fit.
    halves = np.array_split(z, 2, axis=1)
    radius = stats.chi2.ppf(prob, space.size)
    rng = np.random.default_rng(0)
    ratios = []
    support_variance = 0.0
    for own, other in (halves, halves[::-1]):
        flat, fitted = own.reshape(-1, space.size), other.reshape(-1, space.size)
        mean = fitted.mean(axis=0)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(fitted.T)))
        probes = rng.standard_normal((_SUPPORT_PROBES, space.size))
        solved = np.isfinite(log_posterior(mean + probes[(probes**2).sum(axis=1) < radius] @ root.T))
        support_variance += (1 - solved.mean()) / solved.sum() / len(halves) ** 2
        distances = (np.linalg.solve(root, (flat - mean).T) ** 2).sum(axis=0)
        constant = np.log(np.diag(root)).sum() + space.size * np.log(2 * np.pi) / 2 + np.log(prob * solved.mean())
        weights = np.where(distances < radius, -distances / 2 - constant, -np.inf)
        ratios.append((weights - log_posterior(flat)).reshape(own.shape[:2]))
    logs = np.hstack(ratios)
    log_mean = special.logsumexp(logs) - np.log(logs.size)
    relative = np.exp(logs - log_mean)
    mcse = float(np.sqrt(relative.var() / float(az.ess(relative, method="mean")) + support_variance))
    if not mcse < _ROUGH_MCSE:
        warn(f"{caller}: a few draws dominate, so the estimate is rough. Draw more, or lower prob.", ConvergenceWarning)
    return pd.Series({"log": -log_mean, "mcse": mcse}, name="marginal likelihood")
