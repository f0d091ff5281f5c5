"""Functions of the parameters: from a fit, from draws, and as Deterministics."""

import os
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_indirect as pmi
from pymc_indirect._compat import from_groups
from pymc_indirect._fitting.deterministics import with_deterministics
from pymc_indirect._fitting.given_effect import GivenEffect
from pymc_indirect._messages import collected_warnings
from pymc_indirect.errors import (
    ConvergenceWarning,
    CoverageWarning,
    IdentificationWarning,
    IndirectWarning,
    InputError,
    UserFunctionError,
)
from pymc_indirect.likelihoods import GMM, MinimumDistance

COV = np.array([[0.01, 0.0199], [0.0199, 0.04]])
WEIGHTS = np.array([[1.0, 0.0], [2.0, -1.0]])


def pair(observed=(1.0, 2.0), covariance=COV, lower=-10):
    with pm.Model() as model:
        a, b = pm.Uniform("a", lower, 10), pm.Uniform("b", -10, 10)
        MinimumDistance("m", [a, b], observed=list(observed), covariance=covariance, nobs=100)
    return model


def quiet_fit(model, **options):
    with collected_warnings():
        return pmi.fit(model=model, **options)


@pytest.fixture(scope="module")
def result():
    return pmi.fit(model=pair())


def linear(p):
    return {"a": p["a"], "gap": 2 * p["a"] - p["b"]}


class Recording:
    def __init__(self, fn):
        self.fn, self.calls = fn, []

    def __call__(self, p):
        self.calls.append(p)
        return self.fn(p)


def with_given(result, name="tax"):
    def frame(values, rows):
        return pd.DataFrame(values, rows, [name, "fixed"])

    across = frame([[0.002, 0.0], [0.004, 0.0]], result.params.index)
    cov = frame([[0.01, 0.0], [0.0, 0.0]], [name, "fixed"])
    values = pd.Series({name: 3.0, "fixed": 7.0})
    return replace(result, given=GivenEffect(values, cov, across / 0.01, across, result.params, result.std_errors**2))


def test_a_linear_function_is_exact_in_2k_plus_1_calls(result):
    derived = pickle.loads(pickle.dumps(result.derive(fn := Recording(linear))))
    assert len(fn.calls) == derived.evaluations == 5
    assert_allclose(derived.params, WEIGHTS @ result.params, atol=1e-12)
    assert_allclose(derived.cov, WEIGHTS @ COV @ WEIGHTS.T, rtol=1e-6)
    assert_allclose(derived.conf_int(0.9).loc["a"], result.conf_int(0.9).loc["a"], rtol=1e-9)
    assert list(derived.to_table().cells.loc["a"]) == list(result.to_table().cells.loc["a"])
    assert "delta method" in str(derived)


@pytest.mark.parametrize(
    ("fn", "labels"),
    [
        (lambda p: p["a"], ["value"]),
        (lambda p: [p["a"], p["b"]], ["value[0]", "value[1]"]),
        (lambda p: 2 * p, ["a", "b"]),
        (lambda p: {"x": p, "y": {"z": p.a}, "w": p.to_numpy()[:1]}, ["x[a]", "x[b]", "y[z]", "w[0]"]),
    ],
)
def test_results_are_labelled(result, fn, labels):
    assert list(result.derive(fn).params.index) == labels


def test_labels_are_matched_between_calls(result):
    derived = result.derive(lambda p: (p - result.params).sort_values()).std_errors
    assert_allclose(derived[["a", "b"]], result.std_errors, rtol=1e-6)


def test_a_rough_function_gets_the_slope_of_its_trend(result):
    shocks = np.random.default_rng(0).normal(size=20_000)
    share = result.derive(lambda p: np.mean(shocks < p["a"] - 1))
    assert_allclose(share.std_errors, 0.1 / np.sqrt(2 * np.pi), rtol=0.06)


