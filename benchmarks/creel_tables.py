"""Tables 2 and 4 to 7 of Creel (2009), beside the printed values. Name tables to run only those: 2 5 6 7."""

import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from common import show, start
from scipy.ndimage import convolve1d
from scipy.sparse import csr_array
from scipy.spatial import KDTree

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux

DRAWS, DATA_SETS, PHIS = 500_000, 5000, (0.0, 0.3, 0.6, 0.9)
QUIET = {"random_seed": 1, "progressbar": False}

# RMSE in thousandths at the four values of phi: with the within estimator, and with the naive one.
TABLE_2 = {
    (5, 100): ((58, 64, 69, 57), (50, 45, 45, 36)),
    (5, 200): ((41, 45, 49, 44), (35, 33, 31, 34)),
    (10, 100): ((36, 36, 38, 34), (43, 39, 33, 34)),
    (10, 200): ((25, 26, 27, 26), (31, 28, 24, 33)),
    (20, 100): ((24, 23, 22, 20), (40, 35, 29, 33)),
    (20, 200): ((17, 17, 15, 14), (28, 26, 21, 33)),
}
# Coverage in percent of 90%, 95% and 99% intervals.
TABLE_4 = {
    (5, 100): ((89.7, 90.4, 90.4, 94.3), (94.5, 94.9, 95.3, 97.4), (99.0, 98.8, 98.9, 99.3)),
    (5, 200): ((89.6, 89.5, 90.6, 91.4), (94.8, 94.5, 94.7, 96.5), (98.7, 98.5, 98.9, 99.2)),
    (10, 100): ((89.7, 91.6, 89.3, 91.5), (94.5, 95.5, 95.0, 95.9), (98.7, 98.8, 98.9, 99.1)),
    (10, 200): ((88.6, 88.6, 89.4, 89.3), (94.9, 95.2, 94.2, 94.7), (99.0, 98.9, 98.8, 98.8)),
    (20, 100): ((90.2, 89.7, 89.5, 88.4), (94.7, 95.1, 95.2, 93.8), (98.8, 99.1, 98.9, 98.5)),
    (20, 200): ((89.9, 88.2, 90.3, 90.4), (95.2, 94.4, 95.7, 96.0), (98.6, 98.8, 99.0, 98.8)),
}
TABLE_5 = {
    (5, 100): (89, 132, 133, 158),
    (5, 200): (61, 85, 117, 118),
    (10, 100): (40, 46, 64, 59),
    (10, 200): (29, 33, 43, 44),
}
TABLE_6 = {5: (1.013, 0.137), 10: (1.008, 0.095), 20: (1.005, 0.067), 100: (1.002, 0.035)}  # mean and sd
TABLE_7 = {"OLS, printed": (0.1802, 0.1558, 0.1563), "table, printed": (0.0884, 0.0960, 0.0957)}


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


def tables_2_and_4() -> None:
    errors, coverage, auxiliary = {}, {}, aux.Within() + aux.Pooled(intercept=False)
    for (periods, units), printed in TABLE_2.items():
        simulator = pmi.models.dynamic_panel(units, periods)
        both = simulate(simulator, auxiliary, -1, 1)
        within, naive = (both.select(name) for name in both.statistics)
        for i, phi in enumerate(PHIS):
            observed, key = statistics_at(simulator, auxiliary, phi), (periods, units, phi)
            errors[key] = {
                "within": rmse(within.estimate(observed), phi),
                "within, printed": printed[0][i],
                "naive": rmse(naive.estimate(observed), phi),
                "naive, paper's bandwidth": rmse(with_the_papers_bandwidth(naive, observed), phi),
                "naive, printed": printed[1][i],
            }
            for prob, row in zip((90, 95, 99), TABLE_4[periods, units], strict=True):
                ends = within.interval(observed, prob / 100)
                covered = 100 * ((ends["lower"] <= phi) & (phi <= ends["upper"])).mean()
                coverage.setdefault(key, {}).update({f"{prob}%": covered, f"{prob}%, printed": row[i]})
    show("Table 2: RMSE in thousandths, by T, N and phi", pd.DataFrame(errors).T, 1)
    show("Table 4: coverage", pd.DataFrame(coverage).T, 1)


def table_5() -> None:
    rows, auxiliary = {}, aux.Within(trend=True)
    for (periods, units), printed in TABLE_5.items():
        simulator = pmi.models.dynamic_panel(units, periods, trend=True)
        table = simulate(simulator, auxiliary, -1, 1, DRAWS, 1.0, 0.0, 0.0)
        for phi, value in zip(PHIS, printed, strict=True):
            observed = statistics_at(simulator, auxiliary, phi, 1.0, 0.0, 0.0)
            rows[periods, units, phi] = {
                "table": rmse(table.estimate(observed), phi),
                "paper's bandwidth": rmse(with_the_papers_bandwidth(table, observed), phi),
                "printed": value,
            }
    show("Table 5: RMSE in thousandths, with unit trends", pd.DataFrame(rows).T, 1)


def table_6() -> None:
    rows, auxiliary = {}, aux.Logit(intercept=False)
    for periods, (mean, sd) in TABLE_6.items():
        simulator = pmi.models.logit_panel(100, periods)
        estimates = simulate(simulator, auxiliary, 0, 2, 50_000).estimate(statistics_at(simulator, auxiliary, 1.0))[
            "phi"
        ]
        rows[periods] = {
            "mean": estimates.mean(),
            "mean, printed": mean,
            "RMSE": rmse(estimates, 1) / 1000,
            "RMSE, printed": np.hypot(mean - 1, sd),
        }
    show("Table 6: static logit, from 50,000 draws", pd.DataFrame(rows).T.rename_axis("T"))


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
    start()
    warnings.simplefilter("ignore", pmi.errors.IndirectWarning)  # among 5,000 data sets a few lie at a table's edge
    for number, run in {"2": tables_2_and_4, "5": table_5, "6": table_6, "7": table_7}.items():
        if number in (sys.argv[1:] or "2567"):
            run()
