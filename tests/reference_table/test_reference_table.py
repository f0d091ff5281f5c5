import json
import warnings
import zipfile

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from toys import REFERENCE

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._reference_table.neighbours import localize
from pymc_indirect.errors import (
    FileFormatError,
    IdentificationWarning,
    IndirectWarning,
    InputError,
    OutsideTableWarning,
    UserFunctionError,
)
from pymc_indirect.likelihoods import MinimumDistance

SHIFT = pmi.Simulator(lambda e, mu: mu + e, shocks=25)
Y = SHIFT.simulate(0.7, random_seed=0)
QUIET = {"random_seed": 1, "progressbar": False, "n_jobs": 1}


def table_of(prior=lambda: pm.Normal("mu"), simulator=SHIFT, auxiliary=None, draws=20_000, **options):
    with pm.Model(coords={"side": ["left", "right"]}):
        return pmi.ReferenceTable.simulate(
            simulator, prior(), auxiliary=auxiliary or aux.Moments(1), draws=draws, **QUIET | options
        )


@pytest.fixture(scope="module")
def table():
    return table_of(draws=50_000)


@pytest.mark.parametrize("method", ["local-linear", "kernel"])
def test_the_conjugate_posterior(table, method):
    means, sd = np.linspace(-1.5, 1.5, 60)[:, None], 26**-0.5
    for point, tolerance in [("mean", 0.07), ("median", 0.09), ("mode", 0.25)]:
        assert (
            np.abs(table.estimate(means, point=point, method=method) - 25 / 26 * means).mean().item() < tolerance * sd
        )
    errors = table.interval(means, 0.9, method=method) - np.hstack(stats.norm(25 / 26 * means, sd).interval(0.9))
    assert (errors.abs().mean() < 0.15 * sd).all()
    assert (errors.mean().abs() < 0.05 * sd).all()
    idata, exact = table.to_idata([0.0], method=method), stats.norm(0, sd)
    draws = idata.posterior["mu"].values
    assert stats.kstest(draws.ravel(), exact.cdf).pvalue > 0.001
    assert len(np.unique(draws)) == draws.size > float(az.ess(idata)["mu"]) / 2


def test_many_data_sets_at_once_are_calibrated(table):
    rng = np.random.default_rng(0)
    truth = np.clip(rng.standard_normal(3000), -2.5, 2.5)
    data = truth[:, None] + rng.standard_normal((3000, 25))
    estimates, intervals = table.estimate(data), table.interval(data)
    assert estimates["mu"][7] == pytest.approx(table.estimate(data[7])["mu"])
    assert estimates["mu"][7] == pytest.approx(table.estimate([data[7].mean()])["mu"])
    assert np.sqrt(((estimates["mu"] - truth) ** 2).mean()) == pytest.approx(26**-0.5, rel=0.04)
    assert ((intervals["lower"] < truth) & (truth < intervals["upper"])).mean() == pytest.approx(0.95, abs=0.012)


@pytest.mark.parametrize("linear", [False, True])
def test_the_local_fit_equals_weighted_least_squares(linear):
    rng = np.random.default_rng(0)
    offsets, values, prior = rng.standard_normal((1, 3, 80)), rng.standard_normal((1, 2, 80)), rng.random((1, 80))
    squares = (offsets[0] ** 2).sum(axis=0)
    root = np.sqrt(prior[0] * (1 - squares / squares.max() / (1 + 1 / 80)))[:, None]
    design = np.column_stack([np.ones(80), *offsets[0][: 3 * linear]])
    expected = np.linalg.lstsq(root * design, root * values[0].T)[0][0]
    localize(offsets, values, prior, linear)
    np.testing.assert_allclose(values[0] @ prior[0], expected)


def test_local_linear_removes_the_bias_at_the_edge():
    sharp = table_of(lambda: pm.Uniform("mu"), pmi.Simulator(lambda e, mu: mu + 1e-3 * e, shocks=4), draws=5000)
    errors = [abs(sharp.estimate([0.005], method=m, neighbours=500)["mu"] - 0.005) for m in ("local-linear", "kernel")]
    assert errors[0] < 3e-4 < 0.02 < errors[1]


