"""Table 7 of Creel (2009): a vector autoregression. The argument is the number of data sets."""

import numpy as np
import pandas as pd
import pymc as pm
from _creel import DATA_SETS
from _shared import show
from scipy.sparse import csr_array
from scipy.spatial import KDTree

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux

TABLE_7 = {"OLS, printed": (0.1802, 0.1558, 0.1563), "table, printed": (0.0884, 0.0960, 0.0957)}


def table_7() -> None:
    simulator, auxiliary = pmi.models.vector_autoregression(3, 30), aux.VAR(1, variance=False)
    with pm.Model():
        a = pm.Uniform("A", np.where(np.eye(3), 0.3, -0.5), np.where(np.eye(3), 1.3, 0.5))
        pm.Potential("stationary", pmi.models.stationarity(a))
        whole, fresh = (
            pmi.ReferenceTable.simulate(
                simulator, a, auxiliary=auxiliary, draws=draws, random_seed=seed, progressbar=False
            )
            for draws, seed in [(100_000, 1), (DATA_SETS, 2)]
        )
    first, truth = whole.select(list(whole.statistics)[:4]), fresh.parameters.iloc[:, :3]
    estimates = {
        "OLS": fresh.statistics.iloc[:, 1:4],
        "table": first.estimate(fresh.statistics),
        "table, all three equations": whole.estimate(fresh.statistics),
    }
    errors = {name: e.to_numpy()[:, :3] - truth.to_numpy() for name, e in estimates.items()}
    # The paper estimates the table's own rows. Its bandwidth leaves few neighbours, and one of them is the answer.
    statistics, known, width = first.statistics.to_numpy(), whole.parameters.to_numpy()[:, :3], len(first) ** -0.2
    pairs = KDTree(statistics[:DATA_SETS]).sparse_distance_matrix(
        KDTree(statistics), width, p=np.inf, output_type="ndarray"
    )
    kernel = (1 - ((statistics[pairs["i"]] - statistics[pairs["j"]]) / width) ** 2).prod(axis=1)
    for name, weights in {"own row kept": kernel, "own row left out": kernel * (pairs["i"] != pairs["j"])}.items():
        matrix = csr_array((weights, (pairs["i"], pairs["j"])), (DATA_SETS, len(known)))
        total = matrix.sum(axis=1)
        errors[f"paper's bandwidth, {name}"] = (matrix @ known)[total > 0] / total[total > 0, None] - known[:DATA_SETS][
            total > 0
        ]
    rows = {name: np.sqrt((e**2).mean(axis=0)) for name, e in errors.items()}
    show("Table 7: RMSE in a VAR", pd.DataFrame(rows | TABLE_7, truth.columns).T, 4)


if __name__ == "__main__":
    table_7()
