"""What the scripts on financial frictions share (Tryphonides, 2016, section 2.7).

A wedge is the mean of a series less the frictionless economy's prediction of it. Its sign is known for the series that
a friction depresses, and it is zero for the others. The unknown parameters are the share of fixed prices, and the
levels that the depressed series would have without frictions, which detrended data do not reveal.
"""

import numpy as np
import pandas as pd
import pymc as pm
from numpy.polynomial import chebyshev
from pytensor import tensor as pt
from scipy.special import expit

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MomentInequalities

SERIES = ["y", "c", "investment", "pay", "pi"]
DEPRESSED = {"consumers": ["y", "c", "pay"], "firms": ["y", "investment"]}
LARGEST_LEVEL = {"y": 15.0, "c": 15.0, "pay": 15.0, "investment": 45.0}
STICKINESS = (0.45, 0.85)
NODES = chebyshev.chebpts1(6)

economy = pmi.models.small_open_economy()


def errors_at(params, data):
    return economy.solve(**params).filter(np.asarray(data), columns=SERIES).errors.to_numpy()


def expansion(params, data, depressed):
    """Chebyshev coefficients, in the share of fixed prices, of the errors and of their slopes in the levels.

    A set takes 50,000 evaluations, so this stands in for the Kalman filter. The errors are linear in the levels.
    """
    inputs = [data, *(-np.tile(np.array(SERIES) == name, (len(data), 1)).astype(float) for name in depressed)]
    grid = np.interp(NODES, (-1, 1), STICKINESS)
    values = np.array([[errors_at(params | {"xi_p": share}, one).ravel() for one in inputs] for share in grid])
    return np.tensordot(np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1)), values, 1)


def lagged_instruments(data):
    """A constant, and each series' lagged change squeezed into (0, 1), since instruments must not be negative."""
    changes = data.diff().shift().fillna(0.0)
    return expit(2 * changes / changes.std()).assign(constant=1.0).to_numpy()


def inputs(params, data, shares, depressed, lagged=SERIES):
    """The values of the model's pm.Data."""
    terms = {f"term {degree}": term for degree, term in enumerate(expansion(params, data, depressed))}
    return terms | {"instruments": lagged_instruments(data[lagged]), "shares": shares}


def build(values, depressed, kappa=None, covariance="hac"):
    """With ``kappa`` the model has the surveys' inequalities too."""
    with pm.Model() as model:
        given = {name: pm.Data(name, np.asarray(value)) for name, value in values.items()}
        stickiness = pm.Uniform("xi_p", *STICKINESS)
        levels = [pm.Uniform(f"level_{name}", -LARGEST_LEVEL[name], LARGEST_LEVEL[name]) for name in depressed]
        angle = pt.arccos(2 * (stickiness - STICKINESS[0]) / np.ptp(STICKINESS) - 1)
        weights = pt.stack([1.0, *levels])
        errors = sum((pt.cos(degree * angle) * weights) @ given[f"term {degree}"] for degree in range(len(NODES)))
        columns = {name: errors[position :: len(SERIES)] for position, name in enumerate(SERIES)}

        inequalities = {name: -columns[name] for name in depressed}
        for name in depressed:
            pm.Deterministic(f"wedge_{name}", columns[name].mean())
            if kappa:
                survey = pmi.sets.survey_inequality(columns[name], given["shares"], sign=-1, kappa=kappa)
                inequalities[f"survey on {name}"] = survey
        equalities = {name: columns[name] for name in SERIES if name not in depressed}
        MomentInequalities(
            "frictions", inequalities, equalities, instruments=given["instruments"], covariance=covariance
        )
    return model


def prior_range(model, depressed):
    """Of the wedges, over 1,000 draws from the prior."""
    draws = pm.draw([model[f"wedge_{name}"] for name in depressed], 1000, random_seed=0, mode="FAST_COMPILE")
    return pd.DataFrame({"lower": np.min(draws, axis=1), "upper": np.max(draws, axis=1)}, depressed)
