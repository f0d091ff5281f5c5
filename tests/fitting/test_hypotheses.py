import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from toys import iv_data, iv_model, iv_moments

import pymc_indirect as pmi
from pymc_indirect.errors import IdentificationWarning, InputError
from pymc_indirect.likelihoods import GMM


@pytest.fixture(scope="module")
def result():
    return pmi.fit(model=iv_model()[0])


def test_wald_equals_the_delta_method(result):
    (a, b), cov = result.params, result.cov.to_numpy()
    linear = result.wald_test({"b": 2})
    assert (linear.stat, linear.df) == pytest.approx(((b - 2) ** 2 / cov[1, 1], 1))
    value, slope = np.array([a * b - 2, np.log(a)]), np.array([[b, a], [1 / a, 0]])
    test = result.wald_test(lambda p: [p["a"] * p["b"] - 2, np.log(p["a"])])
    assert test.stat == pytest.approx(value @ np.linalg.solve(slope @ cov @ slope.T, value))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.stat, 2))


@pytest.mark.parametrize(
    ("restriction", "message"),
    [
        ({"c": 1}, 'no parameter "c"'),
        (lambda p: p["c"], "asked for 'c'"),
        (lambda p: [p["a"], 2 * p["a"]], "follows from the others"),
        ("a = 1", "dict of values"),
    ],
)
def test_bad_restrictions(result, restriction, message):
    with pytest.raises(InputError, match=message):
        result.wald_test(restriction)


def test_wald_declines_an_unidentified_parameter():
    with pm.Model():
        GMM("iv", iv_moments(iv_data(), pm.Flat("a"), pm.Normal("b") + pm.Normal("c")))
        with pytest.warns(IdentificationWarning, match='"b" and "c"'):
            result = pmi.fit()
    assert np.isnan(result.wald_test({"b": 0}).pvalue)
    assert result.wald_test({"a": 1}).pvalue > 0.01


def s_statistic(data, a, b):
    rows = iv_moments(data, a, b)
    return len(rows) * rows.mean(axis=0) @ np.linalg.solve(np.cov(rows.T, ddof=0), rows.mean(axis=0))


def test_the_robust_test_equals_its_definition():
    data = iv_data()
    model, _ = iv_model(data, weights="identity", scale=9)
    joint = pmi.robust_test({"a": 1, "b": 2}, model=model)
    assert (joint.stat, joint.df) == pytest.approx((s_statistic(data, 1, 2), 4))
    subset = pmi.robust_test({"b": 2.1}, nuisance="strong", model=model)
    least = optimize.minimize_scalar(lambda a: s_statistic(data, a, 2.1), bounds=(0, 2)).fun
    assert (subset.stat, subset.df) == pytest.approx((least, 3))


@pytest.mark.parametrize(("strength", "seed", "pieces"), [(1.0, 0, 1), (0.05, 1, 2)], ids=["strong", "weak"])
def test_the_set_solves_the_anderson_rubin_quadratic(strength, seed, pieces):
    data = iv_data(seed, strength=strength)
    u, v = data["z"][:, 1] * (data["y"] - 1), data["z"][:, 1] * data["x"]
    with pm.Model():
        GMM("iv", (u - pm.Normal("b", 0, 100) * v)[:, None], covariance="iid")
        found = pmi.robust_set("b")
    form = 500 * np.outer([u.mean(), v.mean()], [u.mean(), v.mean()]) - stats.chi2.ppf(0.95, 1) * np.cov(u, v, ddof=0)
    low, high = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    expected = [(low, high)] if pieces == 1 else [(-np.inf, low), (high, np.inf)]
    np.testing.assert_allclose(found.intervals, expected, rtol=1e-4)
    assert found.reaches_edge == ("unbounded" in repr(found)) == (pieces == 2)
    assert found.plot().get_xlabel() == "b"
    plt.close("all")


def test_a_joint_set_on_a_given_grid():
    data, grids = iv_data(), {"a": np.linspace(0.7, 1.3, 7), "b": np.linspace(1.7, 2.3, 9)}
    found = pmi.robust_set(grids, prob=0.9, model=iv_model(data)[0])
    np.testing.assert_allclose(found.stat, [[s_statistic(data, a, b) for b in grids["b"]] for a in grids["a"]])
    assert found.accepted.any()
    assert not found.reaches_edge
    assert found.plot().get_ylabel() == "b"
    plt.close("all")
