"""Wedges for Spain, 1999 to 2013, and the policy rule that is best in the worst case (after Tryphonides, 2.7).

The arguments are CSV files of INE's quarterly national accounts and the European Commission's confidence indicators.
These data differ from the thesis' in three ways. The surveys are sector-wide confidence balances, not the questions on
households' finances and firms' financial constraints, so the share of pessimists only loosely measures who is
constrained. There are no hours, wages per hour or interest rates, so the frictionless model has three equations rather
than an open economy's. And the series are totals, not per person, in deviations from their trend up to 2007.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MomentInequalities

accounts, confidence = (pd.read_csv(path, index_col=0) for path in sys.argv[1:3])
accounts.index = pd.PeriodIndex(accounts.index, freq="Q")
logs = 100 * np.log(accounts)
series = {
    "y": logs["pib_volume"],
    "consumption": logs["C_h_volume"],
    "pi": (logs["pib_nominal"] - logs["pib_volume"]).diff(),
}
data = pd.DataFrame(series).loc["1999Q1":"2013Q4"]
time = np.arange(len(data))
data = data.apply(lambda y: y - np.polyval(np.polyfit(time[:36], y[:36], 1), time))
balances = confidence.groupby(pd.PeriodIndex(confidence.index, freq="Q")).mean().shift().loc[data.index]
instruments = pd.DataFrame({"always": 1.0, "after a fall": data["y"].diff().shift() < 0})

dsge = pmi.models.new_keynesian()
FIXED = dsge.calibration | {"beta": 0.99, "sigma_epsilon": 0.3, "sigma_gamma": 0.2, "sigma_zeta": 0.05}
CONSUMPTION = {"consumption": pmi.dsge.Indicator("y", error=0.7)}
RULES = [{"alpha_pi": a, "alpha_Y": b} for a in (0.5, 1.0, 2.0, 4.0) for b in (0.0, 0.15, 0.5, 1.5)]


def prediction_errors(params):
    return dsge.solve(**FIXED | params).filter(data, indicators=CONSUMPTION).errors


def loss(params, rule):
    variances = np.diag(dsge.solve(**FIXED | params | rule).autocovariances(0, ["pi", "y", "r"])[0])
    return variances @ [1.0, 0.05, 0.5]


with pm.Model():
    params = {"kappa": pm.Uniform("kappa", 0.01, 1)} | {
        name: pm.Uniform(name, 0.7, 0.99) for name in ("rho_epsilon", "rho_gamma")
    }
    errors = prediction_errors(params)
    inequalities = {"output": -errors[:, 0], "consumption": -errors[:, 1]}
    for survey, (column, position) in {"industry": ("ES.INDU", 0), "consumers": ("ES.CONS", 1)}.items():
        pessimists = pmi.sets.survey_probability(-balances[column], percent=True)
        inequalities[survey] = pmi.sets.survey_inequality(errors[:, position], pessimists, sign=-1)
    MomentInequalities("frictions", inequalities, {"inflation": errors[:, 2]}, instruments=instruments)
    idata = pmi.sample(500, random_seed=0, progressbar=False)
    points, slack = pmi.sets.points(idata, size=60), pmi.diagnose(idata).statistics

wedges = [pmi.sets.wedges(prediction_errors(point), [-1, -1, 0]) for point in points.to_dict("records")]
averages = pd.DataFrame([wedge.mean() for wedge in wedges]).drop(columns="weight").add_prefix("wedge in ")
print("The 95% set spans", points.join(averages).agg(["min", "max"]).round(2).to_string(), sep="\n")
print("\nAn inequality whose t statistic stays positive does not narrow it.", slack.round(1), sep="\n", end="\n\n")
print(pmi.sets.worst_case(loss, RULES, points).head(3).round(3))

figure, panels = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
for axes, (name, title) in zip(panels, {"y": "output", "consumption": "consumption"}.items(), strict=True):
    paths = np.array([wedge[name] for wedge in wedges])
    axes.fill_between(data.index.to_timestamp(), paths.min(axis=0), paths.max(axis=0), alpha=0.5)
    axes.set_title(title)
panels[0].set_ylabel("wedge over the set, percent")
figure.savefig("spanish_wedges.png")
