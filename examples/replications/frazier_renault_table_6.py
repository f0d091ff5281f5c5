"""Table 6 of Frazier and Renault (2020): a jump diffusion, by the paper's design and by ours.

The paper matches a GARCH-t score and three statistics of jump variation to one simulated path. Ours matches statistics
of realized variance and bipower variation to five, and calibrates its intervals.
Both take one Euler step for each of the 40 intervals of a day,
where the paper takes ten. The arguments are the number of data sets, and "paper" or "ours" to run only that design.
An interval counts as warned of only if a warning names its parameter.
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

# The truth, the printed RMSE, and the prior's bounds. The paper reports the jumps' variance; this is their sd.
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
DESIGNS = {
    "ours": {"auxiliary": STATISTICS, "replications": 5},
    "paper": {"auxiliary": aux.GARCH("t", mean=True) + aux.JumpStatistics(), "form": "score", "replications": 1},
}
INTERVALS = {"ours": "calibrated", "paper": "asymptotic"}

truth = pd.Series({name: row[0] for name, row in PARAMETERS.items()})
simulator = pmi.models.jump_diffusion(500)


def estimator(design, data, seed):
    result = pmi.fit(starts=1, intervals=INTERVALS[design])
    lower, upper = result.conf_int().T.to_numpy()
    named = [any(f'"{name}"' in note for note in result.notes) for name in truth.index]
    honest = ((lower <= truth) & (truth <= upper)) | np.array(named)
    return {"fit": result, "warned": bool(result.notes), "covers or warns": honest.to_dict()}


for design in sys.argv[2:] or DESIGNS:
    with pm.Model(), np.errstate(invalid="ignore"):
        priors = [pm.Uniform(name, *row[2:]) for name, row in PARAMETERS.items()]
        observed = simulator.simulate(*truth, random_seed=0)
        IndirectInference(
            "y", simulator, *priors, observed=observed, covariance_draws=200, random_seed=1, **DESIGNS[design]
        )
        study = pmi.monte_carlo(truth, data_sets(100), estimator=partial(estimator, design), **QUIET)
    rates = study.rates["rate"]
    table = study.table.loc["fit", ["truth", "bias", "rmse", "coverage", "failures"]]
    table.insert(3, "rmse, printed", [row[1] for row in PARAMETERS.values()])
    table["covers or warns"] = [rates[f"covers or warns {name}"] for name in table.index]
    show(f"Design: {design}. {rates['warned']:.0%} of {study.replications} fits warn.", table)
