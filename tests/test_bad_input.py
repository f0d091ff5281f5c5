import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import N, Y, location_scale, mean_and_sd, normal_model

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import ConvergenceWarning, IdentificationWarning, IndirectError, InputError
from pymc_indirect.likelihoods import IndirectInference

OWN = np.random.default_rng(0)
DATES = pd.date_range("2001-01-01", periods=N)


def with_cell(value, dtype=object):
    column = pd.Series(Y, DATES).astype(dtype)
    column.iloc[17] = value
    return pd.DataFrame({"price": Y, "volume": column})


def sim(fn, **options):
    return {"simulator": pmi.Simulator(fn, **{"shocks": N} | options)}


def rarely_fails(shocks, mu, sigma):
    return np.nan if shocks[0] > 2.3 else mu + sigma * shocks


CASES = [
    ({"observed": np.where(np.arange(N) == 5, np.nan, Y)}, r"row 5 is missing \(NaN\)"),
    ({"observed": np.ma.masked_where(np.arange(N) == 5, Y)}, "row 5 is missing"),
    ({"observed": [*Y[:-1], None]}, "row 299 is missing"),
    ({"observed": with_cell(np.inf, float)}, r'column "volume", row 17 \(index 2001-01-18.* is infinite'),
    ({"observed": with_cell(pd.NA, "Float64")}, 'column "volume", row 17 .* is missing'),
    ({"observed": with_cell("n/a", str)}, "column \"volume\", row 17 .*text 'n/a'"),
    ({"observed": with_cell("1,5")}, "decimal comma"),
    ({"observed": pd.DataFrame({"day": DATES, "due": DATES, "y": Y})}, 'column "due", row 0 .*Move dates'),
    ({"observed": []}, "must be a data set with rows"),
    ({"observed": None}, "not NoneType"),
    ({"simulator": location_scale}, "must be a pmi.Simulator"),
    (sim(lambda shocks, mu: shocks), r"signature is \(shocks, mu\).*2 parameters"),
    (sim(lambda e, mu, sigma: e[1:]), r"shape \(299,\), but the observed data have shape \(300,\)"),
    (sim(lambda e, mu, sigma: e.T, vectorized=True), "leading axis"),
    (sim(lambda e, mu, sigma: None), "not NoneType"),
    (sim(lambda e, mu, sigma: mu + sigma * OWN.standard_normal(N)), "simulator .* draws its own random numbers"),
    (sim(location_scale, shocks=lambda rng: OWN.standard_normal(N)), "shocks function .* own random numbers"),
    (sim(lambda e, mu, sigma: mu + sigma * np.sin(np.arange(N))), "uses its shocks"),
    (sim(lambda e, mu, sigma: e * np.nan), "NaN or infinity at the initial point and at every prior draw"),
    (sim(lambda e, mu, sigma: e[N]), "IndexError at mu=0.0, sigma=10.0"),
    (sim(rarely_fails) | {"replications": 2}, r"\d+ of 1000 simulated data sets failed"),
    ({"auxiliary": np.mean}, 'fewer statistics than parameters: 1 .* for 2 \\("mu" and "sigma"\\)'),
    ({"auxiliary": aux.Moments() + aux.Autocovariances(1)}, r'"var" and "acov\[0\]" .* redundant'),
    ({"auxiliary": lambda y: {"a": y.mean(), "b": y.std(), "c": y.mean() - y.std()}}, '"a", "b" and "c" are collinear'),
    ({"auxiliary": lambda y: {"a": y.mean(), "b": y.std(), "n": 0.1}}, 'no variation in "n"'),
    ({"auxiliary": lambda y: y[y > 1]}, "same number"),
    ({"auxiliary": lambda y: {"a": y.std(), "log": np.log(y).mean()}}, 'NaN or infinity for "log"'),
    ({"auxiliary": lambda y: mean_and_sd(y) + OWN.random()}, "auxiliary .* own random numbers"),
    ({"auxiliary": lambda y, lags: y}, "called with one argument"),
    ({"auxiliary": aux.Moments}, "call it"),
    ({"weights": "best"}, '"optimal", "iterated"'),
    ({"weights": np.eye(3)}, "there are 2 statistics"),
    ({"weights": [[1, 2], [2, 1]]}, "not positive definite"),
    ({"covariance": pmi.covariance.HAC()}, "needs per-observation moments"),
    ({"replications": 0}, "at least 1"),
    ({"scale": -1}, "positive"),
    ({"form": "bayes"}, "form must be"),
]


@pytest.mark.parametrize(("options", "message"), CASES, ids=[str(i) for i in range(len(CASES))])
def test_the_error_names_the_cause_and_the_model_is_untouched(options, message):
    options = {"auxiliary": mean_and_sd, "observed": Y, "random_seed": 1} | sim(location_scale) | options
    with pm.Model() as model:
        params = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 10)
        with pytest.raises(IndirectError, match=message):
            IndirectInference("y", options.pop("simulator"), *params, **options)
    assert list(model.named_vars) == ["mu", "sigma"]


def test_redundant_statistics_are_allowed_under_diagonal_weights():
    model, _ = normal_model(auxiliary=aux.Moments(3) + aux.Autocovariances(0), weights="diagonal")
    assert pmi.fit(model=model).j_test.df == 1


def test_a_parameter_without_effect_is_named():
    with pytest.warns(IdentificationWarning, match='"sigma" has no effect'):
        normal_model(pmi.Simulator(lambda e, mu, sigma: mu + 2 * e, shocks=N))


def test_data_that_the_model_cannot_reach_are_noticed():
    with pytest.warns(ConvergenceWarning, match="still misses by"):
        normal_model(
            pmi.Simulator(lambda e, mu, sigma: np.tanh(mu) + sigma / (1 + sigma) * e, shocks=N), observed=100 * Y
        )


def test_use_without_a_model_or_a_block():
    with pytest.raises(InputError, match=r"with pm\.Model"):
        IndirectInference("y", pmi.Simulator(location_scale, shocks=N), 0, 1, auxiliary=mean_and_sd, observed=Y)
    with pytest.raises(InputError, match="needs a model"):
        pmi.fit()
    with pm.Model(), pytest.raises(InputError, match="no block"):
        pmi.sample()
