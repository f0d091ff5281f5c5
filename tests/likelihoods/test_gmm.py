import cloudpickle
import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from linearmodels.iv import IVGMM, IVGMMCUE
from scipy.signal import lfilter
from toys import REFERENCE, allows_coverage_warnings, iv_data, iv_model, iv_moments, potential

import pymc_indirect as pmi
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect.covariance import HAC, IID, Bootstrap, Cluster, Shrinkage
from pymc_indirect.errors import IndirectWarning, InputError, SingularCovarianceError, StaleBlockError
from pymc_indirect.likelihoods import GMM

DATA = iv_data()
GROUPS = np.arange(500) // 10
PEER = (DATA["y"], DATA["z"][:, :1], DATA["x"], DATA["z"][:, 1:])
BOTH = pytest.mark.parametrize("symbolic", [False, True], ids=["numpy", "graph"])


def assert_same(result, peer, rtol=1e-5):
    np.testing.assert_allclose(result.params, peer.params, rtol=rtol)
    np.testing.assert_allclose(result.std_errors, peer.std_errors, rtol=rtol)
    assert result.j_test.stat == pytest.approx(peer.j_stat.stat, rel=rtol)
    assert result.j_test.df == peer.j_stat.df


@BOTH
@pytest.mark.parametrize("steps", [2, 1000])
@pytest.mark.parametrize(
    ("covariance", "kind", "options"),
    [
        (IID(center=False), "robust", {}),
        (IID(), "robust", {"center": True}),
        (HAC("bartlett", 6, center=False), "kernel", {"kernel": "bartlett", "bandwidth": 6}),
        (HAC("parzen", 6, center=False), "kernel", {"kernel": "parzen", "bandwidth": 6}),
        (HAC("qs", 6, center=False), "kernel", {"kernel": "qs", "bandwidth": 6}),
        (Cluster(GROUPS, center=False), "clustered", {"clusters": GROUPS}),
    ],
    ids=["uncentred", "centred", "bartlett", "parzen", "qs", "cluster"],
)
def test_linear_cases_equal_linearmodels(covariance, kind, options, steps, symbolic):
    peer = IVGMM(*PEER, weight_type=kind, **options).fit(iter_limit=steps, tol=1e-16, cov_type=kind, **options)
    two_stage = {"first_weights": np.linalg.inv(DATA["z"].T @ DATA["z"])}
    options = two_stage if steps == 2 else {"weights": "iterated"}
    assert_same(pmi.fit(model=iv_model(symbolic=symbolic, covariance=covariance, **options)[0]), peer)


@BOTH
def test_continuous_updating_equals_linearmodels(symbolic):
    peer = IVGMMCUE(*PEER, center=True).fit(opt_options={"tol": 1e-10}, center=True)
    assert_same(pmi.fit(model=iv_model(symbolic=symbolic, weights="cue")[0]), peer)


@pytest.mark.parametrize("row", list(pd.read_csv(REFERENCE / "hac.txt", sep=" ").itertuples()))
@allows_coverage_warnings  # the sample is short and persistent
def test_hac_fits_equal_r_gmm(row):
    t = np.arange(1.0, 121)
    z = np.column_stack([np.sin(t), np.cos(t**2), np.sin(t / 3) + np.cos(5 * t**1.5)])
    u = lfilter([1], [1, -0.5], np.sin(t**2 / 7))
    x = z @ [1, 0.5, 0.8] + u
    data = {"y": 1 + 2 * x + u * (1 + z[:, 0] ** 2), "x": x, "z": np.column_stack([np.ones(120), z])}
    covariance = HAC(row.kernel, bandwidth=5, prewhiten=bool(row.prewhite))
    result = pmi.fit(model=iv_model(data, covariance=covariance, weights="iterated")[0])
    ours = [*result.params, *result.std_errors, result.j_test.stat]
    np.testing.assert_allclose(ours, [row.a, row.b, row.se_a, row.se_b, row.j], rtol=1e-5)


