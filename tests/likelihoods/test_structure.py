"""GMM's uses of structure, each against a plain computation: cross products, concentration and subsamples."""

import warnings
from unittest import mock

import joblib
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.optimize import least_squares

import pymc_indirect as pmi
from pymc_indirect._blocks.discrepancy import cross_products
from pymc_indirect._blocks.survey.stand_in import StandIn
from pymc_indirect._fitting.calibration.noise import Noise
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.structure import is_affine, is_smooth
from pymc_indirect.errors import CoverageWarning, IdentificationWarning
from pymc_indirect.likelihoods import GMM
from pymc_indirect.likelihoods._row_graphs import some_rows, weighted_sum


@pytest.fixture(autouse=True)
def in_this_process():
    """Workers' calls would go uncounted."""
    with joblib.parallel_config(n_jobs=1):
        yield


RNG = np.random.default_rng(0)
X, Z, CUBE = RNG.standard_normal((12, 3)), RNG.standard_normal((12, 4)), RNG.standard_normal((12, 4, 3))
Y, GROUP = RNG.standard_normal(12), np.arange(12) % 3

# Each form: the moments, whether they are linear, and whether a row needs only its own data.
FORMS = {
    "instruments": (lambda b: Z * (Y - X @ b)[:, None], True, True),
    "residual first": (lambda b: (Y - pt.dot(X, b))[:, None] * Z / 3, True, True),
    "transposed": (lambda b: (Z.T * (Y - b @ X.T)).T, True, True),
    "by unit": (lambda b: Z - CUBE @ b, True, True),
    "summed": (lambda b: Z - (CUBE * b).sum(axis=-1), True, True),
    "fixed effects": (lambda b: Z * (Y - b[GROUP])[:, None], True, True),
    "columns": (lambda b: pt.stack([Y - b[0], X[:, 0] * (Y - b[1:].sum())], axis=1), True, True),
    "masked": (lambda b: pt.switch(Z > 0, (Y - X @ b)[:, None], 0.0), True, True),
    "demeaned": (lambda b: Z * (X @ b - (X @ b).mean())[:, None], True, True),
    "lagged": (lambda b: Z[1:] * ((X @ b)[1:] - (X @ b)[:-1])[:, None], True, False),
    "exponential": (lambda b: Z * (Y - pt.exp(X @ b))[:, None], False, True),
    "two equations": (
        lambda b: pt.concatenate([Z * (X @ b)[:, None], X * ((X @ b) ** 2)[:, None]], axis=1),
        False,
        True,
    ),
    "product": (lambda b: Z * (Y - b[0] * b[1])[:, None], False, True),
    "ratio": (lambda b: Z * (Y / b[0])[:, None], False, True),
    "quantile": (lambda b: Z * (0.5 - (X @ b > Y))[:, None], False, True),
    "kinked": (lambda b: Z * pt.switch(X @ b > 0, X @ b, 0.0)[:, None], False, True),
    "cumulative": (lambda b: Z * pt.cumprod(X @ b)[:, None], False, False),
}


@pytest.mark.parametrize("form", FORMS)
def test_rearranged_graphs_equal_the_plain_one(form):
    moments, is_linear, is_rowwise = FORMS[form]
    b, value, positions = pt.vector("b", shape=(3,)), np.array([0.3, -0.7, 0.2]), np.array([7, 2, 2, 10])
    rows = moments(b).astype("float64")
    (table,) = Evaluator([b], [rows])(value)
    weights = np.linspace(1, 2, len(table))
    total = weighted_sum(pt.constant(weights), rows, pm.Model())
    points = value + np.linspace(0, 1, 40)[:, None]
    evaluator = Evaluator([b], [total])

    assert np.allclose(evaluator(value)[0], weights @ table)
    assert np.allclose(evaluator.batched()(points)[0], [evaluator(point)[0] for point in points])
    assert is_affine(total, [b]) == is_linear
    some = some_rows(rows, pt.constant(positions), pm.Model())
    assert (some is not None) == is_rowwise
    if is_rowwise:
        assert np.allclose(Evaluator([b], [some])(value)[0], table[positions])


def instrumented(rows, size, seed=0, strength=1.0):
    rng = np.random.default_rng(seed)
    z, confounder = rng.standard_normal((rows, size + 2)), rng.standard_normal(rows)
    x = np.column_stack([z[:, : size - 1], strength * z[:, size - 1 :].sum(axis=1) / 2 + confounder / 2])
    return x @ np.full(size, 0.2) + confounder + rng.standard_normal(rows), x, z


def linear(data, beta):
    y, x, z = data
    return z * (y - x @ beta)[:, None]


