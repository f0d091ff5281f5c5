"""What the Monte Carlo studies of Frazier and Renault (2020) share."""

import time
import warnings

import numpy as np
from _shared import data_sets, show

import pymc_indirect as pmi

REPLICATIONS = data_sets(1000)
COLUMNS = ["truth", "bias", "rmse", "coverage", "failures"]

warnings.simplefilter("ignore", pmi.errors.IndirectWarning)  # the tables count failures and indefinite Hessians
np.seterr(invalid="ignore")  # an unidentified parameter has an infinite variance


def binding(fit: pmi.Fit) -> dict[str, bool]:
    (auxiliary,) = fit.auxiliary
    return auxiliary.constraints["binds"].to_dict() | {"indefinite": not auxiliary.concave}


def report(title: str, study: pmi.MonteCarlo, printed, began: float) -> None:
    table = study.table.droplevel(0)[COLUMNS].assign(**{"rmse, printed": printed})
    show(f"{title} ({study.replications} data sets, {time.perf_counter() - began:.0f} s)", table, 4)
    rates = 100 * study.rates["rate"]
    print("Percent:", rates[rates > 0].round(1).to_dict(), "\n", flush=True)


def fit_and_binding(data, seed):
    fit = pmi.fit(starts=1)
    return {"fit": fit, **binding(fit)}
