"""Penalized indirect inference against Blasques and Duplinskiy (2018). Name studies to run only those."""

import sys
import time

import numpy as np
import pandas as pd
import pymc as pm
from common import show, start
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.likelihoods import GMM, IndirectInference

REPLICATIONS = 1000
QUIET = {"random_seed": 1, "progressbar": False}


def autoregression(periods: int, drift: float = 0.0) -> pmi.Simulator:
    """z[t] = drift mu + rho z[t-1] + e[t], from its stationary distribution."""

    def simulate(shocks, rho, mu=0.0):
        shocks[:, 0] /= np.sqrt(1 - rho**2)
        return drift * mu / (1 - rho) + lfilter([1.0], [1.0, -rho], shocks)

    return pmi.Simulator(simulate, shocks=periods, vectorized=True)


def regimes(periods: int = 1000, rho: float = 0.6, replications: int = 5) -> None:
    """An AR(1) matched on two autocorrelations under identity weights, where A and B have closed forms."""
    simulator, offset = autoregression(periods), 1.5 / np.sqrt(periods)
    # The decay, and the penalty's centre less the truth.
    designs = {"1": (1.0, 0.3), "2": (0.5, 0.3), "3": (0.0, 0.0), "4": (0.0, offset)}
    slope = np.array([1, 2 * rho])
    bartlett = (1 - rho**2) * np.array([[1, 2 * rho], [2 * rho, 1 + 3 * rho**2]])
    a, b = slope @ slope, (1 + 1 / replications) * slope @ bartlett @ slope
    with pm.Model():
        parameter = pm.Uniform("rho", -1, 1)
        options = {"replications": replications, "weights": "identity", "covariance_draws": 300, "random_seed": 1}
        observed = simulator.simulate(rho, random_seed=0)
        IndirectInference("z", simulator, parameter, auxiliary=aux.Autocorrelations(2), observed=observed, **options)
        penalty = pmi.Penalty("pull", pmi.penalties.quadratic(parameter, pm.Data("centre", rho), 3.0))

        def estimator(data, seed):
            results = {}
            for name, (decay, gap) in designs.items():
                penalty.update(decay=decay)
                pm.set_data({"centre": rho + gap})
                fit = pmi.fit(starts=1)
                assert fit.penalty.regime({"rho": rho}) == int(name)
                results[name] = fit
                results[f"{name} corrected"] = fit.wald_test({"rho": rho})
                results[f"{name} uncorrected"] = fit.wald_test({"rho": rho}, correct_bias=False)
            return results

        study = pmi.monte_carlo({"rho": rho}, REPLICATIONS, estimator=estimator, **QUIET)
    rows = {}
    for name, (decay, gap) in designs.items():
        curvature, row = 3.0 * periods**-decay, study.table.loc[name, "rho"]
        scaled = np.sqrt(periods) * row
        rows[name] = {
            "mean": scaled["bias"],
            "mcse": scaled["bias_mcse"],
            "mean, formula": np.sqrt(periods) * curvature * gap / (a + curvature),
            "sd": scaled["sd"],
            "sd mcse": scaled["sd_mcse"],
            "sd, formula": np.sqrt(b) / (a + curvature),
            "corrected test": study.rates["rate"][f"{name} corrected"],
            "uncorrected": study.rates["rate"][f"{name} uncorrected"],
            "failures": row["failures"],
        }
    show(
        f"Theorem 3: sqrt(T) times the error, and rejections at 5%; T = {periods}",
        pd.DataFrame(rows).T.rename_axis("regime"),
    )


