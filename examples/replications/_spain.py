"""Financial frictions in Spain, 1999 to 2013 (Tryphonides, 2016, section 2.7).

The script's arguments are CSV files of INE's quarterly national accounts and of the European Commission's confidence
indicators. Of the source's series these lack hours, the hourly wage, the interest rate and the population, so real pay
stands in for the first two, and the series are totals. The surveys are sector-wide balances, and not the questions on
households' finances and firms' financial constraints. As in the source, the series are cycles of 4 to 32 quarters.

The shocks' processes are estimated by the likelihood first, and then held fixed. The sets leave that uncertainty out.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from _open_economy import DEPRESSED, SERIES, build, economy, inputs
from _shared import QUIET
from statsmodels.tsa.filters.cf_filter import cffilter

import pymc_indirect as pmi
from pymc_indirect.likelihoods import StateSpace

CYCLE_QUARTERS = (4, 32)
SURVEY = {"consumers": "ES.CONS", "firms": "ES.INDU"}
PERSISTENCES = ["rho_a", "rho_b", "rho_g", "rho_p", "rho_w"]
"""That of world consumption stays at its calibration, since no foreign series is observed."""


def read(accounts_file, confidence_file):
    accounts, confidence = (pd.read_csv(path, index_col=0) for path in (accounts_file, confidence_file))
    logs = 100 * np.log(accounts.set_axis(pd.PeriodIndex(accounts.index, freq="Q")))
    prices = logs["pib_nominal"] - logs["pib_volume"]
    columns = [logs["pib_volume"], logs["C_h_volume"], logs["FBCF_volume"], logs["rem_nominal"] - prices, prices.diff()]
    levels = pd.concat(columns, axis=1, keys=SERIES).dropna().loc[:"2013Q4"]
    cycles = levels.apply(lambda series: cffilter(series, *CYCLE_QUARTERS)[0]).loc["1999Q1":]
    balances = confidence.groupby(pd.PeriodIndex(confidence.index, freq="Q")).mean().shift().loc[cycles.index]
    return cycles, pmi.sets.survey_probability(-balances[list(SURVEY.values())], percent=True)


def with_estimated_shocks(data):
    with pm.Model():
        free = {name: pm.Beta(name, 4, 2) for name in PERSISTENCES}
        sizes = [f"sigma_{shock.removeprefix('e_')}" for shock in economy.shocks]
        free |= {name: pm.Gamma(name, 2, 4) for name in sizes}
        StateSpace("spain", economy.solve(**economy.calibration | free), observed=data)
        return economy.calibration | pmi.fit(priors=True, starts=1).params.to_dict()


data, pessimists = read(*sys.argv[1:3])
params = with_estimated_shocks(data)


def models_and_draws(constrained):
    """For frictions on "consumers" or on "firms". Draws only start the search for a set, so one run serves both."""
    depressed = DEPRESSED[constrained]
    values = inputs(params, data, pessimists[SURVEY[constrained]].to_numpy(), depressed)
    without, with_surveys = (build(values, depressed, kappa) for kappa in (None, 1.0))
    return without, with_surveys, pmi.sample(200, chains=1, repeated=True, model=without, **QUIET)


def points_in_set(draws, model):
    return pmi.sets.points(draws, size=20, model=model, intervals="calibrated")


def solve(point, **changes):
    return economy.solve(**params | {"xi_p": point["xi_p"]} | changes)
