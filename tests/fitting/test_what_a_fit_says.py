"""What a fit claims of its search, and the likelihoods that it takes."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from costly.models import response, ridge
from scipy import optimize
from scipy.signal import lfilter
from toys import TESTS

import pymc_indirect as pmi
from pymc_indirect.errors import ConvergenceWarning, IdentificationWarning
from pymc_indirect.likelihoods import ETEL, GMM, IndirectInference, MinimumDistance, SimulatedMoments


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.standard_normal((400, 2)))
    y = rng.poisson(np.exp(x @ [0.5, 0.3, -0.2]))
    return x, y, sm.Poisson(y, x).fit(disp=False)


@pytest.mark.parametrize("kind", ["tensor", "black box", "observed"])
def test_a_model_without_a_block_gets_maximum_likelihood(counts, kind):
    x, y, expected = counts
    with pm.Model():
        beta = pm.Normal("beta", 0, 2, shape=3)
        if kind == "observed":
            pm.Poisson("y", pm.math.exp(x @ beta), observed=y)
        elif kind == "tensor":
            pm.Potential("y", pm.logp(pm.Poisson.dist(pm.math.exp(x @ beta)), y).sum())
        else:
            pm.Potential("y", pmi.ops.black_box(expected.model.loglike, [beta], shape=()))
        result = pmi.fit()
        report = pmi.diagnose(result)
    assert result.converged
    assert result.missed_chance < 0.15
    assert not report.warnings
    np.testing.assert_allclose(result.params / expected.bse, expected.params / expected.bse, atol=0.005)
    np.testing.assert_allclose(result.std_errors, expected.bse, rtol=1e-3)
    assert result.criterion == pytest.approx(-2 * expected.llf, abs=1e-3)
    assert kind != "black box" or result.evaluations < 300


@pytest.mark.parametrize("seed", range(4))
def test_etel_on_badly_scaled_regressors_ends_at_one_optimum(seed):
    rng = np.random.default_rng(0)
    experience, instruments, noise = rng.uniform(0, 40, 300), rng.normal(10, 3, (300, 3)), rng.normal(0, 0.7, 300)
    schooling = 6 + 0.2 * instruments.sum(axis=1) + rng.normal(0, 2, 300) + noise
    x = np.column_stack([np.ones(300), schooling, experience, experience**2])
    z = np.column_stack([x[:, [0, 2, 3]], instruments])
    y = x @ [0, 0.08, 0.04, -0.001] + noise

    def criterion(beta):
        rows = z * (y - x @ beta)[:, None] / z.std(axis=0).clip(1)
        tilt = optimize.root(lambda t: np.exp(rows @ t) @ rows, np.zeros(6), tol=1e-13).x
        return -2 * np.sum(rows @ tilt - np.log(np.exp(rows @ tilt).sum()))

    with pm.Model():
        ETEL("wage", z * (y - x @ pm.Normal("beta", shape=4))[:, None])
        result = pmi.fit(random_seed=seed, starts=2)
    axes = np.linalg.cholesky(result.cov).T
    slopes = [criterion(result.params + 0.01 * axis) - criterion(result.params - 0.01 * axis) for axis in axes]
    assert result.converged
    assert np.linalg.norm(slopes) / 0.04 < 0.005


def ricker(shocks, growth, noise, detection):
    """Chaotic, so that the statistics are noisy at any distance. It takes a batch of shocks."""
    state, sizes = np.zeros(len(shocks)), []
    for shock in shocks[:, 0].T:
        state = state + growth - np.exp(state) + noise * shock
        sizes.append(detection * np.exp(state))
    means = np.array(sizes).T[:, 30:]
    return np.round(np.maximum(means + np.sqrt(means) * shocks[:, 1, 30:], 0))


def ricker_statistics(y):
    centred = y - y.mean(axis=-1, keepdims=True)
    products = [(centred[..., lag:] * centred[..., : 50 - lag]).mean(axis=-1) for lag in range(4)]
    powers = [np.log1p(y).mean(axis=-1), (np.log1p(y[..., 1:]) * y[..., :-1]).mean(axis=-1) / 1e4]
    return np.stack([y.mean(axis=-1), (y == 0).sum(axis=-1), *powers, *products], axis=-1)


RICKER = pmi.Simulator(ricker, shocks=(2, 80), vectorized=True)
RICKER_TRUTH = np.array([3.8, 0.3, 10.0])


def ricker_priors():
    return pm.Uniform("growth", 3, 5), pm.Uniform("noise", 0.01, 0.8), pm.Uniform("detection", 4, 20)


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.IdentificationWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("synthetic", [False, True])
def test_a_chaotic_model_converges_within_its_noise(seed, synthetic):
    manual = (TESTS.parent / "docs" / "plugins.md").read_text()
    exec(re.search(r"```python\n(.*?)\nsimulator = ", manual, re.DOTALL)[1], names := {})
    block_type = names["SyntheticLikelihood"] if synthetic else IndirectInference
    y = RICKER.simulate(*RICKER_TRUTH, random_seed=seed)
    with pm.Model():
        block_type("y", RICKER, *ricker_priors(), auxiliary=ricker_statistics, observed=y, random_seed=1)
        result = pmi.fit()
    assert result.converged
    assert "its noise is" in result.details["Check"]
    assert not result.failures
    assert not (np.abs(result.params - RICKER_TRUTH) > 3.5 * result.std_errors).any()
    assert 0.2 < result.std_errors["detection"] < 1.5


def test_a_noisy_likelihood_gets_the_errors_of_its_trend():
    def log_likelihood(x):
        return -np.sum(((x - [1, 20]) / [0.1, 3]) ** 2) / 2 + 0.5 * np.sin(1e7 * x @ [1.0, 0.37])

    with pm.Model():
        pm.Potential("y", pmi.ops.black_box(log_likelihood, [pm.Normal("x", 0, [2, 30])], shape=()))
        result = pmi.fit()
    assert result.converged
    np.testing.assert_allclose(result.std_errors, [0.1, 3], rtol=0.15)
    assert (np.abs(result.params - [1, 20]) < result.std_errors).all()


@pytest.mark.parametrize("decimals", [4, 6, 8])
def test_a_likelihood_that_is_printed_to_a_few_decimals_keeps_its_errors(decimals):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal([40, 12, 5], [4, 2, 1], (900, 3)))
    expected = sm.Logit(rng.random(900) < 1 / (1 + np.exp(-x @ [-7, 0.1, 0.15, 0.2])), x).fit(disp=False)
    with pm.Model():
        beta = pm.Normal("beta", 0, [10, 0.3, 0.3, 1])
        pm.Potential("y", pmi.ops.black_box(lambda b: round(expected.model.loglike(b), decimals), [beta], shape=()))
        result = pmi.fit()
    np.testing.assert_allclose(result.params / expected.bse, expected.params / expected.bse, atol=0.1)
    np.testing.assert_allclose(result.std_errors, expected.bse, rtol=0.02)


@pytest.mark.parametrize("noise", [1e-7, 1e-6, 2e-5])
@pytest.mark.parametrize("budget", [None, 150])
def test_a_solvers_tolerance_leaves_the_errors_on_a_curved_ridge_alone(noise, budget):
    def solved(size, speed):
        return response(size, speed) + noise * np.sin(1e9 * (size + speed * np.arange(1, 5)))

    exact, result = (pmi.fit(model=ridge(fn, budget=budget).model) for fn in (response, solved))
    np.testing.assert_allclose(result.params / exact.std_errors, exact.params / exact.std_errors, atol=0.05)
    np.testing.assert_allclose(result.std_errors, exact.std_errors, rtol=0.05)


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
@pytest.mark.parametrize(("quantile", "budget"), [(0.1, 200), (0.25, None), (0.75, None), (0.9, None)])
def test_quantile_moments_are_found_from_the_plateaus_of_a_vague_prior(quantile, budget):
    engel = sm.datasets.engel.load_pandas().data
    x, y = sm.add_constant(engel["income"].to_numpy()), engel["foodexp"].to_numpy()
    with pm.Model():
        params = pm.Normal("a", 0, 200), pm.Normal("b", 0, 2)
        moments = lambda y, a, b: x * (quantile - (y < x @ [a, b]))[:, None]  # noqa: E731
        GMM("q", moments, *params, observed=y, covariance="iid", budget=budget)
        result = pmi.fit()
    assert (np.abs(result.params - sm.QuantReg(y, x).fit(quantile).params) < result.std_errors / 2).all()
    assert 15 < result.std_errors["a"] < 50


def test_a_surface_on_which_descents_disagree_is_warned_of_and_more_starts_help():
    def fit(**options):
        with pm.Model():
            x = pm.Uniform("x", -100, 300)
            MinimumDistance(
                "m",
                [3 * pm.math.sin(x), (x / 200 + 1) ** 3 - 1, 0 * x],
                observed=[0, 0, 0.3],
                covariance=[0.01, 1e-4, 0.01],
                nobs=9,
            )
            return pmi.fit(**options)

    with pytest.warns(ConvergenceWarning, match="a better one may have been missed") as caught:
        first = fit()
    assert first.missed_chance > 0.05
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        second = fit(starts=int(re.search(r"starts=(\d+)", str(caught[0].message))[1]))
    assert second.criterion == pytest.approx(9)
    assert second.missed_chance < first.missed_chance


def test_errors_far_wider_than_the_prior_are_warned_of():
    with pm.Model():
        params = pm.Uniform("strong", 0, 1), pm.Uniform("feeble", 0, 1)
        options = {"observed": [0.5, 0.0005], "covariance": [1e-4, 0.027**2]}
        SimulatedMoments("m", lambda a, b: np.array([a, b / 1000]), *params, **options)
        with pytest.warns(IdentificationWarning, match='nearly flat in "feeble".*27 times the width'):
            pmi.fit()


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
def test_a_comparison_shows_a_calibrated_error_beside_its_own_centre():
    rng = np.random.default_rng(2)
    z, u = rng.standard_normal((150, 15)), rng.standard_normal(150)
    x = 0.15 * z.sum(axis=1) + u
    with pm.Model():
        GMM("iv", z * (x + 0.8 * u - pm.Normal("slope", 0, 10) * x)[:, None], covariance="iid")
        plain, calibrated = pmi.fit(), pmi.fit(intervals="calibrated")
    comparison = pmi.compare({"(1)": plain, "(2)": calibrated})
    np.testing.assert_allclose(
        comparison.estimates.loc["slope"], [plain.params.item(), calibrated.conf_int().mean(axis=None)]
    )
    assert "(2): The estimates are bias-corrected" in repr(comparison)
    assert "bias-corrected" not in repr(pmi.compare({"(1)": plain}))


def test_a_study_keeps_fits_that_did_not_converge():
    def estimator(data, seed):
        with pm.Model():
            options = {"observed": [data.mean(), data.var()], "covariance": [0.01, 0.02], "budget": 9}
            SimulatedMoments("m", lambda a, b: np.array([a, b**2]), pm.Normal("a"), pm.HalfNormal("b"), **options)
            return pmi.fit()

    data = lambda rng: lfilter([1], [1], rng.standard_normal(100))  # noqa: E731
    options = {"estimator": estimator, "data": data, "n_jobs": 1, "random_seed": 0, "progressbar": False}
    study = pmi.monte_carlo({"a": 0.0, "b": 1.0}, 3, **options)
    assert study.results["estimate"].notna().sum() == 6
    assert set(study.messages["kind"]) == {"warning"}
