"""Reports, tables, plots, and the ArviZ groups."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import N, Y, iv_data, iv_model, location_scale, normal_model

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect._graph.draws import dataset
from pymc_indirect.likelihoods import ETEL, GMM, MinimumDistance, MomentInequalities


def sample(model, draws=1000, **options):
    return pmi.sample(draws, model=model, random_seed=0, progressbar=False, **options)


def given_draws(**values):
    return from_groups({"posterior": dataset(pm.Model(), values, ("chain", "draw"))})


def warned(report, text):
    return any(text in warning for warning in report.warnings)


@pytest.fixture(scope="module")
def healthy():
    model, block = normal_model(auxiliary=pmi.auxiliary.Moments(3))
    return model, block, sample(model)


def test_a_healthy_model_has_no_warning_and_every_plot(healthy):
    model, block, idata = healthy
    report = pmi.diagnose(idata, model=model)
    assert report.warnings == () and report.failures == 0 and "J test" in str(report)
    np.testing.assert_allclose(report.parameters["simulation share"], 1 / 11)
    # With one statistic to spare, what is left of it is the J statistic.
    assert report.statistics["z"].iloc[-1] ** 2 == pytest.approx(report.fit.j_test.stat, rel=0.05)
    np.testing.assert_allclose(report.draws["ess_bulk"], az.summary(idata)["ess_bulk"].astype(float), atol=1)
    plots = [
        report.plot_statistics,
        report.plot_sensitivity,
        report.plot_binding,
        report.plot_slices,
        report.plot_draws,
    ]
    assert [len(plot().axes) for plot in plots] == [1, 2, 6, 2, 2]
    grid, implied = report.plot_binding(["mu"], block.statistics[:1]).axes[0].lines[1].get_data()
    np.testing.assert_allclose(np.diff(implied), np.diff(grid), atol=1e-12)


def test_statistics_are_in_the_standard_groups(healthy, tmp_path):
    model, block, idata = healthy
    observed, simulated = idata.observed_data["y"], idata.posterior_predictive["y"]
    assert list(observed["y_statistic"].values) == block.statistics and simulated.shape == (2, 1000, 3)
    assert observed[0] == pytest.approx(Y.mean())
    # The noise of new data, and as much again from the uncertain mean.
    assert simulated[..., 0].std() == pytest.approx(Y.std() * np.sqrt(2 * 1.1 / N), rel=0.08)
    bare = from_groups({"posterior": to_groups(idata)["posterior"]})
    again = pmi.add_statistics(bare, draws=2000, random_seed=0, model=model).posterior_predictive["y"]
    np.testing.assert_allclose(again, simulated, atol=1e-9)
    idata.to_netcdf(tmp_path / "draws.nc")
    loaded = az.from_netcdf(tmp_path / "draws.nc")
    for name, group in to_groups(idata).items():
        assert group.equals(to_groups(loaded)[name]), name
    assert pmi.diagnose(loaded, model=model).warnings == ()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning", "ignore::FutureWarning")
def test_arviz_plots(healthy):
    idata = healthy[2]
    if hasattr(az, "plot_ppc"):
        predictive = az.plot_ppc(idata, flatten=[], kind="scatter", num_pp_samples=5)
    else:
        predictive = az.plot_ppc_interval(idata)
    assert all(
        plot is not None for plot in [predictive, az.plot_trace(idata), az.plot_pair(idata), az.plot_forest(idata)]
    )


def test_sensitivity_predicts_a_refit():
    observed = pd.Series([1.0, 1.1, 0.9], ["a", "b", "c"])
    with pm.Model():
        x, y = pm.Normal("x", 0, 5), pm.Normal("y", 0, 5)
        block = MinimumDistance(
            "md", [x, x + 2 * y, x - y], observed=observed, covariance=[0.01, 0.04, 0.09], nobs=50, weights="identity"
        )
        before = pmi.fit()
        report = pmi.diagnose(before)
        block.update(observed=observed + np.array([0, 0.2, 0]))
        np.testing.assert_allclose(
            (pmi.fit().params - before.params) / before.std_errors, report.sensitivity["b"], rtol=1e-6
        )


def test_misfit_simulation_noise_and_uncorrected_draws_are_reported():
    model, _ = normal_model(
        observed=np.exp(Y / 3), auxiliary=pmi.auxiliary.Moments(3), replications=1, weights="diagonal"
    )
    with pytest.warns(errors.CoverageWarning, match="J test rejects"):
        idata = sample(model, 150)
    report = pmi.diagnose(from_groups({"posterior": to_groups(idata)["quasi_posterior"]}), model=model)
    for text in ('most of all in "', "50% of the variance", "Apply pmi.sandwich", "under 400"):
        assert warned(report, text), text
    report = pmi.diagnose(idata, model=model)
    assert not warned(report, "pmi.sandwich") and len(report.plot_draws().axes[0].patches) == 2


def test_weak_and_failed_identification_name_the_parameters():
    with pm.Model():
        a, b, c, d = (pm.Normal(name) for name in "abcd")
        MinimumDistance(
            "md",
            [a + b, 2 * (a + b), c, d],
            observed=np.ones(4) * [1, 2, 0, 0],
            covariance=[0.01, 0.01, 4, 0.01],
            nobs=50,
        )
        with pytest.warns(errors.IdentificationWarning):
            report = pmi.diagnose(pmi.fit())
    assert warned(report, 'do not identify "a" and "b"') and warned(report, 'little about "c" beyond')
    with pm.Model():
        MinimumDistance("md", [pm.math.tanh(pm.Normal("x", 0, 30))], observed=[0.93], covariance=[0.01], nobs=50)
        with pytest.warns(errors.CoverageWarning), pytest.warns(errors.IdentificationWarning, match="Another optimum"):
            result = pmi.fit()
        assert warned(pmi.diagnose(result), 'one end of the interval for "x"')


def test_draws_that_disagree_are_reported():
    rng, (model, _) = np.random.default_rng(0), iv_model()
    result = pmi.fit(model=model)
    a = result.params["a"] + result.std_errors["a"] * (rng.exponential(size=(2, 500)) - 1 + [[0], [0.5]])
    report = pmi.diagnose(
        given_draws(a=a, b=rng.normal(result.params["b"], 3 * result.std_errors["b"], (2, 500))), model=model
    )
    for text in ('chains disagree about "a"', '"a" are far from normal', '"b" disagree with the classical'):
        assert warned(report, text), text


def test_failures_near_the_draws_are_reported():
    def simulate(shocks, mu, sigma):
        return np.nan if mu > Y.mean() + 0.1 else location_scale(shocks, mu, sigma)

    model, block = normal_model(pmi.Simulator(simulate, shocks=N))
    idata = sample(model, 300)
    report = pmi.diagnose(idata, model=model)
    assert report.failures > 0 and warned(report, "The model fails at")
    block.update(observed=Y - 1)
    with pytest.raises(errors.StaleBlockError):
        pmi.diagnose(idata, model=model)


def test_likelihood_and_inequality_blocks():
    draws = given_draws(m=np.random.default_rng(0).normal(Y.mean(), Y.std() / np.sqrt(N), (2, 1000)))
    with pm.Model():
        ETEL("y", [Y - pm.Normal("m", 0, 5)])
        report = pmi.diagnose(draws)
    assert report.warnings == () and report.fit.params["m"] == pytest.approx(Y.mean()) and report.plot_slices()
    with pm.Model():
        m = pm.Normal("m", 0, 5)
        MomentInequalities("y", {"tight": m - Y, "loose": Y + 5 - m})
        report = pmi.diagnose(draws)
    assert "identified_set" in str(report) and (report.statistics["least t"] > 0).tolist() == [False, True]
    with pytest.raises(errors.InputError, match="needs a quadratic block"):
        report.plot_binding()


def test_awkward_names_are_escaped_everywhere():
    name, data = r"<b>a_1&$\x^{%#}~", iv_data()
    with pm.Model():
        a = pm.Normal(name, 0, 5)
        GMM("iv", {"<i>$\\q$": data["y"] - a, "z": (data["y"] - a) * data["z"][:, 1] ** 2}, covariance="iid")
        result = pmi.fit()
        report = pmi.diagnose(result)
    table = pmi.compare({"[1] <u>": result})
    for page in (report._repr_html_(), table._repr_html_(), result._repr_html_()):
        assert "&lt;b&gt;" in page and not any(tag in page for tag in ("<b>", "<i>", "<u>"))
    assert (
        r"\textless{}b\textgreater{}a\_1\&\$\textbackslash{}x\textasciicircum{}\{\%\#\}\textasciitilde{} &"
        in table.to_latex()
    )
    for plot in (report.plot_statistics, report.plot_sensitivity, report.plot_binding, report.plot_slices):
        plot().canvas.draw()


def test_the_table_of_fits(healthy):
    model, _, idata = healthy
    result, other = pmi.fit(model=model), pmi.fit(model=iv_model()[0])
    table = pmi.compare({"fit": result, "draws": idata, "other": other}, digits=2)
    lines = [line.split() for line in str(table).splitlines()]
    assert lines[1] == ["mu", f"{result.params['mu']:.2f}", f"{idata.posterior['mu'].mean():.2f}"]
    assert lines[6] == [f"({other.std_errors['a']:.3f})"] and lines[-2] == ["df", "1", "2"]
    assert table.to_latex().count(r"\\") == 13 and table.estimates.shape == (4, 3)


def test_the_coverage_plot():
    with pm.Model():
        MinimumDistance("md", [pm.Normal("x")], observed=[0.0], covariance=[0.01], nobs=50)
        study = pmi.monte_carlo({"x": 0.2}, 20, random_seed=0, n_jobs=1, progressbar=False)
    assert study.plot().axes[0].lines[0].get_xdata()[0] == 100 * study.table.loc["x", "coverage"]
