"""GMM's time and memory in the number of rows, and a refit against statsmodels."""

import time

import numpy as np
import pandas as pd
import pymc as pm
from common import peak_megabytes, show, start
from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM


def counts(rows: int, moments: int, seed: int) -> tuple[np.ndarray, ...]:
    """An exponential mean with an endogenous regressor."""
    rng = np.random.default_rng(seed)
    z, u = rng.standard_normal((rows, moments - 1)), rng.standard_normal(rows)
    x = np.column_stack([np.ones(rows), z.sum(axis=1) / np.sqrt(moments) + 0.3 * u, z[:, 0]])
    return np.exp(x @ [0.5, 0.4, -0.3]) + u, x, np.column_stack([np.ones(rows), z])


def moments(data, beta):
    y, x, z = data
    return z * (y - np.exp(x @ beta))[:, None]


def build(data: tuple[np.ndarray, ...], symbolic: bool, covariance: str) -> tuple[pm.Model, GMM]:
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 1, shape=3)
        if symbolic:
            tensors = [pm.Data(name, part) for name, part in zip("yxz", data, strict=True)]
            return model, GMM("m", moments(tensors, beta), covariance=covariance)
        return model, GMM("m", moments, beta, observed=data, covariance=covariance)


def scaling() -> None:
    rows = {}
    for count in (12_500, 25_000, 50_000, 100_000):
        for symbolic in (False, True):
            data, began = counts(count, 50, 0), time.perf_counter()
            pmi.fit(model=build(data, symbolic, "hac")[0])
            rows.setdefault(count, {})["graph, s" if symbolic else "NumPy, s"] = time.perf_counter() - began
        rows[count]["peak MB"] = peak_megabytes()
    show("Building the block and fitting: 50 moments, 3 parameters, HAC", pd.DataFrame(rows).T, 2)


def refits(count: int, size: int) -> dict[str, float]:
    sets = [counts(count, size, seed) for seed in range(1, 22)]
    (plain, block), (graph, _) = (build(counts(count, size, 0), symbolic, "iid") for symbolic in (False, True))

    def numpy(data):
        block.update(observed=data)
        return pmi.fit(model=plain).params

    def symbolic(data):
        pm.set_data(dict(zip("yxz", data, strict=True)), model=graph)
        return pmi.fit(model=graph).params

    def peer(data):
        model = NonlinearIVGMM(*data, lambda beta, x: np.exp(x @ beta))
        result = model.fit(np.zeros(3), maxiter=2, optim_args={"disp": False})
        return result.params + 0 * result.bse + 0 * result.jtest()[0]

    seconds = {"NumPy": [], "graph": [], "statsmodels": []}
    for data in sets:
        estimates = []
        for times, refit in zip(seconds.values(), (numpy, symbolic, peer), strict=True):
            began = time.perf_counter()
            estimates.append(np.asarray(refit(data)))
            times.append(time.perf_counter() - began)
        assert np.ptp(estimates, axis=0).max() < 1 / np.sqrt(count)
    return {name: 1000 * np.median(times) for name, times in seconds.items()}


if __name__ == "__main__":
    start()
    sizes = [(500, 5), (5000, 10), (50_000, 20)]
    table = pd.DataFrame([refits(*size) for size in sizes], pd.MultiIndex.from_tuples(sizes, names=["rows", "moments"]))
    show("Milliseconds for a two-step refit with errors and J, median of 21", table, 1)
    scaling()
