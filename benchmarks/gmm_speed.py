"""GMM's time beside its peers', and its time and memory in the number of rows.

python gmm_speed.py [peers] [rows] [refits]
"""

import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pymc as pm
from common import peak_megabytes, show, start
from linearmodels.iv import IVGMM
from scipy.optimize import least_squares
from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM

REPEATS = 3

Data = tuple[np.ndarray, np.ndarray, np.ndarray]


def instrumented(rows: int, size: int, *, counts: bool = False, misfit: float = 0.0, seed: int = 0) -> Data:
    """The outcome, regressors of which the last is endogenous, and a tenth more instruments than regressors."""
    rng = np.random.default_rng(seed)
    spare = max(2, size // 10)
    z, confounder = rng.standard_normal((rows, size + spare)), rng.standard_normal(rows)
    z[:, 0] = 1
    x = z[:, :size].copy()
    x[:, -1] = z[:, size - 1 :].sum(axis=1) / np.sqrt(spare + 1) + confounder / 2
    index = x @ rng.normal(0, 0.5 / np.sqrt(size), size)
    y = rng.poisson(np.exp(index)) + 0.3 * confounder if counts else index + confounder + rng.standard_normal(rows)
    return y + misfit * z[:, -1], x, z


def linear(data, beta):
    y, x, z = data
    return z * (y - x @ beta)[:, None]


def exponential(data, beta):
    y, x, z = data
    return z * (y - np.exp(x @ beta))[:, None]


def ours(moments: Callable, data: Data, covariance: str = "iid") -> np.ndarray:
    """With the default first step, and every check."""
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.errors.CoverageWarning)
        GMM("m", moments(data, pm.Normal("beta", shape=data[1].shape[1])), covariance=covariance)
        result = pmi.fit()
    assert result.converged
    return np.array([result.params, result.std_errors])


def by_linearmodels(data: Data, **options: str) -> np.ndarray:
    y, x, z = data
    weights = {"weight_type": "kernel"} if options else {}
    result = IVGMM(y, x[:, :-1], x[:, -1:], z[:, x.shape[1] - 1 :], **weights).fit(**options)
    return np.array([result.params, result.std_errors])


def by_scipy(data: Data) -> np.ndarray:
    """Two steps by hand, from zero, with SciPy's own differences."""
    y, x, z = data

    def residuals(beta, root):
        return root @ ((y - np.exp(x @ beta)) @ z) / np.sqrt(len(y))

    first = least_squares(residuals, np.zeros(x.shape[1]), args=[np.eye(z.shape[1])])
    root = np.linalg.inv(np.linalg.cholesky(np.cov(exponential(data, first.x).T)))
    second = least_squares(residuals, first.x, args=[root])
    return np.array([second.x, np.sqrt(np.diag(np.linalg.inv(second.jac.T @ second.jac)))])


def timed(function: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def beside(own: Callable[[Data], np.ndarray], peer: Callable[[Data], np.ndarray], data: Data) -> dict[str, float]:
    runs = [(timed(partial(own, data)), timed(partial(peer, data))) for _ in range(REPEATS)]
    here, there = np.median([[seconds for seconds, _ in run] for run in runs], axis=0)
    (_, (estimate, errors)), (_, (theirs, _)) = runs[0]
    apart = np.abs((estimate - theirs) / errors).max()
    return {"here, s": here, "peer, s": there, "ratio": here / there, "estimates apart, in errors": apart}


def peers() -> None:
    of_linear, rows = partial(ours, linear), {}
    beside(of_linear, by_linearmodels, instrumented(300, 2))  # both sides start with their imports done
    for size in [(100_000, 10), (20_000, 50), (20_000, 150)]:
        rows[f"Linear, {size}"] = beside(of_linear, by_linearmodels, instrumented(*size))
    for misfit in (0.1, 0.5):
        data = instrumented(20_000, 50, misfit=misfit)
        rows[f"Linear, (20000, 50), an instrument invalid by {misfit}"] = beside(of_linear, by_linearmodels, data)
    with_hac = partial(ours, linear, covariance="hac"), partial(by_linearmodels, cov_type="kernel", bandwidth=10)
    rows["Linear, (20000, 50), HAC"] = beside(*with_hac, instrumented(20_000, 50))
    data = instrumented(20_000, 60, counts=True)
    rows["Poisson, (20000, 60)"] = beside(partial(ours, exponential), by_scipy, data)
    show(f"Building and fitting two-step GMM with tensor moments, median of {REPEATS}", pd.DataFrame(rows).T)


def of_rows(count: int) -> dict[str, float]:
    ours(linear, instrumented(300, 2))
    seconds, _ = timed(partial(ours, linear, instrumented(count, 50)))
    return {"seconds": seconds, "microseconds a row": 1e6 * seconds / count, "peak MB": peak_megabytes()}


def scaling() -> None:
    rows = {}
    for count in (125_000, 250_000, 500_000, 1_000_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            rows[count] = process.submit(of_rows, count).result()
    show(
        "Linear, 50 parameters and 55 moments, each in a new process that also holds the data", pd.DataFrame(rows).T, 1
    )


def refit_times(count: int, size: int) -> dict[str, float]:
    first, *sets = (instrumented(count, size, counts=True, seed=seed) for seed in range(22))
    with pm.Model() as plain:
        block = GMM("m", exponential, pm.Normal("beta", shape=size), observed=first, covariance="iid")
    with pm.Model() as graph:
        tensors = [pm.Data(name, part) for name, part in zip("yxz", first, strict=True)]
        GMM("m", exponential(tensors, pm.Normal("beta", shape=size)), covariance="iid")

    def numpy(data):
        block.update(observed=data)
        return pmi.fit(model=plain).params

    def symbolic(data):
        pm.set_data(dict(zip("yxz", data, strict=True)), model=graph)
        return pmi.fit(model=graph).params

    def peer(data):
        model = NonlinearIVGMM(*data, lambda beta, x: np.exp(x @ beta))
        result = model.fit(np.zeros(size), maxiter=2, optim_args={"disp": False})
        return result.params + 0 * result.bse + 0 * result.jtest()[0]

    seconds = []
    for data in sets:
        times, estimates = zip(*(timed(partial(refit, data)) for refit in (numpy, symbolic, peer)), strict=True)
        assert np.ptp(estimates, axis=0).max() < 1 / np.sqrt(count)
        seconds.append(times)
    return dict(zip(["NumPy", "graph", "statsmodels"], 1000 * np.median(seconds, axis=0), strict=True))


def refits() -> None:
    warnings.simplefilter("ignore", pmi.errors.CoverageWarning)
    rows = {count: refit_times(count, 3) for count in (500, 5000, 50_000)}
    show("Milliseconds for a two-step refit of 3 parameters to 5 moments, median of 21", pd.DataFrame(rows).T, 1)


if __name__ == "__main__":
    start()
    warnings.filterwarnings("ignore", "The default bandwidth")  # linearmodels' notice of a change
    for name, part in {"peers": peers, "rows": scaling, "refits": refits}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            part()
