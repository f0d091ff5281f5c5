"""DSGE models beside Dynare and statsmodels. Needs Dynare, Octave and its optim package.

The argument is a CSV of Smets and Wouters' data; without it only the New Keynesian model runs.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import best_time, dynare_output, show, start
from scipy.io import savemat
from statsmodels.datasets import macrodata
from statsmodels.tsa.filters.hp_filter import hpfilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pymc_indirect as pmi
from pymc_indirect.dsge.statements import statements
from pymc_indirect.likelihoods import MinimumDistance, StateSpace


def dynare(model: pmi.dsge.Model, commands: str, data: pd.DataFrame | None = None) -> np.ndarray:
    """Run the model's equations and some commands, which leave a vector named numbers."""
    lines = [s.text for s in statements(model.equations, ())]
    timed = {*model.variables, *model.shocks}
    equations = [f"{'#' * timed.isdisjoint(re.findall(r'[A-Za-z_0-9]+', line))}{line};" for line in lines]
    text = [
        f"var {' '.join(model.variables)}; varexo {' '.join(model.shocks)}; parameters {' '.join(model.parameters)};",
        *(f"{name} = {value};" for name, value in model.calibration.items()),
        "model(linear);",
        *equations,
        "end;",
        f"shocks; {' '.join(f'var {shock} = 1;' for shock in model.shocks)} end;",
        commands,
        "dlmwrite('numbers.txt', numbers, 'precision', 16);",
    ]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "peer.mod").write_text("\n".join(text))
        if data is not None:
            savemat(Path(folder) / "series.mat", {name: data[[name]].to_numpy() for name in data})
        return np.loadtxt(dynare_output(Path(folder), "peer", "numbers.txt"))


def smets_wouters(data: pd.DataFrame) -> None:
    dsge = pmi.models.smets_wouters()
    theirs = dynare(
        dsge,
        "stoch_simul(order = 1, irf = 0, nomoments, noprint);\nnumbers = inf;\n"
        "for repeat = 1:200, clock_ = tic; resol(0, M_, options_, oo_); numbers = min(numbers, toc(clock_)); end",
    )
    ours, solution = best_time(lambda: dsge.solve(**dsge.calibration), 200), dsge.solve(**dsge.calibration)
    print(f"Solve: {1e3 * ours:.2f} ms; Dynare's resol {1e3 * theirs:.2f} ms, {theirs / ours:.1f} times ours")

    # The smallest usual form for statsmodels: the lagged variables and the observed ones.
    observed = [dsge.variables.index(name) for name in data]
    states = solution._policy.states
    policy, size = solution._policy.matrix[np.r_[states, observed]], len(states) + len(observed)
    peer = KalmanFilter(len(observed), size, len(dsge.shocks))
    peer.bind(np.ascontiguousarray(data - solution.steady_state[data.columns]))
    peer["design"], peer["state_cov"] = np.eye(size)[len(states) :], np.eye(len(dsge.shocks))
    peer["selection"], peer["transition"] = (
        policy[:, len(states) :],
        policy[:, : len(states)] @ np.eye(len(states), size),
    )
    peer.initialize_stationary()
    ours, theirs = best_time(lambda: solution.filter(data), 50), best_time(peer.loglike, 50)
    values = f"{solution.filter(data).log_likelihood.sum():.4f} and {peer.loglike():.4f}"
    print(f"Filter: {1e3 * ours:.2f} ms; statsmodels {1e3 * theirs:.2f} ms; log likelihoods {values}")

    with pm.Model() as model:
        StateSpace("us", dsge.solve(**{k: pm.Normal(k, v, 0.01) for k, v in dsge.calibration.items()}), observed=data)
    point, both = model.initial_point(), model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    value, gradient = (best_time(lambda f=f: f(point), 50) for f in (model.compile_logp(), both))
    print(
        f"Value {1e3 * value:.1f} ms; with all 36 derivatives {1e3 * gradient:.1f} ms, {gradient / value:.1f} times\n"
    )


def new_keynesian() -> None:
    raw, dsge = macrodata.load_pandas().data, pmi.models.new_keynesian()
    levels = {
        "r": raw["tbilrate"] / 4,
        "y": 100 * np.log(raw["realgdp"] / raw["pop"]),
        "pi": 100 * np.log(raw["cpi"]).diff(),
    }
    data = pd.DataFrame(levels).dropna().apply(lambda column: hpfilter(column, 1600)[0])
    bounds = {"kappa": (0.001, 3)} | {
        f"{kind}_{shock}": ends
        for kind, ends in [("rho", (0.001, 0.999)), ("sigma", (0.001, 3))]
        for shock in dsge.shocks
    }
    starts = {name: 0.2 if name[0] in "sk" else 0.5 for name in bounds}

    def build(**given):
        with pm.Model() as model:
            free = {name: pm.Uniform(name, *ends, initval=starts[name]) for name, ends in bounds.items()}
            block = MinimumDistance(
                "moments", **dsge.solve(**dsge.calibration | free).match_autocovariances(data, 4) | given
            )
        return model, block

    products = [re.sub(r"cov\((.*), (.*)\)", r"\1*\2;", name) for name in build()[1].statistics]
    numbers = dynare(
        dsge,
        f"varobs r y pi; matched_moments; {' '.join(products)} end;\n"
        f"estimated_params; {' '.join(f'{k}, {starts[k]}, {low}, {high};' for k, (low, high) in bounds.items())} end;\n"
        "clock_ = tic;\nmethod_of_moments(mom_method = GMM, datafile = 'series.mat', order = 1, prefilter = 1, "
        "weighting_matrix = ['diagonal'], mode_compute = 13, nograph, optim = ('TolFun', 1e-12, 'TolX', 1e-9));\n"
        "numbers = [toc(clock_); M_.params(estim_params_.param_vals(:, 1)); oo_.mom.data_moments; "
        "diag(oo_.mom.Sw).^2];",
        data,
    )
    theirs, estimates, moments, weights = np.split(numbers, [1, 8, 50])
    model, block = build(observed=moments, weights=weights)

    def refit():
        return block.update(weights=weights) and pmi.fit(model=model)

    show("Estimates", pd.DataFrame({"ours": refit().params, "Dynare": estimates}), 6)
    cases = {
        "pmi.fit from one start": lambda: pmi.fit(model=model, starts=1),
        "pmi.fit from 8 starts": lambda: pmi.fit(model=model, starts=8),
        "a new model, its first step and pmi.fit": lambda: pmi.fit(model=build(observed=moments, weights=weights)[0]),
    }
    for label, case in cases.items():
        ours = best_time(case, 3)
        print(f"{label}: {ours:.2f} s; method_of_moments {theirs[0]:.1f} s, {theirs[0] / ours:.1f} times ours")

    for weighting in ("optimal", "diagonal"):
        began = time.perf_counter()
        idata = pmi.sample(2000, model=build(weights=weighting)[0], random_seed=0, progressbar=False)
        table = az.summary(idata, round_to=4)
        ess, rhat = table[["ess_bulk", "ess_tail"]].min(axis=1), table["r_hat"]
        print(
            f"{weighting} weights, {idata.posterior.attrs['sampling_method']}: least effective size {ess.min():.0f}, "
            f"largest R-hat {rhat.max():.4f}, {time.perf_counter() - began:.0f} s in all"
        )


if __name__ == "__main__":
    start()
    if sys.argv[1:]:
        smets_wouters(pd.read_csv(sys.argv[1], index_col=0))
    new_keynesian()
