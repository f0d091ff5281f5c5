"""What the scripts for Creel's (2009) tables share."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
from _shared import QUIET, data_sets
from scipy.ndimage import convolve1d

import pymc_indirect as pmi

DRAWS = 500_000
DATA_SETS = data_sets(5000)
PHIS = (0.0, 0.3, 0.6, 0.9)

warnings.simplefilter("ignore", pmi.errors.IndirectWarning)  # among 5,000 data sets a few lie at a table's edge


def simulate(simulator, auxiliary, low: float, high: float, draws: int = DRAWS, *others: float) -> pmi.ReferenceTable:
    with pm.Model():
        return pmi.ReferenceTable.simulate(
            simulator, pm.Uniform("phi", low, high), *others, auxiliary=auxiliary, draws=draws, **QUIET
        )


def statistics_at(simulator, auxiliary, value: float, *others: float) -> pd.DataFrame:
    """Of fresh data sets at one true value: a table whose prior is nearly a point."""
    with pm.Model():
        phi = pm.Uniform("phi", value, value + 1e-9)
        options = {"auxiliary": auxiliary, "draws": DATA_SETS, "random_seed": 2 + int(10 * value), "progressbar": False}
        return pmi.ReferenceTable.simulate(simulator, phi, *others, **options).statistics


def rmse(estimates, truth: float) -> float:
    return 1000 * np.sqrt(np.mean((np.asarray(estimates) - truth) ** 2))


def with_the_papers_bandwidth(table: pmi.ReferenceTable, observed: pd.DataFrame) -> np.ndarray:
    """A locally constant fit with the bandwidth H^(-1/5) in the statistic's own units, on fine bins."""
    statistic, width = table.statistics.iloc[:, 0], len(table) ** -0.2
    edges = np.arange(statistic.min(), statistic.max() + width, width / 200)
    kernel = 1 - np.linspace(-1, 1, 401) ** 2
    total, count = (
        convolve1d(np.histogram(statistic, edges, weights=w)[0].astype(float), kernel, mode="constant")
        for w in (table.parameters["phi"], None)
    )
    return np.interp(observed[statistic.name], (edges[1:] + edges[:-1]) / 2, total / np.maximum(count, 1e-9))
