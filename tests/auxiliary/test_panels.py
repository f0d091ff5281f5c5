import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect.errors import InputError

RNG = np.random.default_rng(0)
FULL = pd.MultiIndex.from_product([range(12), range(9)], names=["unit", "time"])
PANEL = pd.DataFrame(RNG.standard_normal((108, 2)), FULL, ["y", "x"])[RNG.random(108) < 0.85]
LAGGED = PANEL.assign(lag=PANEL.reindex(FULL).groupby("unit")["y"].shift()).dropna().reset_index()


@pytest.mark.parametrize("trend", [False, True])
def test_within_equals_dummy_variable_regression(trend):
    dummies = pd.get_dummies(LAGGED["unit"]).to_numpy(float)
    design = np.hstack([LAGGED[["lag", "x"]], dummies, *[dummies * LAGGED[["time"]].to_numpy()] * trend])
    slopes = np.linalg.lstsq(design, LAGGED["y"])[0]
    expected = [*slopes[:2], np.mean((LAGGED["y"] - design @ slopes) ** 2)]
    np.testing.assert_allclose(aux.Within("y", trend=trend, variance=True)(PANEL), expected)


def test_pooled_and_logit_equal_statsmodels():
    np.testing.assert_allclose(
        aux.Pooled()(PANEL), sm.OLS(LAGGED["y"], sm.add_constant(LAGGED[["lag", "x"]])).fit().params
    )
    binary = PANEL.assign(y=(PANEL["y"] + PANEL["x"] > 0.3).astype(int), x=1e4 * PANEL["x"])
    np.testing.assert_allclose(
        aux.Logit()(binary), sm.Logit(binary["y"], sm.add_constant(binary["x"])).fit(disp=0).params
    )
    assert aux.Logit()(binary.assign(y=binary["x"] > 0)).isna().all()  # separation


def test_the_dynamic_panel_is_stationary_and_has_nickells_bias():
    data = pmi.models.dynamic_panel(40_000, 5).simulate(0.6, random_seed=0)
    np.testing.assert_allclose(data.var(axis=0), 1 / 0.4**2 + 1 / 0.64, rtol=0.03)
    h = 1 - (1 - 0.6**5) / (5 * 0.4)
    nickell = -1.6 / 4 * h / (1 - 2 * 0.6 / (0.4 * 4) * h)
    assert aux.Within()(data).item() == pytest.approx(0.6 + nickell, abs=0.01)
    assert aux.Within()(data[..., 0]).equals(aux.Within()(data))


def test_unit_trends_do_not_reach_the_detrended_estimator():
    simulator = pmi.models.dynamic_panel(50, 6, trend=True)
    with_trends, without = (simulator.simulate(0.5, 1.0, sd, sd, random_seed=0) for sd in (2.0, 0.0))
    assert aux.Within(trend=True)(with_trends).item() == pytest.approx(aux.Within(trend=True)(without).item())


def test_the_logit_panel_has_its_conditional_odds():
    data = pmi.models.logit_panel(60_000, 2).simulate(1.0, random_seed=0)
    switchers = data[data[..., 0].sum(axis=1) == 1]
    conditional = np.column_stack([switchers[:, 1, 0], switchers[:, 1, 1] - switchers[:, 0, 1]])
    assert aux.Logit(intercept=False)(conditional).item() == pytest.approx(1, abs=0.04)


def test_the_var_and_its_stationarity():
    coefficients = np.array([[0.5, 0.2, -0.3, 0.0], [0.0, 0.4, 0.1, 0.2]])
    data = pmi.models.vector_autoregression(2, 30_000).simulate(coefficients, random_seed=0)
    np.testing.assert_allclose(aux.VAR(2, intercept=False, variance=False)(data), coefficients.ravel(), atol=0.02)
    matrix, trials = pt.dmatrix(), RNG.uniform(-0.8, 0.8, (300, 2, 4))
    radius = [np.abs(np.linalg.eigvals(np.vstack([a, np.eye(2, 4)]))).max() for a in trials]
    values = Evaluator([matrix], [pmi.models.stationarity(matrix)], rewrite=False).batched()(trials)[0]
    np.testing.assert_array_equal(values, np.where(np.less(radius, 1), 0, -np.inf))


def test_a_long_table_without_its_index_is_refused():
    with pytest.raises(InputError, match="set_index"):
        aux.Within("y", "x")(PANEL.reset_index())


def test_a_table_of_panels_is_the_same_draw_by_draw():
    fast = pmi.models.dynamic_panel(10, 4)
    tables = []
    for simulator in (fast, pmi.Simulator(fast.fn, shocks=fast.shocks, vectorized=True)):
        with pm.Model():
            options = {"auxiliary": aux.Pooled(variance=True), "draws": 200, "random_seed": 1, "progressbar": False}
            tables.append(pmi.ReferenceTable.simulate(simulator, pm.Uniform("phi", -1, 1), 2.0, **options).statistics)
    assert tables[0].equals(tables[1])