def two_steps(y, x, z):
    weights = np.linalg.inv(z.T @ z)
    for _ in range(2):
        beta = np.linalg.solve(x.T @ z @ weights @ z.T @ x, x.T @ z @ weights @ z.T @ y)
        weights = np.linalg.inv(np.cov(linear((y, x, z), beta).T))
    return beta


@pytest.mark.parametrize("as_function", [False, True])
def test_linear_moments_are_solved_in_closed_form(as_function):
    data = y, x, z = instrumented(3000, 30)
    calls = []

    def counted(data, beta):
        calls.append(1)
        return linear(data, beta)

    with pm.Model():
        beta, options = pm.Normal("beta", shape=30), {"covariance": "iid", "first_weights": np.linalg.inv(z.T @ z)}
        if as_function:
            GMM("g", counted, beta, observed=data, **options)
        else:
            GMM("g", linear(data, beta), **options)
        result = pmi.fit()
    assert np.allclose(result.params, two_steps(y, x, z), atol=1e-9)
    assert result.converged
    assert result.missed_chance == 0
    assert "closed form" in result.details["Optimiser"]
    assert len(calls) < 8 * 31


def test_cross_products_follow_new_data_edits_in_place_and_interventions():
    sets = [instrumented(400, 2, seed) for seed in range(3)]
    with pm.Model() as model:
        y, x, z = (pm.Data(name, part) for name, part in zip("yxz", sets[0], strict=True))
        fitted = pm.Deterministic("fitted", x @ pm.Normal("beta", shape=2))
        block = GMM("g", z * (y - fitted)[:, None], weights="identity", covariance="iid")
        assert cross_products(block, Space.of(model)) is not None

    def expected(y, x, z):
        return np.linalg.lstsq(z.T @ x, z.T @ y)[0]

    pm.set_data(dict(zip("yxz", sets[1], strict=True)), model=model)
    assert np.allclose(pmi.fit(model=model).params, expected(*sets[1]))
    y.get_value(borrow=True)[:] += sets[1][1][:, 0]
    assert np.allclose(pmi.fit(model=model).params, np.add(expected(*sets[1]), [1, 0]))
    other = pm.do(model, dict(zip("yxz", sets[2], strict=True)))
    assert np.allclose(pmi.fit(model=other).params, expected(*sets[2]))
    assert np.allclose(pmi.fit(model=model).params, np.add(expected(*sets[1]), [1, 0]))


def test_a_bound_holds_a_linear_estimate():
    y, x, z = data = instrumented(1000, 3)
    with pm.Model():
        GMM("g", linear(data, pm.Uniform("beta", -1, [1, 1, 0.05])), weights="identity", covariance="iid")
        with pytest.warns(CoverageWarning, match="at a bound"):
            result = pmi.fit()
    others = np.linalg.lstsq(z.T @ x[:, :2], z.T @ (y - 0.05 * x[:, 2]))[0]
    assert np.allclose(result.params, [*others, 0.05], atol=1e-5)


def partly_linear(transform=lambda index: index, prior=lambda: pm.Normal("beta", 0, 3, shape=12)):
    """A curvature beside twelve coefficients, as in demand estimation. Returns the fit and the number of calls."""
    rng = np.random.default_rng(1)
    x, w = rng.standard_normal((1500, 12)), rng.uniform(0, 2, 1500)
    y = np.exp(0.7 * w) + transform(x @ np.full(12, 0.5)) + rng.standard_normal(1500)
    z, calls = np.column_stack([x, w, w**2, np.ones(1500)]), []

    def moments(y, curvature, beta):
        calls.append(1)
        return z * (y - np.exp(curvature * w) - transform(x @ beta))[:, None]

    with pm.Model():
        GMM("g", moments, pm.Uniform("curvature", -2, 2), prior(), observed=y, covariance="iid")
        return pmi.fit(), len(calls)


def assert_same_fit(result, plain):
    assert np.allclose((result.params - plain.params) / plain.std_errors, 0, atol=1e-3)
    assert np.allclose(result.cov, plain.cov, rtol=1e-3, atol=1e-8)
    assert (result.j_test.stat, result.j_test.df) == pytest.approx((plain.j_test.stat, plain.j_test.df), rel=1e-3)


def without_stand_in():
    return mock.patch.object(StandIn, "of", return_value=None)


def test_linear_parameters_are_concentrated_out_and_keep_their_errors():
    result, calls = partly_linear()
    with without_stand_in():
        plain, plain_calls = partly_linear()
    assert '"beta" concentrated out' in result.details["Search"]
    assert_same_fit(result, plain)
    assert calls < plain_calls / 2


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"transform": lambda index: np.clip(index, -2, 2), "prior": lambda: pm.Normal("beta", 0, 0.03, shape=12)},
        {"prior": lambda: pm.Uniform("beta", -1, 0.5, shape=12)},
    ],
    ids=["linear only where it was tested", "bounds that bind"],
)
@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.IdentificationWarning")
def test_concentration_gives_way_where_it_would_mislead(options):
    result, _ = partly_linear(**options)
    with without_stand_in():
        plain, _ = partly_linear(**options)
    assert "concentrated" not in result.details["Search"]
    assert result.criterion == pytest.approx(plain.criterion, abs=1e-3)