def weak(rho: float = 0.6, mu: float = 0.5) -> None:
    """Section 4.2 with c = 1. The paper prints c = 0, under which mu has no effect at all."""
    rows = {}
    for periods in (250, 1000, 4000):
        simulator = autoregression(periods, drift=periods**-0.5)
        with pm.Model():
            params = pm.Uniform("rho", -1, 1), pm.Uniform("mu", -20, 20)
            options = {
                "replications": 2,
                "weights": "identity",
                "covariance": [1 / (1 - rho) ** 2, 1 - rho**2],
                "random_seed": 1,
            }
            auxiliary, observed = aux.Moments(1) + aux.Autocorrelations(1), simulator.simulate(rho, mu, random_seed=0)
            IndirectInference("z", simulator, *params, auxiliary=auxiliary, observed=observed, **options)
            penalty = pmi.Penalty(
                "pull", pmi.penalties.quadratic(params, [rho, mu], np.array([[0.01, 0.01], [0.01, 0.05]]))
            )

            def at(strength, penalty=penalty):
                return lambda data, seed: (penalty.update(strength=strength), pmi.fit(starts=1))[1]

            study = pmi.monte_carlo(
                {"rho": rho, "mu": mu}, REPLICATIONS, estimator={"II": at(0), "PenII": at(1)}, **QUIET
            )
        rows[periods] = {name: np.sqrt(periods) * study.table.loc[name, "mu"]["rmse"] for name in ("II", "PenII")}
        rows[periods]["failures"] = study.table["failures"].max()
    show("Section 4.2: sqrt(T) times the RMSE of mu", pd.DataFrame(rows).T.rename_axis("T"), 2)


def selection(rho: float = 0.6) -> None:
    """An AR(1) estimated from its second lag alone, which leaves the likelihood something to add."""
    grid, rows = [0, 0.2, 2, 20], {}

    def likelihood(z):
        return lambda params: -((z[1:] - params["rho"] * z[:-1]) ** 2).sum()

    def forecast_errors(params, train, test):
        return test - params["rho"] * np.r_[train[-1], test[:-1]]

    cases = [
        ("bad, T = 2000", 0.2 * rho, 2000, 100),
        ("good, T = 2000", rho, 2000, 1000),
        ("good, T = 200", rho, 200, 30),
    ]
    for name, centre, periods, holdout in cases:
        simulator = autoregression(periods)
        with pm.Model():
            parameter, observed = pm.Uniform("rho", -1, 1), simulator.simulate(rho, random_seed=0)
            GMM(
                "z",
                lambda z, rho: ((z[2:] - rho * z[1:-1]) * z[:-2])[:, None],
                parameter,
                observed=observed,
                weights="identity",
                covariance="iid",
            )
            pmi.Penalty("pull", pmi.penalties.quadratic(parameter, centre))

            def estimator(z, seed, holdout=holdout):
                chosen = {
                    "likelihood": pmi.select_strength(grid, likelihood(z), starts=1),
                    "forecast": pmi.cross_validate_strength(grid, forecast_errors, data=z, holdout=holdout, starts=1),
                }
                return {by: {str(c): c == choice.strength for c in grid} for by, choice in chosen.items()}

            def data(rng, simulator=simulator):
                return simulator.simulate(rho, random_seed=rng)

            rates = pmi.monte_carlo({}, REPLICATIONS, estimator=estimator, data=data, **QUIET).rates["rate"]
        rows |= {(by, name): {c: 100 * rates[f"{by} {c}"] for c in grid} for by in ("likelihood", "forecast")}
    show("Table 3: percent of data sets that choose each strength", pd.DataFrame(rows).T.sort_index(), 1)


def path() -> None:
    simulator = pmi.models.real_business_cycle(250)
    with pm.Model():
        params = pm.Uniform("alpha", 0, 0.7), pm.Uniform("beta", 0.5, 1.4), pm.Uniform("rho", 0.7, 1)
        auxiliary = aux.Moments(1, columns=[0, 1]) + aux.Autocorrelations(3, columns=0)
        observed = simulator.simulate(0.33, 0.99, 0.95, 0.0104, random_seed=0)
        IndirectInference(
            "rbc", simulator, *params, 0.0104, auxiliary=auxiliary, observed=observed, weights="identity", random_seed=1
        )
        pmi.Penalty("pull", pmi.penalties.quadratic(params[:2], [0.3, 0.97]), strength=0.01)
        seconds = {}
        for name, call in {"cold fit": pmi.fit, "path": lambda: pmi.penalty_path(np.geomspace(1e-5, 10, 50))}.items():
            call()
            began = time.perf_counter()
            call()
            seconds[name] = time.perf_counter() - began
    ratio = seconds["path"] / seconds["cold fit"]
    print(f"A path of 50 strengths takes {seconds['path']:.2f} s, {ratio:.1f} times a cold fit.")


if __name__ == "__main__":
    start()
    for run in (path, regimes, weak, selection):
        if run.__name__ in sys.argv[1:] or not sys.argv[1:]:
            run()
