"""Nevo's (2000) random-coefficient logit demand for cereal, as NumPy moments in ``GMM``: calls, and accuracy.

One step of GMM with the weights (Z'Z/n)^-1 estimates the 13 nonlinear parameters. The product effects are absorbed, and
the price coefficient is concentrated out. The data and the reference estimates come from pyblp (Conlon and Gortmaker,
2020), which this script needs.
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

        def demeaned(columns):
            return (products[columns] - products.groupby("product_ids")[columns].transform("mean")).to_numpy()

        self.characteristics = by_market(products.assign(constant=1.0), CHARACTERISTICS)
        self.nodes = by_market(agents, [f"nodes{index}" for index in range(len(CHARACTERISTICS))])
        self.demographics = by_market(agents, DEMOGRAPHICS)
        self.consumer_weights = by_market(agents, "weights")
        shares = by_market(products, "shares")
        self.log_shares = np.log(shares)
        self.logit_utilities = self.log_shares - np.log(1 - shares.sum(axis=1, keepdims=True))

        self.product_codes = pd.factorize(products["product_ids"])[0]
        self.prices = demeaned("prices")
        self.instruments = demeaned(list(products.filter(like="demand_instruments")))
        self.weights = np.linalg.inv(self.instruments.T @ self.instruments / len(products))
        fitted_prices = self.instruments @ np.linalg.lstsq(self.instruments, self.prices)[0]
        self.price_projection = fitted_prices / (fitted_prices @ self.prices)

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

    def regress(self, theta):
        """The price coefficient by two-stage least squares, and the unobserved qualities that it leaves."""
        with np.errstate(all="ignore"):
            utilities = self.mean_utilities(theta)
        product_means = np.bincount(self.product_codes, utilities) / np.bincount(self.product_codes)
        utilities = utilities - product_means[self.product_codes]
        price_coefficient = self.price_projection @ utilities
        return price_coefficient, utilities - price_coefficient * self.prices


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

    def moments(instruments, theta):
        began = time.perf_counter()
        rows = demand.regress(theta)[1][:, None] * instruments
        durations.append(time.perf_counter() - began)
        return rows

    with joblib.parallel_config(n_jobs=1), pm.Model(coords={"term": NAMES}):  # workers' calls would go uncounted
        theta = pm.Normal("theta", START, PRIOR_SD, dims="term")
        GMM("demand", moments, theta, observed=demand.instruments, weights=demand.weights, covariance="iid")
        building = len(durations)
        result = pmi.fit()
    print(f"Calls: {len(durations)}, of which {building} for building; {1000 * np.mean(durations):.1f} ms each")
    print(f"Converged: {result.converged}", flush=True)

    peer = fit_with_pyblp(products, agents)
    print(f"Objective: {result.criterion:.4f}; pyblp's is {peer.objective.item():.4f}")
    price_coefficient = demand.regress(result.params.to_numpy())[0]
    print(f"Price coefficient: {price_coefficient:.3f}; pyblp's is {peer.beta.item():.3f}\n")
    table = {
        "estimate": result.params.to_numpy(),
        "pyblp": np.concatenate([np.diag(peer.sigma), peer.pi[IS_FREE]]),
        "std. error": result.std_errors.to_numpy(),
        "pyblp's": np.concatenate([np.diag(peer.sigma_se), peer.pi_se[IS_FREE]]),
    }
    show("The nonlinear parameters", pd.DataFrame(table, index=NAMES), digits=4)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
