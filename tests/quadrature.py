"""The reference for samplers: moments of a model's own log density on a grid."""

import numpy as np

import pymc_indirect as pmi


def grid_posterior(model, log_prior, **axes):
    """Weights over the grid ``axes``, from the blocks' graphs alone. No sampler code is involved."""
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    inputs = [model[name] for name in axes]
    function = pmi._graph.evaluator.Evaluator(inputs, [sum(model.potentials)], rewrite=False)
    points = np.column_stack([m.ravel() for m in mesh])
    log_density = np.array([float(function(*map(np.asarray, point))[0]) for point in points])
    log_density = log_density + log_prior(*points.T)
    weights = np.exp(log_density - log_density.max())
    return dict(zip(axes, points.T, strict=True)), weights / weights.sum()


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def assert_matches(idata, grid, weights, mean_tolerance=0.1, sd_tolerance=0.1):
    for name, values in grid.items():
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        draws = idata.posterior[name].values
        assert abs(draws.mean() - mean) < mean_tolerance * sd, (name, draws.mean(), mean, sd)
        assert abs(draws.std() / sd - 1) < sd_tolerance, (name, draws.std(), sd)
