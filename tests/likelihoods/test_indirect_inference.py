"""The block itself: its forms of simulator and data, its weights, and the rules that every block follows."""

import copy

import cloudpickle
import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal
from toys import N, Y, exact_estimate, location_scale, mean_and_sd, normal_model, potential

import pymc_indirect as pmi
from pymc_indirect._graph import evaluator
from pymc_indirect.errors import IndirectWarning, StaleBlockError
from pymc_indirect.likelihoods import IndirectInference

AT = {"mu": 0.7, "sigma": 2.1}


def in_place(shocks, mu, sigma):
    shocks *= sigma
    shocks += mu
    return shocks


@pytest.mark.parametrize(
    "simulator",
    [
        pmi.Simulator(location_scale, shocks=(N,)),
        pmi.Simulator(location_scale, shocks=N, vectorized=True),
        pmi.Simulator(numba.njit(location_scale), shocks=N),
        pmi.Simulator(in_place, shocks=N),
        pmi.Simulator(location_scale, shocks=lambda rng: rng.standard_normal(N)),
        pmi.Simulator(lambda e, mu, sigma: mu + sigma * e["u"], shocks=lambda rng: {"u": rng.standard_normal(N)}),
        pmi.Simulator(lambda e, mu, sigma: pd.Series(mu + sigma * e).to_list(), shocks=N),
    ],
)
def test_potential_is_the_quadratic_form(simulator):
    weights = np.array([[2.0, 0.3], [0.3, 1.0]])
    shocks = normal_model()[1].get("shocks")
    g = mean_and_sd(Y) - np.mean([mean_and_sd(location_scale(e, **AT)) for e in shocks], axis=0)
    model, _ = normal_model(simulator, weights=weights, scale=3.0)
    assert potential(model, **AT) == pytest.approx(-3.0 * N * g @ weights @ g / 2)


@pytest.mark.parametrize(
    "simulator",
    [
        pmi.Simulator(lambda rng, mu, sigma: rng.normal(mu, sigma, N)),
        pmi.Simulator(lambda rng, mu, sigma, size: rng.normal(mu, sigma, size)),
        pmi.Simulator(lambda rng, mu, sigma, size=None: rng.normal(mu, sigma, size), vectorized=True),
        pmi.Simulator(numba.njit(lambda rng, mu, sigma: mu + sigma * rng.standard_normal(N))),
    ],
)
def test_generators_restart(simulator):
    model, _ = normal_model(simulator)
    assert potential(model, **AT) == potential(model, **AT)
    result = pmi.fit(model=model)
    np.testing.assert_allclose(result.params, mean_and_sd(Y), atol=0.12)
    np.testing.assert_allclose(result.std_errors, Y.std() * np.sqrt(1.1 / N * np.array([1, 0.5])), rtol=0.08)


def test_series_never_meet_code_written_for_arrays():
    def lagged(y):
        return np.array([y.mean(), y.var(), np.mean(y[1:] * y[:-1])])

    _, block = normal_model(observed=pd.Series(Y), auxiliary=lagged)
    np.testing.assert_allclose(block.get("observed"), lagged(Y))


@pytest.mark.parametrize("returns_frame", [True, False])
def test_data_frames_keep_their_names(returns_frame):
    def simulate(shocks, mu, sigma):
        data = np.column_stack([mu + shocks[:, 0], sigma * shocks[:, 1]])
        return pd.DataFrame(data, columns=["wage", "hours"])[["hours", "wage"]] if returns_frame else data

    observed = pd.DataFrame({"wage": Y / 2, "hours": Y - 1}, index=pd.date_range("2000", periods=N))
    model, _ = normal_model(
        pmi.Simulator(simulate, shocks=(N, 2)),
        observed=observed,
        auxiliary=lambda d: pd.Series({"mean wage": d["wage"].mean(), "sd hours": d["hours"].std()}),
        replications=3,
        covariance_draws=60,
    )
    result = pmi.fit(model=model, starts=1)
    assert list(result.statistics.index) == ["mean wage", "sd hours"]
    np.testing.assert_allclose(result.params, [Y.mean() / 2, Y.std()], atol=0.15)


def test_integer_outcomes_reach_the_auxiliary_as_integers():
    simulator = pmi.Simulator(lambda e, mu, sigma: np.digitize(mu + sigma * e, [0, 2]), shocks=N)
    model, _ = normal_model(
        simulator, observed=np.digitize(Y, [0, 2]), auxiliary=lambda y: np.bincount(y, minlength=3)[:2] / N
    )
    np.testing.assert_allclose(pmi.fit(model=model).params, [1, 2], atol=0.4)


@pytest.mark.parametrize("long", [False, True])
def test_panels_are_bootstrapped_by_unit(long):
    rng = np.random.default_rng(2)
    panel = (rng.standard_normal((60, 1)) + rng.standard_normal((60, 5)))[..., None]
    index = pd.MultiIndex.from_product([range(60), range(5)])
    observed = pd.Series(panel.ravel(), index) if long else panel
    simulator = pmi.Simulator(
        lambda e, mu, sigma: (mu + sigma * e[:, :1] + e[:, 1:]).reshape(observed.shape), shocks=(60, 6)
    )
    _, block = normal_model(simulator, observed=observed, auxiliary=pmi.auxiliary.Moments(), covariance="bootstrap")
    variance_of_mean = block.covariance.iloc[0, 0] / block.nobs / 1.1
    assert variance_of_mean == pytest.approx(panel.mean(axis=1).var() / 60, rel=0.12)


