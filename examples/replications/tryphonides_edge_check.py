"""NUTS beside a long Metropolis run, where surveys push the policy rule to the edge of determinacy.

The model is that of Tryphonides (2016, chapter 4). _policy_rule.py describes the arguments.
"""

import time

import arviz as az
import numpy as np
import pandas as pd
from _policy_rule import SURVEYS, build
from _shared import QUIET, show

import pymc_indirect as pmi

DRAWS = {"nuts": 2000, "metropolis": 1500}
"""For each chain. Metropolis keeps one step in fifty."""

model = build(SURVEYS)
tables = {}
for method, draws in DRAWS.items():
    began = time.perf_counter()
    idata = pmi.sample(draws, chains=2, method=method, model=model, **QUIET)
    table = tables[method] = az.summary(idata, round_to=6)
    events = {
        name: int(idata.sample_stats[name].sum()) for name in ("hit_wall", "diverging") if name in idata.sample_stats
    }
    print(
        f"{method}: {time.perf_counter() - began:.0f} s; least effective sizes {table['ess_bulk'].min():.0f} and, "
        f"in the tails, {table['ess_tail'].min():.0f}; R-hat up to {table['r_hat'].max():.4f}; {events}",
        flush=True,
    )

nuts, metropolis = tables.values()
gap = nuts["mean"] - metropolis["mean"]
columns = {
    "gap in sds": gap / nuts["sd"],
    "gap in Monte Carlo errors": gap / np.hypot(nuts["mcse_mean"], metropolis["mcse_mean"]),
    "ratio of sds": nuts["sd"] / metropolis["sd"],
}
show("NUTS less Metropolis", pd.DataFrame(columns), 2)
