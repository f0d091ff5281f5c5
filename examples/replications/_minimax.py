"""The interest-rate rule that is best in the worst case, and its path in Spain (Tryphonides, 2016, section 2.7).

The source inserts the observed inflation and output into the rule. Those arose under another rule, so an active one
then prescribes violent moves to counter what it would itself have prevented. The path here is the model's response to
the smoothed shocks, with the new rule in place.
"""

import itertools

import numpy as np
import pandas as pd
from _shared import save, show
from _spain import data, models_and_draws, params, points_in_set, solve

import pymc_indirect as pmi

LOSS_WEIGHTS = {"cpi": 1.0, "y": 0.05, "growth": 0.25, "r": 0.5}
"""The source has no weight on the interest rate, and without one the most violent rule always wins."""

GRID = {
    "rho": (0.0, 0.5, 0.8, 0.9, 0.95),
    "r_pi": (1.5, 3.0, 6.0, 12.0, 24.0),
    "r_y": (0.0, 0.1, 0.5, 1.0),
    "r_dy": (0.0, 0.25, 1.0, 2.0, 4.0),
}
RULES = [dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())]
BEST = 8
"""The loss is flat near its minimum, so this many rules are compared."""

SMETS_WOUTERS = {name: params[name] for name in GRID}


def loss(point, rule):
    now, lagged = solve(point, **rule).autocovariances(1, ["cpi", "y", "r"]).values
    variances = {"cpi": now[0, 0], "y": now[1, 1], "growth": 2 * (now[1, 1] - lagged[1, 1]), "r": now[2, 2]}
    return sum(weight * variances[name] for name, weight in LOSS_WEIGHTS.items())


def rate_path(point, rule):
    """In points a year from the steady state, where the economy starts, and without shocks to the rule."""
    smoothed = solve(point).filter(data).smooth()["mean"]
    responses = solve(point, **rule).irf(len(data), ["r"]).sel(variable="r")
    shocks = [shock for shock in responses["shock"].values if shock != "e_r"]
    rate = sum(np.convolve(smoothed.sel(variable=shock), responses.sel(shock=shock)) for shock in shocks)
    return pd.Series(4 * rate[: len(data)], data.index)


def minimax_path(constrained):
    _, with_surveys, draws = models_and_draws(constrained)
    # Of a point's coordinates only the share of fixed prices enters the loss.
    points = points_in_set(draws, with_surveys)[["xi_p"]].round(2).drop_duplicates()
    print(f"The share of fixed prices is between {points['xi_p'].min()} and {points['xi_p'].max()}.")
    ranking = pmi.sets.worst_case(loss, RULES, points)
    show("The best rules", ranking.head(BEST))
    show("Smets and Wouters' rule", pmi.sets.worst_case(loss, [SMETS_WOUTERS], points))

    worst = points.loc[ranking["worst_point"].iloc[0]]
    best = pd.concat([rate_path(worst, rule) for rule in ranking[list(GRID)].head(BEST).to_dict("records")], axis=1)
    paths = pd.DataFrame({"minimax": best[0], "Smets and Wouters": rate_path(worst, SMETS_WOUTERS)})
    show("Interest rates", paths.groupby(data.index.year).mean().T, 1)
    yearly = best.groupby(data.index.year).mean()
    print(f"The paths of the {BEST} best rules differ by at most {np.ptp(yearly, axis=1).max():.2f} points in a year.")
    save(paths.plot(ylabel="interest rate less its steady state", xlabel="").figure)
