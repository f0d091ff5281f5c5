"""The picture of impulse responses."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_indirect._plots.figures import FAINT, THIN, legend, require_one_panel, subplots
from pymc_indirect._validation import probability
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Figure


def plot_irf(
    responses: xr.DataArray | Mapping[str, xr.DataArray], *, prob: float = 0.9, ax: "Axes | None" = None
) -> Figure:
    """Draw results of ``Solution.irf``, a row a shock, and return the figure.

    A dict puts several estimators side by side. Those with a ``draw`` axis get their median and a pointwise band.
    Those from ``irf(at=result, prob=...)`` get the band that they hold.

    Parameters
    ----------
    responses
        What ``Solution.irf`` returns, or a dict of those by label.
    prob
        The probability within each band from draws.
    ax
        Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

    Returns
    -------
    Figure
        The figure.
    """
    named = dict(responses) if isinstance(responses, Mapping) else {"": responses}
    if not all(isinstance(r, xr.DataArray) and {"shock", "variable"} <= set(r.coords) for r in named.values()):
        raise InputError("plot_irf takes what Solution.irf returns. For PyMC variables, call it with at=.")
    named = {k: r.expand_dims([d for d in ("shock", "variable") if d not in r.dims]) for k, r in named.items()}
    shocks, variables = (
        list(dict.fromkeys(name for r in named.values() for name in r[dim].values)) for dim in ("shock", "variable")
    )
    if ax is None:
        figure, grid = subplots(len(shocks), len(variables), (2.5, 1.9), sharex=True)
    else:
        require_one_panel(len(shocks) * len(variables))
        figure, grid = ax.figure, np.array([[ax]])
    levels = [(1 - probability(prob)) / 2, 0.5, (1 + prob) / 2]
    for (i, j), axes in np.ndenumerate(grid):
        axes.axhline(0, color=FAINT, linewidth=THIN)
        for k, (label, response) in enumerate(named.items()):
            if shocks[i] not in response["shock"] or variables[j] not in response["variable"]:
                continue
            path = response.sel(shock=shocks[i], variable=variables[j])
            if "draw" in path.dims or "band" in path.dims:
                held = float(path.coords.get("prob", prob))
                low, path, high = path.quantile(levels, "draw") if "draw" in path.dims else path.transpose("band", ...)
                band = f"{label} {100 * held:g}% band".strip()
                axes.fill_between(path["horizon"], low, high, color=f"C{k}", alpha=0.2, linewidth=0, label=band)
            axes.plot(path["horizon"], path, ["-", "--", "-.", ":"][k % 4], color=f"C{k}", label=label)
        axes.set(title="" if i else variables[j], ylabel="" if j else shocks[i])
        axes.xaxis.get_major_locator().set_params(integer=True)
    for axes in grid[-1]:
        axes.set_xlabel("horizon")
    legend(figure, ax)
    return figure
