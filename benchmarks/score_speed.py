"""One evaluation of the GARCH-score criterion for stochastic volatility, against a plain numba loop over paths."""

import timeit

import numba
import numpy as np
import pymc as pm
from common import start

import pymc_indirect as pmi
from pymc_indirect._fitting.problem import Problem
from pymc_indirect.likelihoods import IndirectInference

THETA = np.array([-7.36, 0.9, 0.363])


@numba.njit
def plain(shocks, theta, estimate, step, weights):
    """Equation 12 as one would first write it: for each path, simulate, then filter."""
    (level, persistence, volatility), (omega, alpha, beta) = theta, estimate
    paths, periods = shocks.shape[:2]
    score, hessian, y = np.zeros(3), np.zeros((3, 3)), np.empty(periods)
    for s in range(paths):
        state = volatility / np.sqrt(1 - persistence**2) * shocks[s, 0, 0]
        for t in range(periods):
            if t:
                state = persistence * state + volatility * shocks[s, t, 0]
            y[t] = np.exp((level + state) / 2) * shocks[s, t, 1]
        h = square = np.mean(y**2)
        slope, bend = np.zeros(3), np.zeros((3, 3))
        for t in range(periods):
            for i in range(3):
                for j in range(3):
                    bend[i, j] = beta * bend[i, j] + (i == 2) * slope[j] + (j == 2) * slope[i]
            slope[0], slope[1], slope[2] = 1 + beta * slope[0], square + beta * slope[1], h + beta * slope[2]
            h, square = omega + alpha * square + beta * h, y[t] ** 2
            first, second = (square / h - 1) / (2 * h), (1 - 2 * square / h) / (2 * h**2)
            for i in range(3):
                score[i] += first * slope[i]
                for j in range(3):
                    hessian[i, j] += second * slope[i] * slope[j] + first * bend[i, j]
    g = (score + hessian @ step) / (paths * periods)
    return periods * g @ weights @ g


if __name__ == "__main__":
    start()
    simulator = pmi.models.stochastic_volatility(2000)
    with pm.Model() as model:
        params = pm.Uniform("level", -9, -5), pm.Uniform("persistence", 0.5, 1), pm.Uniform("volatility", 0, 0.8)
        observed, auxiliary = simulator.simulate(*THETA, random_seed=0), pmi.auxiliary.GARCH(min_alpha=0.2)
        block = IndirectInference(
            "y", simulator, *params, auxiliary=auxiliary, observed=observed, form="score", random_seed=1
        )
    (fit,), criterion = block.auxiliary_fits(), Problem(model, "").criterion(priors=False)
    shocks, weights, anchor = block.get("shocks"), block.get("weights"), block.get("anchor")
    arguments = shocks, THETA, fit.params.to_numpy(), (fit.func - fit.params).to_numpy(), weights
    calls = {
        "plain numba loop": lambda: plain(*arguments),
        "as fit and sample call it": lambda: criterion.distance(THETA),
        "its two kernels alone": lambda: block.binding.anchored.batch(simulator.fn(shocks, *THETA), anchor),
    }
    np.testing.assert_allclose(criterion.distance(THETA), plain(*arguments), rtol=1e-8)
    seconds = {name: min(timeit.repeat(call, number=300, repeat=7)) / 300 for name, call in calls.items()}
    for name, value in seconds.items():
        print(f"{name}: {1e6 * value:.0f} microseconds, {seconds['plain numba loop'] / value:.1f} times as fast")
