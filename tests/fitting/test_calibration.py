"""Calibrated intervals against closed forms, a jackknife by brute force, other software and simulated coverage."""

import warnings

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._numerics.statistics import cosines
from pymc_indirect.covariance import HAC, Bootstrap, Cluster, Shrinkage
from pymc_indirect.errors import CoverageWarning, InputError
from pymc_indirect.likelihoods import ETEL, GMM, IndirectInference, MinimumDistance

QUIET = {"chains": 2, "cores": 1, "repeated": True, "random_seed": 1, "progressbar": False}


def gmm(moments, data, names="b", **options):
    with pm.Model():
        return GMM(
            "g", moments, *(pm.Normal(name, 0, 10) for name in names), observed=data, **{"covariance": "iid"} | options
        )


def calibrated(block, **options):
    return pmi.fit(model=block.model, intervals="calibrated", **options)


def unchecked(block, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CoverageWarning)
        return pmi.fit(model=block.model, **options)


def mean(y, b):
    return [y - b]


def regression(data, a, b):
    error = data[:, 0] - a - b * data[:, 1]
    return [error, error * data[:, 1]]


def instrumented(data, b):
    return data[:, 2:] * (data[:, 0] - b * data[:, 1])[:, None]


def instruments(n, strengths, invalid=0.0, endogeneity=0.5, seed=0):
    rng = np.random.default_rng(seed)
    z, v = rng.standard_normal((n, len(strengths))), rng.standard_normal(n)
    x = z @ strengths + v
    return np.column_stack([x + (z * invalid).sum(axis=1) + endogeneity * v + rng.standard_normal(n), x, z])


def autoregression(rho, size, seed=0):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).standard_normal(size + 100))[100:]


def test_a_mean_gets_students_interval():
    y = np.random.default_rng(0).uniform(size=12)
    result = calibrated(gmm(mean, y))
    test = stats.ttest_1samp(y, 0.3)
    np.testing.assert_allclose(result.conf_int(0.9).loc["b"], test.confidence_interval(0.9), rtol=1e-6)
    assert result.wald_test({"b": 0.3}).pvalue == pytest.approx(test.pvalue, rel=1e-5)
    assert "bias-corrected" not in str(result)


def test_two_means_get_hotellings_test():
    y = np.random.default_rng(0).uniform(size=(15, 2))
    result = calibrated(gmm(lambda y, a, b: y - [a, b], y, "ab"))
    expected = sm.stats.test_mvmean(y, [0.4, 0.4])
    assert result.wald_test({"a": 0.4, "b": 0.4}).pvalue == pytest.approx(expected.pvalue, rel=1e-5)


def test_least_squares_gets_hc3():
    data = np.random.default_rng(0).standard_normal((40, 2))
    ols = sm.OLS(data[:, 0], sm.add_constant(data[:, 1])).fit()
    changes = ols.get_influence().dfbeta
    exact = 39 * np.cov(changes.T, ddof=0)
    result = calibrated(gmm(regression, data, "ab"))
    np.testing.assert_allclose(result.cov, exact, rtol=1e-5)
    np.testing.assert_allclose(result.std_errors, ols.HC3_se * np.sqrt(39 / 40), rtol=1e-3)


@pytest.mark.parametrize("weights", ["optimal", "iterated", "cue", "diagonal", "identity"])
def test_the_local_model_is_the_jackknife_of_the_whole_estimator(weights):
    """Half of the noise here comes through the weights and the Jacobian, since one instrument is invalid."""
    data = instruments(400, [0.5, 0.5, 0.3], invalid=np.array([0.2, -0.1, 0.0]))
    units = np.arange(400) % 50
    block = gmm(instrumented, data, weights=weights, covariance=Cluster(units))
    result = calibrated(block)

    rest = gmm(instrumented, data[units != 0], weights=weights, covariance=Cluster(units[units != 0]))
    estimates = []
    for unit in range(50):
        rest.update(observed=data[units != unit])  # the remaining clusters keep their pattern
        estimates.append(unchecked(rest).params["b"])
    bias = 49 * (np.mean(estimates) - result.params["b"])
    error = np.sqrt(49 * np.var(estimates))
    assert result.std_errors["b"] == pytest.approx(error, rel=0.02)
    assert result.params["b"] - result.calibration["bias-corrected"]["b"] == pytest.approx(bias, abs=0.06 * error)
    assert result.params["b"] == pytest.approx(unchecked(block).params["b"], rel=1e-6)
    assert "bias-corrected" in str(result)


