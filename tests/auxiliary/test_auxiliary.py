from collections import Counter

import numba
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg

from pymc_indirect import auxiliary as aux
from pymc_indirect import models
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    RNG.standard_normal((120, 3)).cumsum(axis=0) * 0.2 + RNG.gamma(2, size=(120, 3)), columns=list("abc")
)
X = TABLE["a"].to_numpy()


def test_moments():
    expected = [X.mean(), X.var(), stats.skew(X), stats.kurtosis(X, fisher=False)]
    result = aux.Moments(4)(X)
    np.testing.assert_allclose(result, expected)
    assert list(result.index) == ["mean", "var", "skew", "kurt"]
    assert list(aux.Moments(1, columns=["c", 0])(TABLE).index) == ["mean[c]", "mean[a]"]


def test_autocovariances_and_correlations():
    np.testing.assert_allclose(aux.Autocovariances(4)(X), sm.tsa.acovf(X, nlag=4))
    np.testing.assert_allclose(aux.Autocorrelations([1, 7])(X), sm.tsa.acf(X, nlags=7)[[1, 7]])
    cross = aux.Autocovariances(1, cross=True)(TABLE)
    centred = (TABLE - TABLE.mean()).to_numpy()
    assert len(cross) == 6 + 9
    assert cross["acov[b, c, 1]"] == pytest.approx(centred[1:, 1] @ centred[:-1, 2] / len(TABLE))


def test_quantiles():
    np.testing.assert_allclose(aux.Quantiles([0.05, 0.5, 0.99])(X), np.quantile(X, [0.05, 0.5, 0.99]))


def test_regressions_agree_with_statsmodels():
    ols = sm.OLS(TABLE["b"], sm.add_constant(TABLE[["a", "c"]])).fit()
    np.testing.assert_allclose(aux.OLS("b")(TABLE), [*ols.params, ols.ssr / len(TABLE)])
    ar = AutoReg(X, 3, trend="n").fit()
    np.testing.assert_allclose(aux.AR(3, intercept=False)(X), [*ar.params, ar.sigma2])
    var = sm.tsa.VAR(TABLE.to_numpy()).fit(2)
    np.testing.assert_allclose(aux.VAR(2)(TABLE), [*var.params.T.ravel(), *var.sigma_u_mle[np.triu_indices(3)]])
    assert aux.AR(1)(TABLE)["c ~ c(-1)"] == pytest.approx(AutoReg(TABLE["c"].to_numpy(), 1).fit().params[1])


def test_lags_never_cross_units_or_gaps():
    index = pd.MultiIndex.from_product([list("uvwx"), range(30)], names=["unit", "time"])
    panel = TABLE.set_axis(index)
    np.testing.assert_allclose(aux.AR(2)(panel), aux.AR(2)(TABLE.to_numpy().reshape(4, 30, 3)))

    unbalanced = panel["a"].drop([("u", 0), ("v", 11), ("x", 29)])
    lagged = unbalanced.reindex(index).groupby("unit").shift()
    expected = sm.OLS(unbalanced.reindex(index), sm.add_constant(lagged), missing="drop").fit().params
    np.testing.assert_allclose(aux.AR(1, variance=False)(unbalanced), expected)
    np.testing.assert_allclose(aux.AR(1)(panel.swaplevel()), aux.AR(1)(panel))


def test_stack_and_transform_keep_names():
    result = aux.Stack(aux.Moments(1), growth=aux.Transform(np.diff, aux.Moments(2)), f=lambda y: {"top": y.max()})(X)
    expected = {"mean": X.mean(), "growth: mean": np.diff(X).mean(), "growth: var": np.diff(X).var(), "f: top": X.max()}
    assert result.to_dict() == pytest.approx(expected)
    assert aux.Transform(lambda d: d.assign(d=d.a * d.b), aux.Moments(1, columns="d"))(TABLE).index == ["mean[d]"]


