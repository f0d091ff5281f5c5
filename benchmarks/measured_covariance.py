"""The standard errors of ``pmi.measure`` over the true spread of impulse responses, in samples of a VAR(1)."""

import numpy as np
import pandas as pd

import pymc_indirect as pmi
from pymc_indirect._messages import collected_warnings

TRANSITION = np.array([[0.9, 0.0], [0.3, 0.5]])
IMPACT = np.array([[1.0, 0.0], [0.5, 1.0]])
ROWS, BURN_IN = 400, 100
SAMPLES_FOR_SPREAD, SAMPLES_MEASURED, DRAWS = 2000, 40, 200

AUXILIARIES = {
    "VARResponses": pmi.auxiliary.VARResponses(8, 2),
    "LocalProjections": pmi.auxiliary.LocalProjections(8, 2),
    "Autocorrelations": pmi.auxiliary.Autocorrelations(4),
    "VARResponses, without their own lags": pmi.auxiliary.Transform(lambda x: x, pmi.auxiliary.VARResponses(8, 2)),
}


def simulate(samples, rng):
    paths = rng.standard_normal((samples, ROWS + BURN_IN, 2)) @ IMPACT.T
    for t in range(1, ROWS + BURN_IN):
        paths[:, t] += paths[:, t - 1] @ TRANSITION.T
    return np.ascontiguousarray(paths[:, BURN_IN:])


def study(auxiliary, covariance, paths):
    spread = auxiliary.bind(pmi.data.Layout(paths[0].shape), paths[0]).batch(paths).std(axis=0)
    with collected_warnings() as warned:
        errors = [
            pmi.measure(auxiliary, data, covariance=covariance, draws=DRAWS, random_seed=seed).std_errors
            for seed, data in enumerate(paths[:SAMPLES_MEASURED])
        ]
    ratios = np.sqrt(np.mean(np.square(errors), axis=0)) / spread
    return {
        "least": ratios.min(),
        "median": np.median(ratios),
        "most": ratios.max(),
        "warns": len(warned) / len(errors),
    }


if __name__ == "__main__":
    paths = simulate(SAMPLES_FOR_SPREAD, np.random.default_rng(0))
    for name, auxiliary in AUXILIARIES.items():
        for covariance in ["bootstrap", pmi.covariance.Bootstrap(1)]:
            print(name, covariance, pd.Series(study(auxiliary, covariance, paths)).round(2).to_dict(), flush=True)
