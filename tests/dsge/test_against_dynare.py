"""Files of our own, against what Dynare 5.3 computes from them."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import REFERENCE, check_gradient

import pymc_indirect as pmi
from pymc_indirect.likelihoods import StateSpace

FOLDER = REFERENCE / "dynare"
SERIES = pd.read_csv(FOLDER / "series.csv")


def solved(name, **options):
    model = pmi.dsge.read_mod(FOLDER / name, **options)
    return model.solve(**model.calibration)


def dynare(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def assert_close(ours, theirs, tolerance=1e-8):
    theirs = np.asarray(theirs, dtype=float)
    np.testing.assert_allclose(np.asarray(ours), theirs, rtol=tolerance, atol=tolerance * np.abs(theirs).max())


@pytest.mark.parametrize("name", ["risk", "growing"])
def test_first_order(name):
    solution, theirs = solved(name), dynare(name)
    assert_close(solution.steady_state, theirs["steady"])
    assert_close(solution.autocovariances()[0], theirs["variance"])
    responses = solution.irf(6)
    pairs = [(v, s) for v in solution.model.variables for s in solution.model.shocks if f"{v}_{s}" in theirs["irf"]]
    assert len(pairs) == len(theirs["irf"])
    assert_close([responses.sel(variable=v, shock=s) for v, s in pairs], [theirs["irf"][f"{v}_{s}"] for v, s in pairs])


def test_variance_decompositions_and_filtered_moments():
    solution, theirs = solved("risk"), dynare("risk")
    assert_close(solution.variance_decomposition(), theirs["shares"])
    forecasts = solution.variance_decomposition(horizons=[1, 4]).transpose("shock", "horizon", "variable")
    assert_close(forecasts.values.ravel(), theirs["forecast_shares"])
    assert_close(solution.autocovariances(hp_filter=1600)[0], theirs["hp_variance"])
    assert_close(solution.variance_decomposition(hp_filter=1600), theirs["hp_shares"])


def test_second_order_coefficients():
    ours, theirs = solved("risk").second_order().coefficients, dynare("risk")
    states, shocks = [f"{name}(-1)" for name in theirs["states"]], ["e_a", "e_b"]
    # Dynare's shocks have their sizes and correlation, and ours are N(0, 1).
    root = np.linalg.cholesky(np.outer([0.01, 0.02], [0.01, 0.02]) * [[1, 0.4], [0.4, 1]])
    blocks = [
        (states, states, np.array(theirs["ghxx"])),
        (states, shocks, theirs["ghxu"] @ np.kron(np.eye(len(states)), root)),
        (shocks, shocks, theirs["ghuu"] @ np.kron(root, root)),
    ]
    for inputs, others, expected in blocks:
        assert_close(ours["second"].sel(input=inputs, other=others).values.reshape(expected.shape), expected)
    assert_close(ours["risk"], theirs["ghs2"])


def test_second_order_moments():
    ours, theirs = solved("risk").second_order(), dynare("risk")
    assert_close(ours.mean, theirs["mean"])
    assert_close(ours.autocovariances(1), [theirs["pruned_variance"], theirs["pruned_lagged"]])


def estimation(level):
    dsge = pmi.dsge.read_mod(FOLDER / "prices.mod", defines={"LEVEL": level})
    with pm.Model() as model:
        solution = dsge.solve(**dsge.calibration | dsge.priors())
        block = StateSpace("data", solution, observed=SERIES[dsge.observables])
    starts = {rv.name: float(model.rvs_to_initial_values[rv]) for rv in model.free_RVs}
    return dsge, model, block, starts


@pytest.mark.parametrize("level", [0, 1], ids=["stationary", "diffuse"])
def test_likelihood_and_prior(level):
    (dsge, model, _, starts), theirs = estimation(level), dynare(f"prices{level}")
    densities = model.compile_logp(model.free_RVs, jacobian=False)
    assert_close(densities(model.initial_point()), theirs["log_prior"])

    run = dsge.solve(**dsge.calibration | starts).filter(SERIES[dsge.observables])
    assert run.unit_roots == level
    assert_close(run.log_likelihood.sum(), theirs["log_likelihood"])
    assert_close(pmi.ops.values_at([model["data"]], starts, model=model)[0].sum(), theirs["log_likelihood"])
    check_gradient(model, 1e-5)


def test_shock_decomposition():
    dsge, _, block, starts = estimation(0)
    parts = block.shock_decomposition(starts, "y").squeeze("variable")
    assert_close(parts.T, dynare("prices0")["output_decomposition"])
    assert_close(parts.sum("shock"), block.smooth(starts)["mean"].sel(variable="y"))
    assert list(parts["shock"].values) == [*dsge.shocks, "initial state"]


def test_a_diffuse_level_tells_what_its_differences_do():
    """Dynare 5.3's diffuse smoother is no reference here: its first smoothed price is not the observed one."""
    dsge, _, in_levels, starts = estimation(1)
    differences = SERIES.assign(pie=SERIES["p"].diff() + starts["goal"])[["y", "pie", "r"]]
    in_differences = estimation(0)[2].update(observed=differences)
    assert_close(in_levels.shock_decomposition(starts, "y"), in_differences.shock_decomposition(starts, "y"))
    shocks = {"variable": dsge.shocks}
    assert_close(in_levels.smooth(starts)["sd"].sel(shocks), in_differences.smooth(starts)["sd"].sel(shocks))
