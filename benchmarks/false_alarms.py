"""How often the warnings about data and assumptions are raised on good input, and on the input that they are for."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
from common import show, start
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect.errors import IndirectWarning
from pymc_indirect.likelihoods import GMM, IndirectInference, StateSpace

DATA_SETS = 100
ROWS = 200
BURN_IN = 500


def autoregression(rng, rho):
    return lfilter([1], [1, -rho], rng.standard_normal(BURN_IN + ROWS))[BURN_IN:]


def mean_of(y):
    with pm.Model():
        GMM("g", [y - pm.Normal("mu", 0, 10)])


def trend(rng):
    time = np.arange(ROWS) / ROWS
    with pm.Model():
        error = time + autoregression(rng, 0.7) - pm.Normal("a") - pm.Normal("b") * time
        GMM("g", [error, error * time])


def two_samples(first, second):
    with pm.Model():
        GMM("first", [first - pm.Normal("a")], covariance="iid")
        GMM("second", [second - pm.Normal("b")], covariance="iid")
        pmi.fit(starts=1)


def shared_regressor(rng):
    x, common, own = rng.standard_normal((3, ROWS))
    with pm.Model():
        GMM("first", [(x + common - pm.Normal("a") * x) * x], covariance="iid")
        GMM("second", [(x + common + own - pm.Normal("b") * x) * x], covariance="iid")
        pmi.fit(starts=1)


def resampled(simulate, auxiliary, observed, covariance, rng):
    with pm.Model():
        simulator = pmi.Simulator(simulate, shocks=ROWS)
        options = {"covariance": covariance, "covariance_draws": 200, "random_seed": int(rng.integers(2**31))}
        IndirectInference(
            "y", simulator, pm.Uniform("a", -0.99, 0.99), auxiliary=auxiliary, observed=observed, **options
        )


def location(rng, observed):
    resampled(lambda e, a: a + e, pmi.auxiliary.Moments(2), observed, "iid", rng)


def persistence(rng):
    resampled(lambda e, a: lfilter([1], [1, -a], e), pmi.auxiliary.AR(1), autoregression(rng, 0.8), "bootstrap", rng)


def outside_regressor(rng):
    x, error = rng.standard_normal((2, ROWS))
    resampled(lambda e, a: a * x + 0.1 * e, lambda y: x @ y / (x @ x), 0.5 * x + 0.1 * error, "iid", rng)


def state_space(y):
    with pm.Model():
        model = pmi.dsge.Model("y = rho*y(-1) + s*e", variables="y", shocks="e")
        StateSpace("y", model.solve(rho=pm.Uniform("rho", -1, 1), s=pm.HalfNormal("s", 2)), observed=y, columns=["y"])
        pmi.fit(starts=1)


# The words of each warning, and its designs. A name that starts with "bad" should raise it.
DESIGNS = {
    "sorted by one of": {
        "a cross-section": lambda rng: mean_of(rng.standard_normal(ROWS)),
        "an undated AR(1), 0.95": lambda rng: mean_of(autoregression(rng, 0.95)),
        "a regression on a trend": trend,
        "bad: a sorted cross-section": lambda rng: mean_of(np.sort(rng.standard_normal(ROWS))),
    },
    "paired row by row": {
        "independent samples": lambda rng: two_samples(*rng.standard_normal((2, ROWS))),
        "equations with a common regressor": shared_regressor,
        "bad: sorted independent samples": lambda rng: two_samples(*np.sort(rng.standard_normal((2, ROWS)))),
    },
    "exogenous=": {
        "normal data": lambda rng: location(rng, rng.standard_normal(ROWS)),
        "an AR(1), 0.8, in blocks": persistence,
        "bad: a regressor held outside": outside_regressor,
    },
    "Subtract the mean": {
        "an AR(1), 0.5": lambda rng: state_space(autoregression(rng, 0.5)),
        "an AR(1), 0.98": lambda rng: state_space(autoregression(rng, 0.98)),
        "bad: an AR(1), 0.5, with mean 3": lambda rng: state_space(3 + autoregression(rng, 0.5)),
    },
}


def is_warned(design, words, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IndirectWarning)
        design(np.random.default_rng(seed))
    return any(words in str(warning.message) for warning in caught)


if __name__ == "__main__":
    start()
    counts = {
        (words, name): sum(is_warned(design, words, seed) for seed in range(DATA_SETS))
        for words, designs in DESIGNS.items()
        for name, design in designs.items()
    }
    show(f"Data sets warned of, among {DATA_SETS}", pd.Series(counts).to_frame("warned"))
