"""What the benchmark scripts share: the stochastic volatility problem, and a description of the machine."""

import logging
import os
import platform
import resource
import subprocess
import sys
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from arch.data import sp500

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

BOUNDS = {"level": (-3.0, 3.0), "persistence": (0.0, 1.0), "volatility": (0.0, 2.0)}
LAGS = (0, 1, 2, 5, 10, 20)
DYNARE = os.environ.get("DYNARE", "/usr/lib/dynare/matlab")


def start() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"Python {platform.python_version()}, PyMC {pm.__version__}, {os.cpu_count()} cores\n")


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(title, table.round(digits).to_string(), "", sep="\n", flush=True)


def dynare_output(folder: Path, name: str, output: str) -> Path:
    """Run a .mod file on Octave. If it does not write ``output``, stop with the end of what it printed."""
    command = ["octave", "--no-gui", "--quiet", "--eval", f"addpath {DYNARE}; dynare {name}"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if not (folder / output).exists():
        sys.exit(run.stdout[-2000:] + run.stderr[-2000:])
    return folder / output


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sp500_returns() -> np.ndarray:
    """The last 2,000 daily log returns, in percent, less their mean."""
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[-2000:]
    return returns - returns.mean()


def volatility_model(returns: np.ndarray, seed: int) -> tuple[pm.Model, IndirectInference]:
    """Three parameters with uniform priors; the mean and six autocovariances of log squares; S = 10."""
    with pm.Model() as model:
        block = IndirectInference(
            "returns",
            pmi.models.stochastic_volatility(len(returns)),
            *(pm.Uniform(name, *bounds) for name, bounds in BOUNDS.items()),
            auxiliary=pmi.models.log_square_statistics(LAGS),
            observed=returns,
            random_seed=seed,
        )
    return model, block


def plain_statistics(returns: np.ndarray) -> np.ndarray:
    """The same statistics in plain NumPy, along the last axis."""
    logs = np.log(returns**2)
    mean = logs.mean(axis=-1)
    x, n = logs - mean[..., None], logs.shape[-1]
    products = [np.einsum("...t,...t->...", x[..., lag:], x[..., : n - lag]) / n for lag in LAGS]
    return np.stack([mean, *products], axis=-1)


def best_time(function: Callable[[], object], repeats: int = 15) -> float:
    """The shortest of some runs, in seconds, after one that warms caches."""
    function()
    return min(timeit.repeat(function, number=1, repeat=repeats))
