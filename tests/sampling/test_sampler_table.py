"""Every cell of the manual's table of samplers by block, on a mean whose posterior is known."""

import importlib.util
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_indirect as pmi
from pymc_indirect import errors, likelihoods

Y = np.random.default_rng(0).standard_normal(25)
Y = (Y - Y.mean()) / Y.std()
PAGE = (
    (Path(__file__).parents[2] / "docs" / "sampling.md").read_text().split("## Samplers by block")[1].split("\n## ")[0]
)
HEAD, _, *ROWS = [
    [cell.strip(' `"') for cell in line.split("|")[1:-1]] for line in PAGE.splitlines() if line.startswith("|")
]
BLOCKS = {
    "IndirectInference": lambda m: (
        (pmi.Simulator(lambda e, m: m + e, shocks=25, vectorized=True), m),
        {"auxiliary": pmi.auxiliary.Moments(1), "observed": Y, "replications": 100, "random_seed": 0},
    ),
    "SimulatedMoments": lambda m: ((lambda m: [m], m), {"observed": [0.0], "covariance": [0.04]}),
    "GMM": lambda m: (([Y - m],), {"covariance": "iid"}),
    "MinimumDistance": lambda m: (([m],), {"observed": [0.0], "covariance": [0.04], "nobs": 25}),
    "StateSpace": lambda m: (
        (pmi.dsge.Model("y = m + e", variables="y", shocks="e").solve(m=m),),
        {"observed": Y, "columns": ["y"]},
    ),
    "ExponentialTilting": lambda m: ((lambda x: x - m,), {"base": pm.Normal.dist(), "observed": Y, "draws": 40}),
    "ETEL": lambda m: (([Y - m],), {}),
    "MomentInequalities": lambda m: (([Y - m, m - Y],), {}),
}


def test_the_table_has_every_block():
    assert issubclass(likelihoods.DynamicPanel, likelihoods.GMM)
    assert {row[0] for row in ROWS} == set(likelihoods.__all__) - {"DynamicPanel"}


@pytest.mark.parametrize(
    ("block", "sampler", "cell"), [(row[0], *pair) for row in ROWS for pair in zip(HEAD[1:], row[1:], strict=True)]
)
def test_cell(block, sampler, cell, monkeypatch):
    # Other tests cover the compilers and nutpie, at half a minute each.
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *more: None if name == "nutpie" else find(name, *more)
    )
    options = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.simplefilter("ignore", errors.ConvergenceWarning)
        arguments, settings = BLOCKS[block](pm.Uniform("m", -0.8, 0.8))
        getattr(likelihoods, block)("y", *arguments, **settings)
        if cell == "no":
            with pytest.raises(errors.InputError):
                pmi.sample(method=sampler, **options)
            return
        if sampler == "pm.sample":
            idata = pm.sample(150, tune=50, compute_convergence_checks=False, **options)
        elif sampler == "pm.sample_smc":
            idata = pm.sample_smc(100, compute_convergence_checks=False, **options)
        else:
            idata = pmi.sample(100, method="auto" if cell == "default" else sampler, **options)
            assert idata.posterior.attrs["sampling_method"] == sampler
    np.testing.assert_allclose([idata.posterior["m"].mean(), idata.posterior["m"].std()], [0, 0.2], atol=0.08)
