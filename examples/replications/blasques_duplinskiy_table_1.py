"""Table 1 of Blasques and Duplinskiy (2018): the four limit laws of the penalized estimator.

The argument is the number of data sets.
"""

import numpy as np
import pandas as pd
import pymc as pm
from _autoregression import autoregression
from _shared import QUIET, data_sets, show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

REPLICATIONS = data_sets(1000)


def regimes(periods: int = 1000, rho: float = 0.6, replications: int = 5) -> None:
    """An AR(1) matched on two autocorrelations under identity weights, where A and B have closed forms."""
    simulator, offset = autoregression(periods), 1.5 / np.sqrt(periods)
    # The decay, and the penalty's centre less the truth.
    designs = {"1": (1.0, 0.3), "2": (0.5, 0.3), "3": (0.0, 0.0), "4": (0.0, offset)}
    slope = np.array([1, 2 * rho])
    bartlett = (1 - rho**2) * np.array([[1, 2 * rho], [2 * rho, 1 + 3 * rho**2]])
    a, b = slope @ slope, (1 + 1 / replications) * slope @ bartlett @ slope
    with pm.Model():
        parameter = pm.Uniform("rho", -1, 1)
        options = {"replications": replications, "weights": "identity", "covariance_draws": 300, "random_seed": 1}
        observed = simulator.simulate(rho, random_seed=0)
        IndirectInference("z", simulator, parameter, auxiliary=aux.Autocorrelations(2), observed=observed, **options)
        penalty = pmi.Penalty("pull", pmi.penalties.quadratic(parameter, pm.Data("centre", rho), 3.0))

        def estimator(data, seed):
            results = {}
            for name, (decay, gap) in designs.items():
                penalty.update(decay=decay)
                pm.set_data({"centre": rho + gap})
                fit = pmi.fit(starts=1)
                assert fit.penalty.regime({"rho": rho}) == int(name)
                results[name] = fit
                results[f"{name} corrected"] = fit.wald_test({"rho": rho})
                results[f"{name} uncorrected"] = fit.wald_test({"rho": rho}, correct_bias=False)
            return results

        study = pmi.monte_carlo({"rho": rho}, REPLICATIONS, estimator=estimator, **QUIET)
    rows = {}
    for name, (decay, gap) in designs.items():
        curvature, row = 3.0 * periods**-decay, study.table.loc[name, "rho"]
        scaled = np.sqrt(periods) * row
        rows[name] = {
            "mean": scaled["bias"],
            "mcse": scaled["bias_mcse"],
            "mean, formula": np.sqrt(periods) * curvature * gap / (a + curvature),
            "sd": scaled["sd"],
            "sd mcse": scaled["sd_mcse"],
            "sd, formula": np.sqrt(b) / (a + curvature),
            "corrected test": study.rates["rate"][f"{name} corrected"],
            "uncorrected": study.rates["rate"][f"{name} uncorrected"],
            "failures": row["failures"],
        }
    show(
        f"Table 1: sqrt(T) times the error, and rejections at 5%; T = {periods}",
        pd.DataFrame(rows).T.rename_axis("regime"),
    )


if __name__ == "__main__":
    regimes()
