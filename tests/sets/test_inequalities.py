"""Identified sets, against bounds in closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from toys import check_gradient

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect.likelihoods import MomentInequalities

N = 400
RNG = np.random.default_rng(0)
LOW = np.floor(RNG.normal(1, 2, N))
HIGH, SE = LOW + 1, LOW.std() / np.sqrt(N)


def draws(**options):
    return pmi.sample(400, random_seed=0, progressbar=False, **options)


@pytest.fixture(scope="module")
def censored():
    with pm.Model() as model:
        theta = pm.Uniform("theta", -5, 5)
        pm.Deterministic("square", (theta - 1) ** 2)
        MomentInequalities("y", {"low": theta - LOW, "high": HIGH - theta}, covariance="iid")
        return model, draws()


def test_an_interval_censored_mean(censored):
    model, idata = censored
    table, ends = pmi.identified_set(idata, model=model), np.array([LOW.mean(), HIGH.mean()])
    np.testing.assert_allclose(table.loc["theta", ["estimate_lower", "estimate_upper"]], ends, atol=1e-4)
    # The two ends move together, so covering both takes the two-sided critical value.
    np.testing.assert_allclose((table.loc["theta", ["lower", "upper"]] - ends) / SE, [-1.96, 1.96], atol=0.06)
    squares = [0, ((table.loc["theta", ["lower", "upper"]] - 1) ** 2).max()]
    np.testing.assert_allclose(table.loc["square", ["lower", "upper"]], squares, atol=1e-4)
    grid = np.linspace(-1, 3, 4001)
    density = np.exp(-0.5 * (np.maximum(ends[0] - grid, 0) ** 2 + np.maximum(grid - ends[1], 0) ** 2) / SE**2)
    assert (
        stats.kstest(
            idata.posterior["theta"].values.ravel(), lambda x: np.interp(x, grid, density.cumsum() / density.sum())
        ).statistic
        < 0.06
    )


def test_a_point_estimate_is_refused(censored):
    for use in (lambda: pmi.fit(), lambda: pmi.sandwich(censored[1])):
        with censored[0], pytest.raises(errors.InputError, match="identifies a set"):
            use()


def test_the_bounds_of_a_ball_lie_beyond_the_draws():
    noise = 0.1 * (Z := RNG.standard_normal(N)) - 0.1 * Z.mean()
    with pm.Model():
        x = pm.Uniform("x", -2, 2, shape=4)
        pm.Deterministic("total", x.sum())
        MomentInequalities("ball", [1 - (x**2).sum() + noise], covariance="iid")
        table = pmi.identified_set(draws(), var_names=["total"])
    np.testing.assert_allclose(table.loc["total", ["estimate_lower", "estimate_upper"]], [-2, 2], atol=1e-3)
    assert table.loc["total", "upper"] == pytest.approx(2 * np.sqrt(1 + 1.645 * noise.std() / 20), abs=1e-3)


def test_equalities_instruments_and_an_open_end():
    rng = np.random.default_rng(1)
    group, other = rng.random(N) < 0.5, rng.normal(3, 1, N)
    low, z = LOW + 2 * group, pd.DataFrame({"in": group, "out": ~group})
    with pm.Model():
        a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
        block = MomentInequalities("y", {"low": a - low}, {"mean": other - b}, instruments=z)
        table = pmi.identified_set(draws())
    assert block.statistics == ["low x in", "low x out", "mean x in", "mean x out"]
    assert table.loc["a", "estimate_lower"] == pytest.approx(low[group].mean(), abs=0.03)
    assert table.loc["a", "upper"] == np.inf and table.loc["b", "lower"] < 3 < table.loc["b", "upper"] < 3.3


def test_dependence_widens_the_set():
    low, widths = np.repeat(LOW[:80], 5), []
    for covariance in ("iid", pmi.covariance.Cluster(np.arange(N) // 5)):
        with pm.Model():
            theta = pm.Uniform("theta", -5, 5)
            MomentInequalities("y", [theta - low, low + 4 - theta], covariance=covariance)
            widths.append(low.mean() - pmi.identified_set(draws()).loc["theta", "lower"])
    assert widths[1] / widths[0] == pytest.approx(np.sqrt(5), rel=0.05)


@pytest.mark.parametrize("smoothing", [None, 0.5])
def test_the_density_and_its_gradient(smoothing):
    with pm.Model() as model:
        theta = pm.Normal("theta")
        MomentInequalities("y", [theta - LOW], [theta**2 - HIGH], smoothing=smoothing, scale=3)
    t = np.array([0.4 - LOW.mean(), 0.16 - HIGH.mean()]) / SE
    shortfall = max(-t[0], 0) if smoothing is None else 0.5 * np.logaddexp(0, -t[0] / 0.5)
    value = pmi.ops.values_at([model["y"]], {"theta": 0.4}, model=model)[0]
    assert value == pytest.approx(-1.5 * (shortfall**2 + t[1] ** 2))
    check_gradient(model)


def test_inequalities_that_nothing_satisfies_are_named():
    with pm.Model():
        theta = pm.Uniform("theta", -5, 5)
        MomentInequalities("y", {"above": theta - HIGH - 1, "below": LOW - theta, "slack": 9 + LOW - theta})
        with pytest.warns(errors.IndirectWarning, match="no parameter value satisfies"):
            idata = draws()
        with pytest.raises(errors.InputError, match=r'satisfies "(above|below)" and "(above|below)";.*empty'):
            pmi.identified_set(idata)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": pd.DataFrame({"lag": LOW})}, '"lag" is negative'),
        ({"instruments": np.ones(5)}, "400 rows"),
        ({"equalities": [pt.as_tensor(LOW[1:])]}, "equalities have 399"),
        ({"covariance": np.eye(1)}, "name or an estimator"),
    ],
)
def test_bad_input(options, message):
    with pm.Model(), pytest.raises(errors.InputError, match=message):
        MomentInequalities("y", [pm.Normal("theta") - LOW], **options)


def test_survey_data_narrow_the_set():
    """Example 5: the frictionless persistence is bounded below, and further by the survey's share."""
    rng = np.random.default_rng(2)
    lagged = rng.uniform(0.5, 1.5, N)
    capital = 0.3 * lagged + 0.1 * rng.standard_normal(N)
    share, lower = pmi.sets.survey_probability(pd.Series(np.full(N, 60.0)), percent=True), []
    for survey in (False, True):
        with pm.Model():
            error = capital - pm.Uniform("phi", 0, 1) * lagged
            extra = [pmi.sets.survey_inequality(error, share, sign=-1, kappa=1.0)] * survey
            MomentInequalities("k", [-error, *extra], covariance="iid")
            lower.append(pmi.identified_set(draws()).loc["phi", "estimate_lower"])
    np.testing.assert_allclose(lower, [capital.sum() / lagged.sum(), np.sort(capital / lagged)[319]], atol=2e-3)
    with pytest.raises(errors.InputError, match="percent=True"):
        pmi.sets.survey_probability([60.0])


