"""Smets and Wouters' model by matching correlations, with and without a penalty (Blasques and Duplinskiy, section 5).

The argument is a CSV of the seven observables. The statistics are the variances relative to output growth's, and all
correlations at lags 0 and 1. They leave the common scale of the shocks open, so without a penalty it is arbitrary.
The penalty's centre is the posterior mode on these same data, so both ways of choosing the strength favour it.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MinimumDistance

data = pd.read_csv(sys.argv[1], index_col=0)
dsge, NAMES = pmi.models.smets_wouters(), list(data)
MODE = {name: value for name, value in dsge.calibration.items() if name not in ("pi_bar", "l_bar")}
BOUNDS = {name: (0.01, 3) if name.startswith("sigma") else (0.001, 0.999) for name in MODE} | {
    "varphi": (2, 15), "sigma_c": (0.25, 3), "sigma_l": (0.25, 10), "phi_p": (1, 3), "r_pi": (1, 3),
    "r_y": (0.001, 0.5), "r_dy": (0.001, 0.5), "beta_bar": (0.01, 2), "gamma_bar": (0.1, 0.8), "alpha": (0.01, 0.6),
}  # fmt: skip
UPPER, DIAGONAL = np.triu_indices(7, 1), np.diag_indices(7)
LABELS = [
    *(f"var({name})/var(dy)" for name in NAMES[1:]),
    *(f"corr({NAMES[i]}, {NAMES[j]})" for i, j in zip(*UPPER, strict=True)),
    *(f"corr({a}, {b}(-1))" for a in NAMES for b in NAMES),
]


def statistics(covariances, join=np.concatenate):
    variances = covariances[0][DIAGONAL]
    correlations = covariances / (variances[:, None] * variances) ** 0.5
    return join([variances[1:] / variances[0], correlations[0][UPPER], correlations[1].ravel()])


def of_pairs(pairs):
    joint = np.cov(pairs.T)
    return statistics(np.array([joint[:7, :7], joint[:7, 7:]]))


def build(sample):
    pairs = np.hstack([sample[1:], sample[:-1]])
    resamples = pmi.covariance.Bootstrap(12).resamples(pairs, 1000, np.random.default_rng(0))
    with pm.Model() as model:
        free = {name: pm.Uniform(name, *BOUNDS[name], initval=MODE[name]) for name in MODE}
        MinimumDistance(
            "moments",
            statistics(dsge.solve(**dsge.calibration | free).autocovariances(1, NAMES), pm.math.concatenate),
            observed=pd.Series(of_pairs(pairs), LABELS),
            covariance=np.cov([of_pairs(pairs[rows]) for (rows,) in resamples], rowvar=False),
            nobs=len(pairs),
            weights="identity",
        )
        pmi.Penalty("beliefs", pmi.penalties.relative([*free.values()], [*MODE.values()], reference=MODE["varphi"]))
    return model


def solve(params):
    return dsge.solve(**dsge.calibration | dict(params))


def log_likelihood(params):
    return solve(params).filter(data).log_likelihood.sum()


def forecast_errors(params, train, test):
    return solve(params).filter(data).errors[len(train) :]


strengths = np.geomspace(1e-2, 1e3, 6)
with build(data) as model:
    by_likelihood = pmi.select_strength(strengths, log_likelihood, starts=1)
    by_forecast = pmi.cross_validate_strength(strengths, forecast_errors, data=data, holdout=30, build=build, starts=1)
    print(pd.concat([by_likelihood.scores, by_forecast.scores], axis=1).round(3), end="\n\n", flush=True)
    estimates = {"SW": pd.Series(MODE)}
    for label, strength in {
        "II": 0,
        "PenII, likelihood": by_likelihood.strength,
        "PenII, forecast": by_forecast.strength,
    }.items():
        pmi.blocks()["beliefs"].update(strength=strength)
        estimates[label] = pmi.fit(starts=1).params
    observed = pd.Series(pmi.blocks()["moments"].get("observed"), LABELS)

implied = pd.DataFrame({k: statistics(solve(p).autocovariances(1, NAMES).values) for k, p in estimates.items()}, LABELS)
table = pd.concat([observed.rename("data"), implied], axis=1).loc[
    [*LABELS[:6], "corr(labobs, robs)", "corr(pinfobs, labobs(-1))"]
]
table.loc["II criterion"] = (implied.sub(observed, axis=0) ** 2).sum()
table.loc["log likelihood"] = pd.Series({label: log_likelihood(params) for label, params in estimates.items()})
printed = {
    "paper: data": [1.42, 9.32, 0.44, 9.54, 0.62, 0.75, -0.32, -0.34, np.nan],
    "SW ": [0.61, 3.63, 1.08, 5.05, 0.88, 0.21, -0.05, -0.07, 59.9],
    "II ": [0.98, 9.25, 0.74, 9.55, 0.70, 0.54, -0.27, -0.33, 0.44],
    "PenII": [1.22, 9.32, 0.43, 9.54, 0.68, 0.55, -0.33, -0.38, 2.03],
}
print(table.join(pd.DataFrame(printed, table.index[:-1])).round(2).to_string(), end="\n\n")
print(pd.DataFrame(estimates).round(3).to_string())
responses = {label: solve(p).irf(20, ["y", "c", "i", "l", "pi"], ["eta_a", "eta_g"]) for label, p in estimates.items()}
pmi.dsge.plot_irf(responses).savefig("smets_wouters_responses.png")