@pytest.mark.parametrize(
    "covariance", ["simulated", "iid", "bootstrap", pmi.covariance.Bootstrap(3), Y.var() * np.diag([1, 0.5])]
)
def test_sigma_includes_the_simulation_factor(covariance):
    _, block = normal_model(covariance=covariance, replications=2)
    noisy = isinstance(covariance, str) and covariance == "bootstrap"
    np.testing.assert_allclose(
        np.diag(block.covariance), 1.5 * Y.var() * np.array([1, 0.5]), rtol=0.5 if noisy else 0.2
    )


def test_a_covariance_without_the_factor_n_is_noticed():
    with pytest.warns(IndirectWarning, match="multiply their variance by n = 300"):
        normal_model(covariance=Y.var() * np.diag([1, 0.5]) / N)


@pytest.mark.parametrize("weights", ["optimal", "iterated", "cue", "diagonal", "identity", [1.0, 5.0, 0.1, 0.01]])
def test_every_choice_of_weights(weights):
    simulator = pmi.Simulator(location_scale, shocks=N, vectorized=True)
    model, block = normal_model(simulator, auxiliary=pmi.auxiliary.Moments(4), weights=weights)
    w, sigma = block.weights.to_numpy(), block.covariance.to_numpy()
    expected = {"diagonal": np.diag(1 / np.diag(sigma)), "identity": np.eye(4), "given": np.diag([1.0, 5.0, 0.1, 0.01])}
    np.testing.assert_allclose(w, expected.get(block.weighting, np.linalg.inv(sigma)), rtol=1e-8, atol=1e-12)
    result = pmi.fit(model=model, starts=2)
    np.testing.assert_allclose(result.params, exact_estimate(block), atol=0.1)
    assert potential(model, **result.params) == pytest.approx(-result.criterion / 2, rel=1e-7)
    if block.weighting in ("iterated", "cue"):  # the weights belong to the final estimate
        g = result.statistics["discrepancy"]
        at_estimate = block.covariance_at(lambda key: result.params.iloc[int(key[-1])])
        assert N * g @ np.linalg.solve(at_estimate, g) == pytest.approx(result.j_test.stat, rel=1e-5)


