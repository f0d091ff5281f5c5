"""The filter, the smoother and the marginal likelihood, against dense normal algebra and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import integrate, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from toys import check_gradient

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect._fitting.density import Density
from pymc_indirect._graph.space import Space
from pymc_indirect.dsge import Indicator, Model
from pymc_indirect.likelihoods import StateSpace

NK = pmi.models.new_keynesian()
AR = Model("x = mean + rho*(x(-1) - mean) + sigma*e", variables="x", shocks="e")
X = AR.solve(mean=1, rho=0.6, sigma=0.5).simulate(80, random_seed=0)


def indicators(loading=0.8, error=0.4):
    return {
        "proxy": Indicator("pi", loading=loading, error=error, intercept=2.0),
        "survey": Indicator("pi", horizon=[1, 2], error=0.3),
    }


def gappy(periods=7):
    data = NK.solve(**NK.calibration).simulate(periods, ["r", "y", "pi"], random_seed=0)
    data = data.assign(proxy=2 + data["pi"].shift(), survey=0.4 * data["pi"])
    data.iloc[2], data.iloc[4, 1] = np.nan, np.nan
    return data.set_index(pd.period_range("2000Q1", periods=periods, freq="Q"))


def test_smets_wouters_log_likelihood(dynare_results, shared_data):
    dsge, data = pmi.models.smets_wouters(), pd.read_csv(shared_data("sw2007_data.csv"), index_col=0)
    with pm.Model() as model:
        solution = dsge.solve(**{name: pm.Normal(name, value, 0.02) for name, value in dsge.calibration.items()})
        StateSpace("us", solution, observed=data)
        value = pmi.ops.values_at([model["us"]], dsge.calibration)[0].item()
    assert value == pytest.approx(dynare_results("smets-wouters")["log_likelihood"], abs=1e-3)
    check_gradient(model, 1e-4)


def test_filter_smoother_and_forecast_equal_dense_conditioning():
    solution, data, past = NK.solve(**NK.calibration), gappy(), 200
    periods, irf = len(data) + 2, solution.irf(past + 20)

    def moving_average(variable, ahead=0):
        """Each period's (expected) variable as weights on all shocks since long before the sample."""
        lags = np.subtract.outer(past + np.arange(periods), np.arange(past + periods))
        return (
            ((lags >= 0) * irf.sel(variable=variable).values[:, np.maximum(lags, 0) + ahead])
            .transpose(1, 2, 0)
            .reshape(periods, -1)
        )

    series = [
        *map(moving_average, ["r", "y", "pi"]),
        0.8 * moving_average("pi"),
        (moving_average("pi", 1) + moving_average("pi", 2)) / 2,
    ]
    weights, noise = np.stack(series, axis=1).reshape(5 * periods, -1), np.tile([0, 0.2, 0, 0.4, 0.3], periods) ** 2
    y = (np.vstack([data, np.full((2, 5), np.nan)]) - [0, 0, 0, 2, 0]).ravel()
    seen = ~np.isnan(y)
    covariance = (weights @ weights.T + np.diag(noise))[np.ix_(seen, seen)]
    run = solution.filter(data, measurement_error={"y": 0.2}, indicators=indicators())
    assert run.log_likelihood.sum() == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y[seen]))
    assert run.errors.isna().equals(data.isna())

    smoothed, gain = run.smooth(2), np.linalg.solve(covariance, weights[seen]).T
    assert str(smoothed["time"].values[-1]) == "2002Q1"
    shock = np.eye(weights.shape[1])[3 * past + 1 :: 3]
    cases = [
        (moving_average("demand"), smoothed.sel(variable="demand"), "", 0),
        (shock, smoothed.sel(variable="gamma"), "", 0),
        (series[4][-2:], smoothed.sel(series="survey").isel(time=[-2, -1]), "series_", 0.09),
    ]
    for rows, found, prefix, error in cases:
        variance = np.diag(rows @ rows.T - rows @ gain @ weights[seen] @ rows.T) + error
        np.testing.assert_allclose(found[f"{prefix}mean"], rows @ gain @ y[seen], atol=1e-8)
        np.testing.assert_allclose(found[f"{prefix}sd"] ** 2, variance, atol=1e-8)


