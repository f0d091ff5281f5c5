"""An interval-censored mean: convergence and coverage of its set, and the size and power of the bootstrap test."""

import numpy as np
import pandas as pd
import pymc as pm
from common import show, start
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MomentInequalities


def censored(rng, n, width=1.0, persistence=0.0):
    """The identified set is [-width / 2, width / 2]. The two ends have noise of their own."""
    y = lfilter([1], [1, -persistence], rng.standard_normal(n + 50))[50:]
    low, high = y - width * rng.random(n), y + width * rng.random(n)
    return {"low": low, "high": high, "other": y + rng.standard_normal(n)}


def study(estimator, replications, n, **design):
    with pm.Model():
        data = {name: pm.Data(name, values) for name, values in censored(np.random.default_rng(0), n, **design).items()}
        theta = pm.Uniform("theta", -5, 5)
        MomentInequalities("y", [theta - data["low"], data["high"] - theta])

        def each(drawn, seed):
            return estimator(pmi.sample(150, random_seed=seed), drawn, seed)

        options = {"estimator": each, "random_seed": 1, "progressbar": False}
        result = pmi.monte_carlo({}, replications, data=lambda rng: censored(rng, n, **design), **options)
    return result.rates["rate"]


def coverage(half):
    def estimator(idata, data, seed):
        found = pmi.identified_set(idata).loc["theta"]
        calibrated = pmi.identified_set(idata, intervals="calibrated").loc["theta"]
        return {
            "covers the set": found["lower"] <= -half and half <= found["upper"],
            "calibrated covers": calibrated["lower"] <= -half and half <= calibrated["upper"],
            "error of the ends": (abs(found["estimate_lower"] + half) + abs(found["estimate_upper"] - half)) / 2,
            "excess width": found["upper"] - found["lower"] - 2 * half,
        }

    return estimator


def tests(idata, data, seed):
    """The complete model says that theta is the mean of another series, plus a shift; 0.5 is the set's edge."""
    model = pm.modelcontext(None)
    if not hasattr(model, "wedge"):
        model.wedge = model["theta"] + 0 * model["low"]
    options = {"replications": 199, "random_seed": seed}
    return {
        f"shift {shift}": pmi.sets.model_test(
            idata, model.wedge, lambda rows, s=shift: data["other"][rows].mean() + s, **options
        )
        for shift in (0.5, 0.7)
    }


if __name__ == "__main__":
    start()
    designs = {
        "n = 200": (500, 200, {}),
        "n = 200, width 0.1": (500, 200, {"width": 0.1}),
        "n = 400, AR(1) of 0.5": (500, 400, {"persistence": 0.5}),
        "n = 2,000": (60, 2000, {}),
        "n = 20,000": (20, 20_000, {}),
    }
    for label, (replications, n, design) in designs.items():
        row = study(coverage(design.get("width", 1.0) / 2), replications, n, **design)
        show(f"95% sets, {replications} data sets", row.to_frame(label).T)
    rates = {f"T = {n}": study(tests, 300, n, persistence=0.3) for n in (100, 400, 1000)}
    show("Rejections at 5%, 300 data sets", pd.DataFrame(rates))
