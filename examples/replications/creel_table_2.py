"""Table 2 of Creel (2009): the RMSE in a dynamic panel. The argument is the number of data sets."""

import pandas as pd
from _creel import PHIS, rmse, simulate, statistics_at, with_the_papers_bandwidth
from _shared import show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux

# RMSE in thousandths at the four values of phi: with the within estimator, and with the naive one.
TABLE_2 = {
    (5, 100): ((58, 64, 69, 57), (50, 45, 45, 36)),
    (5, 200): ((41, 45, 49, 44), (35, 33, 31, 34)),
    (10, 100): ((36, 36, 38, 34), (43, 39, 33, 34)),
    (10, 200): ((25, 26, 27, 26), (31, 28, 24, 33)),
    (20, 100): ((24, 23, 22, 20), (40, 35, 29, 33)),
    (20, 200): ((17, 17, 15, 14), (28, 26, 21, 33)),
}


def table_2() -> None:
    errors, auxiliary = {}, aux.Within() + aux.Pooled(intercept=False)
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
    show("Table 2: RMSE in thousandths, by T, N and phi", pd.DataFrame(errors).T, 1)


if __name__ == "__main__":
    table_2()
