"""Integers are labels too, and statistics that come in groups keep their names."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance, SimulatedMoments


def fitted(fn, observed, covariance=None, **options):
    covariance = np.full(np.size(pmi.data.labelled_vector(observed)), 1e-4) if covariance is None else covariance
    with pm.Model():
        SimulatedMoments("m", fn, pm.Uniform("rate", 0.5, 5), observed=observed, covariance=covariance, **options)
        return pmi.fit(starts=1, random_seed=0)


def shares(rate):
    return pd.Series(stats.poisson.pmf(np.arange(5), rate))


def by_size(rate):
    return shares(rate).sort_values(ascending=False)


@pytest.mark.parametrize(("fn", "observed"), [(by_size, shares(2.4)), (shares, by_size(2.4)), (by_size, by_size(2.4))])
def test_counts_are_matched_by_their_number(fn, observed):
    assert fitted(fn, observed).params["rate"] == pytest.approx(2.4, abs=1e-4)


def test_variances_follow_integer_labels():
    variances = pd.Series([1e-4, 2e-4, 3e-4, 4e-4, 5e-4])
    expected = fitted(shares, shares(2.4), variances.to_numpy()).std_errors
    pd.testing.assert_series_equal(fitted(shares, shares(2.4), variances.iloc[[3, 0, 4, 1, 2]]).std_errors, expected)
    with pytest.raises(InputError, match="by label or by position"):
        fitted(shares, by_size(2.4), variances)


@pytest.mark.parametrize(
    ("fn", "observed", "message"),
    [
        (by_size, shares(2.4).to_numpy(), "labels or positions"),
        (lambda rate: by_size(rate).rename("abcde".__getitem__), shares(2.4).to_numpy(), "no labels to match"),
        (shares, shares(2.4).set_axis(range(1, 6)), 'lacks "5"'),
    ],
)
def test_position_never_stands_in_for_labels(fn, observed, message):
    with pytest.raises(InputError, match=message):
        fitted(fn, observed)


def test_a_label_that_a_simulation_lacks_is_reported_with_the_point_and_the_remedy():
    def seen(rate):
        return shares(rate)[lambda share: share > 0.09]

    with pytest.raises(InputError, match=r'(?s)lacks "\d".*reindex.*rate=\d'):
        fitted(seen, shares(2.3))
    with pm.Model(), pytest.raises(InputError, match=r"(?s)reindex.*rate=\d"):
        simulator = pmi.Simulator(lambda shocks, rate: (shocks > rate).astype(int), shocks=50)
        options = {"auxiliary": lambda y: pd.Series(y).value_counts(), "observed": np.arange(50) % 2}
        IndirectInference("y", simulator, pm.Uniform("rate", 8, 9), **options)


AGES = pd.Index([20, 30, 40], name="age")


def choices(rate):
    return pd.DataFrame({"school": np.exp(-rate * AGES / 50), "work": rate * AGES / 300}, AGES)


def groups(rate):
    return {"mean": rate, "wage": pd.Series(rate**2 * AGES / 50, AGES), "share": choices(rate)}


def turned(rate):
    own = groups(rate)
    return {"share": own["share"].iloc[::-1, ::-1], "wage": own["wage"][::-1], "mean": rate}


def test_groups_are_matched_within_and_keep_their_names():
    result = fitted(turned, groups(1.5))
    assert result.params["rate"] == pytest.approx(1.5, abs=1e-4)
    names = list(result.statistics_table().cells.index)
    assert names[:6] == ["mean", "wage[20]", "wage[30]", "wage[40]", "share[20, school]", "share[20, work]"]


@pytest.mark.parametrize(
    "form",
    [lambda table: table.iloc[::-1, ::-1], lambda table: table.stack()[::-1], lambda table: dict(table[::-1].items())],
    ids=["table", "stacked", "dict of columns"],
)
def test_a_table_of_moments_and_of_their_variances(form):
    variances = 1e-4 * choices(1.0)
    expected = fitted(lambda rate: choices(rate).to_numpy(), choices(1.5).to_numpy(), variances.to_numpy().ravel())
    result = fitted(lambda rate: form(choices(rate)), choices(1.5), form(variances))
    np.testing.assert_allclose([result.params, result.std_errors], [expected.params, expected.std_errors], rtol=1e-5)
    assert result.statistics_table().cells.index[3] == "30, work"


def test_stacked_moments_are_matched_with_a_table_and_with_groups():
    assert fitted(choices, choices(1.5).stack()[::-1]).params["rate"] == pytest.approx(1.5, abs=1e-4)
    joined = pd.concat(dict(choices(1.5).items()))[::-1]
    assert fitted(lambda rate: dict(choices(rate).items()), joined).params["rate"] == pytest.approx(1.5, abs=1e-4)


def test_minimum_distance_takes_groups_of_tensors():
    with pm.Model(coords={"age": AGES[::-1]}):
        rate = pm.Uniform("rate", 0.5, 5)
        wage = pm.Deterministic("wage", rate**2 * AGES.to_numpy()[::-1] / 50, dims="age")
        implied = {"wage": wage, "share": pmi.ops.black_box(choices, [rate], shape=(3, 2)), "mean": rate}
        implied["plain"] = rate * np.array([1.0, 2.0])
        observed = turned(1.5) | {"wage": groups(1.5)["wage"], "plain": pd.Series({"low": 1.5, "high": 3.0})}
        MinimumDistance("m", implied, observed=observed, covariance=np.full(12, 1e-4), nobs=1)
        assert pmi.fit(starts=1).params["rate"] == pytest.approx(1.5, abs=1e-5)


def test_gmm_takes_groups_of_moments():
    table = pd.DataFrame(np.random.default_rng(0).normal(1, 1, (100, 3)), columns=["y", "cost", "tax"])

    def moments(data, mu):
        return {"level": data["y"] - mu, "demand": data[["cost", "tax"]].mul(data["y"] - mu, axis=0)}

    with pm.Model():
        block = GMM("g", moments, pm.Normal("mu"), observed=table, covariance="iid")
    assert block.statistics == ["level", "demand[cost]", "demand[tax]"]


def statistics_of(function, first, second):
    """The names that the function gets on one data set, and its statistics on another."""
    bound = aux.Function(function).bind(pmi.data.Layout.of(first), np.asarray(first, dtype=float))
    return pd.Series(bound.batch(np.asarray(second, dtype=float)[None])[0], bound.names)


FAMILIES = pd.DataFrame({"kids": np.arange(30) % 3, "wage": np.arange(30.0)})


@pytest.mark.parametrize(
    "means",
    [
        lambda table: table.groupby(table["kids"].astype(int), sort=False)["wage"].mean(),
        lambda table: table["wage"].groupby(table["kids"].to_numpy(int), sort=False).mean(),
    ],
    ids=["named", "unnamed"],
)
def test_an_auxiliary_s_integer_labels_are_not_taken_for_row_numbers(means):
    found = statistics_of(lambda table: {"wage": means(table)}, FAMILIES, FAMILIES[::-1])
    assert found.to_dict() == {"wage[0]": 13.5, "wage[1]": 14.5, "wage[2]": 15.5}


def test_row_numbers_are_not_taken_for_labels():
    found = statistics_of(lambda table: {"top": table["wage"].nlargest(2)}, FAMILIES, FAMILIES[::-1])
    assert found.to_dict() == {"top[0]": 29.0, "top[1]": 28.0}


def test_simulated_rows_in_another_order_do_not_get_the_observed_labels():
    states = pd.Series(np.arange(20.0), [f"state {letter}" for letter in "abcdefghijklmnopqrst"])
    simulator = pmi.Simulator(lambda shocks, mu: (states + mu + shocks)[::-1], shocks=20)

    def bind(auxiliary):
        with pm.Model():
            return pmi.ops.Binding(simulator, [0.0], auxiliary=auxiliary, observed=states, replications=1, label="y")

    with pytest.raises(InputError, match="labels in another order"):
        bind(lambda y: y["state a"])
    assert bind(np.mean).observe(states) == pytest.approx(9.5)


def cell_means(married, union):
    index = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["married", "union"])
    return pd.Series([0.0, union, married, married + union], index)


REARRANGEMENTS = {
    "levels": (lambda cells: cells, lambda cells: cells.swaplevel().sort_index()),
    "one named level": (lambda cells: cells, lambda cells: cells.swaplevel().rename_axis(["union", None])),
    "axes": (lambda cells: cells.unstack("union"), lambda cells: cells.unstack("married")),
    "table for a series": (lambda cells: cells, lambda cells: cells.unstack("married")),
    "group": (lambda cells: {"wage": cells}, lambda cells: {"wage": cells.swaplevel().sort_index()}),
}


@pytest.mark.parametrize("form", REARRANGEMENTS)
def test_levels_with_the_same_labels_are_matched_by_name(form):
    as_observed, as_returned = REARRANGEMENTS[form]
    variances = cell_means(0.01, 0.04) + 0.01
    with pm.Model():
        SimulatedMoments(
            "m",
            lambda married, union: as_returned(cell_means(married, union)),
            pm.Normal("married"),
            pm.Normal("union"),
            observed=as_observed(cell_means(0.2, 0.1)),
            covariance=as_returned(variances),
        )
        result = pmi.fit(random_seed=0)
    design = variances.index.to_frame().to_numpy() / np.sqrt(variances.to_numpy())[:, None]
    np.testing.assert_allclose(result.params, [0.2, 0.1], atol=1e-4)
    np.testing.assert_allclose(result.std_errors, np.sqrt(np.diag(np.linalg.inv(design.T @ design))), rtol=1e-4)


def test_rows_are_matched_by_the_names_of_their_levels():
    cells = cell_means(0.2, 0.1)
    swapped = cells.swaplevel().sort_index()
    np.testing.assert_array_equal(pmi.data.match_rows(swapped, cells.index, "rows"), cells)
    assert pmi.data.match_labels(swapped.index, cells.index, "labels") == [0, 2, 1, 3]
