"""What a path of 50 strengths of a penalty costs, beside one fit."""

import time

import numpy as np
import pymc as pm
from common import start

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference


def path() -> None:
    simulator = pmi.models.real_business_cycle(250)
    with pm.Model():
        params = pm.Uniform("alpha", 0, 0.7), pm.Uniform("beta", 0.5, 1.4), pm.Uniform("rho", 0.7, 1)
        auxiliary = aux.Moments(1, columns=[0, 1]) + aux.Autocorrelations(3, columns=0)
        observed = simulator.simulate(0.33, 0.99, 0.95, 0.0104, random_seed=0)
        IndirectInference(
            "rbc", simulator, *params, 0.0104, auxiliary=auxiliary, observed=observed, weights="identity", random_seed=1
        )
        pmi.Penalty("pull", pmi.penalties.quadratic(params[:2], [0.3, 0.97]), strength=0.01)
        seconds = {}
        for name, call in {"cold fit": pmi.fit, "path": lambda: pmi.penalty_path(np.geomspace(1e-5, 10, 50))}.items():
            call()
            began = time.perf_counter()
            call()
            seconds[name] = time.perf_counter() - began
    ratio = seconds["path"] / seconds["cold fit"]
    print(f"A path of 50 strengths takes {seconds['path']:.2f} s, {ratio:.1f} times a cold fit.")


if __name__ == "__main__":
    start()
    path()