def test_workers_share_the_calls(result):
    here = os.getpid()

    def fn(p):
        if os.getpid() == here and not p.equals(result.params):
            raise AssertionError("only the first call is made here")
        return linear(p)

    assert_allclose(result.derive(fn, n_jobs=2).cov, result.derive(linear).cov)
    with pytest.raises(UserFunctionError, match=r"ZeroDivisionError at a=\d"):
        result.derive(lambda p: 1 / int(os.getpid() == here), n_jobs=2)


@pytest.mark.parametrize(
    ("fn", "error", "message"),
    [
        (lambda p: p["A"], UserFunctionError, 'has "a" and "b". Did you mean "a"'),
        (lambda p: {"x": 1.0, "y": np.nan}, InputError, 'NaN or infinity for "y" at the estimate, a='),
        (lambda p: None, InputError, "NaN or infinity"),
        (lambda p: {"x": "high"}, InputError, 'its result "x" is a str'),
        (lambda p: {}, InputError, "returned nothing"),
        (lambda p: {str(p["a"]): 1.0}, InputError, "same quantities each time"),
        ({"a": 1}, InputError, "must be a function"),
    ],
)
def test_a_bad_function_is_named(result, fn, error, message):
    with pytest.raises(error, match=message):
        result.derive(fn)


def test_a_failure_near_the_estimate_is_named(result):
    with pytest.warns(IndirectWarning, match='NaN or infinity for "a" and "gap" at 2 of 4 points'):
        derived = result.derive(lambda p: linear(p) if p["a"] <= result.params["a"] else np.nan)
    assert_allclose(derived.cov, WEIGHTS @ COV @ WEIGHTS.T, rtol=1e-6)


def test_curvature_is_warned_of(result):
    assert not result.derive(lambda p: np.exp(p["a"])).notes
    with pytest.warns(CoverageWarning, match=r'too curved .* in "steep":.*pmi\.derive'):
        result.derive(lambda p: {"mild": np.exp(p["a"]), "steep": np.exp(5 * p["a"])})
    independent = pmi.fit(model=pair((0.1, 0.1), [0.01, 0.01]))
    with pytest.warns(CoverageWarning):
        independent.derive(lambda p: p["a"] * p["b"])


@pytest.mark.parametrize("lower", [1.001, 0.99, 0.92])
def test_no_call_crosses_a_bound(lower):
    result = quiet_fit(pair(lower=lower, covariance=[[0.01, -0.01], [-0.01, 0.04]]))
    derived = result.derive(fn := Recording(linear))
    assert min(p["a"] for p in fn.calls) >= lower
    assert_allclose(derived.cov, WEIGHTS @ result.cov.to_numpy() @ WEIGHTS.T, rtol=1e-6)
    assert any("at a bound" in note for note in derived.notes) == (lower > 1)


def test_no_call_leaves_a_simplex_or_an_ordering():
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(3))
        low = pm.Uniform("low", 0, 1)
        high = pm.Uniform("high", low, 1)
        observed = [0.02, 0.5, 0.5, 0.52]
        MinimumDistance("m", [w[0], w[1], low, high], observed=observed, covariance=[0.01] * 4, nobs=100)
    result = pickle.loads(pickle.dumps(quiet_fit(model)))
    derived = result.derive(fn := Recording(lambda p: p))
    calls = pd.DataFrame(fn.calls)
    assert (calls >= 0).all(axis=None) and (calls["high"] >= calls["low"]).all()
    assert_allclose(calls.iloc[:, :3].sum(axis=1), 1)
    assert_allclose(derived.cov, result.cov, atol=1e-8)


def test_only_what_depends_on_an_unidentified_parameter_has_no_error():
    with pm.Model() as model:
        a, b, c = (pm.Uniform(name, -5, 5) for name in "abc")
        MinimumDistance("m", [a, b + c, b + c], observed=[1.0, 2.0, 2.0], covariance=[0.01] * 3, nobs=100)
    with pytest.warns(IdentificationWarning, match='"mixed" is infinite, because it depends on "b"'):
        derived = quiet_fit(model).derive(lambda p: {"own": 2 * p["a"], "mixed": p["a"] + p["b"]})
    assert_allclose(derived.std_errors, [0.2, np.inf], rtol=1e-6)
    assert np.isnan(derived.cov.loc["own", "mixed"])


