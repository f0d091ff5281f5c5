"""Covariances for panels: two-way clusters, Driscoll-Kraay, kernels within units, and GMM's default."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from linearmodels import PooledOLS
from toys import REFERENCE

import pymc_indirect as pmi
from pymc_indirect.covariance import HAC, IID, Bootstrap, Cluster, DriscollKraay, Shrinkage
from pymc_indirect.errors import CoverageWarning, InputError, SingularCovarianceError
from pymc_indirect.likelihoods import GMM, IndirectInference, MomentInequalities


def make_panel(firms, years, *, by_firm=0.0, by_year=0.0, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(firms), range(1901, 1901 + years)], names=["firm", "year"])
    firm, year = index.codes
    effects = by_firm * rng.standard_normal((2, firms))[:, firm] + by_year * rng.standard_normal((2, years))[:, year]
    x, u = effects + rng.standard_normal((2, len(index)))
    return pd.DataFrame({"x": x, "y": 0.5 * x + u}, index)


def through_origin(rows, slope):
    return {"x": rows["x"] * (rows["y"] - slope * rows["x"])}


def regression(rows, beta):
    residual = rows["y"] - beta[0] - beta[1] * rows["x"]
    return {"1": residual, "x": rows["x"] * residual}


def build(data, moments=through_origin, **options):
    with pm.Model():
        return GMM(
            "g", moments, pm.Normal("b", 0, 5, shape=2 if moments is regression else ()), observed=data, **options
        )


def errors(block, **options):
    return pmi.fit(model=block.model, **options).std_errors.to_numpy()


def clustered_error(data, groups):
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    return np.linalg.norm(np.bincount(pd.factorize(groups)[0], x * (y - x @ y / (x @ x) * x))) / (x @ x)


def level(data, name):
    return data.index.get_level_values(name).to_numpy()


UNBALANCED = make_panel(40, 30, by_firm=0.2, by_year=0.5).sample(frac=0.8, random_state=0)


def linearmodels_errors(**options):
    data = UNBALANCED.sort_index().assign(one=1.0)
    return PooledOLS(data["y"], data[["one", "x"]]).fit(debiased=False, **options).std_errors.to_numpy()


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
class TestAgainstOtherSoftware:
    @pytest.mark.parametrize(
        "groups",
        [
            UNBALANCED.index,
            UNBALANCED.sort_index().index,
            UNBALANCED.sort_index().index.to_frame(),
            UNBALANCED.index.to_frame().to_numpy(),
        ],
        ids=["index", "sorted index", "sorted table", "array"],
    )
    def test_two_way_clusters_equal_linearmodels(self, groups):
        expected = linearmodels_errors(cov_type="clustered", cluster_entity=True, cluster_time=True)
        np.testing.assert_allclose(errors(build(UNBALANCED, regression, covariance=Cluster(groups))), expected, 1e-5)

    @pytest.mark.parametrize(
        ("kernel", "periods"),
        [
            ("bartlett", None),
            ("parzen", level(UNBALANCED, "year")),
            ("qs", UNBALANCED.sort_index().index.to_frame()["year"]),
        ],
    )
    def test_driscoll_kraay_equals_linearmodels(self, kernel, periods):
        block = build(UNBALANCED, regression, covariance=DriscollKraay(periods, kernel=kernel, lags=4))
        np.testing.assert_allclose(
            errors(block), linearmodels_errors(cov_type="kernel", kernel=kernel, bandwidth=4), 1e-5
        )

    @pytest.mark.parametrize("name", ["two_way", "two_way_debiased", "driscoll_kraay"])
    def test_tensor_moments_equal_r(self, name):
        row = np.arange(1, 751)
        firm, year = (row - 1) // 25 + 1, (row - 1) % 25 + 1991
        x = np.sin(row**2) + np.cos(firm**2) + np.sin(year / 2)
        y = 1 + x / 2 + np.cos(row**1.5) + np.sin(firm**3) + np.cos(year**2)
        data = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y})[(row % 7 != 0) & (year > 1990 + firm % 4)]
        estimator = Cluster(data[["firm", "year"]], debias=name.endswith("debiased"))
        if name == "driscoll_kraay":
            estimator = DriscollKraay(data["year"], lags=3)
        with pm.Model():
            columns = {key: data[key].to_numpy() for key in "xy"}
            block = GMM("g", regression(columns, pm.Normal("b", 0, 5, shape=2)), covariance=estimator)
        np.testing.assert_allclose(errors(block), pd.read_csv(REFERENCE / "panel.txt", sep=" ").loc[name], 1e-5)


@pytest.mark.parametrize("width", [1, 7])
def test_each_estimator_is_its_matrix_of_weights_on_pairs_of_rows(width):
    data = make_panel(12, 14).drop([1904, 1905, 1910], level="year").sample(frac=0.8, random_state=1)
    firm, year = level(data, "firm"), level(data, "year")
    same_firm, distance = firm[:, None] == firm, np.abs(year[:, None] - year)
    bartlett = np.maximum(1 - distance / 4, 0)
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((len(data), width)) + 3 * rng.standard_normal((12, width))[firm] + 5
    centred = rows - rows.mean(axis=0)
    for estimator, weights in [
        (HAC(lags=3), same_firm * bartlett),
        (DriscollKraay(lags=3), bartlett),
        (DriscollKraay(pd.to_datetime(year.astype(str)), lags=3), bartlett),
        (Cluster(data.index, conservative=True), 1.0 * same_firm + (distance == 0)),
        (Cluster(np.c_[firm, firm // 3]), (firm // 3)[:, None] == firm // 3),
    ]:
        bound = pickle.loads(pickle.dumps(estimator.for_rows(data, "")))
        np.testing.assert_allclose(bound.smooth(rows, 4.0), weights @ rows)
        np.testing.assert_allclose(estimator(pd.DataFrame(rows, data.index)), centred.T @ weights @ centred / len(rows))


def test_the_automatic_bandwidth_is_that_of_the_sums_by_period():
    data = make_panel(5, 200, by_year=1.0).groupby("firm").transform(lambda column: column.ewm(alpha=0.4).mean())
    np.testing.assert_allclose(DriscollKraay()(data), HAC()(data.groupby("year").sum()) / 5)


@pytest.mark.parametrize("lags", [2, 50, 330])
def test_wide_tables_are_smoothed_as_their_columns_are(lags):
    rows = np.random.default_rng(0).standard_normal((333, 8))
    by_column = [HAC().smooth(column[:, None], lags) for column in rows.T]
    np.testing.assert_allclose(HAC().smooth(rows, lags), np.hstack(by_column), atol=1e-10)


def test_a_constant_has_no_variance_and_a_late_change_has_some():
    rows = np.c_[np.full(999, 0.1), np.arange(999) == 998]
    np.testing.assert_allclose(IID()(rows), np.diag([0, rows[:, 1].var()]), atol=0)


def test_subclasses_keep_their_own_weights():
    data = make_panel(25, 4)
    for base, arguments in [(Cluster, [level(data, "firm")]), (HAC, [])]:
        doubled = type("Doubled", (base,), {"smooth": lambda self, rows, setting: 2 * rows})
        np.testing.assert_allclose(doubled(*arguments)(data), 2 * IID()(data))


def test_an_indefinite_two_way_estimate_is_refused_and_the_remedy_works():
    data = make_panel(20, 20)
    data["x"] = 1.0
    data["y"] = (-1.0) ** (level(data, "firm") + level(data, "year")) + 0.1 * data["y"]
    with pytest.raises(SingularCovarianceError, match=r"not positive definite.*conservative=True.*dimension\.$"):
        build(data, covariance=Cluster(data.index))
    expected = np.hypot(*(clustered_error(data, level(data, name)) for name in ("firm", "year")))
    assert errors(build(data, covariance=Cluster(data.index, conservative=True))) == pytest.approx(expected, 1e-4)


def test_the_default_clusters_a_panel_by_unit_in_new_data_too():
    data = make_panel(100, 10, by_firm=1.0).swaplevel().sample(frac=0.9, random_state=0)
    block = build(data)
    assert errors(block) == pytest.approx(clustered_error(data, level(data, "firm")), 1e-5)
    assert "Cluster(100 groups, center=True) by unit" in " ".join(pmi.fit(model=block.model).summary().split())

    new = make_panel(150, 4, by_firm=1.0, seed=1).swaplevel()
    block.update(observed=new)
    assert errors(block) == pytest.approx(clustered_error(new, level(new, "firm")), 1e-5)
    assert "150 groups" in block.describe()


def test_the_default_for_few_long_series():
    with pytest.warns(pmi.errors.IndirectWarning, match="only 8 clusters"):
        build(make_panel(8, 120, by_firm=0.1))
    data = make_panel(2, 200, by_year=1.0)
    block = build(data, moments=lambda d, b: d[["x"]].assign(one=1.0).mul(d["y"] - b * d["x"], axis=0))
    assert "DriscollKraay(200 periods" in block.describe()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (make_panel(60, 30, by_firm=1.0), {"covariance": "hac"}, "lasting effects"),
        (make_panel(60, 30, by_firm=1.0), {"covariance": DriscollKraay()}, "lasting effects"),
        (make_panel(60, 30, by_year=1.0), {}, "shocks in common"),
        (make_panel(60, 30, by_firm=1.0).reset_index(), {}, 'units are the column "firm"'),
        (dict(make_panel(60, 30, by_firm=1.0).reset_index().items()), {}, 'units are the column "firm"'),
        (make_panel(60, 30), {"moments": lambda d, b: (d["y"].to_numpy()[60:] - b)[:, None]}, "have no index"),
        (
            make_panel(60, 30, by_firm=1.0).to_numpy().reshape(60, 30, 2),
            {"moments": lambda d, b: [d[..., 1].ravel() - b]},
            "first axis",
        ),
    ],
)
def test_dependence_that_is_left_out_is_warned_of(data, options, message):
    with pytest.warns(CoverageWarning, match=message):
        build(data, **options)


@pytest.mark.parametrize(
    ("effects", "covariance", "name"),
    [({"by_firm": 1.0}, {}, "firm"), ({"by_year": 1.0}, {"covariance": DriscollKraay()}, "year")],
)
def test_the_bootstrap_draws_whole_units_or_periods(effects, covariance, name):
    data = make_panel(40, 60, **effects)
    block = build(data, **covariance)
    block.resample(None, np.random.default_rng(0))
    counts = pd.Series(block.get("multiplicity"), data.index)
    assert counts.nunique() > 1 and (counts.groupby(name).nunique() == 1).all()


def test_the_blocks_of_a_wide_panel_are_its_units():
    data = make_panel(30, 5, by_firm=1.0)
    np.testing.assert_allclose(Bootstrap()(data), Cluster(level(data, "firm"))(data))


def test_fewer_clusters_than_moments_serve_weights_that_invert_nothing():
    rng = np.random.default_rng(0)
    state = np.repeat(np.arange(25), 40)
    z, u = rng.standard_normal((1000, 30)), rng.standard_normal(1000) + rng.standard_normal(25)[state]
    x = z.sum(axis=1) + u
    with pm.Model():
        moments = z * (x + u - pm.Normal("slope", 0, 5) * x)[:, None]
        with pytest.raises(InputError, match=r'too few clusters.*weights="diagonal"'):
            GMM("optimal", moments, covariance=Cluster(state))
    for weights, covariance in [
        (np.linalg.inv(z.T @ z), Cluster(state, center=False)),
        ("diagonal", Cluster(state, center=False)),
        ("optimal", Shrinkage(Cluster(state, center=False))),
    ]:
        with pm.Model():
            moments = z * (x + u - pm.Normal("slope", 0, 5) * x)[:, None]
            block = GMM("iv", moments, weights=weights, covariance=covariance)
        fitted = z @ block.weights.to_numpy() @ z.T @ x
        residual = u - fitted @ u / (fitted @ x) * x
        with pmi.checks.collected_warnings():
            assert errors(block) == pytest.approx(
                np.linalg.norm(np.bincount(state, fitted * residual)) / (fitted @ x), 1e-4
            )


def simulated(covariance):
    data = make_panel(25, 25)["y"]
    simulator = pmi.Simulator(lambda shocks, mean: pd.Series(mean + shocks, data.index, name="y"), shocks=625)
    with pm.Model():
        mean = pm.Normal("mean")
        IndirectInference("y", simulator, mean, auxiliary=lambda y: [y.mean()], observed=data, covariance=covariance)


def bounded(data, **options):
    with pm.Model():
        above = pm.Uniform("mean", -5, 5) - data["y"].to_numpy()
        return MomentInequalities("m", [above], instruments=data[["x"]].abs(), **options)


def test_inequalities_take_the_panel_from_their_instruments():
    data = make_panel(25, 30)
    assert "Cluster(25 groups" in bounded(data).describe()
    assert "DriscollKraay(30 periods" in bounded(data, covariance=DriscollKraay()).describe()


SQUARE = make_panel(25, 25, by_firm=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Cluster(np.zeros((10, 3))), "only one-way and two-way"),
        (lambda: Cluster(pd.DataFrame({"a": [1, 2], "b": [1, None]})), "missing in row 1"),
        (lambda: DriscollKraay(["spring", "autumn"]), "order of time"),
        (lambda: DriscollKraay(lags=-1), "DriscollKraay: lags"),
        (lambda: DriscollKraay([1, 2])(np.ones(3)), "2 labels for 3 rows"),
        (lambda: build(SQUARE.reset_index(), covariance=DriscollKraay()), "periods .* are not known"),
        (lambda: build(SQUARE, covariance=DriscollKraay(lags=30)), "exceeds the 25 periods"),
        (lambda: build(SQUARE, covariance=HAC(prewhiten=True)), "prewhitening is for one series"),
        (lambda: build(SQUARE, regression, weights="identity", covariance=Cluster(np.arange(625) % 2)), "too few"),
        (lambda: build(SQUARE, covariance=Cluster(SQUARE.index)).resample(None, np.random.default_rng(0)), "two-way"),
        (lambda: simulated(Cluster(SQUARE.index)), "two-way clusters cannot be resampled"),
        (lambda: simulated(DriscollKraay()), "needs per-observation moments"),
        (lambda: bounded(SQUARE, covariance=Cluster(SQUARE.index)), "two-way clusters are not offered"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_calibrated_errors_allow_for_both_dimensions():
    data = make_panel(60, 25, by_firm=1.0)
    block = build(data, covariance=Cluster(data.index))
    assert errors(block) > 2 * clustered_error(data, level(data, "year"))
    assert errors(block, intervals="calibrated") == pytest.approx(errors(block), 0.1)


def test_persistence_is_judged_against_the_number_of_periods():
    data = make_panel(50, 30)
    data["x"] = 1.0
    data["y"] += np.sin(level(data, "year") / 8)
    with pytest.warns(CoverageWarning, match="only a few independent stretches"):
        errors(build(data, covariance=DriscollKraay()))


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.IndirectWarning")
def test_a_second_dimension_does_not_hide_uneven_clusters_in_the_first():
    data = make_panel(40, 21, by_firm=1.0)
    data["x"] *= np.where(level(data, "firm") < 3, 6.0, 1.0)
    widths = []
    for groups in (level(data, "firm"), data.index):
        result = pmi.fit(model=build(data, covariance=Cluster(groups)).model, intervals="calibrated")
        widths.append(np.ptp(result.conf_int().iloc[0]))
    assert widths[1] >= 0.999 * widths[0]
