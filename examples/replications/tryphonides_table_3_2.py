"""The growth model from its Euler equation alone, beside its full likelihood (Tryphonides, 3.5.3).

Consumption, hours and capital are measured with error. Two things differ from the thesis, whose moment those errors
would violate. The equation is taken in logs, which is exact here and leaves the errors with mean zero. And every
mismeasured series is part of x, so the projection conditions on the exogenous processes only.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import ExponentialTilting, StateSpace

BETA, ERROR = 0.96, 0.5
solved = pmi.dsge.Model(
    """
    y = a + theta*k + (1 - theta)*h
    c = log(1 - beta*theta) + y
    h = log((1 - theta)/(0.5*(1 - beta*theta))) + i
    k = log(beta*theta) + y(-1)
    a = 0.9*a(-1) + e_a
    i = 0.9*i(-1) + e_i
    """,
    variables="y c h k a i",
    shocks="e_a e_i",
)
data = solved.solve(beta=BETA, theta=0.3).simulate(200, ["a", "i", "c", "h", "k"], random_seed=0)
data[["c", "h", "k"]] += ERROR * np.random.default_rng(1).standard_normal((200, 3))

now, before = data[1:].reset_index(drop=True), data[:-1].reset_index(drop=True)
observed = now[["c", "h", "k"]].assign(earlier_c=before["c"])
exogenous = np.column_stack([np.ones(len(now)), now[["a", "i"]], before[["a", "i"]]])
fitted = exogenous @ np.linalg.lstsq(exogenous, observed, rcond=None)[0]


def euler(x, theta):
    c, h, k, earlier_c = (x[..., j] for j in range(4))
    return pm.math.log(BETA * theta) + earlier_c - c + now["a"].to_numpy() + (1 - theta) * (h - k)


with pm.Model():
    theta, spread = pm.Uniform("theta", 0.05, 0.7), pm.Uniform("spread", 0.7, 1.5)
    base = pm.MvNormal.dist(fitted, spread**2 * np.cov((observed - fitted).T))
    # Neighbouring rows share an error, hence HAC.
    ExponentialTilting("economy", euler, theta, base=base, observed=observed, covariance="hac", random_seed=0)
    tilted = pmi.fit(starts=2)

with pm.Model():
    solution = solved.solve(beta=BETA, theta=pm.Uniform("theta", 0.05, 0.7))
    StateSpace("economy", solution, observed=data, measurement_error=dict.fromkeys("chk", ERROR))
    full = pmi.fit()

rows = {
    k: [fit.params["theta"], *fit.conf_int().loc["theta"]] for k, fit in {"tilting": tilted, "likelihood": full}.items()
}
rows |= {"thesis, tilting": [0.35, 0.19, 0.49], "thesis, likelihood": [0.3173, 0.10, 0.49]}
print("theta = 0.3", pd.DataFrame(rows, ["estimate", "lower", "upper"]).T.round(3), sep="\n")
