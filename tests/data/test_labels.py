"""Where both sides have labels, they are matched by them or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from toys import allows_coverage_warnings

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance

NAMES = ["mean", "sd", "ratio"]
OBSERVED = pd.Series([1.0, 2.0, 0.6], NAMES)
SIGMA = pd.DataFrame([[1.0, 0.2, 0.0], [0.2, 4.0, 0.3], [0.0, 0.3, 0.25]], NAMES, NAMES)
TURNED = ["ratio", "mean", "sd"]


def implied(mu, sd):
    return {"mean": mu, "sd": sd, "ratio": mu / sd}


def as_series(order):
    return lambda *params: pmi.ops.black_box(lambda *values: pd.Series(implied(*values))[order], params, shape=(3,))


def distance(implied=implied, observed=OBSERVED, covariance=SIGMA, update=None, **options):
    with pm.Model():
        value = implied(pm.Normal("mu", 1), pm.Uniform("sigma", 0.5, 5))
        block = MinimumDistance("m", value, observed=observed, covariance=covariance, nobs=100, **options)
        if update:
            block.update(**update)
        result = pmi.fit(starts=1)
    return [*result.params, *result.std_errors]


REORDERED = {
    "statistics": {"observed": OBSERVED[TURNED]},
    "statistics as a dict": {"observed": OBSERVED[TURNED].to_dict()},
    "statistics as one row": {"observed": OBSERVED[TURNED].to_frame().T},
    "statistics as one column": {"observed": OBSERVED[TURNED].to_frame()},
    "statistics in polars": {"observed": pl.DataFrame(OBSERVED[TURNED].to_dict())},
    "statistics in xarray": {"observed": xr.DataArray(OBSERVED[TURNED])},
    "covariance": {"covariance": SIGMA.loc[TURNED, NAMES[::-1]]},
    "covariance in polars": {"covariance": pl.DataFrame(SIGMA.loc[TURNED, TURNED].to_dict("list"))},
    "weights": {"weights": pd.DataFrame(np.linalg.inv(SIGMA), NAMES, NAMES).loc[TURNED, TURNED]},
    "names": {"names": TURNED},
    "black box": {"implied": as_series(TURNED)},
    "update": {
        "observed": OBSERVED + 1,
        "covariance": 2 * SIGMA,
        "update": {"observed": OBSERVED[TURNED], "covariance": SIGMA.loc[TURNED, TURNED]},
    },
}


@pytest.mark.parametrize("case", REORDERED)
def test_labels_in_another_order(case):
    by_position = distance(lambda *p: list(implied(*p).values()), OBSERVED.to_numpy(), SIGMA.to_numpy())
    np.testing.assert_allclose(distance(**REORDERED[case]), by_position, rtol=1e-5)


NEAR = {"sd": " SD"}


@pytest.mark.parametrize(
    "options",
    [
        {"observed": OBSERVED.rename(NEAR)},
        {"covariance": SIGMA.rename(index=NEAR, columns=NEAR)},
        {"weights": pd.Series(1.0, NAMES).rename(NEAR)},
        {"names": [" SD", "mean", "ratio"]},
        {"update": {"observed": OBSERVED.rename(NEAR)}},
    ],
)
def test_a_near_miss_says_which_label_was_meant(options):
    with pytest.raises(InputError, match=r'Did you mean "(sd" by " SD| SD" by "sd)"'):
        distance(**options)


def test_moments_are_picked_by_names_that_are_their_keys():
    y = np.random.default_rng(0).normal(1, 2, 200)
    with pm.Model():
        mu = pm.Normal("mu")
        options = {"covariance": "iid", "weights": np.diag([1.0, 1e-12])}
        GMM("g", {"shifted": y + 1 - mu, "plain": y - mu + y**2 / 1e3}, names=["plain", "shifted"], **options)
        assert pmi.fit().params["mu"] == pytest.approx(np.mean(y + y**2 / 1e3), rel=1e-6)


def clustered():
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(40), 10)
    return pd.DataFrame({"firm": firm, "y": rng.normal(size=40)[firm] + 0.3 * rng.normal(size=400)})


@pytest.mark.parametrize("identifiers", [0, 10**17])
def test_clusters_follow_data_that_were_sorted_again(identifiers):
    data = clustered()
    sums = (data["y"] - data["y"].mean()).groupby(data["firm"]).sum()
    clusters = pmi.covariance.Cluster(data["firm"] + identifiers)
    shuffled = data.sample(frac=1, random_state=0)[["y"]]
    with pm.Model():
        GMM("g", lambda d, mu: d["y"] - mu, pm.Normal("mu"), observed=shuffled, covariance=clusters)
        assert pmi.fit().std_errors["mu"] == pytest.approx(np.sqrt(sums @ sums) / len(data), rel=1e-6)


def test_long_identifiers_reach_a_moment_function_whole():
    data = clustered().assign(firm=lambda d: d["firm"] + 10**17)
    with pm.Model():
        GMM("g", lambda d, mu: d["y"] + d["firm"].nunique() - mu, pm.Normal("mu", 40), observed=data, covariance="iid")
        assert pmi.fit().params["mu"] == pytest.approx(data["y"].mean() + 40)
    with pytest.raises(InputError, match="Move identifiers to the index"):
        aux.Moments()(data)


@pytest.mark.parametrize("periods", [60, 120])
@allows_coverage_warnings  # there are only five Januaries
def test_an_update_takes_the_new_index(periods):
    def monthly(start, periods):
        return pd.Series(np.random.default_rng(periods).normal(size=periods), pd.date_range(start, None, periods, "MS"))

    new = monthly("2000-02", periods)
    with pm.Model():
        block = GMM("g", lambda y, mu: (y - mu) * (y.index.month == 1), pm.Normal("mu"), observed=monthly("2000", 60))
        block.update(observed=new)
        assert pmi.fit().params["mu"] == pytest.approx(new[new.index.month == 1].mean())


TWO = pd.DataFrame(np.random.default_rng(0).normal([0, 3], 1, (40, 2)), columns=["a", "b"])
TWO_COLUMNS = pmi.Simulator(lambda e, a, b: pd.DataFrame(e + np.array([a, b]), columns=["a", "b"]), shocks=TWO.shape)
CONTAINERS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "xarray": xr.Dataset.from_dataframe,
    "records": lambda frame: frame.to_records(index=False),
}


@pytest.fixture(scope="module")
def table():
    with pm.Model():
        params = pm.Uniform("a", -1, 1), pm.Uniform("b", 2, 4)
        options = {"auxiliary": aux.Moments(1), "draws": 2000, "n_jobs": 1, "random_seed": 1, "progressbar": False}
        return pmi.ReferenceTable.simulate(TWO_COLUMNS, *params, **options)


@pytest.mark.parametrize("container", CONTAINERS)
def test_columns_keep_their_names(container, table):
    data = CONTAINERS[container](TWO[["b", "a"]])
    assert aux.OLS("a")(data).to_dict() == pytest.approx(aux.OLS("a")(TWO).to_dict())
    pd.testing.assert_series_equal(table.estimate(data), table.estimate(TWO))
    with pm.Model():
        options = {"auxiliary": aux.Moments(1), "covariance_draws": 20, "random_seed": 1}
        IndirectInference("y", TWO_COLUMNS, pm.Normal("a"), pm.Normal("b", 3), observed=data, **options)
        np.testing.assert_allclose(pmi.fit(starts=1).params, TWO.mean(), atol=0.15)
    with pm.Model():
        GMM("g", lambda d, mu: np.asarray(d["a"]) - mu, pm.Normal("mu"), observed=data, covariance="iid")
        assert pmi.fit(starts=1).params["mu"] == pytest.approx(TWO["a"].mean())


@pytest.mark.parametrize("data", [TWO[:-1], TWO.to_numpy()[:-1], TWO[:5]])
def test_a_table_never_takes_rows_of_data_for_statistics(data, table):
    with pytest.raises(InputError, match=r"\(40, 2\)"):
        table.estimate(data)


def test_a_table_matches_statistics_by_label(table):
    statistics = aux.Moments(1)(TWO)
    pd.testing.assert_series_equal(table.estimate(statistics[::-1]), table.estimate(TWO))
