"""Sets of wedges in a simulated small open economy whose frictions are known (Tryphonides, 2016, section 2.7).

Each quarter a share of households reports being constrained. Output, consumption and pay then fall short of their
frictionless predictions, by enough that a shortfall is at least as likely as that share. The argument is the number of
data sets.
"""

import numpy as np
import pandas as pd
from _open_economy import DEPRESSED, SERIES, build, economy, errors_at, inputs, prior_range
from _shared import data_sets, show
from joblib import Parallel, delayed
from scipy import linalg, stats

import pymc_indirect as pmi

PERIODS = 100
SHARES = (0.6, 0.9)
STRENGTH = 1.05
"""At one, the surveys' inequality would hold exactly."""

depressed = DEPRESSED["consumers"]
wedges = [f"wedge_{name}" for name in depressed]
params = economy.calibration
solution = economy.solve(**params)

# The errors are linear in the data, so a wedge in the errors is added to the data through this matrix's inverse.
to_errors = np.column_stack(
    [errors_at(params, unit.reshape(PERIODS, -1)).ravel() for unit in np.eye(PERIODS * len(SERIES))]
)
error_sds = errors_at(params, solution.simulate(20_000, SERIES, random_seed=0)).std(axis=0)
sizes = -STRENGTH * error_sds * np.isin(SERIES, depressed)
truth = pd.Series(sizes * stats.norm.ppf(np.linspace(*SHARES, 10_001)).mean(), SERIES)[depressed]


def simulated(seed):
    rng = np.random.default_rng(seed)
    shares = rng.uniform(*SHARES, PERIODS)
    shortfalls = np.outer(stats.norm.ppf(shares), sizes)
    distortion = linalg.solve_triangular(to_errors, shortfalls.ravel(), lower=True).reshape(PERIODS, -1)
    data = solution.simulate(PERIODS, SERIES, random_seed=rng) + distortion
    return inputs(params, data, shares, depressed, lagged=["y"])


def ranges(seed):
    values = simulated(seed)
    without, with_surveys = (build(values, depressed, kappa, "iid") for kappa in (None, 1.0))
    with pmi.checks.collected_warnings():
        # Draws only start the search for a set's ends, so one run serves both.
        draws = pmi.sample(150, chains=1, cores=1, repeated=True, random_seed=seed, progressbar=False, model=without)
        found = {
            label: pmi.identified_set(draws, var_names=wedges, model=model)[["lower", "upper"]].set_axis(depressed)
            for label, model in {"without surveys": without, "with surveys": with_surveys}.items()
        }
    return pd.concat({"prior": prior_range(without, depressed), **found})


count = data_sets(100)
tables = Parallel(n_jobs=-1)(delayed(ranges)(seed) for seed in range(count))
ends = pd.concat(dict(enumerate(tables)), names=["data set", "set", "wedge"])
true = truth[ends.index.get_level_values("wedge")].to_numpy()
ends = ends.assign(width=ends["upper"] - ends["lower"], covers=(ends["lower"] <= true) & (true <= ends["upper"]))
print("The true wedges are", truth.round(2).to_dict())
show(f"Means over {count} data sets", ends.groupby(["wedge", "set"], sort=False).mean().sort_index(), 2)
show("Covers all three", ends["covers"].groupby(["data set", "set"]).all().groupby("set").mean().to_frame(), 2)
