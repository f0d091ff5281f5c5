"""How often 95% intervals cover, how often they are warned of, and what checking and calibrating them costs.

python interval_coverage.py fit|sample|cost [data sets] [words in the designs' names]

The environment variable FIRST_SEED gives other data sets, on which to tune.
"""

import logging
import os
import sys
import time
import warnings
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pymc as pm
from common import show, start
from coverage_designs import DESIGNS

import pymc_indirect as pmi
from pymc_indirect._fitting import asymptotics
from pymc_indirect.errors import CoverageWarning, IdentificationWarning

FIRST_SEED = int(os.environ.get("FIRST_SEED", 1))
DRAWS = 600
KINDS = ("asymptotic", "calibrated")


def replications(name, count):
    """Yields the model after giving it each data set."""
    design = DESIGNS[name]
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        blocks = np.atleast_1d(design.build(design.data(np.random.default_rng(0))))
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            rng = np.random.default_rng(seed)
            data = design.data(rng)

            def update(rng=rng, data=data):
                for block in blocks:
                    block.reseed(rng)
                    block.update(observed=data)

            yield model, seed, update


def with_warning(function, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    return result, any(issubclass(one.category, CoverageWarning | IdentificationWarning) for one in caught)


def by_fit(seed):
    for kind in KINDS:
        result, warned = with_warning(pmi.fit, intervals=kind)
        centre = result.params if result.calibration is None else result.calibration["bias-corrected"]
        yield *result.conf_int().loc["b"], centre["b"], warned


def by_sample(seed):
    """One run serves both kinds, since calibration starts from the raw draws."""
    options = {"chains": 1, "cores": 1, "repeated": True, "random_seed": seed, "progressbar": False}
    first = with_warning(pmi.sample, DRAWS, **options)
    for idata, warned in (first, with_warning(pmi.sandwich, first[0], intervals="calibrated")):
        yield *np.quantile(idata.posterior["b"], [0.025, 0.975, 0.5]), warned


def study(name, count, estimator):
    records = []
    for _, seed, update in replications(name, count):
        update()
        records.append(list(estimator(seed)))
    lower, upper, centre, warned = np.transpose(records)
    rmse = np.sqrt(((centre - DESIGNS[name].truth) ** 2).mean(axis=1))
    covered = 100 * ((lower <= DESIGNS[name].truth) & (DESIGNS[name].truth <= upper)).mean(axis=1)
    widths, warned = np.median(upper - lower, axis=1), 100 * warned.mean(axis=1)
    default_ok = covered[0] >= 90 or warned[0] >= 70
    calibrated_ok = 92 <= covered[1] <= 98 or warned[1] >= 70
    easy_ok = not DESIGNS[name].easy or (warned.max() < 5 and widths[1] <= 1.1 * widths[0])
    return {
        "covers": covered[0],
        "warned": warned[0],
        "width": widths[0],
        "calibrated covers": covered[1],
        "calibrated warned": warned[1],
        "width ratio": widths[1] / widths[0],
        "RMSE ratio": rmse[1] / rmse[0],
        "met": default_ok and calibrated_ok and easy_ok and rmse[1] <= 1.2 * rmse[0],
    }


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def cost(name, count):
    """A refit is an update and a fit. The checks' share is that of the mean times, so rare dear ones count."""
    times = []
    for _, _, update in replications(name, count):
        updating = seconds(update)
        with mock.patch.object(asymptotics, "with_intervals", lambda result, *_, **__: (result, [])):
            unchecked = seconds(pmi.fit)
        times.append([updating, unchecked, seconds(pmi.fit), seconds(lambda: pmi.fit(intervals="calibrated"))])
    updating, unchecked, checked, calibrated = np.mean(times[1:], axis=0)
    refit = updating + unchecked
    return {
        "refit, ms": 1000 * refit,
        "checks add, %": 100 * (checked - unchecked) / refit,
        "calibration, in fits": (calibrated - unchecked) / unchecked,
    }


def run(task, name, count):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    return cost(name, count) if task == "cost" else study(name, count, by_fit if task == "fit" else by_sample)


if __name__ == "__main__":
    start()
    task, count = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1000
    names = [name for name in DESIGNS if not sys.argv[3:] or any(word in name for word in sys.argv[3:])]
    parallel = joblib.Parallel(1 if task == "cost" else -1, batch_size=1, return_as="generator")
    rows = {}
    for name, row in zip(names, parallel(joblib.delayed(run)(task, name, count) for name in names), strict=True):
        rows[name] = row
        print(f"{name:40}", *(f"{value:7.3g}" for value in row.values()), file=sys.stderr, flush=True)
    show(f"{task}, over {count} data sets", pd.DataFrame.from_dict(rows, orient="index"))
