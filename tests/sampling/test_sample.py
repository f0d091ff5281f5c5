"""pmi.sample against quadrature on awkward targets, and what it does when it cannot succeed."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from quadrature import assert_matches, grid_posterior, midpoints
from toys import N, Y, allows_coverage_warnings, exact_estimate, location_scale, normal_model

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._runtime.tasks import as_task
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._sampling.emulator.chain import Chain
from pymc_indirect.errors import ConvergenceWarning, UserFunctionError
from pymc_indirect.likelihoods import IndirectInference, MinimumDistance

E = np.random.default_rng(5).standard_normal(N)
X = np.random.default_rng(6).standard_normal(N)
QUIET = {"progressbar": False, "random_seed": 1}
SCALE = (pm.Uniform, 0, 3), midpoints(0.7, 1.3, 25)

# name: simulator, observed, then for a and b: prior and grid
TARGETS = {
    "bounded": (lambda e, a, b: a + b * e, E, (pm.Uniform, 0, 1), midpoints(0, 0.3, 60), *SCALE),
    "two modes": (lambda e, a, b: a * a + b * e, 2 + E, (pm.Uniform, -3, 5), midpoints(-1.6, 1.6, 320), *SCALE),
    "four modes": (lambda e, a, b: np.sin(a) + b * e, 0.5 + E, (pm.Uniform, 0, 12), midpoints(0, 12, 400), *SCALE),
    "skewed": (lambda e, a, b: a**3 + b * e, 0.1 + E, (pm.Uniform, -2, 2), midpoints(-0.8, 0.9, 100), *SCALE),
    "failures": (
        lambda e, a, b: a + b * e if a < 0.95 else np.nan,
        1 + E,
        (pm.Uniform, -2, 2),
        midpoints(0.65, 0.95, 60),
        *SCALE,
    ),
    "diffuse": (
        *(lambda e, a, b: a + b * e, 3 + E / 50),
        *((pm.Normal, 0, 1e4), midpoints(2.992, 3.008, 40), (pm.HalfNormal, 1e3), midpoints(0.014, 0.026, 40)),
    ),
    "flat": (lambda e, a, b: a + b * e, 30 + E, (pm.Flat,), midpoints(29.6, 30.4, 40), (pm.HalfFlat,), SCALE[1]),
    "discrete": (
        *(lambda e, a, b: np.digitize(a + b * e, [-0.5, 0.5]), np.digitize(E, [-0.5, 0.5])),
        *((pm.Uniform, -3, 3), midpoints(-0.4, 0.4, 70), (pm.Uniform, 0, 3), midpoints(0.6, 1.8, 70)),
    ),
}


def build(name, **simulator_options):
    simulate, observed, prior_a, _, prior_b, _ = TARGETS[name]
    with pm.Model() as model:
        params = prior_a[0]("a", *prior_a[1:]), prior_b[0]("b", *prior_b[1:])
        simulator = pmi.Simulator(simulate, shocks=N, vectorized=True, **simulator_options)
        IndirectInference("y", simulator, *params, auxiliary=aux.Moments(), observed=observed, random_seed=1)
    return model


def reference(name, model):
    return grid_posterior(model, lambda a, b: 0.0, a=TARGETS[name][3], b=TARGETS[name][5])


@pytest.mark.parametrize("name", TARGETS)
@allows_coverage_warnings  # one target has its mode near a bound
def test_emulator_matches_quadrature(name):
    model = build(name)
    idata = pmi.sample(chains=2, model=model, **QUIET)
    assert idata.posterior.attrs["sampling_method"] == "emulator"
    assert_matches(idata, *reference(name, model))
    assert (idata.posterior.attrs["failed_evaluations"] > 0) == (name == "failures")


def test_a_curved_ridge():
    with pm.Model() as model:
        params = pm.Uniform("a", 0, 4), pm.Uniform("b", 0, 4)
        simulator = pmi.Simulator(lambda e, a, b: a * b + e, shocks=N, vectorized=True)
        IndirectInference(
            "y", simulator, *params, auxiliary=aux.Moments(1), observed=1 + E, random_seed=1, allow_underidentified=True
        )
        idata = pmi.sample(chains=2, **QUIET)
    assert_matches(idata, *grid_posterior(model, lambda a, b: 0.0, a=midpoints(0, 4, 150), b=midpoints(0, 4, 150)))


def test_priors_likelihoods_and_deterministics_enter_exactly():
    with pm.Model(coords={"sign": ["plus", "minus"]}) as model:
        a, extra = pm.Gamma("a", 30, 40), pm.Normal("extra", 0, 1)
        pm.Normal("z", a + extra, 0.1, observed=[1.0])
        pm.Deterministic("both", pm.math.stack([a, -a]), dims="sign")
        simulator = pmi.Simulator(lambda e, a: a + 2 * e, shocks=N, vectorized=True)
        IndirectInference("y", simulator, a, auxiliary=aux.Moments(1), observed=Y, random_seed=1)
        idata = pmi.sample(chains=2, **QUIET)
    log_prior = lambda a: 29 * np.log(a) - 40 * a - (1 - a) ** 2 / 2.02  # noqa: E731
    assert_matches(idata, *grid_posterior(model, log_prior, a=midpoints(0.3, 1.5, 200)))
    np.testing.assert_array_equal(idata.posterior["both"].sel(sign="minus"), -idata.posterior["a"])
    assert float((idata.posterior["a"] + idata.posterior["extra"]).std()) == pytest.approx(0.0995, rel=0.07)


def test_effective_size_is_honest_when_draws_repeat():
    def chaotic(shocks, mu):  # common random numbers fail, so about half of all proposals are rejected
        return mu + np.sin(1e7 * mu + 1e3 * shocks) * np.sqrt(2)

    with pm.Model() as model:
        simulator = pmi.Simulator(chaotic, shocks=100, vectorized=True)
        IndirectInference(
            "y", simulator, pm.Normal("mu"), auxiliary=aux.Moments(1), observed=E[:100], replications=1, random_seed=1
        )
    draws = pmi.sample(400, chains=40, cores=1, model=model, **QUIET).posterior["mu"].values
    assert np.mean(np.diff(draws) == 0) > 0.15
    actual = draws.var() / draws.mean(axis=1).var(ddof=1)
    reported = float(az.ess(draws, method="mean")) / 40
    assert reported < 0.8 * 400
    assert 0.6 < reported / actual < 1.5


@pytest.mark.parametrize("forks", [True, False])
@allows_coverage_warnings  # the mode is near a bound
def test_results_do_not_depend_on_the_workers(monkeypatch, forks):
    monkeypatch.setattr("pymc_indirect._runtime.pool.can_fork", lambda: forks)
    model = build("bounded")
    serial = pmi.sample(100, chains=2, cores=1, model=model, **QUIET)
    batches = []
    monkeypatch.setattr(Spreading, "cost", 0.02)
    plain = Workers.as_completed
    monkeypatch.setattr(Workers, "as_completed", lambda w, tasks: batches.append(w.started) or plain(w, tasks))
    parallel = pmi.sample(100, chains=2, cores=2, model=model, **QUIET)
    assert any(batches)
    np.testing.assert_array_equal(serial.posterior["a"], parallel.posterior["a"])


@allows_coverage_warnings  # the mode is near a bound
def test_nuts_starts_at_the_mode_and_leaves_the_model_as_it_was(caplog):
    model = build("bounded", symbolic=True)
    idata = pmi.sample(4000, chains=2, method="nuts", model=model, **QUIET)
    assert (idata.posterior.attrs["sampling_method"], idata.posterior.attrs["nuts_sampler"]) == ("nuts", "nutpie")
    assert "Sampling method: nuts" in caplog.text
    assert_matches(idata, *reference("bounded", model))
    assert type(idata) is type(pmi.sample(20, method="emulator", model=model, **QUIET))
    assert not any(value is not None for value in model.rvs_to_initial_values.values())


def test_separate_modes_keep_a_cheap_criterion_from_nuts():
    model = build("two modes", symbolic=True)
    idata = pmi.sample(chains=2, model=model, **QUIET)
    assert idata.posterior.attrs["sampling_reason"] == "there are separate modes"
    assert_matches(idata, *reference("two modes", model))


@allows_coverage_warnings  # the mode is near a bound
def test_a_failed_emulator_falls_back_and_says_so(monkeypatch):
    def misplaced(chain, count, plain=Chain.propose):
        points, density = plain(chain, count)
        return points + np.array([0.0, 1.0]), density

    monkeypatch.setattr(Chain, "propose", misplaced)
    model = build("bounded")
    with pytest.warns(ConvergenceWarning, match="emulator failed.*Falling back"):
        idata = pmi.sample(chains=2, cores=1, model=model, **QUIET)
    assert idata.posterior.attrs["sampling_method"] == "metropolis"
    assert_matches(idata, *reference("bounded", model), mean_tolerance=0.15)


def test_discrete_parameters_go_to_metropolis():
    with pm.Model():
        params = pm.DiscreteUniform("mu", -3, 3), pm.HalfNormal("sigma", 5)
        simulator = pmi.Simulator(location_scale, shocks=N, vectorized=True)
        IndirectInference("y", simulator, *params, auxiliary=aux.Moments(), observed=Y, random_seed=1)
        idata = pmi.sample(60, chains=1, **QUIET)
    assert (idata.posterior["mu"] == 1).all()
    assert float(idata.posterior["sigma"].mean()) == pytest.approx(2, abs=0.15)


def test_ctrl_c_keeps_the_draws_so_far():
    budget = [np.inf]

    def simulate(shocks, mu, sigma):
        budget[0] -= 1
        if budget[0] < 0:
            raise KeyboardInterrupt
        return mu + sigma * shocks

    model, block = normal_model(pmi.Simulator(simulate, shocks=N, vectorized=True))
    budget[0] = 2000
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        idata = pmi.sample(5000, chains=2, cores=1, model=model, **QUIET)
    assert idata.posterior.sizes["chain"] == 2
    assert 300 < idata.posterior.sizes["draw"] < 1000
    assert float(idata.posterior["mu"].mean()) == pytest.approx(exact_estimate(block)[0], abs=0.02)


@pytest.mark.parametrize("method", ["emulator", "nuts"])
def test_an_exception_in_user_code_surfaces(method):
    calls = [np.inf]

    def simulate(shocks, mu, sigma):
        calls[0] -= 1
        if calls[0] < 0:
            raise ZeroDivisionError("no equilibrium")
        return mu + sigma * shocks

    model, _ = normal_model(pmi.Simulator(simulate, shocks=N, vectorized=True))
    calls[0] = 1000
    with pytest.raises(UserFunctionError, match=r"ZeroDivisionError at mu=.*, sigma=.*no equilibrium"):
        pmi.sample(method=method, cores=1, model=model, **QUIET)


def test_results_survive_netcdf(tmp_path):
    model, _ = normal_model(weights="identity")
    idata = pmi.sample(200, model=model, random_seed=1)
    idata.to_netcdf(tmp_path / "draws.nc")
    loaded = from_groups(
        {name: group.load() for name, group in to_groups(az.from_netcdf(tmp_path / "draws.nc")).items()}
    )
    np.testing.assert_array_equal(pmi.sandwich(loaded, model=model).posterior["mu"], idata.posterior["mu"])


@allows_coverage_warnings
def test_a_sharp_misfit_at_a_bound_is_emulated():
    """The mode sits at a bound, and the residual there is 70 standard errors long."""

    def implied(p):
        return np.array([p[0] + 0.3 * p[1] ** 2, p[1] + np.sin(p[2]), p[2] * np.exp(p[3]), p[3] + p[0], 1 + p @ p / 20])

    with pm.Model():
        p = pm.Uniform("p", 0, 3, shape=4)
        observed, box = [-0.2, 1.5, 1.0, 0.5, -1.0], pmi.ops.black_box(implied, [p], shape=(5,), label="implied")
        MinimumDistance("md", box, observed=observed, covariance=np.full(5, 0.1), nobs=100, scale=100)
        attrs = pmi.sample(400, random_seed=0, progressbar=False).posterior.attrs
    assert attrs["sampling_method"] == "emulator" and attrs["effective_share"] > 0.9


def test_a_repeated_run_is_what_a_study_makes():
    with pm.Model():
        pmi.likelihoods.GMM("mean", [Y - pm.Normal("mu", 0, 10)], covariance="iid")
        direct = to_groups(pmi.sample(100, repeated=True, **QUIET))
        with as_task():
            in_study = to_groups(pmi.sample(100, **QUIET))
            assert "posterior_predictive" in to_groups(pmi.sample(100, method="tempering", repeated=False, **QUIET))
    assert direct["posterior"].attrs["sampling_reason"] == "repeated runs must not recompile"
    assert "posterior_predictive" not in direct
    np.testing.assert_array_equal(direct["posterior"]["mu"], in_study["posterior"]["mu"])