@pytest.mark.parametrize("miss", [-0.3, 0.2])
def test_a_misfit_bends_the_estimator(miss):
    """The point of the parabola (b, b^2) nearest to (x, miss) is b = x / (1 - 2 miss), for small x."""
    with pm.Model():
        b = pm.Uniform("b", -1, 1)
        block = MinimumDistance("m", [b, b**2], observed=[0, miss], covariance=[4e-4, 4e-4], nobs=100)
    assert calibrated(block).std_errors["b"] == pytest.approx(0.02 / (1 - 2 * miss), rel=1e-3)


def test_a_sharp_bend_does_not_pass_for_precision():
    """The curvature at the estimate would make the error a seventh, but it does not last for one standard error."""
    with pm.Model():
        b = pm.Uniform("b", -10, 10)
        block = MinimumDistance("m", [b, b**2], observed=[0, -3], covariance=[1.0, 1.0], nobs=100)
    with pmi.checks.collected_warnings():
        assert pmi.fit(intervals="calibrated", model=block.model).std_errors["b"] == pytest.approx(1 / 1.3, rel=1e-3)


def test_a_known_covariance_and_a_likelihood_are_left_as_they_are():
    with pm.Model():
        b = pm.Normal("b")
        pm.Normal("y", b, 1, observed=np.linspace(0, 2, 50))
        block = MinimumDistance("m", [b, 2 * b], observed=[1.1, 2.1], covariance=[0.01, 0.04], nobs=100)
    np.testing.assert_allclose(calibrated(block).conf_int(), pmi.fit(model=block.model).conf_int(), rtol=1e-5)


def test_paired_blocks_are_jackknifed_together():
    first, extra = np.random.default_rng(0).standard_normal((2, 30))
    with pm.Model():
        mu, difference = pm.Normal("mu"), pm.Normal("difference")
        GMM("first", [first - mu], covariance="iid", sample="all")
        block = GMM("second", [first + 0.1 * extra - mu - difference], covariance="iid", sample="all")
    assert calibrated(block).std_errors["difference"] == pytest.approx(stats.sem(0.1 * extra), rel=1e-5)


def test_what_has_no_interval_stays_so():
    y = np.random.default_rng(0).standard_normal(30)
    block = gmm(lambda y, a, b, c: [y - a, y**2 - b - c], y, "abc")
    with pytest.warns(pmi.errors.IdentificationWarning):
        errors = calibrated(block).std_errors
    np.testing.assert_allclose(errors, [stats.sem(y), np.inf, np.inf], rtol=1e-4)


def test_transformed_parameters():
    shares = np.random.default_rng(0).dirichlet([8, 12, 20], 40)
    with pm.Model():
        block = GMM("g", shares[:, :2] - pm.Dirichlet("p", np.ones(3))[:2], covariance="iid")
    np.testing.assert_allclose(calibrated(block).std_errors, stats.sem(shares), rtol=1e-4)


def test_a_penalty_keeps_its_part():
    y = np.random.default_rng(0).standard_normal(30)
    block = gmm(mean, y)
    with block.model:
        pmi.Penalty("ridge", 0.3 * block.model["b"] ** 2, strength=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.errors.IndirectWarning)
        plain, result = pmi.fit(model=block.model), calibrated(block)
    assert result.penalty.data_cov.iloc[0, 0] / plain.penalty.data_cov.iloc[0, 0] == pytest.approx(30 / 29, rel=0.05)
    assert result.std_errors["b"] / plain.std_errors["b"] == pytest.approx(1.02, abs=0.05)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.8])
def test_cosines_find_the_variance_of_a_persistent_sum(rho):
    series = lfilter([1], [1, -rho], np.random.default_rng(0).standard_normal((600, 4000)), axis=0)[200:]
    root = cosines.variance_root(series, np.full(4000, rho))
    assert (root**2).sum(axis=0).mean() == pytest.approx(series.sum(axis=0).var(), rel=0.07)


