"""Bound the frictionless persistence of capital (Tryphonides, 2016, examples 5 and 6).

In about 80% of periods a cost holds capital below its frictionless choice. The econometrician knows only that sign.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from _shared import save, show

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MomentInequalities

PERIODS = 500
PERSISTENCE = 0.6
COST = 0.15
INTERCEPT = 0.5
BELIEFS = {"right": 0.8, "wrong": 0.1}
"""How often two complete models take the cost to be paid."""

rng = np.random.default_rng(0)
shares = rng.uniform(0.7, 0.9, PERIODS)
capital = [1.0]
for share in shares:
    persistence = PERSISTENCE - COST * (rng.random() < share)
    capital.append(INTERCEPT + persistence * capital[-1] + 0.04 * rng.standard_normal())
built = np.array(capital[1:]) - INTERCEPT
lagged = np.array(capital[:-1])


def complete_models_wedge(believed_share, rows):
    """It knows the cost, assumes how often it is paid, and estimates the frictionless persistence."""
    persistence = built[rows] @ lagged[rows] / (lagged[rows] @ lagged[rows]) + believed_share * COST
    return np.mean(built[rows] - persistence * lagged[rows])


def bound(kappa):
    """With ``kappa``, the survey's inequality is used too."""
    with pm.Model():
        errors = built - pm.Uniform("persistence", 0, 1) * lagged
        pm.Deterministic("wedge", errors.mean())
        moments = {"capital": -errors}
        if kappa:
            moments["survey"] = pmi.sets.survey_inequality(errors, shares, sign=-1, kappa=kappa)
        MomentInequalities("frictions", moments)
        idata = pmi.sample(random_seed=0, progressbar=False)
        found = pmi.identified_set(idata)
        results = {
            "least persistence": found.loc["persistence", "estimate_lower"],
            "its 95% limit": found.loc["persistence", "lower"],
            "mildest wedge": found.loc["wedge", "upper"],
        }
        for label, share in BELIEFS.items():
            test = pmi.sets.model_test(idata, errors, partial(complete_models_wedge, share), random_seed=0)
            results[f"p of the {label} model"] = test.pvalue
    return results, np.ravel(idata.posterior["wedge"])


def compare(kappas):
    """Plots the draws of the wedge beside the complete models' estimates, for each labelled ``kappa``."""
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    table = {}
    for label, kappa in kappas.items():
        table[label], draws = bound(kappa)
        axes.hist(draws, 40, density=True, alpha=0.5, label=label)
    for (label, share), style in zip(BELIEFS.items(), ("--", ":"), strict=True):
        axes.axvline(complete_models_wedge(share, slice(None)), color="black", linestyle=style, label=f"{label} model")
    axes.set_xlabel("mean wedge in capital")
    axes.legend()
    show(f"The true persistence is {PERSISTENCE}", pd.DataFrame(table))
    save(figure)