def two_means(strength=None):
    y = np.random.default_rng(0).lognormal(size=(60, 3))
    with pm.Model() as model:
        a, b = pm.Uniform("a", -10, 10), pm.Uniform("b", -10, 10)
        GMM("y", lambda y, a, b: y - pt.stack([a, a, b]), a, b, observed=y, covariance="iid")
        if strength:
            pmi.Penalty("shrink", pmi.penalties.quadratic(b, 0.0), strength=strength)
    return model


@pytest.mark.parametrize(
    ("strength", "intervals"), [(None, "calibrated"), (None, "windmeijer"), (50, "asymptotic"), (50, "calibrated")]
)
def test_intervals_are_of_the_fits_own_kind(strength, intervals):
    result = quiet_fit(two_means(strength), intervals=intervals)
    derived = result.derive(lambda p: 3 * p)
    assert_allclose(derived.conf_int(), 3 * result.conf_int(), rtol=1e-6)
    assert_allclose(derived.std_errors, 3 * result.std_errors, rtol=1e-6)
    table = pmi.compare({"fit": result, "same": result.derive(lambda p: p)}, stars=True).to_table().cells
    assert list(table["fit"].iloc[[0, 1, 3]]) == list(table["same"].iloc[[0, 1, 3]])


def test_a_bootstrap_carries_over():
    with two_means() as model:
        pm.Deterministic("twice", 2 * model["a"])
        result = pmi.bootstrap(10, n_jobs=1, random_seed=1, progressbar=False)
    assert_allclose(result.deterministics.std_errors, 2 * result.replicates["a"].std(), rtol=1e-6)


def test_given_values_add_their_joint_covariance(result):
    given = with_given(result)
    derived = given.derive(lambda p: p["a"] - p["tax"] + p["fixed"])
    variance = 0.01 + 0.01 - 2 * 0.002
    assert derived.evaluations == 7
    assert_allclose([derived.params.item(), derived.cov.iloc[0, 0]], [5, variance], rtol=1e-6)
    assert_allclose(given.wald_test(lambda p: p["a"] - p["tax"]).stat, 4 / variance, rtol=1e-6)
    assert_allclose(given.wald_test({"a": 0.9}).stat, result.wald_test({"a": 0.9}).stat)


def test_a_fit_from_an_earlier_release_still_derives(result):
    old = object.__new__(pmi.Fit)
    vars(old).update({k: v for k, v in vars(result).items() if k not in ("_support", "deterministics", "given")})
    assert_allclose(old.derive(linear).cov, result.derive(linear).cov)
    assert str(old) == str(result)


def test_a_fit_shows_the_deterministics_that_are_small_and_cheap():
    calls = []

    def costly(a):
        calls.append(a)
        return np.array([a])

    with pair() as model:
        model.add_coord("age", ["young", "old"])
        a, b = model["a"], model["b"]
        pm.Deterministic("gain", pt.stack([a, 2 * a - b]), dims="age")
        pm.Deterministic("steep", pt.exp(9 * a))
        pm.Deterministic("fitted", a * pm.Data("x", np.ones(1000)))
        pm.Deterministic("solved", pmi.ops.black_box(costly, [a], shape=(1,)))
        calls.clear()
        result = pmi.fit()
    assert not calls
    assert list(result.deterministics.params.index) == ["gain[young]", "gain[old]", "steep"]
    assert_allclose(result.deterministics.cov.iloc[:2, :2], WEIGHTS @ COV @ WEIGHTS.T, rtol=1e-6)
    assert '"fitted" and "solved" not shown' in result.details["Deterministics"]
    assert "gain[old]" in str(result) and "too curved" in str(result)


def test_deterministics_vary_with_given_values(result):
    with pair() as model:
        pm.Data("fixed", 7.0)
        pm.Deterministic("net", model["a"] - pm.Data("tax", 3.0))
    assert_allclose(with_deterministics(with_given(result), model).deterministics.cov, 0.016, rtol=1e-6)


