import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from toys import N, iv_data, iv_model, location_scale, normal_model

import pymc_indirect as pmi
from pymc_indirect.covariance import Cluster
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import MinimumDistance

QUIET = {"random_seed": 1, "progressbar": False, "n_jobs": 1}
TRUTH = {"mu": 1.0, "sigma": 2.0}


def quick_model(**options):
    simulator = pmi.Simulator(location_scale, shocks=N, vectorized=True)
    return normal_model(simulator, auxiliary=pmi.auxiliary.Moments(), covariance_draws=100, **options)


def test_figures_and_their_errors_have_the_closed_form():
    def estimator(y, seed):
        if y[0] > 1.2816:
            raise InputError("one in ten fails")
        mean = y[1:].mean() + 0.1
        return {
            "shifted": pd.DataFrame({"estimate": mean, "lower": mean - 0.392, "upper": mean + 0.392}, ["mu"]),
            "sign": y[1] > 0,
        }

    with pytest.warns(IndirectWarning, match="of 1500 replications failed"):
        study = pmi.monte_carlo({"mu": 0}, 1500, estimator=estimator, data=lambda rng: rng.standard_normal(26), **QUIET)
    row = study.table.loc["shifted", "mu"]
    exact = {"bias": 0.1, "sd": 0.2, "rmse": 0.05**0.5, "coverage": 0.921, "failures": 0.1}
    errors = {"bias": 0.2, "sd": 0.2 / 2**0.5, "rmse": 0.155, "coverage": 0.27, "failures": 0.285}
    for name, value in exact.items():
        assert row[name] == pytest.approx(value, abs=3 * row[f"{name}_mcse"])
        assert row[f"{name}_mcse"] == pytest.approx(errors[name] / 1350**0.5, rel=0.15)
    assert study.rates.loc["sign", "rate"] == pytest.approx(0.5, abs=0.05)
    assert "one in ten fails" in repr(study)


def test_a_study_redraws_shocks_compiles_nothing_and_restores_the_model(monkeypatch):
    model, block = quick_model(replications=1)
    before = pmi.fit(model=model)
    monkeypatch.setattr(pytensor, "function", None)
    study = pmi.monte_carlo(TRUTH, 150, model=model, **QUIET)
    assert study.table.loc["mu", "rmse"] == pytest.approx(2 * (2 / N) ** 0.5, rel=0.15)
    assert (study.table["coverage"] > 0.89).all()
    assert block.random_seed == 1
    assert pmi.fit(model=model).params.equals(before.params)


def test_any_estimator_and_any_number_of_workers():
    with pm.Model():
        mu = pm.Uniform("mu", -3, 3)
        simulator = pmi.Simulator(lambda e, mu: mu + 0.1 * e, shocks=1)
        table = pmi.ReferenceTable.simulate(simulator, mu, auxiliary=np.mean, draws=3000, **QUIET)
        MinimumDistance("md", mu, observed=0.0, covariance=0.01, nobs=1)
        options = {"estimator": {"fit": "fit", "sample": "sample", "table": table}}
        serial, parallel = (pmi.monte_carlo({"mu": 1}, 4, **options, **QUIET | {"n_jobs": n}) for n in (1, 2))
    pd.testing.assert_frame_equal(serial.results, parallel.results, check_exact=True)
    assert np.ptp(serial.results["estimate"].unstack("estimator"), axis=1).max() < 0.04


def test_a_study_that_cannot_run_says_why():
    with iv_model()[0]:
        with pytest.raises(InputError, match="Pass data="):
            pmi.monte_carlo({"a": 1, "b": 2}, 5, **QUIET)
        with pytest.raises(InputError, match=r"all 3 replications failed.*NaN"):
            pmi.monte_carlo({"b": 2}, 3, data=lambda rng: iv_data() | {"x": np.full(500, np.nan)}, **QUIET)
    with pytest.raises(InputError, match='truth lacks "sigma"'):
        pmi.monte_carlo({"mu": 1}, 5, model=quick_model()[0], **QUIET)


@pytest.mark.parametrize("case", ["parametric", "resampled", "gmm", "graph"])
def test_bootstrap_errors_agree_with_the_sandwich(case):
    model = quick_model()[0] if case in ("parametric", "resampled") else iv_model(symbolic=case == "graph")[0]
    plain = pmi.fit(model=model)
    result = pmi.bootstrap(80, resample="iid" if case == "resampled" else None, model=model, **QUIET)
    np.testing.assert_allclose(result.std_errors, plain.std_errors, rtol=0.25)
    np.testing.assert_allclose(result.std_errors, result.replicates.std())
    assert result.params.equals(plain.params)
    assert "bootstrap (" in result.summary()
    assert pmi.fit(model=model).cov.equals(plain.cov)


def test_the_bootstrap_keeps_clusters_together():
    repeated = {key: np.repeat(value, 9, axis=0) for key, value in iv_data(n=200).items()}
    result = pmi.bootstrap(60, model=iv_model(repeated, covariance=Cluster(np.arange(1800) // 9))[0], **QUIET)
    np.testing.assert_allclose(result.std_errors, pmi.fit(model=iv_model(iv_data(n=200))[0]).std_errors, rtol=0.3)
