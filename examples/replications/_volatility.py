"""Stochastic volatility through the score of a GARCH model (Frazier and Renault, 2020, section 4.1).

A design is the paper's (alpha, delta, sigma_v). The script's argument is the number of data sets.
"""

import time

import numpy as np
import pandas as pd
import pymc as pm
from _frazier_renault import REPLICATIONS, report
from _shared import QUIET, show

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

NAMES = ["alpha", "delta", "sigma_v"]
DESIGN_ONE = (-0.736, 0.9, 0.363)
DESIGN_TWO = (-0.141, 0.98, 0.0614)


def parameters(design):
    """The simulator's. The paper's alpha is level (1 - persistence)."""
    alpha, delta, sigma = design
    return {"level": alpha / (1 - delta), "persistence": delta, "volatility": sigma}


def constraint_table(design, published):
    """``published`` gives, by sample size, the percent of data sets in which the bound on the ARCH term binds."""
    columns = {}
    for periods in published:
        simulator = pmi.models.stochastic_volatility(periods)
        samples = (simulator.simulate(*parameters(design).values(), random_seed=seed) for seed in range(REPLICATIONS))
        constraints = pd.concat(aux.GARCH().fit(sample).constraints for sample in samples)
        constraints.index = constraints.index.str.replace(r"alpha >= .*", "alpha >= T^-1/2", regex=True)
        columns[periods] = 100 * constraints[["binds", "func_violates"]].groupby(level=0, sort=False).mean()
    show(f"Percent of {REPLICATIONS} data sets, by sample size", pd.concat(columns, axis=1), 1)
    print("Published for the ARCH term:", published)


def in_the_papers_terms(fit):
    level, persistence, volatility = fit.params
    estimate = np.array([level * (1 - persistence), persistence, volatility])
    slope = np.array([[1 - persistence, -level, 0], [0, 1, 0], [0, 0, 1]])
    margin = 1.96 * np.sqrt(np.diag(slope @ fit.cov.to_numpy() @ slope.T))
    return pd.DataFrame({"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}, NAMES)


def estimator(data, seed):
    fit = pmi.fit(starts=1)
    (auxiliary,) = fit.auxiliary
    events = {"indefinite": not auxiliary.concave, "warned": bool(fit.notes)}
    return {"fit": in_the_papers_terms(fit) if fit.converged else fit, **events}


def error_table(design, published):
    """``published`` gives the three RMSEs by sample size."""
    truth = parameters(design)
    for periods, rmse in published.items():
        began = time.perf_counter()
        simulator = pmi.models.stochastic_volatility(periods)
        with pm.Model():
            level = pm.Uniform("level", -9, -5.5)
            persistence = pm.Uniform("persistence", 0.5, 1)
            volatility = pm.Uniform("volatility", 0, 0.8)
            observed = simulator.simulate(*truth.values(), random_seed=0)
            options = {"auxiliary": aux.GARCH(), "form": "score", "covariance_draws": 100, "random_seed": 1}
            IndirectInference("y", simulator, level, persistence, volatility, observed=observed, **options)
            both = truth | dict(zip(NAMES, design, strict=True))
            study = pmi.monte_carlo(both, REPLICATIONS, estimator=estimator, **QUIET)
        report(f"T = {periods}", study, rmse, began)
