"""Small models with given moments, whose calls are counted and whose answers are known."""

import numpy as np
import pymc as pm

from pymc_indirect.likelihoods import SimulatedMoments

QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}

TIMES = np.array([0.2, 0.4, 0.7, 1.0])
OBSERVED = np.array([0.2, 0.31, 0.52, 0.62])
SD = 0.025
BOUNDS = {"size": (0.1, 4.0), "speed": (0.05, 4.0)}


def response(size, speed):
    """A curved ridge."""
    return size * (1 - np.exp(-speed * TIMES))


class Calls:
    def __init__(self, fn=response):
        self.fn = fn
        self.points = []

    def __call__(self, *params):
        self.points.append(tuple(np.hstack(params)))
        return self.fn(*params)

    def __len__(self):
        return len(self.points)


def ridge(fn=response, *, bounds=BOUNDS, observed=OBSERVED, **options):
    with pm.Model():
        params = [pm.Uniform(name, *limits) for name, limits in bounds.items()]
        return SimulatedMoments("m", fn, *params, observed=observed, covariance=np.full(4, SD**2), **options)


def on_grid(observed=OBSERVED):
    """The criterion of :func:`ridge`, and the grid's points."""
    points = np.stack(np.meshgrid(*(np.linspace(*limits, 700) for limits in BOUNDS.values())), axis=-1).reshape(-1, 2)
    return (((observed - response(points[:, :1], points[:, 1:])) / SD) ** 2).sum(axis=1), points


def exact_moments(observed=OBSERVED):
    criterion, points = on_grid(observed)
    weights = np.exp(-criterion / 2)
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))


def draws_of(idata):
    return np.column_stack([idata.posterior[name].values.ravel() for name in BOUNDS])
