"""Nevo's (2000) random-coefficient logit demand for cereal, as NumPy moments in ``GMM``: calls, and accuracy.

One step of GMM with the weights (Z'Z/n)^-1 estimates 13 nonlinear parameters and 25 linear ones: the coefficient of the
price, and the products' effects. The data and the reference estimates come from pyblp (Conlon and Gortmaker, 2020),
which this script needs.
"""

import time

import joblib
import numpy as np
import pandas as pd
import pyblp
import pymc as pm
from common import show, start
from threadpoolctl import threadpool_limits

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM

CHARACTERISTICS = ["constant", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]

# Nevo's starting values. Pi has a row for each characteristic and a column for each demographic; its zeros stay zero.
SIGMA_START = np.array([0.3302, 2.4526, 0.0163, 0.2441])
PI_START = np.array(
    [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.2650, 0, -0.8091, 0]]
)
IS_FREE = PI_START != 0
START = np.concatenate([SIGMA_START, PI_START[IS_FREE]])
NAMES = [f"sd of {name}" for name in CHARACTERISTICS] + [
    f"{CHARACTERISTICS[row]} x {DEMOGRAPHICS[column]}" for row, column in np.argwhere(IS_FREE)
]
# The optimum is within two of these of the start. The price's terms in income and its square are far from theirs.
PRIOR_SD = np.array([0.5, 2, 0.05, 0.5, 3, 1, 300, 15, 5, 0.2, 0.05, 1, 1])

INVERSION_TOLERANCE = 1e-13
"""On the largest error in a log share."""
MOST_ITERATIONS = 200
LONGEST_STEP = 3.0
"""In mean utility. Far from the solution a full Newton step can overshoot."""


class Demand:
    """The data by market, with the axes market, product and consumer."""

    def __init__(self, products, agents):
        markets = products["market_ids"].nunique()

        def by_market(table, columns):
            values = table[columns].to_numpy(float)
            return values.reshape(markets, -1, *values.shape[1:])

        self.characteristics = by_market(products.assign(constant=1.0), CHARACTERISTICS)
        self.nodes = by_market(agents, [f"nodes{index}" for index in range(len(CHARACTERISTICS))])
        self.demographics = by_market(agents, DEMOGRAPHICS)
        self.consumer_weights = by_market(agents, "weights")
        shares = by_market(products, "shares")
        self.log_shares = np.log(shares)
        self.logit_utilities = self.log_shares - np.log(1 - shares.sum(axis=1, keepdims=True))

        brands = pd.get_dummies(products["product_ids"], dtype=float)
        self.regressors = pd.concat([products["prices"], brands], axis=1)
        self.instruments = np.column_stack([products.filter(like="demand_instruments"), brands])
        self.weights = np.linalg.inv(self.instruments.T @ self.instruments / len(products))

    def mean_utilities(self, theta):
        """Inverts the shares by Newton's method, in all unfinished markets at once. It returns NaN if that fails.

        A step that does not reduce a market's error is replaced by one of Berry's contraction, and the next is shorter.
        Each call starts afresh, so that the result depends on the parameters alone.
        """
        sigma, interactions = theta[: len(SIGMA_START)], np.zeros(PI_START.shape)
        interactions[IS_FREE] = theta[len(SIGMA_START) :]
        tastes = self.nodes * sigma + self.demographics @ interactions.T
        deviations = self.characteristics @ tastes.swapaxes(1, 2)
        # Each consumer's utilities are shifted so that their exponentials cannot overflow.
        shifts = np.maximum(deviations.max(axis=1, keepdims=True), 0)
        inside, outside = np.exp(deviations - shifts), np.exp(-shifts)
        identity = np.eye(self.log_shares.shape[1])

        def predict(utilities, markets):
            """The choice probabilities, and the errors in the log shares."""
            attraction = np.exp(utilities)[..., None] * inside[markets]
            probabilities = attraction / (outside[markets] + attraction.sum(axis=1, keepdims=True))
            shares = (probabilities @ self.consumer_weights[markets, :, None])[..., 0]
            return probabilities, self.log_shares[markets] - np.log(shares)

        markets = np.arange(len(self.log_shares))
        utilities = self.logit_utilities + predict(self.logit_utilities, markets)[1]
        probabilities, errors = predict(utilities, markets)
        reach = np.full(len(markets), LONGEST_STEP)
        for _ in range(MOST_ITERATIONS):
            if not np.isfinite(errors).all():
                break
            is_open = np.abs(errors).max(axis=1) > INVERSION_TOLERANCE
            if not is_open.any():
                return utilities.ravel()
            markets, probabilities, errors = markets[is_open], probabilities[is_open], errors[is_open]
            buyers = probabilities * self.consumer_weights[markets, None, :]
            slopes = identity - buyers @ probabilities.swapaxes(1, 2) / buyers.sum(axis=2, keepdims=True)
            try:
                steps = np.linalg.solve(slopes, errors[..., None])[..., 0]
            except np.linalg.LinAlgError:
                break
            steps *= np.minimum(1, reach[markets] / np.abs(steps).max(axis=1))[:, None]
            probabilities, new_errors = predict(utilities[markets] + steps, markets)
            is_worse = ~(np.linalg.norm(new_errors, axis=1) < np.linalg.norm(errors, axis=1))
            reach[markets] = np.where(is_worse, reach[markets] / 4, np.minimum(2 * reach[markets], LONGEST_STEP))
            utilities[markets] += np.where(is_worse[:, None], errors, steps)
            if is_worse.any():
                probabilities, new_errors = predict(utilities[markets], markets)
            errors = new_errors
        return np.full(self.log_shares.size, np.nan)


