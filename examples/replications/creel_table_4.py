"""Table 4 of Creel (2009): the coverage of intervals in a dynamic panel. The argument is the number of data sets."""

import pandas as pd
from _creel import PHIS, simulate, statistics_at
from _shared import show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux

# Coverage in percent of 90%, 95% and 99% intervals.
TABLE_4 = {
    (5, 100): ((89.7, 90.4, 90.4, 94.3), (94.5, 94.9, 95.3, 97.4), (99.0, 98.8, 98.9, 99.3)),
    (5, 200): ((89.6, 89.5, 90.6, 91.4), (94.8, 94.5, 94.7, 96.5), (98.7, 98.5, 98.9, 99.2)),
    (10, 100): ((89.7, 91.6, 89.3, 91.5), (94.5, 95.5, 95.0, 95.9), (98.7, 98.8, 98.9, 99.1)),
    (10, 200): ((88.6, 88.6, 89.4, 89.3), (94.9, 95.2, 94.2, 94.7), (99.0, 98.9, 98.8, 98.8)),
    (20, 100): ((90.2, 89.7, 89.5, 88.4), (94.7, 95.1, 95.2, 93.8), (98.8, 99.1, 98.9, 98.5)),
    (20, 200): ((89.9, 88.2, 90.3, 90.4), (95.2, 94.4, 95.7, 96.0), (98.6, 98.8, 99.0, 98.8)),
}


def table_4() -> None:
    coverage, auxiliary = {}, aux.Within()
    for (periods, units), printed in TABLE_4.items():
        simulator = pmi.models.dynamic_panel(units, periods)
        table = simulate(simulator, auxiliary, -1, 1)
        for i, phi in enumerate(PHIS):
            observed = statistics_at(simulator, auxiliary, phi)
            row = coverage[periods, units, phi] = {}
            for prob, theirs in zip((90, 95, 99), printed, strict=True):
                ends = table.interval(observed, prob / 100)
                row[f"{prob}%"] = 100 * ((ends["lower"] <= phi) & (phi <= ends["upper"])).mean()
                row[f"{prob}%, printed"] = theirs[i]
    show("Table 4: coverage, by T, N and phi", pd.DataFrame(coverage).T, 1)


if __name__ == "__main__":
    table_4()
