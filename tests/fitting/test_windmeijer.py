"""Windmeijer's errors, against his formula and against the numerical derivative of the whole estimator."""

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import least_squares

import pymc_indirect as pmi
from pymc_indirect.covariance import HAC, IID, Bootstrap, Cluster, Shrinkage
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import GMM, MinimumDistance

pytestmark = pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")

COUNT = 120
RNG = np.random.default_rng(3)
Z = np.column_stack([np.ones(COUNT), RNG.standard_normal((COUNT, 5))])
NOISE = RNG.standard_normal(COUNT)
X = np.column_stack([np.ones(COUNT), Z[:, 1:].sum(axis=1) / 2 + NOISE])
Y = X @ [1.0, 0.5] + NOISE * (0.5 + np.abs(Z[:, 1]))
TWO_STAGE = np.linalg.inv(Z.T @ Z)
GROUPS = np.arange(COUNT) // 3


def linear(data, beta):
    return Z * (data - X @ beta)[:, None]


def curved(data, beta):
    return Z * (data - beta[0] - X[:, 1] * np.exp(beta[1]))[:, None]


def model_of(moments=None, **options):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 3, shape=2)
        options = {"covariance": IID(center=False)} | options
        if moments is None:
            GMM("g", linear(Y, beta), **options)
        else:
            GMM("g", moments, beta, observed=Y, **options)
    return model


def corrected(moments=None, **options):
    return pmi.fit(intervals="windmeijer", model=model_of(moments, **options))