def test_parameters_may_be_any_tensors():
    with pm.Model(coords={"group": ["young", "old"]}):
        centre = pm.Normal("centre", 0, 3)
        effect = pm.Normal("effect", centre, 3, dims="group")
        log_sigma = pm.Normal("log_sigma")
        IndirectInference(
            "y",
            pmi.Simulator(
                lambda e, means, sigma, copies, shift: np.repeat(means, copies) + shift + sigma * e, shocks=N
            ),
            *(effect, pm.math.exp(log_sigma), N // 2, 0.1),
            auxiliary=lambda y: [y[: N // 2].mean(), y[N // 2 :].mean(), y.std()],
            observed=Y,
            random_seed=1,
        )
        with pytest.warns(IndirectWarning, match='do not identify "centre"'):
            result = pmi.fit()
    assert result.params["effect[old]"] == pytest.approx(Y[N // 2 :].mean() - 0.1, abs=0.15)
    assert result.std_errors["centre"] == np.inf


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda m: m.copy().copy(), lambda m: cloudpickle.loads(cloudpickle.dumps(m))]
)
def test_copies_work_and_are_independent(duplicate):
    model, block = normal_model(pmi.Simulator(lambda e, mu, sigma: mu + sigma * e, shocks=N))
    before, other = potential(model, **AT), duplicate(model)
    assert potential(other, **AT) == before
    pmi.blocks(other)["y"].update(observed=Y + 1)
    np.testing.assert_allclose(pmi.fit(model=other).params[["mu", "sigma"]], exact_estimate(block, Y + 1), rtol=1e-7)
    assert potential(model, **AT) == before


def test_do_fixes_a_parameter():
    model, block = normal_model()
    fixed = pm.do(model, {"sigma": 2.0})
    assert potential(fixed, mu=0.7) == pytest.approx(potential(model, mu=0.7, sigma=2.0))
    result = pmi.fit(model=fixed)
    assert list(result.params.index) == ["mu"]
    assert result.j_test.df == 1
    assert result.params["mu"] == pytest.approx(exact_estimate(block)[0], abs=0.02)


@pytest.mark.parametrize("changed", ["returns", "shift"])
def test_changed_data_are_refused_or_refreshed(changed):
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 10)
        returns, shift = pm.Data("returns", Y), pm.Data("shift", 0.0)
        simulator = pmi.Simulator(location_scale, shocks=N)
        block = IndirectInference(
            "y", simulator, mu + shift, sigma, auxiliary=mean_and_sd, observed=returns, random_seed=1
        )
        logp, point = model.compile_logp(), model.initial_point()
        before = logp(point)
        pm.set_data({"returns": Y + 1} if changed == "returns" else {"shift": -1.0})
        for use in (lambda: logp(point), pm.sample, pm.find_MAP):
            with pytest.raises(StaleBlockError, match=r"pmi\.refresh"):
                use()
        np.testing.assert_allclose(pmi.fit().params, exact_estimate(block, Y + 1), rtol=1e-7)
        assert logp(point) != before


def test_updates_compile_nothing(monkeypatch):
    model, block = normal_model()
    pmi.fit(model=model)
    pmi.sample(100, model=model, progressbar=False, random_seed=0)
    logp = model.compile_logp()
    monkeypatch.setattr(evaluator, "_link", lambda *a: pytest.fail("a graph was linked again"))
    block.update(observed=2 * Y, random_seed=7, weights="diagonal", scale=2.0)
    result = pmi.fit(model=model)
    block.update(weights="optimal", scale=1.0)
    pmi.sample(100, model=model, progressbar=False, random_seed=0)
    monkeypatch.undo()

    fresh_model, fresh = normal_model(observed=2 * Y, random_seed=7)
    np.testing.assert_allclose(result.params, exact_estimate(fresh, 2 * Y), rtol=1e-7)
    assert logp(model.initial_point()) == pytest.approx(fresh_model.compile_logp()(model.initial_point()))


def test_the_seed_is_kept_and_reproduces_the_block():
    model, block = normal_model(random_seed=None)
    assert potential(normal_model(random_seed=block.random_seed)[0], **AT) == potential(model, **AT)
    assert pmi.sample(20, model=model, progressbar=False).constant_data["y::seed"] == block.random_seed
    assert f"seed {block.random_seed}" in " ".join(pmi.fit(model=model).summary().split())


def test_blocks_combine_with_each_other_and_with_a_likelihood():
    rng = np.random.default_rng(3)
    second, third = 1 + 2 * rng.standard_normal((2, N))
    with pm.Model():
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 10)
        simulator, common = pmi.Simulator(location_scale, shocks=N), {"replications": 20, "random_seed": 1}
        first = IndirectInference(
            "a", simulator, mu, sigma, auxiliary=np.mean, observed=Y, allow_underidentified=True, **common
        )
        other = IndirectInference("b", simulator, mu, sigma, auxiliary=mean_and_sd, observed=second, **common)
        pm.Normal("c", mu, 2, observed=third)
        result = pmi.fit()
    assert not np.array_equal(first.get("shocks"), other.get("shocks"))
    # Alone, the first block could not know sigma, on which its Sigma depends.
    assert first.covariance.iloc[0, 0] == pytest.approx(1.05 * second.var(), rel=0.15)
    assert result.params["mu"] == pytest.approx(np.mean([Y, second, third]), abs=0.04)
    assert result.std_errors["mu"] == pytest.approx(2 / np.sqrt(3 * N), rel=0.06)


def test_blocks_on_the_same_data_are_not_silently_independent():
    model, _ = normal_model()
    with model:
        simulator = pmi.Simulator(location_scale, shocks=N)
        IndirectInference(
            "again", simulator, model.mu, model.sigma, auxiliary=pmi.auxiliary.Quantiles(), observed=Y, random_seed=1
        )
        with pytest.warns(IndirectWarning, match="use the same data"):
            pmi.fit()


def test_a_third_party_block_gets_everything():
    class KnownVariance(pmi.QuadraticBlock):
        def __init__(self, name, mean, observed):
            super().__init__(name)
            self.complete((np.mean(observed) - mean)[None], statistics=["mean"], nobs=len(observed), weights="identity")

        def covariance_at(self, values, *, rough=False):
            return np.array([[4.0]])

    with pm.Model():
        KnownVariance("y", pm.Normal("mu", 0, 100), Y)
        result, idata = pmi.fit(), pmi.sample(method="emulator", random_seed=0, progressbar=False)
    assert result.params["mu"] == pytest.approx(Y.mean())
    assert result.std_errors["mu"] == pytest.approx(2 / np.sqrt(N))
    assert float(idata.posterior["mu"].std()) == pytest.approx(2 / np.sqrt(N), rel=0.03)


@pytest.mark.parametrize("covariance", ["bootstrap", pmi.covariance.Bootstrap(5)])
def test_lags_do_not_cross_the_joins_of_a_resampled_series(covariance):
    simulator = pmi.Simulator(lambda shocks, rho: signal.lfilter([1], [1, -rho], shocks), shocks=2000)
    y = simulator.simulate(0.9, random_seed=0)
    with pm.Model():
        options = {"auxiliary": pmi.auxiliary.AR(1), "covariance": covariance, "random_seed": 0}
        IndirectInference("y", simulator, pm.Uniform("rho", 0, 0.99), observed=y, **options)
        assert pmi.fit().std_errors["rho"] == pytest.approx(np.sqrt(1.1 * (1 - 0.9**2) / 2000), rel=0.2)
