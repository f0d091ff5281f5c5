"""Table 2 of Kormilitsina and Nekipelov (2016): coverage of raw and corrected 95% intervals across scales."""

import numpy as np
import pandas as pd
import pymc as pm
from _shared import data_sets, show

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM

SCALES = (1, 5, 10, 50, 100, 500, 1000)
PRINTED_RAW = {
    ("identity", "a"): (100, 91.7, 78, 43.4, 30.4, 13.7, 11.2),
    ("identity", "s2"): (99.9, 98.9, 91.3, 53.2, 42.6, 18.8, 14.5),
    ("optimal", "a"): (93.6, 58.5, 46.8, 19.7, 15.1, 7.6, 5.3),
    ("optimal", "s2"): (95.4, 65.3, 43.4, 20.6, 18.2, 7.1, 5.4),
}


def data(rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"x": 0.5 + 0.5 * rng.standard_normal(200)}


def interval(draws) -> pd.DataFrame:
    """Normal intervals from the draws' variance, as in the paper."""
    ends = {
        name: draws[name].values.mean() + np.array([0, -1.96, 1.96]) * draws[name].values.std() for name in ("a", "s2")
    }
    return pd.DataFrame(ends, ["estimate", "lower", "upper"]).T


def study(weights: str, replications: int) -> pd.Series:
    with pm.Model():
        x = pm.Data("x", data(np.random.default_rng(0))["x"])
        a, s2 = pm.Uniform("a", -5, 5), pm.Uniform("s2", 0, 5)
        block = GMM("moments", [x - a, (x - x.mean()) ** 2 - s2], weights=weights, covariance="iid")

        def across_scales(_, seed):
            results = {}
            for scale in SCALES:
                block.update(scale=scale)
                idata = pmi.sample(500, chains=1, random_seed=seed)
                results[f"{scale} corrected"] = interval(idata.posterior)
                results[f"{scale} raw"] = interval(getattr(idata, "quasi_posterior", idata.posterior))
            return results

        options = {"estimator": across_scales, "data": data, "random_seed": 1, "progressbar": False}
        result = pmi.monte_carlo({"a": 0.5, "s2": 0.25}, replications, **options)
    print(f"{weights}: {result.messages['kind'].value_counts().to_dict() or 'no failures or warnings'}")
    return 100 * result.table["coverage"]


if __name__ == "__main__":
    for weights in ("identity", "optimal"):
        coverage, columns = study(weights, data_sets(1000)), {}
        for name in ("a", "s2"):
            columns[name, "raw"] = [coverage[f"{scale} raw", name] for scale in SCALES]
            columns[name, "raw, printed"] = PRINTED_RAW[weights, name]
            columns[name, "corrected"] = [coverage[f"{scale} corrected", name] for scale in SCALES]
        show(f"Coverage in percent, {weights} weights", pd.DataFrame(columns, pd.Index(SCALES, name="scale")), 1)
