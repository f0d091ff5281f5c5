"""Users' functions get each column in the type that it was given in."""

import numba
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from toys import REFERENCE, allows_coverage_warnings

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM, IndirectInference

N = 200
SHOCKS = np.random.default_rng(0).standard_normal((N, 3))
SCHOOLS = pd.CategoricalDtype(["primary", "secondary", "college"], ordered=True)


def labour(shocks, wage):
    school = pd.Categorical.from_codes(np.digitize(shocks[:, 2], [-0.5, 0.5]), dtype=SCHOOLS)
    return pd.DataFrame({"works": shocks[:, 0] > -0.4, "wage": wage + shocks[:, 0] + shocks[:, 1], "school": school})


def wages(table):
    return {
        "workers": table["wage"][table["works"]].mean(),
        "schooled": table["wage"][table["school"] > "primary"].mean(),
    }


DATA = labour(SHOCKS, 2.0)
EXPECTED = list(wages(DATA).values())


def block(simulator=labour, auxiliary=wages, observed=DATA, **options):
    options = {"replications": 2, "covariance_draws": 20, "random_seed": 1} | options
    with pm.Model():
        simulator = pmi.Simulator(simulator, shocks=SHOCKS.shape)
        return IndirectInference(
            "y", simulator, pm.Normal("wage", 2), auxiliary=auxiliary, observed=observed, **options
        )


@allows_coverage_warnings
def test_a_mask_and_ordered_categories_through_a_fit_and_an_update():
    built = block()
    np.testing.assert_allclose(built.get("observed"), EXPECTED)
    first = pmi.fit(model=built.model, starts=1).params["wage"]
    assert first == pytest.approx(2, abs=0.3)
    other_codes = DATA.assign(wage=DATA["wage"] + 1, school=DATA["school"].astype(str))
    assert pmi.fit(model=built.update(observed=other_codes).model).params["wage"] == pytest.approx(first + 1, abs=1e-3)


def test_a_study_simulates_categories():
    study = pmi.monte_carlo({"wage": 2.0}, 2, model=block().model, random_seed=0, n_jobs=1, progressbar=False)
    assert study.to_table().footer.iloc[0, 0] == "2"


def test_a_category_that_the_data_lack_is_reported_with_the_parameters():
    def with_doctors(shocks, wage):
        return labour(shocks, wage).assign(school=np.where(shocks[:, 2] > 1, "doctor", "primary"))

    with pytest.raises(InputError, match=r'(?s)"doctor".*pd.Categorical.*wage=2'):
        block(with_doctors)


def test_a_simulator_of_floats_serves_a_boolean_column():
    def floats(shocks, wage):
        return labour(shocks, wage).astype({"works": float})

    np.testing.assert_allclose(block(floats, covariance="iid").get("observed"), EXPECTED)


def test_types_that_differ_are_reported_if_they_matter():
    def smoothed(shocks, wage):
        return labour(shocks, wage).assign(works=1 / (1 + np.exp(-shocks[:, 0])))

    def weighted(table):
        return (table["wage"] * table["works"]).mean()

    with pytest.raises(InputError, match='"works" is boolean'):
        block(smoothed, lambda table: table["wage"].mean() + np.diff(table["works"]).mean())
    with pytest.warns(IndirectWarning, match=r"astype\(bool\)"):
        block(observed=DATA.astype({"works": int}))
    with pytest.raises(InputError, match='possible cause: "works"'):
        block(auxiliary=lambda table: table[table["works"]]["wage"].mean(), observed=DATA.astype({"works": int}))
    assert block(smoothed, weighted).get("observed") == pytest.approx(weighted(DATA))


def test_arithmetic_that_booleans_do_not_allow_gets_floats():
    works = DATA["works"].to_numpy()
    entries = aux.Function(lambda y: np.maximum(y[1:] - y[:-1], 0).mean())(works).item()
    assert entries == pytest.approx((works[1:] & ~works[:-1]).mean())


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_simulator_may_return_text(vectorized):
    def choices(shocks, taste):
        return np.where(taste + shocks > 0, "work", "home")

    simulator, observed = pmi.Simulator(choices, shocks=N, vectorized=vectorized), choices(SHOCKS[:, 0], 0.0)
    with pm.Model():
        options = {"auxiliary": lambda chosen: np.mean(chosen == "work"), "replications": 3, "label": "y"}
        binding = pmi.ops.Binding(simulator, [0.0], observed=observed, **options)
    np.testing.assert_allclose(binding.replicate(SHOCKS.T, 0.5)[:, 0], (SHOCKS > -0.5).mean(axis=0))


def test_arrays_and_transforms_keep_a_mask():
    wage, works = DATA["wage"].to_numpy(), DATA["works"].to_numpy()
    for function in (lambda mask: wage[mask].mean(), numba.njit(lambda mask: wage[mask].mean())):
        assert aux.Function(function)(works).item() == pytest.approx(EXPECTED[0])
    flagged = aux.Transform(lambda table: table.assign(works=table["wage"] > 2), wages)(DATA)
    assert flagged["workers"] == pytest.approx(wage[wage > 2].mean())


@pytest.mark.parametrize(
    "auxiliary", [aux.Moments(), aux.OLS("wage"), aux.Function(lambda y: y.mean(axis=1), vectorized=True)]
)
def test_arithmetic_on_labels_is_refused(auxiliary):
    with pytest.raises(InputError, match='column "school" holds the non-numeric text'):
        auxiliary(DATA)


