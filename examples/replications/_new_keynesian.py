"""Match 42 covariances of HP-filtered US data, and scan the scale (Kormilitsina and Nekipelov, 2016, section 4).

The script's argument is a CSV of FRED-QD with the columns quarter, GDPC1, GDPCTPI and FEDFUNDS. The paper's sample
starts in 1954 and divides output by the labour force; this one starts in 1959 and does not. Series are in percent a
quarter.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.tsa.filters.hp_filter import hpfilter

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MinimumDistance

SHOCKS = ("zeta", "epsilon", "gamma")
BOUNDS = {"kappa": (0, 3)} | {f"rho_{name}": (0, 1) for name in SHOCKS} | {f"sigma_{name}": (0, 3) for name in SHOCKS}

raw = pd.read_csv(sys.argv[1], index_col="quarter").loc[:"2010Q3"]
levels = {"r": raw["FEDFUNDS"] / 4, "y": 100 * np.log(raw["GDPC1"]), "pi": 100 * np.log(raw["GDPCTPI"]).diff()}
data = pd.DataFrame(levels).dropna().apply(lambda column: hpfilter(column, 1600)[0])
dsge = pmi.models.new_keynesian()


def scan_scales(bounds, weights, published_variances, published_estimates=np.nan):
    """The published variances are those of sqrt(n) times the estimates, at mu = 100."""
    with pm.Model():
        solution = dsge.solve(**dsge.calibration | {name: pm.Uniform(name, *ends) for name, ends in bounds.items()})
        block = MinimumDistance("covariances", **solution.match_autocovariances(data, lags=4), weights=weights)
        result = pmi.fit()
        scan = pmi.scale_scan([1, 10, 100, 1000], random_seed=0, progressbar=False)
    table = pd.concat({"raw": block.nobs * scan.raw.T, "corrected": block.nobs * scan.corrected.T}, axis=1)
    table["published", 100] = published_variances
    table["estimate", "ours"] = result.params
    table["estimate", "published"] = published_estimates
    print(
        f"With {weights} weights: n times the variances, by scale. Stable range {scan.stable}. J test {result.j_test}"
    )
    print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)
    return scan
