"""The Monte Carlo designs of Frazier and Renault (2020), beside their tables. Name studies to run only those."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from common import show, start

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import IndirectInference

REPLICATIONS = 1000
COLUMNS = ["truth", "bias", "rmse", "coverage", "failures"]

# RMSE of (alpha, delta, sigma_v), and how often alpha >= T^-1/2 binds, in percent.
VOLATILITY = {
    (-0.736, 0.9, 0.363): {
        2000: (0.1439, 0.0392, 0.0336, 0.6),
        1000: (0.1996, 0.0897, 0.0477, 4.5),
        500: (0.2854, 0.1397, 0.0961, 11.1),
    },
    (-0.141, 0.98, 0.0614): {
        2000: (0.2822, 0.0102, 0.0097, 10.9),
        1000: (0.386, 0.0321, 0.0359, 20.7),
        500: (0.5576, 0.0657, 0.0805, 29.5),
    },
}
STABLE = {
    (1.9, 500): (0.0819, 0.0003, 0.0295),
    (1.9, 1000): (0.0611, 0.0003, 0.021),
    (1.95, 500): (0.0646, 0.0003, 0.0272),
    (1.95, 1000): (0.0474, 0.0003, 0.0195),
}
# Truth, printed RMSE, and the prior's bounds. The paper reports the jumps' variance; this is their sd.
JUMPS = {
    "drift": (0.0, 0.001, -1, 1),
    "reversion": (0.02, 0.0068, 0.002, 0.3),
    "level": (0.25, 0.1006, -3, 3),
    "volatility": (0.2, 0.1193, 0.02, 0.8),
    "intensity": (0.1, 0.0197, 0.005, 1),
    "jump_mean": (0.0, 0.001, -1.5, 1.5),
    "jump_sd": (0.5**0.5, 0.1098 / 2**0.5, 0.1, 2),
    "leverage": (-0.1, 0.0204, -0.95, 0.95),
}


def binding(fit: pmi.Fit) -> dict[str, bool]:
    (auxiliary,) = fit.auxiliary
    return auxiliary.constraints["binds"].to_dict() | {"indefinite": not auxiliary.concave}


def report(title: str, study: pmi.MonteCarlo, printed, began: float) -> None:
    table = study.table.droplevel(0)[COLUMNS].assign(**{"rmse, printed": printed})
    show(f"{title} ({study.replications} data sets, {time.perf_counter() - began:.0f} s)", table, 4)
    rates = 100 * study.rates["rate"]
    print("Percent:", rates[rates > 0].round(1).to_dict(), "\n", flush=True)


def with_intercept(fit: pmi.Fit) -> pd.DataFrame:
    """The paper's alpha is level (1 - persistence)."""
    level, persistence, _ = fit.params
    slope = np.array([[1 - persistence, -level, 0], [0, 1, 0], [0, 0, 1]])
    estimate, margin = (
        np.array([level * (1 - persistence), *fit.params.iloc[1:]]),
        1.96 * np.sqrt(np.diag(slope @ fit.cov.to_numpy() @ slope.T)),
    )
    return pd.DataFrame(
        {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}, ["alpha", "delta", "sigma_v"]
    )


def volatility() -> None:
    for (alpha, delta, sigma), sizes in VOLATILITY.items():
        for periods, printed in sizes.items():
            began, simulator, level = (
                time.perf_counter(),
                pmi.models.stochastic_volatility(periods),
                alpha / (1 - delta),
            )
            with pm.Model():
                params = (
                    pm.Uniform("level", -9, -5.5),
                    pm.Uniform("persistence", 0.5, 1),
                    pm.Uniform("volatility", 0, 0.8),
                )
                observed = simulator.simulate(level, delta, sigma, random_seed=0)
                options = {"form": "score", "covariance_draws": 100, "random_seed": 1}
                IndirectInference("y", simulator, *params, auxiliary=aux.GARCH(), observed=observed, **options)

                def estimator(data, seed):
                    fit = pmi.fit(starts=1)
                    return {"fit": with_intercept(fit) if fit.converged else fit, **binding(fit)}

                truth = {
                    "level": level,
                    "persistence": delta,
                    "volatility": sigma,
                    "alpha": alpha,
                    "delta": delta,
                    "sigma_v": sigma,
                }
                study = pmi.monte_carlo(truth, REPLICATIONS, estimator=estimator, random_seed=1, progressbar=False)
            report(
                f"Volatility, delta = {delta}, T = {periods}; printed: alpha binds in {printed[3]}%",
                study,
                printed[:3],
                began,
            )


def fit_and_binding(data, seed):
    fit = pmi.fit(starts=1)
    return {"fit": fit, **binding(fit)}


def stable() -> None:
    for (alpha, periods), printed in STABLE.items():
        began, simulator = time.perf_counter(), pmi.models.alpha_stable(periods)
        with pm.Model():
            params = pm.Uniform("alpha", 1.2, 2), pm.Uniform("skew", -1, 1), pm.Uniform("scale", 0.2, 1)
            observed = simulator.simulate(1.7, 0.0, 0.5, random_seed=1)  # only to build the block
            options = {"form": "score", "replications": 5, "covariance_draws": 100, "random_seed": 1}
            IndirectInference("y", simulator, *params, auxiliary=aux.SkewedT(), observed=observed, **options)
            truth = {"alpha": alpha, "skew": 0.0, "scale": 0.5}
            study = pmi.monte_carlo(truth, REPLICATIONS, estimator=fit_and_binding, random_seed=1, progressbar=False)
        report(f"Alpha-stable, alpha = {alpha}, T = {periods}; printed: nu binds in 100%", study, printed, began)


def jumps() -> None:
    began, simulator, truth = (
        time.perf_counter(),
        pmi.models.jump_diffusion(500),
        {name: row[0] for name, row in JUMPS.items()},
    )
    with pm.Model():
        IndirectInference(
            "y",
            simulator,
            *(pm.Uniform(name, *row[2:]) for name, row in JUMPS.items()),
            auxiliary=aux.GARCH("t", mean=True) + aux.RealizedStatistics(),
            observed=simulator.simulate(*truth.values(), random_seed=0),
            form="score",
            replications=1,
            covariance_draws=200,
            random_seed=1,
        )
        study = pmi.monte_carlo(
            truth, max(REPLICATIONS // 10, 2), estimator=fit_and_binding, random_seed=1, progressbar=False
        )
    report("Jump diffusion; printed: alpha + beta binds in 26%", study, [row[1] for row in JUMPS.values()], began)


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore", pmi.errors.IndirectWarning)  # the tables count failures and indefinite Hessians
    np.seterr(invalid="ignore")  # an unidentified parameter has an infinite variance
    for run in (volatility, stable, jumps):
        if run.__name__ in sys.argv[1:] or not sys.argv[1:]:
            run()
