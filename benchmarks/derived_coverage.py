"""How the intervals of derived quantities cover, how often curvature is warned of, and what draws mend.

The estimates of a and b are normal around the truth with a known covariance, so the function is the only source of
error, and the draws under a flat prior are normal too.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_indirect as pmi
from pymc_indirect._compat import from_groups
from pymc_indirect._messages import collected_warnings
from pymc_indirect.likelihoods import MinimumDistance

REPLICATIONS = 1000
REPLICATIONS_WITH_DRAWS = 200
TRUTH = pd.Series({"a": 1.0, "b": 1.0})
COVARIANCE = 0.01 * np.array([[1.0, 0.3], [0.3, 1.0]])
SHOCKS = {size: np.sort(np.random.default_rng(1).standard_normal(size)) for size in (1000, 10_000)}

FUNCTIONS = {
    "a * b": lambda p: p["a"] * p["b"],
    "a / b": lambda p: p["a"] / p["b"],
    "exp(2 a)": lambda p: np.exp(2 * p["a"]),
    "share of 10,000": lambda p: np.searchsorted(SHOCKS[10_000], p["a"] - p["b"]) / 10_000,
    "share of 1,000": lambda p: np.searchsorted(SHOCKS[1000], p["a"] - p["b"]) / 1000,
    "exp(8 a)": lambda p: np.exp(8 * p["a"]),
    "1 / (1.4 - a)": lambda p: 1 / (1.4 - p["a"]),
    "(a - 0.85) (b - 0.85)": lambda p: (p["a"] - 0.85) * (p["b"] - 0.85),
}


def covers(derived, truth):
    lower, upper = derived.conf_int().iloc[0]
    return lower <= truth <= upper


def study(result, fn):
    rng = np.random.default_rng(0)
    rows = []
    for replication in range(REPLICATIONS):
        estimate = TRUTH + rng.multivariate_normal([0, 0], COVARIANCE)
        with collected_warnings() as warned:
            derived = replace(result, params=estimate).derive(fn, n_jobs=1)
        row = {"covers": covers(derived, fn(TRUTH)), "warns": bool(warned)}
        if replication < REPLICATIONS_WITH_DRAWS:
            values = np.random.default_rng(replication).multivariate_normal(estimate, COVARIANCE, (1, 2000))
            posterior = xr.Dataset({name: (("chain", "draw"), values[..., i]) for i, name in enumerate("ab")})
            with collected_warnings() as warned:
                drawn = pmi.derive(from_groups({"posterior": posterior}), fn, n_jobs=1)
            row |= {"draws cover": covers(drawn, fn(TRUTH)), "emulator warns": bool(warned), "calls": drawn.evaluations}
        rows.append(row)
    return pd.DataFrame(rows, dtype=float).mean()


if __name__ == "__main__":
    with pm.Model():
        parameters = [pm.Uniform(name, -10, 10) for name in TRUTH.index]
        MinimumDistance("m", parameters, observed=TRUTH.to_numpy(), covariance=COVARIANCE, nobs=100)
        fit = pmi.fit()
    print(pd.DataFrame({name: study(fit, fn) for name, fn in FUNCTIONS.items()}).T.round(3).to_string())
