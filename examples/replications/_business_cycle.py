"""Indirect inference with and without a penalty on a real business cycle model (Blasques and Duplinskiy, 2018, 4.1).

Only alpha times beta is well determined, so the plain estimator often puts the discount factor above one. The script's
argument is the number of data sets.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from _shared import QUIET, data_sets, save, show

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

PERIODS = 250
TRUTH = {"alpha": 0.33, "beta": 0.99, "rho": 0.95}
SIGMA = 0.0104
STRENGTHS = {"II": 0.0, "PenII": 0.01}
MOST_PERSISTENT = 0.999
"""Nearer to one, technology's stationary variance is so large that simulated levels overflow."""


def statistics(data):
    """Variances relative to output's, and correlations, for a batch of data sets."""
    output, consumption, capital = np.moveaxis(data - data.mean(axis=1, keepdims=True), -1, 0)
    products = [consumption**2, capital**2, *(output[:, lag:] * output[:, :-lag] for lag in (1, 2, 3))]
    return np.column_stack([product.mean(axis=1) for product in products]) / output.var(axis=1)[:, None]


def fit_at(penalty, strength, data, seed):
    penalty.update(strength=strength)
    return pmi.fit(starts=1)


def compare(data=None):
    """``data`` makes a data set from a generator. By default the estimated model does."""
    simulator = pmi.models.real_business_cycle(PERIODS)
    with pm.Model():
        alpha = pm.Uniform("alpha", 0.05, 0.65)
        beta = pm.Uniform("beta", 0.5, 1.5)
        rho = pm.Uniform("rho", 0.7, MOST_PERSISTENT)
        auxiliary = pmi.auxiliary.Function(statistics, vectorized=True)
        observed = simulator.simulate(*TRUTH.values(), SIGMA, random_seed=0)
        options = {"weights": "identity", "covariance_draws": 200, "random_seed": 1}
        IndirectInference(
            "economy", simulator, alpha, beta, rho, SIGMA, auxiliary=auxiliary, observed=observed, **options
        )
        terms = {"alpha": pmi.penalties.quadratic(alpha, 0.33), "beta": pmi.penalties.barrier(beta, 0.9785, upper=1)}
        penalty = pmi.Penalty("beliefs", terms, strength=STRENGTHS["PenII"])
        estimators = {label: partial(fit_at, penalty, strength) for label, strength in STRENGTHS.items()}
        study = pmi.monte_carlo(TRUTH, data_sets(200), estimator=estimators, data=data, **QUIET)

    estimates = study.results["estimate"].unstack(["estimator", "parameter"])
    show(f"Over {study.replications} data sets", study.table[["truth", "bias", "rmse", "failures"]], 4)
    print("Share of estimates with beta >= 1:", (estimates.xs("beta", axis=1, level=1) >= 1).mean().to_dict())
    save(histograms(estimates))


def histograms(estimates):
    figure, panels = plt.subplots(1, len(TRUTH), figsize=(10, 3), layout="constrained")
    for axes, name in zip(panels, TRUTH, strict=True):
        bins = np.histogram_bin_edges(estimates["II", name].dropna(), 30)
        for label in STRENGTHS:
            axes.hist(estimates[label, name], bins, alpha=0.6, label=label)
        axes.axvline(TRUTH[name], color="black")
        axes.set_xlabel(name)
    panels[0].legend()
    return figure
