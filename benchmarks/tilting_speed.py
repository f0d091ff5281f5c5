"""Conditional projections against one scipy.optimize.minimize an observation; `memory` as an argument measures that."""

import sys

import numpy as np
import pymc as pm
from common import best_time, peak_megabytes, start
from scipy import optimize, stats

from pymc_indirect._fitting.density import Density
from pymc_indirect._graph.space import Space
from pymc_indirect.likelihoods import ExponentialTilting
from pymc_indirect.ops import values_at

start()
n = 2000 if "memory" in sys.argv else 200
rng = np.random.default_rng(0)
z = rng.uniform(-1, 1, n)
y = 0.5 * z + rng.standard_normal(n)


def moments(x, theta, z):
    return [x - theta * z, (x - theta * z) ** 2 - 1]


for rule in ("quadrature", "sobol"):
    with pm.Model() as model:
        theta, mean = pm.Normal("theta"), pm.Normal("mean")
        base = pm.Normal.dist(mean * z, 1.2)
        block = ExponentialTilting("y", moments, theta, z, base=base, observed=y, draws=5000, rule=rule, random_seed=0)
    density, point = Density(Space.of(model), model.observed_RVs, []), np.array([0.5, 0.1])
    ours = best_time(lambda density=density, point=point: density(point), 100 if n == 200 else 10)
    print(f"{rule}, n = {n}: value and gradient {1e3 * ours:.1f} ms; peak memory {peak_megabytes():.0f} MB")
    if n > 200:
        continue
    nodes, weights = (
        v[0]
        for v in values_at(
            [block.tensor("nodes"), block.tensor("base weights")], {"theta": 0.5, "mean": 0.1}, model=model
        )
    )

    def plain(analytic, nodes=nodes, weights=weights[0]):
        """The value alone, by BFGS."""
        total = 0.0
        for i in range(n):
            m = np.array(moments(nodes[:, i], 0.5, z[i]))

            def objective(mu, m=m):
                p = weights * np.exp(mu @ m)
                return (np.log(p.sum()), m @ p / p.sum()) if analytic else np.log(p.sum())

            found = optimize.minimize(objective, np.zeros(2), jac=analytic or None)
            total += stats.norm.logpdf(y[i], 0.1 * z[i], 1.2) + found.x @ moments(y[i], 0.5, z[i]) - found.fun
        return total

    for analytic in (False, True):
        with np.errstate(all="ignore"):
            seconds, gap = best_time(lambda a=analytic, f=plain: f(a), 6), plain(analytic) + density(point)[0]
        kind = "given its gradient" if analytic else "by default"
        print(f"  SciPy {kind}: value {1e3 * seconds:.0f} ms, {seconds / ours:.1f} times ours; differs by {gap:.1g}")
