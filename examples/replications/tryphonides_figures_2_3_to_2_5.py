"""Wedges for Spain, 1999 to 2013, and the interest rate that is best in the worst case (Tryphonides, 2016, 2.7).

The arguments are CSV files of INE's quarterly national accounts and of the European Commission's confidence indicators.
Of the thesis' series these lack hours, the hourly wage, the interest rate and the population, so real pay stands in for
the first two, and the series are totals. The surveys are sector-wide balances, and not the questions on households'
finances and firms' financial constraints. Series are deviations from their trend up to 2007, and inflation from its
mean.

The shocks' processes are estimated by the likelihood first, and then held fixed. The sets leave that uncertainty out.
"""

import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from _open_economy import DEPRESSED, SERIES, build, economy, inputs, prior_range
from _shared import QUIET, show
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect.likelihoods import StateSpace

QUARTERS_BEFORE_2008 = 36
SURVEY = {"consumers": "ES.CONS", "firms": "ES.INDU"}
LOSS_WEIGHTS = {"cpi": 1.0, "y": 0.05, "growth": 0.25, "r": 0.5}
"""The source has no weight on the interest rate, and without one the most violent rule always wins."""

GRID = {"rho": (0.0, 0.5, 0.8, 0.95), "r_pi": (1.5, 3.0, 6.0), "r_y": (0.0, 0.1, 0.5), "r_dy": (0.0, 0.25, 1.0)}
RULES = [dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())]


def read(accounts_file, confidence_file):
    accounts, confidence = (pd.read_csv(path, index_col=0) for path in (accounts_file, confidence_file))
    logs = 100 * np.log(accounts.set_axis(pd.PeriodIndex(accounts.index, freq="Q")))
    prices = logs["pib_nominal"] - logs["pib_volume"]
    columns = [logs["pib_volume"], logs["C_h_volume"], logs["FBCF_volume"], logs["rem_nominal"] - prices, prices.diff()]
    data = pd.concat(columns, axis=1, keys=SERIES).loc["1999Q1":"2013Q4"]
    time, early = np.arange(len(data)), slice(QUARTERS_BEFORE_2008)
    for name, series in data.items():
        degree = 0 if name == "pi" else 1
        data[name] = series - np.polyval(np.polyfit(time[early], series.iloc[early], degree), time)
    balances = confidence.groupby(pd.PeriodIndex(confidence.index, freq="Q")).mean().shift().loc[data.index]
    return data, pmi.sets.survey_probability(-balances[list(SURVEY.values())], percent=True)


def with_estimated_shocks(data):
    with pm.Model():
        free = {name: pm.Beta(name, 4, 2) for name in economy.parameters if name.startswith("rho_")}
        sizes = [f"sigma_{shock.removeprefix('e_')}" for shock in economy.shocks]
        free |= {name: pm.Gamma(name, 2, 4) for name in sizes}
        StateSpace("spain", economy.solve(**economy.calibration | free), observed=data)
        return economy.calibration | pmi.fit(priors=True, starts=1).params.to_dict()


def filtered(params, point, data):
    levels = pd.Series({name: point.get(f"level_{name}", 0.0) for name in SERIES})
    return economy.solve(**params | {"xi_p": point["xi_p"]}).filter(data - levels)


def loss(params, point, rule):
    now, lagged = economy.solve(**params | {"xi_p": point["xi_p"]} | rule).autocovariances(1, ["cpi", "y", "r"]).values
    variances = {"cpi": now[0, 0], "y": now[1, 1], "growth": 2 * (now[1, 1] - lagged[1, 1]), "r": now[2, 2]}
    return sum(weight * variances[name] for name, weight in LOSS_WEIGHTS.items())


def rate_path(params, point, rule, data):
    """What the rule prescribes at the smoothed inflation and output gap, in percent a year from the steady state."""
    smoothed = filtered(params, point, data).smooth()["mean"].to_pandas()
    gap = smoothed["y"] - params["phi_p"] * smoothed["technology"]
    target = rule["r_pi"] * smoothed["cpi"] + rule["r_y"] * gap
    moves = (1 - rule["rho"]) * target + rule["r_dy"] * gap.diff().fillna(0.0)
    return pd.Series(4 * lfilter([1.0], [1.0, -rule["rho"]], moves), data.index)


data, pessimists = read(*sys.argv[1:3])
params = with_estimated_shocks(data)
dates = data.index.to_timestamp()
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
for label, depressed in DEPRESSED.items():
    values = inputs(params, data, pessimists[SURVEY[label]].to_numpy(), depressed)
    wedges = [f"wedge_{name}" for name in depressed]
    without, with_surveys = (build(values, depressed, kappa) for kappa in (None, 1.0))
    draws = pmi.sample(200, chains=1, repeated=True, model=without, **QUIET)
    sets = {"prior": prior_range(without, depressed)}
    for name, model in {"without surveys": without, "with surveys": with_surveys}.items():
        sets[name] = pmi.identified_set(draws, var_names=wedges, model=model)[["lower", "upper"]].set_axis(depressed)
    show(f"Mean wedges under frictions on {label}, in percent", pd.concat(sets, axis=1), 2)

    points = pmi.sets.points(draws, size=20, model=with_surveys)
    best = pmi.sets.worst_case(lambda point, rule: loss(params, point, rule), RULES, points).iloc[0]
    rule, worst = best[list(GRID)].to_dict(), points.loc[int(best["worst_point"])].to_dict()
    paths = {"minimax": rate_path(params, worst, rule, data), "Smets-Wouters": rate_path(params, worst, params, data)}
    print("The minimax rule is", rule)
    show("Interest rates", pd.DataFrame(paths).groupby(data.index.year // 3 * 3).mean().rename_axis("from").T, 1)

    signs = -np.isin(SERIES, depressed).astype(int)
    over_time = [pmi.sets.wedges(filtered(params, one, data).errors, signs)["c"] for one in points.to_dict("records")]
    left.fill_between(dates, np.min(over_time, axis=0), np.max(over_time, axis=0), alpha=0.4, label=label)
    right.plot(dates, paths["minimax"], label=f"minimax, {label}")
right.plot(dates, paths["Smets-Wouters"], color="grey", label="Smets and Wouters' rule")
left.set_ylabel("wedge in consumption, percent")
right.set_ylabel("interest rate less its steady state")
left.legend()
right.legend()
figure.savefig("spanish_wedges.png")