def test_stars_follow_the_p_values():
    result = pmi.fit(model=pair((0.18, 0.6), [0.01, 0.04]))
    table = result.to_table(stars=True)
    assert list(table.cells["estimate"]) == ["0.180*", "0.600***"]
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01" in table.notes[-1]
    assert r"$0.180\rlap{$^{*}$}\phantom{000}$" in table.to_latex()
    assert list(result.derive(lambda p: p).to_table(stars=[0.01, 0.05]).cells["estimate"]) == ["0.180", "0.600**"]
    assert "*" not in result.to_table().to_text()
    with pytest.raises(InputError, match="list of levels"):
        result.to_table(stars=0.05)


@pytest.fixture(scope="module")
def idata():
    values = np.random.default_rng(0).multivariate_normal([1, 2], [[0.25, 0.1], [0.1, 0.25]], (2, 1000))
    posterior = xr.Dataset({name: (("chain", "draw"), values[..., i]) for i, name in enumerate("ab")})
    constants = xr.Dataset({"tax": ((), 3.0), "m::seed": ((), 1)})
    return from_groups({"posterior": posterior, "constant_data": constants})


def test_an_emulator_gives_the_function_at_every_draw(idata):
    derived = pmi.derive(idata, fn := Recording(lambda p: {"x": p["tax"] * np.exp(p["a"]) * p["b"], "t": p["tax"]}))
    exact = (3 * np.exp(idata.posterior["a"]) * idata.posterior["b"]).values.ravel()
    assert len(fn.calls) == derived.evaluations <= 150
    assert list(fn.calls[0].index) == ["a", "b", "tax"]
    assert_allclose(derived.conf_int().loc["x"], np.quantile(exact, [0.025, 0.975]), atol=0.03 * exact.std())
    assert_allclose(derived.cov, [[exact.var(), 0], [0, 0]], rtol=0.02)
    assert derived.to_table(stars=True).cells.loc["x", "mean"].endswith("***")
    assert pmi.compare({"draws": derived}).estimates.loc["x", "draws"] == derived.params["x"]


def test_a_budget_for_every_draw_emulates_nothing(idata):
    few = from_groups({"posterior": xr.Dataset({"a": idata.posterior["a"][:, :20]})})
    derived = pmi.derive(few, lambda p: float(p["a"] > 1))
    assert_allclose(derived.draws["value"], few.posterior["a"].values.ravel() > 1)


def test_a_poor_emulator_and_failures_are_warned_of(idata):
    with pytest.warns(ConvergenceWarning, match="off by up to"):
        pmi.derive(idata, lambda p: np.sin(50 * p["a"] * p["b"]), budget=40)
    with pytest.warns(IndirectWarning, match='NaN or infinity for "log" at some draws, such as a=-'):
        derived = pmi.derive(idata, lambda p: {"log": np.log(p["a"]), "a": p["a"]}, var_names="a")
    assert list(derived.conf_int()["lower"].isna()) == [True, False]
    with pytest.raises(InputError, match="at least 24"):
        pmi.derive(idata, linear, budget=5)


def test_impulse_responses_from_a_fit_have_bands():
    economy = pmi.dsge.Model("x = rho * x(-1) + e", variables=["x"], shocks=["e"])
    with pm.Model():
        rho = pm.Uniform("rho", 0, 1)
        solution = economy.solve(rho=rho)
        MinimumDistance("m", [rho], observed=[0.8], covariance=[1e-4], nobs=100)
        result = pmi.fit()
        responses = solution.irf(3, at=result, prob=0.95)
        assert_allclose(responses.sel(band="estimate"), solution.irf(3, at=result))
    margin = (responses.sel(band="upper") - responses.sel(band="estimate")).squeeze()
    assert_allclose(margin, 1.959964 * 0.01 * np.array([0, 1, 1.6]), rtol=1e-4)
    (band,) = pmi.dsge.plot_irf(100 * responses).axes[0].collections
    assert band.get_label() == "95% band"
    assert_allclose(band.get_paths()[0].vertices[:, 1].min(), 100 * responses.min())