def test_many_statistics_are_reduced():
    noisy = table_of(auxiliary=aux.Function(lambda y: y * np.geomspace(1e-4, 1e4, 25), vectorized=True))
    assert noisy.tuning()["reduce"]
    assert noisy.estimate(Y)["mu"] == pytest.approx(25 / 26 * Y.mean(), abs=0.04)
    assert np.diff(noisy.interval(Y)).item() == pytest.approx(3.92 * 26**-0.5, rel=0.12)


def test_potentials_constraints_and_penalties_shape_the_prior():
    def prior():
        mu = pm.Normal("mu")
        pm.Potential("positive", pm.math.switch(mu > 0, 0, -np.inf))
        MinimumDistance("ignored", mu, observed=5.0, covariance=1e-4, nobs=3)
        pmi.Penalty("tighter", mu**2)
        return mu

    made = table_of(prior, draws=4000)
    assert stats.kstest(made.parameters["mu"], stats.halfnorm(scale=0.5).cdf).pvalue > 0.01
    assert made.weights.max() < 1.01

    def ordered():
        return pm.Normal("mu", dims="side", transform=pm.distributions.transforms.ordered, initval=[0, 1])

    made = table_of(ordered, pmi.Simulator(lambda e, mu: mu + 0.1 * e, shocks=(9, 2)), draws=3000)
    assert (made.parameters["mu[left]"] < made.parameters["mu[right]"]).all()
    assert made.to_idata([-0.5, 0.5]).posterior["mu"].coords["side"].values.tolist() == ["left", "right"]


def test_a_discrete_parameter_with_tied_statistics():
    simulator = pmi.Simulator(lambda rng, k: rng.binomial(k, 0.5, size=1))
    made = table_of(lambda: pm.DiscreteUniform("k", 1, 20), simulator, draws=12_000)
    exact = stats.binom.pmf(3, np.arange(1, 21), 0.5)
    assert made.estimate([3])["k"] == pytest.approx(exact @ np.arange(1, 21) / exact.sum(), abs=0.3)
    assert made.estimate([3], point="mode")["k"] in (5, 6)


def test_warnings_about_the_data_and_the_binding_function(table):
    with pytest.warns(OutsideTableWarning, match='value of "mean"'):
        table.estimate(Y + 9)
    twins = table_of(auxiliary=aux.Moments(1) + aux.Quantiles([0.5]), draws=5000)
    with pytest.warns(OutsideTableWarning, match="no simulation has such statistics together"):
        twins.estimate([1.0, -1.0])
    with pytest.warns(IdentificationWarning, match='not one-to-one: separate values of "mu"'):
        table_of(simulator=pmi.Simulator(lambda e, mu: mu**2 + e, shocks=25), draws=5000).estimate([1.5])
    ridge = table_of(lambda: pm.Normal("mu", dims="side"), pmi.Simulator(lambda e, mu: mu.sum() + e, shocks=25))
    with pytest.warns(IdentificationWarning, match=r'whole prior of "mu\[left\]" and "mu\[right\]"'):
        ridge.interval(Y)


def test_failures_are_counted_and_exceptions_surface():
    with pytest.warns(IndirectWarning, match="simulations gave no finite statistics"):
        made = table_of(simulator=pmi.Simulator(lambda e, mu: np.sqrt(mu) + e, shocks=5), draws=1000)
    assert made.failures == 1000 - len(made) == pytest.approx(500, abs=60)
    with pytest.raises(UserFunctionError, match=r"ZeroDivisionError at mu=(2\.[5-9]|3)"):
        table_of(simulator=pmi.Simulator(lambda e, mu: e + 1 / int(mu < 2.5), shocks=5))


def test_a_saved_table_answers_as_before(table, tmp_path):
    table.save(tmp_path / "table")
    pd.testing.assert_frame_equal(pmi.ReferenceTable.load(tmp_path / "table").interval(Y), table.interval(Y))
    assert np.load(tmp_path / "table", allow_pickle=False)["parameters"].shape == (50_000, 1)
    assert [path.name for path in tmp_path.iterdir()] == ["table"]

    own = table_of(auxiliary=np.median, draws=2000)
    own.save(tmp_path / "own.npz")
    assert pmi.ReferenceTable.load(tmp_path / "own.npz", auxiliary=np.median).estimate(Y).equals(own.estimate(Y))
    assert pmi.ReferenceTable.load(tmp_path / "own.npz").estimate([np.median(Y)]).equals(own.estimate(Y))
    with pytest.raises(InputError, match=r"auxiliary=..."):
        pmi.ReferenceTable.load(tmp_path / "own.npz").estimate(Y)
    with pytest.raises(InputError, match="other statistics"):
        pmi.ReferenceTable.load(tmp_path / "own.npz", auxiliary=np.mean)


