"""A policy rule estimated with and without proxies and surveys, 1981 to 2006 (Tryphonides, 2016, chapter 4).

The script's arguments are CSV files of FRED-QD, the Survey of Professional Forecasters' medians, and Michigan's
inflation expectations. Series are in percent a quarter, less a linear trend. The source's priors are kept, except that
standard deviations are half-normal, since it does not state its units.
"""

import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from _shared import QUIET, save, show

import pymc_indirect as pmi
from pymc_indirect.dsge import Indicator
from pymc_indirect.likelihoods import StateSpace

fred, spf, michigan = (pd.read_csv(path, index_col=0) for path in sys.argv[1:4])
inflation = 100 * np.log(fred).diff()
series = {
    "x": 100 * np.log(fred["GDPC1"]),
    "pi": inflation["CPIAUCSL"],
    "i": fred["TB3MS"] / 4,
    "pce": inflation["PCECTPI"],
    "deflator": inflation["GDPCTPI"],
    "ppi": inflation["PPIACO"],
    "forecasters": spf[["CPI3", "CPI4", "CPI5", "CPI6"]].mean(axis=1) / 4,
    "households": michigan["MICH"].groupby(pd.PeriodIndex(michigan.index, freq="Q").astype(str)).mean() / 4,
    "sentiment": fred["UMCSENTx"] / 10,
}
data = pd.DataFrame(series).sort_index().loc["1981Q1":"2006Q1"]
time = np.arange(len(data))
data = data.apply(lambda y: y - np.polyval(np.polyfit(time[y.notna()], y.dropna(), 1), time))
data.index = pd.PeriodIndex(data.index, freq="Q")

YEAR = [1, 2, 3, 4]
PROXIES = {"pce": ("pi", 0), "deflator": ("pi", 0), "ppi": ("pi", 0)}
SURVEYS = {"forecasters": ("pi", YEAR), "households": ("pi", YEAR), "sentiment": ("x", YEAR)}
RULE = ["rho_i", "phi_pi", "phi_pi_e", "phi_y", "phi_y_e"]
SHOWN = [*RULE, "xi", "sigma", "sigma_3"]
DRAWS = 1000
"""For each of two chains."""

dsge = pmi.models.hybrid_policy_rule()


def build(extra, *, looks_ahead=True):
    with pm.Model() as model:
        params = {"sigma": pm.TruncatedNormal("sigma", 2, 0.75, lower=0), "beta": pm.Beta("beta", 98, 2)}
        params |= {"vartheta": pm.TruncatedNormal("vartheta", 4, 1.25, lower=0), "xi": pm.Beta("xi", 4, 2)}
        params |= {name: pm.Beta(name, 6, 2) for name in ("rho_i", "rho_y", "rho_pi")}
        params |= {f"sigma_{k}": pm.HalfNormal(f"sigma_{k}", 2) for k in (1, 2, 3)}
        for name, prior in {"phi_pi": (2.7, 0.35), "phi_y": (1, 0.15)}.items():
            params |= {
                name: pm.Normal(name, *prior),
                f"{name}_e": pm.Normal(f"{name}_e", *prior) if looks_ahead else 0.0,
            }
        indicators = {
            name: Indicator(
                variable,
                horizon=horizon,
                loading=pm.Normal(f"loading_{name}", 1, 3**0.5),
                error=pm.HalfNormal(f"error_{name}", 1),
            )
            for name, (variable, horizon) in extra.items()
        }
        # As in the thesis, a variable has a measurement error once it has another indicator.
        errors = {
            variable: pm.HalfNormal(f"error_{variable}", 1) for variable in sorted({v for v, _ in extra.values()})
        }
        observed = data[["x", "pi", "i", *extra]]
        StateSpace("us", dsge.solve(**params), observed=observed, indicators=indicators, measurement_error=errors)
    return model


def estimate(model, draws=DRAWS):
    idata = pmi.sample(draws, chains=2, model=model, **QUIET)
    table = az.summary(idata, round_to=4)
    print(
        f"R-hat is at most {table['r_hat'].max():.3f}, and effective sizes are at least {table['ess_bulk'].min():.0f}."
    )
    return idata


def table_of(group):
    return pd.DataFrame({name: np.ravel(group[name]) for name in SHOWN})


def plot_draws(tables):
    """Histograms of the labelled ``tables`` of draws, and their means and standard deviations."""
    figure, panels = plt.subplots(2, len(SHOWN) // 2, figsize=(12, 5), layout="constrained")
    for axes, name in zip(panels.flat, SHOWN, strict=True):
        for label, draws in tables.items():
            axes.hist(draws[name], 30, density=True, alpha=0.5, label=label)
        axes.set(xlabel=name, yticks=[])
    panels[0, 0].legend()
    summaries = {label: draws.agg(["mean", "std"]).T for label, draws in tables.items()}
    show("Means and standard deviations", pd.concat(summaries, axis=1), 2)
    save(figure)


def compare(label, *names, draws=DRAWS):
    """The posterior from the three series, beside that with the named indicators too."""
    extra = {name: (PROXIES | SURVEYS)[name] for name in names}
    results = {"three series": estimate(build({})), label: estimate(build(extra), draws)}
    plot_draws({key: table_of(idata.posterior) for key, idata in results.items()})