EVERY_ROUTE = {
    "moments": aux.Moments(4),
    "covariances": aux.Autocovariances(2, cross=True) + aux.Autocorrelations(2),
    "quantiles": aux.Quantiles(),
    "regressions": aux.OLS("b", intercept=False) + aux.VAR(2),
    "log squares": models.log_square_statistics((0, 3), offset=0.1),
}


@pytest.mark.parametrize("name", EVERY_ROUTE)
def test_graph_and_native_versions_equal_the_kernel(name):
    bound = EVERY_ROUTE[name].bind(Layout.of(TABLE), TABLE.to_numpy())
    data = np.stack([TABLE, TABLE**2])
    tensor = pt.dtensor3()
    graph = pytensor.function([tensor], bound.graph(tensor), mode="FAST_COMPILE")
    np.testing.assert_allclose(graph(data), bound.batch(data), rtol=1e-8)
    np.testing.assert_allclose(bound.native()(data), bound.batch(data), rtol=1e-10)


def test_numba_transform_and_function_have_native_versions():
    auxiliary = aux.Transform(numba.njit(lambda y: np.abs(y[1:])), numba.njit(lambda y: np.array([y.mean(), y[3]])))
    bound = auxiliary.bind(Layout.of(X), X)
    np.testing.assert_allclose(bound.native()(X[None].copy()), [[np.abs(X[1:]).mean(), abs(X[4])]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aux.Moments(5), "between 1 and 4"),
        (lambda: aux.Moments(columns="z")(TABLE), "no column 'z'"),
        (lambda: aux.AR(200)(X), "0 rows are left"),
        (lambda: aux.OLS()(X), "no regressor"),
        (lambda: aux.Quantiles([50]), "between 0 and 1"),
        (lambda: aux.Transform(aux.Moments(), np.log), "function first"),
        (lambda: aux.Transform(lambda d: d.diff(), aux.Moments())(TABLE), 'column "a", row 0 is missing'),
        (lambda: models.log_square_statistics()(np.array([0.0, 1.0] * 30)), "exactly zero"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("counts", [lambda y: pd.Series(y).value_counts(), lambda y: Counter(y)])
def test_labelled_statistics_are_matched_by_label(counts):
    observed = np.array([0.0, 0, 0, 1, 1, 2])
    statistics = aux.Function(counts).bind(Layout.of(observed), observed)
    np.testing.assert_array_equal(statistics.batch(np.array([[2.0, 2, 2, 2, 1, 0]])), [[1, 1, 4]])
    with pytest.raises(InputError, match="same labels each time"):
        statistics.batch(np.array([[2.0, 2, 2, 2, 1, 1]]))


def test_row_labels_do_not_undo_a_sort():
    observed = np.array([3.0, 1, 2])
    statistics = aux.Function(lambda y: pd.Series(y).sort_values()).bind(Layout.of(observed), observed)
    np.testing.assert_array_equal(statistics.batch(np.array([[4.0, 6, 5]])), [[4, 5, 6]])


@pytest.mark.parametrize("symbolic", [False, True])
@pytest.mark.parametrize("container", [dict, tuple, list])
def test_a_vectorized_function_may_return_its_statistics_one_by_one(container, symbolic):
    def statistics(data):
        parts = {"mean": data.mean(axis=1), "first": data[:, :2]}
        return parts if container is dict else container(parts.values())

    bound = aux.Function(statistics, vectorized=True, symbolic=symbolic).bind(Layout.of(X), X)
    batch = TABLE.to_numpy().T  # as many data sets as statistics, where a transposition would go unnoticed
    np.testing.assert_allclose(bound.batch(batch), np.column_stack([batch.mean(axis=1), batch[:, :2]]))
    if container is dict and not symbolic:
        assert list(bound.names) == ["mean", "first[0]", "first[1]"]


def test_a_vectorized_function_must_keep_the_data_sets_on_the_leading_axis():
    with pytest.raises(InputError, match="leading axis"):
        aux.Function(lambda data: np.array([data.mean(axis=1), data.std(axis=1)]), vectorized=True)(X)
