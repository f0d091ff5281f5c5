"""Figure 3 of Blasques and Duplinskiy (2018): a wrong business cycle model. The argument is the number of data sets.

The data come from risk aversion 2, solved to first order, while the estimated model keeps log utility.
"""

from _business_cycle import PERIODS, compare

import pymc_indirect as pmi

economy = pmi.models.crra_business_cycle()


def risk_averse_data(rng):
    data = economy.solve(**economy.calibration | {"psi": 2.0}).simulate(PERIODS + 1, ["y", "c", "k"], random_seed=rng)
    return data.assign(k=data["k"].shift())[1:].to_numpy()


compare(risk_averse_data)
