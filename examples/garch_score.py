"""Stochastic volatility of S&P 500 returns, 1999-2018, through the score of a GARCH(1,1). Needs the arch package."""

import numpy as np
import pymc as pm
from arch.data import sp500

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
returns -= returns.mean()

with pm.Model():
    IndirectInference(
        "returns",
        pmi.models.stochastic_volatility(len(returns)),
        pm.Normal("level", 0, 2),
        pm.Uniform("persistence", 0.5, 1),
        pm.HalfNormal("volatility", 0.5),
        auxiliary=pmi.auxiliary.GARCH(),
        observed=returns,
        form="score",
        random_seed=1,
    )
    print(pmi.fit().summary())
