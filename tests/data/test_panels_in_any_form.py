"""Every entry point for panels against every way of writing one."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import IndirectInference

UNITS, PERIODS = 30, 12
SIMULATOR = pmi.models.dynamic_panel(units=UNITS, periods=PERIODS - 1)
CUBE = np.reshape(SIMULATOR.simulate(0.6, random_seed=0), (UNITS, PERIODS, 1))
YEARS = np.arange(2001, 2001 + PERIODS)
WAVES = [f"w{wave}" for wave in range(1, PERIODS + 1)]


def panel(periods, name, units=range(UNITS)):
    return pd.DataFrame({"y": CUBE.ravel()}, pd.MultiIndex.from_product([units, periods], names=["firm", name]))


BY_YEAR = panel(YEARS, "year")
FORMS = {
    "years": BY_YEAR,
    "Series": BY_YEAR["y"],
    "waves sorted as text": panel(WAVES, "wave").sort_index(),
    "ordered categories": panel(pd.Categorical(list("lkjihgfedcba"), list("lkjihgfedcba"), ordered=True), "visit"),
    "year first": BY_YEAR.swaplevel().sort_index(),
    "newest first": BY_YEAR.sort_index(ascending=[True, False]),
    "shuffled": BY_YEAR.sample(frac=1, random_state=0),
    "dates": panel(pd.date_range("2001", periods=PERIODS, freq="QS"), "date"),
    "every other year": panel(2 * YEARS - 2000, "year"),
    "18-digit identifiers": panel(YEARS, "year", 10**17 + np.arange(UNITS)),
    "Dataset": BY_YEAR.to_xarray(),
    "DataArray": xr.DataArray(CUBE, {"firm": range(UNITS), "year": YEARS, "variable": ["y"]}),
}


def block(data):
    options = {"auxiliary": aux.Within(), "replications": 2, "covariance_draws": 20, "random_seed": 1}
    with pm.Model():
        return IndirectInference("y", SIMULATOR, pm.Uniform("rho", -0.9, 0.9), observed=data, **options)


def estimate(block):
    result = pmi.fit(model=block.model, starts=1)
    return [*result.params, *result.std_errors]


@cache
def table():
    with pm.Model():
        options = {"auxiliary": aux.Within(), "draws": 1000, "n_jobs": 1, "random_seed": 1, "progressbar": False}
        return pmi.ReferenceTable.simulate(SIMULATOR, pm.Uniform("rho", -0.9, 0.9), **options)


ENTRY_POINTS = {
    "Within": aux.Within(),
    "Pooled": aux.Pooled(),
    "AR": aux.AR(2),
    "Autocovariances": aux.Autocovariances(1),
    "indirect": lambda data: estimate(block(data)),
    "update": lambda data: estimate(block(CUBE[::-1, ::-1]).update(observed=data)),
    "table": lambda data: table().estimate(data),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_panel_gives_the_result_of_its_array(entry, form):
    run = ENTRY_POINTS[entry]
    np.testing.assert_allclose(np.ravel(run(FORMS[form])), np.ravel(run(CUBE)), rtol=1e-6)


def test_no_lag_reaches_across_years_that_every_unit_lacks():
    observed = BY_YEAR.drop([2005, 2006], level="year")
    lagged = observed.reindex(BY_YEAR.index).groupby("firm").shift()
    pairs = pd.concat([observed["y"], lagged["y"].rename("lag")], axis=1).dropna()
    within = pairs - pairs.groupby("firm").transform("mean")
    assert aux.Within()(observed).item() == pytest.approx(within["y"] @ within["lag"] / (within["lag"] @ within["lag"]))


def test_an_update_with_other_gaps_is_refused():
    simulator = pmi.Simulator(lambda shocks, rho: shocks + rho * np.roll(shocks, 1), shocks=CUBE.size)
    with pm.Model():
        options = {"auxiliary": aux.Within(), "covariance_draws": 20, "random_seed": 1}
        long = IndirectInference("y", simulator, pm.Uniform("rho", -0.9, 0.9), observed=BY_YEAR, **options)
    with pytest.raises(InputError, match="other units or gaps"):
        long.update(observed=panel([*YEARS[:5], *(YEARS[5:] + 1)], "year"))


def test_the_variables_of_a_panel_are_matched_by_name():
    two = BY_YEAR.assign(x=np.cos(np.arange(CUBE.size)))
    simulator = pmi.Simulator(lambda shocks, mu: mu + shocks, shocks=(UNITS, PERIODS, 2))
    with pm.Model():
        options = {"auxiliary": aux.Moments(1), "covariance_draws": 20, "random_seed": 1}
        cubes = IndirectInference("y", simulator, pm.Normal("mu"), observed=two, **options)
    swapped = two[["x", "y"]]
    for data in (swapped, swapped.to_xarray().to_dataarray().transpose(..., "variable")):
        np.testing.assert_allclose(cubes.update(observed=data).get("observed"), two.mean())


def test_an_index_that_does_not_say_which_level_is_time_is_refused():
    with pytest.raises(InputError, match="Name the levels"):
        aux.Within()(BY_YEAR.swaplevel().sort_index().rename_axis([None, None]))


@pytest.mark.parametrize("by", ["firm", "year"])
@pytest.mark.parametrize("time_is_index", [False, True])
def test_lags_across_a_long_panel_are_warned_of_and_an_index_mends_them(by, time_is_index):
    lags = aux.AR(1, columns=["y"])
    long = panel(YEARS, "year").reset_index().sort_values(by, kind="stable", ignore_index=True)
    if time_is_index and by == "firm":
        with pytest.raises(InputError, match="The dates repeat"):
            lags(long.set_index("year"))
    else:
        with pytest.warns(pmi.errors.IndirectWarning, match="as in a long panel"):
            lags(long.set_index("year") if time_is_index else long)
    within_firms = np.polyfit(CUBE[:, :-1].ravel(), CUBE[:, 1:].ravel(), 1)[0]
    assert lags(long.set_index(["firm", "year"])).iloc[1] == pytest.approx(within_firms)