def test_many_rows_are_explored_on_a_subsample_and_finished_on_all():
    _, x, z = instrumented(9000, 3)
    rare = np.arange(9000) % 3000 < 12
    x, z = np.column_stack([x, rare]), np.column_stack([z, rare])
    y = np.random.default_rng(1).poisson(np.exp(x @ [0.2, 0.2, 0.2, 1.0]))
    with pm.Model():
        GMM("g", z * (y - pt.exp(x @ pm.Normal("beta", shape=4)))[:, None], weights="identity", covariance="iid")
        result = pmi.fit()
    plain = least_squares(lambda beta: (y - np.exp(x @ beta)) @ z, np.zeros(4), xtol=1e-14, ftol=1e-14)
    assert "subsample of 2000 rows" in result.details["Search"]
    assert result.nobs == {"g": 9000}
    assert np.allclose(result.params, plain.x, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*still misses")
def test_a_subsample_that_lacks_the_rows_behind_a_wall_is_abandoned():
    rng = np.random.default_rng(0)
    y = 2 + rng.uniform(0, 1, 9000)
    subsample = np.random.default_rng(0).choice(9000, 2000, replace=False)
    y[np.setdiff1d(np.arange(9000), subsample)[0]] = 0.5
    with pm.Model():
        shift = pm.Uniform("shift", -3, 2)
        GMM("g", (pt.sqrt(y - shift) - 1)[:, None], covariance="iid")
        with pytest.warns(pmi.errors.IndirectWarning):
            result = pmi.fit()
    assert "subsample" not in result.details["Search"]
    assert result.params["shift"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("strength", [1.0, 0.01])
def test_the_noise_in_the_jacobian_of_many_rows_needs_no_derivative_for_each(strength, recwarn):
    data = instrumented(5000, 3, strength=strength)
    found = []
    measure = Noise.jacobian_errors.func

    def recorded(noise):
        found.append(measure(noise))
        return found[-1]

    with mock.patch.object(Noise, "jacobian_errors", property(recorded)):
        with pm.Model():
            GMM("g", linear(data, pm.Flat("beta", shape=3)), covariance="iid")
            result = pmi.fit()
        with pm.Model():
            GMM("g", linear, pm.Flat("beta", shape=3), observed=data, covariance="iid")
            plain = pmi.fit()
    rough, fine = (np.einsum("gqk,gqk->k", one, one) for one in (found[0], found[-1]))
    assert np.allclose(rough, fine, rtol=0.3)
    assert result.notes == plain.notes
    assert any("weakly" in note for note in result.notes) == (strength < 1)
    assert all(issubclass(one.category, CoverageWarning | IdentificationWarning) for one in recwarn)


def test_curvature_that_concentration_exposes_is_not_taken_for_jumps():
    rng = np.random.default_rng(0)
    age, year = rng.uniform(0, 10, 3000), np.eye(8)[rng.integers(8, size=3000)]
    age += year @ np.arange(8)
    x = np.column_stack([1000 * rng.normal(12, 2, 3000), year])
    y = x @ np.r_[1e-4, np.ones(8)] - 0.6 * np.exp(-0.1 * age) + 0.5 * rng.standard_normal(3000)
    z = np.column_stack([x, age, age**2, age**3])

    def moments(y, size, decay, beta):
        return z * (y - size * np.exp(-decay * age) - x @ beta)[:, None]

    results = []
    for as_function in (True, False):
        with pm.Model(), warnings.catch_warnings(action="ignore"):
            params = pm.Normal("size", 0, 5), pm.Uniform("decay", 0.01, 2), pm.Normal("beta", 0, 5, shape=9)
            arguments, data = ([moments, *params], {"observed": y}) if as_function else ([moments(y, *params)], {})
            GMM("g", *arguments, **data, weights=np.diag(1 / z.var(axis=0)), covariance="iid")
            results.append(pmi.fit())
    assert "jagged" not in results[0].details["Optimiser"]
    assert np.allclose(results[0].std_errors, results[1].std_errors, rtol=0.01)


def test_a_graph_without_a_comparison_is_never_jagged():
    b = pt.vector("b", shape=(3,))
    jumps = {form for form, (moments, *_) in FORMS.items() if not is_smooth(moments(b).astype("float64"), [b])}
    assert {"quantile", "kinked"} <= jumps
    assert not jumps & {"instruments", "exponential", "ratio", "two equations", "fixed effects"}
