"""Match 42 covariances of HP-filtered US data, and scan the scale (Kormilitsina and Nekipelov, Tables 3 and 4).

The argument is a CSV of FRED-QD with the columns quarter, GDPC1, GDPCTPI and FEDFUNDS. The paper's sample starts in
1954 and divides output by the labour force; this one starts in 1959 and does not. Series are in percent a quarter.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.tsa.filters.hp_filter import hpfilter

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MinimumDistance

raw = pd.read_csv(sys.argv[1], index_col="quarter").loc[:"2010Q3"]
levels = {"r": raw["FEDFUNDS"] / 4, "y": 100 * np.log(raw["GDPC1"]), "pi": 100 * np.log(raw["GDPCTPI"]).diff()}
data = pd.DataFrame(levels).dropna().apply(lambda column: hpfilter(column, 1600)[0])
dsge = pmi.models.new_keynesian()

SEVEN = {"kappa": (0, 3)} | {
    f"{kind}_{shock}": ends
    for kind, ends in [("rho", (0, 1)), ("sigma", (0, 3))]
    for shock in ("zeta", "epsilon", "gamma")
}
RULE = {"alpha_R": (0, 2), "alpha_pi": (0, 5), "alpha_Y": (0, 5)}
# The paper's variances of sqrt(n) times the estimates at mu = 100, and Table 4's estimates there.
CASES = {
    "Table 4, efficient": (SEVEN, "optimal", [0.197, 1.04, 0.0375, 2.13, 0.116, 0.147, 0.45]),
    "Table 3, efficient": (RULE | SEVEN, "optimal", [0.307, 16.9, 35.4, 0.069, 4.32, 0.602, 0.657, 17.7, 3.29, 0.268]),
    "Table 3, diagonal": (RULE | SEVEN, "diagonal", [0.241, 1.62, 3.73, 2e-5, 0.0228, 0.37, 0.671, 1.66, 6.35, 0.702]),
}
ESTIMATES = dict(zip(SEVEN, [0.0979, 0.894, 0.954, 0.739, 0.0396, 0.147, 0.125], strict=True))

for title, (bounds, weights, printed) in CASES.items():
    with pm.Model():
        solution = dsge.solve(**dsge.calibration | {name: pm.Uniform(name, *ends) for name, ends in bounds.items()})
        block = MinimumDistance("covariances", **solution.match_autocovariances(data, lags=4), weights=weights)
        result, scan = pmi.fit(), pmi.scale_scan([1, 10, 100, 1000], random_seed=0, progressbar=False)
    table = pd.concat({"raw": block.nobs * scan.raw.T, "corrected": block.nobs * scan.corrected.T}, axis=1)
    table["paper", 100], table["estimate", ""] = printed, result.params
    if bounds is SEVEN:
        table["paper's", ""] = pd.Series(ESTIMATES)
        scan.plot().savefig("new_keynesian_scan.png")
    print(f"{title}: n times the variances, by scale. Stable range {scan.stable}. J test {result.j_test}")
    print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)
