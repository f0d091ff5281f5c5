"""Effective draws a second of pmi.sample's default and of each method, from the call, compilation included.

    python benchmarks/sampler_choice.py            # ten small models, on which the choice is judged
    python benchmarks/sampler_choice.py tuning     # the models on which its limits were set
    python benchmarks/sampler_choice.py accuracy   # the default's draws against quadrature and closed forms

Further arguments pick models by name. Each run has a process of its own, in which nothing has been compiled. A method
is stopped once it can no longer beat the default, and then shows as a dash.
"""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import show, start
from linearmodels.datasets import mroz
from scipy import special, stats

import pymc_indirect as pmi
from pymc_indirect.likelihoods import ETEL, GMM, IndirectInference, MinimumDistance, StateSpace

METHODS = ("tempering", "emulator", "nuts", "metropolis")
DRAWS, CHAINS = 1000, 2
LONGEST_SECONDS = 60
MOST_EFFECTIVE = 1.2 * DRAWS * CHAINS
"""Antithetic chains can have more effective draws than draws."""


def instruments(rows, size, spare=2):
    """Instruments, endogenous regressors and the error of a linear model."""
    rng = np.random.default_rng(size)
    z, u = rng.standard_normal((rows, size + spare)), rng.standard_normal(rows)
    return z, z[:, :size] + 0.5 * z[:, -1:] + 0.5 * u[:, None], u


def linear(rows, size, weights="optimal", function=False):
    z, x, u = instruments(rows, size)
    data, beta = (z, x, x.sum(axis=1) + u), pm.Normal("beta", 0, 5, shape=size)
    add_gmm(lambda data, beta: data[0] * (data[2] - data[1] @ beta)[:, None], beta, data, function, weights)


def exponential(rows, size, weights="optimal", function=False):
    z, x, u = instruments(rows, size)
    data, beta = (z, x, np.exp(0.1 * x.sum(axis=1)) + u), pm.Normal("beta", 0, 0.5, shape=size)
    exp = np.exp if function else pm.math.exp
    add_gmm(lambda data, beta: data[0] * (data[2] - exp(data[1] @ beta))[:, None], beta, data, function, weights)


def add_gmm(moments, beta, data, function, weights):
    if function:
        GMM("g", moments, beta, observed=data, covariance="iid", weights=weights)
    else:
        GMM("g", moments(data, beta), covariance="iid", weights=weights)


def wages():
    data = mroz.load().dropna().assign(one=1.0)
    x = data[["one", "educ", "exper", "expersq"]].to_numpy()
    z = data[["one", "fatheduc", "motheduc", "exper", "expersq"]].to_numpy()
    residual = data["lwage"].to_numpy() - x @ pm.Normal("beta", 0, 10, shape=4)
    GMM("g", z * residual[:, None], covariance="iid")


def median_regression(rows, size):
    z, x, u = instruments(rows, size)
    is_below = pm.math.le(x.sum(axis=1) + u, x @ pm.Normal("beta", 0, 5, shape=size))
    GMM("g", z * (is_below - 0.5)[:, None], covariance="iid")


def autocovariances():
    rho, variance, lags = pm.Uniform("rho", -1, 1), pm.HalfNormal("variance", 2), np.arange(6)
    MinimumDistance("m", variance * rho**lags, observed=1.2 * 0.7**lags, covariance=np.full(6, 0.01), nobs=500)


def moving_average():
    simulator = pmi.Simulator(lambda shocks, theta: shocks[1:] + theta * shocks[:-1], shocks=501)
    y, theta = simulator.simulate(0.5, random_seed=2), pm.Uniform("theta", -1, 1)
    IndirectInference("y", simulator, theta, auxiliary=pmi.auxiliary.AR(3), observed=y, random_seed=1)


def tilted(rows, size):
    z, x, u = instruments(rows, size)
    ETEL("g", z * (x.sum(axis=1) + u - x @ pm.Normal("beta", 1, 0.3, shape=size))[:, None])


def state_space(rows):
    economy = pmi.dsge.Model("y = rho * y(-1) + sigma * e", variables="y", shocks="e")
    solution = economy.solve(rho=pm.Uniform("rho", -1, 1), sigma=pm.HalfNormal("sigma", 2))
    StateSpace("y", solution, observed=np.random.default_rng(0).standard_normal(rows), columns=["y"])


