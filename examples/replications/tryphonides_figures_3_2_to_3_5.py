"""What a wrong base costs in mean squared error (after Tryphonides, 3.5.2). The argument is the number of replications.

The thesis' moment, E(y^-beta - 2 beta y x) = 0, is undefined where y = 1 + u is negative, and has no mean near zero.
Here y = 1 + |1 + u|, so that y^-beta is bounded. The thesis gives no coefficients; these are u = e + x / 2 + x^2 / 2.
The base leaves x out of u, and takes u to be N(0, 4).
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize

import pymc_indirect as pmi
from pymc_indirect.likelihoods import ExponentialTilting

ERRORS = {"t(7)": lambda rng, n: rng.standard_t(7, n), "N(0, 4)": lambda rng, n: rng.normal(0, 2, n)}
REGRESSORS = {
    "gamma": (lambda rng, n: rng.gamma(2, 1 / 5, n), pm.Gamma.dist(2, 5)),
    "uniform": (lambda rng, n: rng.random(n), pm.Uniform.dist(0, 1)),
}


def moment(data, beta):
    y = 1 + abs(1 + data[..., 0])
    return y**-beta - 2 * beta * y * data[..., 1]


def draw(errors, regressor, n, rng):
    x = REGRESSORS[regressor][0](rng, n)
    return np.column_stack([ERRORS[errors](rng, n) + x / 2 + x**2 / 2, x])


def root(data):
    return optimize.brentq(lambda beta: moment(data, beta).mean(), 0.01, 2)


def tilting(regressor, example, *, estimated):
    with pm.Model() as model:
        u = pm.Normal.dist(*((pm.Normal("mean", 0, 1), pm.Uniform("sd", 0.5, 4)) if estimated else (0, 2)))
        base = [u, REGRESSORS[regressor][1]]
        block = ExponentialTilting(
            "rows", moment, pm.Uniform("beta", 0.1, 0.8), base=base, observed=example, reach=5, draws=2000
        )
    return lambda data, seed: block.update(observed=data) and pmi.fit(model=model, starts=1).params


rows = {}
for errors in ERRORS:
    for regressor in REGRESSORS:
        truth = {"beta": root(draw(errors, regressor, 4_000_000, np.random.default_rng(0)))}
        for n in (25, 200):
            data = partial(draw, errors, regressor, n)
            estimators = {
                "sample moment": lambda data, seed: pd.Series({"beta": root(data)}),
                "fixed base": tilting(regressor, data(np.random.default_rng(0)), estimated=False),
                "estimated base": tilting(regressor, data(np.random.default_rng(0)), estimated=True),
            }
            replications = int(sys.argv[1]) if sys.argv[1:] else 200
            study = pmi.monte_carlo(
                truth, replications, estimator=estimators, data=data, random_seed=1, progressbar=False
            )
            rows[errors, regressor, n] = 1e4 * study.table.xs("beta", level="parameter")["rmse"] ** 2
print("10,000 times the mean squared error of beta", pd.DataFrame(rows).T.round(2), sep="\n")
