"""``DynamicPanel`` beside R's ``plm::pgmm`` on the EmplUK data that plm ships; and calibrated standard errors beside
Windmeijer's correction in ``plm`` and the cluster jackknife in ``sandwich``.

It needs ``Rscript`` with both packages.
"""

import io
import itertools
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
from pymc_indirect.likelihoods import GMM, DynamicPanel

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

EMPLOYMENT = """
data("EmplUK", package = "plm")
write.csv(EmplUK, row.names = FALSE)
"""

PGMM = """
library(plm)
fit <- pgmm({formula}, data, effect = "{effect}", model = "{model}", transformation = "{form}", collapse = {collapse})
found <- summary(fit, robust = TRUE, time.dummies = TRUE)
tests <- lapply(found[c("sargan", "m1", "m2", "wald.coef", "wald.td")], function(test) test$statistic)
cat(sprintf("%.12g", c(ncol(fit$W[[1]]), found$coefficients[, 1:2], unlist(tests))))
"""

# For each equation: R's formula, and our regressors and instruments.
EQUATIONS = {
    "Arellano-Bond": (
        "emp ~ lag(emp, 1:2) + lag(wage, 0:1) + capital + lag(output, 0:1) | lag(emp, 2:99)",
        {"emp": [1, 2], "wage": [0, 1], "capital": [0], "output": [0, 1]},
        {"emp": (2, None)},
    ),
    "Blundell-Bond": (
        "emp ~ lag(emp, 1) + lag(wage, 0:1) + lag(capital, 0:1) | "
        "lag(emp, 2:99) + lag(wage, 2:99) + lag(capital, 2:99)",
        {"emp": [1], "wage": [0, 1], "capital": [0, 1]},
        {"emp": (2, None), "wage": (2, None), "capital": (2, None)},
    ),
}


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


def log_employment_data():
    output = subprocess.run(["Rscript", "-"], input=EMPLOYMENT, capture_output=True, text=True, check=True).stdout
    return np.log(pd.read_csv(io.StringIO(output)).set_index(["firm", "year"]))


def against_pgmm(data, equation, system, time_effects, collapse, steps):
    """The first coefficient here and in R, and the largest absolute difference in each kind of number."""
    formula, regressors, instruments = EQUATIONS[equation]
    options = {"system": system, "time_effects": time_effects, "collapse": collapse, "steps": steps}
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.errors.CoverageWarning)
        DynamicPanel("emp", data, outcome="emp", regressors=regressors, instruments=instruments, **options)
        result = pmi.fit(intervals="windmeijer")
    found = result.specification
    ours = {
        "instruments": [found["instruments"]],
        "estimates": result.params,
        "errors": result.std_errors,
        "Sargan": [found["J at one step"] if steps == 1 else result.j_test.stat],
        "AR": [found["AR(1)"].stat, found["AR(2)"].stat],
        "Wald": [test.stat for name, test in found.items() if name.startswith("Wald")],
    }
    code = PGMM.format(
        formula=formula,
        effect="twoways" if time_effects else "individual",
        model="onestep" if steps == 1 else "twosteps",
        form="ld" if system else "d",
        collapse=str(collapse).upper(),
    )
    edges = np.cumsum([len(values) for values in ours.values()])[:-1]
    theirs = dict(zip(ours, np.split(in_r(code, data.reset_index()), edges), strict=True))
    row = {"q": found["instruments"], "q, R": int(theirs["instruments"][0])}
    row |= {"emp(-1)": result.params.iloc[0], "R": theirs["estimates"][0]}
    row |= {"error": result.std_errors.iloc[0], "error, R": theirs["errors"][0]}
    return row | {kind: f"{np.abs(np.asarray(ours[kind]) - theirs[kind]).max():.0e}" for kind in list(ours)[1:]}


def pgmm_table():
    data = log_employment_data()
    designs = itertools.product(EQUATIONS, *[(False, True)] * 3, (1, 2))
    table = pd.DataFrame.from_dict({design: against_pgmm(data, *design) for design in designs}, orient="index")
    return table.rename_axis(["equation", "system", "time effects", "collapse", "steps"])


if __name__ == "__main__":
    start()
    show("DynamicPanel and pgmm; the last five columns are the largest differences", pgmm_table(), 5)
    rows = {f"pgmm, {units} units": dynamic_panel(units) for units in (200, 2000, 20_000)}
    show("Standard errors", pd.DataFrame(rows | {"vcovCL, 12 clusters": uneven_clusters()}).T, 5)
