"""Figure 5 of Blasques and Duplinskiy (2018), as a table: a penalty under weak identification.

The argument is the number of data sets.
"""

import numpy as np
import pandas as pd
import pymc as pm
from _autoregression import autoregression
from _shared import QUIET, data_sets, show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

REPLICATIONS = data_sets(1000)


def weak(rho: float = 0.6, mu: float = 0.5) -> None:
    """Section 4.2 with c = 1. The paper prints c = 0, under which mu has no effect at all."""
    rows = {}
    for periods in (250, 1000, 4000):
        simulator = autoregression(periods, drift=periods**-0.5)
        with pm.Model():
            params = pm.Uniform("rho", -1, 1), pm.Uniform("mu", -20, 20)
            options = {
                "replications": 2,
                "weights": "identity",
                "covariance": [1 / (1 - rho) ** 2, 1 - rho**2],
                "random_seed": 1,
            }
            auxiliary, observed = aux.Moments(1) + aux.Autocorrelations(1), simulator.simulate(rho, mu, random_seed=0)
            IndirectInference("z", simulator, *params, auxiliary=auxiliary, observed=observed, **options)
            penalty = pmi.Penalty(
                "pull", pmi.penalties.quadratic(params, [rho, mu], np.array([[0.01, 0.01], [0.01, 0.05]]))
            )

            def at(strength, penalty=penalty):
                return lambda data, seed: (penalty.update(strength=strength), pmi.fit(starts=1))[1]

            study = pmi.monte_carlo(
                {"rho": rho, "mu": mu}, REPLICATIONS, estimator={"II": at(0), "PenII": at(1)}, **QUIET
            )
        rows[periods] = {name: np.sqrt(periods) * study.table.loc[name, "mu"]["rmse"] for name in ("II", "PenII")}
        rows[periods]["failures"] = study.table["failures"].max()
    show("Section 4.2: sqrt(T) times the RMSE of mu", pd.DataFrame(rows).T.rename_axis("T"), 2)


if __name__ == "__main__":
    weak()
