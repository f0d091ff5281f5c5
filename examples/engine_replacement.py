"""When to replace an engine: a discrete choice by projection, beside its nested fixed-point likelihood.

This is a small version of Rust's (1987) model, estimated as Tryphonides (2016, section 3.7.5) suggests. The base is a
guess at the chance of replacing at each mileage. Under that guess the value function solves a linear system (Hotz and
Miller, 1993), and the projection tilts the base to the best response. The fitted chances then become the next base.
When they stop changing, Bellman's equation holds, and the estimate is that of maximum likelihood (Aguirregabiria and
Mira, 2002). The dynamic programme is never solved along the way.
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special

import pymc_indirect as pmi
from pymc_indirect.likelihoods import ExponentialTilting

TRUTH = {"replacement": 4.0, "upkeep": 0.3}
STATES = 12
DISCOUNT = 0.95
WEAR = (0.3, 0.5, 0.2)
"""The chances that the mileage rises by 0, 1 or 2."""

MONTHS = 3000
SETTLED = 1e-7

mileage = np.arange(STATES)
keep = sum(chance * np.eye(STATES)[np.minimum(mileage + step, STATES - 1)] for step, chance in enumerate(WEAR))
renew = np.tile(keep[0], (STATES, 1))


def solved_chances(replacement, upkeep):
    """Of replacing, from the fixed point of Bellman's equation under extreme-value taste shocks."""
    value = np.zeros(STATES)
    for _ in range(600):
        keeping, replacing = DISCOUNT * keep @ value - upkeep * mileage, DISCOUNT * renew @ value - replacement
        value = np.logaddexp(keeping, replacing)
    return special.expit(replacing - keeping)


def best_response(chances):
    """The log odds of replacing, if later choices follow ``chances``: its slopes in both costs, and its constant."""
    transition = chances[:, None] * renew + (1 - chances[:, None]) * keep
    flows = np.column_stack([-chances, -(1 - chances) * mileage, special.entr(chances) + special.entr(1 - chances)])
    values = np.linalg.solve(np.eye(STATES) - DISCOUNT * transition, flows)
    today = np.column_stack([-np.ones(STATES), mileage, np.zeros(STATES)])
    return today + DISCOUNT * (renew - keep) @ values


rng = np.random.default_rng(0)
true_chances = solved_chances(**TRUTH)
states, replaced = np.zeros(MONTHS, dtype=int), np.zeros(MONTHS)
for month in range(MONTHS):
    replaced[month] = rng.random() < true_chances[states[month]]
    if month + 1 < MONTHS:
        states[month + 1] = rng.choice(STATES, p=(renew if replaced[month] else keep)[states[month]])

chances = np.full(STATES, replaced.mean())
with pm.Model():
    replacement, upkeep = pm.Uniform("replacement", 0, 10), pm.Uniform("upkeep", 0, 1)
    base, terms = pm.Data("base", chances[states]), pm.Data("terms", best_response(chances)[states])
    optimal = pm.math.sigmoid(terms[:, 0] * replacement + terms[:, 1] * upkeep + terms[:, 2])
    ExponentialTilting(
        "choices", lambda d, chance: d - chance, optimal, base=pm.Bernoulli.dist(base), observed=replaced
    )
    for number in range(1, 20):
        result = pmi.fit(starts=1)
        previous, chances = chances, special.expit(best_response(chances) @ [*result.params, 1.0])
        print(f"Projection {number}: {result.params.round(5).to_dict()}")
        if np.abs(chances - previous).max() < SETTLED:
            break
        pm.set_data({"base": chances[states], "terms": best_response(chances)[states]})


def minus_log_likelihood(params):
    chance = solved_chances(*params)[states]
    return -np.log(np.where(replaced, chance, 1 - chance)).sum()


nested = optimize.minimize(
    minus_log_likelihood, [2.0, 0.1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}
)
table = pd.DataFrame({"truth": TRUTH, "projection": result.params, "its error": result.std_errors})
print(table.assign(**{"nested fixed point": nested.x}).round(5))
print(f"Log likelihoods: {-result.criterion / 2:.5f} and {-nested.fun:.5f}")
