"""Figure 2.3 of Tryphonides (2016): the wedges in Spain. _spain.py describes the arguments."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _open_economy import DEPRESSED, SERIES, prior_range
from _shared import save, show
from _spain import data, models_and_draws, points_in_set, solve

import pymc_indirect as pmi


def consumption_wedge(point, depressed):
    levels = pd.Series({name: point.get(f"level_{name}", 0.0) for name in SERIES})
    signs = -np.isin(SERIES, depressed).astype(int)
    return pmi.sets.wedges(solve(point).filter(data - levels).errors, signs)["c"]


figure, panels = plt.subplots(1, len(DEPRESSED), figsize=(11, 3.8), layout="constrained", sharey=True)
for axes, (constrained, depressed) in zip(panels, DEPRESSED.items(), strict=True):
    without, with_surveys, draws = models_and_draws(constrained)
    wedges = [f"wedge_{name}" for name in depressed]
    sets = {"prior": prior_range(without, depressed)}
    for label, model in {"without surveys": without, "with surveys": with_surveys}.items():
        found = pmi.identified_set(draws, var_names=wedges, model=model, intervals="calibrated")
        sets[label] = found[["lower", "upper"]].set_axis(depressed)
    show(f"Mean wedges under frictions on {constrained}, in percent", pd.concat(sets, axis=1), 2)

    over_time = [consumption_wedge(point, depressed) for point in points_in_set(draws, with_surveys).to_dict("records")]
    axes.fill_between(data.index.to_timestamp(), np.min(over_time, axis=0), np.max(over_time, axis=0))
    axes.set_title(f"Frictions on {constrained}")
panels[0].set_ylabel("wedge in consumption, percent")
save(figure)