def test_hall_reference_fit(shared_data):
    def moments(data, alpha, delta):
        c, r = data["consrat"].to_numpy(), data["ewr"].to_numpy()
        instruments = np.column_stack([np.ones(len(c) - 2), c[1:-1], c[:-2], r[1:-1], r[:-2]])
        return instruments * (delta * r * c ** (alpha - 1) - 1)[2:, None]

    with pm.Model():
        params, data = (pm.Normal("alpha", 0, 10), pm.Uniform("delta", 0, 2)), pd.read_csv(shared_data("hall.csv"))
        block = GMM("euler", moments, *params, observed=data, weights="iterated", covariance=IID(center=False))
        result = pmi.fit()
    assert block.nobs == 465
    ours = [*result.params, *result.std_errors, result.j_test.stat]
    np.testing.assert_allclose(ours, [-0.3443, 0.991566, 2.2146, 0.004236, 11.8103], rtol=3e-4)


@pytest.mark.parametrize("weights", ["identity", "diagonal", np.diag([1.0, 5.0, 0.2, 3.0])], ids=["I", "diag", "given"])
def test_inefficient_weights_have_the_closed_form_sandwich(weights):
    model, block = iv_model(weights=weights, scale=7.0)
    result, w, z = pmi.fit(model=model), block.weights.to_numpy(), DATA["z"]
    slope = z.T @ np.column_stack([np.ones(500), DATA["x"]]) / 500
    solve = np.linalg.solve(slope.T @ w @ slope, slope.T @ w)
    estimate = solve @ z.T @ DATA["y"] / 500
    rows = iv_moments(DATA, *estimate)
    sigma, g = np.cov(rows.T, ddof=0), rows.mean(axis=0)
    np.testing.assert_allclose(result.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(result.cov, solve @ sigma @ solve.T / 500, rtol=1e-6)
    leftover = np.eye(4) - slope @ solve
    newey = 500 * g @ np.linalg.pinv(leftover @ sigma @ leftover.T, rcond=1e-10) @ g
    assert result.j_test.stat == pytest.approx(newey, rel=1e-6)


@pytest.mark.parametrize("weights", ["optimal", "iterated", "cue", "diagonal"])
def test_units_do_not_matter(weights):
    plain = pmi.fit(model=iv_model(weights=weights, covariance="hac")[0])
    data = DATA | {"z": DATA["z"] * [1e-4, 1e4, 1, 1e-4]}
    scaled = pmi.fit(model=iv_model(data, weights=weights, covariance="hac")[0])
    np.testing.assert_allclose(scaled.params, plain.params, rtol=1e-6)
    np.testing.assert_allclose(scaled.std_errors, plain.std_errors, rtol=1e-5)


@BOTH
@pytest.mark.parametrize("covariance", [IID(), HAC("parzen", 5), Bootstrap(4), Cluster(GROUPS)], ids=repr)
def test_the_continuous_potential_has_no_determinant_and_the_right_gradient(covariance, symbolic):
    def exact(a, b):
        rows = iv_moments(DATA, a, b)
        return -3 * 500 / 2 * rows.mean(axis=0) @ np.linalg.solve(covariance(rows), rows.mean(axis=0))

    model, _ = iv_model(symbolic=symbolic, weights="cue", covariance=covariance, scale=3)
    inputs = [model["a"], model["b"]]
    function = Evaluator(inputs, [model.potentials[0], *pytensor.grad(model.potentials[0], inputs)], rewrite=False)
    expected = [exact(1.1, 1.8), (exact(1.1001, 1.8) - exact(1.0999, 1.8)) / 2e-4]
    np.testing.assert_allclose(function(np.array(1.1), np.array(1.8))[:2], expected, rtol=1e-4)


def test_a_continuously_updated_graph_compiles():
    model, _ = iv_model(symbolic=True, weights="cue", covariance=HAC(lags=3))
    value = model.compile_logp(model.potentials)({"a": 1.1, "b": 1.8})
    assert value == pytest.approx(potential(model, a=1.1, b=1.8))


FRAME = pd.DataFrame({"y": DATA["y"], "x": DATA["x"], "z": DATA["z"][:, 1], "one": 1, "label": "text", "gap": np.nan})
TABLE = FRAME[["y", "x", "z"]].to_numpy()


def pair(y, x, z, a, b):
    return [y - a - b * x, (y - a - b * x) * z]


@numba.njit
def compiled(table, a, b):
    error = table[:, 0] - a - b * table[:, 1]
    return np.column_stack((error, error * table[:, 2]))


FORMS = {
    "frame": lambda *p: GMM("m", lambda d, *p: pair(d.y, d.x * d.one, d.z, *p), *p, observed=FRAME),
    "tuple": lambda *p: GMM("m", lambda d, *p: pair(*d, *p), *p, observed=(FRAME.y, list(FRAME.x), TABLE[:, 2])),
    "closure": lambda *p: GMM("m", lambda _, *p: pair(*TABLE.T, *p), *p),
    "numba": lambda *p: GMM("m", compiled, *p, observed=TABLE),
    "data": lambda *p: GMM("m", lambda d, *p: pair(*d.T, *p), *p, observed=pm.Data("table", TABLE)),
    "vector": lambda *p: GMM("m", lambda d, p: pair(*d.T, *p), pt.stack(p), observed=TABLE),
    "graph function": lambda *p: GMM("m", lambda d, *p: pt.stack(pair(*d.T, *p), axis=1), *p, observed=TABLE),
    "dict": lambda *p: GMM("m", dict(zip(["one", "z"], pair(*TABLE.T, *p), strict=True))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_moments_gives_the_same_fit(form):
    with pm.Model() as model:
        block = FORMS[form](pm.Flat("a"), pm.Flat("b"))
    z, x = DATA["z"][:, :2], np.column_stack([np.ones(500), DATA["x"]])
    result = pmi.fit(model=cloudpickle.loads(cloudpickle.dumps(model)))
    np.testing.assert_allclose(result.params, np.linalg.solve(z.T @ x, z.T @ DATA["y"]), rtol=1e-7)
    assert block.statistics == (["one", "z"] if form == "dict" else ["moment[0]", "moment[1]"])


def test_new_data_of_any_length_are_refreshed_or_refused(monkeypatch):
    with pm.Model() as model:
        data = {key: pm.Data(key, value) for key, value in DATA.items()}
        GMM("iv", iv_moments(data, pm.Normal("a", 0, 30), pm.Normal("b", 0, 30)), covariance="iid")
    other_model, block = iv_model()
    new = iv_data(1, n=300)
    expected = pmi.fit(model=iv_model(new)[0])
    pmi.fit(model=model), pmi.fit(model=other_model)

    pm.set_data(iv_data(2), model=model)
    with pytest.raises(StaleBlockError):
        potential(model, a=1.0, b=2.0)
    monkeypatch.setattr(Evaluator, "__init__", None)  # nothing may be built, let alone compiled
    monkeypatch.setattr(pytensor, "function", None)
    pm.set_data(new, model=model)
    block.update(observed=new)
    for result in (pmi.fit(model=model), pmi.fit(model=other_model)):
        np.testing.assert_allclose(result.params, expected.params, rtol=1e-6)
        np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-5)


def test_a_refused_update_leaves_the_block_as_it_was():
    model, block = iv_model()
    before = pmi.fit(model=model).params
    with pytest.raises(InputError, match=r"rows \[0\]"):
        block.update(observed=DATA | {"x": np.r_[np.nan, DATA["x"][1:]]})
    assert not block.stale
    np.testing.assert_array_equal(pmi.fit(model=model).params, before)


def test_blocks_on_the_same_rows_share_a_covariance():
    def split(second):
        with pm.Model() as model:
            rows = iv_moments(DATA, pm.Normal("a", 0, 30), pm.Normal("b", 0, 30))
            GMM("first", rows, covariance="iid")
            GMM("second", rows[second], covariance="iid")
        return model

    once, twice = pmi.fit(model=iv_model()[0]), pmi.fit(model=split(slice(None)))
    np.testing.assert_allclose(twice.std_errors, once.std_errors, rtol=1e-4)  # a copy adds no information
    assert twice.j_test.df == 2
    idata = pmi.sample(500, method="tempering", random_seed=1, progressbar=False, model=split(slice(None)))
    assert float(idata.posterior["b"].std()) == pytest.approx(once.std_errors["b"], rel=0.08)
    with pytest.warns(IndirectWarning, match="correlated, but with 500 and 498 rows"):
        pmi.fit(model=split(slice(2, None)))


def test_shrinkage_changes_the_weights_and_not_sigma():
    block = iv_model(covariance=Shrinkage("iid", 1.0))[1]
    plain = iv_model(weights="diagonal")[1]
    np.testing.assert_allclose(block.weights, plain.weights)
    np.testing.assert_allclose(block.covariance, plain.covariance)
    assert not block.efficient


@BOTH
def test_median_regression_has_the_textbook_errors(symbolic):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.standard_normal(2000)])
    y = x @ [1.0, 2.0] + rng.standard_normal(2000)

    def moments(data, beta):
        return data[1] * (0.5 - (data[1] @ beta >= data[0]))[:, None]

    with pm.Model():
        beta = pm.Normal("beta", 0, 10, shape=2)
        args = (moments((y, pt.constant(x)), beta),) if symbolic else (moments, beta)
        GMM("median", *args, observed=None if symbolic else (y, x), covariance="iid", weights="identity", scale=10)
        result, idata = pmi.fit(), pmi.sample(500, random_seed=1, progressbar=False)
    error = np.sqrt(np.pi / 2 / 2000)
    assert idata.posterior.attrs["sampling_method"] == ("tempering" if symbolic else "emulator")
    np.testing.assert_allclose(result.params, [1, 2], atol=3 * error)
    np.testing.assert_allclose(result.std_errors, error, rtol=0.2)
    np.testing.assert_allclose(idata.posterior["beta"].std(("chain", "draw")), error, rtol=0.2)


