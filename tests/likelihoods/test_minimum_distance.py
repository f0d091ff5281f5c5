import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.optimize import minimize_scalar
from toys import potential

import pymc_indirect as pmi
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import MinimumDistance

NAMES = ["p", "q", "r"]
DESIGN = np.array([[1.0, 0], [1, 1], [1, 3]])
OBSERVED = pd.Series([1.1, 2.9, 7.4], NAMES)
COVARIANCE = pd.DataFrame(0.01 * np.array([[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 4]]), NAMES, NAMES)


def build(**options):
    with pm.Model() as model:
        options = {"observed": OBSERVED, "covariance": COVARIANCE, "nobs": 200} | options
        block = MinimumDistance("md", DESIGN @ pm.Normal("beta", 0, 50, shape=2), **options)
    return model, block


def gls(observed, covariance):
    precision = np.linalg.inv(covariance)
    variance = np.linalg.inv(DESIGN.T @ precision @ DESIGN)
    return variance @ DESIGN.T @ precision @ observed, variance


@pytest.mark.parametrize("weights", ["optimal", "iterated", "cue"])
@pytest.mark.parametrize("nobs", [1, 200])
def test_efficient_weights_give_generalised_least_squares(weights, nobs):
    model, _ = build(weights=weights, nobs=nobs, covariance=COVARIANCE.iloc[::-1, ::-1])
    result, (estimate, variance) = pmi.fit(model=model), gls(OBSERVED, COVARIANCE)
    np.testing.assert_allclose(result.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(result.cov, variance, rtol=1e-7)
    assert potential(model, beta=estimate) == pytest.approx(-result.j_test.stat / 2)
    assert list(result.statistics.index) == NAMES


def test_update_changes_statistics_and_covariance():
    model, block = build()
    block.update(observed=(OBSERVED + 1).iloc[::-1], covariance=[1.0, 2.0, 3.0])
    result, (estimate, variance) = pmi.fit(model=model), gls(OBSERVED + 1, np.diag([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(result.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(result.cov, variance, rtol=1e-7)


def test_a_covariance_that_depends_on_the_parameter_is_updated():
    counts = np.array([12.0, 30.0, 17.0])
    with pm.Model():
        implied = pm.Uniform("rate", 1, 100) * pt.ones(3)
        MinimumDistance("md", implied, observed=counts, covariance=implied, nobs=1, weights="cue")
        result = pmi.fit()
    pearson = minimize_scalar(lambda rate: ((counts - rate) ** 2 / rate).sum(), bounds=(1, 100))
    assert (result.params["rate"], result.j_test.stat) == pytest.approx((pearson.x, pearson.fun), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": np.ones(4)}, r"implied has shape \(3,\), but observed has shape \(4,\)"),
        ({"observed": [1, np.nan, 2]}, "row 1 is missing"),
        ({"covariance": np.ones((3, 3))}, '"p" and "q" are collinear'),
        ({"covariance": -np.eye(3)}, "not positive definite"),
        ({"covariance": "hac"}, "must be a matrix"),
        ({"nobs": 0}, "at least 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        build(**options)