def group_means(size):
    return 2 * np.random.default_rng(0).standard_normal(size)


def hierarchical(size, error=2.0):
    """A funnel, in the centred form, if the groups' means have a large standard ``error``."""
    effects = pm.Normal("effects", np.zeros(size), pm.HalfNormal("scale", 2))
    MinimumDistance("m", effects, observed=group_means(size), covariance=np.full(size, error**2), nobs=100)


def heavy_tails(size):
    """The statistics see only the sum of the parameters, so their differences keep the tails of a Cauchy prior."""
    beta = pm.Cauchy("beta", 0, 1, shape=size)
    MinimumDistance("m", [beta.sum()], observed=[0.0], covariance=[1.0], nobs=100)


def ridge(width):
    a, b = pm.Normal("a", 0, 1), pm.Normal("b", 0, 5)
    MinimumDistance("m", [b - a**2], observed=[0.0], covariance=[width**2], nobs=100)


JUDGED = {
    "Mroz, linear IV, 4": wages,
    "linear tensor, 20, n=2000": partial(linear, 2000, 20),
    "linear function, 3, n=20000": partial(linear, 20_000, 3, function=True),
    "exponential tensor, 5, n=10000": partial(exponential, 10_000, 5),
    "exponential function, 8, n=500": partial(exponential, 500, 8, function=True),
    "minimum distance, 2": autocovariances,
    "CUE, 3, n=400": partial(linear, 400, 3, "cue"),
    "median regression, 2, n=1000": partial(median_regression, 1000, 2),
    "simulated MA(1), 1": moving_average,
    "ETEL, 2, n=300": partial(tilted, 300, 2),
}

TUNING = {
    "exponential tensor, 2, n=200": partial(exponential, 200, 2),
    "exponential tensor, 2, n=3000": partial(exponential, 3000, 2),
    "exponential tensor, 3, n=50000": partial(exponential, 50_000, 3),
    "exponential tensor, 12, n=300": partial(exponential, 300, 12),
    "exponential tensor, 12, n=5000": partial(exponential, 5000, 12),
    "exponential tensor, 24, n=1000": partial(exponential, 1000, 24),
    "linear tensor, 16, n=300": partial(linear, 300, 16),
    "linear function, 15, n=300": partial(linear, 300, 15, function=True),
    "CUE, 6, n=2000": partial(exponential, 2000, 6, "cue"),
    "median regression, 4, n=8000": partial(median_regression, 8000, 4),
    "ETEL, 1, n=100": partial(tilted, 100, 1),
    "ETEL, 4, n=1000": partial(tilted, 1000, 4),
    "state space, 2, n=200": partial(state_space, 200),
}


def scale_cdf(size, error=2.0):
    """The effects integrate out, which leaves one dimension for quadrature."""
    grid = np.linspace(0, 15, 15_001)
    log_likelihood = stats.norm.logpdf(group_means(size)[:, None], 0, np.hypot(grid, error)).sum(axis=0)
    mass = np.cumsum(np.exp(log_likelihood) * stats.norm.pdf(grid, 0, 2))
    return partial(np.interp, xp=grid, fp=mass / mass[-1])