def test_built_in_statistics_take_the_other_columns():
    assert aux.Moments(1, columns="works")(DATA).item() == pytest.approx(DATA["works"].mean())


FIXED = DATA[["works", "school"]]


def premium(shocks, wage, exogenous):
    earned = pd.Series(wage + shocks[:, 1], exogenous.index, name="wage")
    earned[exogenous["works"]] += 1
    return earned + (exogenous["school"] == "college")


def joined_wages(wage, exogenous):
    return wages(exogenous.assign(wage=wage))


def test_exogenous_columns_keep_their_types_and_their_rows():
    observed = premium(SHOCKS, 2.0, FIXED)
    built = block(premium, joined_wages, observed, exogenous=FIXED)
    np.testing.assert_allclose(built.get("observed"), list(joined_wages(observed, FIXED).values()))

    def sorts_its_rows(shocks, wage, exogenous):
        return premium(shocks, wage, exogenous).sort_values()

    fits = [
        pmi.fit(model=one.model, starts=1)
        for one in (built, block(sorts_its_rows, joined_wages, observed, exogenous=FIXED))
    ]
    assert fits[0].params["wage"] == pytest.approx(fits[1].params["wage"])
    with pytest.raises(InputError, match='column "school" holds'):
        block(premium, aux.OLS("y"), observed, exogenous=FIXED)


def test_an_observed_mask_beside_exogenous_data():
    def simulator(shocks, wage, exogenous):
        return labour(shocks, wage + exogenous)

    for auxiliary in (wages, lambda table, exogenous: wages(table)):
        np.testing.assert_allclose(block(simulator, auxiliary, exogenous=SHOCKS[:, 2]).get("observed"), EXPECTED)


def test_dummies_still_serve_as_a_matrix_of_regressors():
    regressors = pd.get_dummies(DATA["school"]).assign(x=SHOCKS[:, 0])

    def simulator(shocks, wage, exogenous):
        return wage + np.exp(exogenous.to_numpy() @ np.full(4, 0.1)) + shocks[:, 1]

    def moments(y, exogenous):
        return np.log1p(exogenous.to_numpy() ** 2).T @ y / N

    observed = simulator(SHOCKS, 2.0, regressors.astype(float))
    built = block(simulator, moments, observed, exogenous=regressors)
    np.testing.assert_allclose(built.get("observed"), moments(observed, regressors.astype(float)))


def reference_table():
    with pm.Model():
        simulator, options = pmi.Simulator(labour, shocks=SHOCKS.shape), {"n_jobs": 1, "progressbar": False}
        return pmi.ReferenceTable.simulate(
            simulator, pm.Uniform("wage", 1, 3), auxiliary=wages, draws=150, random_seed=1, **options
        )


def test_a_reference_table_stores_the_types(tmp_path):
    table = reference_table()
    table.save(tmp_path / "table.npz")
    expected = table.estimate(wages(DATA))
    for path in (tmp_path / "table.npz", REFERENCE / "table-v2.npz"):
        loaded = pmi.ReferenceTable.load(path, auxiliary=wages)
        pd.testing.assert_series_equal(loaded.estimate(DATA.astype({"school": str})), expected)


@pytest.mark.parametrize(
    "column",
    [
        DATA["school"],
        DATA["school"].cat.rename_categories([6, 12, 16]),
        DATA["school"].astype(str),
        DATA["school"].to_numpy(str),
        DATA["works"].astype("boolean").mask(SHOCKS[:, 1] > 2),
        pd.Series(pd.Timestamp("2001") + pd.to_timedelta(np.arange(N) % 7, "D")),
    ],
    ids=["categories", "numbered categories", "text", "array of text", "mask with gaps", "dates"],
)
def test_a_moment_function_gets_one_column_or_a_table_as_given(column):
    seen = []

    def moments(data, mu):
        seen.append(data[0] if isinstance(data, tuple) else data["column"])
        return SHOCKS[:, :1] - mu

    table = pd.DataFrame({"column": column, "wage": DATA["wage"]})
    for observed, expected in [((column, DATA["wage"]), column), (table, table["column"])]:
        with pm.Model():
            GMM("g", moments, pm.Normal("mu"), observed=observed, covariance="iid")
        assert seen[-1].dtype == expected.dtype
        pd.testing.assert_series_equal(pd.Series(seen[-1]), pd.Series(expected))


def test_a_moment_function_gets_polars_categories():
    table = pl.from_pandas(DATA).with_columns(pl.col("school").cast(pl.Enum(list(SCHOOLS.categories))))

    def moments(data, mu):
        return [data.filter(pl.col("school") > "primary")["wage"].to_numpy() - mu]

    assert mean_moment(moments, table) == pytest.approx(EXPECTED[1])


def test_a_list_of_columns_keeps_its_types_and_labels():
    ages = np.arange(N)
    assert mean_moment(lambda d, mu: [d[0][d[1]] - mu], [ages, DATA["works"]]) == pytest.approx(
        ages[DATA["works"]].mean()
    )
    squares = mean_moment(lambda d, mu: [np.multiply(*map(np.asarray, d)) - mu], [DATA["wage"], DATA["wage"][::-1]])
    assert squares == pytest.approx((DATA["wage"] ** 2).mean())


def mean_moment(moments, observed):
    """At mu = 0. With given weights nothing is searched for."""
    with pm.Model():
        built = GMM("g", moments, pm.Normal("mu"), observed=observed, covariance="iid", weights="identity")
        return pmi.ops.values_at([built.tensor("discrepancy")], {"mu": 0.0})[0].item()
