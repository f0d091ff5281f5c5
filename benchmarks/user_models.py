"""Three models that the package does not ship, written as a user would. Arguments pick some by name."""

import sys
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import best_time, show, start

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference


def commuting():
    """A multinomial probit with a random price coefficient, matched through linear probability models."""
    people, rng = 2000, np.random.default_rng(0)
    prices = rng.uniform(0, 3, (people, 3))
    design = np.column_stack([np.ones(people), prices, prices**2])
    projection = np.linalg.pinv(design)

    def choose(shocks, constants, price, spread):
        utility = np.r_[0, constants] + (price + spread * shocks[:, 3:]) * prices + shocks[:, :3]
        return utility.argmax(axis=1)

    def shares(choices):
        return {"bus": projection @ (choices == 1), "train": projection @ (choices == 2)}

    simulator, truth = pmi.Simulator(choose, shocks=(people, 4)), [[0.5, -0.3], -1.2, 0.8]
    params = [pm.Normal("constants", 0, 2, dims="mode"), pm.Normal("price", 0, 2), pm.HalfNormal("spread", 1.5)]
    observed = simulator.simulate(*truth, random_seed=1)
    IndirectInference("choices", simulator, *params, auxiliary=shares, observed=observed, random_seed=2)
    return np.hstack(truth)


def queue():
    """An M/G/1 queue with uniform service, of which only the times between departures are seen."""

    def departures(rng, least, extra, rate):
        arrivals, services = rng.exponential(1 / rate, 500).cumsum(), rng.uniform(least, least + extra, 500)
        times, last = [], 0.0
        for arrival, service in zip(arrivals, services, strict=True):
            last = max(arrival, last) + service
            times.append(last)
        return np.diff(times, prepend=0)

    simulator, truth = pmi.Simulator(departures), [1.0, 4.0, 0.2]
    params = [pm.Uniform("least", 0, 10), pm.Uniform("extra", 0, 10), pm.Uniform("rate", 0.01, 1 / 3)]
    statistics = pmi.auxiliary.Transform(np.log, pmi.auxiliary.Quantiles([0.05, 0.25, 0.5, 0.75, 0.9])) + np.mean
    observed = simulator.simulate(*truth, random_seed=1)
    IndirectInference("gaps", simulator, *params, auxiliary=statistics, observed=observed, random_seed=2)
    return truth


def predators():
    """Noisy counts of a predator and its prey: ten parameters, and a Python loop of about 10 ms."""

    def populations(shocks, growth, crowding, attack, death, feeding, rivalry, noise, error):
        state, path = np.zeros(2), []
        for shock in shocks[:, :2]:
            for _ in range(2):
                prey, predators = np.exp(state)
                change = [growth - crowding * prey - attack * predators, feeding * prey - death - rivalry * predators]
                state = np.clip(state + np.array(change) / 2 + noise * shock / 2, -20, 5)
            path.append(state)
        return pd.DataFrame((path + error * shocks[:, 2:])[50:], columns=["prey", "predators"])

    simulator = pmi.Simulator(populations, shocks=(550, 4))
    truth = [0.8, 0.4, 0.4, 0.3, 0.5, 0.2, [0.2, 0.15], [0.1, 0.1]]
    rates = [pm.Uniform(name, 0, 1.5) for name in ("growth", "crowding", "attack", "death", "feeding", "rivalry")]
    sds = [pm.HalfNormal(name, 0.3, dims="species") for name in ("noise", "error")]
    observed = simulator.simulate(*truth, random_seed=1)
    print(f"One simulation takes {1e3 * best_time(lambda: simulator.simulate(*truth, random_seed=1)):.1f} ms")
    options = {"auxiliary": pmi.auxiliary.VAR(2), "observed": observed, "replications": 2, "random_seed": 2}
    IndirectInference("counts", simulator, *rates, *sds, **options)
    return np.hstack(truth)


if __name__ == "__main__":
    start()
    for build in (commuting, queue, predators):
        if sys.argv[1:] and build.__name__ not in sys.argv:
            continue
        clock = [time.perf_counter()]
        with pm.Model(coords={"mode": ["bus", "train"], "species": ["prey", "predators"]}):
            steps = [build, pmi.fit, lambda: pmi.sample(random_seed=3, progressbar=False)]
            truth, result, idata = ((step(), clock.append(time.perf_counter()))[0] for step in steps)
            report = pmi.diagnose(idata)
        draws, evaluations = az.summary(idata, round_to=4), idata.posterior.attrs.get("evaluations", np.nan)
        table = pd.concat([result.params, result.std_errors, draws[["mean", "sd", "ess_bulk", "r_hat"]]], axis=1)
        show(f"{build.__name__}: J test {result.j_test}", table.assign(truth=truth))
        print("Seconds to build, fit and sample:", np.diff(clock).round(1))
        print(f"{evaluations} evaluations, {evaluations / draws['ess_bulk'].min():.1f} an effective draw")
        print(*report.warnings, "", sep="\n", flush=True)
