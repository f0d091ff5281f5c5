"""Untargeted statistics against closed forms, and the joint covariance of blocks on one sample."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_indirect as pmi
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance, SimulatedMoments

NAMES = ["a", "wealth[30]", "b", "c", "wealth[40]"]
TARGETS, OTHERS = [0, 2, 3], [1, 4]
A = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0], [1.0, -1.0], [3.0, 1.0]])
D = np.array([1.0, 0.0, -1.0, 0.5, 2.0])
S = 0.01 * (np.eye(5) + 0.5)
OBSERVED = pd.Series(A @ [0.3, 0.7] + [0.1, -0.1, 0.05, 0.2, 0.3], NAMES)


def closed_form(total):
    weights = np.linalg.inv(total[np.ix_(TARGETS, TARGETS)])
    response = np.linalg.solve(A[TARGETS].T @ weights @ A[TARGETS], A[TARGETS].T @ weights) @ np.eye(5)[TARGETS]
    to_residuals = (np.eye(5) - A @ response)[OTHERS]
    residuals, variance = to_residuals @ OBSERVED, to_residuals @ total @ to_residuals.T
    return response @ OBSERVED, residuals, np.sqrt(np.diag(variance)), residuals @ np.linalg.solve(variance, residuals)


@pytest.mark.parametrize("given_variance", [0.0, 0.02])
@pytest.mark.parametrize("options", [None, {}, {"budget": 80}])
def test_the_table_and_the_test_allow_for_the_estimation(options, given_variance):
    with pm.Model():
        b, c = pm.Normal("b", 0, 10, shape=2), pmi.Given("c", 0.0, given_variance)
        data = {"observed": OBSERVED, "covariance": S, "nobs": 100, "untargeted": ["wealth"]}
        if options is None:
            block = MinimumDistance("m", A @ b + D * c, **data)
        else:
            block = SimulatedMoments("m", lambda b, c: A @ b + D * c, b, c, **data, **options)
        result = pmi.fit()
    found = result.params, result.untargeted["discrepancy"], result.untargeted["sd"], result.untargeted_test.stat
    for one, expected in zip(found, closed_form(S + given_variance * np.outer(D, D)), strict=True):
        assert np.allclose(one, expected, atol=1e-3 if options else 1e-6)
    assert (result.j_test.df, result.untargeted_test.df) == (1, 2)
    assert list(result.statistics.index) == list(block.weights) == ["a", "b", "c"]
    assert np.allclose(result.untargeted["observed"], OBSERVED.iloc[OTHERS])
    assert list(result.statistics_table().cells["targeted"]) == ["yes", "yes", "yes", "no", "no"]
    assert all("untargeted" in str(text).lower() for text in (result.summary(), pmi.compare({"fit": result})))
    if options is not None:
        assert block.evaluations["criterion"].min() <= result.criterion + 1e-9
        assert set(NAMES[3:]) <= {name.removesuffix(" (statistic)") for name in block.evaluations}


def powers(y, mean):
    return {"mean": y - mean, "square": y**2 - 2 * mean**2, "log": np.log(y / mean) + np.euler_gamma}


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
@pytest.mark.parametrize(
    ("options", "intervals"),
    [({}, "calibrated"), ({"covariance": "iid"}, "windmeijer"), ({"weights": "cue"}, "asymptotic")],
)
@pytest.mark.parametrize("as_tensor", [False, True])
def test_untargeted_moments_leave_a_gmm_fit_as_it_is_without_them(options, intervals, as_tensor):
    y = np.random.default_rng(0).exponential(2.0, 300)
    options = options | ({"covariance": "iid"} if "weights" in options else {})

    def fit(moments, **further):
        with pm.Model():
            mean = pm.Uniform("mean", 0.5, 5)
            arguments, data = ([moments(y, mean)], {}) if as_tensor else ([moments, mean], {"observed": y})
            GMM("g", *arguments, **data, **options, **further)
            return pmi.fit(intervals=intervals)

    result = fit(powers, untargeted="square")
    plain = fit(lambda y, mean: {key: part for key, part in powers(y, mean).items() if key != "square"})
    assert np.allclose(result.conf_int(), plain.conf_int(), atol=1e-5)
    assert result.j_test.stat == pytest.approx(plain.j_test.stat, abs=1e-4)
    assert result.untargeted_test.pvalue > 0.05
    assert plain.untargeted is None
    assert np.isnan(plain.untargeted_test.pvalue)


def test_simulated_statistics_that_are_not_targeted_reveal_a_wrong_model():
    simulator = pmi.Simulator(lambda shocks, mean, sd: mean + sd * shocks, shocks=1000)
    noise = np.random.default_rng(0).standard_normal(1001)
    pvalues = []
    for y in (noise[1:], noise[1:] + 0.15 * noise[:-1]):
        with pm.Model():
            auxiliary = pmi.auxiliary.Moments(2) + pmi.auxiliary.Autocorrelations([1, 2])
            params = pm.Normal("mean"), pm.Uniform("sd", 0.1, 3)
            block = IndirectInference(
                "y", simulator, *params, auxiliary=auxiliary, observed=y, untargeted="acorr", random_seed=0
            )
            pvalues.append(pmi.fit().untargeted_test.pvalue)
    assert pvalues[0] > 0.05 > 0.001 > pvalues[1]
    with block.model:
        idata = pmi.sample(200, random_seed=0, progressbar=False, cores=1)
        assert idata.posterior_predictive["y"].shape[-1] == 2
        assert "mean" in str(pmi.diagnose(idata))


@pytest.mark.parametrize(
    ("untargeted", "message"),
    [(["d"], 'has "d", which is not among'), (NAMES, "leaves no statistic"), (NAMES[:4], "leaves 1 statistics")],
)
@pytest.mark.parametrize("as_function", [False, True])
def test_bad_choices_are_refused(untargeted, message, as_function):
    data = {"observed": OBSERVED, "covariance": S, "nobs": 100, "untargeted": untargeted}
    with pm.Model(), pytest.raises(InputError, match=message):
        b = pm.Normal("b", shape=2)
        SimulatedMoments("m", lambda b: A @ b, b, **data) if as_function else MinimumDistance("m", A @ b, **data)
        pmi.fit()


@pytest.mark.parametrize("first", ["GMM", "simulated"])
@pytest.mark.parametrize("shuffled_dates", [False, True])
def test_simulated_blocks_on_one_sample_get_a_joint_covariance(first, shuffled_dates):
    rng = np.random.default_rng(0)
    x, u = rng.standard_normal((2, 500))
    dates = pd.date_range("1980", periods=500, freq="MS")[rng.permutation(500)] if shuffled_dates else None
    x, y = pd.Series(x, dates), pd.Series(0.9 * x + 0.3 * u, dates)
    simulator = pmi.Simulator(lambda shocks, mean: mean + shocks, shocks=500)
    options = {"auxiliary": pmi.auxiliary.Moments(1), "replications": 200, "random_seed": 0}
    shared = {"covariance": "iid", "sample": "survey"}
    with pm.Model():
        mean, gap = pm.Normal("mean"), pm.Normal("gap")
        if first == "GMM":
            GMM("x", lambda x, mean: x - mean, mean, observed=x, **shared)
        else:
            IndirectInference("x", simulator, mean, observed=x, **options, **shared)
        IndirectInference("y", simulator, mean + gap, observed=y, **options, **shared)
        for intervals in ("asymptotic", "calibrated"):
            assert 500 * pmi.fit(intervals=intervals).cov.loc["gap", "gap"] == pytest.approx(np.var(y - x), rel=0.3)


@pytest.mark.parametrize("is_panel", [False, True])
def test_the_bootstrap_draws_the_same_rows_for_blocks_on_one_sample(is_panel):
    y = np.random.default_rng(0).standard_normal((200, 3, 1) if is_panel else 200)
    simulator = pmi.Simulator(lambda shocks, b: b + shocks - shocks.mean(), shocks=y.shape)
    with pm.Model():
        GMM("rows", [y.reshape(200, -1).mean(axis=1) - pm.Normal("a")], covariance="iid", sample="one")
        options = {"covariance": "iid", "sample": "one", "random_seed": 0}
        IndirectInference("simulated", simulator, pm.Normal("b"), auxiliary=np.mean, observed=y, **options)
        result = pmi.bootstrap(10, resample="iid", n_jobs=1, random_seed=0, progressbar=False)
    assert np.allclose(result.replicates["a"], result.replicates["b"], atol=1e-3)
