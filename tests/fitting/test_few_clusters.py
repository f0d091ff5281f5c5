"""Tests that invert Sigma give no number when clusters are fewer than moments."""

import numpy as np
import pymc as pm
import pytest

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM


@pytest.mark.parametrize("blocks", [1, 2])
def test_the_j_test_and_robust_sets_do_not_apply(blocks):
    rng = np.random.default_rng(0)
    z, u = rng.standard_normal((1000, 30)), rng.standard_normal(1000)
    x = z.sum(axis=1) + u
    clusters = pmi.covariance.Cluster(np.arange(1000) % 25)
    with pm.Model():
        residual = x + u - pm.Normal("slope", 0, 5) * x
        for i, part in enumerate(np.split(z, blocks, axis=1)):
            GMM(f"iv{i}", part * residual[:, None], weights="identity", covariance=clusters, sample="one")
        test = pmi.fit().j_test
        assert np.isnan(test.stat) and np.isnan(test.pvalue) and test.df == 29
        assert "25 clusters are too few" in str(test)
        with pytest.raises(pmi.errors.InputError, match="25 clusters are too few"):
            pmi.robust_set("slope")
