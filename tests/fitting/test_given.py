"""Given values against closed forms on linear models."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_indirect as pmi
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance, SimulatedMoments

# The statistics are A b + D c, with c given.
A = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0], [1.0, -1.0]])
D = np.array([[2.0, 0.0], [0.0, 1.0], [1.0, 1.0], [0.5, 0.0]])
C = pd.Series({"risk": 0.5, "rate": -1.0})
V = np.array([[0.04, 0.01], [0.01, 0.02]])
S = np.diag([0.01, 0.02, 0.03, 0.01])
OBSERVED = A @ [0.3, 0.7] + D @ C + [0.1, -0.1, 0.05, 0.2]


def closed_form(weights=None, covariance=V, values=C):
    total = S + D @ covariance @ D.T
    weights = np.linalg.inv(total) if weights is None else weights
    response = np.linalg.solve(A.T @ weights @ A, A.T @ weights)
    gap = OBSERVED - D @ values
    efficient = np.linalg.solve(A.T @ np.linalg.solve(total, A), A.T @ np.linalg.solve(total, gap))
    j = (gap - A @ efficient) @ np.linalg.solve(total, gap - A @ efficient)
    return response @ gap, response @ total @ response.T, -response @ D, j


def build(kind="closed", covariance=V, **options):
    with pm.Model() as model:
        b, c = pm.Normal("b", 0, 30, shape=2), pmi.Given("c", C, covariance)
        pm.Deterministic("total", b[0] + c[0])
        data = {"observed": OBSERVED, "covariance": S, "nobs": 100}
        if kind == "closed":
            MinimumDistance("m", A @ b + D @ c, **data, **options)
        elif kind == "two blocks":
            for name, part in {"m": slice(2), "n": slice(2, 4)}.items():
                MinimumDistance(
                    name, (A @ b + D @ c)[part], observed=OBSERVED[part], covariance=S[part, part], nobs=100
                )
        else:
            SimulatedMoments("m", lambda b, c: A @ b + D @ c, b, c, **data, **options)
    return model


def assert_matches(result, expected):
    found = result.params, result.cov, result.given_sensitivity, result.j_test.stat
    for one, other in zip(found, expected, strict=True):
        assert np.allclose(one, other, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("closed", {}), ("closed", {"weights": "identity"}), ("function", {}), ("function", {"budget": 90})],
)
def test_the_covariance_reaches_the_weights_the_errors_and_the_j_test(kind, options):
    result = pmi.fit(model=build(kind, **options))
    estimate, covariance, sensitivity, j = closed_form(np.eye(4) if "weights" in options else None)
    assert np.allclose(result.params, estimate, atol=1e-3 if "budget" in options else 1e-6)
    assert_matches(result, (result.params, covariance, sensitivity, result.j_test.stat))
    assert result.j_test.stat == pytest.approx(j, abs=1e-4)
    assert list(result.given_sensitivity) == ["c[risk]", "c[rate]"]
    assert np.allclose(result.given.cross_cov, sensitivity @ V)
    assert np.allclose(result.given.shares.sum(axis=1), np.diag(sensitivity @ V @ sensitivity.T) / np.diag(covariance))
    assert result.evaluations <= options.get("budget", np.inf)


def test_a_value_without_a_covariance_is_known_and_still_has_a_sensitivity():
    result = pmi.fit(model=build("function", covariance=None))
    assert_matches(result, closed_form(covariance=0 * V))
    assert "taken as known" in result.details["Given"]
    assert "b[0] by c[risk]" in str(pickle.loads(pickle.dumps(result)).given)
    assert len(result.given.plot().axes) == 2


def test_blocks_that_share_a_given_value_are_correlated_through_it():
    total = S + D @ V @ D.T
    weights = np.linalg.inv(total * np.kron(np.eye(2), np.ones((2, 2))))
    assert_matches(pmi.fit(model=build("two blocks")), closed_form(weights))


@pytest.mark.parametrize("kind", ["closed", "function"])
def test_new_values_copies_and_calibration(kind):
    model = build(kind)
    assert np.allclose(pmi.fit(model=model, intervals="calibrated").cov, closed_form()[1], atol=1e-6)
    assert_matches(pmi.fit(model=cloudpickle.loads(cloudpickle.dumps(model))), closed_form())
    assert_matches(pmi.fit(model=pm.do(model, {"c": (C + 1).to_numpy()})), closed_form(values=C + 1))
    pm.set_data({"c::cov": 4 * V}, model=model)
    assert_matches(pmi.fit(model=model), closed_form(covariance=4 * V))


def test_a_checkpoint_resumes_without_new_calls(tmp_path):
    calls = []

    def moments(b, c):
        calls.append(1)
        return A @ b + D @ c

    def run():
        with pm.Model():
            params = pm.Normal("b", 0, 30, shape=2), pmi.Given("c", C, V)
            SimulatedMoments("m", moments, *params, observed=OBSERVED, covariance=S, budget=90, checkpoint=tmp_path)
            return pmi.fit()

    first, before = run(), len(calls)
    assert np.array_equal(run().cov, first.cov)
    assert before <= 90
    assert len(calls) - before < 5


@pytest.mark.parametrize("options", [{}, {"weights": "identity"}])
def test_draws_have_the_joint_law_and_leave_the_first_stage_alone(options):
    idata = pmi.sample(2000, model=build(**options), random_seed=0, progressbar=False, cores=1)
    b, c = (idata.posterior[name].values.reshape(-1, 2) for name in "bc")
    _, covariance, sensitivity, _ = closed_form(np.eye(4) if options else None)
    expected = np.block([[covariance, sensitivity @ V], [V @ sensitivity.T, V]])
    scales = np.sqrt(np.diag(expected))
    assert np.allclose((np.cov(np.hstack([b, c]).T) - expected) / np.outer(scales, scales), 0, atol=0.1)
    assert np.allclose(c.mean(axis=0), C)
    assert np.allclose(idata.posterior["total"].values.ravel(), b[:, 0] + c[:, 0])


def test_a_likelihood_gets_murphy_and_topels_variance():
    y = np.random.default_rng(0).normal(2, 1, 100)
    with pm.Model():
        pm.Normal("y", pm.Normal("b", 0, 100) + 2 * pmi.Given("c", 0.5, 0.04), 1, observed=y)
        result = pmi.fit()
        draws = pmi.sample(2000, method="tempering", random_seed=0, progressbar=False, cores=1).posterior
    assert result.std_errors["b"] ** 2 == pytest.approx(0.01 + 0.16, abs=1e-6)
    assert result.given_sensitivity.loc["b", "c"] == pytest.approx(-2, abs=1e-6)
    assert float(draws["b"].var()) == pytest.approx(0.17, rel=0.1)
    assert float((draws["b"] + 2 * draws["c"]).var()) == pytest.approx(0.01, rel=0.15)


def two_columns(rows=400):
    x, u = np.random.default_rng(0).standard_normal((2, rows))
    return x, 0.9 * x + 0.3 * u


def first_stage(x, **options):
    with pm.Model():
        GMM("x", [x - pm.Normal("mean")], covariance="iid", **options)
        return pmi.fit()


@pytest.mark.parametrize("intervals", ["asymptotic", "calibrated"])
@pytest.mark.parametrize("second", ["survey", "another"])
def test_a_first_stage_on_the_same_sample(second, intervals):
    x, y = two_columns()
    first = first_stage(x, sample="survey")
    with pm.Model():
        GMM("y", [y - pmi.Given("first", first)[0] - pm.Normal("gap")], covariance="iid", sample=second)
        result = pmi.fit(intervals=intervals)
    variance = np.var(y - x) if second == "survey" else np.var(x) + np.var(y)
    assert 400 * result.cov.iloc[0, 0] == pytest.approx(variance, rel=1e-6 if intervals == "asymptotic" else 0.02)
    cross = np.cov(y - x, x, bias=True)[0, 1] if second == "survey" else -np.var(x)
    assert 400 * result.given.cross_cov.iloc[0, 0] == pytest.approx(cross, rel=1e-6)


def test_a_simulated_second_stage_on_the_same_sample():
    x, y = two_columns()
    first = first_stage(x, sample="survey")
    simulator = pmi.Simulator(lambda shocks, gap, first: first[0] + gap + shocks, shocks=400)
    with pm.Model():
        params = pm.Normal("gap"), pmi.Given("first", first)
        options = {"replications": 100, "covariance": "iid", "sample": "survey", "random_seed": 0}
        IndirectInference("y", simulator, *params, auxiliary=np.mean, observed=y, **options)
        assert 400 * pmi.fit().cov.iloc[0, 0] == pytest.approx(np.var(y - x) + np.var(y) / 100, rel=0.12)


def test_a_first_stage_with_as_many_rows_must_say_whether_they_are_the_same():
    x, y = two_columns()
    first = first_stage(x)
    with pm.Model():
        GMM("y", [y - pmi.Given("first", first)[0] - pm.Normal("gap")], covariance="iid")
        with pytest.warns(IndirectWarning, match="400 rows each.*sample="):
            pmi.fit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0], [[1, 2], [2, 1]]), "not positive definite"),
        (([1.0, 2.0], np.eye(3)), "has shape"),
        ((C, pd.Series({"risk": 1.0, "wage": 1.0})), "wage"),
        ((1.0, -0.1), "not positive definite"),
        ((np.nan,), "NaN|missing"),
        ((pd.DataFrame(np.eye(2)),), "is a table"),
    ],
)
def test_bad_values_are_refused_and_leave_the_model_alone(arguments, message):
    with pm.Model() as model, pytest.raises(InputError, match=message):
        pmi.Given("c", *arguments)
    assert not model.named_vars


@pytest.mark.parametrize(
    ("use", "message"), [(lambda model: 0, "nothing in the model uses"), (lambda model: model["c"], "returned")]
)
def test_a_value_that_is_not_used_as_given_is_refused(use, message):
    with pm.Model() as model:
        pmi.Given("c", 1.0, 0.1)
        MinimumDistance("m", [pm.Normal("b") + use(model)], observed=[1.0], covariance=[0.01], nobs=100)
        with pytest.raises(InputError, match=message):
            pmi.fit()


def test_derived_quantities_and_tables_allow_for_given_values():
    result = pmi.fit(model=build())
    _, cov, slopes, _ = closed_form()
    expected = np.sqrt(cov[0, 0] + 2 * (slopes @ V)[0, 0] + V[0, 0])
    assert result.deterministics.std_errors["total"] == pytest.approx(expected, abs=1e-6)
    assert result.derive(lambda p: p["b[0]"] + p["c[risk]"]).std_errors.iloc[0] == pytest.approx(expected, abs=1e-6)
    assert "b[0] by c[risk]" in result.summary()
    assert "c[risk]" in pmi.compare({"fit": result}).to_table().notes[0]


@pytest.mark.parametrize("second", ["survey", "another"])
def test_the_bootstrap_adds_the_first_stage(second):
    x, y = two_columns()
    first = first_stage(x, sample="survey")
    with pm.Model():
        GMM("y", [y - pmi.Given("first", first)[0] - pm.Normal("gap")], covariance="iid", sample=second)
        result = pmi.bootstrap(20, n_jobs=1, random_seed=0, progressbar=False)
    added = np.var(y - x) - np.var(y) if second == "survey" else np.var(x)
    assert result.cov.iloc[0, 0] - result.replicates["gap"].var() == pytest.approx(added / 400, rel=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("is_derived", [False, True])
def test_two_first_stages_on_one_sample_are_correlated_with_each_other(sign, is_derived):
    x, y = two_columns()
    z = x + y + np.random.default_rng(5).standard_normal(400)
    first, second = first_stage(x, sample="survey"), first_stage(y, sample="survey")
    if is_derived:
        second = second.derive(lambda p: {"half": p.iloc[0] / 2})
    with pm.Model():
        known = pmi.Given("x", first)[0] + sign * pmi.Given("y", second)[0] * (2 if is_derived else 1)
        GMM("z", [z - known - pm.Normal("gap")], covariance="iid", sample="survey")
        assert 400 * pmi.fit().cov.iloc[0, 0] == pytest.approx(np.var(z - x - sign * y), rel=1e-6)


def test_a_chain_of_stages_on_one_sample_is_refused():
    x, y = two_columns()
    first = first_stage(x, sample="survey")
    with pm.Model():
        GMM("y", [y - pmi.Given("first", first)[0] - pm.Normal("gap")], covariance="iid", sample="another")
        second = pmi.fit()
    with pm.Model(), pytest.raises(InputError, match="put the stages in one model"):
        GMM("x", [x - pmi.Given("second", second)["gap"] - pm.Normal("rest")], covariance="iid", sample="survey")


def test_sorted_rows_are_noticed_beside_a_default_index():
    table = pd.DataFrame(np.column_stack(two_columns()), columns=["x", "y"])
    options = {"covariance": "iid", "sample": "survey"}
    with pm.Model():
        GMM("x", lambda rows, mean: rows["x"] - mean, pm.Normal("mean"), observed=table, **options)
        first = pmi.fit()
    with pm.Model(), pytest.raises(InputError, match="different orders"):
        mean = pm.Normal("gap") + pmi.Given("first", first)["mean"]
        GMM("y", lambda rows, mean: rows["y"] - mean, mean, observed=table.sort_values("y"), **options)


def test_labels_measurements_and_a_new_variance():
    measured = pmi.measure(lambda x: {"mean": x.mean(), "sd": x.std()}, two_columns()[0], draws=100, random_seed=0)
    with pm.Model() as model:
        given, rate = pmi.Given("x", measured), pmi.Given("rate", 0.5, 0.04)
        with pytest.raises(InputError, match='no element "mode"'):
            given["mode"]
        implied = pm.Normal("b", 0, 10) + given[["sd", "mean"]][0] + rate
        MinimumDistance("m", [implied], observed=[1.0], covariance=[0.01], nobs=100)
        pm.set_data({"rate::cov": 0.08})
    variance = pmi.fit(model=cloudpickle.loads(cloudpickle.dumps(model))).cov.iloc[0, 0]
    assert variance == pytest.approx(0.09 + measured.covariance.loc["sd", "sd"], rel=1e-6)


@pytest.mark.parametrize("weights", ["optimal", "iterated", "cue", "diagonal"])
def test_calibration_reestimates_a_first_stage_on_the_same_rows(weights):
    """The first stage removes nearly all the noise of two moments, so a jackknife without it would mislead."""
    x, u, v, w = np.random.default_rng(1).standard_normal((4, 2000))
    first = first_stage(x, sample="survey")
    with pm.Model():
        centred, b = x - pmi.Given("first", first)[0], pm.Normal("b")
        moments = [centred + 0.1 * u - b, 2 * centred + 0.1 * v - b * (1 + 0.1 * x), w - b]
        GMM("y", moments, covariance="iid", sample="survey", weights=weights)
        plain, calibrated = pmi.fit(), pmi.fit(intervals="calibrated")
    assert calibrated.std_errors["b"] == pytest.approx(plain.std_errors["b"], rel=0.05)
    assert abs(calibrated.conf_int().loc["b"].mean() - plain.params["b"]) < 0.1 * plain.std_errors["b"]