@pytest.mark.parametrize("of", ["likelihood", "errors"])
def test_gradient_with_gaps_and_indicators(of):
    with pm.Model() as model:
        solution = NK.solve(**{name: pm.Normal(name, value, 0.02) for name, value in NK.calibration.items()})
        loading, error = pm.Normal("loading", 1, 0.1), pm.HalfNormal("error", 1)
        options = {"measurement_error": {"y": error / 2}, "indicators": indicators(loading, error)}
        if of == "likelihood":
            StateSpace("data", solution, observed=gappy(30), presample=2, **options)
        else:
            pm.Potential("data", (solution.filter(gappy(30), **options).errors[5:] ** 2).sum())
    check_gradient(model, 1e-5)


@pytest.mark.parametrize("rho", [1.0, 1.1, np.nan])
def test_a_failed_solution_has_zero_density_and_a_finite_gradient(rho):
    with pm.Model() as model:
        StateSpace("x", AR.solve(mean=1, rho=pm.Normal("rho"), sigma=0.5), observed=X)
        value, gradient = pmi.ops.values_at([model["x"], pytensor.grad(model["x"], model["rho"])], {"rho": rho})
    assert value == -np.inf and gradient == 0


def ar_model(observed=X, **options):
    with pm.Model() as model:
        mean, rho, sigma = pm.Normal("mean", 0, 5), pm.Uniform("rho", -1.2, 1.2), pm.HalfNormal("sigma", 2)
        block = StateSpace("x", AR.solve(mean=mean, rho=rho, sigma=sigma), observed=observed, **options)
    return model, block


@pytest.mark.parametrize(("covariance", "kind"), [("iid", "robust_approx"), (None, "approx")])
def test_fit_and_forecast_agree_with_statsmodels(covariance, kind):
    model, block = ar_model(covariance=covariance)
    result, peer = pmi.fit(model=model), SARIMAX(X, exog=np.ones(len(X)), order=(1, 0, 0))
    other = peer.smooth([*result.params[:2], result.params["sigma"] ** 2], cov_type=kind)
    assert -result.criterion / 2 == pytest.approx(other.llf) and np.abs(peer.score(other.params)).max() < 1e-4
    np.testing.assert_allclose(result.std_errors, other.bse / [1, 1, 2 * result.params["sigma"]], rtol=1e-3)
    forecast, expected = block.forecast(result, 3).sel(series="x"), other.get_forecast(3, exog=np.ones(3))
    np.testing.assert_allclose(
        [forecast["series_mean"], forecast["series_sd"]], [expected.predicted_mean, expected.se_mean]
    )


def test_new_data_and_studies():
    model, block = ar_model()
    np.testing.assert_allclose(
        block.update(observed=X[:50]) and pmi.fit(model=model).params, pmi.fit(model=ar_model(X[:50])[0]).params
    )
    true = {"mean": 1, "rho": 0.6, "sigma": 0.5}
    study = pmi.monte_carlo(
        true,
        4,
        data=lambda rng: AR.solve(**true).simulate(200, random_seed=rng),
        model=model,
        n_jobs=1,
        random_seed=0,
        progressbar=False,
    )
    assert (study.table["rmse"].between(0.005, 0.15)).all() and len(block.get("data")) == 50


def test_draws_and_marginal_likelihood_agree_with_quadrature():
    data = X[:12]

    def density(rho):
        return np.exp(AR.solve(mean=1, rho=rho, sigma=0.5).filter(data).log_likelihood.sum()) / 1.5

    grid = np.linspace(0, 0.9999, 400)
    values = np.array([density(rho) for rho in grid])
    mass = integrate.trapezoid(values, grid)
    with pm.Model():
        # A third of this prior is explosive.
        block = StateSpace("x", AR.solve(mean=1, rho=pm.Uniform("rho", 0, 1.5), sigma=0.5), observed=data)
        with pytest.warns(errors.ConvergenceWarning, match="diverged"):
            idata = pmi.sample(700, method="nuts", cores=1, random_seed=0, progressbar=False)
        found = pmi.marginal_likelihood(idata)
    assert abs(found["log"] - np.log(mass)) < 3 * found["mcse"] < 0.15
    assert idata.posterior["rho"].mean() == pytest.approx(integrate.trapezoid(grid * values, grid) / mass, abs=0.03)
    assert (block.forecast(idata, 1, draws=30)["series_sd"] > 0.5).all()


