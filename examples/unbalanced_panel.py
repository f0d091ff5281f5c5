"""Remove the within estimator's bias in an unbalanced panel: 140 UK firms, 1976-1984.

Pass the path of a CSV file with the columns firm, year, emp and wage: the EmplUK data of Arellano and Bond (1991),
which R's plm package ships.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_indirect as pmi

if len(sys.argv) != 2:
    sys.exit(__doc__)
logs = np.log(pd.read_csv(sys.argv[1]).set_index(["firm", "year"]).sort_index()[["wage", "emp"]])
logs -= logs.groupby("year").transform("mean")  # common year effects

for column, trend in [("wage", False), ("emp", False), ("emp", True)]:
    observed, within = logs[column], pmi.auxiliary.Within(trend=trend)
    with pm.Model():
        # The within estimator does not depend on the scale of the noise or of the effects.
        simulator, persistence = pmi.models.dynamic_panel(observed.index, trend=trend), pm.Uniform("persistence", -1, 1)
        table = pmi.ReferenceTable.simulate(
            simulator, persistence, auxiliary=within, draws=50_000, like=observed, random_seed=1, progressbar=False
        )
    with warnings.catch_warnings(record=True) as caught:
        estimate, (lower, upper) = table.estimate(observed).item(), table.interval(observed).iloc[0]
    title = f"log {column}{', firm trends' * trend}"
    print(f"{title}: within {within(observed).item():.3f}, corrected {estimate:.3f} [{lower:.3f}, {upper:.3f}]")
    if caught:
        print(" ", caught[0].message)
