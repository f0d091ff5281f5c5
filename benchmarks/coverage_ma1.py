"""Coverage of pmi.fit's 95% intervals for an MA(1) matched through an AR(3), with one and ten replications."""

import pandas as pd
import pymc as pm
from common import show, start

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

TRUTH = {"theta": 0.5, "sigma": 1.0}
PERIODS = 1000


def study(replications: int) -> pmi.MonteCarlo:
    simulator = pmi.Simulator(
        lambda e, theta, sigma: sigma * (e[:, 1:] + theta * e[:, :-1]), shocks=PERIODS + 1, vectorized=True
    )
    with pm.Model():
        IndirectInference(
            "y",
            simulator,
            pm.Uniform("theta", -1, 1),
            pm.HalfNormal("sigma", 2),
            auxiliary=pmi.auxiliary.AR(3, intercept=False),
            observed=simulator.simulate(*TRUTH.values(), random_seed=0),
            replications=replications,
            random_seed=1,
        )
        return pmi.monte_carlo(TRUTH, 1000, random_seed=1, progressbar=False)


if __name__ == "__main__":
    start()
    studies = {f"S = {replications}": study(replications) for replications in (1, 10)}
    show(f"T = {PERIODS}, 1,000 data sets", pd.concat({name: s.table for name, s in studies.items()}))
    show("Rejections at 5%", pd.concat({name: s.rates for name, s in studies.items()}))