def lagged(data, a, b):
    return iv_moments(data | {"x": pd.Series(data["x"]).shift(2).to_numpy()}, a, b)


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (lambda *a: iv_moments(*a).mean(axis=0), {}, r"shape \(4,\), so they look already averaged"),
        (lambda *a: iv_moments(*a).T, {}, r"shape \(4, 500\), so they look transposed"),
        (lagged, {}, r"in 2 of 500 rows.*rows \[0, 1\].*Lags"),
        (lambda *a: iv_moments(*a) @ np.c_[np.eye(4), [0, 1, 1, 0]], {}, r'"moment\[4\]" are collinear.*instruments'),
        (iv_moments, {"weights": np.diag([1.0, 1, -1, 1])}, "weights is not positive definite"),
        (iv_moments, {"weights": np.eye(3)}, "4 x 4"),
        (iv_moments, {"covariance": Cluster(np.arange(500) % 4)}, "too few clusters"),
        (iv_moments, {"covariance": "newey"}, '"hac", "iid" or "bootstrap"'),
        (iv_moments, {"covariance": HAC(prewhiten=True), "weights": "cue"}, "prewhitening"),
        (lambda *a: iv_moments(*a) + np.random.default_rng().random(), {}, "different results"),
        (iv_moments, {"names": ["a"]}, "4 different names"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_alone(moments, options, message):
    with pm.Model() as model:
        params = pm.Normal("a"), pm.Normal("b")
        with pytest.raises(InputError, match=message) as caught:
            GMM("iv", moments, *params, observed=DATA, **options)
    assert set(model.named_vars) == {"a", "b"}
    assert isinstance(caught.value, SingularCovarianceError) == ("collinear" in message)


@pytest.mark.parametrize(("change", "message"), [(lambda m: m.mean(axis=0), "averaged"), (lambda m: m.T, "transposed")])
def test_a_misshapen_tensor_is_named(change, message):
    with pm.Model(), pytest.raises(InputError, match=message):
        GMM("iv", change(iv_moments(DATA, pm.Normal("a"), pm.Normal("b"))))
