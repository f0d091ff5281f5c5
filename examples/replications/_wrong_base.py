"""What a wrong base costs in mean squared error (after Tryphonides, 2016, 3.5.2).

The source's moment, E(y^-beta - 2 beta y x) = 0, is undefined where y = 1 + u is negative, and has no mean near zero.
Here y = 1 + |1 + u|, so that y^-beta is bounded. The source gives no coefficients; these are u = e + x / 2 + x^2 / 2.
The base leaves x out of u, and takes u to be N(0, 4). The script's argument is the number of data sets.
"""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from _shared import QUIET, data_sets, save, show
from scipy import optimize

import pymc_indirect as pmi
from pymc_indirect.likelihoods import ExponentialTilting

SIZES = (25, 200)
POPULATION = 4_000_000
ERRORS = {"t(7)": lambda rng, n: rng.standard_t(7, n), "N(0, 4)": lambda rng, n: rng.normal(0, 2, n)}
REGRESSORS = {"gamma": lambda rng, n: rng.gamma(2, 1 / 5, n), "uniform": lambda rng, n: rng.random(n)}
BASES = {"gamma": pm.Gamma.dist(2, 5), "uniform": pm.Uniform.dist(0, 1)}


def moment(data, beta):
    y = 1 + abs(1 + data[..., 0])
    return y**-beta - 2 * beta * y * data[..., 1]


def draw(errors, regressor, n, rng):
    x = REGRESSORS[regressor](rng, n)
    return np.column_stack([ERRORS[errors](rng, n) + x / 2 + x**2 / 2, x])


def root(data):
    return optimize.brentq(lambda beta: moment(data, beta).mean(), 0.01, 2)


def tilting(regressor, example, *, estimated):
    with pm.Model() as model:
        mean, sd = (pm.Normal("mean", 0, 1), pm.Uniform("sd", 0.5, 4)) if estimated else (0, 2)
        base = [pm.Normal.dist(mean, sd), BASES[regressor]]
        beta = pm.Uniform("beta", 0.1, 0.8)
        block = ExponentialTilting("rows", moment, beta, base=base, observed=example, reach=5, draws=2000)

    def estimator(data, seed):
        block.update(observed=data)
        return pmi.fit(model=model, starts=1).params

    return estimator


def compare(errors, regressor):
    truth = {"beta": root(draw(errors, regressor, POPULATION, np.random.default_rng(0)))}
    rows = {}
    for n in SIZES:
        data = partial(draw, errors, regressor, n)
        example = data(np.random.default_rng(0))
        estimators = {
            "sample moment": lambda data, seed: pd.Series({"beta": root(data)}),
            "fixed base": tilting(regressor, example, estimated=False),
            "estimated base": tilting(regressor, example, estimated=True),
        }
        study = pmi.monte_carlo(truth, data_sets(200), estimator=estimators, data=data, **QUIET)
        rows[n] = 1e4 * study.table.xs("beta", level="parameter")["rmse"] ** 2
    table = pd.DataFrame(rows).T.rename_axis("observations")
    label = "10,000 times the mean squared error of beta"
    show(label, table, 2)
    save(table.plot.bar(title=label, rot=0).figure)
