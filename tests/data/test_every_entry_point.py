"""Every entry point against every form of a series: the result of clean input, or a message that names the cause."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from input_forms import DATED, ORDERS, UNDATED, WITH_GAP, N, Y
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.data import as_pandas
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM, ExponentialTilting, IndirectInference, StateSpace

AUTOREGRESSION = pmi.dsge.Model("y = rho*y(-1) + e", variables="y", shocks="e")
SIMULATOR = pmi.Simulator(lambda rng, rho, size: lfilter([1], [1, -rho], rng.standard_normal(size), axis=0))
OTHER_DATA = pd.DataFrame({"y": np.random.default_rng(5).standard_normal(N)})


def column(data):
    """What a user's function does with its data: take "y" by name if they have names."""
    table = as_pandas(data)
    return np.ravel(table["y"] if isinstance(table, pd.DataFrame | dict) else table).astype(float)


def persistence(data):
    y = column(data)
    return {"lagged product": np.mean(y[1:] * y[:-1]), "trend": np.mean(y * np.arange(len(y))) / len(y)}


def lagged_moment(data, rho):
    y = column(data)
    return [(y[1:] - rho * y[:-1]) * y[:-1]]


def indirect(auxiliary):
    options = {"auxiliary": auxiliary, "replications": 2, "covariance_draws": 20, "random_seed": 1}
    return lambda rho, data: IndirectInference("y", SIMULATOR, rho, observed=data, **options)


BLOCKS = {
    "indirect": indirect(aux.AR(1)),
    "indirect, own statistics": indirect(persistence),
    "GMM with HAC": lambda mu, data: GMM("y", lambda d, mu: column(d) - mu, mu, observed=data),
    "GMM with lags": lambda rho, data: GMM("y", lagged_moment, rho, observed=data, covariance="iid"),
    "GMM with lags and HAC": lambda rho, data: GMM("y", lagged_moment, rho, observed=data),
    "state space": lambda rho, data: StateSpace("y", AUTOREGRESSION.solve(rho=rho), observed=data, columns=["y"]),
    "tilting": lambda mu, data: ExponentialTilting(
        "y", lambda x, mu: x - mu, mu, base=pm.Normal.dist(0, 1.3), observed=data, draws=20, covariance="hac"
    ),
}


def build(name, data):
    with pm.Model():
        return BLOCKS[name](pm.Uniform("theta", -0.9, 0.9), data)


def summary(block):
    """What a block has made of its data. The quasi-likelihood holds its weights; the sandwich does for tilting."""
    if isinstance(block, ExponentialTilting):
        result = pmi.fit(model=block.model, starts=1)
        return [*result.params, *result.std_errors]
    term = block.model["y"]
    if isinstance(block, StateSpace):
        term = pmi.ops.markers.marker_node(term).outputs[0]
    return [pmi.ops.values_at([term], {"theta": value}, model=block.model)[0].sum() for value in (0.2, 0.5)]


built = cache(lambda name: build(name, OTHER_DATA))


@cache
def table():
    with pm.Model():
        options = {"draws": 2000, "n_jobs": 1, "random_seed": 1, "progressbar": False}
        return pmi.ReferenceTable.simulate(
            SIMULATOR, pm.Uniform("rho", -0.9, 0.9), auxiliary=aux.AR(1), like=OTHER_DATA, **options
        )


def autocovariances(data):
    if not isinstance(as_pandas(data), pd.Series | pd.DataFrame):  # only a name links a column to a variable
        data = pd.DataFrame({"y": np.ravel(data)})
    arguments = AUTOREGRESSION.solve(rho=0.5).match_autocovariances(data, 1)
    return [*np.ravel(arguments["observed"]), *np.ravel(arguments["covariance"])]


ENTRY_POINTS = {
    "AR": aux.AR(2),
    "VAR": aux.VAR(1),
    "Autocovariances": aux.Autocovariances(2),
    "GARCH": aux.GARCH(),
    "Function": aux.Function(persistence),
    "Stack": aux.Moments() + aux.Autocorrelations(1),
    "HAC": pmi.covariance.HAC(),
    "match_autocovariances": autocovariances,
    "table.estimate": lambda data: table().estimate(data),
    "table.interval": lambda data: table().interval(data),
    **{name: lambda data, name=name: summary(build(name, data)) for name in BLOCKS},
    **{f"{name}, update": lambda data, name=name: summary(built(name).update(observed=data)) for name in BLOCKS},
}

# A user's function may pair the rows with arrays of its own, and a filter's results are by row: they are not sorted.
REFUSE_DISORDER = ("Function", "indirect, own statistics", "GMM with lags", "state space", "tilting, update")
STOP_LAGS_AT_GAPS = ("AR", "VAR", "Autocovariances", "Stack", "indirect", "match_autocovariances")


def result(entry, data):
    return np.ravel(np.asarray(ENTRY_POINTS[entry](data), dtype=float))


clean = cache(lambda entry: result(entry, pd.DataFrame({"y": Y})))
every_entry_point = pytest.mark.parametrize("entry", ENTRY_POINTS)


@every_entry_point
def test_containers(entry):
    forms = UNDATED | {f"dated {name}": form(np.arange(N)) for name, form in DATED.items()}
    for name, data in forms.items():
        np.testing.assert_allclose(result(entry, data), clean(entry), rtol=1e-6, err_msg=name)


@every_entry_point
@pytest.mark.parametrize("order", ORDERS)
def test_rows_out_of_order_are_sorted_or_refused(entry, order):
    for name, form in DATED.items():
        try:
            value = result(entry, form(ORDERS[order]))
        except InputError as error:
            assert entry.startswith(REFUSE_DISORDER), f"{name}: {error}"
            assert "order" in str(error), name
        else:
            np.testing.assert_allclose(value, clean(entry), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("entry", [entry for entry in ENTRY_POINTS if "update" not in entry and "table" not in entry])
def test_a_gap_is_never_closed_silently(entry):
    closed = result(entry, pd.DataFrame({"y": Y[WITH_GAP]}))
    values = []
    for form in DATED.values():
        with warnings.catch_warnings():
            warnings.simplefilter("error", IndirectWarning)
            if entry in STOP_LAGS_AT_GAPS:
                values.append(result(entry, form(WITH_GAP)))
                assert not np.allclose(values[-1], closed, rtol=1e-6)
                np.testing.assert_allclose(values[-1], values[0], rtol=1e-6)
            else:
                with pytest.raises((InputError, IndirectWarning), match="skip"):
                    result(entry, form(WITH_GAP))


def test_a_regression_across_a_gap_is_that_on_the_pairs_that_exist():
    pairs = np.intersect1d(WITH_GAP, WITH_GAP + 1)
    slope, intercept = np.polyfit(Y[pairs - 1], Y[pairs], 1)
    np.testing.assert_allclose(aux.AR(1, variance=False)(DATED["years"](WITH_GAP)), [intercept, slope])


def test_moments_that_have_lost_their_dates_are_not_left_shuffled():
    with pm.Model(), pytest.raises(InputError, match=r"HAC.* depends on the order"):
        GMM(
            "y",
            lambda d, mu: [column(d)[column(d) > -1] - mu],
            pm.Normal("mu"),
            observed=DATED["dates"](ORDERS["shuffled"]),
        )
