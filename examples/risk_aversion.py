"""Risk aversion from the price of risk, by simulating a model at second order.

Households with Epstein-Zin preferences hold capital. Their risk aversion is separate from their willingness to shift
consumption over time, so it has no effect at all on the first-order solution. At second order it lowers the safe rate
and raises the capital that they keep as a precaution, and the data's means reveal it.
"""

import numpy as np
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

TRUTH = {"aversion": 20.0, "rho": 0.9, "sigma": 0.02}
SERIES = ["output", "safe_rate", "premium"]
PERIODS = 400

economy = pmi.dsge.Model(
    """
    beta = 0.98; alpha = 0.33; delta = 0.05
    # discount = beta*exp(c - c(+1) + (1 - aversion)*(value(+1) - certain))
    value = (1 - beta)*c + beta*certain
    1 = exp((1 - aversion)*(value(+1) - certain))
    1 = discount*(alpha*exp(output(+1) - k) + 1 - delta)
    1 = discount*(1 + safe_rate/100)
    output = z + alpha*k(-1)
    exp(k) = (1 - delta)*exp(k(-1)) + exp(output) - exp(c)
    z = rho*z(-1) + sigma*e
    premium = 100*(alpha*exp(output - k(-1)) - delta) - safe_rate(-1)
    """,
    variables="c k output z value certain safe_rate premium",
    shocks="e",
    steady_state="""
        z = 0; premium = 0; safe_rate = 100*(1/beta - 1)
        k = log(alpha/(1/beta - 1 + delta))/(1 - alpha)
        output = alpha*k; c = log(exp(output) - delta*exp(k)); value = c; certain = c
    """,
)


def statistics(data):
    """Output's volatility and persistence, the mean premium and the mean safe rate, for a batch of data sets."""
    output, safe_rate, premium = np.moveaxis(data, -1, 0)
    growth = np.diff(output, axis=1)
    centred = output - output.mean(axis=1, keepdims=True)
    persistence = (centred[:, 1:] * centred[:, :-1]).mean(axis=1) / centred.var(axis=1)
    return np.column_stack(
        [growth.std(axis=1), persistence, output.mean(axis=1), premium.mean(axis=1), safe_rate.mean(axis=1)]
    )


for aversion in (2.0, TRUTH["aversion"]):
    solution = economy.solve(**TRUTH | {"aversion": aversion})
    means = solution.second_order().mean[["safe_rate", "premium"]].round(4).to_dict()
    print(
        f"Risk aversion {aversion:.0f}: output's variance to first order is "
        f"{solution.autocovariances(0, 'output').item():.6f}, and the means to second order are {means}"
    )

data = economy.solve(**TRUTH).second_order().simulate(PERIODS, SERIES, random_seed=0)
with pm.Model():
    solution = economy.solve(
        aversion=pm.Uniform("aversion", 1, 100),
        rho=pm.Uniform("rho", 0.5, 0.99),
        sigma=pm.Uniform("sigma", 0.005, 0.05),
    )
    IndirectInference(
        "economy",
        solution.second_order().simulator(PERIODS, SERIES),
        *solution.params,
        auxiliary=pmi.auxiliary.Function(statistics, vectorized=True),
        observed=data,
        random_seed=1,
    )
    print(f"\nThe truth is {TRUTH}.\n{pmi.fit().summary()}")
