"""Table 5 of Frazier and Renault (2020): alpha-stable data. The argument is the number of data sets."""

import time

import pymc as pm
from _frazier_renault import REPLICATIONS, fit_and_binding, report

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

STABLE = {
    (1.9, 500): (0.0819, 0.0003, 0.0295),
    (1.9, 1000): (0.0611, 0.0003, 0.021),
    (1.95, 500): (0.0646, 0.0003, 0.0272),
    (1.95, 1000): (0.0474, 0.0003, 0.0195),
}


def stable() -> None:
    for (alpha, periods), printed in STABLE.items():
        began, simulator = time.perf_counter(), pmi.models.alpha_stable(periods)
        with pm.Model():
            params = pm.Uniform("alpha", 1.2, 2), pm.Uniform("skew", -1, 1), pm.Uniform("scale", 0.2, 1)
            observed = simulator.simulate(1.7, 0.0, 0.5, random_seed=1)  # only to build the block
            options = {"form": "score", "replications": 5, "covariance_draws": 100, "random_seed": 1}
            IndirectInference("y", simulator, *params, auxiliary=aux.SkewedT(), observed=observed, **options)
            truth = {"alpha": alpha, "skew": 0.0, "scale": 0.5}
            study = pmi.monte_carlo(truth, REPLICATIONS, estimator=fit_and_binding, random_seed=1, progressbar=False)
        report(f"Alpha-stable, alpha = {alpha}, T = {periods}; printed: nu binds in 100%", study, printed, began)


if __name__ == "__main__":
    stable()