def test_pymc_compiles_the_same_density_and_gradient():
    model, _ = ar_model()
    space, point = Space.of(model), {"mean": 0.9, "rho_interval__": 0.7, "sigma_log__": -0.6}
    value, gradient = Density(space, space.rvs, model.potentials, jacobian=True).unconstrained(
        np.array([*point.values()])
    )
    function = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    assert sum(str(node.op) == "KalmanAdjoint" for node in function.f.maker.fgraph.apply_nodes) == 1
    compiled = function(point)
    np.testing.assert_allclose(np.r_[tuple(compiled)], -np.r_[value, gradient], rtol=1e-9)


def test_what_cannot_be_estimated_is_named():
    with pm.Model(), pytest.warns(errors.IdentificationWarning, match='"a" and "b"'):
        a, b = pm.Normal("a", 1, 1), pm.Normal("b", 1, 1)
        StateSpace("x", AR.solve(mean=a * b, rho=0.6, sigma=pm.HalfNormal("sigma")), observed=X)
        assert np.isinf(pmi.fit().std_errors).tolist() == [True, True, False]
    with pm.Model(), pytest.warns(errors.IndirectWarning, match='"rho" is at a bound'):
        StateSpace("x", AR.solve(mean=1, rho=pm.Uniform("rho", 0, 0.2), sigma=pm.HalfNormal("sigma")), observed=X)
        assert pmi.fit().std_errors.isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (gappy().assign(demand=1.0).iloc[:, [0, 1, 2, 5]], {}, r'singularity.*"demand".*4 series .* 3 shocks'),
        (gappy(), {}, '"proxy" and "survey" is no variable'),
        (gappy()[["r"]], {"measurement_error": {"y": 1}}, '"y" is no column'),
        (gappy()[["r"]].dropna(), {}, "skip periods"),
        (gappy()[["r"]].assign(y=np.nan), {}, '"y" is empty'),
        (gappy()[["r"]].assign(y="1,5"), {}, 'column "y".*decimal comma'),
        (np.ones((5, 2)), {}, "columns="),
        (gappy()[["r"]], {"presample": 7}, "presample"),
    ],
)
def test_bad_input(observed, options, message):
    with pm.Model() as model, pytest.raises(errors.InputError, match=message):
        StateSpace("data", NK.solve(**NK.calibration | {"kappa": pm.Uniform("kappa")}), observed=observed, **options)
    assert not model.potentials


def test_a_mode_at_the_edge_of_determinacy_is_not_left_to_nuts():
    # The sd of x is 1 / phi, and the data want more than any determinate phi gives.
    dsge = pmi.dsge.Model("phi*x = x(+1) + e", variables="x", shocks="e")
    y = 1.3 * np.random.default_rng(0).standard_normal(60)
    with pm.Model():
        StateSpace("y", dsge.solve(phi=pm.Uniform("phi", 0.5, 2)), observed=y, columns=["x"])
        posterior = pmi.sample(300, chains=1, random_seed=0, progressbar=False).posterior
    grid = np.linspace(1, 2, 5000)
    density = grid ** len(y) * np.exp(-(grid**2) * (y @ y) / 2)
    assert posterior.attrs["sampling_method"] == "tempering"
    assert posterior["phi"].mean() == pytest.approx(grid @ density / density.sum(), abs=0.005)


def test_nuts_is_right_beside_the_edge_of_determinacy():
    dsge = pmi.dsge.Model("phi*x = x(+1) + e", variables="x", shocks="e")
    y = np.random.default_rng(0).standard_normal(60)
    y /= 1.08 * np.sqrt(np.mean(y**2))  # the mode is 0.8 standard errors inside
    with pm.Model():
        StateSpace("y", dsge.solve(phi=pm.Uniform("phi", 0.5, 2)), observed=y, columns=["x"])
        idata = pmi.sample(1200, chains=2, cores=1, method="nuts", random_seed=0, progressbar=False)
    grid = np.linspace(1, 2, 5000)
    density = grid ** len(y) * np.exp(-(grid**2) * (y @ y) / 2)
    quartiles = np.interp([0.25, 0.5, 0.75], density.cumsum() / density.sum(), grid)
    assert idata.posterior.attrs["sampling_method"] == "nuts"
    assert idata.sample_stats["hit_wall"].mean() > 0.1 and not idata.sample_stats["diverging"].any()
    np.testing.assert_allclose(np.quantile(idata.posterior["phi"], [0.25, 0.5, 0.75]), quartiles, atol=0.008)
