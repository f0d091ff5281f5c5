"""Table 5 of Creel (2009): a dynamic panel with a trend for each unit. The argument is the number of data sets."""

import pandas as pd
from _creel import DRAWS, PHIS, rmse, simulate, statistics_at, with_the_papers_bandwidth
from _shared import show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux

TABLE_5 = {
    (5, 100): (89, 132, 133, 158),
    (5, 200): (61, 85, 117, 118),
    (10, 100): (40, 46, 64, 59),
    (10, 200): (29, 33, 43, 44),
}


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


if __name__ == "__main__":
    table_5()
