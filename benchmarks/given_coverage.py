"""Coverage with a first stage, the size of the test of untargeted statistics, and coverage in the worst case.

python given_coverage.py [data sets]

The environment variable ROWS changes the size of each.
"""

import logging
import os
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pymc as pm
from common import show, start

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance

ROWS = int(os.environ.get("ROWS", 1000))

# Spending is level * exp(elasticity * log income) plus noise. The first stage is the mean of log income.
MEAN, LEVEL, ELASTICITY = 0.5, 2.0, 0.4


def survey(rng):
    log_income = MEAN + rng.standard_normal(ROWS)
    return np.column_stack([log_income, LEVEL * np.exp(ELASTICITY * log_income) + 0.3 * rng.standard_normal(ROWS)])


def spending(mean, level, elasticity):
    """Its mean; the counterfactual is that after a rise in all incomes by a half."""
    return level * np.exp(elasticity * mean + elasticity**2 / 2)


def moments(data, level, elasticity, first):
    """They take the distribution of income from the first stage, so they are sensitive to it."""
    log_income, spent = data.T
    mean = spending(first[0], level, elasticity)
    return {
        "mean": spent - mean,
        "product": spent * log_income - mean * (first[0] + elasticity),
        "residual": spent - level * np.exp(elasticity * log_income),
        "slope": (spent - level * np.exp(elasticity * log_income)) * np.tanh(log_income),
        "spread": (log_income - first[0]) ** 2 - 1,
    }


def simulate(shocks, level, elasticity, first):
    return level * np.exp(elasticity * (first[0] + shocks[..., 0])) + 0.3 * shocks[..., 1]


def statistics(spent):
    centred = spent - spent.mean()
    return {"mean": spent.mean(), "sd": spent.std(), "spread": np.abs(centred).mean(), "curve": np.tanh(centred).mean()}


def second_stage(kind, data, first, sample, seed):
    params = pm.Uniform("level", 0.5, 5), pm.Uniform("elasticity", 0.05, 1), pmi.Given("first", first)
    if kind == "GMM":
        GMM(
            "spending", moments, *params, observed=data, covariance="iid", sample=sample, untargeted=["slope", "spread"]
        )
        return
    simulator = pmi.Simulator(simulate, shocks=(ROWS, 2), vectorized=True)
    options = {"replications": 5, "covariance_draws": 400, "sample": sample, "random_seed": seed, "covariance": "iid"}
    IndirectInference(
        "spending", simulator, *params, auxiliary=statistics, observed=data[:, 1], untargeted=["curve"], **options
    )


def covers(result, truths):
    ends = result.conf_int()
    return {name: ends.loc[name, "lower"] <= truth <= ends.loc[name, "upper"] for name, truth in truths.items()}


def two_stages(seed, kind, is_same):
    rng = np.random.default_rng(seed)
    data = survey(rng)
    with pm.Model():
        GMM("income", [(data if is_same else survey(rng))[:, 0] - pm.Normal("mean")], covariance="iid", sample="first")
        first = pmi.fit()
    with pm.Model():
        second_stage(kind, data, first, "first" if is_same else "second", seed)
        result, calibrated = pmi.fit(), pmi.fit(intervals="calibrated")

    def richer(p):
        return {"counterfactual": spending(p["first[mean]"] + np.log(1.5), p["level"], p["elasticity"])}

    truths = {"level": LEVEL, "elasticity": ELASTICITY}
    counterfactual = {"counterfactual": spending(MEAN + np.log(1.5), LEVEL, ELASTICITY)}
    return {
        **covers(result, truths),
        **covers(result.derive(richer), counterfactual),
        "level, calibrated": covers(calibrated, truths)["level"],
        "J rejects": result.j_test.pvalue < 0.05,
        "untargeted rejects": result.untargeted_test.pvalue < 0.05,
    }


def worst_case(seed):
    """All four errors are one, which is least favourable for an estimate that rises with each statistic."""
    errors = np.array([0.02, 0.03, 0.05, 0.08])
    observed = 1 + errors * np.random.default_rng(seed).standard_normal()
    found = {}
    for name, covariance in {"worst case": pmi.covariance.WorstCase(errors**2), "as if independent": errors**2}.items():
        with pm.Model():
            block = MinimumDistance(
                "m", pm.Uniform("b", 0, 2) ** np.arange(1, 5), observed=observed, covariance=covariance, nobs=100
            )
            result = pmi.fit()
            found[name] = covers(result, {"b": 1.0})["b"]
            if name == "worst case":
                found["its J rejects"] = result.j_test.pvalue < 0.05
                block.update(weights=result.worst_case_weights("b"))
                found["best weights"] = covers(pmi.fit(), {"b": 1.0})["b"]
    return found


def quietly(function, *arguments):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


def percentages(count, function, *arguments):
    records = joblib.Parallel(-1)(joblib.delayed(quietly)(function, seed, *arguments) for seed in range(1, count + 1))
    return 100 * pd.DataFrame(records).mean()


if __name__ == "__main__":
    start()
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    rows = {
        (kind, "same sample" if is_same else "another sample"): percentages(count, two_stages, kind, is_same)
        for kind in ("GMM", "indirect inference")
        for is_same in (False, True)
    }
    show(f"Percent of {count} data sets", pd.DataFrame(rows).T, 1)
    show("Under the least favourable correlation", percentages(count, worst_case).to_frame("percent"), 1)
