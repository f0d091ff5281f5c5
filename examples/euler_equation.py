"""A consumption Euler equation on US quarterly data, 1959-2009. Needs statsmodels.

E[(discount R[t+1] (C[t+1] / C[t])^-risk_aversion - 1) z[t]] = 0, for the real Treasury bill return R.
"""

import numpy as np
import pymc as pm
from statsmodels.datasets import macrodata

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM

macro = macrodata.load_pandas().data
consumption = macro["realcons"] / macro["pop"]
growth = (consumption / consumption.shift()).to_numpy()
real_return = ((1 + macro["tbilrate"].shift() / 400) * macro["cpi"].shift() / macro["cpi"]).to_numpy()

with pm.Model():
    discount = pm.Uniform("discount", 0.9, 1.2)
    risk_aversion = pm.Uniform("risk_aversion", -5, 30)
    # Instruments are lagged twice, since averaging within quarters makes the errors an MA(1).
    error = discount * real_return[3:] * growth[3:] ** -risk_aversion - 1
    moments = {"constant": error, "growth(-2)": error * growth[1:-2], "return(-2)": error * real_return[1:-2]}
    GMM("euler", moments, weights="iterated", covariance=pmi.covariance.HAC(lags=4))

    result = pmi.fit()
    print(result.summary(), end="\n\n")
    print("Wald test of log utility:", result.wald_test({"risk_aversion": 1}))
    print("Wald test of a 2% yearly rate:", result.wald_test(lambda p: -4 * np.log(p["discount"]) - 0.02))
    print("Robust test of log utility:", pmi.robust_test({"risk_aversion": 1}, nuisance="strong"))
    robust = pmi.robust_set("risk_aversion", nuisance="strong")
    print(robust, end="\n\n")
    robust.plot().figure.savefig("euler_robust_set.png")

    scan = pmi.scale_scan(random_seed=1)
    print(scan)
    scan.plot().savefig("euler_scale_scan.png")