@pytest.mark.parametrize(
    "covariance", [HAC(), HAC("qs"), HAC(prewhiten=True), Bootstrap(), Shrinkage(HAC())], ids=lambda e: repr(e)
)
def test_serial_estimators_are_calibrated_alike(covariance):
    y = autoregression(0.8, 2000)
    assert calibrated(gmm(mean, y, covariance=covariance)).std_errors["b"] == pytest.approx(5 / np.sqrt(2000), rel=0.2)


def test_coverage_of_a_persistent_mean():
    block = gmm(mean, autoregression(0.85, 150), covariance="hac")
    covered = []
    for seed in range(300):
        block.update(observed=autoregression(0.85, 150, seed))
        intervals = [unchecked(block, intervals=kind).conf_int().loc["b"] for kind in ("asymptotic", "calibrated")]
        covered.append([lower < 0 < upper for lower, upper in intervals])
    asymptotic, mended = np.mean(covered, axis=0)
    assert asymptotic < 0.88 and 0.92 < mended < 0.98


def gaussian_simulator(y, auxiliary=aux.Moments(2)):  # noqa: B008
    with pm.Model():
        simulator = pmi.Simulator(lambda e, mu, b: mu + b * e, shocks=len(y), vectorized=True)
        params = pm.Normal("mu"), pm.HalfNormal("b", 3)
        return IndirectInference("y", simulator, *params, auxiliary=auxiliary, observed=y, random_seed=1)


LAPLACE = np.random.default_rng(0).laplace(size=5000) / np.sqrt(2)


def test_data_that_vary_more_than_the_simulators():
    by_delta_method = np.sqrt((stats.kurtosis(LAPLACE) + 2 + 2 / 10) / 4 / len(LAPLACE))
    assert calibrated(gaussian_simulator(LAPLACE)).std_errors["b"] == pytest.approx(by_delta_method, rel=0.15)
    persistent = calibrated(gaussian_simulator(autoregression(0.5, 5000)))
    assert persistent.std_errors["mu"] == pytest.approx(np.sqrt((4 + 4 / 30) / 5000), rel=0.2)


def test_a_sorted_cross_section_is_no_time_series():
    y = np.sort(np.random.default_rng(0).standard_normal(1000))
    assert calibrated(gaussian_simulator(y)).std_errors["mu"] == pytest.approx(np.sqrt(1.1 / 1000), rel=0.2)


def test_statistics_of_a_fixed_length_cannot_be_calibrated():
    block = gaussian_simulator(LAPLACE, lambda y: [np.ones(len(LAPLACE)) @ y, y.std()])
    with pytest.warns(CoverageWarning, match="exogenous="):
        np.testing.assert_allclose(calibrated(block).cov, pmi.fit(model=block.model).cov, rtol=1e-3, atol=1e-8)


def clustered():
    groups = np.repeat(np.arange(30), [150, 80, 40, *[8] * 27])
    rng = np.random.default_rng(0)
    return gmm(
        regression,
        rng.standard_normal((30, 2))[groups] + rng.standard_normal((486, 2)),
        "ab",
        covariance=Cluster(groups),
    )


MENDABLE = {
    "persistent": lambda: gmm(mean, autoregression(0.8, 200), covariance="hac"),
    "clusters are few or uneven": clustered,
    "many moments": lambda: gmm(instrumented, instruments(200, [0.2] * 20, seed=1)),
    "J test rejects": lambda: gmm(
        instrumented, instruments(1000, [0.25] * 2, np.array([0.5, -0.5])), weights="identity"
    ),
    "data vary more": lambda: gaussian_simulator(LAPLACE),
}


@pytest.mark.parametrize("cause", MENDABLE)
def test_the_default_names_the_cause_and_calibration_mends_it(cause):
    block = MENDABLE[cause]()
    with block.model:
        with pytest.warns(CoverageWarning, match=f'{cause}.*intervals="calibrated"'):
            plain = pmi.fit()
        assert set(plain.notes) <= set(pmi.diagnose(plain).warnings)
        with pytest.warns(CoverageWarning, match=cause):
            draws = pmi.sample(1500, **QUIET)

        result = calibrated(block)
        assert not any("calibrated" in warning for warning in pmi.diagnose(result).warnings)
        draws = pmi.sandwich(draws, intervals="calibrated")
    interval = result.conf_int().loc["b"]
    assert np.ptp(interval) > 1.15 * np.ptp(plain.conf_int().loc["b"])
    ends = np.quantile(draws.posterior["b"], [0.025, 0.975])
    np.testing.assert_allclose(ends, interval, atol=0.08 * np.ptp(interval))
    assert draws.posterior.attrs["intervals"] == "calibrated"