def heavy_cdf(size):
    """The sum of the other parameters is Cauchy too, and with the statistic's error has Voigt's density."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 200_001)[1:-1]
    mass = np.cumsum(special.voigt_profile(np.tan(angles), 1.0, size - 1))
    return partial(np.interp, xp=np.tan(angles), fp=mass / mass[-1])


def ridge_cdf(width):
    grid = np.linspace(-6, 6, 12_001)
    mass = np.cumsum(stats.norm.pdf(grid) * stats.norm.pdf(grid**2, 0, np.hypot(5, width)))
    return partial(np.interp, xp=grid, fp=mass / mass[-1])


def linear_cdf(model):
    """With linear moments and a normal prior, the quasi-posterior is normal."""
    size = int(model["beta"].type.shape[0])
    block = pmi.blocks(model)["g"]
    z, x, u = instruments(block.nobs, size)
    weighted = x.T @ z @ block.weights.to_numpy() @ z.T / len(z)
    covariance = np.linalg.inv(weighted @ x + np.eye(size) / 25)
    return stats.norm((covariance @ weighted @ (x.sum(axis=1) + u))[0], np.sqrt(covariance[0, 0])).cdf


# Each has the model, the variable whose first element is checked, and its true distribution function.
KNOWN = {
    "linear, 4": (partial(linear, 500, 4), "beta", linear_cdf),
    "linear, 20": (partial(linear, 2000, 20), "beta", linear_cdf),
    "curved ridge, 2": (partial(ridge, 0.1), "a", lambda model: ridge_cdf(0.1)),
    "narrow ridge, 2": (partial(ridge, 0.02), "a", lambda model: ridge_cdf(0.02)),
    "wide ridge, 2": (partial(ridge, 1.5), "a", lambda model: ridge_cdf(1.5)),
    "Cauchy prior, 2": (partial(heavy_tails, 2), "beta", lambda model: heavy_cdf(2)),
    "Cauchy prior, 6": (partial(heavy_tails, 6), "beta", lambda model: heavy_cdf(6)),
    "funnel, 4": (partial(hierarchical, 3), "scale", lambda model: scale_cdf(3)),
    "shallow funnel, 9": (partial(hierarchical, 8, 1.0), "scale", lambda model: scale_cdf(8, 1.0)),
    "hierarchical, 9": (partial(hierarchical, 8, 0.3), "scale", lambda model: scale_cdf(8, 0.3)),
}


def sample(build, method, connection, known):
    os.setsid()  # so that its workers can be stopped with it
    with pm.Model() as model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build()
        connection.send("built")
        started = time.perf_counter()
        try:
            idata = pmi.sample(DRAWS, chains=CHAINS, method=method, random_seed=1, progressbar=False)
        except pmi.errors.InputError:
            return connection.send(None)
        seconds = time.perf_counter() - started
    ess = az.ess(idata, var_names=[variable.name for variable in model.free_RVs])
    result = {
        "method": idata.posterior.attrs["sampling_method"],
        "seconds": seconds,
        "effective": min(float(ess[variable.name].min()) for variable in model.free_RVs),
        "warned": any(issubclass(one.category, pmi.errors.ConvergenceWarning) for one in caught),
    }
    if known is not None:
        name, make_cdf = known
        ranks = make_cdf(model)(idata.posterior[name].to_numpy().reshape(DRAWS * CHAINS, -1)[:, 0])
        result |= {f"below {level:.1%}": np.mean(ranks < level) for level in (0.025, 0.5, 0.975)}
    return connection.send(result)


def run(build, method, seconds, known=None):
    """None if the method does not suit the model, or takes longer than so many seconds."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=sample, args=(build, method, theirs, known))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(seconds) else None
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.join()


def rate(result):
    return np.nan if result is None else result["effective"] / result["seconds"]


def compare(build):
    default = run(build, "auto", LONGEST_SECONDS) or {"method": "none", "seconds": LONGEST_SECONDS, "effective": 1}
    rates = {default["method"]: rate(default)}
    limit = min(MOST_EFFECTIVE / rate(default), LONGEST_SECONDS)
    for method in METHODS:
        if method not in rates:
            result = run(build, method, limit)
            rates[method] = rate(result)
    share = rate(default) / np.nanmax(list(rates.values()))
    return default | {method: rates[method] for method in METHODS} | {"share of best": share}


def main(which="judged", *names):
    start()
    models = {"judged": JUDGED, "tuning": TUNING, "accuracy": KNOWN}[which]
    rows = {}
    for name, model in models.items():
        if names and not any(part in name for part in names):
            continue
        rows[name] = run(model[0], "auto", 2 * LONGEST_SECONDS, model[1:]) if which == "accuracy" else compare(model)
        print(name, "is done", file=sys.stderr)
    table = pd.DataFrame.from_dict({name: row or {} for name, row in rows.items()}, orient="index")
    title = "The share of draws below true quantiles" if which == "accuracy" else "Effective draws a second"
    show(title, table.round(3).astype(object).fillna("-"))


if __name__ == "__main__":
    main(*sys.argv[1:])
