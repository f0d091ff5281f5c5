"""Table 6 of Creel (2009): a static logit panel. The argument is the number of data sets."""

import numpy as np
import pandas as pd
from _creel import rmse, simulate, statistics_at
from _shared import show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux

TABLE_6 = {5: (1.013, 0.137), 10: (1.008, 0.095), 20: (1.005, 0.067), 100: (1.002, 0.035)}  # mean and sd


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


if __name__ == "__main__":
    table_6()
