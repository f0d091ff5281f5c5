"""Bound the frictionless persistence of capital, with and without a survey (Tryphonides, examples 5 and 6).

In about 80% of periods a cost holds capital below its frictionless choice. The econometrician knows only that sign.
Example 5 compares the share of negative errors with the survey's share itself, which holds when the friction outweighs
the shocks, as here. Equation 2.16 halves the survey's share; that always holds, but here adds nothing.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MomentInequalities

rng, PERIODS, PERSISTENCE, COST = np.random.default_rng(0), 500, 0.6, 0.15
share, capital = rng.uniform(0.7, 0.9, PERIODS), [1.0]
for chance in share:
    capital.append(0.5 + (PERSISTENCE - COST * (rng.random() < chance)) * capital[-1] + 0.04 * rng.standard_normal())
built, lagged = np.array(capital[1:]) - 0.5, np.array(capital[:-1])


def complete_model(believed_share):
    """It knows the cost, assumes how often it is paid, and estimates the frictionless persistence."""

    def wedge(rows):
        persistence = built[rows] @ lagged[rows] / (lagged[rows] @ lagged[rows]) + believed_share * COST
        return np.mean(built[rows] - persistence * lagged[rows])

    return wedge


rows = {}
for label, kappa in {"no survey": None, "survey, equation 2.16": 0.5, "survey, example 5": 1.0}.items():
    with pm.Model():
        errors = built - pm.Uniform("persistence", 0, 1) * lagged
        pm.Deterministic("wedge", errors.mean())
        moments = {"capital": -errors}
        if kappa:
            moments["survey"] = pmi.sets.survey_inequality(errors, share, sign=-1, kappa=kappa)
        MomentInequalities("frictions", moments)
        idata = pmi.sample(random_seed=0, progressbar=False)
        found = pmi.identified_set(idata)
        rows[label] = {
            "least persistence": found.loc["persistence", "estimate_lower"],
            "its 95% limit": found.loc["persistence", "lower"],
            "mildest wedge": found.loc["wedge", "upper"],
        } | {
            f"p, cost paid {believed:.0%}": pmi.sets.model_test(
                idata, errors, complete_model(believed), random_seed=0
            ).pvalue
            for believed in (0.8, 0.1)
        }
print(f"The true persistence is {PERSISTENCE}", pd.DataFrame(rows).round(3), sep="\n")
