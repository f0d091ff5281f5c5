"""The designs of ``interval_coverage.py``. In each, the parameter of interest is ``b``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.covariance import Cluster
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance

BURN_IN = 200


@dataclass(frozen=True)
class Design:
    truth: float
    data: Callable
    """From a Generator."""
    build: Callable
    """From the first data set to a block, or a list of blocks that all take the same data."""
    easy: bool = False


def autoregression(rng, rho, size):
    return lfilter([1], [1, -rho], rng.standard_normal(BURN_IN + size))[BURN_IN:]


def gmm(moments, *others, bounds=None, **options):
    """``others`` names further parameters, which follow b."""

    def build(data):
        b = pm.Normal("b", 0, 10) if bounds is None else pm.Uniform("b", *bounds)
        return GMM("g", moments, b, *(pm.Normal(name, 0, 10) for name in others), observed=data, **options)

    return build


def mean(y, b):
    return (y - b)[:, None]


def regression(data, b, a):
    error = data[:, 0] - a - b * data[:, 1]
    return np.column_stack([error, error * data[:, 1]])


def instrumented(data, b):
    return data[:, 2:] * (data[:, 0] - b * data[:, 1])[:, None]


def instruments(rng, n, strengths, invalid=0.0, endogeneity=0.5):
    z, v = rng.standard_normal((n, len(strengths))), rng.standard_normal(n)
    x = z @ strengths + v
    return np.column_stack(
        [x + z @ (invalid * np.ones(len(strengths))) + endogeneity * v + rng.standard_normal(n), x, z]
    )


def heteroskedastic(rng, n=300):
    x = rng.standard_normal(n)
    return np.column_stack([x + np.sqrt(0.5 + x**2 / 2) * rng.standard_normal(n), x])


def panel(rng, units=100, periods=7, rho=0.4):
    effect, y = rng.standard_normal(units), np.empty((units, periods))
    y[:, 0] = effect / (1 - rho) + rng.standard_normal(units) / np.sqrt(1 - rho**2)
    for t in range(1, periods):
        y[:, t] = rho * y[:, t - 1] + effect + rng.standard_normal(units)
    return y


def arellano_bond(y, rho):
    change = np.diff(y, axis=1)
    residual = change[:, 1:] - rho * change[:, :-1]
    return np.column_stack([y[:, s] * residual[:, t] for t in range(residual.shape[1]) for s in range(t + 1)])


def many_instruments(count, units=100):
    strengths = [np.sqrt(3 / count)] * count
    return Design(1.0, partial(instruments, n=units, strengths=strengths), gmm(instrumented, **IID))


def long_panel(periods, units):
    """Arellano and Bond's (periods - 1) (periods - 2) / 2 moments."""
    return Design(0.4, partial(panel, units=units, periods=periods), gmm(arellano_bond, **IID))


def clustered(sizes):
    groups = np.repeat(np.arange(len(sizes)), sizes)

    def data(rng):
        x, error = rng.standard_normal((2, len(sizes)))[:, groups] + rng.standard_normal((2, len(groups)))
        return np.column_stack([x + error, x])

    return Design(1.0, data, lambda first: gmm(regression, "a", covariance=Cluster(groups))(first))


def persistent_regression(rng, n=150):
    x = autoregression(rng, 0.85, n)
    return np.column_stack([x + autoregression(rng, 0.85, n), x])


def counts(rng, n=200):
    x = rng.standard_normal(n)
    return np.column_stack([rng.poisson(np.exp(0.5 * x) * rng.gamma(2, 0.5, n)), x])


def exponential_mean(data, b):
    error = data[:, 0] - np.exp(b * data[:, 1])
    return error[:, None] * data[:, [1]] ** np.arange(3)


def median_regression(data, b):
    return (data[:, 1] * (0.5 - (data[:, 0] < b * data[:, 1])))[:, None]


def two_equations(data):
    b = pm.Normal("b", 0, 10)
    parts = [lambda d, b: instrumented(d, b)[:, :2], lambda d, b: instrumented(d, b)[:, 2:]]
    return [GMM(f"g{i}", part, b, observed=data, covariance="iid", sample="all") for i, part in enumerate(parts)]


def indirect(simulate, statistics, priors, extra_shocks=0, **options):
    def build(data):
        simulator = pmi.Simulator(simulate, shocks=len(data) + extra_shocks, vectorized=True)
        params = [pm.Uniform(name, *bounds) for name, bounds in priors.items()]
        options.setdefault("covariance_draws", 300)
        return IndirectInference("y", simulator, *params, auxiliary=statistics, observed=data, random_seed=0, **options)

    return build


def moving_average(shocks, theta):
    return shocks[..., 1:] + theta * shocks[..., :-1]


def persistent_series(shocks, mean, rho, sd):
    """An AR(1) that starts from its stationary distribution."""
    shocks = np.array(shocks)
    shocks[..., 0] /= np.sqrt(1 - rho**2)
    return mean + sd * lfilter([1], [1, -rho], shocks)


def simulated_autoregression(rho, size, *, easy=False):
    priors = {"b": (-30, 30), "rho": (-0.9, 0.999), "sd": (0.1, 4)}
    build = indirect(persistent_series, aux.Moments(2) + aux.Autocorrelations([1]), priors)
    return Design(0.0, lambda rng: persistent_series(rng.standard_normal(size), 0.0, rho, 1.0), build, easy)


