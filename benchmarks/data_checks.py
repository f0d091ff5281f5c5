"""What reading dates and labels costs: its share of a refit, and its growth with the number of rows."""

import time
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from common import best_time, show, start
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM, IndirectInference, StateSpace

ROWS = 500
REFITS = 60
SIZES = (10_000, 100_000, 1_000_000)
PERIODS_PER_UNIT = 10
AR1 = pmi.auxiliary.AR(1)


def series(seed):
    return lfilter([1], [1, -0.6], np.random.default_rng(seed).standard_normal(ROWS))


def indirect(rho, data):
    simulator = pmi.Simulator(lambda e, rho: lfilter([1], [1, -rho], e), shocks=ROWS, vectorized=True)
    return IndirectInference("y", simulator, rho, auxiliary=pmi.auxiliary.AR(2), observed=data, random_seed=1)


def gmm(rho, data):
    def moments(data, rho):
        y = np.asarray(data)
        error = y[2:] - rho * y[1:-1]
        return [error * y[1:-1], error * y[:-2]]

    return GMM("y", moments, rho, observed=data)


def state_space(rho, data):
    model = pmi.dsge.Model("y = rho*y(-1) + e", variables="y", shocks="e")
    return StateSpace("y", model.solve(rho=rho), observed=data, columns=["y"])


def refit_seconds(build):
    """The median time of an update and a fit, for Series without dates, and with new dates each time."""
    forms = {
        "undated": lambda seed: pd.Series(series(seed), name="y"),
        "dated": lambda seed: pd.Series(series(seed), pd.date_range(str(1950 + seed), None, ROWS, "MS"), name="y"),
    }
    blocks, seconds = {}, {name: [] for name in forms}
    for name, form in forms.items():
        with pm.Model():
            blocks[name] = build(pm.Uniform("rho", -0.95, 0.95), form(0))
    for seed in range(1, REFITS + 1):
        for name, block in blocks.items():
            data = forms[name](seed)
            began = time.perf_counter()
            pmi.fit(model=block.update(observed=data).model)
            seconds[name].append(time.perf_counter() - began)
    return {name: np.median(values) for name, values in seconds.items()}


def large_tables(rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.standard_normal(rows)})
    minutes = pd.date_range("2000", periods=rows, freq="min")
    waves = [f"w{wave}" for wave in range(1, PERIODS_PER_UNIT + 1)]
    panel = pd.MultiIndex.from_product([range(rows // PERIODS_PER_UNIT), waves], names=["firm", "wave"])
    return {
        "dates in order": frame.set_axis(minutes),
        "dates shuffled": frame.set_axis(minutes[rng.permutation(rows)]),
        "a column of ISO text": frame.assign(date=minutes.strftime("%Y-%m-%d %H:%M")),
        "a shuffled panel": frame.set_axis(panel[rng.permutation(rows)]),
    }


if __name__ == "__main__":
    start()
    refits = pd.DataFrame({build.__name__: refit_seconds(build) for build in (indirect, gmm, state_space)}).T * 1000
    show("Milliseconds for a refit", refits.assign(ratio=refits["dated"] / refits["undated"]), 2)
    growth = {
        rows: {name: 1e6 * best_time(partial(AR1, data), 3) / rows for name, data in large_tables(rows).items()}
        for rows in SIZES
    }
    show("Microseconds a row to read a table, sort it and fit an autoregression", pd.DataFrame(growth), 2)