def test_wedges_remove_the_distortions_of_the_given_sign():
    frame = pd.DataFrame(RNG.standard_normal((N, 3)) + np.array([0.3, -0.4, -0.5]), columns=list("abc"))
    found = pmi.sets.wedges(frame, [1, 1, 0])
    np.testing.assert_allclose(found.mean(), [frame["a"].mean(), 0, frame["c"].mean(), 1], atol=1e-12)
    constraints = np.column_stack([np.ones(N), frame]).T / N
    least = np.linalg.pinv(constraints) @ [0, frame["a"].mean(), 0, frame["c"].mean()]
    np.testing.assert_allclose(1 - found["weight"], least)


def test_the_bootstrap_test_rejects_only_outside_the_set(censored):
    model, idata = censored

    def test(shift):
        def parametric(rows):
            return LOW[rows].mean() + shift + 0.5 * noise[rows].mean()

        return pmi.sets.model_test(idata, model["theta"] + 0 * LOW, parametric, random_seed=0, model=model)

    noise = np.random.default_rng(3).standard_normal(N)
    assert test(0.5).pvalue == 1 and test(1.02).pvalue > 0.1 and test(1.6).pvalue < 0.01


def test_the_worst_case_rule_is_the_middle_of_the_set(censored):
    model, idata = censored
    points = pmi.sets.points(idata, prob=None, size=20, model=model)
    assert points["theta"].between(LOW.mean() - 1e-9, HIGH.mean() + 1e-9).all()
    rules = [{"guess": LOW.mean() + step} for step in (0.0, 0.5, 0.9)]
    ranked = pmi.sets.worst_case(lambda params, rule: (params["theta"] - rule["guess"]) ** 2, rules, points)
    np.testing.assert_allclose(ranked["worst_loss"], [0.25, 0.81, 1.0], atol=1e-3)