def test_sampling_calibrates_as_the_sandwich_does():
    with MENDABLE["persistent"]().model:
        draws = pmi.sample(200, intervals="calibrated", **QUIET)
        np.testing.assert_allclose(pmi.sandwich(draws, intervals="calibrated").posterior["b"], draws.posterior["b"])
    assert draws.posterior["b"].std() > 1.1 * draws.quasi_posterior["b"].std()


def test_a_prior_keeps_its_share_of_calibrated_draws():
    y = autoregression(0.8, 200)
    with pm.Model():
        GMM("g", [y - pm.Normal("b", 0, 0.01)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmi.errors.IdentificationWarning)
            draws = pmi.sample(1000, intervals="calibrated", **QUIET)
    assert float(draws.posterior["b"].std()) == pytest.approx(0.01, rel=0.08)


@pytest.mark.parametrize("offset", [0.2, -0.4])
@pytest.mark.parametrize("scale", [1.0, 4.0])
def test_calibrated_draws_count_the_curvature_of_a_misfit_once(offset, scale):
    # The nearest point of the parabola (b, b^2) to (e, offset) is at b = e / (1 - 2 offset).
    with pm.Model():
        b = pm.Uniform("b", -1, 1)
        MinimumDistance("m", [b, b**2], observed=[0, offset], covariance=np.full(2, 0.02**2), nobs=100, scale=scale)
        draws = pmi.sample(2000, intervals="calibrated", **QUIET)
    assert float(draws.posterior["b"].std()) == pytest.approx(0.02 / (1 - 2 * offset), rel=0.07)


def at_a_bound():
    with pm.Model():
        return GMM("g", [np.linspace(-1, 0.9, 50) - pm.Uniform("b", 0, 1)], covariance="iid")


HOPELESS = {
    "robust_set": lambda: gmm(instrumented, instruments(200, [0.07] * 2, endogeneity=2)),
    'weights="identity"': lambda: gmm(lambda y, b: y * y - b, np.random.default_rng(1).standard_t(5, (100, 20))),
    "independent stretches": lambda: gmm(mean, autoregression(0.99, 200), covariance="hac"),
    "at a bound": at_a_bound,
}


@pytest.mark.parametrize("remedy", HOPELESS)
def test_calibration_says_what_it_cannot_mend(remedy):
    with pytest.warns(CoverageWarning) as caught:
        result = calibrated(HOPELESS[remedy]())
    assert any(remedy in str(warning.message) for warning in caught)
    assert len(result.notes) == len(caught)


def test_a_check_that_fails_does_not_cost_the_estimate():
    limit = [np.inf]

    def fragile(y, b):
        if b > limit[0]:
            raise ValueError("no solution")
        return [y - b]

    model = gmm(fragile, np.linspace(-1, 1, 50)).model
    limit[0] = 0.1  # between one and two standard errors
    with pytest.warns(CoverageWarning, match=r"could not be checked.*no solution"):
        assert pmi.fit(model=model, starts=1).params["b"] == pytest.approx(0, abs=1e-8)


def test_bad_requests():
    with pytest.raises(InputError, match='"asymptotic", "calibrated" or "windmeijer"'):
        pmi.fit(model=at_a_bound().model, intervals="exact")
    with pm.Model(), pytest.raises(InputError, match="works on quadratic blocks"):
        ETEL("m", [np.linspace(-1, 1, 20) - pm.Normal("b")])
        pmi.fit(intervals="calibrated")


def test_groups_of_independent_rows_are_not_taken_for_a_persistent_series():
    """The jackknife's groups of this data set happen to be autocorrelated."""
    y = np.random.default_rng(6).standard_normal(1000)
    simulator = pmi.Simulator(lambda shocks, mean: mean + shocks, shocks=1000)
    with pm.Model():
        options = {"auxiliary": aux.Moments(1), "covariance": "iid", "replications": 20, "random_seed": 1}
        IndirectInference("y", simulator, pm.Normal("mean"), observed=y, **options)
        for intervals in "asymptotic", "calibrated":
            assert pmi.fit(intervals=intervals).std_errors["mean"] == pytest.approx(np.sqrt(1.05 / 1000), rel=0.2)
