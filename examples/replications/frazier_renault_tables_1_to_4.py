"""Tables 1 to 4 of Frazier and Renault (2020): stochastic volatility through the score of a GARCH model.

Each design has one table of errors and one of binding constraints, from the same study. The argument is the number of
data sets.
"""

import time

import numpy as np
import pandas as pd
import pymc as pm
from _frazier_renault import REPLICATIONS, binding, report

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

# RMSE of (alpha, delta, sigma_v), and how often alpha >= T^-1/2 binds, in percent.
VOLATILITY = {
    (-0.736, 0.9, 0.363): {
        2000: (0.1439, 0.0392, 0.0336, 0.6),
        1000: (0.1996, 0.0897, 0.0477, 4.5),
        500: (0.2854, 0.1397, 0.0961, 11.1),
    },
    (-0.141, 0.98, 0.0614): {
        2000: (0.2822, 0.0102, 0.0097, 10.9),
        1000: (0.386, 0.0321, 0.0359, 20.7),
        500: (0.5576, 0.0657, 0.0805, 29.5),
    },
}


def with_intercept(fit: pmi.Fit) -> pd.DataFrame:
    """The paper's alpha is level (1 - persistence)."""
    level, persistence, _ = fit.params
    slope = np.array([[1 - persistence, -level, 0], [0, 1, 0], [0, 0, 1]])
    estimate, margin = (
        np.array([level * (1 - persistence), *fit.params.iloc[1:]]),
        1.96 * np.sqrt(np.diag(slope @ fit.cov.to_numpy() @ slope.T)),
    )
    return pd.DataFrame(
        {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}, ["alpha", "delta", "sigma_v"]
    )


def volatility() -> None:
    for (alpha, delta, sigma), sizes in VOLATILITY.items():
        for periods, printed in sizes.items():
            began, simulator, level = (
                time.perf_counter(),
                pmi.models.stochastic_volatility(periods),
                alpha / (1 - delta),
            )
            with pm.Model():
                params = (
                    pm.Uniform("level", -9, -5.5),
                    pm.Uniform("persistence", 0.5, 1),
                    pm.Uniform("volatility", 0, 0.8),
                )
                observed = simulator.simulate(level, delta, sigma, random_seed=0)
                options = {"form": "score", "covariance_draws": 100, "random_seed": 1}
                IndirectInference("y", simulator, *params, auxiliary=aux.GARCH(), observed=observed, **options)

                def estimator(data, seed):
                    fit = pmi.fit(starts=1)
                    return {"fit": with_intercept(fit) if fit.converged else fit, **binding(fit)}

                truth = {
                    "level": level,
                    "persistence": delta,
                    "volatility": sigma,
                    "alpha": alpha,
                    "delta": delta,
                    "sigma_v": sigma,
                }
                study = pmi.monte_carlo(truth, REPLICATIONS, estimator=estimator, random_seed=1, progressbar=False)
            report(
                f"Volatility, delta = {delta}, T = {periods}; printed: alpha binds in {printed[3]}%",
                study,
                printed[:3],
                began,
            )


if __name__ == "__main__":
    volatility()