def test_a_failed_save_keeps_the_old_file(table, tmp_path, monkeypatch):
    (tmp_path / "table").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", lambda *a, **k: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        table.save(tmp_path / "table")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_damaged_and_foreign_files(table, tmp_path):
    path = tmp_path / "table.npz"
    table.save(path)
    whole = path.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    cases = [(whole[:size], "truncated") for size in (0, 10, len(whole) // 2, len(whole) - 1)]
    for content, message in [*cases, (flipped, "damaged"), (b"a,b\n1,2", "not a pymc-indirect")]:
        path.write_bytes(content)
        with pytest.raises(FileFormatError, match=message):
            pmi.ReferenceTable.load(path)
    np.savez(path, parameters=np.ones(3))
    with pytest.raises(FileFormatError, match="not a pymc-indirect reference table"):
        pmi.ReferenceTable.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "pymc-indirect reference table", "version": 99}))
    with pytest.raises(FileFormatError, match=r"version 99.*Upgrade"):
        pmi.ReferenceTable.load(path)


def test_an_unbalanced_panel(tmp_path):
    index = pd.MultiIndex.from_tuples([(f"firm {i:03}", t) for i in range(150) for t in range(i % 3, 7 + i % 2)])
    simulator = pmi.models.dynamic_panel(index)
    observed = pd.Series(simulator.simulate(0.6, random_seed=3), index, name="size")
    made = table_of(lambda: pm.Uniform("phi", -1, 1), simulator, aux.Within(), 5000, like=observed)
    assert aux.Within()(observed).item() < 0.4
    assert made.estimate(observed)["phi"] == pytest.approx(0.6, abs=0.1)
    made.save(tmp_path / "panel.npz")
    assert pmi.ReferenceTable.load(tmp_path / "panel.npz").estimate(observed).equals(made.estimate(observed))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: table.estimate(Y[:9]), r"shape \(9,\).*shape \(25,\)"),
        (lambda table: table.estimate(np.r_[Y[:24], np.nan]), "row 24 is missing"),
        (lambda table: table.estimate(Y, point="max"), '"mean", "median" or "mode"'),
        (lambda table: table_of(lambda: pm.Flat("mu")), '"mu" cannot be drawn'),
    ],
)
def test_bad_input(table, call, message):
    with pytest.raises(InputError, match=message):
        call(table)


def test_a_version_1_file_still_opens():
    stored = pmi.ReferenceTable.load(REFERENCE / "table-v1.npz")
    assert (len(stored), stored.random_seed, list(stored.statistics)) == (200, 1, ["mean", "quantile[0.5]"])
    assert stored.estimate(Y)["mu"] == pytest.approx(25 / 26 * Y.mean(), abs=0.1)


def test_a_checkpoint_whose_statistics_were_numbered_resumes_if_their_values_agree(tmp_path):
    def simulate(auxiliary):
        simulator = pmi.Simulator(lambda e, mean: mean + e, shocks=20)
        options = {"draws": 60, "n_jobs": 1, "progressbar": False, "random_seed": 1, "checkpoint": tmp_path}
        with pm.Model(), warnings.catch_warnings(action="ignore"):
            return pmi.ReferenceTable.simulate(simulator, pm.Uniform("mean", 0, 1), auxiliary=auxiliary, **options)

    numbered = simulate(lambda y: {"y": np.array([y.mean(), y.std()])})
    labelled = simulate(lambda y: {"y": pd.Series({"mean": y.mean(), "sd": y.std()})})
    assert list(labelled.statistics.columns) == ["y[mean]", "y[sd]"]
    np.testing.assert_array_equal(labelled.statistics, numbered.statistics)
    with pytest.raises(pmi.errors.CheckpointMismatchError):
        simulate(lambda y: {"y": pd.Series({"sd": y.std(), "mean": y.mean()})})
