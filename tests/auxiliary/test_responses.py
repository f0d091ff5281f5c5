"""Impulse responses as statistics, against statsmodels and against their spread in simulations."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.vector_ar.var_model import VAR

import pymc_indirect as pmi
from pymc_indirect.auxiliary import LocalProjections, VARResponses
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import IndirectInference

TRANSITION = np.array([[0.8, 0.0, 0.1], [0.3, 0.5, 0.0], [0.0, -0.2, 0.4]])
IMPACT = np.array([[1.0, 0.0, 0.0], [0.5, 1.0, 0.0], [-0.3, 0.2, 0.7]])


@pytest.fixture(scope="module")
def paths():
    paths = np.random.default_rng(0).standard_normal((400, 400, 3)) @ IMPACT.T
    for t in range(1, 400):
        paths[:, t] += paths[:, t - 1] @ TRANSITION.T
    return paths


@pytest.fixture
def data(paths):
    return pd.DataFrame(paths[0], columns=list("xyz"))


def test_var_responses_are_those_of_statsmodels(data):
    fitted = VAR(data).fit(2)
    expected = fitted.irf(4).orth_irfs * np.sqrt(fitted.df_resid / fitted.nobs)
    found = VARResponses(5, 2)(data)
    assert len(found) == 45 - 3 and "x to y at 0" not in found
    for (h, variable, shock), value in np.ndenumerate(expected):
        assert_allclose(found.get(f"{'xyz'[variable]} to {'xyz'[shock]} at {h}", 0.0), value, atol=1e-10)
    unit = VARResponses(2, 2, shocks="y", variables=["z", "y"], unit=True)(data)
    assert list(unit.index) == ["z to y at 0", "z to y at 1", "y to y at 1"]
    assert_allclose(unit, found[unit.index] / found["y to y at 0"])


def test_local_projections_are_those_of_statsmodels(data):
    found = LocalProjections(4, 2, shocks="y", unit=True)(data)
    regressors = pd.concat([data[["y", "x"]], data.shift(1), data.shift(2)], axis=1).assign(constant=1.0).to_numpy()
    assert len(found) == 10
    for name, value in found.items():
        response = data[name[0]].shift(-int(name[-1])).to_numpy()
        assert_allclose(value, OLS(response, regressors, missing="drop").fit().params[0], rtol=1e-8)
    assert_allclose(LocalProjections(1, 2, columns=["z", "x"])(data), VARResponses(1, 2, columns=["z", "x"])(data))


@pytest.mark.parametrize("kind", [VARResponses, LocalProjections])
def test_the_measured_covariance_is_that_across_samples(kind, paths):
    auxiliary = kind(4, shocks=0)
    true = np.cov(auxiliary.bind(pmi.data.Layout(paths[0].shape), paths[0]).batch(paths).T)
    options = {"covariance": pmi.covariance.Bootstrap(3), "draws": 100, "random_seed": 1}
    measured = np.mean([pmi.measure(auxiliary, path, **options).covariance for path in paths[:8]], axis=0)
    scales = np.sqrt(np.outer(np.diag(true), np.diag(true)))
    assert_allclose(measured / scales, true / scales, atol=0.3)


def test_responses_can_be_matched_by_indirect_inference():
    simulator = pmi.Simulator(lambda shocks, rho: lfilter([1], [1, -rho], shocks), shocks=2000)
    observed = simulator.simulate(0.7, random_seed=1)
    with pm.Model():
        options = {"auxiliary": LocalProjections(3), "observed": observed, "random_seed": 1, "covariance_draws": 200}
        IndirectInference("y", simulator, pm.Uniform("rho", 0, 0.95), **options)
        assert_allclose(pmi.fit().params, pmi.auxiliary.AR(1)(observed).iloc[1], atol=0.02)


def test_bad_input_is_named(data):
    with pytest.raises(InputError, match='"z", which is not among columns'):
        VARResponses(3, shocks="z", columns=["x", "y"])(data)
    with pytest.raises(InputError, match="fixes all"):
        LocalProjections(1, shocks="z", unit=True)(data)
    with pytest.raises(InputError, match="NaN or infinity"):
        pmi.measure(VARResponses(2), data.assign(z=data["x"]), covariance="hac")
