"""Table 6 of Frazier and Renault (2020): a jump diffusion, by the paper's design and by ours.

The paper matches a GARCH-t score and three statistics of jump variation to one simulated path. Ours matches statistics
of realized variance and bipower variation to five, and calibrates its intervals. A day has 40 intervals, in each of
which the paper takes ten Euler steps, and we take one. An interval counts as warned of only if a warning names its
parameter.

The arguments are the number of data sets, and the names of the designs to run; by default all.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from _jumps import STATISTICS
from _shared import QUIET, data_sets, show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

# The truth, the published RMSE, and the prior's bounds. The paper reports the jumps' variance; this is their sd.
PARAMETERS = {
    "drift": (0.0, 0.001, -1, 1),
    "reversion": (0.02, 0.0068, 0.002, 0.3),
    "level": (0.25, 0.1006, -3, 3),
    "volatility": (0.2, 0.1193, 0.02, 0.8),
    "intensity": (0.1, 0.0197, 0.005, 1),
    "jump_mean": (0.0, 0.001, -1.5, 1.5),
    "jump_sd": (0.5**0.5, 0.1098 / 2**0.5, 0.1, 2),
    "leverage": (-0.1, 0.0204, -0.95, 0.95),
}
OURS = {"auxiliary": STATISTICS, "replications": 5}
PAPERS = {"auxiliary": aux.GARCH("t", mean=True) + aux.JumpStatistics(), "form": "score", "replications": 1}
DESIGNS = {
    "paper": ({"days": 500, "steps": 400}, PAPERS, "asymptotic"),
    "ours": ({"days": 500}, OURS, "calibrated"),
    "long": ({"days": 2000}, OURS, "calibrated"),
}
"""The simulator's options, the block's, and the kind of intervals."""

truth = pd.Series({name: row[0] for name, row in PARAMETERS.items()})


def estimator(intervals, data, seed):
    result = pmi.fit(starts=1, intervals=intervals)
    lower, upper = result.conf_int().T.to_numpy()
    named = pd.Series({name: any(f'"{name}"' in note for note in result.notes) for name in truth.index})
    covers = (lower <= truth) & (truth <= upper)
    return {"fit": result, "warned": named.to_dict(), "covers or warns": (covers | named).to_dict()}


for design in sys.argv[2:] or DESIGNS:
    sample, options, intervals = DESIGNS[design]
    simulator = pmi.models.jump_diffusion(**sample)
    with pm.Model(), np.errstate(invalid="ignore"):
        priors = [pm.Uniform(name, *row[2:]) for name, row in PARAMETERS.items()]
        observed = simulator.simulate(*truth, random_seed=0)
        IndirectInference("y", simulator, *priors, observed=observed, covariance_draws=200, random_seed=1, **options)
        study = pmi.monte_carlo(truth, data_sets(100), estimator=partial(estimator, intervals), **QUIET)
    table = study.table.loc["fit", ["truth", "bias", "rmse", "coverage", "failures"]]
    table.insert(3, "rmse, published", [row[1] for row in PARAMETERS.values()])
    for rate in ("warned", "covers or warns"):
        table[rate] = [study.rates.loc[f"{rate} {name}", "rate"] for name in table.index]
    show(f"Design: {design}, with {study.replications} data sets of {sample['days']} days", table)
