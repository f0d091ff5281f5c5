"""Unknown correlations between statistics, against the closed forms of a linear model."""

import numpy as np
import pymc as pm
import pytest

import pymc_indirect as pmi
from pymc_indirect.covariance import WorstCase
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import MinimumDistance

A = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0], [1.0, -1.0]])
ERRORS = np.array([0.1, 0.2, 0.15, 0.3])
OBSERVED = A @ [0.3, 0.7] + [0.1, -0.1, 0.05, 0.2]
RESPONSE = np.linalg.solve(A.T / ERRORS**2 @ A, A.T / ERRORS**2)


def build(covariance=ERRORS**2, **options):
    with pm.Model() as model:
        b = pm.Normal("b", 0, 30, shape=2)
        pm.Deterministic("total", b.sum())
        block = MinimumDistance("m", A @ b, observed=OBSERVED, covariance=WorstCase(covariance), nobs=100, **options)
    return model, block


def test_each_quantity_has_its_own_least_favourable_correlation():
    result = pmi.fit(model=build()[0])
    assert np.allclose(result.params, RESPONSE @ OBSERVED, atol=1e-6)
    assert np.allclose(result.std_errors, np.abs(RESPONSE) @ ERRORS, atol=1e-6)
    of_total = np.abs(RESPONSE.sum(axis=0)) @ ERRORS
    assert result.derive(lambda p: p.sum()).std_errors.iloc[0] == pytest.approx(of_total, abs=1e-6)
    assert result.deterministics.std_errors["total"] == pytest.approx(of_total, abs=1e-6)
    assert result.wald_test(lambda p: p.sum()).stat == pytest.approx((result.params.sum() / of_total) ** 2, rel=1e-6)
    for text in result.summary(), result.to_table(), pmi.compare({"fit": result}):
        assert "largest" in str(text)


def test_correlations_within_a_group_are_used():
    within = np.array([[0.01, 0.012], [0.012, 0.04]])
    known = np.full((4, 4), np.nan)
    known[:2, :2], known[2:, 2:] = within, 2 * within
    weights = np.linalg.inv(np.nan_to_num(known))
    response = np.linalg.solve(A.T @ weights @ A, A.T @ weights)
    parts = [np.sqrt(np.diag(response[:, at] @ known[at, at] @ response[:, at].T)) for at in (slice(2), slice(2, 4))]
    assert np.allclose(pmi.fit(model=build(known)[0]).std_errors, sum(parts), atol=1e-6)


@pytest.mark.parametrize("position", [0, 1])
def test_the_best_weights_match_the_best_pair_of_statistics(position):
    model, block = build()
    block.update(weights=pmi.fit(model=model).worst_case_weights(f"b[{position}]"))
    pairs = [[i, j] for i in range(4) for j in range(i)]
    smallest = min(np.abs(np.linalg.inv(A[pair])[position]) @ ERRORS[pair] for pair in pairs)
    assert pmi.fit(model=model).std_errors.iloc[position] == pytest.approx(smallest, rel=2e-3)


def test_a_later_stage_gets_a_bound_for_every_combination():
    first = pmi.fit(model=build()[0])
    for combination in [1.0, 1.0], [1.0, -1.0]:
        with pm.Model():
            implied = pm.Normal("a") + pmi.Given("first", first) @ np.array(combination)
            MinimumDistance("m", [implied], observed=[1.0], covariance=[1e-10], nobs=100)
            assert pmi.fit().std_errors["a"] >= np.abs(combination @ RESPONSE) @ ERRORS - 1e-6


@pytest.mark.parametrize("call", [pmi.sample, pmi.bootstrap, lambda: pmi.robust_set("b[0]")])
def test_what_needs_the_whole_covariance_is_refused(call):
    with build()[0], pytest.raises(InputError, match="is a WorstCase"):
        call()


def test_a_plain_matrix_with_gaps_points_to_the_worst_case():
    covariance = np.where(np.eye(4), ERRORS**2, np.nan)
    with pm.Model(), pytest.raises(InputError, match="WorstCase"):
        MinimumDistance("m", A @ pm.Normal("b", shape=2), observed=OBSERVED, covariance=covariance, nobs=100)


def test_best_weights_name_what_is_wrong():
    with pytest.raises(InputError, match='no parameter "c"'):
        pmi.fit(model=build()[0]).worst_case_weights("c")
