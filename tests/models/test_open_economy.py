"""The small open economy, against what its equations must imply."""

import numpy as np

import pymc_indirect as pmi

ECONOMY = pmi.models.small_open_economy()


def test_a_higher_interest_rate_lowers_demand_and_prices_and_raises_the_currency():
    impact = ECONOMY.solve(**ECONOMY.calibration).irf(1, ["y", "c", "investment", "hours", "pi", "s"], "e_r")
    assert (impact < 0).all()


def test_money_is_neutral_when_prices_and_wages_are_flexible():
    flexible = ECONOMY.solve(**ECONOMY.calibration | {"xi_p": 1e-7, "xi_w": 1e-7})
    np.testing.assert_allclose(flexible.irf(8, ["y", "c", "hours", "w"], "e_r"), 0, atol=1e-4)
    assert flexible.irf(1, "pi", "e_r").item() < -0.1


def test_its_seven_shocks_explain_the_seven_observables():
    solution = ECONOMY.solve(**ECONOMY.calibration)
    data = solution.simulate(40, ["y", "c", "investment", "hours", "w", "pi", "r"], random_seed=0)
    assert np.isfinite(solution.filter(data).log_likelihood).all()
