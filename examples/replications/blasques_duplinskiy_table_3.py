"""After Table 3 of Blasques and Duplinskiy (2018): which strength of a penalty the data choose.

The argument is the number of data sets.
"""

import numpy as np
import pandas as pd
import pymc as pm
from _autoregression import autoregression
from _shared import QUIET, data_sets, show

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM

REPLICATIONS = data_sets(1000)


def selection(rho: float = 0.6) -> None:
    """An AR(1) estimated from its second lag alone, which leaves the likelihood something to add."""
    grid, rows = [0, 0.2, 2, 20], {}

    def likelihood(z):
        return lambda params: -((z[1:] - params["rho"] * z[:-1]) ** 2).sum()

    def forecast_errors(params, train, test):
        return test - params["rho"] * np.r_[train[-1], test[:-1]]

    cases = [
        ("bad, T = 2000", 0.2 * rho, 2000, 100),
        ("good, T = 2000", rho, 2000, 1000),
        ("good, T = 200", rho, 200, 30),
    ]
    for name, centre, periods, holdout in cases:
        simulator = autoregression(periods)
        with pm.Model():
            parameter, observed = pm.Uniform("rho", -1, 1), simulator.simulate(rho, random_seed=0)
            GMM(
                "z",
                lambda z, rho: ((z[2:] - rho * z[1:-1]) * z[:-2])[:, None],
                parameter,
                observed=observed,
                weights="identity",
                covariance="iid",
            )
            pmi.Penalty("pull", pmi.penalties.quadratic(parameter, centre))

            def estimator(z, seed, holdout=holdout):
                chosen = {
                    "likelihood": pmi.select_strength(grid, likelihood(z), starts=1),
                    "forecast": pmi.cross_validate_strength(grid, forecast_errors, data=z, holdout=holdout, starts=1),
                }
                return {by: {str(c): c == choice.strength for c in grid} for by, choice in chosen.items()}

            def data(rng, simulator=simulator):
                return simulator.simulate(rho, random_seed=rng)

            rates = pmi.monte_carlo({}, REPLICATIONS, estimator=estimator, data=data, **QUIET).rates["rate"]
        rows |= {(by, name): {c: 100 * rates[f"{by} {c}"] for c in grid} for by in ("likelihood", "forecast")}
    show("Table 3: percent of data sets that choose each strength", pd.DataFrame(rows).T.sort_index(), 1)


if __name__ == "__main__":
    selection()
