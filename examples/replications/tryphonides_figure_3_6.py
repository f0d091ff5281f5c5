"""An Euler equation imposed on a VAR by tilting, and a rise in risk aversion (Tryphonides, 3.2.1 and 3.7.3)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pandas import DataFrame
from statsmodels.datasets import macrodata

import pymc_indirect as pmi
from pymc_indirect.likelihoods import ETEL, ExponentialTilting

# Quadratic utility restricts the covariance of consumption and the return to k, which has a closed form.
rng = np.random.default_rng(0)
consumption, rate = rng.uniform(0.2, 0.6, 5), rng.uniform(0.9, 1.1, 5)
means, k = np.column_stack([0.9 * consumption, 0.8 * rate]), consumption * (1 / 0.96 - 0.72 * rate)
with pm.Model():
    block = ExponentialTilting(
        "next",
        lambda x, beta: (x[..., 0] - means[:, 0]) * (x[..., 1] - means[:, 1]) - consumption * (1 / beta - 0.72 * rate),
        pm.Uniform("beta", 0.5, 1),
        base=pm.MvNormal.dist(means, np.eye(2)),
        observed=means + rng.standard_normal((5, 2)),
    )
print(block.projection({"beta": 0.96}).assign(closed_form=(np.sqrt(1 + 4 * k**2) - 1) / (2 * k)), end="\n\n")


def euler(growth, gross_return, beta, gamma):
    return 100 * (beta * gross_return * growth**-gamma - 1)


def estimate(logs, title):
    """The base is a log-normal VAR(1) from least squares, with its spread estimated jointly."""
    lagged = np.column_stack([np.ones(len(logs) - 1), logs[:-1]])
    fitted = lagged @ np.linalg.lstsq(lagged, logs[1:], rcond=None)[0]
    observed = DataFrame(np.exp(logs[1:]), columns=["consumption growth", "gross return"])
    with pm.Model():
        beta, gamma, spread = pm.Uniform("beta", 0.95, 1.05), pm.Uniform("gamma", 0, 6), pm.Uniform("spread", 0.7, 1.5)
        block = ExponentialTilting(
            "next",
            lambda x, beta, gamma: {"euler": euler(x[..., 0], x[..., 1], beta, gamma)},
            beta,
            gamma,
            base=pt.exp(pm.MvNormal.dist(fitted, spread**2 * np.cov((logs[1:] - fitted).T))),
            observed=observed,
            draws=600,
        )
        result = pmi.fit(starts=3)
    with pm.Model():
        errors = euler(*observed.to_numpy().T, pm.Uniform("beta", 0.95, 1.05), pm.Uniform("gamma", 0, 6))
        ETEL("euler", errors[:, None] * lagged * [1, 100, 100])
        print(title, result, "ETEL, with the lags as instruments", pmi.fit(), sep="\n\n", end="\n\n")
    higher = {"gamma": round(result.params["gamma"] + 1, 2)}
    for label, changes in {"estimate": None, "risk aversion + 1": higher}.items():
        nodes = block.distribution(result, changes)
        print(f"Next quarter's means, {label}:", (nodes["probability"] @ nodes[observed.columns]).round(4).to_dict())
    return block.plot_counterfactual(result, higher)


# Simulated: expected growth is an AR(1), and the return satisfies the equation with beta = 0.99 and gamma = 2.
growth, returns = np.zeros(301), np.zeros(301)
for t in range(1, 301):
    expected, (u, v) = 0.002 + 0.6 * growth[t - 1], 0.005 * rng.standard_normal(2)
    growth[t], returns[t] = expected + u, -np.log(0.99) + 2 * expected - 5 * 0.005**2 / 2 + v
estimate(np.column_stack([growth, returns])[1:], "Simulated data").savefig("counterfactual_simulated.png")

raw = macrodata.load_pandas().data
real = [
    np.log(raw["realcons"] / raw["pop"]).diff(),
    np.log1p(raw["tbilrate"].shift() / 400) - np.log(raw["cpi"]).diff(),
]
estimate(np.column_stack(real)[1:], "\nUS data, 1959 to 2009").savefig("counterfactual_us.png")
