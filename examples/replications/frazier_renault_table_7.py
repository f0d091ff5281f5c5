"""A jump diffusion for the S&P 500 in 2017 and 2018, beside Table 7 of Frazier and Renault (2020).

The argument is a CSV file with the columns date, open_to_close, rv5 and bv, in decimal units, from the Oxford-Man
Institute's realized library (Heber, Lunde, Shephard and Sheppard, 2009). Returns run from open to close, as the
realized measures do.

Jumps lower bipower variation (BV) against realized variance (RV). So do heavy tails in five-minute returns, and a
volatility that changes through the day. The script fits the model without and with those, and compares the fitted
distributions of log(RV / BV) with the data's.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from _jumps import STATISTICS
from _shared import show

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

INTERVALS = 78
BOUNDS = {
    "drift": (-1, 1),
    "reversion": (0.005, 1),
    "level": (-4, 2),
    "volatility": (0.02, 1.5),
    "intensity": (0.01, 20),
    "jump_sd": (0.02, 2),
    "leverage": (-0.99, 0.99),
}
# The paper gives the jumps' variance, 1.265; this is their sd.
PRINTED = {"drift": 0.0, "reversion": 0.2876, "level": 0.5945, "volatility": 0.1166, "intensity": 0.1278}
PRINTED |= {"jump_sd": 1.1247, "leverage": -0.6131}

# A U-shaped trading day: volatility is 1.8 times its midday level at the open, and 1.3 times at the close.
time_of_day = (np.arange(INTERVALS) + 0.5) / INTERVALS
PATTERN = (0.889 + 0.75 * np.exp(-10 * time_of_day) + 0.25 * np.exp(-10 * (1 - time_of_day))) ** 2
VERSIONS = {
    "plain": {},
    "daily pattern": {"pattern": PATTERN},
    "pattern and tails": {"pattern": PATTERN, "heavy_tails": True},
}

daily = pd.read_csv(sys.argv[1], index_col="date").loc["2017-01-03":"2019-01-03"]
bipower = daily["bv"] * INTERVALS / (INTERVALS - 1)  # the simulator's has this factor
observed = pd.DataFrame({"return": 100 * daily["open_to_close"], "rv": 1e4 * daily["rv5"], "bv": 1e4 * bipower})


def arguments(params):
    """In the simulator's order. Jumps have the mean zero."""
    values = list(dict(params).values())
    return *values[:5], 0.0, *values[5:]


def bipower_statistics(data):
    _, variance, bipower = np.asarray(data).T
    excess = pd.Series(np.log(variance / bipower))
    quantiles = excess.quantile([0.05, 0.5, 0.95, 0.99]).rename("{:.0%}".format)
    return pd.concat([pd.Series({"mean BV": bipower.mean(), "mean": excess.mean(), "sd": excess.std()}), quantiles])


def implied(params, **options):
    simulator = pmi.models.jump_diffusion(20_000, intervals=INTERVALS, **options)
    return bipower_statistics(simulator.simulate(*arguments(params), random_seed=0))


estimates = {"printed": pd.Series(PRINTED)}
checks = {"data": bipower_statistics(observed), "printed": implied(PRINTED)}
for label, options in VERSIONS.items():
    with pm.Model():
        bounds = BOUNDS | ({"tails": (0, 0.6)} if options.get("heavy_tails") else {})
        params = {name: pm.Uniform(name, *ends) for name, ends in bounds.items()}
        simulator = pmi.models.jump_diffusion(len(observed), intervals=INTERVALS, **options)
        settings = {"replications": 5, "covariance_draws": 300, "random_seed": 1}
        IndirectInference("index", simulator, *arguments(params), auxiliary=STATISTICS, observed=observed, **settings)
        with pmi.checks.collected_warnings():  # the summary repeats them
            result = pmi.fit(intervals="calibrated")
    estimates[label] = pd.concat([result.params, pd.Series({"J": result.j_test.stat, "p": result.j_test.pvalue})])
    checks[label] = implied(result.params, **options)

print(result.summary(), end="\n\n")
table = pd.DataFrame(estimates)
jump_variance = table.loc["intensity"] * table.loc["jump_sd"] ** 2
table.loc["jumps' share of the data's RV"] = jump_variance / observed["rv"].mean()
show("Estimates", table)
show("BV, and the distribution of log(RV / BV)", pd.DataFrame(checks))