def test_linear_moments_follow_the_published_formula():
    zx, zy = Z.T @ X, Z.T @ Y
    first_map = np.linalg.solve(zx.T @ TWO_STAGE @ zx, zx.T @ TWO_STAGE)
    rows = linear(Y, first_map @ zy)
    weights = np.linalg.inv(rows.T @ rows)
    v1, v2 = first_map @ rows.T @ rows @ first_map.T, np.linalg.inv(zx.T @ weights @ zx)
    estimate = v2 @ zx.T @ weights @ zy
    halves = [(Z * x[:, None]).T @ rows for x in X.T]
    d = np.column_stack([v2 @ zx.T @ weights @ (half + half.T) @ weights @ (zy - zx @ estimate) for half in halves])

    result = corrected(first_weights=TWO_STAGE)
    np.testing.assert_allclose(result.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(result.cov, v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T, rtol=1e-6)
    np.testing.assert_allclose(result.conf_int()["upper"], estimate + 1.959964 * result.std_errors, rtol=1e-6)
    assert "Windmeijer" in result.details["Variance"]
    assert "Windmeijer's (2005) correction for two-step" in result.to_table().notes[0]


def estimator(moments, inverse_weights, shift, *, first_weights=None, iterated=False):
    """The last two steps' estimates, when the mean of the moments is shifted and their variance is not."""

    def minimum(weights):
        root = np.linalg.cholesky(weights).T
        return least_squares(lambda b: root @ (moments(Y, b).mean(axis=0) + shift), [1.0, 0.0], "cs", method="lm").x

    first = minimum(TWO_STAGE)
    for _ in range(8 if first_weights is None else 0):
        first = minimum(np.diag(1 / np.mean(moments(Y, first) ** 2, axis=0)))
    for _ in range(15 if iterated else 0):
        first = minimum(np.linalg.inv(inverse_weights(moments(Y, first))))
    return first, minimum(np.linalg.inv(inverse_weights(moments(Y, first))))


SHRUNKEN = Shrinkage(IID(center=False), 0.3)
DESIGNS = {
    "default first step": (linear, IID(center=False), {}),
    "curved": (curved, IID(center=False), {}),
    "clusters": (linear, Cluster(GROUPS), {"first_weights": TWO_STAGE}),
    "kernel": (linear, HAC(lags=3), {"first_weights": TWO_STAGE}),
    "prewhitened": (linear, HAC(lags=3, prewhiten=True), {"first_weights": TWO_STAGE}),
    "block bootstrap": (linear, Bootstrap(4), {"first_weights": TWO_STAGE}),
    "diagonal": (linear, IID(), {"first_weights": TWO_STAGE, "weights": "diagonal"}),
    "shrinkage": (linear, IID(center=False), {"first_weights": TWO_STAGE, "covariance": SHRUNKEN}),
    "iterated": (linear, IID(center=False), {"first_weights": TWO_STAGE, "weights": "iterated", "scale": 4.0}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_variance_is_that_of_the_whole_estimator(design):
    moments, sigma, options = DESIGNS[design]

    def inverse_weights(rows):
        share = {"diagonal": 1.0, "shrinkage": 0.3}.get(design, 0.0)
        return (1 - share) * sigma.estimate(rows) + share * np.diag(np.diag(sigma.estimate(rows)))

    def steps(shift):
        first_weights = options.get("first_weights")
        return estimator(moments, inverse_weights, shift, first_weights=first_weights, iterated=design == "iterated")

    first, second = steps(0.0)
    response = np.column_stack([(steps(shift)[1] - steps(-shift)[1]) / 2e-3 for shift in 1e-3 * np.eye(6)])
    expected = response @ sigma.estimate(moments(Y, first)) @ response.T / COUNT

    result = corrected(moments if design == "curved" else None, **({"covariance": sigma} | options))
    np.testing.assert_allclose(result.params, second, atol=1e-4)
    np.testing.assert_allclose(result.std_errors, np.sqrt(np.diag(expected)), rtol=1e-4)


def test_fixed_weights_give_the_robust_one_step_errors():
    model = model_of(weights=TWO_STAGE)
    result = pmi.fit(intervals="windmeijer", model=model)
    np.testing.assert_allclose(result.cov, pmi.fit(model=model).cov)
    assert "robust one-step" in result.to_table().notes[0]


def test_step_functions_get_a_correction_of_the_usual_size():
    rng = np.random.default_rng(0)
    z = np.column_stack([np.ones(2000), rng.standard_normal((2000, 2))])
    with pm.Model():
        median = pm.Uniform("median", -1, 1)
        GMM("g", lambda y, m: z * ((y < m) - 0.5)[:, None], median, observed=rng.normal(size=2000), covariance="iid")
        error = pmi.fit(intervals="windmeijer").std_errors["median"]
    assert error == pytest.approx(np.sqrt(np.pi / 2 / 2000), rel=0.15)


def test_a_budget_pays_for_the_correction():
    expected = corrected(first_weights=TWO_STAGE).std_errors
    np.testing.assert_allclose(corrected(linear, first_weights=TWO_STAGE, budget=200).std_errors, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda beta: GMM("other", linear(Y + 1, beta)[:60], covariance="iid"), "one GMM block"),
        (lambda beta: pmi.Penalty("ridge", (beta**2).sum()), 'Penalty "ridge" also moves'),
        (lambda beta: pm.Normal("seen", beta[0], observed=1.0), '"seen" also moves'),
        (lambda beta: pm.Potential("pull", -(beta**2).sum()), '"pull" also moves'),
    ],
)
def test_other_terms_are_refused(add, message):
    with model_of() as model:
        add(model["beta"])
        with pytest.raises(InputError, match=message):
            pmi.fit(intervals="windmeijer")


def test_other_estimators_are_refused():
    with pytest.raises(InputError, match=r'weights="cue".*has none'):
        corrected(weights="cue")
    with pytest.raises(InputError, match=r"pmi\.sample: intervals must be"):
        pmi.sample(intervals="windmeijer", model=model_of())
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Normal("y", mean, observed=Y)
        with pytest.raises(InputError, match="is a likelihood"):
            pmi.fit(intervals="windmeijer")
    with pm.Model():
        MinimumDistance("m", [pm.Normal("mean")], observed=[1.0], covariance=[1.0], nobs=10)
        with pytest.raises(InputError, match="rows of its moments"):
            pmi.fit(intervals="windmeijer")


def test_a_coverage_check_tries_the_intervals_of_the_fit():
    def data(rng):
        return X @ result.params.to_numpy() + rng.standard_normal(COUNT)

    with model_of(linear):
        result = pmi.fit(intervals="windmeijer")
        check = pmi.check_coverage(result, 4, data=data, n_jobs=1, random_seed=0, progressbar=False)
    assert check.table.index.unique("intervals").tolist() == ["asymptotic", "calibrated", "windmeijer"]
