"""Calibrated standard errors beside R's: Windmeijer's correction in ``plm``, and the cluster jackknife in ``sandwich``.

It needs ``Rscript`` with both packages.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from common import show, start
from coverage_designs import arellano_bond, panel, regression

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM

PERIODS = 5

TWO_STEP = """
library(plm)  # the first two columns are the unit and the time
fit <- pgmm(y ~ lag(y, 1) | lag(y, 2:99), data = data, effect = "individual", model = "twosteps")
cat(coef(fit), sqrt(vcov(fit)), sqrt(vcovHC(fit)))
"""

CLUSTERED = """
fit <- lm(y ~ x, data = data)
errors <- function(type) sqrt(sandwich::vcovCL(fit, cluster = ~group, type = type, cadjust = FALSE)[2, 2])
cat(coef(fit)[2], errors("HC0"), errors("HC3"))
"""


def in_r(code, data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        script = Path(folder, "script.R")
        script.write_text(f'data <- read.csv("{path}")\n{code}')
        output = subprocess.run(["Rscript", script], capture_output=True, text=True, check=True).stdout
    return np.array(output.split(), dtype=float)


def beside(theirs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.errors.CoverageWarning)
        plain, calibrated = pmi.fit(), pmi.fit(intervals="calibrated")
    ours = [plain.params["b"], plain.std_errors["b"], calibrated.std_errors["b"]]
    names = ["estimate", "error", "corrected error"]
    return {
        (name, who): value
        for name, *pair in zip(names, ours, theirs, strict=True)
        for who, value in zip(["here", "R"], pair, strict=True)
    }


def first_step_weights(y):
    """Arellano and Bond's, which are efficient for differences of independent errors."""
    periods = np.array([t for t in range(PERIODS - 2) for _ in range(t + 1)])
    levels = y[:, [s for t in range(PERIODS - 2) for s in range(t + 1)]]
    apart = np.abs(periods - periods[:, None])
    return np.linalg.inv(levels.T @ levels * (2 * (apart == 0) - (apart == 1)))


def dynamic_panel(units):
    y = panel(np.random.default_rng(0), units, PERIODS)
    long = pd.DataFrame(y).rename_axis(index="unit", columns="time").stack().rename("y").reset_index()
    with pm.Model():
        options = {"covariance": pmi.covariance.IID(center=False), "first_weights": first_step_weights(y)}
        GMM("g", arellano_bond, pm.Normal("b"), observed=y, **options)
        return beside(in_r(TWO_STEP, long))


def uneven_clusters():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(12), [80, 40, *[8] * 10])
    data = rng.standard_normal((12, 2))[groups] + rng.standard_normal((len(groups), 2))
    with pm.Model():
        GMM("g", regression, pm.Normal("b"), pm.Normal("a"), observed=data, covariance=pmi.covariance.Cluster(groups))
        return beside(in_r(CLUSTERED, pd.DataFrame(data, columns=["y", "x"]).assign(group=groups)))


if __name__ == "__main__":
    start()
    rows = {f"pgmm, {units} units": dynamic_panel(units) for units in (200, 2000, 20_000)}
    show("Standard errors", pd.DataFrame(rows | {"vcovCL, 12 clusters": uneven_clusters()}).T, 5)
