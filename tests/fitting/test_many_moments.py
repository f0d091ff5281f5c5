"""Calibration where the moments are nearly as many as the units."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_indirect as pmi
from pymc_indirect.errors import CoverageWarning
from pymc_indirect.likelihoods import GMM

UNITS = 60


def data_set(seed, count, strength=0.5):
    rng = np.random.default_rng(seed)
    size = np.exp(0.4 * rng.standard_normal((UNITS, 1)))
    z, error = size[..., None] * rng.standard_normal((UNITS, 5, count)), size * rng.standard_normal((UNITS, 5))
    x = strength * z.sum(axis=-1) + 0.3 * error + rng.standard_normal((UNITS, 5))
    return np.einsum("itq,it->iq", z, x + error), np.einsum("itq,it->iq", z, x)


def fits(count, seeds, strength=0.5):
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zy, zx = (pm.Data(name, part) for name, part in zip(["zy", "zx"], data_set(0, count), strict=True))
        GMM("firms", zy - pm.Normal("slope", 0, 3) * zx, covariance="iid")
        results = []
        for seed in seeds:
            pm.set_data(dict(zip(["zy", "zx"], data_set(seed, count, strength), strict=True)))
            results.append(pmi.fit(intervals="calibrated"))
    return results


@pytest.mark.parametrize("count", [20, 48, 59])
def test_the_correction_does_no_harm_and_the_errors_have_the_right_size(count):
    results = fits(count, range(30))
    rmse = np.sqrt(np.mean([(result.params["slope"] - 1) ** 2 for result in results]))
    centres = np.array([result.conf_int().loc["slope"].mean() for result in results])
    assert np.sqrt(np.mean((centres - 1) ** 2)) < 1.2 * rmse
    assert 0.6 < np.median([result.std_errors["slope"] for result in results]) / rmse < 1.8
    assert all(f"many moments for its sample: {count} for 60" in " ".join(result.notes) for result in results)
    assert not any("weakly" in note or "J test rejects" in note for result in results for note in result.notes)


def test_many_irrelevant_instruments_are_still_called_weak():
    assert np.mean(["weakly" in " ".join(result.notes) for result in fits(30, range(10), strength=0.0)]) >= 0.9


def test_fewer_moments_end_the_warning():
    zy, zx = data_set(1, 48)
    with pm.Model():
        GMM("firms", zy - pm.Normal("slope", 0, 3) * zx, covariance="iid")
        with pytest.warns(CoverageWarning, match="many moments.*Use fewer moments"):
            pmi.fit()
    collapse = np.kron(np.eye(2), np.ones((24, 1)))
    with pm.Model():
        GMM("firms", zy @ collapse - pm.Normal("slope", 0, 3) * (zx @ collapse), covariance="iid")
        assert not pmi.fit(intervals="calibrated").notes


@pytest.mark.parametrize(("strength", "is_weak"), [(0.4, False), (0.0, True)])
def test_many_controls_do_not_make_an_instrument_weak(strength, is_weak):
    rng = np.random.default_rng(0)
    dummies = np.eye(40)[np.arange(600) % 40]
    z, error, other = rng.standard_normal((3, 600))
    x = strength * z + 0.5 * error + other + dummies @ rng.standard_normal(40)
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        residuals = x + error - np.column_stack([dummies, x]) @ pm.Normal("b", 0, 100, shape=41)
        GMM("iv", np.column_stack([dummies, z]) * residuals[:, None], covariance="iid")
        assert ("weakly" in " ".join(pmi.fit().notes)) == is_weak
