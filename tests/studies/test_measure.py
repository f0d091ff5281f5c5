"""Statistics with their covariance, and their file."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from toys import REFERENCE

import pymc_indirect as pmi
from pymc_indirect.auxiliary import AR, Autocorrelations, Moments
from pymc_indirect.covariance import HAC, Bootstrap, Cluster
from pymc_indirect.errors import CoverageWarning, FileFormatError, InputError, UserFunctionError
from pymc_indirect.likelihoods import MinimumDistance

STORED = REFERENCE / "measurement-v1.json"
NOISE = np.random.default_rng(0).standard_normal(600)
SERIES = pd.Series(lfilter([1], [1, -0.9], NOISE), pd.period_range("1970-01", periods=600, freq="M"), name="y")
GROUPS = np.arange(600) // 10


@pytest.mark.parametrize(
    ("covariance", "data"), [(pmi.covariance.IID(), NOISE), (Cluster(GROUPS), SERIES), (HAC(lags=9), SERIES)]
)
def test_the_variance_of_a_mean_is_the_estimators(covariance, data):
    measured = pmi.measure(Moments(1), data, covariance=covariance, random_seed=1)
    assert_allclose(measured.values, data.mean())
    assert_allclose(measured.covariance, covariance(data) / 600, rtol=0.1)
    with pm.Model():
        given = {"observed": measured.values, "covariance": measured.covariance, "nobs": measured.nobs}
        MinimumDistance("m", [pm.Uniform("mean", -5, 5)], **given)
        assert_allclose(pmi.fit().std_errors, measured.std_errors, rtol=1e-6)


def test_a_panel_is_drawn_by_units():
    panel = pd.Series(SERIES.to_numpy(), pd.MultiIndex.from_product([range(60), range(10)], names=["unit", "time"]))
    measured = pmi.measure(Moments(1), panel, draws=300, random_seed=1)
    assert_allclose(measured.covariance, Cluster(GROUPS)(panel.to_numpy()) / 600, rtol=0.25)


def test_rows_keep_their_lags_in_any_order_of_dates():
    options = {"covariance": Bootstrap(1), "draws": 500, "random_seed": 1}
    measured = pmi.measure(AR(1) + Autocorrelations(1), SERIES, **options)
    rho = measured.values["y ~ y(-1)"]
    assert_allclose(measured.std_errors["y ~ y(-1)"], np.sqrt((1 - rho**2) / 600), rtol=0.15)
    shuffled = pmi.measure(AR(1) + Autocorrelations(1), SERIES.sample(frac=1, random_state=0), **options)
    assert_allclose(shuffled.covariance, measured.covariance)


def test_a_scheme_that_breaks_the_data_is_refused_or_warned_of():
    with pytest.raises(InputError, match=r'order of the rows matters to .*covariance="bootstrap"'):
        pmi.measure(AR(1), SERIES, draws=50)
    with pytest.warns(CoverageWarning, match="serially correlated"):
        pmi.measure(Moments(1), SERIES, draws=50)
    with pytest.warns(CoverageWarning, match="joins between blocks"):
        pmi.measure(lambda y: np.diff(y).var(), SERIES, covariance="hac", draws=50, random_seed=1)


@pytest.mark.parametrize(
    ("auxiliary", "options", "error", "message"),
    [
        (Moments(1), {"covariance": np.eye(1)}, InputError, "covariance must be"),
        (Moments(1), {"covariance": HAC("qs")}, InputError, "Bartlett"),
        (Moments(2), {"draws": 3}, InputError, "at least 4"),
        (lambda y: np.log(len(set(y)) - 599), {"draws": 20}, InputError, "failed on 20 of 20"),
        (lambda y: 1 / int(len(set(y)) == 600), {}, UserFunctionError, "ZeroDivisionError"),
    ],
)
def test_bad_input_is_named(auxiliary, options, error, message):
    with pytest.raises(error, match=message):
        pmi.measure(auxiliary, NOISE, **options)


def test_a_file_keeps_every_digit(tmp_path):
    measured = pmi.measure(Moments(3), NOISE, draws=50, random_seed=1)
    measured.save(tmp_path / "m.json")
    loaded = pmi.Measurement.load(tmp_path / "m.json")
    assert loaded.values.equals(measured.values) and loaded.covariance.equals(measured.covariance)
    assert str(loaded) == str(measured) == str(pmi.measure(Moments(3), NOISE, draws=50, random_seed=1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens_and_is_still_written(tmp_path, encoding):
    (path := tmp_path / "m.json").write_text(STORED.read_text().replace("\\u00f6", "ö"), encoding, newline="\r\n")
    loaded = pmi.Measurement.load(path)
    assert loaded.values.to_dict() == {"mean[Löhne]": 1.25, "var[Löhne]": 0.1 + 0.2}
    assert (loaded.nobs, loaded.covariance.to_numpy().tolist()) == (250, [[0.0012, -2.5e-5], [-2.5e-5, 0.0007]])
    loaded.save(path)
    assert path.read_text() == STORED.read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "Upgrade"),
        ('"version": 1', '"version": "1"', "without quotes"),
        ("pymc-indirect", "other", "is not a"),
        ("0.0007}", "0.0007", "truncated or damaged"),
        ("1.25", "NaN", "no finite number"),
        ("1.25", '"1,25"', "no finite number"),
        ("-2.5e-05}", "2.5e-05}", "symmetric"),
        ("0.0007", "-0.0007", "damaged"),
        ("250", "0", "nobs"),
        ('"notes"', '"nobs": 1, "notes"', "appears twice"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, message):
    (path := tmp_path / "m.json").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(FileFormatError, match=message):
        pmi.Measurement.load(path)


@pytest.mark.parametrize("ids", [np.arange(60) * 7, np.arange(60, dtype=np.int8) * 2, [f"firm {i}" for i in range(60)]])
def test_a_cluster_that_is_drawn_twice_counts_as_two(ids):
    rng = np.random.default_rng(0)
    age = rng.standard_normal(60)
    table = pd.DataFrame({"firm": np.repeat(ids, 3), "age": np.repeat(age, 3), "sales": 5 + rng.standard_normal(180)})

    def statistics(rows):
        return {"total": rows.groupby("firm", observed=True)["sales"].sum().mean(), "age": rows["age"].mean()}

    measured = pmi.measure(
        statistics, table, covariance=pmi.covariance.Cluster(table["firm"]), draws=300, random_seed=0
    )
    expected = np.array([table.groupby("firm")["sales"].sum().std(), age.std()]) / np.sqrt(60)
    assert np.allclose(measured.std_errors, expected, rtol=0.12)