def fit_with_pyblp(products, agents):
    pyblp.options.verbose = False
    formulations = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation("1 + prices + sugar + mushy"),
    )
    problem = pyblp.Problem(formulations, products, pyblp.Formulation("0 + " + " + ".join(DEMOGRAPHICS)), agents)
    optimization = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    return problem.solve(np.diag(SIGMA_START), PI_START, optimization=optimization, method="1s")


def main():
    start()
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION).sort_values("market_ids", kind="stable")
    agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION).sort_values("market_ids", kind="stable")
    demand = Demand(products, agents)
    durations = []

    def moments(instruments, theta, beta):
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            qualities = demand.mean_utilities(theta) - demand.regressors.to_numpy() @ beta
        durations.append(time.perf_counter() - began)
        return qualities[:, None] * instruments

    coords = {"term": NAMES, "regressor": demand.regressors.columns}
    with joblib.parallel_config(n_jobs=1), pm.Model(coords=coords):  # workers' calls would go uncounted
        theta, beta = pm.Normal("theta", START, PRIOR_SD, dims="term"), pm.Normal("beta", 0, 100, dims="regressor")
        GMM("demand", moments, theta, beta, observed=demand.instruments, weights=demand.weights, covariance="iid")
        building = len(durations)
        result = pmi.fit()
    print(f"Calls: {len(durations)}, of which {building} for building; {1000 * np.mean(durations):.1f} ms each")
    print(f"Converged: {result.converged}; {result.details['Search']}", flush=True)

    peer = fit_with_pyblp(products, agents)
    print(f"Objective: {result.criterion:.4f}; pyblp's is {peer.objective.item():.4f}")
    shown = result.params.index[: len(NAMES) + 1]
    table = {
        "estimate": result.params[shown],
        "pyblp": np.concatenate([np.diag(peer.sigma), peer.pi[IS_FREE], peer.beta.ravel()]),
        "std. error": result.std_errors[shown],
        "pyblp's": np.concatenate([np.diag(peer.sigma_se), peer.pi_se[IS_FREE], peer.beta_se.ravel()]),
    }
    show("The nonlinear parameters, and the coefficient of the price", pd.DataFrame(table), digits=4)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