def squares(data):
    b = pm.Uniform("b", 0, 3)
    return MinimumDistance("m", [b, b**2, b**3], observed=data, covariance=np.full(3, 0.01), nobs=100)


def missed_curve(data):
    """The observed point lies off the parabola (b, b^2), nearest to b = 0."""
    b = pm.Uniform("b", -1, 1)
    return MinimumDistance("m", [b, b**2], observed=data, covariance=np.full(2, 0.02**2), nobs=100)


IID = {"covariance": "iid"}
SCALE = indirect(
    lambda e, sd, mean: mean + sd * e, aux.Moments(2) + aux.Autocorrelations([1]), {"b": (0.1, 4), "mean": (-3, 3)}
)
LOCATION = {
    "simulate": lambda e, mean, sd: mean + sd * e,
    "statistics": aux.Moments(2),
    "priors": {"b": (-3, 3), "sd": (0.1, 4)},
}
THREE_STRONG = partial(instruments, n=500, strengths=[0.5] * 3)
INVALID = partial(instruments, n=1000, strengths=[0.25, 0.25], invalid=np.array([0.5, -0.5]))

DESIGNS = {
    "Mean, n = 200": Design(0.0, lambda rng: rng.standard_normal(200), gmm(mean, **IID), easy=True),
    "Mean of white noise, HAC, T = 500": Design(0.0, lambda rng: rng.standard_normal(500), gmm(mean), easy=True),
    "Heteroskedastic regression, n = 300": Design(1.0, heteroskedastic, gmm(regression, "a", **IID), easy=True),
    "Three strong instruments, n = 500": Design(1.0, THREE_STRONG, gmm(instrumented, **IID), easy=True),
    "Two paired blocks, n = 500": Design(
        1.0, partial(instruments, n=500, strengths=[0.5] * 4), two_equations, easy=True
    ),
    "Minimum distance": Design(1.0, lambda rng: 1 + 0.1 * rng.standard_normal(3), squares, easy=True),
    "Simulated MA(1), T = 500": Design(
        0.4,
        lambda rng: moving_average(rng.standard_normal(501), 0.4),
        indirect(moving_average, aux.AR(3), {"b": (-0.99, 0.99)}, extra_shocks=1),
        easy=True,
    ),
    "Gaussian simulator, Gaussian data": Design(1.0, lambda rng: rng.standard_normal(500), SCALE, easy=True),
    "Mean of a simulated AR(0.5), T = 200": simulated_autoregression(0.5, 200, easy=True),
    "Mean of a simulated AR(0.95), T = 200": simulated_autoregression(0.95, 200),
    "Dynamic panel, 15 moments, 100 units": Design(0.4, panel, gmm(arellano_bond, **IID)),
    "Ten variances of t(5), n = 100": Design(
        1.0, lambda rng: rng.standard_t(5, (100, 10)) / np.sqrt(5 / 3), gmm(lambda y, b: y * y - b, **IID)
    ),
    "Mean of an AR(0.8), T = 200": Design(0.0, partial(autoregression, rho=0.8, size=200), gmm(mean)),
    "Gaussian simulator, Laplace data": Design(1.0, lambda rng: rng.laplace(size=1000) / np.sqrt(2), SCALE),
    "Invalid instruments, identity weights": Design(1.0, INVALID, gmm(instrumented, weights="identity", **IID)),
    "20 instruments, n = 200": Design(1.0, partial(instruments, n=200, strengths=[0.2] * 20), gmm(instrumented, **IID)),
    "10 instruments, CUE, n = 100": Design(
        1.0, partial(instruments, n=100, strengths=[0.35] * 10), gmm(instrumented, weights="cue", **IID)
    ),
    "Many instruments, 30 for n = 100": many_instruments(30),
    "Many instruments, 60 for n = 100": many_instruments(60),
    "Many instruments, 80 for n = 100": many_instruments(80),
    "Many lags, 36 for 120 units": long_panel(10, 120),
    "Many lags, 45 for 75 units": long_panel(11, 75),
    "Many lags, 55 for 69 units": long_panel(12, 69),
    "A weak instrument": Design(
        1.0, partial(instruments, n=200, strengths=[0.07] * 2, endogeneity=2.0), gmm(instrumented, **IID)
    ),
    "Ten equal clusters": clustered([20] * 10),
    "30 uneven clusters": clustered([150, 80, 40, *[8] * 27]),
    "Persistent regression, T = 150": Design(1.0, persistent_regression, gmm(regression, "a")),
    "Mean of an AR(0.98), T = 200": Design(0.0, partial(autoregression, rho=0.98, size=200), gmm(mean)),
    "Exponential mean, iterated, n = 200": Design(
        0.5, counts, gmm(exponential_mean, bounds=(-2, 2), weights="iterated", **IID)
    ),
    "Median regression, n = 300": Design(1.0, heteroskedastic, gmm(median_regression, bounds=(-2, 4), **IID)),
    "Mean at a bound": Design(0.0, lambda rng: rng.standard_normal(200), gmm(mean, bounds=(0, 2), **IID)),
    "Minimum distance, misspecified": Design(0.0, lambda rng: [0, 0.2] + 0.02 * rng.standard_normal(2), missed_curve),
    "iid simulator, AR(0.5) data, T = 500": Design(
        0.0, partial(autoregression, rho=0.5, size=500), indirect(**LOCATION)
    ),
    "The same, block bootstrap": Design(
        0.0,
        partial(autoregression, rho=0.5, size=500),
        indirect(**LOCATION, covariance="bootstrap", covariance_draws=100),
    ),
}
