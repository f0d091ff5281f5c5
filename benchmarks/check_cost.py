"""What the check for a changed function costs on a cheap refit: new data, and then a fit.

python check_cost.py
"""

import logging
import time
import warnings

import numpy as np
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect._blocks import quadratic
from pymc_indirect.likelihoods import GMM, IndirectInference, SimulatedMoments

REFITS = 200
TIMES = np.array([0.2, 0.4, 0.7, 1.0])
RNG = np.random.default_rng(0)


def given_moments():
    def moments(size, speed):
        return size * (1 - np.exp(-speed * TIMES))

    def data():
        return moments(1.0, 1.0) + 0.002 * RNG.standard_normal(4)

    params = pm.Uniform("size", 0.1, 4), pm.Uniform("speed", 0.05, 4)
    return SimulatedMoments("m", moments, *params, observed=data(), covariance=np.full(4, 0.002**2)), data


def indirect_inference():
    simulator = pmi.Simulator(lambda e, theta: e[:, 1:] + theta * e[:, :-1], shocks=201, vectorized=True)

    def data():
        return simulator.simulate(0.4, random_seed=RNG)

    options = {"auxiliary": pmi.auxiliary.AR(3), "covariance_draws": 100, "random_seed": 1}
    return IndirectInference("y", simulator, pm.Uniform("theta", -1, 1), observed=data(), **options), data


def moment_function():
    def moments(y, mean, sd):
        return np.column_stack([y - mean, (y - mean) ** 2 - sd**2, (y - mean) ** 3])

    def data():
        return RNG.normal(1, 2, 2000)

    params = pm.Uniform("mean", -5, 5), pm.Uniform("sd", 0.1, 5)
    return GMM("g", moments, *params, observed=data(), covariance="iid"), data


class Clock:
    """Adds up the processor time of some functions."""

    def __init__(self):
        self.seconds = 0.0

    def timed(self, function):
        def call(*arguments):
            began = time.process_time()
            try:
                return function(*arguments)
            finally:
                self.seconds += time.process_time() - began

        return call


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", pmi.errors.IndirectWarning)
    clock = Clock()
    quadratic.check_functions = clock.timed(quadratic.check_functions)
    quadratic.choose_witnesses = clock.timed(quadratic.choose_witnesses)
    for build in (given_moments, indirect_inference, moment_function):
        with pm.Model():
            block, data = build()
            pmi.fit()
            samples = [data() for _ in range(REFITS)]
            clock.seconds, began = 0.0, time.process_time()
            for sample in samples:
                block.update(observed=sample)
                pmi.fit()
            seconds = time.process_time() - began
        print(
            f"{type(block).__name__}: {1e3 * seconds / REFITS:.1f} ms a refit, of which the checks, with their calls, "
            f"take {1e3 * clock.seconds / REFITS:.2f} ms or {clock.seconds / seconds:.1%}"
        )
