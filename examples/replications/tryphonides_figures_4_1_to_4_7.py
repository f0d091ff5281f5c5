"""A policy rule estimated with and without proxies and surveys, 1981 to 2006 (Tryphonides, chapter 4).

The arguments are CSV files of FRED-QD, the Survey of Professional Forecasters' medians, and Michigan's inflation
expectations. Series are in percent a quarter, less a linear trend. The thesis' priors are kept, except that standard
deviations are half-normal, since it does not state its units; it also uses a purchasing managers' index.
"""

import arviz as az
import pandas as pd
from _policy_rule import PROXIES, RULE, SURVEYS, build

import pymc_indirect as pmi


def estimate(extra, **options):
    model, block, solution = build(extra, **options)
    idata = pmi.sample(500, random_seed=0, progressbar=False, model=model)
    return model, block, idata, solution.irf(12, ["x", "pi", "i"], "e3", at=idata, model=model)


tables, responses = {}, {}
for label, extra in {"three series": {}, "proxies": PROXIES, "surveys": SURVEYS, "all": PROXIES | SURVEYS}.items():
    model, block, idata, responses[label] = estimate(extra)
    tables[label] = az.summary(idata, var_names=[*RULE, "xi", "sigma_3"], round_to=3)[["mean", "sd"]]
    smoothed, forecast = block.smooth(idata, draws=50).sel(variable="pi"), block.forecast(idata, 4, draws=50)
    print(
        f"{label}: smoothed inflation has sd {smoothed['sd'].mean():.3f}; forecasts",
        forecast["mean"].sel(variable="pi").values.round(2),
    )
    if not extra:
        # Marginal likelihoods compare models of the same series, never sets of series.
        backward = estimate({}, looks_ahead=False)
        evidence = {"hybrid rule": (idata, model), "backward rule": (backward[2], backward[0])}
        print(
            pd.DataFrame({k: pmi.marginal_likelihood(d, model=m) for k, (d, m) in evidence.items()}).round(2),
            flush=True,
        )
print(pd.concat(tables, axis=1).to_string())
pmi.dsge.plot_irf(responses).savefig("extra_indicators.png")
