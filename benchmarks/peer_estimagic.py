"""pmi.fit beside estimagic's estimate_msm, on one criterion. Needs Python 3.11 and `pip install estimagic`."""

import numpy as np
import optimagic
import pandas as pd
from common import BOUNDS, plain_statistics, show, sp500_returns, start, volatility_model
from estimagic import estimate_msm

import pymc_indirect as pmi

if __name__ == "__main__":
    start()
    returns = sp500_returns()
    model, block = volatility_model(returns, 1)
    block.update(weights="iterated")  # estimagic uses one covariance for both the weights and the errors
    ours = pmi.fit(model=model)

    simulate, shocks = pmi.models.stochastic_volatility(len(returns)).fn, block.get("shocks")
    lower, upper = np.array(list(BOUNDS.values())).T

    theirs = estimate_msm(
        lambda theta: plain_statistics(simulate(shocks, *theta)).mean(axis=0),
        plain_statistics(returns),
        block.covariance.to_numpy() / len(returns),
        np.array([0.0, 0.8, 0.5]),
        optimize_options={"algorithm": "scipy_ls_trf", "algo_options": {"convergence_ftol_rel": 1e-14}},
        bounds=optimagic.Bounds(lower + 1e-6, upper - 1e-6),
        weights="optimal",
    )
    table = pd.DataFrame({"estimate": ours.params, "estimagic": theirs.params})
    table[["std_error", "estimagic std_error"]] = np.column_stack([ours.std_errors, theirs.se()])
    show("Stochastic volatility", table, 7)
