"""Accuracy and cost of pmi.sample, against quadrature and against a black-box Op with DEMetropolisZ."""

import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import BOUNDS, peak_megabytes, plain_statistics, show, sp500_returns, start, volatility_model
from pytensor.graph import Apply, Op
from scipy.special import expit

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

SEEDS = range(1, 6)
RETURNS = sp500_returns()
SIMULATE = pmi.models.stochastic_volatility(len(RETURNS)).fn


def moments(log_density: np.ndarray, **axes: np.ndarray) -> pd.DataFrame:
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    rows = {}
    for name, values in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True):
        mean = (weights * values).sum()
        rows[name] = {"mean": mean, "sd": np.sqrt((weights * (values - mean) ** 2).sum())}
    return pd.DataFrame(rows).T


def volatility_quadrature(block: IndirectInference) -> pd.DataFrame:
    """On a grid that is even in logit(persistence) and log(volatility). The level only shifts the mean."""
    persistence, volatility = expit(np.linspace(-7, 9, 130)), np.geomspace(0.01, 2, 170)
    level = np.linspace(*BOUNDS["level"], 241)
    shocks, weights = block.get("shocks"), block.weights.to_numpy()
    simulated = [[plain_statistics(SIMULATE(shocks, 0.0, p, v)).mean(axis=0) for v in volatility] for p in persistence]
    g = plain_statistics(RETURNS) - np.array(simulated) - level[:, None, None, None] * np.eye(7)[0]
    cell = np.log(np.outer(persistence * (1 - persistence), volatility))
    log_density = cell - len(RETURNS) / 2 * ((g @ weights) * g).sum(axis=-1)
    return moments(log_density, level=level, persistence=persistence, volatility=volatility)


def two_modes(seed: int) -> tuple[pm.Model, IndirectInference]:
    """An MA(1) whose coefficient may exceed one, so that theta and 1 / theta fit about equally."""
    simulator = pmi.Simulator(lambda e, theta, sigma: sigma * (e[..., 1:] + theta * e[..., :-1]), shocks=1001)
    with pm.Model() as model:
        block = IndirectInference(
            "y",
            simulator,
            pm.Uniform("theta", -4, 4),
            pm.Uniform("sigma", 0, 3),
            auxiliary=pmi.auxiliary.AR(3, intercept=False),
            observed=simulator.simulate(0.5, 1.0, random_seed=0),
            random_seed=seed,
        )
    return model, block


def two_modes_quadrature(block: IndirectInference) -> pd.DataFrame:
    theta, sigma = np.linspace(-4, 4, 1601), np.linspace(0.002, 3, 750)
    auxiliary, shocks = pmi.auxiliary.AR(3, intercept=False), block.get("shocks")
    unit = np.array([np.mean([auxiliary(e[1:] + t * e[:-1]) for e in shocks], axis=0) for t in theta])
    g = block.get("observed") - unit[:, None] * sigma[:, None] ** np.array([0, 0, 0, 2])
    return moments(-block.nobs / 2 * ((g @ block.weights.to_numpy()) * g).sum(axis=-1), theta=theta, sigma=sigma)


def smallest_ess(idata) -> float:
    return min(float(value) for value in az.ess(idata).data_vars.values())


def accuracy(title: str, build, quadrature) -> None:
    rows = []
    for seed in SEEDS:
        model, block = build(seed)
        idata = pmi.sample(1000, chains=2, cores=1, random_seed=seed, progressbar=False, model=model)
        row = {"evaluations": block.binding.simulations, "ESS": smallest_ess(idata)}
        row["per effective draw"] = row["evaluations"] / row["ESS"]
        exact = quadrature(block)
        draws = pd.DataFrame({name: idata.posterior[name].values.ravel() for name in exact.index})
        row["worst mean error / sd"] = ((draws.mean() - exact["mean"]) / exact["sd"]).abs().max()
        row["worst sd error"] = (draws.std() / exact["sd"] - 1).abs().max()
        shown = exact.index[len(exact) // 3]
        rows.append(row | {f"{shown} mean": exact.loc[shown, "mean"], f"{shown} sd": exact.loc[shown, "sd"]})
    show(title, pd.DataFrame(rows, pd.Index(SEEDS, name="seed")))


class LogLikelihood(Op):
    """What a user would write by hand, on the library's own compiled simulator and statistics."""

    def __init__(self, block: IndirectInference) -> None:
        self.shocks, self.weights, self.observed = (block.get(key) for key in ("shocks", "weights", "observed"))
        self.statistics = block.binding.statistics.batch

    def make_node(self, theta):
        return Apply(self, [theta], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        with np.errstate(all="ignore"):
            g = self.observed - self.statistics(SIMULATE(self.shocks, *inputs[0])).mean(axis=0)
            outputs[0][0] = np.asarray(np.nan_to_num(-len(RETURNS) / 2 * g @ self.weights @ g, nan=-np.inf))


def baseline(block: IndirectInference, draws: int, tune: int, seed: int) -> list[float]:
    began = time.perf_counter()
    with pm.Model():
        pm.Potential("fit", LogLikelihood(block)(pt.stack([pm.Uniform(n, *b) for n, b in BOUNDS.items()])))
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": seed}
        idata = pm.sample(draws, tune=tune, chains=2, cores=2, step=pm.DEMetropolisZ(), **options)
    return [time.perf_counter() - began, smallest_ess(idata)]


def speed() -> None:
    """The baseline gets its weights for free, and runs both as long as we do and ten times as long."""
    rows = {}
    for seed in SEEDS:
        began = time.perf_counter()
        model, block = volatility_model(RETURNS, seed)
        built = time.perf_counter()
        idata = pmi.sample(1000, chains=2, random_seed=seed, progressbar=False, model=model)
        done = time.perf_counter()
        rows["pmi.sample, 2,000 draws", seed] = [done - built, smallest_ess(idata)]
        rows["the same with the first step", seed] = [done - began, smallest_ess(idata)]
        rows["DEMetropolisZ, 2,000 draws", seed] = baseline(block, 1000, 1000, seed)
        rows["DEMetropolisZ, 20,000 draws", seed] = baseline(block, 10_000, 2000, seed)
    table = pd.DataFrame(rows, ["seconds", "ESS"]).T.groupby(level=0, sort=False).mean()
    table["ESS a second"] = table["ESS"] / table["seconds"]
    table["our speed-up"] = table["ESS a second"].iloc[0] / table["ESS a second"]
    show("Effective draws a second, means over the seeds", table, 1)


if __name__ == "__main__":
    start()
    pmi.sample(1000, chains=2, progressbar=False, model=volatility_model(RETURNS, 0)[0])
    print(f"Peak memory after one block and one call: {peak_megabytes():.0f} MB\n")
    warnings.filterwarnings("ignore", "Numba will use object mode")
    baseline(volatility_model(RETURNS, 0)[1], 10, 10, 0)  # both sides start with warm caches
    speed()
    accuracy("Stochastic volatility", lambda seed: volatility_model(RETURNS, seed), volatility_quadrature)
    accuracy("Two modes", two_modes, two_modes_quadrature)
