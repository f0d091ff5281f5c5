import numpy as np
import pytest
from arch.bootstrap import CircularBlockBootstrap, optimal_block_length
from arch.covariance import kernel as arch_kernels
from scipy.signal import lfilter
from statsmodels.stats.sandwich_covariance import S_crosssection, S_hac_simple

from pymc_indirect.covariance import HAC, IID, Bootstrap, Cluster, Shrinkage
from pymc_indirect.errors import InputError

RNG = np.random.default_rng(0)
U = lfilter([1], [1, -0.6], RNG.standard_normal((400, 3)) @ RNG.standard_normal((3, 3)), axis=0) + 0.3
CENTRED = U - U.mean(axis=0)


def test_iid():
    np.testing.assert_allclose(IID()(U), np.cov(U.T, ddof=0))
    np.testing.assert_allclose(IID(center=False)(U), U.T @ U / 400)


@pytest.mark.parametrize("lags", [0, 4, 60])
def test_bartlett_equals_statsmodels(lags):
    np.testing.assert_allclose(HAC(lags=lags, center=False)(U), S_hac_simple(U, lags) / 400)


@pytest.mark.parametrize(("name", "peer"), [("parzen", "Parzen"), ("qs", "QuadraticSpectral")])
def test_other_kernels_equal_arch(name, peer):
    np.testing.assert_allclose(HAC(name, 7)(U), getattr(arch_kernels, peer)(U, 7).cov.long_run, rtol=1e-9)


@pytest.mark.parametrize("estimator", [HAC(), HAC("parzen"), HAC("qs"), HAC(prewhiten=True), Bootstrap()], ids=repr)
def test_automatic_choices_are_consistent_and_free_of_units(estimator):
    series = lfilter([1], [1, -0.6], np.random.default_rng(1).standard_normal((30_000, 2)), axis=0)
    np.testing.assert_allclose(estimator(series), np.eye(2) / 0.4**2, atol=0.7)
    units = np.array([1e-4, 1.0, 1e4])
    np.testing.assert_allclose(estimator(U * units), estimator(U) * np.outer(units, units), rtol=1e-7)


def test_clusters_equal_statsmodels():
    groups = np.random.default_rng(2).integers(30, size=400)
    np.testing.assert_allclose(Cluster([f"g{g}" for g in groups])(U), S_crosssection(CENTRED, groups) / 400)


@pytest.mark.parametrize("length", [5, 8])
def test_the_bootstrap_formula_equals_resampling(length):
    drawn = CircularBlockBootstrap(length, U, seed=1).cov(lambda u: u.mean(axis=0), reps=8000)
    exact = Bootstrap(length)(U)
    np.testing.assert_allclose(exact, 400 * drawn, atol=0.04 * np.diag(exact).max())


def test_the_block_length_is_near_that_of_arch():
    assert Bootstrap().tune(CENTRED) == pytest.approx(optimal_block_length(U)["circular"].max(), rel=0.25)


def test_shrinkage_keeps_variances_and_restores_rank():
    wide = np.random.default_rng(3).standard_normal((10, 20))
    shrunken = Shrinkage("iid")(wide)
    np.testing.assert_allclose(np.diag(shrunken), wide.var(axis=0))
    assert np.linalg.eigvalsh(shrunken)[0] > 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: HAC("triangle"), '"bartlett", "parzen" or "qs"'),
        (lambda: HAC(lags=-1), "at least 0"),
        (lambda: Cluster([1, None, 2]), "missing in row 1"),
        (lambda: Cluster([1, 2])(U), "2 labels for 400 rows"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(InputError, match=message):
        build()
