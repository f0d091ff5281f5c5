"""Results must not depend on how statistics are written down, or on what holds the data."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import allows_coverage_warnings

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect.likelihoods import (
    ETEL,
    GMM,
    ExponentialTilting,
    IndirectInference,
    MinimumDistance,
    MomentInequalities,
    StateSpace,
)

# Whole numbers, which every container holds exactly.
Y = np.round(np.random.default_rng(0).normal(20, 6, 150))
NOISE = pmi.dsge.Model("y = mu + sigma*e", variables="y", shocks="e")


def terms(y, mu, sigma):
    return [y - mu, (y - mu) ** 2 - sigma**2, ((y - mu) / 10) ** 3]


def statistics(y):
    return [np.mean(y), np.std(y), np.mean(np.abs(y - 18))]


def estimate(kind, y=Y, recode=list, **options):
    """Estimates, errors and the J statistic; for inequalities, the density at some points."""
    with pm.Model() as model:
        mu, sigma = pm.Uniform("mu", 10, 30), pm.Uniform("sigma", 3, 12)
        if kind == "indirect":
            simulator = pmi.Simulator(lambda e, mu, sigma: mu + sigma * e.reshape(np.shape(y)), shocks=len(Y))
            options |= {"random_seed": 0, "covariance_draws": 100, "auxiliary": lambda y: recode(statistics(y))}
            IndirectInference("y", simulator, mu, sigma, observed=y, **options)
        elif kind == "gmm":
            GMM("y", lambda y, *p: recode(terms(np.ravel(y), *p)), mu, sigma, observed=y, **options)
        elif kind == "distance":
            variances = np.square(pd.Series(recode([0.5, 0.3, 0.4])).to_numpy())
            implied = list(pd.Series(recode([mu, sigma, mu / sigma]), dtype=object))
            MinimumDistance(
                "y", implied, observed=pd.Series(recode([20.0, 6.0, 3.0])), covariance=variances, nobs=150, **options
            )
        elif kind == "etel":
            ETEL("y", recode(terms(y, mu, sigma)))
        elif kind == "tilting":
            ExponentialTilting(
                "y", lambda x: recode(terms(x, mu, sigma)[:2]), base=pm.Normal.dist(19, 7), observed=y, draws=80
            )
        elif kind == "state space":
            StateSpace("y", NOISE.solve(mu=mu, sigma=sigma), observed=y, columns=["y"])
        else:
            MomentInequalities("y", recode(terms(y, mu, sigma)))
            return [pmi.ops.values_at([model["y"]], {"mu": m, "sigma": 7.0})[0].item() for m in (19.0, 22.0)]
        result = pmi.fit(starts=2)
    return [*result.params, *result.std_errors, result.j_test.stat]


plain = cache(estimate)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("kind", "weights"),
    [(kind, weights) for kind in ("indirect", "gmm", "distance") for weights in ("optimal", "diagonal")]
    + [("gmm", "cue"), ("etel", None), ("tilting", None), ("inequalities", None)],
)
@allows_coverage_warnings  # the sample is small for a third moment
def test_relabelling_reordering_and_rescaling_statistics(kind, weights, seed):
    rng = np.random.default_rng(seed)
    order, factors = rng.permutation(3), 10.0 ** rng.uniform(-6, 6, 3)
    factors *= 1 if kind == "inequalities" else rng.choice([-1, 1], 3)
    names = [f"{rng.integers(1000)} é/{j}" for j in range(3)]

    def recode(values):
        return {names[j]: factors[j] * values[j] for j in order if j < len(values)}

    options = {"weights": weights} if weights else {}
    np.testing.assert_allclose(estimate(kind, recode=recode, **options), plain(kind, **options), rtol=2e-4)


CONTAINERS = {
    "list": Y.tolist(),
    "Series": pd.Series(Y, pd.period_range("1980Q1", periods=len(Y), freq="Q"), name="y"),
    "DataFrame": pd.DataFrame({"y": Y}),
    "integer": Y.astype(np.int16),
    "float32": Y.astype(np.float32),
    "nullable": pd.Series(Y, name="y").astype("Int64"),
    "non-contiguous": np.column_stack([Y, Y])[::-1, 0][::-1],
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", ["indirect", "gmm", "tilting", "state space"])
def test_containers(kind, container):
    np.testing.assert_allclose(estimate(kind, CONTAINERS[container]), plain(kind), rtol=1e-7)


def spoiled(value):
    column = pd.Series(Y, dtype=object if isinstance(value, str) else float)
    column[7] = value
    return pd.DataFrame({"y": column})


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (spoiled("n/a"), "non-numeric text"),
        (spoiled("20,5"), "decimal comma"),
        (pd.DataFrame({"y": pd.date_range("2000", periods=len(Y))}), "dates"),
        (spoiled(np.nan), "missing"),
    ],
    ids=["text", "comma", "dates", "gap"],
)
@pytest.mark.parametrize("kind", ["indirect", "gmm", "tilting", "state space"])
def test_unusable_columns_are_named(kind, data, cause):
    if (kind, cause) == ("state space", "missing"):  # the filter skips gaps
        assert estimate(kind, data)[0] == pytest.approx(data["y"].mean())
        return
    with pytest.raises((errors.InputError, errors.UserFunctionError), match=f'column "y".*{cause}'):
        estimate(kind, data)
