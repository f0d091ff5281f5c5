"""Indirect inference with and without a penalty on a real business cycle model (Blasques and Duplinskiy, 4.1).

Only alpha times beta is well determined, so the plain estimator often puts the discount factor above one. The first
argument is the number of replications. With `misspecified` as the second, the data come from risk aversion 2, solved to
first order, while the estimated model keeps log utility.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

TRUTH = {"alpha": 0.33, "beta": 0.99, "rho": 0.95}
SIGMA = 0.0104
MOST_PERSISTENT = 0.999
"""Nearer to one, technology's stationary variance is so large that simulated levels overflow."""


def statistics(data):
    """Variances relative to output's, and correlations, for a batch of data sets."""
    output, consumption, capital = np.moveaxis(data - data.mean(axis=1, keepdims=True), -1, 0)
    products = [consumption**2, capital**2, *(output[:, lag:] * output[:, :-lag] for lag in (1, 2, 3))]
    return np.column_stack([product.mean(axis=1) for product in products]) / output.var(axis=1)[:, None]


def risk_averse_economy(rng):
    data = crra.solve(**crra.calibration | {"psi": 2.0}).simulate(251, ["y", "c", "k"], random_seed=rng)
    return data.assign(k=data["k"].shift())[1:].to_numpy()


crra, simulator = pmi.models.crra_business_cycle(), pmi.models.real_business_cycle(250)
data = risk_averse_economy if "misspecified" in sys.argv else None
with pm.Model():
    alpha, beta, rho = (
        pm.Uniform("alpha", 0.05, 0.65),
        pm.Uniform("beta", 0.5, 1.5),
        pm.Uniform("rho", 0.7, MOST_PERSISTENT),
    )
    IndirectInference(
        "economy",
        simulator,
        alpha,
        beta,
        rho,
        SIGMA,
        auxiliary=pmi.auxiliary.Function(statistics, vectorized=True),
        observed=simulator.simulate(*TRUTH.values(), SIGMA, random_seed=0),
        weights="identity",
        covariance_draws=200,
        random_seed=1,
    )
    terms = {"alpha": pmi.penalties.quadratic(alpha, 0.33), "beta": pmi.penalties.barrier(beta, 0.9785, upper=1)}
    penalty = pmi.Penalty("beliefs", terms, strength=0.01)
    print(pmi.fit().summary(), end="\n\n")
    pmi.penalty_path(np.geomspace(1e-6, 1, 30)).plot().savefig("rbc_path.png")

    def fit_at(strength):
        def estimator(data, seed):
            penalty.update(strength=strength)
            return pmi.fit(starts=1)

        return estimator

    replications = int(sys.argv[1]) if sys.argv[1:] else 200
    study = pmi.monte_carlo(
        TRUTH, replications, estimator={"II": fit_at(0), "PenII": fit_at(0.01)}, data=data, random_seed=1
    )

estimates = study.results["estimate"].unstack(["estimator", "parameter"])
print(study.table[["truth", "bias", "rmse", "failures"]].round(4))
print("Share of estimates with beta >= 1:", (estimates.xs("beta", axis=1, level=1) >= 1).mean().to_dict())
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for axes, name in zip(panels, TRUTH, strict=True):
    bins = np.histogram_bin_edges(estimates["II", name].dropna(), 30)
    for label in ("II", "PenII"):
        axes.hist(estimates[label, name], bins, alpha=0.6, label=label)
    axes.axvline(TRUTH[name], color="black")
    axes.set_xlabel(name)
panels[0].legend()
figure.savefig("rbc_estimates.png")
