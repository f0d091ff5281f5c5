"""The pictures of variance and shock decompositions."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._plots import figures
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Figure

_ROW_HEIGHT = 0.3
_WIDE_PANEL = (8.0, 2.4)
_COLOURS = 10


def _checked(array: xr.DataArray, dims: set[str], caller: str, source: str) -> xr.DataArray:
    if not isinstance(array, xr.DataArray) or not dims <= set(array.coords):
        raise InputError(f"{caller} takes what {source} returns.")
    array = array.expand_dims([dim for dim in dims if dim not in array.dims])
    return array.mean("draw") if "draw" in array.dims else array


def _style(position: int, shock: object) -> dict[str, object]:
    return {"color": f"C{position % _COLOURS}", "hatch": "//" * (position // _COLOURS), "label": str(shock)}


def plot_variance_decomposition(shares: xr.DataArray, ax: "Axes | None" = None) -> Figure:
    """Draw the result of ``Solution.variance_decomposition`` as stacked bars, and return the figure.

    With horizons there is a panel for each variable. Otherwise there is one, which may be ``ax``. Draws are averaged.

    Parameters
    ----------
    shares
        What ``variance_decomposition`` returns.
    ax
        Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

    Returns
    -------
    Figure
        The figure.
    """
    shares = _checked(shares, {"variable", "shock"}, "plot_variance_decomposition", "variance_decomposition")
    if "horizon" in shares.dims:
        figure, panels = figures.panels(list(shares["variable"].values), ax)
        tables = [shares.sel(variable=name).transpose("horizon", "shock").to_pandas() for name in shares["variable"]]
    else:
        tables = [shares.transpose("variable", "shock").to_pandas()]
        figure, axes = figures.single(ax, (6.0, _ROW_HEIGHT * len(tables[0]) + 1))
        panels = [axes]
    for axes, table in zip(panels, tables, strict=True):
        left = np.zeros(len(table))
        for position, (shock, column) in enumerate(table.fillna(0.0).items()):
            axes.barh(range(len(table)), column, left=left, **_style(position, shock))
            left = left + column.to_numpy()
        figures.label_rows(axes, list(table.index))
        axes.set(xlim=(0, 1), xlabel="share of the variance", ylabel="horizon" if "horizon" in shares.dims else "")
    figures.legend(figure, ax)
    return figure


def plot_shock_decomposition(contributions: xr.DataArray, ax: "Axes | None" = None) -> Figure:
    """Draw the result of ``shock_decomposition``, a panel a variable, and return the figure.

    The shocks' parts are stacked, and the line is their sum. For one variable the panel may be ``ax``.

    Parameters
    ----------
    contributions
        What ``shock_decomposition`` returns.
    ax
        Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

    Returns
    -------
    Figure
        The figure.
    """
    contributions = _checked(
        contributions, {"time", "variable", "shock"}, "plot_shock_decomposition", "shock_decomposition"
    )
    variables = list(contributions["variable"].values)
    if ax is not None and len(variables) > 1:
        raise InputError("plot_shock_decomposition: ax takes one variable. Select it with .sel(variable=...).")
    panels = [ax] if ax else figures.subplots(len(variables), size=_WIDE_PANEL, sharex=True)[1][:, 0]
    for axes, name in zip(panels, variables, strict=True):
        table = contributions.sel(variable=name).transpose("time", "shock").to_pandas()
        time = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
        above, below = np.zeros((2, len(table)))
        for position, (shock, column) in enumerate(table.items()):
            up, down = np.maximum(column.to_numpy(), 0), np.minimum(column.to_numpy(), 0)
            style = _style(position, shock) | {"step": "mid", "linewidth": 0}
            axes.fill_between(time, above, above + up, **style)
            axes.fill_between(time, below, below + down, **style)
            above, below = above + up, below + down
        axes.plot(time, table.sum(axis=1), color="black", linewidth=figures.THIN, label="total")
        axes.set(title=figures.literal(name), ylabel="less the steady state")
    figures.legend(panels[0].figure, ax)
    return panels[0].figure
