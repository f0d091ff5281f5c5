"""How many calls costly simulators get, with and without a budget, and how good the results are.

python budgets.py fit|draws|small [seeds] [words in the designs' names]

Calls are in units of k + 1 for k parameters. Gaps are above the least criterion that any method found.
"""

import logging
import sys
import time
import warnings
from functools import cache

import joblib
import numpy as np
import pandas as pd
from common import peak_megabytes, show, start
from costly_models import DESIGNS
from peer_optimisers import PEERS
from scipy import optimize

import pymc_indirect as pmi
from pymc_indirect.errors import ConvergenceWarning

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
SMALL_BUDGETS = (4, 8, 14, 20, 24, 28, 35, 45)
GRID_POINTS = 500


class Counted:
    """Wraps a simulator, and keeps the seconds of each call."""

    def __init__(self):
        self.seconds = []

    def __call__(self, simulator):
        def counted(theta):
            began = time.perf_counter()
            result = simulator(theta)
            self.seconds.append(time.perf_counter() - began)
            return result

        return counted


def fitted(design, seed, **options):
    calls = Counted()
    block = design.build(seed, calls, **options)
    return block, pmi.fit(model=block.model), calls


def residual_function(design, seed):
    observed, simulator = design.data(seed)
    root = np.linalg.inv(np.linalg.cholesky((1 + 1 / design.replications) * design.covariance))
    return lambda theta: root @ (observed - simulator(theta))


def fit(name, seed):
    """The peers start from the middle of the bounds, and get the same budget."""
    design = DESIGNS[name]
    unit = design.size + 1
    budget = (40 if design.jagged else 20) * unit
    _, free, calls = fitted(design, seed)
    _, limited, _ = fitted(design, seed, budget=budget)
    thorough = pmi.fit(model=design.build(seed).model, starts=16)
    criteria = {"no budget": free.criterion, "budget": limited.criterion}
    middle = (design.lower + design.upper) / 2
    for peer, minimize in PEERS.items():
        criteria[peer] = minimize(
            residual_function(design, seed), middle, design.lower, design.upper, budget, design.jagged
        )
    best = min(*criteria.values(), thorough.criterion, long_search(design, seed, free.params.to_numpy()))
    return {"calls, no budget": len(calls.seconds) / unit} | {
        f"gap, {key}": value - best for key, value in criteria.items()
    }


def long_search(design, seed, x):
    """On a jagged criterion, the luckiest point that Nelder-Mead finds from the estimate, restarted five times."""
    if not design.jagged:
        return np.inf
    residuals, rng = residual_function(design, seed), np.random.default_rng(0)
    best = np.inf
    for width in np.geomspace(0.02, 0.002, 5):
        simplex = x + width * np.vstack([0 * x, rng.standard_normal((design.size, design.size))])
        found = optimize.minimize(
            lambda x: np.sum(residuals(x) ** 2), x, method="Nelder-Mead", options={"initial_simplex": simplex}
        )
        x, best = found.x, min(best, found.fun)
    return best


@cache
def exact_moments(name, seed):
    """By quadrature for two parameters, and otherwise from 5,000 draws of the exact sampler."""
    design = DESIGNS[name]
    if design.size == 2:
        axes = [np.linspace(low, high, GRID_POINTS) for low, high in zip(design.lower, design.upper, strict=True)]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        residuals = residual_function(design, seed)
        weights = np.exp([-0.5 * np.sum(residuals(x) ** 2) for x in points])
    else:
        idata = pmi.sample(2500, method="emulator", model=design.build(seed).model, **QUIET)
        points = idata.posterior["theta"].to_numpy().reshape(-1, design.size)
        weights = np.ones(len(points))
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))


def drawn(name, seed, units):
    design = DESIGNS[name]
    began = time.process_time()
    block, _, calls = fitted(design, seed, budget=units * (design.size + 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = pmi.sample(1500, model=block.model, **QUIET).posterior
    own_seconds = time.process_time() - began - sum(calls.seconds)
    megabytes = peak_megabytes()
    points = posterior["theta"].to_numpy().reshape(-1, design.size)
    mean, sd = exact_moments(name, seed)
    return {
        "calls": len(calls.seconds) / (design.size + 1),
        "mean error, sd": np.abs((points.mean(axis=0) - mean) / sd).max(),
        "sd error": np.abs(points.std(axis=0) / sd - 1).max(),
        "reported": posterior.attrs["emulator_error"],
        "warned": any(one.category is ConvergenceWarning and "budget=" in str(one.message) for one in caught),
        "own ms a call": 1000 * own_seconds / len(calls.seconds),
        "peak MB": megabytes,
    }


def run(task, name, seed):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with warnings.catch_warnings(), joblib.parallel_config(n_jobs=1):
        warnings.simplefilter("ignore")
        rows = (
            [fit(name, seed)]
            if task == "fit"
            else [drawn(name, seed, u) | {"budget": u} for u in ([100] if task == "draws" else SMALL_BUDGETS)]
        )
    for row in rows:
        print(name, seed, {key: round(float(value), 3) for key, value in row.items()}, file=sys.stderr, flush=True)
    return [{"design": name} | row for row in rows]


if __name__ == "__main__":
    start()
    task, seeds = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 5
    names = [name for name in DESIGNS if not sys.argv[3:] or any(word in name for word in sys.argv[3:])]
    # The methods were tuned on seeds below 100.
    table = pd.DataFrame([row for name in names for seed in range(100, 100 + seeds) for row in run(task, name, seed)])
    if task == "small":
        limit = np.where([DESIGNS[name].jagged for name in table["design"]], 0.6, 0.3)
        table["missed by twice"] = table[["mean error, sd", "sd error"]].max(axis=1) > limit
        show("Runs", pd.crosstab(table["missed by twice"], table["warned"]))
        show("Shares by budget", table.groupby("budget")[["missed by twice", "warned"]].mean())
    else:
        show(f"The worst of {seeds} data sets", table.groupby("design", sort=False).max())
