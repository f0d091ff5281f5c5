"""A jump diffusion for the S&P 500 in 2017 and 2018, beside Table 7 of Frazier and Renault (2020).

Pass the path of a CSV file with the columns date, close_price, rv5 and bv, in decimal units, from the Oxford-Man
Institute's realized library (Heber, Lunde, Shephard and Sheppard, 2009); and optionally the number of bootstrap
replications.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

# Bounds, and the printed estimate and error. The paper gives the jumps' variance, 1.265 (0.290); this is their sd.
PARAMETERS = {
    "reversion": (0.005, 1, 0.2876, 0.0836),
    "level": (-4, 2, 0.5945, 0.0539),
    "volatility": (0.02, 1.5, 0.1166, 0.0366),
    "intensity": (0.005, 20, 0.1278, 0.0383),
    "jump_mean": (-1, 1, -0.0034, 0.0203),
    "jump_sd": (0.02, 2, 1.1247, 0.129),
    "leverage": (-0.99, 0.99, -0.6131, 0.1717),
}

if len(sys.argv) < 2:
    sys.exit(__doc__)
daily = pd.read_csv(sys.argv[1], index_col="date")
columns = {"return": 100 * np.log(daily["close_price"]).diff(), "rv": 1e4 * daily["rv5"], "bv": 1e4 * daily["bv"]}
observed = pd.DataFrame(columns).loc["2017-01-03":"2019-01-03"].copy()
observed["return"] -= observed["return"].mean()

with pm.Model():
    IndirectInference(
        "index",
        pmi.models.jump_diffusion(len(observed), intervals=78),  # five-minute returns
        0.0,
        *(pm.Uniform(name, *row[:2]) for name, row in PARAMETERS.items()),
        # The paper's statistics leave leverage and the volatility of volatility nearly free, so more are added.
        auxiliary=aux.GARCH("t", mean=True) + aux.JumpStatistics() + aux.RealizedStatistics(),
        observed=observed,
        form="score",
        replications=1,
        weights="diagonal",
        covariance=pmi.covariance.Bootstrap(25),
        covariance_draws=300,
        random_seed=1,
    )
    result = pmi.bootstrap(
        int(sys.argv[2]) if sys.argv[2:] else 50, resample=pmi.covariance.Bootstrap(25), starts=1, random_seed=1
    )

print(result.summary(), end="\n\n")
printed = pd.DataFrame([row[2:] for row in PARAMETERS.values()], list(PARAMETERS), ["printed", "printed error"])
print(pd.concat([result.params, result.std_errors, printed], axis=1).round(3))
